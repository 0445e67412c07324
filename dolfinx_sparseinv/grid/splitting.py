"""Vertices with a copy for each part of their patch.

A *side* is a flat position in the table of the cells' facets, as a corner is in that of vertices.
"""

from typing import Any

import numpy as np

from .._collective import global_any
from .._jit import kernel
from .._types import Array
from .bodies import find_root
from .facets import closure
from .local import LocalGrid
from .numbering import Numbering
from .plane import UNSYMMETRIC
from .tables import group


def inner_sides(faces: Numbering, heights: Array) -> Array:
    """The lower and the higher side of each face between two cells, the highest lower side first.

    All ranks list the faces that they share in the same order.
    """
    offsets, sides = group(faces.of_cells.ravel(), faces.size)
    inner = np.flatnonzero(np.diff(offsets) == 2)
    pairs = sides[offsets[inner, None] + np.arange(2)]
    cells = pairs // faces.of_cells.shape[1]
    both, names = heights[cells], faces.cells.global_indices()[cells]
    swap = (both[:, 0] > both[:, 1]) | ((both[:, 0] == both[:, 1]) & (names[:, 0] > names[:, 1]))
    pairs[swap] = pairs[swap, ::-1]
    return pairs[np.lexsort([faces.halo.global_indices()[inner], -np.minimum(*both.T)])]


