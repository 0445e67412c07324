"""Kernels that use the blocks: products, quadratic forms and matrix rows.

A row of ``factors`` is ``P, W, d``, so four doubles from its start hold ``P`` and four from its
fourth entry hold ``W`` and ``d``. Indices are unsigned, which spares the test for negative ones.
"""

import numpy as np

from .._jit import kernel
from .._simd import add, lane_sum, load, multiply_add, prefetch, splat, with_last
from .._types import Array

#: How far ahead to prefetch: factors in doubles, and scattered vector entries in slots.
_FACTORS_AHEAD, _ENTRIES_AHEAD = 384, 32


@kernel
def multiply(
    offsets: Array,
    factors: Array,
    starts: Array,
    dense: Array,
    gathered: Array,
    sources: Array,
    x: Array,
    targets: Array,
    y: Array,
) -> None:
    """Add every block's product: each slot reads ``x`` at its source and adds to its target.

    Dense rows are read four entries at a time, so ``dense`` and the scratch array ``gathered``
    must have three to spare.
    """
    zero, last_slot = splat(0.0), np.uint64(len(sources) - 1)
    for vertex in range(len(offsets) - 1):
        first, last = offsets[vertex], offsets[vertex + 1]
        if starts[vertex + 1] > starts[vertex]:
            size = np.int64(last - first)
            for j in range(size):
                gathered[j] = x[sources[np.uint64(first + j)]]
            gathered[size] = gathered[size + 1] = gathered[size + 2] = 0.0
            for row in range(size):
                start, terms = starts[vertex] + row * size, zero
                for j in range(0, size, 4):
                    prefetch(dense, start + j + _FACTORS_AHEAD)
                    terms = multiply_add(load(dense, start + j), load(gathered, j), terms)
                y[targets[np.uint64(first + row)]] += lane_sum(terms)
            continue
        along_p = along_w = zero
        for i in range(first, last):
            ahead = min(np.uint64(i + _ENTRIES_AHEAD), last_slot)
            prefetch(factors, 7 * i + _FACTORS_AHEAD)
            prefetch(x, sources[ahead])
            prefetch(y, targets[ahead])
            given = splat(x[sources[i]])
            along_p = multiply_add(load(factors, 7 * i), given, along_p)
            along_w = multiply_add(load(factors, 7 * i + 3), given, along_w)
        along_w = with_last(along_w, 0.0)
        for i in range(first, last):
            terms = multiply_add(load(factors, 7 * i), along_w, zero)
            terms = multiply_add(load(factors, 7 * i + 3), with_last(along_p, x[sources[i]]), terms)
            y[targets[i]] += lane_sum(terms)


@kernel
def quadratic_forms(
    offsets: Array,
    factors: Array,
    starts: Array,
    dense: Array,
    row_offsets: Array,
    slots: Array,
    signs: Array,
) -> Array:
    """``s^T B s`` for rows of a few signed slots, listed vertex by vertex."""
    result, zero = np.zeros(len(slots)), splat(0.0)
    for vertex in range(len(offsets) - 1):
        first, size = offsets[vertex], offsets[vertex + 1] - offsets[vertex]
        for row in range(row_offsets[vertex], row_offsets[vertex + 1]):
            along_p = along_w = zero
            value = 0.0
            for i in range(slots.shape[1]):
                slot, sign = slots[row, i], signs[row, i]
                if starts[vertex + 1] > starts[vertex]:
                    for j in range(slots.shape[1]):
                        entry = np.int64(
                            starts[vertex] + (slot - first) * size + slots[row, j] - first
                        )
                        value += sign * signs[row, j] * dense[entry]
                else:
                    along_p = multiply_add(load(factors, 7 * slot), splat(sign), along_p)
                    along_w = multiply_add(load(factors, 7 * slot + 3), splat(sign), along_w)
                    value += sign * sign * factors[slot, 6]
            result[row] = value + 2 * lane_sum(multiply_add(along_p, with_last(along_w, 0.0), zero))
    return result


@kernel
def merge_rows(
    offsets: Array,
    factors: Array,
    starts: Array,
    dense: Array,
    widest: int,
    entities: Array,
    entity_vertices: Array,
    slot_of: Array,
    row_offsets: Array,
    columns: Array,
    values: Array,
) -> None:
    """Write CSR rows with local columns: each merges the sorted rows of two or three blocks."""
    end, zero = 2**32, splat(0.0)
    keys = np.full((3, widest + 1), end)
    places = np.zeros((3, widest + 1), dtype=np.uint64)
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
            vertex, slot = entity_vertices[row, k], slot_of[row, k]
            first, last = offsets[vertex], offsets[vertex + 1]
            if starts[vertex + 1] > starts[vertex]:
                start = starts[vertex] + np.int64((slot - first) * (last - first))
                for j in range(last - first):
                    values[places[k, j]] += dense[start + np.int64(j)]
                continue
            p = with_last(load(factors, 7 * slot), 0.0)
            w = with_last(load(factors, 7 * slot + 3), 0.0)
            for j in range(first, last):
                one = multiply_add(load(factors, 7 * j + 3), p, zero)
                other = multiply_add(load(factors, 7 * j), w, zero)
                values[places[k, j - first]] += lane_sum(add(one, other))
            values[places[k, slot - first]] += factors[slot, 6]
