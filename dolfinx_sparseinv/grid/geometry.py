"""Volumes, gradients and vectors of cells.

Points have three coordinates and tensors nine entries, also in a plane. A triangle is treated as
a slab of unit depth: where a tetrahedron has a third edge, it has the plane's unit normal.
"""

import numpy as np

from .._jit import kernel, subroutine
from .._types import Array
from .._vectors import Matrix, Vector, between, cross, dimension, dot, row_of, tensor_of, times

#: The normal of the plane of a mesh with two coordinates. Tetrahedra ignore it.
UP = (0.0, 0.0, 1.0)

#: A cell is flat if its height is below this part of its size or of its coordinates.
_FLAT = 1e-13


@subroutine
def _cofactors(x: Array, cells: Array, cell: int, normal: Vector | None) -> tuple[Matrix, float]:
    """Return the cofactors of the edges from a cell's first vertex, and their determinant."""
    u, v = between(x, cells[cell, 0], cells[cell, 1]), between(x, cells[cell, 0], cells[cell, 2])
    w = between(x, cells[cell, 0], cells[cell, 3]) if normal is None else normal
    rows = cross(v, w, 1.0), cross(w, u, 1.0), cross(u, v, 1.0)
    return rows, dot(rows[2], w)


def signed_volumes(x: Array, cells: Array, normal: Vector) -> Array:
    """Return each cell's volume or area with its orientation; exactly zero if it is flat."""
    return _signed_volumes(x, cells, normal if cells.shape[1] == 3 else None)


def barycentric_gradients(x: Array, cells: Array, normal: Vector) -> Array:
    """Return the gradients of the hat functions, shape (cells, vertices, 3)."""
    return _gradients(x, cells, normal if cells.shape[1] == 3 else None)


@kernel
def _signed_volumes(x: Array, cells: Array, normal: Vector | None) -> Array:
    volumes, size = np.empty(len(cells)), dimension(normal) + 1
    factorial = (size - 1) * (size - 2)
    for cell in range(len(cells)):
        (f, g, h), determinant = _cofactors(x, cells, cell, normal)
        facet = reach = 0.0
        for k in range(3):
            facet = max(facet, abs(f[k]), abs(g[k]), abs(h[k]) * (size == 4))
            for i in range(size):
                reach = max(reach, abs(x[np.uint32(cells[cell, i]), k]))
        is_flat = not abs(determinant) > _FLAT * facet * reach
        volumes[cell] = 0.0 if is_flat else determinant / factorial
    return volumes


@kernel
def _gradients(x: Array, cells: Array, normal: Vector | None) -> Array:
    gradients = np.empty((len(cells), cells.shape[1], 3))
    for cell in range(len(cells)):
        (f, g, h), determinant = _cofactors(x, cells, cell, normal)
        scale = 1 / determinant
        for k in range(3):
            gradients[cell, 1, k], gradients[cell, 2, k] = scale * f[k], scale * g[k]
            gradients[cell, 0, k] = -scale * (
                f[k] + g[k] + (h[k] if dimension(normal) == 3 else 0.0)
            )
            if dimension(normal) == 3:
                gradients[cell, 3, k] = scale * h[k]
    return gradients


@kernel
def congruence(vectors: Array, tensors: Array, weights: Array) -> Array:
    """``weight * vectors @ tensor @ vectors.T`` in each cell, exactly symmetric."""
    count = vectors.shape[1]
    result = np.empty((len(vectors), count, count))
    rows = np.ascontiguousarray(vectors).reshape(-1, 3)
    for cell in range(len(vectors)):
        tensor = tensor_of(tensors, cell)
        for i in range(count):
            weighted = times(tensor, row_of(rows, cell * count + i, 0))
            for j in range(i + 1):
                value = weights[cell] * dot(weighted, row_of(rows, cell * count + j, 0))
                result[cell, i, j] = result[cell, j, i] = value
    return result


def entity_vectors(points: Array, normal: Vector | None = None) -> Array:
    """Return the area vectors of triangles, or the vectors of edges, from (..., vertices, 3).

    An edge is turned about the normal, if one is given.
    """
    first = points[..., 1, :] - points[..., 0, :]
    if points.shape[-2] == 3:
        return np.cross(first, points[..., 2, :] - points[..., 0, :]) / 2
    return first if normal is None else np.cross(first, normal)


def parity(rows: Array) -> Array:
    """The sign of the permutation that sorts each row."""
    before, after = np.triu_indices(rows.shape[-1], 1)
    return 1 - 2 * (np.count_nonzero(rows[..., before] > rows[..., after], axis=-1) % 2)
