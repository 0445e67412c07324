"""What every formulation offers to `PoissonProblem`."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..._types import Array, Options
from ...grid.bodies import label_bodies
from ...linalg.matrices import PETScStack, add_diagonal, diagonal
from ...linalg.solver import Solver
from ..loads.excitation import Excitation
from ..loads.null_space import NullSpace
from ..model.boundary_facets import BoundaryFacets
from ..model.circuit import Circuit, Dissipation, Iterate
from ..model.conductivity import Conductivity
from ..model.contrast import CONTRAST
from .preconditioner import Direct, wants_default


class LocalSolution(NamedTuple):
    """One rank's share of a solution.

    Attributes:
        potential: At the nodes of each owned cell.
        flux: Builds the flux.
        side_currents: Into the domain through each side; right on owned sides.
        side_potentials: The mean on each side, or that of its electrode; right on owned sides.
        dissipation: This rank's part of it.
        admissible_field: Builds what a bound needs, if the formulation gives one.
        mean_flux: Builds a flux that tells the potential's gradient better, if there is one.
    """

    potential: Array
    flux: Callable[[], fem.Function]
    side_currents: Array
    side_potentials: Array
    dissipation: Dissipation
    admissible_field: Callable[[], Any] | None = None
    mean_flux: Callable[[], fem.Function] | None = None


class Formulation(abc.ABC):
    """A discretisation of the problem on given boundaries.

    Attributes:
        samples: Of the coefficient.
        conductivity: Those at the centroids.
        reaction: The mass matrix of each cell's potential, or None.
        null_space: The bodies as it connects them.
        broken: Whether a nodal potential jumps across some sheet or joint.
        contrast: The greatest of the `sizes` over the least.
        has_contrast: Whether that is more than `CONTRAST`.
        keep: Holds its PETSc objects.
    """

    #: By which users choose it.
    name: ClassVar[str]

    #: Whether the potential is continuous.
    nodal: ClassVar[bool] = False

    #: Of the potential, in cells and on facets.
    degrees: ClassVar[tuple[int, int]] = (0, 0)

    null_space: NullSpace
    broken = False

    def __init__(
        self,
        boundary: BoundaryFacets,
        conductivity: Conductivity,
        reaction: Array | None,
        method: str,
        keep: PETScStack,
    ) -> None:
        self.boundary = boundary
        self.grid = boundary.grid
        self.samples, self.conductivity = conductivity, conductivity.cells
        self.reaction, self.method = reaction, method
        self.keep = keep
        sizes, comm = self.sizes(), self.grid.comm
        lowest = comm.allreduce(sizes.min(initial=np.inf), op=min)
        self.contrast = comm.allreduce(sizes.max(initial=0), op=max) / lowest
        self.has_contrast = bool(self.contrast > CONTRAST)
        self._build()

    def sizes(self) -> Array:
        """Return the trace of each cell's coefficient."""
        return np.einsum("cii->c", self.conductivity)

    @abc.abstractmethod
    def defaults(self) -> Options:
        """Return the default PETSc options of its solver."""

    @abc.abstractmethod
    def _build(self) -> None:
        """Do the work that all solves share."""

    @abc.abstractmethod
    def matrix(self) -> PETSc.Mat:
        """Return the symmetric positive definite system, assembled. It keeps the matrix."""

    def set_up(self, ksp: PETSc.KSP) -> None:
        """Give a KSP the operator, in the form that its preconditioner needs."""
        ksp.setOperators(self.matrix())

    @abc.abstractmethod
    def solve(self, excitation: Excitation, solver: Solver) -> LocalSolution:
        """Solve with the KSP that was set up."""


