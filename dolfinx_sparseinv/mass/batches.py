"""Dense symmetric blocks in SIMD batches of four, so that products vectorise across them."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._jit import inline_subroutine, kernel, subroutine
from .._simd import LANES, gather, load, load_one, multiply_add, prefetch, scatter_add, splat, store
from .._types import Array
from ..grid.tables import ranges

#: Among how many neighbouring blocks those of like size are put together.
_WINDOW = 64

#: How many doubles ahead to prefetch.
_AHEAD = 256


@kernel
def _pack(blocks: Array, sizes: Array, starts: Array, dense: Array, widths: Array) -> Array:
    entries, at = np.zeros(LANES * (widths * (widths + 1) // 2).sum()), 0
    for index in range(len(blocks)):
        block, entry = blocks[index], at + index % LANES
        for i in range(sizes[block]):
            for j in range(i + 1):
                entries[entry] = dense[starts[block] + i * sizes[block] + j]
                entry += LANES
        if index % LANES == LANES - 1:
            width = widths[index // LANES]
            at += LANES * (width * (width + 1) // 2)
    return entries


@inline_subroutine
def _four_by_four(entries: Any, x: Any) -> Any:
    """Return a symmetric matrix times a vector, from tuples of its lower triangle and of those."""
    (a, b, c, d, e, f, g, h, i, j), (x0, x1, x2, x3), zero = entries, x, splat(0.0)
    return (
        multiply_add(g, x3, multiply_add(d, x2, multiply_add(b, x1, multiply_add(a, x0, zero)))),
        multiply_add(h, x3, multiply_add(e, x2, multiply_add(c, x1, multiply_add(b, x0, zero)))),
        multiply_add(i, x3, multiply_add(f, x2, multiply_add(e, x1, multiply_add(d, x0, zero)))),
        multiply_add(j, x3, multiply_add(i, x2, multiply_add(h, x1, multiply_add(g, x0, zero)))),
    )


@subroutine
def batch_product(entries: Array, at: int, width: int, x: Array, y: Array, first: int) -> int:
    """Overwrite one batch's part of ``y``. Returns where the next batch's entries start."""
    if width % 2:
        store(y, first, multiply_add(load(entries, at), load(x, first), splat(0.0)))
        at += LANES
    # Two rows at a time share their loads and stores of the vectors.
    for i in range(first + LANES * (width % 2), first + LANES * width, 2 * LANES):
        x0, x1, below = load(x, i), load(x, i + LANES), i + LANES - first
        y0 = y1 = splat(0.0)
        for j in range(first, i, LANES):
            prefetch(entries, at + j - first + _AHEAD)
            upper, lower, given = load(entries, at), load(entries, at + below), load(x, j)
            y0, y1 = multiply_add(upper, given, y0), multiply_add(lower, given, y1)
            store(y, j, multiply_add(lower, x1, multiply_add(upper, x0, load(y, j))))
            at += LANES
        prefetch(entries, at + below + _AHEAD)
        upper, both = load(entries, at), load(entries, at + below)
        at += below + LANES
        store(y, i, multiply_add(both, x1, multiply_add(upper, x0, y0)))
        store(y, i + LANES, multiply_add(load(entries, at), x1, multiply_add(both, x0, y1)))
        at += LANES
    return at


@inline_subroutine
def _add_entry(entry: Any, given: Any, result: Any, x: Array, y: Array, at: int) -> Any:
    """Add an entry's two products for four fields: to ``y`` at a place, and to the row's result."""
    store(y, at, multiply_add(entry, given, load(y, at)))
    return multiply_add(entry, load(x, at), result)


@subroutine
def _wide_product(entries: Array, at: int, width: int, x: Array, y: Array, first: int) -> int:
    """Do a `batch_product` for four interleaved fields."""
    row = LANES * LANES
    for i in range(first, first + row * width, row):
        x0, x1, x2, x3 = load(x, i), load(x, i + 4), load(x, i + 8), load(x, i + 12)
        y0 = y1 = y2 = y3 = splat(0.0)
        for j in range(first, i, row):
            prefetch(entries, at + _AHEAD)
            y0 = _add_entry(load_one(entries, at), x0, y0, x, y, j)
            y1 = _add_entry(load_one(entries, at + 1), x1, y1, x, y, j + 4)
            y2 = _add_entry(load_one(entries, at + 2), x2, y2, x, y, j + 8)
            y3 = _add_entry(load_one(entries, at + 3), x3, y3, x, y, j + 12)
            at += LANES
        store(y, i, multiply_add(load_one(entries, at), x0, y0))
        store(y, i + 4, multiply_add(load_one(entries, at + 1), x1, y1))
        store(y, i + 8, multiply_add(load_one(entries, at + 2), x2, y2))
        store(y, i + 12, multiply_add(load_one(entries, at + 3), x3, y3))
        at += LANES
    return at


@functools.cache
def _product_kernel(num_fields: int) -> Callable[..., None]:
    """Return the kernel of `Batches.multiply`, for 1 or 4 interleaved fields."""
    row = LANES * num_fields

    @kernel
    def multiply(widths: Array, entries: Array, x: Array, y: Array, step: float, a: Array) -> None:
        at, first, factor = 0, 0, splat(step)
        for width in widths:
            if width == 4:  # as at most faces
                for k in range(0, 40, 8):
                    prefetch(entries, at + _AHEAD + k)
                for lane in range(num_fields):
                    k, i = at + lane, first + LANES * lane
                    if num_fields == 1:
                        triangle = (
                            load(entries, k), load(entries, k + 4), load(entries, k + 8),
                            load(entries, k + 12), load(entries, k + 16), load(entries, k + 20),
                            load(entries, k + 24), load(entries, k + 28), load(entries, k + 32),
                            load(entries, k + 36),
                        )  # fmt: skip
                    else:
                        triangle = (
                            load_one(entries, k), load_one(entries, k + 4),
                            load_one(entries, k + 8), load_one(entries, k + 12),
                            load_one(entries, k + 16), load_one(entries, k + 20),
                            load_one(entries, k + 24), load_one(entries, k + 28),
                            load_one(entries, k + 32), load_one(entries, k + 36),
                        )  # fmt: skip
                    given = load(x, i), load(x, i + row), load(x, i + 2 * row), load(x, i + 3 * row)
                    y0, y1, y2, y3 = _four_by_four(triangle, given)
                    store(y, i, y0)
                    store(y, i + row, y1)
                    store(y, i + 2 * row, y2)
                    store(y, i + 3 * row, y3)
                at += 40
            elif num_fields == 1:
                at = batch_product(entries, at, width, x, y, first)
            else:
                at = _wide_product(entries, at, width, x, y, first)
            if step:  # while the batch is in the cache
                for i in range(first, first + row * width, LANES):
                    store(a, i, multiply_add(load(y, i), factor, load(a, i)))
            first += row * width

    return multiply


@kernel
def add_scattered(widths: Array, entries: Array, rows: Array, x: Array, y: Array) -> None:
    """Add all products to ``y``, where each place stands for a row of both vectors."""
    given, result = np.empty((2, LANES * widths.max() if len(widths) else 0))
    at = first = 0
    for width in widths:
        for i in range(0, LANES * width, LANES):
            prefetch(rows, first + i + _AHEAD)
            store(given, i, gather(x, rows, first + i))
        at = batch_product(entries, at, width, given, result, 0)
        for i in range(0, LANES * width, LANES):
            scatter_add(y, rows, first + i, load(result, i))
        first += LANES * width


@kernel
def _add_some(widths: Array, firsts: Array, entries: Array, x: Array, y: Array) -> None:
    """Add the products of the batches that start at these places."""
    at = 0
    for batch in range(len(widths)):
        first = firsts[batch]
        for i in range(first, first + LANES * widths[batch], LANES):
            given, total = load(x, i), load(y, i)
            for j in range(first, i, LANES):
                prefetch(entries, at + _AHEAD)
                entry = load(entries, at)
                total = multiply_add(entry, load(x, j), total)
                store(y, j, multiply_add(entry, given, load(y, j)))
                at += LANES
            store(y, i, multiply_add(load(entries, at), given, total))
            at += LANES


class Batches:
    """An order of some blocks, in which four at a time have their rows interleaved.

    Args:
        sizes: Of all blocks.
        runs: Lists of blocks, each in an order that keeps neighbours together.

    Attributes:
        widths: The rows of each batch, to which its smaller blocks are padded.
        size: The length of a vector.
        indices: Where each dof lies in one, if the blocks' dofs follow each other.
    """

    def __init__(self, sizes: Array, runs: list[Array]) -> None:
        ordered = []
        for run in runs:
            windows = np.arange(len(run)) // _WINDOW
            ordered.append(run[np.lexsort([sizes[run] * (-1) ** windows, windows])])
        self._blocks, self._sizes = np.concatenate(ordered), sizes
        padded = np.pad(sizes[self._blocks], (0, -len(self._blocks) % LANES))
        self.widths = padded.reshape(-1, LANES).max(axis=1)
        firsts = LANES * np.concatenate([[0], np.cumsum(self.widths)])
        self.size = int(firsts[-1])
        index, origins = np.arange(len(self._blocks)), np.zeros(len(sizes), dtype=np.int64)
        origins[self._blocks] = firsts[index // LANES] + index % LANES
        origins -= LANES * (np.cumsum(sizes) - sizes)
        self.indices = origins.repeat(sizes) + LANES * np.arange(sizes.sum())

    def pack(self, starts: Array, dense: Array) -> Array:
        """Return the lower triangles of dense blocks, interleaved as the kernels read them."""
        return _pack(self._blocks, self._sizes, starts, dense, self.widths)

    def adder(
        self, starts: Array, dense: Array, offset: int, num_fields: int, field: int
    ) -> Callable[[Array, Array], None]:
        """Return what adds the products of other dense blocks, which need not all have storage.

        Args:
            starts: Where each block starts, as from `BlockLayout.dense_storage`.
            dense: Their entries.
            offset: Where the batches start in one field's vectors.
            num_fields: How many fields the vectors interleave.
            field: The one to act on.
        """
        sizes = np.append(self._sizes * (np.diff(starts) > 0), 0)
        blocks = np.pad(
            self._blocks, (0, -len(self._blocks) % LANES), constant_values=len(self._sizes)
        )
        widths = sizes[blocks].reshape(-1, LANES).max(axis=1)
        firsts, used = offset + LANES * (np.cumsum(self.widths) - self.widths), widths > 0
        entries = _pack(blocks[used.repeat(LANES)], sizes, starts, dense, widths[used])
        if num_fields == 1:
            return functools.partial(_add_some, widths[used], firsts[used], entries)
        rows = ranges(firsts[used], LANES * widths[used])
        rows = (num_fields * rows + field).astype(np.uint32)
        return functools.partial(add_scattered, widths[used], entries, rows)

    def multiply(
        self,
        entries: Array,
        x: Array,
        y: Array,
        num_fields: int = 1,
        step: float = 0.0,
        integral: Array | None = None,
    ) -> None:
        """Overwrite ``y`` with the packed blocks times ``x``, for 1 or 4 interleaved fields.

        If an integral is given, ``step * y`` is added to it.
        """
        integral = y if integral is None else integral
        _product_kernel(num_fields)(self.widths, entries, x, y, step, integral)
