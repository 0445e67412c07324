"""Kernels that compute the block of each dual cell. They know neither MPI nor PETSc.

The notation is that of docs/method.md. A *dof* is one edge or face as one of its vertices sees
it; a vertex's dofs are consecutive, and index the rows of its block. A triangle's corner has two
dofs, and the plane's normal stands in for a third.
"""

from typing import NamedTuple

import numpy as np

from .._jit import kernel, subroutine
from .._simd import load, multiply_add, prefetch, splat, store
from .._types import Array
from .._vectors import (
    Matrix,
    Vector,
    add_rows,
    add_scaled,
    between,
    cross,
    dimension,
    dot,
    reciprocal,
    row_of,
    tensor_of,
    times,
)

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
    """The corners and dofs of every dual cell.

    Attributes:
        corner_offsets: Where each vertex's corners start.
        cells: The cell of each corner.
        corner_dofs: The dofs of each corner.
        offsets: Where each vertex's dofs start.
        volumes: Of the cells' corners.
        normal: Of the plane of triangles, or None.
    """

    corner_offsets: Array
    cells: Array
    corner_dofs: Array
    offsets: Array
    volumes: Array
    normal: Vector | None


@subroutine
def _dual_rows(
    factors: Array, dofs: Array, corner: int, volume: float, normal: Vector | None
) -> Matrix:
    """Return the dual vectors of a corner's dofs, which are the rows of the method's ``A_c``."""
    u, v = row_of(factors, dofs[corner, 0], P), row_of(factors, dofs[corner, 1], P)
    w = row_of(factors, dofs[corner, 2], P) if normal is None else normal
    return reciprocal(u, v, w, volume)


@kernel
def dofs_of_corners(
    corners: Array, cells: Array, cell_entities: Array, dof_of: Array, at: Array
) -> Array:
    """The dofs of each corner; ``at`` lists a corner's entities and its place in each."""
    dofs, width = np.empty((len(corners), at.shape[1]), dtype=np.int32), cell_entities.shape[1]
    for index in range(len(corners)):
        cell = np.uint32(cells[index])
        corner = np.uint32(corners[index] - len(at) * cells[index])
        prefetch(cell_entities, cells[min(index + _AHEAD, len(corners) - 1)] * width)
        for i in range(3):
            if i < at.shape[1]:
                entity = np.uint32(cell_entities[cell, np.uint8(at[corner, i, 0])])
                dofs[index, i] = dof_of[entity, np.uint8(at[corner, i, 1])]
    return dofs


@kernel
def primal_factors(
    x: Array, entity_vertices: Array, entities: Array, turn: Vector, unit: float, factors: Array
) -> None:
    """Fill in ``P``: a third of each dof's face, or half its edge, which may ``turn``."""
    width, is_turned = entity_vertices.shape[1], dot(turn, turn) > 0
    for dof in range(len(entities)):
        entity = np.uint32(entities[dof])
        prefetch(entity_vertices, entities[min(dof + 2 * _AHEAD, len(entities) - 1)] * width)
        first = entity_vertices[entity, 0]
        vector = between(x, first, entity_vertices[entity, 1])
        if width == 3:
            vector = cross(vector, between(x, first, entity_vertices[entity, 2]), 1 / 3)
        elif is_turned:
            vector = cross(vector, turn, 1.0)
        half = add_scaled((0.0, 0.0, 0.0), unit / 2, vector)
        factors[dof, P], factors[dof, P + 1], factors[dof, P + 2] = half


@kernel
def material_jumps(corner_offsets: Array, cells: Array, tensors: Array) -> Array:
    """Whether each dual cell holds several materials, whatever the order of its corners."""
    jumps = np.zeros(len(corner_offsets) - 1, dtype=np.bool_)
    for vertex in range(len(jumps)):
        for i in range(3):
            for j in range(i + 1):
                low, high, size = np.inf, -np.inf, 0.0
                for index in range(corner_offsets[vertex], corner_offsets[vertex + 1]):
                    cell = cells[index]
                    low, high = min(low, tensors[cell, i, j]), max(high, tensors[cell, i, j])
                    size = max(size, min(tensors[cell, i, i], tensors[cell, j, j]))
                jumps[vertex] |= high - low > SAME_MATERIAL * size
    return jumps


@subroutine
def _corner_mass(dual: Matrix, tensor: Matrix, weight: float) -> tuple[Vector, Vector]:
    """The diagonal of a corner's share of ``L``, and its entries (1, 2), (2, 0) and (0, 1)."""
    u, v, w = times(tensor, dual[0]), times(tensor, dual[1]), times(tensor, dual[2])
    return (
        (weight * dot(u, dual[0]), weight * dot(v, dual[1]), weight * dot(w, dual[2])),
        (weight * dot(v, dual[2]), weight * dot(w, dual[0]), weight * dot(u, dual[1])),
    )


