"""The mixed-hybrid formulation: a potential on each face."""

from functools import cached_property

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..._collective import sum_by
from ..._types import Array
from ...grid.spaces import flux_function
from ...linalg.group_solver import GroupSolver, entries_within
from ...linalg.matrices import Keeper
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


class MixedHybrid(Assembled):
    """RT 1 x DG0, with flux and cell potential eliminated in each cell.

    The geometric face matrix makes the elimination explicit. Its consistent term acts on the
    mean flux, and condenses to ``F K F^T / |c|`` with ``F`` the outward face vectors. Its
    stabilisation acts on the divergence alone, which the source gives.
    """

    name = "mh"

    def _build(self) -> None:
        patches, placement = self.patches, facet_placement(self.stars.cell, self.degrees[1])
        self.bodies = FreeBodies(patches, self.stars.facets)
        width = placement.on_facets.shape[1]
        nodes = Nodes(patches, patches.facets.times(width), placement)
        self.system = Stiffness(nodes, self._condensed(), self.bodies.grounded, self.keep)

    def _condensed(self) -> Array:
        """The matrix of each cell."""
        # A facet's vector is -dim |c| times the gradient of the opposite hat function.
        stiffness = hat_stiffness(self.stars, self.conductivity)
        stiffness *= self.stars.cell.dim**2
        return stiffness

    def _hat_stiffness(self) -> Array:
        return self.system.of_cells / self.stars.cell.dim**2

    @cached_property
    def _flat(self) -> FlatCells:
        return FlatCells(self.patches.facets, self._hat_stiffness())

    def _coarse_space(self, keep: Keeper) -> tuple[AuxiliarySpace, Means]:
        nodal = AuxiliarySpace(self, self._hat_stiffness(), keep, in_columns=self._flat.exist)
        return nodal, nodal.to_faces(self.system.nodes)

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
                self.stars.comm, len(groups), entries, flat.owners, self.keep
            )
        pc.setPythonContext(context)

    def _source_response(self, injected: Array) -> tuple[Array, Array]:
        """With its faces at zero, what flows out through each cell's nodes, and its potential."""
        rise = np.zeros_like(injected)
        if injected.any():
            rise = injected * divergence_weights(self.stars, inverse(self.conductivity))[:, None]
        return injected / self.stars.cell.size, rise

    def _inner_potential(self, state: LinearState) -> Array:
        """In each cell, if it has no source."""
        return state.cell_values().mean(axis=1, keepdims=True)

    def start(self, excitation: Excitation) -> LinearState:
        """The state with zero on every free face."""
        self._response = self._source_response(excitation.injected)
        return LinearState(self.system, excitation, excitation.fitted, self._response[0])

    def outcome(self, excitation: Excitation, state: LinearState) -> Outcome:
        """Each cell's potential and fluxes, from the potentials of its faces."""
        owned, (supplied, rise) = slice(self.stars.num_cells), self._response
        return Outcome(
            (self._inner_potential(state) + rise)[owned],
            lambda: self._flux(excitation, self._agreed(excitation, supplied - state.outflow)),
            state.side_currents(),
            state.side_potentials(),
            state.power() + float(np.vdot(rise[owned], excitation.injected[owned])),
            lambda: self._agreed(excitation, supplied - state.outflow),
        )

    def _agreed(self, excitation: Excitation, outflow: Array) -> Array:
        """The outflows, with the two cells of each face agreeing beyond the solver's tolerance.

        The better conductor gives way, since its rounding could be all of the other's current.
        """
        stars, patches, nodes = self.stars, self.patches, self.system.nodes.numbering
        table, shape = nodes.of_cells, (len(outflow), *self.system.nodes.placement.on_facets.shape)
        sizes = np.broadcast_to(self.sizes()[:, None], table.shape)
        mismatch = sum_by(table, outflow, nodes.size) / sum_by(table, sizes, nodes.size)
        mismatch = (nodes.halo.update(mismatch)[table] * sizes).reshape(shape)
        outflow = outflow.reshape(shape) - mismatch * ~(stars.exterior | patches.sheets)[..., None]
        outflow[patches.insulated] = 0
        inflow = excitation.moments * (patches.areas * patches.flux)[:, None]
        outflow[patches.cell, patches.face] -= inflow
        return outflow.reshape(table.shape)

    def _flux(self, excitation: Excitation, outflow: Array) -> fem.Function:
        owned, broken = slice(self.stars.num_cells), self.patches.has_sheets
        return flux_function(self.stars, outflow[owned], "flux", broken=broken)
