"""The continuous scalar potential."""

import abc
import functools

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..._collective import first_location, global_any, warn
from ..._types import Array, Options
from ...elements.basis import interpolator, lagrange, lattice
from ...elements.placement import lagrange_placement
from ...grid.local import LocalGrid
from ...grid.numbering import Numbering
from ...grid.spaces import cell_function, lagrange_function
from ...grid.splitting import cut_apart, inner_sides, pinches
from ...linalg.matrices import PETScStack
from ...linalg.prolongation import Prolongation
from ...linalg.solver import multigrid
from ..loads.excitation import Excitation
from ..loads.null_space import NullSpace
from ..model.boundary_facets import BoundaryFacets
from ..model.contrast import MODERATE_CONTRAST
from ..model.impressed import Impressed
from ..model.quadrature import cell_quadratures
from ..solving.auxiliary_space import AuxiliarySpace
from ..solving.formulation import LocalSolution
from ..stiffness.iterate import NodalIterate
from ..stiffness.matrix import Stiffness, hat_stiffness
from ..stiffness.nodes import Nodes
from .assembled import Assembled

#: A contact that conducts this many times as well as an insulator's stand-in holds it firmly.
_ON_INSULATORS = 1e6


def nodal_flux(grid: LocalGrid, conductivity: Array, values: Array) -> fem.Function:
    """Return the DG0 flux of a P1 potential, given in the shape (cells, vertices)."""
    gradient = np.einsum("cik,ci->ck", grid.gradients(), values)
    flux = -np.einsum("cij,cj->ci", conductivity, gradient)
    return cell_function(grid, flux[: grid.num_cells, : grid.mesh.geometry.dim], "flux")


def _warn_of_pinches(
    boundary: BoundaryFacets, sizes: Array, insulators: Array | None, vertices: Numbering
) -> None:
    """Point out a vertex at which conductors or electrodes meet with no face between them."""
    grid, sides = boundary.grid, inner_sides(boundary.grid.facets, sizes)
    sides = sides[~(boundary.contact_sheets() | boundary.jumps).ravel()[sides[:, 0]]]
    # To a far poorer cell, a contact is as good as a perfect one.
    is_firm = ~boundary.flux & (
        boundary.contact_strengths > MODERATE_CONTRAST * sizes[boundary.cell]
    )
    if insulators is not None:
        is_firm &= boundary.perfect | ~insulators[boundary.cell]
    points = pinches(grid, vertices, sides, sizes, MODERATE_CONTRAST, boundary.corners_of(is_firm))
    if where := first_location(grid.comm, points):
        warn(
            f"good conductors or electrodes touch at {where} with only far poorer cells around "
            'them. A continuous potential joins them there, so "sp" and the upper bound pass too '
            'much current, and hardly improve with refinement; "dsp" and "mh" pass none'
        )


class _LagrangeIterate(NodalIterate):
    """The potentials of the nodes.

    Attributes:
        non_gradient: The part of an impressed field that is no gradient in its cell, shape (cells,
            nodes of one degree less, reference axes); or None.
        non_gradient_power: What that part dissipates in each owned cell.
    """

    non_gradient: Array | None
    non_gradient_power: Array | float


