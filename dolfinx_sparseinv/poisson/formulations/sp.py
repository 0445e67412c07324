"""The scalar potential on vertices."""

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..._types import Array, Options
from ...grid.spaces import cell_function
from ...grid.splitting import cut_vertices
from ...grid.stars import Stars
from ...linalg.matrices import Keeper
from ...linalg.solver import multigrid
from ..circuit import Circuit
from ..electrodes.excitation import Excitation
from ..electrodes.free_bodies import FreeBodies
from ..solving.protocol import CircuitFormulation, Outcome
from ..stiffness.branches import circuit_of
from ..stiffness.matrix import Stiffness, hat_stiffness
from ..stiffness.nodes import Nodes
from ..stiffness.state import LinearState


def nodal_flux(stars: Stars, conductivity: Array, values: Array) -> fem.Function:
    """The DG0 flux of a potential given at the vertices of each cell."""
    gradient = np.einsum("cik,ci->ck", stars.gradients(), values)
    flux = -np.einsum("cij,cj->ci", conductivity, gradient)
    return cell_function(stars, flux[: stars.num_cells, : stars.mesh.geometry.dim], "flux")


class ScalarPotential(CircuitFormulation):
    """P1 finite elements. An electrode's current is the residual at its nodes."""

    name = "sp"
    nodal = True

    def _build(self) -> None:
        patches = self.patches
        nodes = cut_vertices(self.stars, patches.contact_sheets())
        self.broken = nodes is not self.stars.vertices
        self.bodies = FreeBodies(patches, self.stars.vertices)
        stiffness = hat_stiffness(self.stars, self.conductivity)
        self._system = Stiffness(Nodes(patches, nodes), stiffness, self.bodies.grounded, self.keep)
        own_nodes = patches.totals(1.0 * self._system.nodes.held_by_own_side().any(axis=1))
        patches.refuse(
            patches.perfect & (own_nodes[patches.label] == 0),
            'floats, but all its nodes are in other electrodes, which shorts it in "sp"',
        )

    def defaults(self) -> Options:
        """Multigrid."""
        return multigrid(self.stars.comm, self.has_contrast)

    def matrix(self) -> PETSc.Mat:
        """The stiffness matrix."""
        return self._system.matrix

    def circuit(self, keep: Keeper) -> Circuit:
        """Branches between the vertices of each cell."""
        return circuit_of(self._system, self.sizes(), keep)

    def start(self, excitation: Excitation) -> LinearState:
        """The state with zero at every free vertex. Electrodes that touch meet at their mean."""
        return LinearState(
            self._system, excitation, excitation.at(np.eye(self.stars.cell.dim)), excitation.fitted
        )

    def outcome(self, excitation: Excitation, state: LinearState) -> Outcome:
        """The nodal values, and their gradient."""
        return Outcome(
            state.cell_values()[: self.stars.num_cells],
            lambda: nodal_flux(self.stars, self.conductivity, state.drops),
            state.side_currents(),
            state.side_potentials(),
            state.power(),
        )
