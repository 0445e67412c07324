"""Gauss-Seidel sweeps over one rank's rows."""

import numpy as np

from .._jit import kernel, streaming_kernel
from .._types import Array


@kernel
def _lower_triangle(pairs: Array, values: Array, scale: Array) -> tuple[Array, Array, Array]:
    """The rows, columns and scaled values of the entries below the diagonal, row by row."""
    size = len(scale)
    ends = np.zeros(size + 1, dtype=np.uint32)
    for entry in range(len(pairs)):
        row = max(pairs[entry, 0], pairs[entry, 1])
        if row < size:
            ends[row + 1] += 1
    for row in range(size):
        ends[row + 1] += ends[row]
    rows, columns = np.empty(ends[size], np.uint32), np.empty(ends[size], np.uint32)
    scaled = np.empty(ends[size])
    for entry in range(len(pairs)):
        a, b = pairs[entry, 0], pairs[entry, 1]
        if max(a, b) < size:
            place = ends[max(a, b)]
            ends[max(a, b)] += 1
            rows[place], columns[place] = max(a, b), min(a, b)
            scaled[place] = values[entry] * scale[a] * scale[b]
    return rows, columns, scaled


@streaming_kernel
def _subtract(targets: Array, sources: Array, values: Array, x: Array, y: Array) -> None:
    for entry in range(len(values)):
        y[targets[entry]] -= values[entry] * x[sources[entry]]


class GaussSeidel:
    """A symmetric matrix, scaled to ``I + L + L^T`` with ``L`` strictly lower triangular.

    Rows here have two or three entries below the diagonal. One loop over all of them has no
    branch to mispredict, unlike PETSc's row-by-row ``MatSOR``.

    Args:
        diagonal: Positive.
        pairs: The unsigned row and column of the other entries, listed for one triangle. Those
            beyond the diagonal's length are left out.
        values: Of those entries.

    Attributes:
        scale: The factor of each row and column.
    """

    def __init__(self, diagonal: Array, pairs: Array, values: Array) -> None:
        self.scale = 1 / np.sqrt(diagonal)
        self._lower = rows, columns, values = _lower_triangle(pairs, values, self.scale)
        # A copy, since reading backwards takes twice as long.
        self._upper = tuple(each[::-1].copy() for each in (columns, rows, values))

    def subtract_lower(self, x: Array, y: Array) -> None:
        """``y -= L x``. If they are one array, this solves with ``I + L`` in place."""
        _subtract(*self._lower, x, y)

    def subtract_upper(self, x: Array, y: Array) -> None:
        """``y -= L^T x``. If they are one array, this solves with ``I + L^T`` in place."""
        _subtract(*self._upper, x, y)
