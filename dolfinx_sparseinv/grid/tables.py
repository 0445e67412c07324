"""Kernels on the tables that list each cell's vertices and other entities."""

import numpy as np

from .._jit import kernel
from .._types import Array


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
    """``argsort`` of short rows."""
    order = np.zeros(vertices.shape, dtype=np.int8)
    for cell in range(len(vertices)):
        for i in range(vertices.shape[1]):
            rank = 0
            for j in range(vertices.shape[1]):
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
def row_numbers(rows: Array) -> Array:
    """A number for each row, in the order of first appearance, equal just where rows are."""
    count, width = 0, rows.shape[1]
    bits = np.uint64(np.log2(len(rows) + 1) + 2)
    firsts, numbers = np.full(1 << bits, -1, np.int32), np.empty(len(rows), np.int32)
    for row in range(len(rows)):
        mixed = np.uint64(0)
        for k in range(width):
            mixed = (mixed + np.uint64(rows[row, k])) * np.uint64(0x9E3779B97F4A7C15)
        bucket = np.int64(mixed >> (np.uint64(64) - bits))
        while firsts[bucket] >= 0:
            k = 0
            while k < width and rows[firsts[bucket], k] == rows[row, k]:
                k += 1
            if k == width:
                break
            bucket = (bucket + 1) & (len(firsts) - 1)
        if firsts[bucket] < 0:
            firsts[bucket], numbers[row] = row, count
            count += 1
        else:
            numbers[row] = numbers[firsts[bucket]]
    return numbers


@kernel
def _bisected(points: Array) -> Array:
    order, pending = np.arange(len(points)), [(0, len(points))]
    while pending:
        first, last = pending.pop()
        if last - first > 8:
            part = order[first:last]
            keys = points[part, 0]
            for axis in range(1, 3):
                others = points[part, axis]
                keys = others if others.std() > keys.std() else keys
            half = len(part) // 2
            order[first:last] = part[np.argpartition(keys, half)]
            pending.extend([(first, first + half), (first + half, last)])
    return order


def along_curve(points: Array) -> Array:
    """An order in which points that follow each other are near, at every scale."""
    return _bisected(np.ascontiguousarray(points))
