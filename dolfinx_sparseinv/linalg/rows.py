"""Sparse rows, for products too small to bear PETSc's overhead."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from .._jit import streaming_kernel
from .._types import Array
from ..grid.neighbours import cached_comm, halo_of


class Rows(NamedTuple):
    """A real CSR matrix with unsigned indices."""

    offsets: Array
    columns: Array
    values: Array

    @classmethod
    def of(cls, offsets: Array, columns: Array, values: Array) -> "Rows":
        """Make one from CSR arrays of any type, which may be longer than the offsets need."""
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


class SharedRows:
    """The rows of a real AIJ matrix that are not empty. A product touches only what they read.

    Attributes:
        targets: Which owned rows they are.
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        offsets, columns, values = matrix.getValuesCSR()
        self.targets = np.flatnonzero(np.diff(offsets))
        self._halo = halo_of(cached_comm(matrix.comm.tompi4py()), matrix.getLocalSize()[1], columns)
        used, places = np.unique(self._halo.local_indices(columns), return_inverse=True)
        self._own = used[used < self._halo.num_owned]
        self._rows = Rows.of(np.append(offsets[self.targets], offsets[-1]), places, values)
        self._given, self._order = (
            np.empty(len(used)),
            np.arange(len(self.targets), dtype=np.uint32),
        )

    def __matmul__(self, x: Array) -> Array:
        """Return the product in the `targets`, from a vector's owned entries. Collective."""
        x.take(self._own, out=self._given[: len(self._own)], mode="clip")
        if self._halo.readers or len(self._halo.ghosts):
            self._halo.fill_ghosts(x, self._given[len(self._own) :])
        y = np.zeros(len(self._order))
        add_rows(*self._rows, 1.0, self._given, self._order, y)
        return y
