"""Where the nodes of a scalar potential lie in the reference cell."""

from typing import NamedTuple

import numpy as np

from .._types import Array
from .basis import lattice, places_in
from .simplex import SIMPLICES, Simplex


class Placement(NamedTuple):
    """Where the nodes lie in a cell.

    Attributes:
        points: Their barycentric coordinates.
        on_facets: Those of each facet, in the order of its `lattice`.
        side_degree: Of the potential on a facet.
    """

    points: Array
    on_facets: Array
    side_degree: int


def lagrange_placement(cell: Simplex, degree: int) -> Placement:
    """Return the nodes of a continuous potential of this degree."""
    points, on_facet = lattice(cell, degree), lattice(SIMPLICES[cell.dim - 1], degree)
    return Placement(points, places_in(points, cell.on_facets(on_facet)), degree)


def facet_placement(cell: Simplex, degree: int) -> Placement:
    """Return the nodes of a potential of this degree on each facet alone, as in hybridisation."""
    points = cell.on_facets(lattice(SIMPLICES[cell.dim - 1], degree))
    numbers = np.arange(points[..., 0].size).reshape(cell.size, -1)
    return Placement(points.reshape(-1, cell.size), numbers, degree)
