"""Gauss-Seidel sweeps over one rank's rows."""

import numpy as np

from .._jit import kernel
from .._types import Array
from ..grid.simplex import group


@kernel
def _subtract(rows: Array, columns: Array, values: Array, x: Array, y: Array) -> None:
    for entry in range(len(values)):
        y[rows[entry]] -= values[entry] * x[columns[entry]]


@kernel
def _subtract_transposed(rows: Array, columns: Array, values: Array, x: Array, y: Array) -> None:
    for entry in range(len(values) - 1, -1, -1):
        y[columns[entry]] -= values[entry] * x[rows[entry]]


class Sweeps:
    """A symmetric matrix, scaled to ``I + L + L^T`` with ``L`` strictly lower triangular.

    Rows here have two or three entries below the diagonal. One loop over all of them has no
    branch to mispredict, and takes a third of the time of PETSc's row-by-row ``MatSOR``.

    Args:
        diagonal: Positive.
        rows: Of the entries below the diagonal, in any order.
        columns: Of the same.
        values: Of the same.

    Attributes:
        scale: The factor of each row and column.
    """

    def __init__(self, diagonal: Array, rows: Array, columns: Array, values: Array) -> None:
        self.scale = diagonal**-0.5
        _, order = group(rows.astype(np.int32, copy=False), len(diagonal))
        rows, columns = (each.take(order).astype(np.uint32) for each in (rows, columns))
        values = values.take(order) * self.scale.take(rows) * self.scale.take(columns)
        self._entries = rows, columns, values

    def subtract_lower(self, x: Array, y: Array) -> None:
        """``y -= L x``. If they are one array, this solves with ``I + L`` in place."""
        _subtract(*self._entries, x, y)

    def subtract_upper(self, x: Array, y: Array) -> None:
        """``y -= L^T x``. If they are one array, this solves with ``I + L^T`` in place."""
        _subtract_transposed(*self._entries, x, y)