@subroutine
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
    geometry: Corners, tensors: Array, stabilization: float, chosen: Array, factors: Array
) -> Array:
    """Fill in ``W`` and ``d`` for the chosen vertices. Returns those that are flat."""
    corner_offsets, cells, dofs, offsets, volumes, normal = geometry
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
            later = cells[np.uint64(min(corner + _AHEAD, len(cells) - 1))]
            prefetch(tensors, 9 * later)
            prefetch(tensors, 9 * later + 8)
            prefetch(volumes, later)
            cell = np.uint32(cells[corner])
            part, tensor = volumes[cell], tensor_of(tensors, cell)
            volume, mean = volume + part, add_rows(mean, (part, part, part), tensor)
            dual = _dual_rows(factors, dofs, corner, part, normal)
            diagonal, others = _corner_mass(dual, tensor, 1 / part)
            for i in range(3):
                if i < dimension(normal):
                    row, a = np.uint32(dofs[corner, i]), dual[i]
                    factors[row, D] += diagonal[i]
                    for k in range(3):
                        factors[row, W + k] += a[k]
                j, k = (i + 1) % 3, (i + 2) % 3
                if max(j, k) < dimension(normal):
                    one, other = dofs[corner, j] - first, dofs[corner, k] - first
                    low, high = min(one, other), np.uint32(max(one, other))
                    upper[np.uint64(low * stride + high)] += others[i]
                    tops[high] = min(tops[high], low)

        # core = inverse(mean K) / V + A^T diag(d) A / V^2
        unit = 3 / (mean[0][0] + mean[1][1] + mean[2][2])  # keeps the determinant in range
        mean = add_rows((zero, zero, zero), (unit, unit, unit), mean)
        core, per_volume = reciprocal(*mean, unit), 1 / volume
        for dof in range(offsets[vertex], offsets[vertex + 1]):
            upper[(dof - first) * (stride + 1)] = (1 - LEAST_SPREAD) * factors[dof, D]
            factors[dof, D] = 2 * stabilization / factors[dof, D]
            a = add_scaled(zero, per_volume, row_of(factors, dof, W))
            core = add_rows(core, add_scaled(zero, factors[dof, D], a), (a, a, a))

        for dof in range(offsets[vertex], offsets[vertex + 1]):
            half = times(core, row_of(factors, dof, P))
            weight = factors[dof, D] * per_volume
            for k in range(3):
                factors[dof, W + k] = half[k] / 2 - weight * factors[dof, W + k]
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
            p, w = row_of(factors, i, P), row_of(factors, i, W)
            for j in range(offsets[vertex], offsets[vertex + 1]):
                value = dot(p, row_of(factors, j, W)) + dot(w, row_of(factors, j, P))
                dense[entry] = value + factors[i, D] * (i == j)
                entry += 1


@kernel
def add_corner_masses(
    geometry: Corners, tensors: Array, factors: Array, chosen: Array, starts: Array, dense: Array
) -> None:
    """Add ``L`` to the dense blocks of the chosen vertices."""
    corner_offsets, cells, dofs, offsets, volumes, normal = geometry
    for vertex in range(len(chosen)):
        if not chosen[vertex]:
            continue
        first, size = offsets[vertex], offsets[vertex + 1] - offsets[vertex]
        for corner in range(corner_offsets[vertex], corner_offsets[vertex + 1]):
            cell = cells[corner]
            part = volumes[cell]
            dual = _dual_rows(factors, dofs, corner, part, normal)
            for i in range(dimension(normal)):
                weighted = times(tensor_of(tensors, cell), dual[i])
                for j in range(i + 1):
                    row, column = dofs[corner, i] - first, dofs[corner, j] - first
                    dense[starts[vertex] + row * size + column] += dot(weighted, dual[j]) / part
                    mirrored = dense[starts[vertex] + row * size + column]
                    dense[starts[vertex] + column * size + row] = mirrored


@kernel
def corner_loads(geometry: Corners, corners: Array, factors: Array, field: Array) -> Array:
    """Return each dof's flux through its dual face, or its circulation along its dual edge."""
    _, cells, dofs, _, volumes, normal = geometry
    loads = np.zeros(len(factors), dtype=field.dtype)
    for corner in range(len(corners)):
        dual = _dual_rows(factors, dofs, corner, volumes[cells[corner]], normal)
        for i in range(dimension(normal)):
            for k in range(3):
                loads[dofs[corner, i]] += dual[i][k] * field[corners[corner], k]
    return loads
