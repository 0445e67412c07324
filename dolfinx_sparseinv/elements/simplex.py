"""The triangle and the tetrahedron whose vertices are in ascending global order.

With that order an edge or a face has the same orientation in every cell that holds it, so
incidence is the same table in all cells.
"""

import itertools
import math

import basix
import numpy as np

from .._types import Array


class Simplex:
    """A reference cell. A *facet* is a face of a tetrahedron, or an edge of a triangle.

    Attributes:
        size: Its number of vertices, and of facets.
        entities: The vertices of each entity, by dimension.
        facets: Those of the facets. Facet ``i`` is opposite vertex ``i``.
        incidence: The derivative from each dimension to the next; the last for a cell of positive
            orientation.
        vertices: Their reference coordinates.
        orders: All permutations of the vertices, in lexicographic order.
        centroid: As one row of barycentric coordinates.
    """

    def __init__(self, dim: int, name: str, plural: str) -> None:
        self.dim, self.size, self.name, self.plural = dim, dim + 1, name, plural
        self.basix_type = getattr(basix.CellType, name)
        self.entities = tuple(
            np.array(list(itertools.combinations(range(self.size), k + 1))[:: -1 if k else 1])
            for k in range(self.size)
        )
        self.facets = self.entities[dim - 1]
        self.incidence = tuple(self._incidence(k) for k in range(dim))
        self.centroid = np.full((1, self.size), 1 / self.size)
        self.vertices = np.eye(self.size)[:, 1:]
        self.orders = np.array(list(itertools.permutations(range(self.size))))
        self.volume = 1 / math.factorial(dim)

    def _incidence(self, dim: int) -> Array:
        lower = self.entities[dim].tolist()
        matrix = np.zeros((len(self.entities[dim + 1]), len(lower)))
        for row, vertices in enumerate(self.entities[dim + 1].tolist()):
            for omitted in range(dim + 2):
                side = vertices[:omitted] + vertices[omitted + 1 :]
                matrix[row, lower.index(side)] = (-1) ** omitted
        return matrix

    def quadrature(self, degree: int) -> tuple[Array, Array]:
        """Barycentric points, none on a facet where data may jump, and weights that sum to one.

        At degrees 2 and 5, any order of the vertices gives the same points.
        """
        if degree == 2 and self.dim > 1:  # the one that is symmetric
            far = (self.size + 1 - np.sqrt(self.size + 1)) / (self.size * (self.size + 1))
            return far + (1 - self.size * far) * np.eye(self.size), self.centroid[0]
        rule = basix.QuadratureType.xiao_gimbutas if self.dim > 1 else basix.QuadratureType.default
        points, weights = basix.make_quadrature(self.basix_type, max(degree, 1), rule=rule)
        return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()

    def basix_numbers(self, dim: int) -> list[int]:
        """Basix's number of each of our entities of one dimension."""
        listed = [sorted(vertices) for vertices in basix.topology(self.basix_type)[dim]]
        return [listed.index(vertices) for vertices in self.entities[dim].tolist()]

    def on_facets(self, points: Array) -> Array:
        """Barycentric points of a facet as points of the cell, for each facet."""
        return points @ np.eye(self.size)[self.facets]

    def hat_mass(self) -> Array:
        """The means of the products of the hat functions."""
        return (1 + np.eye(self.size)) / (self.size * (self.size + 1))


SIMPLICES = {
    1: Simplex(1, "interval", "intervals"),
    2: Simplex(2, "triangle", "triangles"),
    3: Simplex(3, "tetrahedron", "tetrahedra"),
}
