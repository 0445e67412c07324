"""The edges of perfect conductors at which the field is singular."""

from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...grid.facets import closure
from ...grid.local import LocalGrid
from ...grid.splitting import patch_parts
from ...grid.wedges import Wedges, wedges_at

#: Facets that only stand for a smooth surface bend too. So a hinge is an edge if it bends by these
#: degrees: wherever it lies; beside a plane face; and between two faces that bend far less.
#: A round wire of five or more equal sides stays below the second.
_ACUTE, _SHARP, _BLUNT = 141.3, 72.3, 41.3

#: The most degrees by which a plane face bends, and the part of a bend that is far less.
_PLANE, _FAR_LESS = 0.05, 0.3


class SharpEdges(NamedTuple):
    """Mesh edges that the field goes round; on triangles, vertices. Each is listed at both ends.

    Attributes:
        ends: The label of that end, from `patch_parts`: cells behind a conductor have another.
        angles: That the field fills, in degrees. Beside a magnetic wall its mirror image counts.
        tangents: Unit vectors along the edge, shape (ends, 3).
        normals: Those across the plane that halves the angle.
        inward: Those in that plane that point into the metal.
    """

    ends: Array
    angles: Array
    tangents: Array
    normals: Array
    inward: Array

    def take(self, rows: Array) -> "SharpEdges":
        """Return those that a mask selects."""
        return SharpEdges(*(each[rows] for each in self))


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _off_the_hinge(grid: LocalGrid, wedges: Wedges) -> Array:
    """Return the corner of each wall's cell that is in the wall and off the hinge: (wedges, 2)."""
    hinges = grid.entities(grid.cell.dim - 2)
    is_hinge = hinges.of_cells[wedges.cells] == wedges.hinges[:, None, None]
    listed, walls = grid.cell.entities[hinges.dim], grid.cell.facets[wedges.facets]
    is_hinge &= (listed != wedges.facets[..., None, None]).all(axis=3)
    return walls.sum(axis=2) - listed[is_hinge.argmax(axis=2)].sum(axis=2)


def _is_beside_a_plane(grid: LocalGrid, wedges: Wedges, conducts: Array, bends: Array) -> Array:
    """Return whether a conducting wall of each wedge has a neighbour in its own plane."""
    if grid.cell.dim == 2:  # the segments of a curve bend alike, so none stands out by chance
        return np.ones(len(bends), dtype=bool)
    is_plane, chosen = np.zeros(grid.exterior.shape, dtype=bool), np.abs(bends) < _PLANE
    is_plane[wedges.cells[chosen], wedges.facets[chosen]] = True
    return (grid.cells.update(is_plane)[wedges.cells, wedges.facets] & conducts).any(axis=1)


def _is_between_smooth_faces(grid: LocalGrid, wedges: Wedges, bends: Array) -> Array:
    """Return whether the vertices next to each wedge's hinge, in both walls, bend far less."""
    own, most = grid.vertices.of_cells[wedges.cells[:, :1], wedges.corners], np.zeros(len(grid.x))
    np.maximum.at(most, own, np.abs(bends)[:, None])
    beside = grid.vertices.of_cells[wedges.cells, _off_the_hinge(grid, wedges)]
    return grid.vertices.halo.update(most)[beside].max(axis=1) < _FAR_LESS * bends


def sharp_edges(grid: LocalGrid, pec: Array, loaded: Array) -> tuple[SharpEdges, Array]:
    """Find the rims of sheets and the re-entrant edges of solid metal. Collective.

    Args:
        grid: The cells.
        pec: Whether each facet of each cell conducts perfectly, shape (cells, facets).
        loaded: Whether it is a port, an impedance or absorbing. Metal has no edge along those.

    Returns:
        The edges at complete vertices; and the label of each corner, shape (cells, vertices).
    """
    wedges = wedges_at(grid, pec)
    conducts = pec[wedges.cells, wedges.facets]
    angles = np.where(conducts.all(axis=1), 1, 2) * wedges.angles
    is_loaded = closure(loaded, grid.entities(grid.cell.dim - 2))[wedges.hinges]
    bends = np.where(conducts.any(axis=1) & ~is_loaded, angles - 180, 0.0)
    least = np.where(_is_beside_a_plane(grid, wedges, conducts, angles - 180), _SHARP, _ACUTE)
    is_sharp = bends > np.where(_is_between_smooth_faces(grid, wedges, bends), _BLUNT, least)
    wedges, conducts = Wedges(*(each[is_sharp] for each in wedges)), conducts[is_sharp]

    x = grid.points[grid.cell_points[wedges.cells[:, :1], wedges.corners]]
    along = x[:, 1] - x[:, 0] if grid.cell.dim == 3 else np.tile(grid.plane.normal, (len(x), 1))
    signs = np.where(conducts.all(axis=1, keepdims=True), [1, -1], ~conducts)
    normals = _unit(np.einsum("wk,wki->wi", signs, wedges.normals))
    inward = _unit(np.cross(along, normals))
    walls = grid.facet_corners(wedges.cells.ravel(), wedges.facets.ravel()).mean(axis=1)
    tips = grid.points[grid.cell_points[wedges.cells, _off_the_hinge(grid, wedges)]]
    to_walls = tips - walls.reshape(tips.shape)
    inward *= np.sign(np.einsum("wk,wki,wi->w", conducts, to_walls, inward))[:, None]
    labels = patch_parts(grid, 0, pec)[0]
    columns = angles[is_sharp], _unit(along), normals, inward
    ends = labels[wedges.cells[:, :1], wedges.corners].ravel()
    return SharpEdges(ends, *(each.repeat(x.shape[1], axis=0) for each in columns)), labels
