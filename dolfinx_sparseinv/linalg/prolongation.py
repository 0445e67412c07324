"""A prolongation whose rows are means, applied without a PETSc matrix."""

import numpy as np
from petsc4py import PETSc

from .._jit import streaming_kernel
from .._types import Array
from ..grid.neighbours import Halo

#: The most entries in a row. A fixed bound lets the loops unroll.
_WIDEST = 4


@streaming_kernel
def _add_sums(columns: Array, weights: Array, x: Array, y: Array) -> None:
    for row in range(len(columns)):
        total = x[columns[row, 0]]
        for k in range(1, _WIDEST):
            if k < columns.shape[1]:
                total += x[columns[row, k]]
        y[row] += weights[row] * total


@streaming_kernel
def _spread(columns: Array, weights: Array, y: Array, x: Array) -> None:
    for row in range(len(columns)):
        value = weights[row] * y[row]
        for k in range(_WIDEST):
            if k < columns.shape[1]:
                x[columns[row, k]] += value


class Prolongation:
    """A distributed matrix in which each owned row averages a few entries of a vector.

    Args:
        halo: The layout of that vector.
        columns: The unsigned local entries of each row. ``halo.size`` stands for a zero.

    Attributes:
        weights: The value of each row's entries. A caller may scale them.
    """

    def __init__(self, halo: Halo, columns: Array) -> None:
        self._halo, self._columns = halo, columns
        self.weights = np.full(len(columns), 1 / columns.shape[1])
        self._entries = np.zeros(halo.size + 1, dtype=PETSc.ScalarType)

    def add_product(self, x: Array, y: Array) -> None:
        """Add the matrix times ``x`` to ``y``. Both hold owned entries. Collective."""
        entries = self._entries
        entries[: len(x)], entries[-1] = x, 0
        self._halo.update(entries[:-1])
        _add_sums(self._columns, self.weights, entries, y)

    def transposed_product(self, y: Array, x: Array) -> None:
        """Overwrite ``x`` with the restriction of ``y``. Collective."""
        self._entries.fill(0)
        _spread(self._columns, self.weights, y, self._entries)
        x[:] = self._halo.collect(self._entries[:-1])
