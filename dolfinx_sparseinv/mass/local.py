"""Kernels that compute the block of each dual cell. They know neither MPI nor PETSc.

The notation is that of docs/method.md. A *slot* is one edge or face as one of its vertices sees
it; a vertex's slots are consecutive, and index the rows of its block.
"""

from typing import NamedTuple

import numpy as np

from .._jit import kernel
from .._simd import load, multiply_add, prefetch, splat, store
from .._types import Array

Vector = tuple[float, float, float]
Matrix = tuple[Vector, Vector, Vector]

#: Tensors that differ by less than this, relative to their diagonal, are one material.
SAME_MATERIAL = 1e-10

#: A dual cell is flat if ``L``, scaled to a unit diagonal, has an eigenvalue below this. The
#: explicit block stands ``diag(L)`` in for ``L``, and would be far too small there. It is not
#: round, so that no structured mesh leaves the choice to rounding.
LEAST_SPREAD = 0.100001

#: Columns of the factors of an explicit block, ``diag(d) + P W^T + W P^T``.
P, W, D = 0, 3, 6

#: How many corners ahead to prefetch.
_AHEAD = 24


class Corners(NamedTuple):
    """The corners and slots of every dual cell.

    Attributes:
        corner_offsets: Where each vertex's corners start.
        corners: ``4 * cell + vertex of that cell``.
        corner_slots: The three slots of each corner, in the same order.
        offsets: Where each vertex's slots start.
        volumes: Of the cells.
    """

    corner_offsets: Array
    corners: Array
    corner_slots: Array
    offsets: Array
    volumes: Array


@kernel
def _row(array: Array, row: int, column: int) -> Vector:
    at = np.uint32(row)
    return array[at, column], array[at, column + 1], array[at, column + 2]


@kernel
def _dot(u: Vector, v: Vector) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@kernel
def _cross(u: Vector, v: Vector, scale: float) -> Vector:
    return (
        scale * (u[1] * v[2] - u[2] * v[1]),
        scale * (u[2] * v[0] - u[0] * v[2]),
        scale * (u[0] * v[1] - u[1] * v[0]),
    )


@kernel
def _add(u: Vector, scale: float, v: Vector) -> Vector:
    return u[0] + scale * v[0], u[1] + scale * v[1], u[2] + scale * v[2]


@kernel
def _add_rows(a: Matrix, scales: Vector, b: Matrix) -> Matrix:
    return _add(a[0], scales[0], b[0]), _add(a[1], scales[1], b[1]), _add(a[2], scales[2], b[2])


@kernel
def _matrix(tensors: Array, cell: int) -> Matrix:
    xy, xz, yz = tensors[cell, 0, 1], tensors[cell, 0, 2], tensors[cell, 1, 2]
    return (
        (tensors[cell, 0, 0], xy, xz),
        (xy, tensors[cell, 1, 1], yz),
        (xz, yz, tensors[cell, 2, 2]),
    )


@kernel
def _times(matrix: Matrix, u: Vector) -> Vector:
    return _dot(matrix[0], u), _dot(matrix[1], u), _dot(matrix[2], u)


@kernel
def _reciprocal(u: Vector, v: Vector, w: Vector, volume: float) -> Matrix:
    """The rows of ``volume * inverse([u, v, w])^T``."""
    scale = volume / _dot(u, _cross(v, w, 1.0))
    return _cross(v, w, scale), _cross(w, u, scale), _cross(u, v, scale)


@kernel
def _dual_rows(factors: Array, slots: Array, corner: int, volume: float) -> Matrix:
    """The rows of ``A_c``."""
    u, v = _row(factors, slots[corner, 0], P), _row(factors, slots[corner, 1], P)
    return _reciprocal(u, v, _row(factors, slots[corner, 2], P), volume)


@kernel
def slots_of_corners(corners: Array, cell_entities: Array, slot_of: Array, at: Array) -> Array:
    """The slots of each corner; ``at`` lists a corner's entities and its place in each."""
    slots, width = np.empty((len(corners), 3), dtype=np.int32), cell_entities.shape[1]
    for index in range(len(corners)):
        cell, corner = np.uint32(corners[index] >> 2), np.uint32(corners[index] & 3)
        prefetch(cell_entities, (corners[min(index + _AHEAD, len(corners) - 1)] >> 2) * width)
        for i in range(3):
            entity = np.uint32(cell_entities[cell, np.uint8(at[corner, i, 0])])
            slots[index, i] = slot_of[entity, np.uint8(at[corner, i, 1])]
    return slots


