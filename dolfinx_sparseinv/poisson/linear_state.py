"""One solve of a `LinearSystem`."""

import numpy as np

from .._collective import sum_by, total
from .._types import Array
from ..linalg.matrices import apply
from .contrast.circuit import Drive
from .excitation import Excitation
from .linear import LinearSystem


def _drops(values: Array, table: Array) -> Array:
    drops = values.take(table)
    return np.subtract(drops, drops[:, :1].copy(), out=drops)


class LinearState:
    """The `State` of a potential that is linear in each cell, on all cells and sides.

    Args:
        system: The matrices.
        excitation: The sources and currents.
        given: The potential at the nodes of each side.
        side_data: The nodal values whose moments on each side are those of its data.

    Attributes:
        values: At the nodes.
        drops: From the first node of each cell to all four, with more digits than the values have.
        outflow: Each cell's matrix times its values.
    """

    def __init__(
        self, system: LinearSystem, excitation: Excitation, given: Array, side_data: Array
    ) -> None:
        self._system, self._excitation = system, excitation
        surfaces, nodes, table = system.surfaces, system.nodes, system.nodes.of_cells
        self._contact_nodes = system.side_nodes[system.contacts]
        self._outside = side_data[system.contacts]
        self._cells = slice(surfaces.stars.num_cells)
        self.values = system.prescribed(given)
        self._electrodes = np.zeros(len(system.electrode_unknowns))
        self.drops = _drops(self.values, table)
        self._contact_drops = self.values[self._contact_nodes] - self._outside
        injected = excitation.injected / (4 / excitation.injected.shape[1])
        shares = excitation.moments if nodes.dim == 0 else excitation.means[:, None]
        inflow = shares * (surfaces.areas * surfaces.flux)[:, None]
        self._load = sum_by(table, np.broadcast_to(injected, table.shape), nodes.size)
        self._load += sum_by(system.side_nodes, inflow, nodes.size)
        self.outflow, self._lost, self._excess = map(
            np.empty_like, (self.drops, self._contact_drops, self._load)
        )

    def correct(self, step: Array) -> None:
        """Add to the unknowns."""
        system, surfaces = self._system, self._system.surfaces
        shift = surfaces.electrode_values(step)
        if system.spread is not None:
            step = apply(system.spread, step)
        change = system.nodes.halo.extend(step) * (system.unknown >= 0)
        self.values += change
        self._electrodes += shift
        self.drops += _drops(change, system.nodes.of_cells)
        outside = shift[surfaces.floating[system.contacts], None]
        self._contact_drops += change[self._contact_nodes] - outside

    def _on_unknowns(self, on_nodes: Array, on_electrodes: Array) -> Array:
        system, owned = self._system, self._system.nodes.num_owned
        result = (on_nodes * (system.unknown >= 0))[:owned]
        if system.spread is not None:
            result = apply(system.spread, result, transpose=True)
            result[owned:] += on_electrodes[: system.surfaces.num_electrodes_here()]
        return result

    def imbalance(self) -> tuple[Array, float]:
        """The residual, and the sum of the squares of its terms."""
        system, nodes = self._system, self._system.nodes
        np.einsum("cij,cj->ci", system.stiffness, self.drops, out=self.outflow)
        np.einsum("cij,cj->ci", system.contact_matrices, self._contact_drops, out=self._lost)
        used = sum_by(nodes.of_cells, self.outflow, nodes.size)
        used += sum_by(self._contact_nodes, self._lost, nodes.size)
        np.subtract(self._load, used, out=self._excess)
        outflow, lost = self.outflow[self._cells], self._lost[system.owned_contacts]
        labels = system.surfaces.floating[system.contacts[system.owned_contacts]] + 1
        gained = total(system.comm, sum_by(labels, lost.sum(axis=1), len(self._electrodes))[1:])
        residual = self._on_unknowns(self._excess, self._excitation.currents + gained)
        return residual, float(np.vdot(outflow, outflow) + np.vdot(lost, lost))

    def currents(self) -> Array:
        """Along the branches of `LinearSystem.circuit`."""
        return np.append(self.outflow[self._cells, 1:], self._lost[self._system.owned_contacts])

    def drive(self) -> Drive:
        """The load, and the prescribed potentials."""
        system, owned = self._system, slice(self._system.nodes.num_owned)
        held = system.branch_ends(self.values, self._outside[system.owned_contacts]).sum(axis=1)
        count = len(system.surfaces.names) + 1
        fed = sum_by(system.holders()[owned] + 1, self._load[owned], count)[1:]
        return Drive(self._on_unknowns(self._load, self._excitation.currents), held, fed)

    def cell_values(self) -> Array:
        """The values at the four nodes of each cell."""
        return self.values.take(self._system.nodes.of_cells)

    def side_currents(self) -> Array:
        """Into the domain. A node's reaction is shared so that a uniform current is exact."""
        system, surfaces, size = self._system, self._system.surfaces, self._system.nodes.size
        sides, places = np.nonzero(system.held_by_own_side())
        nodes, areas = system.side_nodes[sides, places], surfaces.areas[sides]
        own = -self.outflow[surfaces.cell[sides], surfaces.face[sides]]
        rest = (-self._excess - sum_by(nodes, own, size))[nodes]
        shares = own + rest * areas / sum_by(nodes, areas, size)[nodes]
        result = sum_by(sides, shares, len(surfaces.areas)) + self._excitation.inflow
        result[system.contacts] = -self._lost.sum(axis=1)
        return result

    def side_potentials(self) -> Array:
        """The mean on each side, or that of its electrode."""
        surfaces = self._system.surfaces
        outside = self._excitation.means + self._electrodes[surfaces.floating]
        return np.where(surfaces.flux, self.values[self._system.side_nodes].mean(axis=1), outside)

    def power(self) -> float:
        """This rank's part of the dissipation."""
        cells, contacts = self._cells, self._system.owned_contacts
        in_cells = np.vdot(self.drops[cells], self.outflow[cells])
        return float(in_cells + np.vdot(self._contact_drops[contacts], self._lost[contacts]))
