"""The angles that the cells fill between walls.

A *hinge* is where two facets of a cell meet: an edge of a tetrahedron, or a vertex of a triangle.
"""

from typing import NamedTuple

import numpy as np

from .._types import Array
from .facets import closure
from .local import LocalGrid
from .splitting import patch_parts


class Wedges(NamedTuple):
    """The cells around a hinge, from one wall to the next. A sheet's rim has one of a whole turn.

    Attributes:
        cells: The cell at each of a wedge's two walls, shape (wedges, 2).
        facets: Which of that cell's facets the wall is, in the same shape.
        normals: The walls' unit normals into those cells, shape (wedges, 2, 3).
        corners: The hinge's vertices in the first of the cells, shape (wedges, dim - 1).
        hinges: The hinge's number among the grid's entities.
        angles: In degrees, at the middle of the hinge. Curved cells count with their tangents.
    """

    cells: Array
    facets: Array
    normals: Array
    corners: Array
    hinges: Array
    angles: Array


def _inward_normals(grid: LocalGrid, cells: Array, hinge: Array, facets: Array) -> Array:
    """Return those of two facets at the middle of their hinge, shape (cells, 2, 3)."""
    dim, middle = grid.cell.dim, np.eye(grid.cell.size)[hinge].mean(axis=0, keepdims=True)
    slopes = np.linalg.inv(grid.maps.jacobians(middle, cells)[:, 0]).swapaxes(1, 2)[:, :dim]
    gradients = np.vstack([-np.ones(dim), np.eye(dim)])[facets] @ slopes
    return gradients / np.linalg.norm(gradients, axis=2, keepdims=True)


def wedges_at(grid: LocalGrid, walls: Array) -> Wedges:
    """Return the wedges at all hinges of some facets that have a complete vertex. Collective.

    Args:
        grid: The cells. Its boundary is a wall too, where it meets the given ones.
        walls: Marks of the shape (cells, facets), on both sides of a facet.
    """
    cell, dim = grid.cell, grid.cell.dim - 2
    hinges, listed = grid.entities(dim), cell.entities[dim]
    facets_at = np.array([np.setdiff1d(range(cell.size), hinge) for hinge in listed])
    parts, is_complete = patch_parts(grid, dim, walls)
    cells, numbers = np.nonzero((closure(walls, hinges) & is_complete)[hinges.of_cells])
    normals = np.empty((len(cells), 2, 3))
    for number, (hinge, facets) in enumerate(zip(listed, facets_at, strict=True)):
        chosen = numbers == number
        normals[chosen] = _inward_normals(grid, cells[chosen], hinge, facets)
    cosines = -np.einsum("ci,ci->c", normals[:, 0], normals[:, 1])
    wedge_of = np.unique(parts[cells, numbers], return_inverse=True)[1]
    angles = np.bincount(wedge_of, np.degrees(np.arccos(cosines.clip(-1, 1))))

    rows, sides = np.nonzero((walls | grid.exterior)[cells[:, None], facets_at[numbers]])
    order = np.argsort(wedge_of[rows], kind="stable").reshape(-1, 2)
    rows, sides = rows[order], sides[order]
    return Wedges(
        cells=cells[rows],
        facets=facets_at[numbers[rows], sides],
        normals=normals[rows, sides],
        corners=listed[numbers[rows[:, 0]]],
        hinges=hinges.of_cells[cells, numbers][rows[:, 0]],
        angles=angles[wedge_of[rows[:, 0]]],
    )
