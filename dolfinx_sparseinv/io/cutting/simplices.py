"""Which simplices a cell is cut into.

Each quadrangle gets a diagonal, and each cell joins one apex to the triangles of its surface. Both
choices follow from coordinates alone. So neighbours agree with no message between them, on any
numbering, and so do faces that a translation maps onto each other.
"""

from typing import NamedTuple

import numpy as np

from ..._collective import format_point
from ..._jit import kernel, subroutine
from ..._types import Array
from ..._vectors import Vector, between, cross, dot
from ...elements.basis import lattice
from ...elements.simplex import SIMPLICES
from ...grid.checks import check_finite
from ...grid.geometry import signed_volumes
from ...grid.maps import CellMaps, determinants
from ..formats.shapes import Shape
from .sites import Sites

# No round numbers, which a regular mesh would meet to within rounding.
#: A diagonal gives way to the other if its lesser triangle is below this part of the other's.
_LOPSIDED = 0.4937
#: A cut serves if its least Jacobian is above this part of the mean; below the second it fails.
_GOOD, _FLAT = 0.2473, 1e-8
#: The worth of a cut from the centre, which makes twice the simplices.
_CENTRE = 0.4913

#: The two triangles of a quadrangle, for the diagonal from its corner 0 and for the other.
HALVES = np.array([[[0, 1, 2], [0, 2, 3]], [[0, 1, 3], [1, 2, 3]]])


def vertex_ranks(x: Array) -> Array:
    """Return each point's place in an order that neither numbers nor a translation change."""
    heights = x[:, 0] + 0.6180339887 * x[:, 1] + 0.0041421356 * x[:, 2]
    ranks = np.empty(len(x), dtype=np.int32)
    ranks[np.lexsort([*x.T, heights])] = np.arange(len(x))
    return ranks


@subroutine
def _corner_area(x: Array, before: int, corner: int, after: int, normal: Vector) -> float:
    return dot(cross(between(x, corner, after), between(x, corner, before), 1.0), normal)


@kernel
def diagonals(x: Array, ranks: Array, quadrangles: Array) -> Array:
    """Return the row of `HALVES` for each quadrangle: from its first vertex, unless lopsided."""
    result = np.empty(len(quadrangles), dtype=np.int8)
    for k in range(len(quadrangles)):
        row, first = quadrangles[k], 0
        for corner in range(1, 4):
            if ranks[row[corner]] < ranks[row[first]]:
                first = corner
        a, b, c, d = row[first], row[(first + 1) % 4], row[(first + 2) % 4], row[(first + 3) % 4]
        if ranks[d] < ranks[b]:  # so that both of its cells round alike
            b, d = d, b
        normal = cross(between(x, a, c), between(x, b, d), 1.0)
        usual = min(_corner_area(x, a, b, c, normal), _corner_area(x, c, d, a, normal))
        other = min(_corner_area(x, d, a, b, normal), _corner_area(x, b, c, d, normal))
        result[k] = (first + (usual < _LOPSIDED * other)) % 2
    return result


def quadrangles_of(shape: Shape, cells: Array) -> Array:
    """Return the four-sided facets of some cells, cell by cell, shape (facets, 4)."""
    corners = [corner for facet in shape.facets if len(facet) == 4 for corner in facet]
    return cells.take(np.array(corners, dtype=int), axis=1).reshape(-1, 4)


def _surfaces(shape: Shape, halves: Array) -> Array:
    """Return the corners of the simplices that bound each cell, shape (cells, simplices, dim)."""
    whole = np.array([f for f in shape.facets if len(f) < 4], np.int8).reshape(-1, shape.dim)
    parts = [np.broadcast_to(whole, (len(halves), *whole.shape))]
    for facet, column in zip((f for f in shape.facets if len(f) == 4), halves.T, strict=True):
        parts.append(np.array(facet, dtype=np.int8)[HALVES][column])
    return np.concatenate(parts, axis=1)


def are_proper(simplices: Array) -> Array:
    """Return whether the two or three vertices of each simplex differ."""
    first, second, last = (simplices[..., k] for k in (0, 1, -1))
    return (first != second) & (first != last) & ((second != last) | (simplices.shape[-1] == 2))


class _Cones(NamedTuple):
    """Simplices that join each cell's apex to its surface.

    Attributes:
        cells: The cell of each simplex, ascending.
        simplices: Its corners.
        qualities: For each cell, the least Jacobian over the mean; at most 0 if the cut is invalid.
        signs: Of each cell's orientation.
    """

    cells: Array
    simplices: Array
    qualities: Array
    signs: Array


