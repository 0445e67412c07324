"""The points of a cell at which the nodes of its simplices may lie, and where its map puts them."""

import itertools
from collections.abc import Sequence

import numpy as np

from ..._types import Array
from ...elements.basis import repeated_vertices
from ..formats.shapes import Shape

#: By dimension, the highest degree of the cells that keep their curvature.
_HIGHEST_DEGREE = {2: 10, 3: 6}


class Sites:
    """The means of any ``degree`` of a shape's corners and its centre, which is one more corner.

    Attributes:
        shape: Of the cell.
        degree: Of its simplices.
        members: The corners whose mean each site is, ascending: shape (sites, degree).
    """

    def __init__(self, shape: Shape, degree: int) -> None:
        self.shape, self.degree = shape, degree
        choices = itertools.combinations_with_replacement(range(shape.size + 1), degree)
        self.members = np.array(list(choices))
        self._digits = (shape.size + 1) ** np.arange(degree)[::-1]

    def of(self, simplices: Array, nodes: Array) -> Array:
        """Return the site of each barycentric node in each of some simplices of corners."""
        if self.degree == 1:
            return simplices[:, nodes.argmax(axis=1)]
        members = np.sort(simplices[:, repeated_vertices(nodes, self.degree)], axis=2)
        return np.searchsorted(self.members @ self._digits, members @ self._digits)

    def points(self, twins: Sequence[int] = ()) -> Array:
        """Return their reference coordinates.

        Args:
            twins: For a collapsed cell, the first corner with the same vertex as each. A site then
                lies between the nearest of the corners that its members stand for.
        """
        corners = np.vstack([self.shape.corners, self.shape.corners.mean(axis=0)])
        if len(set(twins)) == len(twins):
            return corners[self.members].mean(axis=1)
        labels = np.append(twins, self.shape.size)
        alike = np.sort(labels[self.members], axis=1) @ self._digits
        is_alike, spreads = alike[:, None] == alike, corners[self.members].var(axis=1).sum(axis=1)
        least = np.where(is_alike, spreads, np.inf).min(axis=1, keepdims=True)
        is_nearest = is_alike & (spreads < least + 1e-9)
        return is_nearest @ self.points() / is_nearest.sum(axis=1, keepdims=True)


def _exponents(shape: Shape, degree: int) -> Array:
    """Return those of the shape's Lagrange space, first the ones that serendipity cells keep."""
    powers = np.indices((degree + 1,) * shape.dim).reshape(shape.dim, -1).T
    orders, plane = powers, powers[:, :2].sum(axis=1)
    if shape.name == "prism":
        powers, orders = (a[plane <= degree] for a in (powers, np.c_[plane, powers[:, 2]]))
    elif shape.name == "pyramid":
        powers = orders = powers[powers[:, :2].max(axis=1) + powers[:, 2] <= degree]
    return powers[np.argsort((orders * (orders > 1)).sum(axis=1), kind="stable")]


def _monomials(shape: Shape, exponents: Array, points: Array) -> Array:
    """Return their values, shape (points, monomials). A pyramid has Bergot's rational ones."""
    factors = np.ones((len(points), 1))
    if shape.name == "pyramid":
        widths = np.maximum(1 - points[:, 2:], 0)
        points = np.hstack([points[:, :2] / np.where(widths > 1e-9, widths, 1), points[:, 2:]])
        factors = widths ** exponents[:, :2].max(axis=1)
    return factors * ((2 * points[:, None] - 1) ** exponents).prod(axis=2)


def degree_of_cell(shape: Shape, places: Array) -> int:
    """Return the degree of a cell with further nodes at these places, or 0 if they fix no map."""
    is_off_zero = np.abs(places @ shape.corners) > 1e-9
    degree = 1 + int(is_off_zero[is_off_zero.sum(axis=1) == 1].sum(axis=0).max(initial=0))
    if degree > _HIGHEST_DEGREE[shape.dim]:
        return 0
    # From the third order on, a triangle's edges do not tell how it bulges.
    has_triangles = any(len(facet) == 3 for facet in shape.facets)
    is_complete = shape.size + len(places) == len(_exponents(shape, degree))
    return degree if degree == 2 or is_complete or not has_triangles else 0


def shape_functions(shape: Shape, places: Array, points: Array) -> Array:
    """Return the weights of a curved cell's nodes at reference points, shape (points, nodes)."""
    nodes = np.vstack([shape.corners, places @ shape.corners])
    exponents = _exponents(shape, degree_of_cell(shape, places))
    # Take each monomial that the nodes can tell from those before it.
    chosen, basis = [], np.empty((0, len(nodes)))
    for number, values in enumerate(_monomials(shape, exponents, nodes).T):
        rest = values - basis @ values @ basis
        rest -= basis @ rest @ basis
        if (size := np.linalg.norm(rest)) > 1e-8:
            chosen.append(number)
            basis = np.vstack([basis, rest / size])
    at_nodes, at_points = (_monomials(shape, exponents[chosen], each) for each in (nodes, points))
    return np.linalg.solve(at_nodes.T, at_points.T).T


def straight_weights(shape: Shape) -> Array:
    """Return the weights of a cell's vertices at its sites of degree 1."""
    return np.vstack([np.eye(shape.size), np.full(shape.size, 1 / shape.size)])
