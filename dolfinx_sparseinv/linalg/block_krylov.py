"""Thick-restarted block Arnoldi, for a few eigenvectors of a real or a complex operator.

SLEPc's Krylov-Schur has one starting vector, so it can miss the twin of a repeated eigenvalue; and
on a real PETSc it takes no complex operator. A block also shares each pass over the factors.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from .._collective import global_sum
from .._types import Array

_ROUNDING = float(np.finfo(np.float64).eps)


class BlockKrylov:
    """The decomposition ``S V = V H + X B``, with orthonormal columns. Methods are collective.

    Args:
        comm: The communicator.
        apply: Returns ``S`` times some columns of owned entries.
        start: Columns of the type that ``S`` keeps. An eigenvalue is found as often as it occurs,
            up to their number.

    Attributes:
        basis: ``V``, as rows.
        values: The eigenvalues of ``H``.
        vectors: Its eigenvectors, as columns.
        errors: The residual of each, over its value.
    """

    def __init__(self, comm: MPI.Comm, apply: Callable[[Array], Array], start: Array) -> None:
        self._comm, self._apply = comm, apply
        self._store = self.basis = np.empty((0, len(start)), dtype=start.dtype)
        self._next = self._orthonormal(start.T)
        self._H, self._B = np.zeros((0, 0)), np.zeros((len(self._next), 0))
        self.extend()

    @property
    def is_complete(self) -> bool:
        """Whether the basis holds all that the starting vectors can lead to."""
        return not len(self._next)

    def _products(self, left: Array, right: Array) -> Array:
        return global_sum(self._comm, left @ right.conj().T).conj()

    def _orthonormal(self, rows: Array) -> Array:
        """Return an orthonormal basis of what some rows add to the present one."""
        for attempt in range(4):
            rows = rows - self._products(self.basis, rows).T @ self.basis
            sizes, directions = np.linalg.eigh(self._products(rows, rows))
            # What is left of a dependent row is noise, which is as good a direction as any.
            kept = sizes > (1e-8 if attempt > 1 else -np.inf)
            least = max(_ROUNDING * sizes.max(initial=0), 1e-290)
            rows = (directions / np.sqrt(sizes.clip(min=least))).T[kept] @ rows
            if attempt and sizes.min(initial=1) > 0.25:
                break
        return rows

    def extend(self) -> None:
        """Add one block to the basis."""
        images, (count, size) = self._apply(self._next.T).T, self._B.shape
        if len(self._store) < size + count:
            self._store = np.empty((2 * (size + count), images.shape[1]), dtype=self._store.dtype)
            self._store[:size] = self.basis
        self._store[size : size + count] = self._next
        self.basis = self._store[: size + count]
        columns = self._products(self.basis, images)
        images = images - columns.T @ self.basis
        self._H = np.hstack([np.vstack([self._H, self._B]), columns])
        self._next = self._orthonormal(images)
        self._B = np.pad(self._products(self._next, images), [(0, 0), (size, 0)])
        self._solve()

    def _solve(self) -> None:
        # All ranks must agree to the last bit, whatever their LAPACK's threads do.
        found = np.linalg.eig(self._H) if self._comm.rank == 0 else None
        self.values, self.vectors = self._comm.bcast(found)
        residuals = np.linalg.norm(self._B @ self.vectors, axis=0)
        self.errors = residuals / np.abs(self.values).clip(min=1e-290)

    def restart(self, kept: Array) -> None:
        """Shrink the basis to the span of the Ritz vectors with these numbers."""
        span = self.vectors[:, kept]
        if not np.iscomplexobj(self.basis):
            span = np.hstack([span.real, span.imag])
        directions, sizes, _ = np.linalg.svd(span, full_matrices=False)
        Q = directions[:, sizes > 1e-11 * sizes[0]]
        self._store[: Q.shape[1]] = Q.T @ self.basis
        self.basis = self._store[: Q.shape[1]]
        self._H = Q.conj().T @ self._H @ Q
        self._B = self._B @ Q
        self._solve()

    def ritz_vectors(self, numbers: Array, entries: slice = slice(None)) -> Array:
        """Return some entries of the Ritz vectors with these numbers, as rows. It is local."""
        mixtures, basis = self.vectors[:, numbers].T, self.basis[:, entries]
        if np.iscomplexobj(basis) or not np.iscomplexobj(mixtures):
            return mixtures @ basis
        return mixtures.real @ basis + 1j * (mixtures.imag @ basis)
