"""The tetrahedron whose vertices are in ascending global order, and kernels on lists of them.

With that order an edge or a face has the same orientation in every cell that holds it, so
incidence is the same table in all cells. Entities are listed as Basix lists them.
"""

import numpy as np

from .._jit import kernel
from .._types import Array

#: The vertices of each entity, by dimension. Face ``i`` is opposite vertex ``i``.
ENTITIES = (
    np.array([[0], [1], [2], [3]]),
    np.array([[2, 3], [1, 3], [1, 2], [0, 3], [0, 2], [0, 1]]),
    np.array([[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]]),
    np.array([[0, 1, 2, 3]]),
)


def _incidence(dim: int) -> Array:
    lower = ENTITIES[dim].tolist()
    matrix = np.zeros((len(ENTITIES[dim + 1]), len(lower)))
    for row, vertices in enumerate(ENTITIES[dim + 1].tolist()):
        for omitted in range(dim + 2):
            side = vertices[:omitted] + vertices[omitted + 1 :]
            matrix[row, lower.index(side)] = (-1) ** omitted
    return matrix


#: Gradient, curl and divergence; the last for a cell of positive orientation.
INCIDENCE = tuple(_incidence(dim) for dim in range(3))

#: The most cells around one vertex. Real meshes stay near 100; a dense block costs the cube.
MAX_VALENCE = 2000

#: A cell is flat if its height is below this part of its size or of its coordinates.
_FLAT = 1e-13


@kernel
def group(keys: Array, count: int) -> tuple[Array, Array]:
    """Offsets, and the positions of each key in turn. Keys outside ``range(count)`` are left."""
    offsets = np.zeros(count + 2, dtype=np.int32)
    for key in keys:
        if 0 <= key < count:
            offsets[key + 2] += 1
    for key in range(count):
        offsets[key + 2] += offsets[key + 1]
    positions = np.empty(offsets[count + 1], dtype=np.int32)
    for position in range(len(keys)):
        key = keys[position]
        if 0 <= key < count:
            positions[offsets[key + 1]] = position
            offsets[key + 1] += 1
    return offsets[: count + 1], positions


@kernel
def ascending_order(vertices: Array) -> Array:
    """``argsort`` of rows of four."""
    order = np.zeros(vertices.shape, dtype=np.int8)
    for cell in range(len(vertices)):
        for i in range(4):
            rank = 0
            for j in range(4):
                rank += vertices[cell, j] < vertices[cell, i]
            order[cell, rank] = i
    return order


@kernel
def reorder(table: Array, order: Array, places: Array) -> Array:
    """Each row of a table, in the order that ``places`` lists for its first three vertices."""
    result = np.empty((len(order), places.shape[3]), dtype=table.dtype)
    for cell in range(len(order)):
        a, b, c = np.uint8(order[cell, 0]), np.uint8(order[cell, 1]), np.uint8(order[cell, 2])
        for i in range(places.shape[3]):
            result[cell, i] = table[cell, places[a, b, c, i]]
    return result


@kernel
def vertices_of(cell_entities: Array, cell_vertices: Array, entities: Array, count: int) -> Array:
    """The vertices of each entity, in ascending global order."""
    result = np.empty((count, entities.shape[1]), dtype=cell_vertices.dtype)
    for cell in range(len(cell_entities)):
        for i in range(len(entities)):
            for j in range(entities.shape[1]):
                result[cell_entities[cell, i], j] = cell_vertices[cell, entities[i, j]]
    return result


@kernel
def _face_vector(x: Array, a: int, b: int, c: int) -> tuple[float, float, float]:
    u0, u1, u2 = x[b, 0] - x[a, 0], x[b, 1] - x[a, 1], x[b, 2] - x[a, 2]
    v0, v1, v2 = x[c, 0] - x[a, 0], x[c, 1] - x[a, 1], x[c, 2] - x[a, 2]
    return (u1 * v2 - u2 * v1) / 2, (u2 * v0 - u0 * v2) / 2, (u0 * v1 - u1 * v0) / 2


@kernel
def signed_volumes(x: Array, cells: Array) -> Array:
    """The volume of each cell, with its orientation; exactly zero if it is flat."""
    volumes = np.empty(len(cells))
    for cell in range(len(cells)):
        a, b, c, d = cells[cell, 0], cells[cell, 1], cells[cell, 2], cells[cell, 3]
        f, g, h = _face_vector(x, a, b, c), _face_vector(x, a, c, d), _face_vector(x, a, d, b)
        volume = area = reach = 0.0
        for k in range(3):
            volume += f[k] * (x[d, k] - x[a, k]) / 3
            area = max(area, abs(f[k]), abs(g[k]), abs(h[k]))
            reach = max(reach, abs(x[a, k]), abs(x[b, k]), abs(x[c, k]), abs(x[d, k]))
        volumes[cell] = volume if 3 * abs(volume) > _FLAT * area * reach else 0.0
    return volumes


@kernel
def barycentric_gradients(x: Array, cells: Array, volumes: Array) -> Array:
    """The gradients of the four hat functions of each cell, from signed volumes."""
    gradients = np.empty((len(cells), 4, 3))
    for cell in range(len(cells)):
        a, b, c, d = cells[cell, 0], cells[cell, 1], cells[cell, 2], cells[cell, 3]
        f, g, h = _face_vector(x, a, c, d), _face_vector(x, a, d, b), _face_vector(x, a, b, c)
        scale = 1 / (3 * volumes[cell])
        for k in range(3):
            gradients[cell, 0, k] = -scale * (f[k] + g[k] + h[k])
            gradients[cell, 1, k] = scale * f[k]
            gradients[cell, 2, k] = scale * g[k]
            gradients[cell, 3, k] = scale * h[k]
    return gradients


@kernel
def congruence(vectors: Array, tensors: Array, weights: Array) -> Array:
    """``weight * vectors @ tensor @ vectors.T`` in each cell, exactly symmetric."""
    count = vectors.shape[1]
    result = np.empty((len(vectors), count, count))
    for cell in range(len(vectors)):
        for i in range(count):
            u0, u1, u2 = vectors[cell, i, 0], vectors[cell, i, 1], vectors[cell, i, 2]
            v0 = tensors[cell, 0, 0] * u0 + tensors[cell, 0, 1] * u1 + tensors[cell, 0, 2] * u2
            v1 = tensors[cell, 1, 0] * u0 + tensors[cell, 1, 1] * u1 + tensors[cell, 1, 2] * u2
            v2 = tensors[cell, 2, 0] * u0 + tensors[cell, 2, 1] * u1 + tensors[cell, 2, 2] * u2
            for j in range(i + 1):
                value = v0 * vectors[cell, j, 0] + v1 * vectors[cell, j, 1]
                value = weights[cell] * (value + v2 * vectors[cell, j, 2])
                result[cell, i, j] = result[cell, j, i] = value
    return result


def entity_vectors(points: Array) -> Array:
    """Edge vectors from pairs of points, or face area vectors from triples."""
    first = points[..., 1, :] - points[..., 0, :]
    if points.shape[-2] == 2:
        return first
    return np.cross(first, points[..., 2, :] - points[..., 0, :]) / 2
