"""The iterate of one solve of a `Stiffness`."""

import numpy as np

from ..._collective import global_sum, sum_by
from ..._types import Array
from ...linalg.matrices import apply
from ..loads.excitation import Excitation
from ..model.circuit import Dissipation, RightHandSide
from ..model.ground import reacting_cells
from ..model.sides import Sides
from .branches import branch_ends
from .matrix import Stiffness


def _drops(values: Array, table: Array) -> Array:
    """Return the differences from each cell's first node, shape (cells, nodes)."""
    drops = values.take(table)
    return np.subtract(drops, drops[:, :1].copy(), out=drops)


class NodalIterate:
    """The `Iterate` of a potential on `Nodes`, on all cells and sides.

    Args:
        system: The matrices.
        excitation: The sources and currents.
        given: The potential at the nodes of each side.
        injected: What the source feeds into the nodes of each cell.
        lifting: The values in each cell at which an impressed field drives no current, or None.

    Attributes:
        values: At the nodes.
        drops: From the first node of each cell to all its nodes, with more digits than values.
            Those of the lifting are taken off.
        contact_drops: From the nodes of each contact to its electrode.
        jumps: Across each open joint, at its nodes.
        outflow: Each cell's matrix times its values.
    """

    def __init__(
        self,
        system: Stiffness,
        excitation: Excitation,
        given: Array,
        injected: Array,
        lifting: Array | None = None,
    ) -> None:
        self._system, self._excitation = system, excitation
        boundary, nodes = system.nodes.boundary, system.nodes.numbering
        table = nodes.of_cells
        self._contact_nodes = system.contacts.nodes
        self._outside = excitation.fitted[system.contacts.sides]
        self._cells = slice(boundary.grid.num_cells)
        self.values = system.nodes.prescribed(given)
        self._electrodes = np.zeros(len(system.nodes.electrode_unknowns))
        self.drops = _drops(self.values, table)
        if lifting is not None:
            self.drops -= lifting - lifting[:, :1]
        self._reacting = reacting_cells(boundary, system.masses)
        self._absorbed = np.zeros((0, table.shape[1]))
        self.contact_drops = self.values[self._contact_nodes] - self._outside
        self.jumps = system.joints.jumps(self.values)
        self._load = sum_by(table, np.broadcast_to(injected, table.shape), nodes.size)
        self._load += sum_by(system.nodes.of_sides, excitation.nodal_inflow, nodes.size)
        self.outflow, self._lost, self._crossing, self._excess = map(
            np.empty_like, (self.drops, self.contact_drops, self.jumps, self._load)
        )

    def correct(self, step: Array) -> None:
        """Add a step to the owned unknowns."""
        system, boundary = self._system, self._system.nodes.boundary
        shift = boundary.electrode_values(step)
        if system.spread is not None:
            step = apply(system.spread, step)
        change = system.nodes.numbering.halo.extend(step) * (system.nodes.unknown >= 0)
        self.values += change
        self._electrodes += shift
        self.drops += _drops(change, system.nodes.numbering.of_cells)
        outside = shift[boundary.floating[system.contacts.sides], None]
        self.contact_drops += change[self._contact_nodes] - outside
        self.jumps += system.joints.jumps(change)

    def _on_unknowns(self, on_nodes: Array, on_electrodes: Array) -> Array:
        """Return the currents into the owned unknowns, from those into nodes and electrodes."""
        system, owned = self._system, self._system.nodes.numbering.num_owned
        result = (on_nodes * (system.nodes.unknown >= 0))[:owned]
        if system.spread is not None:
            result = apply(system.spread, result, transpose=True)
            result[owned:] += on_electrodes[: system.nodes.boundary.num_electrodes_here()]
        return result

    def residual_and_scale(self) -> tuple[Array, float]:
        """Return the residual of the owned unknowns, and the sum of the squares of its terms."""
        system, nodes = self._system, self._system.nodes.numbering
        np.einsum("cij,cj->ci", system.of_cells, self.drops, out=self.outflow)
        np.einsum("cij,cj->ci", system.contacts.matrices, self.contact_drops, out=self._lost)
        used = sum_by(nodes.of_cells, self.outflow, nodes.size)
        used += sum_by(self._contact_nodes, self._lost, nodes.size)
        if len((joints := system.joints).sides):
            np.einsum("cij,cj->ci", joints.matrices, self.jumps, out=self._crossing)
            crossing = self._crossing * (joints.nodes != joints.beyond)
            np.add.at(used, joints.nodes, crossing)
            np.subtract.at(used, joints.beyond, crossing)
        if system.masses is not None:
            absorbed = np.einsum("cij,cj->ci", system.masses, self.cell_values())
            used += sum_by(nodes.of_cells, absorbed, nodes.size)
            self._absorbed = absorbed[self._reacting]
        np.subtract(self._load, used, out=self._excess)
        outflow, lost = self.outflow[self._cells], self._lost[system.contacts.owned]
        labels = system.nodes.boundary.floating[system.contacts.sides[system.contacts.owned]] + 1
        gained = global_sum(
            system.nodes.boundary.grid.comm,
            sum_by(labels, lost.sum(axis=1), len(self._electrodes))[1:],
        )
        residual = self._on_unknowns(self._excess, self._excitation.currents + gained)
        terms = outflow, lost, self._crossing[joints.owned], self._absorbed
        return residual, float(sum(np.vdot(each, each) for each in terms))

    def currents(self) -> Array:
        """Return the current along each branch of `circuit_of`."""
        parts = (
            self.outflow[self._cells, 1:],
            self._lost[self._system.contacts.owned],
            self._crossing[self._system.joints.owned],
            self._absorbed,
        )
        return np.concatenate(parts, axis=None)

    def right_hand_side(self) -> RightHandSide:
        """Return the load and the prescribed potentials, as a circuit takes them."""
        system, owned = self._system, slice(self._system.nodes.numbering.num_owned)
        held = branch_ends(system, self.values, self._outside[system.contacts.owned]).sum(axis=1)
        prescribed = self.values * (system.nodes.unknown < 0)
        held = np.append(held, prescribed[system.nodes.numbering.of_cells[self._reacting]])
        count = len(system.nodes.boundary.names) + 2
        fed = sum_by(system.nodes.holders()[owned] + 1, self._load[owned], count)[1:]
        return RightHandSide(self._on_unknowns(self._load, self._excitation.currents), held, fed)

    def cell_values(self) -> Array:
        """Return the potentials, shape (cells, nodes)."""
        return self.values.take(self._system.nodes.numbering.of_cells)

    def _inflow(self, sides: Sides, chosen: Array) -> Array:
        """Return the current that its cell's mean flux takes in through each of some sides."""
        grid, cells = sides.grid, sides.cell[chosen]
        # A facet's vector is -dim |c| times the gradient of the opposite hat function.
        hats = self._system.nodes.placement.points.T[sides.local_facet[chosen]]
        inflow = -grid.cell.dim * np.einsum("si,si->s", self.outflow[cells], hats)
        if grid.revolution:
            inflow *= (sides.areas / sides.sizes)[chosen] * (grid.volumes / grid.measures)[cells]
        return inflow

    def side_currents(self) -> Array:
        """Return the current into the domain through each side.

        A node's reaction is shared among its sides so that a uniform current is exact.
        """
        system = self._system
        boundary, size = system.nodes.boundary, system.nodes.numbering.size
        sides, places = np.nonzero(system.nodes.held_by_own_side())
        nodes, areas = system.nodes.of_sides[sides, places], boundary.areas[sides]
        own = self._inflow(boundary, sides)
        own *= boundary.shares(system.nodes.placement.side_degree)[sides, places]
        rest = (-self._excess - sum_by(nodes, own, size))[nodes]
        shares = own + rest * areas / sum_by(nodes, areas, size)[nodes]
        result = sum_by(sides, shares, len(boundary.areas)) + self._excitation.inflow
        result[system.contacts.sides] = -self._lost.sum(axis=1)
        return result

    def side_potentials(self) -> Array:
        """Return the mean potential on each side, or that of its electrode."""
        boundary = self._system.nodes.boundary
        outside = self._excitation.means + self._electrodes[boundary.floating]
        nodes = self._system.nodes
        means = self.values[nodes.of_sides] * boundary.shares(nodes.placement.side_degree)
        return np.where(boundary.flux, means.sum(axis=1), outside)

    def dissipation(self, added: Array | float) -> Dissipation:
        """Return where power is lost, given what each owned cell loses beside its drops."""
        system, boundary, cells = self._system, self._system.nodes.boundary, self._cells
        in_cells = np.einsum("ci,ci->c", self.drops[cells], self.outflow[cells]) + added
        on_sides, on_joints = np.zeros(len(boundary.cell)), np.zeros(len(boundary.joints.cell))
        on_sides[system.contacts.sides] = np.einsum("si,si->s", self.contact_drops, self._lost)
        on_joints[system.joints.sides] = np.einsum("si,si->s", self.jumps, self._crossing)
        closed = np.flatnonzero(~(joints := boundary.joints).is_open)
        ohms = joints.resistance[closed] / joints.areas[closed]
        on_joints[closed] = ohms * self._inflow(joints, closed) ** 2
        return Dissipation(float(in_cells.sum()), lambda: in_cells, on_sides, on_joints)
