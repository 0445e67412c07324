"""What every formulation offers to `PoissonProblem`."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..._collective import global_any
from ..._types import Array, Options
from ...linalg.matrices import PETScStack, add_diagonal, diagonal
from ...linalg.solver import Solver
from ..circuit import Circuit, State
from ..conductivity import CONTRAST, Conductivity
from ..electrodes.excitation import Excitation
from ..electrodes.free_bodies import FreeBodies
from ..electrodes.patches import Patches
from .preconditioner import Direct, wants_default


class Outcome(NamedTuple):
    """One rank's share of a solution.

    Attributes:
        potential: At the nodes of each owned cell.
        flux: Builds the flux.
        side_currents: Into the domain through each side; right on owned sides.
        side_potentials: The mean on each side, or that of its electrode; right on owned sides.
        power: This rank's part of the dissipation.
        trial: Builds what a bound needs, if the formulation gives one.
    """

    potential: Array
    flux: Callable[[], fem.Function]
    side_currents: Array
    side_potentials: Array
    power: float
    trial: Callable[[], Any] | None = None


class Formulation(abc.ABC):
    """A discretisation of the problem on given boundaries.

    Attributes:
        samples: Of the coefficient.
        conductivity: Those at the centroids.
        reaction: The mass matrix of each cell's potential, or None.
        bodies: The bodies as it connects them.
        broken: Whether a nodal potential jumps across some sheet.
        has_contrast: Whether the coefficient varies by more than `CONTRAST`.
        keep: Holds its PETSc objects.
    """

    #: By which users choose it.
    name: ClassVar[str]

    #: Whether the potential is continuous.
    nodal: ClassVar[bool] = False

    #: Of the potential, in cells and on facets.
    degrees: ClassVar[tuple[int, int]] = (0, 0)

    bodies: FreeBodies
    broken = False

    def __init__(
        self,
        patches: Patches,
        conductivity: Conductivity,
        reaction: Array | None,
        method: str,
        keep: PETScStack,
    ) -> None:
        self.patches = patches
        self.grid = patches.grid
        self.samples, self.conductivity = conductivity, conductivity.cells
        self.reaction, self.method = reaction, method
        self.keep = keep
        sizes, comm = self.sizes(), self.grid.comm
        lowest = comm.allreduce(sizes.min(initial=np.inf), op=min)
        self.has_contrast = global_any(comm, sizes > CONTRAST * lowest)
        self._build()

    def sizes(self) -> Array:
        """The trace of each cell's coefficient."""
        return np.einsum("cii->c", self.conductivity)

    @abc.abstractmethod
    def defaults(self) -> Options:
        """Its default PETSc options."""

    @abc.abstractmethod
    def _build(self) -> None:
        """Do the work that all solves share."""

    @abc.abstractmethod
    def matrix(self) -> PETSc.Mat:
        """The symmetric positive definite system, assembled."""

    def set_up(self, ksp: PETSc.KSP) -> None:
        """Give a KSP the operator, in the form that its preconditioner needs."""
        ksp.setOperators(self.matrix())

    @abc.abstractmethod
    def solve(self, excitation: Excitation, solver: Solver) -> Outcome:
        """Solve with the KSP that was set up."""


class CircuitFormulation(Formulation):
    """A formulation whose unknowns are the potentials of a `Circuit`."""

    def set_up(self, ksp: PETSc.KSP) -> None:
        """Use our preconditioner unless another is chosen."""
        if wants_default(ksp):
            self.precondition(ksp.getPC())
        else:
            super().set_up(ksp)

    def uptake(self) -> Array | None:
        """The current that the reaction takes from each cell at a unit potential."""
        return None if self.reaction is None else self.reaction.sum(axis=(1, 2))

    @abc.abstractmethod
    def circuit(self, keep: PETScStack) -> Circuit:
        """Its branches and their conductances."""

    def precondition(self, pc: PETSc.PC, pins: Array | None = None) -> None:
        """Give a PC of the type ``python`` its operator and our preconditioner.

        Args:
            pc: The PC.
            pins: Whether each owned unknown leaks to the ground, as through its own branches.
        """
        raise ValueError("this formulation has no preconditioner of the type python")

    def _pinned_matrix(self, pins: Array | None) -> PETSc.Mat:
        if pins is None:
            return self.matrix()
        matrix = self.keep(self.matrix().duplicate(copy=True))
        add_diagonal(matrix, diagonal(matrix) * pins)
        return matrix

    def _factorise(self, pc: PETSc.PC, pins: Array | None) -> None:
        pc.setOperators(matrix := self._pinned_matrix(pins))
        matrix.setOption(PETSc.Mat.Option.SPD, not np.iscomplexobj(PETSc.ScalarType(0)))
        pc.setPythonContext(Direct(pc, matrix, self.keep(PETScStack())))

    @abc.abstractmethod
    def start(self, excitation: Excitation) -> State:
        """The state in which every unknown potential is zero."""

    @abc.abstractmethod
    def outcome(self, excitation: Excitation, state: Any) -> Outcome:
        """The result, once a state is in balance and has had its imbalance measured."""

    def solve(self, excitation: Excitation, solver: Solver) -> Outcome:
        """Solve with the KSP that was set up."""
        state = self.start(excitation)
        solver.balance(state.imbalance, state.correct)
        return self.outcome(excitation, state)
