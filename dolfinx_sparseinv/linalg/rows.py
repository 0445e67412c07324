"""Sparse rows, for products too small to bear PETSc's overhead."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from .._jit import kernel, streaming_kernel
from .._simd import LANES, load, load_one, multiply_add, splat, store
from .._types import Array
from ..grid.communicators import cached_comm
from ..grid.neighbours import halo_of
from ..grid.tables import ranges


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


@kernel
def _add_wide_rows(
    offsets: Array, columns: Array, values: Array, scale: float, x: Array, targets: Array, y: Array
) -> None:
    """Do `add_rows` for vectors of the shape (entries, 4)."""
    for row in range(len(targets)):
        total, at = splat(0.0), LANES * targets[row]
        for entry in range(offsets[row], offsets[row + 1]):
            total = multiply_add(load_one(values, entry), load(x, LANES * columns[entry]), total)
        store(y, at, multiply_add(splat(scale), total, load(y, at)))


class ThinRows(NamedTuple):
    """A local matrix with few rows or few columns, which keeps only the rows that are not empty."""

    rows: Rows
    targets: Array

    @classmethod
    def of_rows(cls, vectors: Iterable[Array]) -> "ThinRows":
        """Make one from dense rows."""
        columns, values = zip(*((np.flatnonzero(v), v[v != 0]) for v in vectors), strict=True)
        offsets = np.cumsum([0, *map(len, columns)])
        rows = Rows.of(offsets, np.concatenate(columns), np.concatenate(values))
        return cls(rows, np.arange(len(columns), dtype=np.uint32))

    @classmethod
    def of_columns(cls, columns: Sequence[tuple[Array, Array]]) -> "ThinRows":
        """Make one from the indices and the values of each column's entries."""
        indices, values = map(np.concatenate, zip(*columns, strict=True))
        numbers = np.arange(len(columns)).repeat([len(each) for each, _ in columns])
        order = np.argsort(indices, kind="stable")
        targets, starts = np.unique(indices[order], return_index=True)
        rows = Rows.of(np.append(starts, len(order)), numbers[order], values[order])
        return cls(rows, targets.astype(np.uint32))

    def add_product(self, scale: float, x: Array, y: Array) -> None:
        """Add a multiple of the product to ``y``. Vectors are as those of `SharedRows`."""
        (add_rows if x.ndim == 1 else _add_wide_rows)(*self.rows, scale, x, self.targets, y)


class SharedRows:
    """The rows of a real AIJ matrix that are not empty. A product touches only what they read.

    Vectors are contiguous, with the shape (entries,) or (entries, 4). Products are collective.

    Attributes:
        targets: Which owned rows they are. Those of one length, which a processor foresees, follow
            each other.
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        offsets, columns, values = matrix.getValuesCSR()
        lengths, self._size = np.diff(offsets), len(offsets) - 1
        self.targets = np.argsort(lengths, kind="stable")[np.count_nonzero(lengths == 0) :]
        lengths, self.targets = lengths[self.targets], self.targets.astype(np.uint32)
        starts = np.cumsum(np.append(0, lengths))
        entries = ranges(offsets[self.targets], lengths)
        self._halo = halo_of(cached_comm(matrix.comm.tompi4py()), matrix.getLocalSize()[1], columns)
        places, self._own = self._halo.local_indices(columns[entries]), None
        if len(self._halo.ghosts):  # then the entries in use are copied next to the ghosts
            used, places = np.unique(places, return_inverse=True)
            self._own = used[used < self._halo.num_owned]
        self._rows = Rows.of(starts, places, values[entries])

    def add_product(self, scale: float, x: Array, y: Array, targets: Array | None = None) -> None:
        """Add a multiple of each row's product to ``y``: in its target, or in another given one."""
        if self._own is not None:
            given = np.empty((len(self._own) + len(self._halo.ghosts), *x.shape[1:]))
            x.take(self._own, axis=0, out=given[: len(self._own)], mode="clip")
            self._halo.fill_ghosts(x, given[len(self._own) :])
            x = given
        elif self._halo.readers:
            self._halo.fill_ghosts(x, x[:0])
        targets = self.targets if targets is None else targets
        (add_rows if x.ndim == 1 else _add_wide_rows)(*self._rows, scale, x, targets, y)

    def __matmul__(self, x: Array) -> Array:
        """Return the product in all owned rows, from a vector's owned entries."""
        self.add_product(1.0, x, y := np.zeros((self._size, *x.shape[1:])))
        return y
