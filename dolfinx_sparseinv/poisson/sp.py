"""The scalar potential on vertices."""

import warnings

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from .._collective import anywhere
from .._types import Array, Options
from ..grid.spaces import cell_function
from ..grid.splitting import cut_vertices
from ..grid.stars import Stars
from ..linalg.solver import MULTIGRID, MULTIGRID_AT_JUMPS, Solver
from .excitation import Excitation
from .formulation import Formulation, Outcome
from .free_bodies import FreeBodies
from .linear import LinearSystem, hat_stiffness


def nodal_flux(stars: Stars, conductivity: Array, values: Array) -> fem.Function:
    """The DG0 flux of a potential given at the vertices of each cell."""
    gradient = np.einsum("cik,ci->ck", stars.gradients(), values)
    flux = -np.einsum("cij,cj->ci", conductivity, gradient)
    return cell_function(stars, flux[: stars.num_cells], "flux")


class ScalarPotential(Formulation):
    """P1 finite elements. An electrode's current is the residual at its nodes."""

    nodal = True

    def _build(self) -> None:
        surfaces = self.surfaces
        nodes = cut_vertices(self.stars, surfaces.contact_sheets())
        self.broken = nodes is not self.stars.vertices
        self.bodies = FreeBodies(surfaces, self.stars.vertices)
        stiffness = hat_stiffness(surfaces, self.conductivity)
        self._system = LinearSystem(surfaces, nodes, stiffness, self.bodies.grounded, self.keep)
        surfaces.refuse(
            surfaces.touching(nodes, surfaces.perfect) & (surfaces.floating >= 0),
            'floats but shares nodes with another electrode, which shorts them in "sp"; '
            'use "dsp" or "mh", or give it a contact resistance',
        )

    def defaults(self) -> Options:
        """Multigrid."""
        return MULTIGRID_AT_JUMPS if self.has_contrast else MULTIGRID

    def matrix(self) -> PETSc.Mat:
        """The stiffness matrix."""
        return self._system.matrix

    def solve(self, excitation: Excitation, solver: Solver) -> Outcome:
        """Solve for the nodal values."""
        given = excitation.at(np.eye(3))
        self._warn_of_jumps(given)
        # The inverse of a triangle's mass matrix, applied to the moments.
        fitted = 12 * excitation.moments - 3 * excitation.means[:, None]
        result = self._system.solve(excitation, solver, given, fitted)
        return Outcome(
            result.values[: self.stars.num_cells],
            lambda: nodal_flux(self.stars, self.conductivity, result.drops),
            result.side_currents,
            result.side_potentials,
            result.power,
        )

    def _warn_of_jumps(self, given: Array) -> None:
        held = self.surfaces.perfect & self.surfaces.potential
        low, high = self._system.extremes(given, held)
        largest = self.stars.comm.allreduce(np.abs(given[held]).max(initial=0), op=max)
        if anywhere(self.stars.comm, high - low > 1e-10 * largest):
            warnings.warn(
                'electrodes at different potentials share nodes, where "sp" takes the mean; '
                "the current between them grows without limit as the mesh is refined",
                stacklevel=5,
            )