@kernel
def primal_factors(
    x: Array, entity_vertices: Array, entities: Array, unit: float, factors: Array
) -> None:
    """Fill in ``P``: half of each slot's edge, or a third of its face."""
    width = entity_vertices.shape[1]
    for slot in range(len(entities)):
        entity = np.uint32(entities[slot])
        prefetch(entity_vertices, entities[min(slot + 2 * _AHEAD, len(entities) - 1)] * width)
        a, b = _row(x, entity_vertices[entity, 0], 0), _row(x, entity_vertices[entity, 1], 0)
        vector = (b[0] - a[0], b[1] - a[1], b[2] - a[2])
        if width == 3:
            c = _row(x, entity_vertices[entity, 2], 0)
            vector = _cross(vector, (c[0] - a[0], c[1] - a[1], c[2] - a[2]), 1 / 3)
        for k in range(3):
            factors[slot, P + k] = unit * vector[k] / 2


@kernel
def material_jumps(corner_offsets: Array, corners: Array, tensors: Array) -> Array:
    """Whether each dual cell holds several materials, whatever the order of its corners."""
    jumps = np.zeros(len(corner_offsets) - 1, dtype=np.bool_)
    for vertex in range(len(jumps)):
        for i in range(3):
            for j in range(i + 1):
                low, high, size = np.inf, -np.inf, 0.0
                for index in range(corner_offsets[vertex], corner_offsets[vertex + 1]):
                    cell = corners[index] >> 2
                    low, high = min(low, tensors[cell, i, j]), max(high, tensors[cell, i, j])
                    size = max(size, min(tensors[cell, i, i], tensors[cell, j, j]))
                jumps[vertex] |= high - low > SAME_MATERIAL * size
    return jumps


@kernel
def _corner_mass(dual: Matrix, tensor: Matrix, weight: float) -> tuple[Vector, Vector]:
    """The diagonal of a corner's share of ``L``, and its entries (1, 2), (2, 0) and (0, 1)."""
    u, v, w = _times(tensor, dual[0]), _times(tensor, dual[1]), _times(tensor, dual[2])
    return (
        (weight * _dot(u, dual[0]), weight * _dot(v, dual[1]), weight * _dot(w, dual[2])),
        (weight * _dot(v, dual[2]), weight * _dot(w, dual[0]), weight * _dot(u, dual[1])),
    )


@kernel
def _is_definite(upper: Array, size: int, stride: int, tops: Array, scales: Array) -> bool:
    """Whether a symmetric matrix has a Cholesky factor. Sixteen columns stay in registers.

    Args:
        upper: Its upper triangle, in rows of ``stride`` that may be overrun by 15. It is lost.
        size: Its number of rows.
        stride: A multiple of 4.
        tops: The first row in each column that is not zero.
        scales: Scratch, with an entry for each row.
    """
    for i in range(size):
        for j in range(i & ~3, size, 16):
            at = i * stride + j
            a, b = load(upper, at), load(upper, at + 4)
            c, d = load(upper, at + 8), load(upper, at + 12)
            for k in range(tops[i], i):
                factor = splat(upper[np.uint64(k * stride + i)] * scales[np.uint64(k)])
                above = k * stride + j
                a = multiply_add(factor, load(upper, above), a)
                b = multiply_add(factor, load(upper, above + 4), b)
                c = multiply_add(factor, load(upper, above + 8), c)
                d = multiply_add(factor, load(upper, above + 12), d)
            store(upper, at, a)
            store(upper, at + 4, b)
            store(upper, at + 8, c)
            store(upper, at + 12, d)
        if not upper[i * stride + i] > 0:
            return False
        scales[i] = -1 / upper[i * stride + i]
    return True