class _Lagrange(Assembled):
    """Continuous finite elements. An electrode's current is the residual at its nodes."""

    name = "sp"
    nodal = True

    def _build(self) -> None:
        boundary, grid, degree = self.boundary, self.grid, self.degrees[0]
        cuts, insulators = boundary.contact_sheets() | boundary.jumps, self.samples.insulators
        parts = [cut_apart(grid, dim, cuts, insulators) for dim in range(degree)]
        if self.contrast > MODERATE_CONTRAST:
            _warn_of_pinches(boundary, self.sizes(), insulators, parts[0])
        self.broken = any(part is not grid.entities(part.dim) for part in parts)
        joints = boundary.joints
        self._has_stiff_joints = global_any(grid.comm, joints.is_open & ~joints.is_soft)
        through = cut_apart(grid, 0, joints.cracks, insulators)
        self._vertices, self.null_space = parts[0], NullSpace(boundary, through, self.reaction)
        placement = lagrange_placement(grid.cell, degree)
        nodes = Nodes(boundary, functools.reduce(Numbering.joined, parts), placement)
        pinned, stiffness = self.null_space.pinned, self._stiffness()
        self.system = Stiffness(
            nodes, stiffness, pinned, self.keep, self._stiffest(), self.reaction
        )
        own_nodes = boundary.totals(1.0 * nodes.held_by_own_side().any(axis=1))
        boundary.refuse(
            boundary.perfect & (own_nodes[boundary.label] == 0),
            'floats, but all its nodes are in other electrodes, which shorts it in "sp"',
        )

    def _stiffest(self) -> Array | float:
        """Return a limit on contacts to insulators, which would feed the conductors beside them."""
        if (insulators := self.samples.insulators) is None:
            return np.inf
        return np.where(insulators[self.boundary.cell], _ON_INSULATORS, np.inf)

    @abc.abstractmethod
    def _stiffness(self) -> Array:
        """Return the matrix of each cell, shape (cells, nodes, nodes)."""

    @abc.abstractmethod
    def _flux(self, drops: Array, non_gradient: Array | None) -> fem.Function:
        """Return the flux, from the arrays of these names on a `_LagrangeIterate`."""

    def _coarse_space(self, keep: PETScStack) -> tuple[AuxiliarySpace, Prolongation]:
        grid, joints, vertices = self.grid, self.boundary.joints, self._vertices
        if self._has_stiff_joints:
            cuts = self.boundary.contact_sheets() | joints.cuts(joints.is_soft)
            vertices = cut_apart(grid, 0, cuts, self.samples.insulators)
        stiffness = hat_stiffness(grid, self.conductivity)
        nodal = AuxiliarySpace(
            self, stiffness, keep, stiffest_contact=self._stiffest(), vertices=vertices
        )
        return nodal, nodal.to_lagrange(self.system.nodes)

    def precondition(self, pc: PETSc.PC, pinned_unknowns: Array | None = None) -> None:
        """Give a PC Gauss-Seidel with an auxiliary P1 space.

        A stiff joint ties the copies of a node together, so a sweep solves for them at once. It
        leaves out the joint's couplings between ranks, which would freeze the nodes there.
        """
        system, grid = self.system, self.grid
        matrix = like = self._pinned(self.matrix(), pinned_unknowns)
        groups = np.arange(system.nodes.numbering.num_owned)
        if self._has_stiff_joints:
            tables = [2 * grid.entities(dim).of_cells + dim for dim in range(self.degrees[0])]
            groups = self._on_owned_nodes(np.hstack(tables))
        if self._has_stiff_joints and grid.comm.size > 1:
            like = self._pinned(system.with_joints_within_ranks(self.keep), pinned_unknowns)
        pc.setOperators(matrix, like)
        pc.setPythonContext(self._sweeps(pc, pinned_unknowns, groups))

    def start(self, excitation: Excitation) -> _LagrangeIterate:
        """Return the iterate that is zero at free nodes.

        Electrodes that touch meet at their mean.
        """
        given = excitation.at(lattice(self.boundary.simplex, self.degrees[1]))
        lifting, non_gradient, power = self._split(excitation.load.impressed)
        iterate = _LagrangeIterate(
            self.system, excitation, given, excitation.load.injected, lifting
        )
        iterate.non_gradient, iterate.non_gradient_power = non_gradient, power
        return iterate

    def _split(
        self, impressed: Impressed | None
    ) -> tuple[Array | None, Array | None, Array | float]:
        """Split an impressed field, in each cell, into the gradient of a lifting and the rest.

        Returns:
            The lifting, shape (cells, nodes), and the two attributes of a `_LagrangeIterate`.
        """
        if impressed is None:
            return None, None, 0.0
        cell, degree, stiffness = self.grid.cell, self.degrees[0], self.system.of_cells
        gradients = lagrange(cell, degree).derivative("grad")
        non_gradient = impressed.fitted(degree - 1)
        lifting, power = np.zeros(stiffness.shape[:2]), np.empty(len(stiffness))
        for chunk in cell_quadratures(self.grid, self.samples, 2, is_flux=False):
            cells, shapes = chunk.cells, interpolator(cell, degree - 1, chunk.points)
            currents = chunk.currents(shapes @ non_gradient[cells])
            loads = np.tensordot(currents, gradients.values(chunk.points)[:, 1:], ((1, 2), (0, 2)))
            lifting[cells, 1:] = np.linalg.solve(stiffness[cells, 1:, 1:], loads[..., None])[..., 0]
            non_gradient[cells] -= np.tensordot(
                lifting[cells], gradients.values(lattice(cell, degree - 1)), (1, 1)
            )
            rest = shapes @ non_gradient[cells]
            power[cells] = np.einsum("cqk,cqk->c", rest, chunk.currents(rest))
        return lifting, non_gradient, power[: self.grid.num_cells]

    def local_solution(self, excitation: Excitation, iterate: _LagrangeIterate) -> LocalSolution:
        """Return the nodal potentials and their flux."""
        return LocalSolution(
            iterate.cell_values()[: self.grid.num_cells],
            lambda: self._flux(iterate.drops, iterate.non_gradient),
            iterate.side_currents(),
            iterate.side_potentials(),
            iterate.dissipation(iterate.non_gradient_power),
            lambda: (iterate.drops, iterate.contact_drops, iterate.jumps),
        )


