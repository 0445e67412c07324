"""A potential that is linear in each cell, with unknowns on vertices or on faces."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from .._collective import anywhere, sum_by, total
from .._types import Array
from ..grid import simplex
from ..grid.stars import Numbering
from ..linalg.matrices import (
    Keeper,
    add_diagonal,
    apply,
    diagonal,
    from_blocks,
    from_cells,
    from_rows,
    vector,
)
from ..linalg.solver import Solver
from .excitation import Excitation
from .surfaces import Surfaces


class LinearSolution(NamedTuple):
    """The solution of a `LinearSystem`, on all cells and sides.

    Attributes:
        values: At the four nodes of each cell.
        drops: The same less the first, with more digits than that difference would have.
        currents: The cell's matrix times its values.
        side_currents: Into the domain.
        side_potentials: The mean on each side, or that of its electrode.
        power: This rank's part of the dissipation.
    """

    values: Array
    drops: Array
    currents: Array
    side_currents: Array
    side_potentials: Array
    power: float


class LinearSystem:
    """Stiffness, electrodes and contacts for four nodes in each cell.

    The unknowns are the owned nodes, then the floating electrodes. A node in an electrode keeps
    a row with only a diagonal entry.

    Args:
        surfaces: The boundaries.
        nodes: Vertices or faces.
        stiffness: The matrix of each cell.
        grounded: Cells that leak.
        keep: Takes the PETSc objects.

    Attributes:
        side_nodes: The nodes of each side.
        unknown: The global unknown that gives each node's value; -1 where that is prescribed.
        free: Whether a node is in no electrode.
        electrode_unknowns: Those of the floating electrodes, then -1.
        matrix: The system.
    """

    def __init__(
        self, surfaces: Surfaces, nodes: Numbering, stiffness: Array, grounded: Array, keep: Keeper
    ) -> None:
        self.surfaces, self.nodes, self.stiffness = surfaces, nodes, stiffness
        self.comm = surfaces.stars.comm
        self.num_unknowns = nodes.num_owned + surfaces.num_electrodes_here()
        places = surfaces.corners if nodes.dim == 0 else surfaces.face[:, None]
        self.side_nodes = nodes.of_cells[surfaces.cell[:, None], places]
        self._number_unknowns()

        self._contacts = np.flatnonzero(surfaces.resistance > 0)
        shape = (1 + np.eye(3)) / 12 if nodes.dim == 0 else np.ones((1, 1))
        conductances = surfaces.areas[self._contacts] / surfaces.resistance[self._contacts]
        self._contact_matrices = conductances[:, None, None] * shape
        self._spread: PETSc.Mat | None = None
        self.matrix = self._assemble(grounded, keep)

    def _number_unknowns(self) -> None:
        surfaces, halo = self.surfaces, self.nodes.halo
        count = len(surfaces.floating_labels)
        self.electrode_unknowns = np.append(halo.size_global + np.arange(count), -1)
        unknown = np.full(halo.size, np.iinfo(np.int64).max)
        held_by = self.electrode_unknowns[surfaces.floating[surfaces.perfect]]
        np.minimum.at(unknown, self.side_nodes[surfaces.perfect], held_by[:, None])
        self.free = halo.update(unknown) == np.iinfo(np.int64).max
        self.unknown = np.where(self.free, halo.global_indices(), unknown)

    def _assemble(self, grounded: Array, keep: Keeper) -> PETSc.Mat:
        owned = slice(self.nodes.num_owned)
        matrix = keep(from_cells(self.nodes, self.stiffness))
        leak = sum_by(
            self.nodes.of_cells[grounded, 0], self.stiffness[grounded, 0, 0], self.nodes.size
        )
        entries = diagonal(matrix) + leak[owned]
        held = self.nodes.halo.first + np.flatnonzero(self.unknown[owned] < 0)
        matrix.zeroRowsColumns(held.astype(PETSc.IntType))
        with Keeper() as temporary:
            matrix.setDiagonal(temporary(vector(self.comm, entries)))

        has_floating = len(self.surfaces.floating_labels) > 0
        if has_floating:
            self._spread = keep(
                from_rows(self.comm, self.num_unknowns, self.unknown[owned, None], 1.0)
            )
            matrix = keep(matrix.ptap(self._spread))
        if anywhere(self.comm, len(self._contacts)):
            self._add_contacts(matrix)
        if has_floating:
            # Empty so far: rows of nodes in electrodes, and of electrodes that others cover.
            typical = self.comm.allreduce(entries.max(initial=0), op=max)
            filler = np.append(entries, np.full(self.surfaces.num_electrodes_here(), typical))
            add_diagonal(matrix, filler * (diagonal(matrix) == 0))
        return matrix

    def _add_contacts(self, matrix: PETSc.Mat) -> None:
        count = np.searchsorted(self._contacts, self.surfaces.owned.stop)
        sides = self._contacts[:count]
        inner = self.unknown[self.side_nodes[sides]]
        outer = np.broadcast_to(
            self.electrode_unknowns[self.surfaces.floating[sides], None], inner.shape
        )
        rows = np.arange(inner.size).reshape(inner.shape)
        first = self.comm.scan(inner.size) - inner.size
        with Keeper() as keep:
            ends = np.column_stack([inner.ravel(), outer.ravel()])
            jump = keep(from_rows(self.comm, self.num_unknowns, ends, np.array([1.0, -1.0])))
            shape = (inner.size, inner.size)
            contact = keep(
                from_blocks(self.comm, shape, rows, first + rows, self._contact_matrices[:count])
            )
            matrix.axpy(1.0, keep(contact.ptap(jump)))

    def solve(
        self, excitation: Excitation, solver: Solver, given: Array, side_data: Array
    ) -> LinearSolution:
        """Solve for one excitation.

        Args:
            excitation: The sources and currents.
            solver: Set up with `matrix`.
            given: The potential at the nodes of each side.
            side_data: The nodal values whose moments on each side are those of its data.
        """
        surfaces, nodes, table = self.surfaces, self.nodes, self.nodes.of_cells
        contacts, contact_nodes = self._contacts, self.side_nodes[self._contacts]
        owned_cells = slice(surfaces.stars.num_cells)
        owned_contacts = slice(np.searchsorted(contacts, surfaces.owned.stop))

        values = self.prescribed(given)
        electrodes = np.zeros(len(self.electrode_unknowns))
        drops = _drops(values, table)
        contact_drops = values[contact_nodes] - side_data[contacts]
        injected = excitation.injected / (4 / excitation.injected.shape[1])
        load = sum_by(table, np.broadcast_to(injected, table.shape), nodes.size)
        shares = excitation.moments if nodes.dim == 0 else excitation.means[:, None]
        load += sum_by(
            self.side_nodes, shares * (surfaces.areas * surfaces.flux)[:, None], nodes.size
        )

        currents, lost, excess = map(np.empty_like, (drops, contact_drops, load))

        def imbalance() -> tuple[Array, float]:
            np.einsum("cij,cj->ci", self.stiffness, drops, out=currents)
            np.einsum("cij,cj->ci", self._contact_matrices, contact_drops, out=lost)
            used = sum_by(table, currents, nodes.size) + sum_by(contact_nodes, lost, nodes.size)
            np.subtract(load, used, out=excess)
            residual = (excess * (self.unknown >= 0))[: nodes.num_owned]
            if self._spread is not None:
                residual = apply(self._spread, residual, transpose=True)
                labels = surfaces.floating[contacts[owned_contacts]] + 1
                gained = sum_by(labels, lost[owned_contacts].sum(axis=1), len(electrodes))[1:]
                supplied = excitation.currents + total(self.comm, gained)
                residual[nodes.num_owned :] += supplied[: surfaces.num_electrodes_here()]
            squares = np.vdot(currents[owned_cells], currents[owned_cells])
            return residual, float(squares + np.vdot(lost[owned_contacts], lost[owned_contacts]))

        def correct(step: Array) -> None:
            shift = surfaces.electrode_values(step)
            if self._spread is not None:
                step = apply(self._spread, step)
            change = nodes.halo.extend(step) * (self.unknown >= 0)
            values[:] += change
            electrodes[:] += shift
            drops[:] += _drops(change, table)
            contact_drops[:] += change[contact_nodes] - shift[surfaces.floating[contacts], None]

        solver.balance(imbalance, correct)

        side_currents = self._electrode_currents(currents, -excess) + excitation.inflow
        side_currents[contacts] = -lost.sum(axis=1)
        outside = excitation.means + electrodes[surfaces.floating]
        side_potentials = np.where(surfaces.flux, values[self.side_nodes].mean(axis=1), outside)
        power = np.vdot(drops[owned_cells], currents[owned_cells])
        power += np.vdot(contact_drops[owned_contacts], lost[owned_contacts])
        return LinearSolution(
            values.take(table), drops, currents, side_currents, side_potentials, power
        )

    def prescribed(self, given: Array) -> Array:
        """Each node's value from the `Potential` sides that hold it: their mid-range, or zero."""
        low, high = self.extremes(given, self.surfaces.perfect & self.surfaces.potential)
        held = self.unknown < 0
        return (np.where(held, low, 0) + np.where(held, high, 0)) / 2

    def extremes(self, values: Array, sides: Array) -> tuple[Array, Array]:
        """The least and the greatest value that the marked sides give to each node."""
        extremes = np.full((self.nodes.size, 2), -np.inf)
        values = np.broadcast_to(values, self.side_nodes.shape)[sides]
        np.maximum.at(extremes, self.side_nodes[sides], np.stack([-values, values], axis=-1))
        self.nodes.halo.update(extremes)
        return -extremes[:, 0], extremes[:, 1]

    def _electrode_currents(self, currents: Array, reactions: Array) -> Array:
        """Share each node's reaction among its sides, so that a uniform current is exact."""
        surfaces, size = self.surfaces, self.nodes.size
        nodes = self.side_nodes[surfaces.perfect]
        own = -currents[surfaces.cell, surfaces.face][surfaces.perfect, None] + np.zeros(
            nodes.shape
        )
        areas = np.broadcast_to(surfaces.areas[surfaces.perfect, None], nodes.shape)
        rest = (
            (reactions - sum_by(nodes, own, size))[nodes]
            * areas
            / sum_by(nodes, areas, size)[nodes]
        )
        result = np.zeros(len(surfaces.perfect))
        result[surfaces.perfect] = (own + rest).sum(axis=1)
        return result


def _drops(values: Array, table: Array) -> Array:
    drops = values.take(table)
    return np.subtract(drops, drops[:, :1].copy(), out=drops)


def hat_stiffness(surfaces: Surfaces, conductivity: Array) -> Array:
    """The stiffness of the four hat functions in each cell."""
    return simplex.congruence(surfaces.stars.gradients(), conductivity, surfaces.stars.volumes)