@kernel
def explicit_factors(
    grid: Corners, tensors: Array, stabilization: float, chosen: Array, factors: Array
) -> Array:
    """Fill in ``W`` and ``d`` for the chosen vertices. Returns those that are flat."""
    corner_offsets, corners, slots, offsets, volumes = grid
    zero = (0.0, 0.0, 0.0)
    flat, widest = np.zeros_like(chosen), 0
    for vertex in range(len(chosen)):
        widest = max(widest, chosen[vertex] * (offsets[vertex + 1] - offsets[vertex]))
    upper, scales = np.empty(widest * (widest + 16)), np.empty(widest)
    tops = np.empty(widest, dtype=np.int64)
    for vertex in range(len(chosen)):
        if not chosen[vertex]:
            continue
        # First W holds A, and d the diagonal of L.
        volume, mean, first = 0.0, (zero, zero, zero), offsets[vertex]
        size = offsets[vertex + 1] - first
        stride = (size + 15) & ~3
        upper[: size * stride] = 0.0
        for i in range(size):
            tops[i] = i
        for corner in range(corner_offsets[vertex], corner_offsets[vertex + 1]):
            later = corners[np.uint64(min(corner + _AHEAD, len(corners) - 1))] >> 2
            prefetch(tensors, 9 * later)
            prefetch(tensors, 9 * later + 8)
            prefetch(volumes, later)
            cell = np.uint32(corners[corner] >> 2)
            part, tensor = volumes[cell] / 4, _matrix(tensors, cell)
            volume, mean = volume + part, _add_rows(mean, (part, part, part), tensor)
            dual = _dual_rows(factors, slots, corner, part)
            diagonal, others = _corner_mass(dual, tensor, 1 / part)
            for i in range(3):
                row, a = np.uint32(slots[corner, i]), dual[i]
                factors[row, D] += diagonal[i]
                one, other = slots[corner, (i + 1) % 3] - first, slots[corner, (i + 2) % 3] - first
                low, high = min(one, other), np.uint32(max(one, other))
                upper[np.uint64(low * stride + high)] += others[i]
                tops[high] = min(tops[high], low)
                for k in range(3):
                    factors[row, W + k] += a[k]

        # core = inverse(mean K) / V + A^T diag(d) A / V^2
        unit = 3 / (mean[0][0] + mean[1][1] + mean[2][2])  # keeps the determinant in range
        mean = _add_rows((zero, zero, zero), (unit, unit, unit), mean)
        core, per_volume = _reciprocal(*mean, unit), 1 / volume
        for slot in range(offsets[vertex], offsets[vertex + 1]):
            upper[(slot - first) * (stride + 1)] = (1 - LEAST_SPREAD) * factors[slot, D]
            factors[slot, D] = 2 * stabilization / factors[slot, D]
            a = _add(zero, per_volume, _row(factors, slot, W))
            core = _add_rows(core, _add(zero, factors[slot, D], a), (a, a, a))

        for slot in range(offsets[vertex], offsets[vertex + 1]):
            half = _times(core, _row(factors, slot, P))
            weight = factors[slot, D] * per_volume
            for k in range(3):
                factors[slot, W + k] = half[k] / 2 - weight * factors[slot, W + k]
        flat[vertex] = not _is_definite(upper, size, stride, tops, scales)
    return flat


@kernel
def expand_factors(
    offsets: Array, factors: Array, chosen: Array, starts: Array, dense: Array
) -> None:
    """Write out the explicit blocks of the chosen vertices."""
    for vertex in range(len(chosen)):
        if not chosen[vertex]:
            continue
        entry = starts[vertex]
        for i in range(offsets[vertex], offsets[vertex + 1]):
            p, w = _row(factors, i, P), _row(factors, i, W)
            for j in range(offsets[vertex], offsets[vertex + 1]):
                value = _dot(p, _row(factors, j, W)) + _dot(w, _row(factors, j, P))
                dense[entry] = value + factors[i, D] * (i == j)
                entry += 1


