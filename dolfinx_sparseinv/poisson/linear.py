"""A potential that is linear in each cell, with unknowns on vertices or on faces."""

import numpy as np
from petsc4py import PETSc

from .._collective import anywhere, sum_by
from .._types import Array
from ..grid import simplex
from ..grid.stars import Numbering
from ..linalg.matrices import (
    Keeper,
    add_diagonal,
    diagonal,
    from_blocks,
    from_cells,
    from_rows,
    row_by_row,
    vector,
)
from .contrast.circuit import Circuit
from .surfaces import Surfaces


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
        stiffest_contact: The most that a contact conducts, as a multiple of its cell.

    Attributes:
        side_nodes: The nodes of each side.
        unknown: The global unknown that gives each node's value; -1 where that is prescribed.
        free: Whether a node is in no electrode.
        electrode_unknowns: Those of the floating electrodes, then -1.
        contacts: The sides with a contact resistance.
        spread: From unknowns to owned nodes, if any electrode floats.
        matrix: The system.
    """

    def __init__(
        self,
        surfaces: Surfaces,
        nodes: Numbering,
        stiffness: Array,
        grounded: Array,
        keep: Keeper,
        stiffest_contact: float = np.inf,
    ) -> None:
        self.surfaces, self.nodes, self.stiffness = surfaces, nodes, stiffness
        self.comm = surfaces.stars.comm
        self.num_unknowns = nodes.num_owned + surfaces.num_electrodes_here()
        places = surfaces.corners if nodes.dim == 0 else surfaces.face[:, None]
        self.side_nodes = nodes.of_cells[surfaces.cell[:, None], places]
        self._number_unknowns()

        self.contacts = np.flatnonzero(surfaces.resistance > 0)
        self.owned_contacts = slice(np.searchsorted(self.contacts, surfaces.owned.stop))
        shape = (1 + np.eye(3)) / 12 if nodes.dim == 0 else np.ones((1, 1))
        conductances = surfaces.areas[self.contacts] / surfaces.resistance[self.contacts]
        cells, faces = surfaces.cell[self.contacts], surfaces.face[self.contacts]
        conductances = np.minimum(conductances, stiffest_contact * stiffness[cells, faces, faces])
        self.contact_matrices = conductances[:, None, None] * shape
        self.spread: PETSc.Mat | None = None
        self.matrix = row_by_row(self._assemble(grounded, keep))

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
            self.spread = keep(
                from_rows(self.comm, self.num_unknowns, self.unknown[owned, None], 1.0)
            )
            matrix = keep(matrix.ptap(self.spread))
        if anywhere(self.comm, len(self.contacts)):
            self._add_contacts(matrix)
        if has_floating:
            # Empty so far: rows of nodes in electrodes, and of electrodes that others cover.
            typical = self.comm.allreduce(entries.max(initial=0), op=max)
            filler = np.append(entries, np.full(self.surfaces.num_electrodes_here(), typical))
            add_diagonal(matrix, filler * (diagonal(matrix) == 0))
        return matrix

    def _add_contacts(self, matrix: PETSc.Mat) -> None:
        sides = self.contacts[self.owned_contacts]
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
                from_blocks(
                    self.comm, shape, rows, first + rows, self.contact_matrices[: len(sides)]
                )
            )
            matrix.axpy(1.0, keep(contact.ptap(jump)))

    def circuit(self, sizes: Array, keep: Keeper) -> Circuit:
        """Three branches in each cell, from its first node, and one at each node of a contact."""
        surfaces, cells = self.surfaces, slice(self.surfaces.stars.num_cells)
        contacts = self.contacts[self.owned_contacts]
        names = np.where(self.unknown >= 0, self.unknown, -1 - self.holders())
        electrodes = self.electrode_unknowns[surfaces.floating[contacts]]
        outside = np.where(electrodes >= 0, electrodes, -1 - surfaces.label[contacts])
        ends = self.branch_ends(names, outside[:, None])
        width = self.side_nodes.shape[1]
        strengths = sizes[cells].repeat(3), surfaces.contact_strengths[contacts].repeat(width)

        first, shape = self.comm.scan(len(ends)) - len(ends), (len(ends), len(ends))
        in_cells, in_contacts = np.split(np.arange(len(ends)), [len(strengths[0])])
        conductance, of_contacts = (
            keep(from_blocks(self.comm, shape, rows, first + rows, blocks))
            for rows, blocks in (
                (in_cells.reshape(-1, 3), self.stiffness[cells, 1:, 1:]),
                (in_contacts.reshape(-1, width), self.contact_matrices[self.owned_contacts]),
            )
        )
        conductance.axpy(1.0, of_contacts)
        return Circuit(
            self.num_unknowns, ends, np.concatenate(strengths), conductance, conductance.copy
        )

    def branch_ends(self, on_nodes: Array, outside: Array) -> Array:
        """A value at both ends of each owned branch, given also beyond each owned contact."""
        in_cells = on_nodes[self.nodes.of_cells[: self.surfaces.stars.num_cells]]
        inside = on_nodes[self.side_nodes[self.contacts[self.owned_contacts]]]
        pairs = (in_cells[:, 1:], in_cells[:, :1]), (inside, outside)
        return np.vstack([np.stack(np.broadcast_arrays(*p), -1).reshape(-1, 2) for p in pairs])

    def holders(self) -> Array:
        """The first `Potential` boundary that holds each node, or -1."""
        surfaces = self.surfaces
        first = self.extremes(surfaces.label[:, None], surfaces.perfect & surfaces.potential)[0]
        return np.where(self.unknown < 0, first, -1).astype(np.int64)

    def held_by_own_side(self) -> Array:
        """Whether each node of each side takes the potential of that side's electrode."""
        own = self.electrode_unknowns[self.surfaces.floating, None]
        return self.surfaces.perfect[:, None] & (self.unknown[self.side_nodes] == own)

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


def hat_stiffness(surfaces: Surfaces, conductivity: Array) -> Array:
    """The stiffness of the four hat functions in each cell."""
    return simplex.congruence(surfaces.stars.gradients(), conductivity, surfaces.stars.volumes)
