"""What the formulations share that add up a matrix on each cell."""

import abc

from petsc4py import PETSc

from ..._types import Array, Options
from ...linalg.matrices import Keeper, add_diagonal, diagonal
from ...linalg.means import Means
from ..circuit import Circuit
from ..solving import preconditioner
from ..solving.auxiliary_space import AuxiliarySpace
from ..solving.protocol import CircuitFormulation
from ..stiffness.branches import circuit_of
from ..stiffness.matrix import Stiffness


class Assembled(CircuitFormulation):
    """A formulation whose system is a `Stiffness`."""

    system: Stiffness

    def defaults(self) -> Options:
        """Sweeps and a nodal space."""
        return preconditioner.options(self.stars.comm, self.has_contrast)

    def matrix(self) -> PETSc.Mat:
        """The sum of the cells' matrices."""
        return self.system.matrix

    def circuit(self, keep: Keeper) -> Circuit:
        """Branches between the nodes of each cell."""
        return circuit_of(self.system, self.sizes(), keep)

    @abc.abstractmethod
    def _coarse_space(self, keep: Keeper) -> tuple[AuxiliarySpace, Means]:
        """Hat functions, and what takes them to the unknowns."""

    def precondition(self, pc: PETSc.PC, pins: Array | None = None) -> None:
        """Sweeps of the assembled matrix, and a nodal space."""
        matrix = self.matrix()
        if pins is not None:
            matrix = self.keep(matrix.duplicate(copy=True))
            add_diagonal(matrix, diagonal(matrix) * pins)
        pc.setOperators(matrix)
        nodal, transfer = self._coarse_space(keep := self.keep(Keeper()))
        nodal.ground(transfer, pins)
        pc.setPythonContext(preconditioner.Multiplicative(pc, nodal.matrix, transfer, keep))
