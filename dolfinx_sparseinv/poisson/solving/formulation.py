"""What every formulation offers to `PoissonProblem`."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..._types import Array, Options
from ...linalg.matrices import PETScStack, add_diagonal, diagonal
from ...linalg.solver import Solver
from ..loads.excitation import Excitation
from ..loads.null_space import NullSpace
from ..model.boundary_facets import BoundaryFacets
from ..model.circuit import Circuit, Iterate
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
        power: This rank's part of the dissipation.
        admissible_field: Builds what a bound needs, if the formulation gives one.
    """

    potential: Array
    flux: Callable[[], fem.Function]
    side_currents: Array
    side_potentials: Array
    power: float
    admissible_field: Callable[[], Any] | None = None


class Formulation(abc.ABC):
    """A discretisation of the problem on given boundaries.

    Attributes:
        samples: Of the coefficient.
        conductivity: Those at the centroids.
        reaction: The mass matrix of each cell's potential, or None.
        null_space: The bodies as it connects them.
        broken: Whether a nodal potential jumps across some sheet.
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

    def precondition(self, pc: PETSc.PC, pinned_unknowns: Array | None = None) -> None:
        """Give a PC of the type ``python`` its operator and our preconditioner.

        Args:
            pc: The PC.
            pinned_unknowns: Whether each owned unknown is tied to the ground, by doubling its
                diagonal entry.
        """
        raise ValueError("this formulation has no preconditioner of the type python")

    def _pinned_matrix(self, pinned_unknowns: Array | None) -> PETSc.Mat:
        if pinned_unknowns is None:
            return self.matrix()
        matrix = self.keep(self.matrix().duplicate(copy=True))
        add_diagonal(matrix, diagonal(matrix) * pinned_unknowns)
        return matrix

    def _factorise(self, pc: PETSc.PC, pinned_unknowns: Array | None) -> None:
        pc.setOperators(matrix := self._pinned_matrix(pinned_unknowns))
        matrix.setOption(PETSc.Mat.Option.SPD, not np.iscomplexobj(PETSc.ScalarType(0)))
        pc.setPythonContext(Direct(pc, matrix, self.keep(PETScStack())))

    @abc.abstractmethod
    def start(self, excitation: Excitation) -> Iterate:
        """Return the iterate in which every unknown potential is zero."""

    @abc.abstractmethod
    def local_solution(self, excitation: Excitation, iterate: Any) -> LocalSolution:
        """Return the fields of a converged iterate, whose residual has just been measured."""

    def solve(self, excitation: Excitation, solver: Solver) -> LocalSolution:
        """Solve with the KSP that was set up."""
        iterate = self.start(excitation)
        solver.solve_and_refine(iterate.residual_and_scale, iterate.correct)
        return self.local_solution(excitation, iterate)