def _jacobians(sites: Sites, x: Array, normal: Vector, cells: Array, simplices: Array) -> Array:
    """Return a multiple of their determinants, shape (simplices, points)."""
    cell = SIMPLICES[sites.shape.dim]
    nodes = x.shape[1] * cells[:, None] + sites.of(simplices, lattice(cell, sites.degree))
    if sites.degree == 1:
        return signed_volumes(x.reshape(-1, 3), nodes.astype(np.int32), normal)[:, None]
    maps = CellMaps(cell, x.reshape(-1, 3), nodes, normal, np.ones(len(nodes), dtype=bool))
    return determinants(maps.jacobians(lattice(cell, sites.degree + 1)))


def _cones(
    sites: Sites, normal: Vector, x: Array, surfaces: Array, ranks: Array, apexes: Array
) -> _Cones:
    count, rows = len(x), np.arange(len(x))
    vertices = ranks.take(ranks.shape[1] * rows[:, None, None] + surfaces)
    has_apex = (vertices == ranks[rows, apexes][:, None, None]).any(axis=2)
    is_kept = are_proper(vertices) & ~has_apex
    cells = np.nonzero(is_kept)[0]
    simplices = np.column_stack([apexes[cells].astype(np.int8), surfaces[is_kept]])

    sizes = _jacobians(sites, x, normal, cells, simplices)
    totals, least = np.bincount(cells, sizes.mean(axis=1), count), np.full(count, np.inf)
    with np.errstate(all="ignore"):  # a flat cell has no mean
        means = totals / np.bincount(cells, minlength=count)
        np.minimum.at(least, cells, (sizes / means[cells, None]).min(axis=1))
    # An apex off the diagonal of its own face would make a sliver of that face.
    first = sum(len(facet) < 4 for facet in sites.shape.facets)
    has_apex, is_kept = (each[:, first:].reshape(count, -1, 2) for each in (has_apex, is_kept))
    is_valid = np.isfinite(least) & ~(has_apex[..., ::-1] & is_kept).any(axis=(1, 2))
    return _Cones(cells, simplices, np.where(is_valid, least, 0.0), np.sign(totals))


def _best_apexes(sites: Sites, normal: Vector, x: Array, surfaces: Array, ranks: Array) -> Array:
    """Return the corner, or the centre, from which each cell is cut best."""
    candidates = np.argsort(ranks, axis=1, kind="stable")
    trials = (_cones(sites, normal, x, surfaces, ranks, each) for each in candidates.T)
    scores = np.column_stack([trial.qualities for trial in trials])
    scores[:, -1] *= _CENTRE
    scores *= 1 - 1e-6 * np.arange(scores.shape[1])  # the earlier of equals, whatever the rounding
    return candidates[np.arange(len(x)), scores.argmax(axis=1)]


def cut_cells(
    sites: Sites, x: Array, normal: Vector, ranks: Array, halves: Array
) -> tuple[Array, Array]:
    """Cut cells of one shape into simplices of positive orientation.

    Args:
        sites: Those of the shape.
        x: Their positions in each cell, shape (cells, sites, 3).
        normal: Of the plane of quadrangles.
        ranks: Of each cell's vertices, from `vertex_ranks`.
        halves: The `diagonals` of its four-sided facets, shape (cells, facets).

    Returns:
        The cell of each simplex, ascending; and its corners, among which the centre may be.

    Raises:
        ValueError: If no cut of some cell is valid.
    """
    shape, surfaces = sites.shape, _surfaces(sites.shape, halves)
    check_finite(x)
    ranks = np.pad(ranks, [(0, 0), (0, 1)], constant_values=np.iinfo(ranks.dtype).max)
    apexes = ranks.argmin(axis=1)
    cones = _cones(sites, normal, x, surfaces, ranks, apexes)
    if (poor := cones.qualities < _GOOD).any():
        apexes[poor] = _best_apexes(sites, normal, x[poor], surfaces[poor], ranks[poor])
        cones = _cones(sites, normal, x, surfaces, ranks, apexes)
    cells, simplices, qualities, signs = cones
    if len(bad := x[qualities <= _FLAT]):
        corners = bad[0, sites.of(np.arange(shape.size)[:, None], np.ones((1, 1)))[:, 0]]
        gaps = np.abs(corners - corners[:, None]).max(axis=2)
        own = ranks[qualities <= _FLAT][0, :-1]
        has_twins = (gaps[own != own[:, None]] <= _FLAT * gaps.max()).any()
        raise ValueError(
            f"the {shape.name} at {format_point(bad[0, -1])} is flat, or too warped to be cut into "
            f"{SIMPLICES[shape.dim].plural}"
            + ("; two of its vertices coincide, so merge them into one node" if has_twins else "")
        )
    is_inverted = signs[cells] < 0
    simplices[is_inverted, :2] = simplices[is_inverted, 1::-1]
    return cells, simplices


def chunks(sites: Sites, count: int) -> list[slice]:
    """Return runs of so many cells, each short enough for `cut_cells` to need little memory."""
    length = 1 + 100_000 // (len(sites.members) * sites.degree)
    return [slice(start, start + length) for start in range(0, count, length)]
