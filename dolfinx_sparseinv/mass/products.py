"""Kernels that use the blocks: products, diagonals and matrix rows.

A row of ``factors`` is ``P, W, d``, so four doubles from its start hold ``P`` and four from its
fourth entry hold ``W`` and ``d``. Indices are unsigned, which spares the test for negative ones.
"""

from typing import NamedTuple

import numpy as np

from .._jit import kernel
from .._simd import add, lane_sum, load, multiply_add, prefetch, splat, store, with_last
from .._types import Array

#: The length of a row of factors.
WIDTH = 7

#: How far ahead to prefetch: factors in doubles, and scattered vector entries in dofs.
_FACTORS_AHEAD, _ENTRIES_AHEAD = 512, 96


class Packed(NamedTuple):
    """A symmetric block for each vertex, as the kernels read them.

    Attributes:
        offsets: Where each vertex's dofs start; unsigned.
        factors: A row for each dof.
        starts: Where each vertex's dense block starts. It has none if it is given by its factors.
        dense: From `padded`.
        scratch: Three longer than the widest block.
    """

    offsets: Array
    factors: Array
    starts: Array
    dense: Array
    scratch: Array

    def add_product(
        self, sources: Array, x: Array, targets: Array, y: Array, num_fields: int = 1
    ) -> None:
        """Add every block's product: each dof reads ``x`` at its source and adds to its target.

        Real vectors may interleave four fields.
        """
        if num_fields > 1:
            multiply_wide(*self[:4], sources, x, targets, y)
        elif x.dtype.kind == "c":
            multiply(*self, sources, x.real, targets, y.real)
            multiply(*self, sources, x.imag, targets, y.imag)
        else:
            multiply(*self, sources, x, targets, y)

    def diagonal(self, targets: Array, size: int) -> Array:
        """The sum, at each target, of its dofs' diagonal entries."""
        return _diagonal(self.offsets, self.factors, self.starts, self.dense, targets, size)


def padded(size: int) -> Array:
    """Zeros that may be read four at a time, and so up to three beyond their end."""
    return np.zeros(size + 3)[:size]


@kernel
def multiply(
    offsets: Array,
    factors: Array,
    starts: Array,
    dense: Array,
    scratch: Array,
    sources: Array,
    x: Array,
    targets: Array,
    y: Array,
) -> None:
    """Add each block's product with ``x[sources]`` to ``y[targets]``. See `Packed` for the rest."""
    zero, last_dof = splat(0.0), np.uint64(len(sources) - 1)
    for vertex in range(len(offsets) - 1):
        first, last = offsets[vertex], offsets[vertex + 1]
        if starts[vertex + 1] > starts[vertex]:
            size = np.int64(last - first)
            for j in range(size):
                scratch[j] = x[sources[np.uint64(first + j)]]
            scratch[size] = scratch[size + 1] = scratch[size + 2] = 0.0
            for row in range(size):
                start, terms = starts[vertex] + row * size, zero
                for j in range(0, size, 4):
                    prefetch(dense, start + j + _FACTORS_AHEAD)
                    terms = multiply_add(load(dense, start + j), load(scratch, j), terms)
                y[targets[np.uint64(first + row)]] += lane_sum(terms)
            continue
        # Both loops prefetch, each a part of a row, so that the memory is never left idle.
        along_p, along_w, wanted = zero, zero, 7 * np.int64(first) + _FACTORS_AHEAD
        for i in range(first, last):
            prefetch(factors, wanted)
            prefetch(x, sources[min(np.uint64(i + _ENTRIES_AHEAD), last_dof)])
            wanted += 3
            given = splat(x[sources[i]])
            along_p = multiply_add(load(factors, 7 * i), given, along_p)
            along_w = multiply_add(load(factors, 7 * i + 3), given, along_w)
        along_w = with_last(along_w, 0.0)
        for i in range(first, last):
            prefetch(factors, wanted)
            prefetch(y, targets[min(np.uint64(i + _ENTRIES_AHEAD), last_dof)])
            wanted += 4
            terms = multiply_add(load(factors, 7 * i), along_w, zero)
            terms = multiply_add(load(factors, 7 * i + 3), with_last(along_p, x[sources[i]]), terms)
            y[targets[i]] += lane_sum(terms)


