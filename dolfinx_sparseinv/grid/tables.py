"""Kernels on the tables that list each cell's vertices and other entities."""

import numpy as np

from .._jit import kernel, subroutine
from .._types import Array


@kernel
def group(keys: Array, count: int) -> tuple[Array, Array]:
    """Sort positions by their keys, as CSR offsets and entries. Keys out of range are left out."""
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


def ranges(starts: Array, lengths: Array) -> Array:
    """Return the integers of several ranges, one range after the other."""
    shifts = starts - (np.cumsum(lengths) - lengths)
    return np.arange(lengths.sum()) + shifts.repeat(lengths)


@kernel
def ascending_order(vertices: Array) -> Array:
    """Return the ``argsort`` of each short row, whose entries must differ."""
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


@subroutine
def _widest_axis(points: Array, order: Array, first: int, last: int) -> int:
    """Return the axis along which the points of a range of ``order`` have the most variance."""
    widest, most = 0, -1.0
    for axis in range(3):
        origin, total, squares = points[order[first], axis], 0.0, 0.0
        for index in range(first, last):
            offset = points[order[index], axis] - origin
            total, squares = total + offset, squares + offset * offset
        variance = squares - total * total / (last - first)
        if variance > most:
            widest, most = axis, variance
    return widest


@subroutine
def _partition(points: Array, axis: int, order: Array, low: int, high: int, middle: int) -> None:
    """Hoare's selection: in ``order[low : high + 1]``, put the lower points before ``middle``."""
    while low < high:
        pivot, i, j = points[order[middle], axis], low, high
        while i <= j:
            while points[order[i], axis] < pivot:
                i += 1
            while points[order[j], axis] > pivot:
                j -= 1
            if i <= j:
                order[i], order[j] = order[j], order[i]
                i, j = i + 1, j - 1
        low, high = (i if j < middle else low), (j if middle < i else high)


@kernel
def _bisect(points: Array, order: Array) -> None:
    """Reorder by recursive coordinate bisection. NumPy's calls would compile ten times as long."""
    parts = 1
    while len(order) > 8 * parts:
        for part in range(parts):
            first, last = part * len(order) // parts, (part + 1) * len(order) // parts
            middle = (2 * part + 1) * len(order) // (2 * parts)
            axis = _widest_axis(points, order, first, last)
            _partition(points, axis, order, first, last - 1, middle)
        parts *= 2


def along_curve(points: Array) -> Array:
    """Return an order of points in which those that follow each other are near, at every scale."""
    _bisect(np.ascontiguousarray(points), order := np.arange(len(points)))
    return order