def interfaces(grid: LocalGrid, values: Array) -> Array:
    """Whether each facet of each cell has another value, of any shape, in the cell behind it."""
    sides = inner_sides(grid.facets, np.ones(len(values)))
    marks = np.zeros(grid.exterior.shape, dtype=bool)
    rows = values.reshape(len(values), np.prod(values.shape[1:], dtype=int))
    near, far = rows[sides.T // grid.cell.size]
    jumps = (np.abs(near - far) > 1e-10 * np.abs(near).max(axis=1, keepdims=True)).any(axis=1)
    marks.ravel()[sides[jumps]] = True
    return marks


@kernel
def _join_corners(
    sides: Array, face_corners: Array, heights: Array, peak: Array, contrast: float
) -> Array:
    """A representative of each corner's part. Each face in turn joins the parts on its sides."""
    root, size, width = np.arange(len(peak)), len(face_corners), face_corners.max() + 1
    for face in range(len(sides)):
        low, low_side = divmod(sides[face, 0], size)
        high, high_side = divmod(sides[face, 1], size)
        for k in range(face_corners.shape[1]):
            a = find_root(root, width * low + face_corners[low_side, k])
            b = find_root(root, width * high + face_corners[high_side, k])
            lesser = min(peak[a], peak[b])
            if lesser <= contrast * heights[low] or lesser == np.inf:
                root[max(a, b)], peak[min(a, b)] = min(a, b), max(peak[a], peak[b])
    for corner in range(len(root)):
        root[corner] = root[root[corner]]
    return root


def _split(entities: Numbering, root: Array, allowed: Array) -> Numbering:
    """The vertices or edges, with a copy for each part at those that are allowed one."""
    cells, width = entities.cells, entities.of_cells.shape[1]
    table, count = entities.of_cells.ravel(), cells.size_global
    parts = np.bincount(table[root == np.arange(len(root))], minlength=len(allowed))
    corners = np.flatnonzero((allowed & (parts > 1))[table])
    if not global_any(cells.comm, len(corners)):
        return entities

    # All ranks order the parts of a patch alike: by their lowest global cell.
    lowest, part = np.full(len(root), count), root[corners]
    np.minimum.at(lowest, part, cells.global_indices()[corners // width])
    first_keys = table[corners].astype(np.int64) * count
    keys, index = np.unique(first_keys + lowest[part], return_inverse=True)
    copies = np.zeros(len(table), dtype=np.int64)
    copies[corners] = index - np.searchsorted(keys, first_keys)
    return entities.split(copies.reshape(-1, width)[: cells.num_owned])


def _parts(
    grid: LocalGrid, dim: int, sides: Array, heights: Array, peaks: Array, contrast: float
) -> tuple[Array, Array]:
    """Return `_join_corners` at the vertices or edges, and whether each one's patch is all here."""
    listed = grid.cell.entities[dim]
    in_faces = np.array([np.flatnonzero((listed != k).all(axis=1)) for k in range(grid.cell.size)])
    complete = grid.complete[grid.vertices_of(grid.entities(dim))].any(axis=1)
    return _join_corners(sides, in_faces, heights, peaks, contrast), complete


def patch_parts(grid: LocalGrid, dim: int, cuts: Array) -> tuple[Array, Array]:
    """Find the parts into which marked faces cut the patch of each vertex or edge. It is local.

    Returns:
        A label of the part, for each such entity of each cell; and whether each entity's patch is
        all here, without which its labels mean nothing.
    """
    level, shape = np.ones(grid.cells.size), grid.entities(dim).of_cells.shape
    sides = inner_sides(grid.facets, level)
    sides = sides[~cuts.ravel()[sides[:, 0]]]
    root, complete = _parts(grid, dim, sides, level, level.repeat(shape[1]), 1.0)
    return root.reshape(shape), complete


def cut_apart(grid: LocalGrid, dim: int, cuts: Array, voids: Array | None = None) -> Numbering:
    """The vertices or edges, with one copy for each part into which marked faces cut a patch.

    Cells that are marked as voids join no two parts, and go with one of those beside them.
    """
    entities = grid.entities(dim)
    if not global_any(grid.comm, cuts):
        return entities
    level = np.ones(grid.cells.size) if voids is None else 1.0 - voids
    sides = inner_sides(grid.facets, level)
    sides, peaks = sides[~cuts.ravel()[sides[:, 0]]], level.repeat(entities.of_cells.shape[1])
    if voids is not None:  # positions decide where they go, so that the partition does not
        cells, faces = np.divmod(sides[:, 0], grid.cell.size)
        positions = (grid.x[grid.facet_vertices(cells, faces)] * UNSYMMETRIC).sum(axis=(1, 2))
        sides = sides[np.lexsort([positions, voids[cells]])]
    root, complete = _parts(grid, dim, sides, level, peaks, 1.0)
    return _split(entities, root, closure(cuts, entities) & complete)


def split_at_peaks(
    grid: LocalGrid, dim: int, sides: Array, heights: Array, contrast: float, pinned: Any = slice(0)
) -> Numbering:
    """The vertices or edges, with one copy for each peak of the cells' heights in a patch.

    Two peaks count as one unless every path between them, through the faces of `inner_sides`,
    falls below both by more than the contrast. Pinned corners make one peak above all others.
    """
    peaks = heights.repeat(len(grid.cell.entities[dim]))
    peaks[pinned] = np.inf
    return _split(grid.entities(dim), *_parts(grid, dim, sides, heights, peaks, contrast))


def pinches(
    grid: LocalGrid, vertices: Numbering, sides: Array, heights: Array, contrast: float, pinned: Any
) -> Array:
    """The points at which one of these vertices joins peaks that `split_at_peaks` would part."""
    parts = split_at_peaks(grid, 0, sides, heights, contrast, pinned)
    if parts is grid.vertices:
        return np.empty((0, 3))
    peaks, table, corners = (each.of_cells.ravel() for each in (parts, vertices, grid.vertices))
    heights = heights.repeat(grid.cell.size)
    heights[pinned] = np.inf
    tops = np.zeros(parts.size)
    np.maximum.at(tops, peaks, heights)
    # Only each part's highest cells count, since the low ones may go with either.
    is_top = (heights == tops[peaks]) & grid.complete[corners]
    pairs = np.unique(np.column_stack([table, peaks])[is_top], axis=0)
    return grid.x[corners[(np.bincount(pairs[:, 0], minlength=vertices.size) > 1)[table]]]
