"""PETSc matrices that are known by their action."""

import copy
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._types import Array
from ..grid.communicators import register_context
from .matrices import PETScStack

Action = Callable[[PETSc.Vec, PETSc.Vec], None]


class _Symmetric:
    """The context of a multiple of a real symmetric matrix. PETSc names its methods."""

    def __init__(
        self, action: Action, diagonal: Array, assemble: Callable[[], PETSc.Mat] | None
    ) -> None:
        self._action, self._diagonal, self._assemble = action, diagonal, assemble
        self._factor: complex = 1.0

    def matrix(self, comm: MPI.Comm | PETSc.Comm) -> PETSc.Mat:
        size = (len(self._diagonal), PETSc.DECIDE)
        matrix = PETSc.Mat().createPython((size, size), self, comm=comm)
        register_context(self)
        matrix.setUp()
        self.scale(matrix, 1.0)
        return matrix

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._action(x, y)
        if self._factor != 1:
            y.scale(self._factor)

    multTranspose = mult

    def multHermitian(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._action(x, y)
        y.scale(np.conj(self._factor))

    def getDiagonal(self, matrix: PETSc.Mat, result: PETSc.Vec) -> None:
        result.array_w[:] = self._factor * self._diagonal

    def scale(self, matrix: PETSc.Mat, factor: complex) -> None:
        self._factor *= factor
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        matrix.setOption(PETSc.Mat.Option.HERMITIAN, self._factor.imag == 0)

    def duplicate(self, matrix: PETSc.Mat, option: int) -> PETSc.Mat:
        twin = copy.copy(self)
        twin._factor *= option == PETSc.Mat.DuplicateOption.COPY_VALUES
        result = twin.matrix(matrix.comm)
        with PETScStack() as keep:
            rows, columns = map(keep, matrix.getLGMap())
            if rows:
                result.setLGMap(rows, columns)
        return result

    def copy(self, matrix: PETSc.Mat, target: PETSc.Mat, structure: int) -> None:
        if target.getType() != "python" or not isinstance(target.getPythonContext(), _Symmetric):
            raise TypeError("a matrix-free operator can be copied only to a duplicate of it")
        vars(target.getPythonContext()).update(vars(self))
        target.getPythonContext().scale(target, 1.0)

    def norm(self, matrix: PETSc.Mat, kind: int) -> float:
        if self._assemble is None:
            raise NotImplementedError("this matrix-free operator has no norm")
        with PETScStack() as keep:
            return abs(self._factor) * keep(self._assemble()).norm(kind)


def symmetric_operator(
    comm: MPI.Comm,
    action: Action,
    owned_diagonal: Array,
    assemble: Callable[[], PETSc.Mat] | None = None,
) -> PETSc.Mat:
    """Return a real symmetric matrix-free Mat. Its norm needs the entries, from ``assemble``."""
    return _Symmetric(action, owned_diagonal, assemble).matrix(comm)
