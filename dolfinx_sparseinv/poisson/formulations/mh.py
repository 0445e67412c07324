"""The mixed-hybrid formulation: a potential on each face."""

from functools import cached_property

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..._collective import sum_by
from ..._types import Array, Options
from ...elements.moments import outflow_basis
from ...grid.spaces import flux_function
from ...linalg.group_solver import GroupSolver, entries_within
from ...linalg.matrices import PETScStack
from ...linalg.means import Means
from ...mass.coefficients import inverse
from ...mass.primal import divergence_weights
from ..electrodes.excitation import Excitation
from ..electrodes.free_bodies import FreeBodies
from ..solving.auxiliary_space import AuxiliarySpace
from ..solving.flat_cells import FlatCells
from ..solving.protocol import Outcome
from ..stiffness.matrix import Stiffness, hat_stiffness
from ..stiffness.nodes import Nodes, facet_placement
from ..stiffness.state import LinearState
from .assembled import Assembled

#: What a factorisation costs, as in `FlatCells.need_factorisation`.
_FACTORISATION = 140


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("cij,cj->ci", matrices, vectors)


class MixedHybrid(Assembled):
    """RT 1 x DG0, with flux and cell potential eliminated in each cell.

    The geometric face matrix makes the elimination explicit. Its consistent term acts on the
    mean flux, and condenses to ``F K F^T / |c|`` with ``F`` the outward face vectors. Its
    stabilisation acts on the divergence alone, which the source gives.

    A cell's potential is ``_shares`` times that of its faces, plus ``_own`` times what its source
    injects and the reaction leaves. That current flows out by the same shares.
    """

    name = "mh"

    def _build(self) -> None:
        patches, placement = self.patches, facet_placement(self.grid.cell, self.degrees[1])
        self.bodies = FreeBodies(patches, self.grid.facets, self.reaction)
        width = placement.on_facets.shape[1]
        nodes = Nodes(patches, patches.facets.times(width), placement)
        matrices, masses = self._condensed(), None
        if self.reaction is not None:
            self._passed = np.linalg.inv(np.eye(self._own.shape[1]) + self.reaction @ self._own)
            masses = self._shares.swapaxes(1, 2) @ self._passed @ self.reaction @ self._shares
        self.system = Stiffness(nodes, matrices, self.bodies.grounded, self.keep, masses=masses)

    def _condensed(self) -> Array:
        """The matrix of each cell."""
        # A facet's vector is -dim |c| times the gradient of the opposite hat function.
        stiffness = hat_stiffness(self.grid, self.conductivity)
        stiffness *= self.grid.cell.dim**2
        size = self.grid.cell.size
        self._shares = np.broadcast_to(1 / size, (len(stiffness), 1, size))
        return stiffness

    @cached_property
    def _own(self) -> Array:
        return divergence_weights(self.grid, inverse(self.conductivity))[:, None, None]

    def _hat_stiffness(self) -> Array:
        return self.system.of_cells / self.grid.cell.dim**2

    @cached_property
    def _flat(self) -> FlatCells:
        return FlatCells(self.patches.facets, self._hat_stiffness())

    def _coarse_space(self, keep: PETScStack) -> tuple[AuxiliarySpace, Means]:
        nodal = AuxiliarySpace(self, self._hat_stiffness(), keep, in_columns=self._flat.exist)
        return nodal, nodal.to_faces(self.system.nodes)

    def defaults(self) -> Options:
        """On a small mesh, nested dissection would take longer than it saves."""
        is_small = self.degrees[0] == 0 and self.grid.cells.size_global < 60_000
        return {**super().defaults(), "direct_mat_mumps_icntl_7": 2 if is_small else 7}

    def precondition(self, pc: PETSc.PC, pins: Array | None = None) -> None:
        """The unknowns of a face are swept together, and those of flat cells solved together."""
        nodes, faces, flat = self.system.nodes, self.patches.facets, self._flat
        width = nodes.placement.on_facets.shape[1]
        if flat.need_factorisation(_FACTORISATION * width, width**2):
            return self._factorise(pc, pins)
        context = self._sweeps(pc, pins, width)
        if flat.exist:
            groups = np.full(nodes.num_unknowns, -1)
            groups[: nodes.numbering.num_owned] = flat.of_faces[: faces.num_owned].repeat(width)
            entries = entries_within(pc.getOperators()[1], groups)
            context.groups = GroupSolver(
                self.grid.comm, len(groups), entries, flat.owners, self.keep
            )
        pc.setPythonContext(context)

    def _net_source(self, injected: Array, potential: Array) -> Array:
        """What the reaction leaves of it, given the potential that it would have with no source."""
        if self.reaction is None:
            return injected
        return _times(self._passed, injected - _times(self.reaction, potential))

    def _outflow(self, net: Array) -> Array:
        return np.einsum("cij,ci->cj", self._shares, net)

    def start(self, excitation: Excitation) -> LinearState:
        """The state with zero on every free face."""
        load, lift, offset = excitation.load, None, np.zeros_like(excitation.load.injected)
        self._sag = offset.copy()  # of the cell's potential below its first face's, at rest
        if load.impressed:
            work = load.impressed.work(outflow_basis(self.grid.cell, self.degrees[0] + 1))
            lift, self._sag[:, 1:] = np.split(work, [self._shares.shape[2]], axis=1)
            offset = -_times(self._shares, lift) - self._sag
            self._sag += lift[:, :1]
        supplied = self._outflow(self._net_source(load.injected, offset))
        return LinearState(self.system, excitation, excitation.fitted, supplied, lift)

    def outcome(self, excitation: Excitation, state: LinearState) -> Outcome:
        """Each cell's potential and fluxes, from the potentials of its faces."""
        first = state.values[self.system.nodes.numbering.of_cells[:, :1]]
        potential = first - self._sag + _times(self._shares, state.drops)
        net, owned = (
            self._net_source(excitation.load.injected, potential),
            slice(self.grid.num_cells),
        )
        rise = _times(self._own, net) if net.any() else net

        def outflow() -> Array:
            return self._agreed(excitation, self._outflow(net) - state.outflow)

        return Outcome(
            (potential + rise)[owned],
            lambda: self._flux(outflow(), net),
            state.side_currents(),
            state.side_potentials(),
            state.power() + float(np.vdot(rise[owned], net[owned])),
            outflow,
        )

    def _agreed(self, excitation: Excitation, outflow: Array) -> Array:
        """The outflows, with the two cells of each face agreeing beyond the solver's tolerance.

        The better conductor gives way, since its rounding could be all of the other's current.
        """
        grid, patches, nodes = self.grid, self.patches, self.system.nodes.numbering
        table, shape = nodes.of_cells, (len(outflow), *self.system.nodes.placement.on_facets.shape)
        sizes = np.broadcast_to(self.sizes()[:, None], table.shape)
        mismatch = sum_by(table, outflow, nodes.size) / sum_by(table, sizes, nodes.size)
        mismatch = (nodes.halo.update(mismatch)[table] * sizes).reshape(shape)
        outflow = outflow.reshape(shape) - mismatch * ~(grid.exterior | patches.sheets)[..., None]
        outflow[patches.insulated] = 0
        inflow = excitation.moments * (patches.areas * patches.flux)[:, None]
        outflow[patches.cell, patches.face] -= inflow
        return outflow.reshape(table.shape)

    def _flux(self, outflow: Array, net: Array) -> fem.Function:
        owned, broken = slice(self.grid.num_cells), self.patches.has_sheets
        return flux_function(self.grid, outflow[owned], "flux", broken=broken)