class CircuitFormulation(Formulation):
    """A formulation whose unknowns are the potentials of a `Circuit`."""

    def set_up(self, ksp: PETSc.KSP) -> None:
        """Use our preconditioner unless another is chosen."""
        if wants_default(ksp):
            self.precondition(ksp.getPC())
        else:
            super().set_up(ksp)

    def reaction_sums(self) -> Array | None:
        """Return the current that the reaction takes from each cell at a unit potential."""
        return None if self.reaction is None else self.reaction.sum(axis=(1, 2))

    @abc.abstractmethod
    def circuit(self, keep: PETScStack) -> Circuit:
        """Return the system as branches with conductances."""

    @abc.abstractmethod
    def precondition(self, pc: PETSc.PC, pinned_unknowns: Array | None = None) -> None:
        """Give a PC of the type ``python`` its operator and our preconditioner.

        Args:
            pc: The PC.
            pinned_unknowns: Whether each owned unknown is tied to the ground, by doubling its
                diagonal entry.
        """

    def _pinned(self, matrix: PETSc.Mat, pinned_unknowns: Array | None) -> PETSc.Mat:
        if pinned_unknowns is None:
            return matrix
        matrix = self.keep(matrix.duplicate(copy=True))
        add_diagonal(matrix, diagonal(matrix) * pinned_unknowns)
        return matrix

    def _factorise(self, pc: PETSc.PC, pinned_unknowns: Array | None) -> None:
        pc.setOperators(matrix := self._pinned(self.matrix(), pinned_unknowns))
        matrix.setOption(PETSc.Mat.Option.SPD, not np.iscomplexobj(PETSc.ScalarType(0)))
        pc.setPythonContext(Direct(pc, matrix, self.keep(PETScStack())))

    @abc.abstractmethod
    def start(self, excitation: Excitation) -> Iterate:
        """Return the iterate in which every unknown potential is zero."""

    @abc.abstractmethod
    def _from_cells(self, values: Array) -> Array:
        """Return the owned unknowns, electrodes apart, of a value that is constant in each cell."""

    @functools.cached_property
    def _parts(self) -> tuple[Array, int] | None:
        """The part of each cell and their count, between soft joints; None if there is but one."""
        boundary, joints = self.boundary, self.boundary.joints
        if not joints.names:
            return None
        parts = label_bodies(self.grid, boundary.facets_apart(joints.cuts(joints.is_soft)))
        return parts if parts[1] > 1 else None

    def _guess(self, excitation: Excitation) -> Array | None:
        """Return unknowns to start from, or None.

        A part behind resistive joints is almost at the potential of its electrode. From zero, the
        solver would need many more digits to find the small current through them.
        """
        if self._parts is None:
            return None
        boundary, (parts, count), comm = self.boundary, self._parts, self.grid.comm
        levels, held = np.full(count, -np.inf), boundary.potential
        np.maximum.at(levels, parts[boundary.cell[held]], excitation.means[held])
        levels = np.nan_to_num(comm.allreduce(levels, op=np.maximum), neginf=0.0)[parts]
        electrodes = np.full(len(boundary.names), -np.inf)
        np.maximum.at(electrodes, boundary.label, levels[boundary.cell])
        electrodes = comm.allreduce(electrodes, op=np.maximum)[boundary.floating_labels]
        return np.append(self._from_cells(levels), electrodes[: boundary.num_electrodes_here()])

    def first_iterate(self, excitation: Excitation) -> tuple[Iterate, Array | float]:
        """Return the iterate from which a solve without deflation starts, and its unknowns."""
        iterate = self.start(excitation)
        if self.null_space.free.any() or (guess := self._guess(excitation)) is None:
            return iterate, 0.0
        iterate.correct(guess)
        return iterate, guess

    @abc.abstractmethod
    def local_solution(self, excitation: Excitation, iterate: Any) -> LocalSolution:
        """Return the fields of a converged iterate, whose residual has just been measured."""

    def solve(self, excitation: Excitation, solver: Solver) -> LocalSolution:
        """Solve with the KSP that was set up."""
        iterate = self.first_iterate(excitation)[0]
        solver.solve_and_refine(iterate.residual_and_scale, iterate.correct)
        return self.local_solution(excitation, iterate)
