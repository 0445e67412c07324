"""What the formulations share that add up a matrix on each cell."""

import abc

import numpy as np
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

    def _groups(self) -> Array:
        """For each owned unknown, the group in which it is swept: its face's, or its own."""
        nodes = self.system.nodes
        width = 1 if self.nodal else nodes.placement.on_facets.shape[1]
        return np.arange(nodes.num_unknowns, dtype=np.int32) // width

    def precondition(self, pc: PETSc.PC, pins: Array | None = None) -> None:
        """Sweeps of the assembled matrix, and a nodal space."""
        matrix = self.matrix()
        if pins is not None:
            matrix = self.keep(matrix.duplicate(copy=True))
            add_diagonal(matrix, diagonal(matrix) * pins)
        pc.setOperators(matrix)
        nodal, transfer = self._coarse_space(keep := self.keep(Keeper()))
        nodal.ground(transfer, pins)
        labels = self._groups()
        pc.setPythonContext(preconditioner.Multiplicative(pc, nodal.matrix, transfer, keep, labels))