@kernel
def add_corner_masses(
    grid: Corners, tensors: Array, factors: Array, chosen: Array, starts: Array, dense: Array
) -> None:
    """Add ``L`` to the dense blocks of the chosen vertices."""
    corner_offsets, corners, slots, offsets, volumes = grid
    for vertex in range(len(chosen)):
        if not chosen[vertex]:
            continue
        first, size = offsets[vertex], offsets[vertex + 1] - offsets[vertex]
        for corner in range(corner_offsets[vertex], corner_offsets[vertex + 1]):
            cell = corners[corner] >> 2
            part = volumes[cell] / 4
            dual = _dual_rows(factors, slots, corner, part)
            for i in range(3):
                weighted = _times(_matrix(tensors, cell), dual[i])
                for j in range(i + 1):
                    row, column = slots[corner, i] - first, slots[corner, j] - first
                    dense[starts[vertex] + row * size + column] += _dot(weighted, dual[j]) / part
                    mirrored = dense[starts[vertex] + row * size + column]
                    dense[starts[vertex] + column * size + row] = mirrored


@kernel
def corner_loads(grid: Corners, factors: Array, field: Array) -> Array:
    """For each slot, the flux through its dual face or the circulation along its dual edge."""
    _, corners, slots, _, volumes = grid
    loads = np.zeros(len(factors), dtype=field.dtype)
    for corner in range(len(corners)):
        dual = _dual_rows(factors, slots, corner, volumes[corners[corner] >> 2] / 4)
        for i in range(3):
            for k in range(3):
                loads[slots[corner, i]] += dual[i][k] * field[corners[corner], k]
    return loads


@kernel
def _subtract_outer(block: Array, size: int, row: Array, pivot: int, scale: float) -> None:
    """Copy the pivot's row out, and subtract its outer product times ``scale``."""
    for j in range(size):
        row[j] = block[pivot * size + j]
    for i in range(size):
        left = row[i]
        if left != 0:
            target = block[i * size : (i + 1) * size]
            for j in range(size):
                target[j] -= left * row[j] * scale


@kernel
def sweep(offsets: Array, pivots: Array, chosen: Array, starts: Array, dense: Array) -> None:
    """Exchange input and output at the pivot slots of the chosen blocks.

    With ``p`` the pivots, ``[[Bpp, Bpq], [Bqp, Bqq]]`` becomes
    ``[[-inv(Bpp), inv(Bpp) Bpq], [Bqp inv(Bpp), Bqq - Bqp inv(Bpp) Bpq]]``.
    """
    row = np.empty(len(pivots))
    for vertex in range(len(chosen)):
        if not chosen[vertex]:
            continue
        size = offsets[vertex + 1] - offsets[vertex]
        block = dense[starts[vertex] : starts[vertex + 1]]
        for pivot in range(size):
            if pivots[offsets[vertex] + pivot]:
                scale = 1 / block[pivot * size + pivot]
                _subtract_outer(block, size, row, pivot, scale)
                for j in range(size):
                    block[pivot * size + j] = block[j * size + pivot] = row[j] * scale
                block[pivot * size + pivot] = -scale


@kernel
def add_in_series(offsets: Array, resistance: Array, starts: Array, dense: Array) -> None:
    """Turn each dense block ``B`` into ``inverse(inverse(B) + diag(resistance))``."""
    row = np.empty(len(resistance))
    for vertex in range(len(offsets) - 1):
        size = offsets[vertex + 1] - offsets[vertex]
        block = dense[starts[vertex] : starts[vertex + 1]]
        for pivot in range(size):
            added = resistance[offsets[vertex] + pivot]
            if added > 0:
                kept = 1 / (1 + added * block[pivot * size + pivot])
                _subtract_outer(block, size, row, pivot, added * kept)
                for j in range(size):  # the same values, without the cancellation
                    block[pivot * size + j] = block[j * size + pivot] = row[j] * kept


@kernel
def clear_slots(offsets: Array, slots: Array, value: float, starts: Array, dense: Array) -> None:
    """Zero the rows and columns of some slots, and put a value on their diagonal."""
    for vertex in range(len(offsets) - 1):
        size, start = offsets[vertex + 1] - offsets[vertex], starts[vertex]
        if start == starts[vertex + 1]:
            continue
        for i in range(size):
            if slots[offsets[vertex] + i]:
                for j in range(size):
                    dense[start + i * size + j] = dense[start + j * size + i] = 0.0
                dense[start + i * size + i] = value