class ScalarPotential(_Lagrange):
    """P1 finite elements, for which multigrid needs no other space."""

    degrees = (1, 1)

    def _stiffness(self) -> Array:
        return hat_stiffness(self.grid, self.conductivity)

    def _flux(self, drops: Array, non_gradient: Array | None) -> fem.Function:
        return nodal_flux(self.grid, self.conductivity, drops)

    def defaults(self) -> Options:
        """Return the options of algebraic multigrid, unless stiff joints would defeat it."""
        if self._has_stiff_joints:
            return super().defaults()
        return multigrid(self.grid.comm, self.has_contrast)


class ScalarPotential2(_Lagrange):
    """P2 finite elements, preconditioned through the P1 ones."""

    degrees = (2, 2)

    def _stiffness(self) -> Array:
        gradients = lagrange(self.grid.cell, 2).derivative("grad")
        matrices = np.empty((self.grid.cells.size, len(gradients), len(gradients)))
        for chunk in cell_quadratures(self.grid, self.samples, 2, is_flux=False):
            gram = chunk.gram(gradients, gradients)
            matrices[chunk.cells] = (gram + gram.swapaxes(1, 2)) / 2
        return matrices

    def _flux(self, drops: Array, non_gradient: Array | None) -> fem.Function:
        """Return the DG1 field nearest to the flux."""
        grid, cell = self.grid, self.grid.cell
        gradients = lagrange(cell, 2).derivative("grad")
        corners = np.empty((grid.num_cells, cell.size, 3))
        for cells, _ in grid.maps.parts(grid.num_cells):
            points, weights, tensors = self.samples.rule(cell, cells, 2)
            slopes = np.tensordot(drops[cells], gradients.values(points), (1, 1))
            if non_gradient is not None:
                slopes -= points @ non_gradient[cells]
            duals = np.linalg.inv(grid.maps.jacobians(points, cells))[..., : cell.dim]
            flux = -np.einsum("...ij,...j->...i", tensors @ duals, slopes)
            corners[cells] = np.linalg.solve(points.T * weights @ points, points.T * weights) @ flux
        return lagrange_function(grid, corners[..., : grid.mesh.geometry.dim], "flux", broken=True)
