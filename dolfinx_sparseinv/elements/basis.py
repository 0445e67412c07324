"""Polynomials on the reference cell."""

import math
from functools import cache
from typing import Any

import basix
import basix.ufl
import numpy as np

from .._types import Array
from .simplex import SIMPLICES, Simplex


class Basis:
    """Functions as coefficients of Basix's orthonormal polynomials. Points are barycentric.

    Attributes:
        coefficients: Shape (functions, components, polynomials).
    """

    def __init__(self, cell: Simplex, degree: int, coefficients: Array) -> None:
        self.cell, self.degree, self.coefficients = cell, degree, coefficients
        self._derivatives: dict[str, Basis] = {}

    def __len__(self) -> int:
        return len(self.coefficients)

    @classmethod
    def through(cls, cell: Simplex, degree: int, points: Array, values: Array) -> "Basis":
        """The polynomials with these values, shaped as `values` gives them."""
        fit = np.linalg.pinv(_polynomials(cell, degree, points)[0].T)
        return cls(cell, degree, np.einsum("pq,qic->icp", fit, values))

    @classmethod
    def of(cls, element: basix.finite_element.FiniteElement) -> "Basis":
        """The functions of a Basix element."""
        cell = next(each for each in SIMPLICES.values() if each.basix_type == element.cell_type)
        degree = element.embedded_superdegree
        points = cell.quadrature(2 * degree)[0]
        values = element.tabulate(0, np.array(points[:, 1:], element.dtype))[0]
        return cls.through(cell, degree, points, values)

    def combined(self, matrix: Array) -> "Basis":
        """Return the basis whose functions are these columns' combinations of the present ones."""
        return Basis(self.cell, self.degree, np.tensordot(matrix.T, self.coefficients, axes=1))

    def values(self, points: Array) -> Array:
        """Return the functions at barycentric points, shape (points, functions, components)."""
        table = _polynomials(self.cell, self.degree, points)[0]
        return np.einsum("icp,pq->qic", self.coefficients, table)

    def derivative(self, kind: str) -> "Basis":
        """The ``"grad"``, ``"div"`` or ``"curl"`` of each function.

        On a triangle a vector's curl is a scalar, and a scalar's is a vector: both scalars are
        along its normal.
        """
        if kind not in self._derivatives:
            self._derivatives[kind] = self._differentiate(kind)
        return self._derivatives[kind]

    def _differentiate(self, kind: str) -> "Basis":
        points = self.cell.quadrature(2 * self.degree)[0]
        table = _polynomials(self.cell, self.degree, points)[1:]
        slopes = np.einsum("icp,kpq->qick", self.coefficients, table)
        if kind == "grad":
            values = slopes[:, :, 0]
        elif kind == "div":
            values = np.einsum("qicc->qi", slopes)[..., None]
        elif slopes.shape[2] == 1:
            values = slopes[:, :, 0, ::-1] * [1, -1]
        else:
            first, second = np.array([(1, 2), (2, 0), (0, 1)] if self.cell.dim == 3 else [(0, 1)]).T
            values = slopes[..., second, first] - slopes[..., first, second]
        return Basis.through(self.cell, max(self.degree - 1, 0), points, values)


def _polynomials(cell: Simplex, degree: int, points: Array) -> Array:
    """Values and first derivatives, shape (1 + dim, polynomials, points)."""
    reference = np.array(points[:, 1:], dtype=np.float64, order="C")
    kind = basix.PolysetType.standard
    return basix.polynomials.tabulate_polynomial_set(cell.basix_type, kind, degree, 1, reference)


@cache
def lattice(cell: Simplex, degree: int) -> Array:
    """The nodes of equally spaced Lagrange functions: first the vertices, then our edges' ones."""
    if degree == 0:
        return cell.centroid
    steps = np.indices((degree + 1,) * cell.size).reshape(cell.size, -1).T
    steps = steps[steps.sum(axis=1) == degree]
    supports = [np.flatnonzero(row).tolist() for row in steps]
    keys = [(len(each), cell.entities[len(each) - 1].tolist().index(each)) for each in supports]
    return steps[sorted(range(len(steps)), key=keys.__getitem__)] / degree


def degree_of(cell: Simplex, count: int) -> int:
    """Return the degree of the `lattice` with this many nodes, or 0 if there is none."""
    return next((k for k in range(11) if math.comb(k + cell.dim, k) == count), 0)


@cache
def lagrange(cell: Simplex, degree: int) -> Basis:
    """The functions that are 1 at one node of the `lattice`, and 0 at the others."""
    nodes = lattice(cell, degree)
    return Basis.through(cell, degree, nodes, np.eye(len(nodes))[..., None])


def interpolator(cell: Simplex, degree: int, points: Array) -> Array:
    """Return the matrix from values on the `lattice` to those at points: (points, nodes)."""
    if degree < 2:  # exactly
        return points if degree else np.ones((len(points), 1))
    return lagrange(cell, degree).values(points)[..., 0]


def mass_of(cell: Simplex, degree: int) -> Array:
    """The means of the products of the `lagrange` functions."""
    points, weights = cell.quadrature(2 * degree)
    values = interpolator(cell, degree, points)
    return values.T * weights @ values


def places_in(nodes: Array, points: Array) -> Array:
    """The row of ``nodes`` that equals each point."""
    distances = np.abs(points[..., None, :] - nodes).sum(axis=-1)
    assert distances.min(axis=-1).max() < 1e-9, "the points are not among the nodes"
    return distances.argmin(axis=-1)


def equispaced(cell: Simplex, degree: int, shape: tuple[int, ...], **options: Any) -> Any:
    """The Lagrange element whose nodes are where mesh files have them."""
    variant = basix.LagrangeVariant.equispaced
    return basix.ufl.element("P", cell.name, degree, variant, shape=shape or None, **options)


def nodes_of(cell: Simplex, degree: int) -> Array:
    """Return the barycentric nodes of the `equispaced` element, in Basix's order."""
    points = equispaced(cell, degree, (), dtype=np.float64).basix_element.points
    return np.column_stack([1 - points.sum(axis=1), points])


def repeated_vertices(nodes: Array, degree: int) -> Array:
    """Return the vertices whose mean each node of a lattice is, shape (nodes, degree)."""
    counts = np.rint(nodes * degree).astype(int)
    return np.array([np.arange(nodes.shape[1]).repeat(row) for row in counts])


def interpolated(weights: Array, nodes: Array) -> Array:
    """Return weighted means of each cell's nodes, shape (cells, weights, 3).

    They are rounded at the size of the cell, and one that is a node is that node to the last bit.
    """
    nearest = weights.argmax(axis=1)
    rest = weights - np.eye(weights.shape[1])[nearest]
    rest[np.abs(rest) < max(10 * np.finfo(weights.dtype).eps, 1e-12)] = 0
    return nodes[:, nearest] + rest @ (nodes - nodes[:, :1])
