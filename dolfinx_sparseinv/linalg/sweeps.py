"""Gauss-Seidel sweeps over one rank's rows."""

import numpy as np

from .._jit import streaming_kernel
from .._types import Array
from ..grid.simplex import group


@streaming_kernel
def _subtract(targets: Array, sources: Array, values: Array, x: Array, y: Array) -> None:
    for entry in range(len(values)):
        y[targets[entry]] -= values[entry] * x[sources[entry]]


class Sweeps:
    """A symmetric matrix, scaled to ``I + L + L^T`` with ``L`` strictly lower triangular.

    Rows here have two or three entries below the diagonal. One loop over all of them has no
    branch to mispredict, and is quicker than PETSc's row-by-row ``MatSOR``.

    Args:
        diagonal: Positive.
        rows: Of the entries below the diagonal, in any order.
        columns: Of the same.
        values: Of the same.

    Attributes:
        scale: The factor of each row and column.
    """

    def __init__(self, diagonal: Array, rows: Array, columns: Array, values: Array) -> None:
        self.scale = 1 / np.sqrt(diagonal)
        _, order = group(rows.astype(np.int32, copy=False), len(diagonal))
        rows, columns = (each.astype(np.uint32).take(order) for each in (rows, columns))
        values = values.take(order) * self.scale.take(rows) * self.scale.take(columns)
        self._lower = rows, columns, values
        # A copy, since reading backwards takes twice as long.
        self._upper = tuple(each[::-1].copy() for each in (columns, rows, values))

    def subtract_lower(self, x: Array, y: Array) -> None:
        """``y -= L x``. If they are one array, this solves with ``I + L`` in place."""
        _subtract(*self._lower, x, y)

    def subtract_upper(self, x: Array, y: Array) -> None:
        """``y -= L^T x``. If they are one array, this solves with ``I + L^T`` in place."""
        _subtract(*self._upper, x, y)