@kernel
def multiply_wide(
    offsets: Array,
    factors: Array,
    starts: Array,
    dense: Array,
    sources: Array,
    x: Array,
    targets: Array,
    y: Array,
) -> None:
    """Do what `multiply` does, for four interleaved fields."""
    zero, last_dof = splat(0.0), np.uint64(len(sources) - 1)
    for vertex in range(len(offsets) - 1):
        first, last, at = offsets[vertex], offsets[vertex + 1], np.uint64(starts[vertex])
        if starts[vertex + 1] > starts[vertex]:
            for i in range(first, last):
                total = load(y, 4 * targets[i])
                for j in range(first, last):
                    total = multiply_add(splat(dense[at]), load(x, 4 * sources[j]), total)
                    at += np.uint64(1)
                store(y, 4 * targets[i], total)
            continue
        p0 = p1 = p2 = w0 = w1 = w2 = zero
        for i in range(first, last):
            later = min(np.uint64(i + _ENTRIES_AHEAD), last_dof)
            prefetch(factors, 7 * i + _FACTORS_AHEAD)
            prefetch(x, 4 * sources[later])
            prefetch(y, 4 * targets[later])
            given, row = load(x, 4 * sources[i]), factors[i]
            p0, w0 = multiply_add(splat(row[0]), given, p0), multiply_add(splat(row[3]), given, w0)
            p1, w1 = multiply_add(splat(row[1]), given, p1), multiply_add(splat(row[4]), given, w1)
            p2, w2 = multiply_add(splat(row[2]), given, p2), multiply_add(splat(row[5]), given, w2)
        for i in range(first, last):
            row = factors[i]
            total = multiply_add(splat(row[6]), load(x, 4 * sources[i]), load(y, 4 * targets[i]))
            total = multiply_add(splat(row[0]), w0, multiply_add(splat(row[3]), p0, total))
            total = multiply_add(splat(row[1]), w1, multiply_add(splat(row[4]), p1, total))
            total = multiply_add(splat(row[2]), w2, multiply_add(splat(row[5]), p2, total))
            store(y, 4 * targets[i], total)


@kernel
def _diagonal(
    offsets: Array, factors: Array, starts: Array, dense: Array, targets: Array, size: int
) -> Array:
    result, zero = np.zeros(size), splat(0.0)
    for vertex in range(len(offsets) - 1):
        first, last = offsets[vertex], offsets[vertex + 1]
        for i in range(first, last):
            if starts[vertex + 1] > starts[vertex]:
                entry = dense[starts[vertex] + np.int64((i - first) * (last - first + 1))]
            else:
                w = with_last(load(factors, 7 * i + 3), 0.0)
                entry = 2 * lane_sum(multiply_add(load(factors, 7 * i), w, zero)) + factors[i, 6]
            result[targets[i]] += entry
    return result


@kernel
def merge_rows(
    offsets: Array,
    factors: Array,
    starts: Array,
    dense: Array,
    scratch: Array,
    entities: Array,
    entity_vertices: Array,
    dof_of: Array,
    row_offsets: Array,
    columns: Array,
    values: Array,
) -> None:
    """Write CSR rows with local columns: each merges the sorted rows of up to three blocks."""
    end, zero = 2**32, splat(0.0)
    keys = np.full((3, len(scratch)), end)
    places = np.zeros((3, len(scratch)), dtype=np.uint64)
    entry = np.uint64(0)
    for row in range(len(row_offsets) - 1):
        for k in range(entity_vertices.shape[1]):
            first, last = offsets[entity_vertices[row, k]], offsets[entity_vertices[row, k] + 1]
            for j in range(first, last):
                prefetch(factors, 7 * j)
                keys[k, j - first] = entities[j]
            keys[k, last - first] = end

        # No branch depends on which list is ahead: the processor could not predict it.
        a = b = c = np.uint64(0)
        while True:
            key_a, key_b, key_c = keys[0, a], keys[1, b], keys[2, c]
            key = min(key_a, key_b, key_c)
            if key == end:
                break
            columns[entry], values[entry] = key, 0.0
            places[0, a] = places[1, b] = places[2, c] = entry
            a += np.uint64((key_a <= key_b) & (key_a <= key_c))
            b += np.uint64((key_b <= key_a) & (key_b <= key_c))
            c += np.uint64((key_c <= key_a) & (key_c <= key_b))
            entry += np.uint64(1)
        row_offsets[row + 1] = entry

        for k in range(entity_vertices.shape[1]):
            vertex, dof = entity_vertices[row, k], dof_of[row, k]
            first, last = offsets[vertex], offsets[vertex + 1]
            if starts[vertex + 1] > starts[vertex]:
                start = starts[vertex] + np.int64((dof - first) * (last - first))
                for j in range(last - first):
                    values[places[k, j]] += dense[start + np.int64(j)]
                continue
            p = with_last(load(factors, 7 * dof), 0.0)
            w = with_last(load(factors, 7 * dof + 3), 0.0)
            for j in range(first, last):
                one = multiply_add(load(factors, 7 * j + 3), p, zero)
                other = multiply_add(load(factors, 7 * j), w, zero)
                values[places[k, j - first]] += lane_sum(add(one, other))
            values[places[k, dof - first]] += factors[dof, 6]
