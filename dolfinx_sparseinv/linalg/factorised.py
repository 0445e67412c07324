"""A direct solver for many loads at once, and the lowest eigenvectors that it gives."""

import numpy as np
from petsc4py import PETSc

from .._collective import global_sum
from .._types import Array
from .block_krylov import BlockKrylov
from .matrices import PETScStack, apply, from_csr
from .solver import Solver, factorisation, summary

#: Starting vectors, which is how often a repeated eigenvalue is surely found.
_BLOCK = 6

_MOST_BLOCKS = 300


def _interleaved(real: PETSc.Mat, imaginary: PETSc.Mat) -> PETSc.Mat:
    """Return the real symmetric matrix that takes ``(Re x, -Im x)`` to ``(Re b, Im b)``."""
    comm, size, total = real.comm.tompi4py(), real.getLocalSize()[1], None
    for part, pattern in ((real, [[1, 0], [0, -1]]), (imaginary, [[0, 1], [1, 0]])):
        offsets, columns, values = part.getValuesCSR()
        lengths = np.diff(offsets)
        starts = np.append(0, np.cumsum(lengths.repeat(2)))
        places = np.arange(len(columns)) + offsets[:-1].repeat(lengths)
        doubled = np.empty(2 * len(columns), dtype=np.int64), np.empty(2 * len(columns))
        for row, entries in enumerate(pattern):
            at, column = places + row * lengths.repeat(lengths), int(entries[0] == 0)
            doubled[0][at], doubled[1][at] = 2 * columns + column, entries[column] * values.real
        matrix = from_csr(comm, 2 * size, starts, *doubled)
        if total is None:
            total = matrix.duplicate(copy=True)
        else:
            total.axpy(1.0, matrix)
        matrix.destroy()
    return total


class Factorised:
    """The inverse of a symmetric matrix, which may be complex on a real PETSc too. Collective.

    Args:
        real: Its real part, which must live as long as this object is used.
        imaginary: Its imaginary part, or None.
        keep: Takes the PETSc objects.
    """

    def __init__(self, real: PETSc.Mat, imaginary: PETSc.Mat | None, keep: PETScStack) -> None:
        self._is_split = imaginary is not None
        self._matrix = real if imaginary is None else keep(_interleaved(real, imaginary))
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._solver = keep(Solver(real.comm.tompi4py(), factorisation("cholesky")))
        self._solver.ksp.setOperators(self._matrix)
        try:
            self._solver.solve(np.ones(self._matrix.getLocalSize()[0]))
        except RuntimeError as error:
            raise RuntimeError(
                f"a matrix of {self._matrix.getSize()[0]} rows could not be factorised; it may be "
                f"too large for the memory ({error})"
            ) from error

    def _solve(self, loads: Array) -> Array:
        with PETScStack() as keep, self._solver.options.active():
            size = (len(loads), PETSc.DECIDE), (PETSc.DECIDE, loads.shape[1])
            given, found = (
                keep(PETSc.Mat().createDense(size, comm=self._matrix.comm)) for _ in "bx"
            )
            for each in (given, found):
                each.setUp()
                each.assemble()
            if len(loads):
                given.getDenseArray()[:] = loads
            try:
                self._solver.ksp.matSolve(given, found)
            except PETSc.Error as error:
                raise RuntimeError(f"the linear solver failed: {summary(error)}") from error
            return found.getDenseArray().real.copy() if len(loads) else np.zeros(loads.shape)

    def solve(self, loads: Array) -> Array:
        """Return the solutions for some columns of owned entries."""
        count = loads.shape[1]
        if self._is_split:
            found = self._solve(np.stack([loads.real, loads.imag], axis=1).reshape(-1, count))
            return found[::2] - 1j * found[1::2]
        if not np.iscomplexobj(loads):
            return self._solve(loads)
        found = self._solve(np.hstack([loads.real, loads.imag]))
        return found[:, :count] + 1j * found[:, count:]


def lowest(K: PETSc.Mat, M: PETSc.Mat, count: int) -> tuple[Array, Array]:
    """Return the lowest eigenvalues of a real, semidefinite ``K``, as often as each occurs.

    The first that are not zero should be of about unit size. Collective.

    Returns:
        So many values, or all if there are fewer; and rows of their vectors' owned entries, which
        are orthonormal in ``M``.
    """
    comm, owned = K.comm.tompi4py(), K.getLocalSize()[0]
    if not (count := min(count, K.getSize()[0])):
        return np.empty(0), np.empty((0, 0))

    def times(matrix: PETSc.Mat, rows: Array) -> Array:
        return np.array([apply(matrix, row) for row in rows]).T

    with PETScStack() as keep:
        (shifted := keep(K.duplicate(copy=True))).axpy(1.0, M)
        inverse = Factorised(shifted, None, keep)
        start = np.random.default_rng(comm.rank).standard_normal((owned, _BLOCK))
        krylov = BlockKrylov(comm, lambda x: inverse.solve(times(M, x.T)), start)
        for _ in range(_MOST_BLOCKS):
            wanted = np.argsort(-krylov.values.real)[: count + _BLOCK]
            is_enough = len(wanted) >= count and krylov.errors[wanted[:count]].max() < 1e-11
            if is_enough or krylov.is_complete:
                break
            krylov.extend()
        else:
            raise RuntimeError("the eigensolver did not converge")
    krylov.restart(wanted)
    mass, stiffness = (global_sum(comm, krylov.basis @ times(A, krylov.basis)) for A in (M, K))
    basis = np.linalg.inv(np.linalg.cholesky(mass))
    values, vectors = np.linalg.eigh(basis @ stiffness @ basis.T)
    return values[:count], vectors[:, :count].T @ basis @ krylov.basis
