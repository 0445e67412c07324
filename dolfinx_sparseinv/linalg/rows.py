"""Sparse rows on one rank, for products too small to bear PETSc's overhead."""

from typing import NamedTuple

import numpy as np

from .._jit import streaming_kernel
from .._types import Array


class Rows(NamedTuple):
    """A real CSR matrix with unsigned indices."""

    offsets: Array
    columns: Array
    values: Array

    @classmethod
    def of(cls, offsets: Array, columns: Array, values: Array) -> "Rows":
        """From any CSR arrays, which may be too long."""
        used = slice(offsets[-1])
        unsigned = offsets.astype(np.uint32), columns[used].astype(np.uint32)
        return cls(*unsigned, np.array(values[used].real, dtype=np.float64))

    def __matmul__(self, x: Array) -> Array:
        y = np.zeros(len(self.offsets) - 1)
        add_rows(*self, 1.0, x, np.arange(len(y), dtype=np.uint32), y)
        return y


@streaming_kernel
def add_rows(
    offsets: Array, columns: Array, values: Array, scale: float, x: Array, targets: Array, y: Array
) -> None:
    """Add a multiple of each row's product to its target."""
    for row in range(len(targets)):
        total = 0.0
        for entry in range(offsets[row], offsets[row + 1]):
            total += values[entry] * x[columns[entry]]
        y[targets[row]] += scale * total
