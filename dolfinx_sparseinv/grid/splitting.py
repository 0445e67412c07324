"""Vertices with a copy for each part of their star.

A *side* is ``4 * cell + face of that cell``, as a corner is ``4 * cell + vertex of that cell``.
"""

import numpy as np

from .._collective import anywhere
from .._jit import kernel
from .._types import Array
from . import simplex
from .facets import closure
from .stars import Numbering, Stars


def inner_sides(faces: Numbering, heights: Array) -> Array:
    """The lower and the higher side of each face between two cells, the highest lower side first.

    All ranks list the faces that they share in the same order.
    """
    offsets, sides = simplex.group(faces.of_cells.ravel(), faces.size)
    inner = np.flatnonzero(np.diff(offsets) == 2)
    pairs = sides[offsets[inner, None] + np.arange(2)]
    both, names = heights[pairs >> 2], faces.cells.global_indices()[pairs >> 2]
    swap = (both[:, 0] > both[:, 1]) | ((both[:, 0] == both[:, 1]) & (names[:, 0] > names[:, 1]))
    pairs[swap] = pairs[swap, ::-1]
    return pairs[np.lexsort([faces.halo.global_indices()[inner], -np.minimum(*both.T)])]


@kernel
def _join_corners(
    sides: Array, face_corners: Array, heights: Array, peak: Array, contrast: float
) -> Array:
    """A representative of each corner's part. Each face in turn joins the parts on its sides."""
    root = np.arange(len(peak))
    for face in range(len(sides)):
        low, high = sides[face, 0], sides[face, 1]
        for k in range(3):
            a = (low & ~3) + face_corners[low & 3, k]
            b = (high & ~3) + face_corners[high & 3, k]
            while root[a] != a:
                root[a] = root[root[a]]
                a = root[a]
            while root[b] != b:
                root[b] = root[root[b]]
                b = root[b]
            lesser = min(peak[a], peak[b])
            if lesser <= contrast * heights[low >> 2] or lesser == np.inf:
                root[max(a, b)], peak[min(a, b)] = min(a, b), max(peak[a], peak[b])
    for corner in range(len(root)):
        root[corner] = root[root[corner]]
    return root


def _split(stars: Stars, root: Array, allowed: Array) -> Numbering:
    """The vertices, with a copy for each part at those that are allowed one."""
    table, count = stars.vertices.of_cells.ravel(), stars.cells.size_global
    parts = np.bincount(table[root == np.arange(len(root))], minlength=len(allowed))
    corners = np.flatnonzero((allowed & (parts > 1))[table])
    if not anywhere(stars.comm, len(corners)):
        return stars.vertices

    # All ranks order the parts of a star alike: by their lowest global cell.
    lowest, part = np.full(len(root), count), root[corners]
    np.minimum.at(lowest, part, stars.cells.global_indices()[corners >> 2])
    first_keys = table[corners].astype(np.int64) * count
    keys, index = np.unique(first_keys + lowest[part], return_inverse=True)
    copies = np.zeros(len(table), dtype=np.int64)
    copies[corners] = index - np.searchsorted(keys, first_keys)
    return stars.vertices.split(copies.reshape(-1, 4)[: stars.num_cells])


def cut_vertices(stars: Stars, cuts: Array) -> Numbering:
    """The vertices, with one copy for each part into which marked faces cut a star."""
    if not anywhere(stars.comm, cuts):
        return stars.vertices
    level = np.ones(stars.cells.size)
    sides = inner_sides(stars.faces, level)
    sides = sides[~cuts.ravel()[sides[:, 0]]]
    root = _join_corners(sides, simplex.ENTITIES[2], level, level.repeat(4), 1.0)
    return _split(stars, root, closure(cuts, stars.vertices) & stars.complete)


def peak_vertices(
    stars: Stars, sides: Array, heights: Array, contrast: float, pinned: Array
) -> Numbering:
    """The vertices, with one copy for each peak of the cells' heights in a star.

    Two peaks count as one unless every path between them, through the faces of `inner_sides`,
    falls below both by more than the contrast. Pinned corners make one peak above all others.
    """
    peaks = heights.repeat(4)
    peaks[pinned] = np.inf
    root = _join_corners(sides, simplex.ENTITIES[2], heights, peaks, contrast)
    return _split(stars, root, stars.complete)
