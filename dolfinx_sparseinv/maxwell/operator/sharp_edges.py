"""The edges of perfect conductors at which the field is singular."""

from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...grid.facets import closure
from ...grid.local import LocalGrid
from ...grid.splitting import patch_parts
from ...grid.wedges import Wedges, wedges_at

#: Above the first angle a hinge is an edge, and above the second if it lies between flat faces.
#: Facets that stand for a round wire of five or more sides stay below the first.
_SHARP, _BLUNT = 252.3, 221.3

#: A face is flat beside an edge if its hinges bend by less than this part of the edge's bend.
_FLAT = 0.3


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


def _wall_vertices(grid: LocalGrid, wedges: Wedges) -> Array:
    """Return those of both walls, shape (wedges, 2, dim)."""
    return grid.vertices.of_cells[wedges.cells[..., None], grid.cell.facets[wedges.facets]]


def _is_between_flat_faces(grid: LocalGrid, wedges: Wedges, bends: Array) -> Array:
    """Return whether the vertices next to each wedge's hinge, in both walls, bend far less."""
    own, most = grid.vertices.of_cells[wedges.cells[:, :1], wedges.corners], np.zeros(len(grid.x))
    np.maximum.at(most, own, np.abs(bends)[:, None])
    most, in_walls = grid.vertices.halo.update(most), _wall_vertices(grid, wedges)
    is_beside = (in_walls[..., None] != own[:, None, None]).all(axis=3)
    return (most[in_walls] * is_beside).max(axis=(1, 2)) < _FLAT * bends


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
    is_sharp = bends > np.where(_is_between_flat_faces(grid, wedges, bends), _BLUNT, _SHARP) - 180
    wedges, conducts = Wedges(*(each[is_sharp] for each in wedges)), conducts[is_sharp]

    x = grid.x[grid.vertices.of_cells[wedges.cells[:, :1], wedges.corners]]
    along = x[:, 1] - x[:, 0] if grid.cell.dim == 3 else np.tile(grid.plane.normal, (len(x), 1))
    signs = np.where(conducts.all(axis=1, keepdims=True), [1, -1], ~conducts)
    normals = _unit(np.einsum("wk,wki->wi", signs, wedges.normals))
    inward = _unit(np.cross(along, normals))
    to_walls = grid.x[_wall_vertices(grid, wedges)].mean(axis=2) - x[:, :1]
    inward *= np.sign(np.einsum("wk,wki,wi->w", conducts, to_walls, inward))[:, None]
    labels = patch_parts(grid, 0, pec)[0]
    columns = angles[is_sharp], _unit(along), normals, inward
    ends = labels[wedges.cells[:, :1], wedges.corners].ravel()
    return SharpEdges(ends, *(each.repeat(x.shape[1], axis=0) for each in columns)), labels
