"""The mixed-hybrid formulation: one potential on each face."""

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..._collective import sum_by
from ..._types import Array, Options
from ...grid.spaces import flux_function
from ...linalg.matrices import Keeper, add_diagonal, diagonal
from ...mass.coefficients import inverse
from ...mass.primal import divergence_weights
from ..circuit import Circuit
from ..electrodes.excitation import Excitation
from ..electrodes.free_bodies import FreeBodies
from ..solving import preconditioner
from ..solving.auxiliary_space import AuxiliarySpace
from ..solving.protocol import CircuitFormulation, Outcome
from ..stiffness.branches import circuit_of
from ..stiffness.matrix import Stiffness, hat_stiffness
from ..stiffness.nodes import Nodes
from ..stiffness.state import LinearState


class MixedHybrid(CircuitFormulation):
    """RT 1 x DG0, with flux and cell potential eliminated in each cell.

    The geometric face matrix makes the elimination explicit. Its consistent term acts on the
    mean flux, and condenses to ``F K F^T / |c|`` with ``F`` the outward face vectors. Its
    stabilisation acts on the divergence alone, which the source gives.
    """

    name = "mh"

    def _build(self) -> None:
        patches = self.patches
        self.bodies = FreeBodies(patches, self.stars.facets)
        # A facet's vector is -dim |c| times the gradient of the opposite hat function.
        stiffness = hat_stiffness(self.stars, self.conductivity)
        stiffness *= self.stars.cell.dim**2
        self._system = Stiffness(
            Nodes(patches, patches.facets), stiffness, self.bodies.grounded, self.keep
        )

    def defaults(self) -> Options:
        """Sweeps and a nodal space."""
        return preconditioner.options(self.stars.comm, self.has_contrast)

    def matrix(self) -> PETSc.Mat:
        """The condensed matrix."""
        return self._system.matrix

    def precondition(self, pc: PETSc.PC, pins: Array | None = None) -> None:
        """Sweeps of the assembled matrix, and a nodal space."""
        matrix = self.matrix()
        if pins is not None:
            matrix = self.keep(matrix.duplicate(copy=True))
            add_diagonal(matrix, diagonal(matrix) * pins)
        pc.setOperators(matrix)
        keep = self.keep(Keeper())
        nodal = AuxiliarySpace(self, self._system.of_cells / self.stars.cell.dim**2, keep)
        transfer = nodal.to_faces(self._system.nodes.free)
        nodal.ground(transfer, pins)
        pc.setPythonContext(preconditioner.Multiplicative(pc, nodal.matrix, transfer, keep))

    def circuit(self, keep: Keeper) -> Circuit:
        """Branches between the faces of each cell."""
        return circuit_of(self._system, self.sizes(), keep)

    def start(self, excitation: Excitation) -> LinearState:
        """The state with zero on every free face."""
        means = excitation.means[:, None]
        return LinearState(self._system, excitation, means, means)

    def outcome(self, excitation: Excitation, state: LinearState) -> Outcome:
        """Each cell's potential and fluxes, from the potentials of its faces."""
        stars, owned = self.stars, slice(self.stars.num_cells)
        injected = excitation.injected[:, 0]
        rise = np.zeros_like(injected)
        if injected.any():
            rise = injected * divergence_weights(stars, inverse(self.conductivity))
        return Outcome(
            (state.cell_values().mean(axis=1) + rise)[owned],
            lambda: self._flux(excitation, injected[:, None] / stars.cell.size - state.outflow),
            state.side_currents(),
            state.side_potentials(),
            state.power() + rise[owned] @ injected[owned],
        )

    def _flux(self, excitation: Excitation, outflow: Array) -> fem.Function:
        """The flux, with the two cells of each face agreeing beyond the solver's tolerance."""
        stars, patches, faces = self.stars, self.patches, self.patches.facets
        mismatch = sum_by(faces.of_cells, outflow, faces.size)[faces.of_cells]
        outflow = outflow - mismatch / 2 * ~(stars.exterior | patches.sheets)
        outflow[patches.insulated] = 0
        outflow[patches.cell, patches.face] -= excitation.inflow
        return flux_function(stars, outflow[: stars.num_cells], "flux", broken=patches.has_sheets)
