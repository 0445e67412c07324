"""Facets as one of their cells sees them, with a rule to integrate over them."""

import numpy as np

from ..._types import Array
from ...elements.basis import interpolator
from ...elements.simplex import SIMPLICES
from ...grid.geometry import entity_vectors
from ...grid.local import LocalGrid


class Sides:
    """Pairs of a cell and one of its local facets, as in a side set.

    Args:
        grid: The cells.
        places: Ascending flat positions in the table of the cells' facets. They may repeat.

    Attributes:
        cell: The cell of each side. The sides of owned cells come first.
        local_facet: Which facet of that cell it is.
        owned: The sides of owned cells.
        corners: Which vertices of that cell it has.
        points: Their coordinates.
        simplex: That of a side.
        sizes: The length or the area of each in the mesh.
        areas: The same, or in a body of revolution the area that each sweeps out.
        rule: Barycentric points, and the part of each side's area that each stands for.
        reference_weights: Those parts on a straight side in a plane or in space.
    """

    def __init__(self, grid: LocalGrid, places: Array) -> None:
        self.grid = grid
        self.cell, self.local_facet = np.divmod(places, grid.cell.size)
        self.owned = slice(np.searchsorted(self.cell, grid.num_cells))
        self.corners = grid.cell.facets[self.local_facet]
        self.points = grid.facet_corners(self.cell, self.local_facet)
        self.simplex = SIMPLICES[grid.cell.dim - 1]
        degree = 16 if grid.revolution else 8 if grid.is_curved else 4
        points, self.reference_weights = self.simplex.quadrature(degree)
        self.sizes, parts = self._measures(points)
        self.areas = self.sizes
        if grid.revolution:
            parts = parts * self.circumferences(points)
            means = parts.sum(axis=1)
            self.areas, parts = self.sizes * means, parts / means[:, None]
        self.rule = points, parts

    def _measures(self, points: Array) -> tuple[Array, Array]:
        """Return each side's size, and the part of it for which each point of a rule stands."""
        if not self.grid.is_curved:
            sizes = np.linalg.norm(entity_vectors(self.points), axis=1)
            return sizes, np.broadcast_to(self.reference_weights, (len(sizes), len(points)))
        normals = self.grid.maps.on_facets(points, self.cell, self.local_facet)[1]
        parts = np.linalg.norm(normals, axis=2) * self.reference_weights
        return parts.sum(axis=1), parts / parts.sum(axis=1, keepdims=True)

    def positions(self, barycentric: Array, sides: Array | slice = slice(None)) -> Array:
        """Return the coordinates of points on some sides, shape (sides, points, 3)."""
        if not self.grid.is_curved:
            return barycentric @ self.points[sides]
        return self.grid.maps.on_facets(barycentric, self.cell[sides], self.local_facet[sides])[0]

    def circumferences(self, barycentric: Array) -> Array:
        """Return the weight of a body of revolution, or else ones, shape (sides, points)."""
        if self.grid.revolution:
            return self.grid.revolution.around(self.positions(barycentric), self.cell)
        return np.ones((len(self.cell), len(barycentric)))

    def corner_shares(self) -> Array:
        """Return the part of each side's area that lumping gives to each of its corners."""
        if not self.grid.revolution:
            return np.full(self.corners.shape, 1 / self.simplex.size)
        weights = self.grid.revolution.at_vertices(self.points)
        return weights / weights.sum(axis=1, keepdims=True)

    def shares(self, degree: int) -> Array:
        """Return the mean of each Lagrange function on each side, shape (sides, functions)."""
        return self.rule[1] @ interpolator(self.simplex, degree, self.rule[0])

    def masses(self, degree: int, sides: Array | slice = slice(None)) -> Array:
        """Return the means of their products on some sides, shape (sides, functions, functions)."""
        points, parts = self.rule
        values = interpolator(self.simplex, degree, points)
        return np.einsum("sq,qi,qj->sij", parts[sides], values, values)

    def corners_of(self, sides: Array) -> Array:
        """Return those of some marked sides, as flat positions in the table of vertices."""
        return (self.grid.cell.size * self.cell[:, None] + self.corners)[sides]

    def on_cells(self, sides: Array) -> Array:
        """Turn marks of sides into marks of the shape (cells, facets)."""
        marks = np.zeros((self.grid.cells.size, self.grid.cell.size), dtype=bool)
        marks[self.cell[sides], self.local_facet[sides]] = True
        return marks
