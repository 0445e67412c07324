"""The continuous scalar potential."""

import functools
from typing import ClassVar

import numpy as np
from dolfinx import fem

from ..._types import Array, Options
from ...elements.basis import interpolator, lagrange, lattice
from ...grid.local import LocalGrid
from ...grid.numbering import Numbering
from ...grid.spaces import cell_function, lagrange_function
from ...grid.splitting import cut_apart
from ...linalg.matrices import PETScStack
from ...linalg.means import Means
from ...linalg.solver import multigrid
from ..electrodes.excitation import Excitation
from ..electrodes.free_bodies import FreeBodies
from ..solving.auxiliary_space import AuxiliarySpace
from ..solving.protocol import Outcome
from ..stiffness.energies import runs
from ..stiffness.matrix import Stiffness, hat_stiffness
from ..stiffness.nodes import Nodes, lagrange_placement
from ..stiffness.state import LinearState
from ..volume.impressed import Impressed
from .assembled import Assembled


def nodal_flux(grid: LocalGrid, conductivity: Array, values: Array) -> fem.Function:
    """The DG0 flux of a potential given at the vertices of each cell."""
    gradient = np.einsum("cik,ci->ck", grid.gradients(), values)
    flux = -np.einsum("cij,cj->ci", conductivity, gradient)
    return cell_function(grid, flux[: grid.num_cells, : grid.mesh.geometry.dim], "flux")


class ScalarPotential2(Assembled):
    """P2 finite elements. An electrode's current is the residual at its nodes."""

    name = "sp"
    nodal = True
    degrees: ClassVar[tuple[int, int]] = (2, 2)

    def _build(self) -> None:
        patches, grid, degree = self.patches, self.grid, self.degrees[0]
        parts = [cut_apart(grid, dim, patches.contact_sheets()) for dim in range(degree)]
        self.broken = any(part is not grid.entities(part.dim) for part in parts)
        self._vertices, self.bodies = parts[0], FreeBodies(patches, grid.vertices, self.reaction)
        placement = lagrange_placement(grid.cell, degree)
        nodes = Nodes(patches, functools.reduce(Numbering.joined, parts), placement)
        self.system = Stiffness(
            nodes, self._stiffness(), self.bodies.grounded, self.keep, masses=self.reaction
        )
        own_nodes = patches.totals(1.0 * nodes.held_by_own_side().any(axis=1))
        patches.refuse(
            patches.perfect & (own_nodes[patches.label] == 0),
            'floats, but all its nodes are in other electrodes, which shorts it in "sp"',
        )

    def _stiffness(self) -> Array:
        gradients = lagrange(self.grid.cell, 2).derivative("grad")
        matrices = np.empty((self.grid.cells.size, len(gradients), len(gradients)))
        for run in runs(self.grid, self.samples, 2, is_flux=False):
            matrices[run.cells] = (gram := run.gram(gradients, gradients) / 2) + gram.swapaxes(1, 2)
        return matrices

    def _flux(self, drops: Array, swirl: Array | None) -> fem.Function:
        """The DG1 field nearest to the flux."""
        grid, cell = self.grid, self.grid.cell
        gradients = lagrange(cell, 2).derivative("grad")
        corners = np.empty((grid.num_cells, cell.size, 3))
        for cells, _ in grid.maps.parts(grid.num_cells):
            points, weights, tensors = self.samples.rule(cell, cells, 2)
            slopes = np.tensordot(drops[cells], gradients.values(points), (1, 1))
            if swirl is not None:
                slopes -= points @ swirl[cells]
            duals = np.linalg.inv(grid.maps.jacobians(points, cells))[..., : cell.dim]
            flux = -np.einsum("...ij,...j->...i", tensors @ duals, slopes)
            corners[cells] = np.linalg.solve(points.T * weights @ points, points.T * weights) @ flux
        return lagrange_function(grid, corners[..., : grid.mesh.geometry.dim], "flux", broken=True)

    def _coarse_space(self, keep: PETScStack) -> tuple[AuxiliarySpace, Means]:
        if self.degrees[0] == 1:
            raise ValueError("this formulation has no preconditioner of the type python")
        stiffness = hat_stiffness(self.grid, self.conductivity)
        nodal = AuxiliarySpace(self, stiffness, keep, vertices=self._vertices)
        return nodal, nodal.to_quadratic(self.system.nodes)

    def start(self, excitation: Excitation) -> LinearState:
        """The state with zero at every free node. Electrodes that touch meet at their mean."""
        given = excitation.at(lattice(self.patches.facet, self.degrees[1]))
        lift, self._swirl, self._swirl_power = self._split(excitation.load.impressed)
        return LinearState(self.system, excitation, given, excitation.load.injected, lift)

    def _split(self, impressed: Impressed | None) -> tuple[Array | None, Array | None, float]:
        """A field as the gradient of a lift in each cell and a swirl; and the swirl's power."""
        if impressed is None:
            return None, None, 0.0
        cell, degree, stiffness = self.grid.cell, self.degrees[0], self.system.of_cells
        gradients, swirl = lagrange(cell, degree).derivative("grad"), impressed.fitted(degree - 1)
        lift, power = np.zeros(stiffness.shape[:2]), 0.0
        for run in runs(self.grid, self.samples, 2, is_flux=False):
            cells, shapes = run.cells, interpolator(cell, degree - 1, run.points)
            currents = run.currents(shapes @ swirl[cells])
            loads = np.tensordot(currents, gradients.values(run.points)[:, 1:], ((1, 2), (0, 2)))
            lift[cells, 1:] = np.linalg.solve(stiffness[cells, 1:, 1:], loads[..., None])[..., 0]
            swirl[cells] -= np.tensordot(
                lift[cells], gradients.values(lattice(cell, degree - 1)), (1, 1)
            )
            rest = shapes @ swirl[cells] * (cells < self.grid.num_cells)[:, None, None]
            power += float(np.vdot(rest, run.currents(rest)))
        return lift, swirl, power

    def outcome(self, excitation: Excitation, state: LinearState) -> Outcome:
        """The nodal values, and their gradient."""
        swirl = self._swirl
        return Outcome(
            state.cell_values()[: self.grid.num_cells],
            lambda: self._flux(state.drops, swirl),
            state.side_currents(),
            state.side_potentials(),
            state.power() + self._swirl_power,
            lambda: (state.drops, state.contact_drops),
        )


class ScalarPotential(ScalarPotential2):
    """P1 finite elements, for which multigrid needs no other space."""

    degrees = (1, 1)

    def _stiffness(self) -> Array:
        return hat_stiffness(self.grid, self.conductivity)

    def _flux(self, drops: Array, swirl: Array | None) -> fem.Function:
        return nodal_flux(self.grid, self.conductivity, drops)

    def defaults(self) -> Options:
        """Multigrid."""
        return multigrid(self.grid.comm, self.has_contrast)
