"""The map of each cell from the reference cell whose vertices ascend. It may be curved."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from .._collective import first_location
from .._compat import geometry_dofmap
from .._jit import kernel
from .._types import Array
from .._vectors import Vector, cross, dot, row_of, tensor_of, times
from ..elements.basis import Basis, degree_of, interpolator, lagrange, lattice, places_in
from ..elements.simplex import Simplex

#: How many points are worked on at once, so that their tables stay small.
_POINTS_AT_ONCE = 100_000


def coordinate_element(mesh: Mesh) -> Any:
    """The Basix element of the geometry."""
    return mesh.ufl_domain().ufl_coordinate_element().basix_element


def bending(mesh: Mesh, cell: Simplex, least: float = 1e-10) -> Array:
    """How far each of DOLFINx's cells is off its vertices' simplex; 0 below a part of its size."""
    nodes = geometry_dofmap(mesh)
    if nodes.shape[1] == cell.size:
        return np.zeros(len(nodes))
    points = mesh.geometry.x[nodes]
    edges = points[:, 1 : cell.size] - points[:, :1]
    gaps = np.abs(points - points[:, :1] - coordinate_element(mesh).points @ edges).max(axis=(1, 2))
    rounding = 10 * np.finfo(points.dtype).eps * np.abs(points).max(axis=(1, 2))
    return np.where(gaps <= least * np.ptp(points, axis=1).max(axis=1) + rounding, 0, gaps)


def is_inverted(mesh: Mesh, cell: Simplex) -> Array:
    """Whether each of DOLFINx's cells is left-handed. Triangles are seen from the top."""
    nodes = mesh.geometry.x[geometry_dofmap(mesh)].astype(np.float64)
    slopes = Basis.of(coordinate_element(mesh)).derivative("grad").values(cell.centroid)[0]
    return np.linalg.det(slopes.T @ (nodes - nodes[:, :1])[..., : cell.dim]) < 0


def turned_over(cell: Simplex, places: Array) -> Array:
    """The order of a cell's nodes, at these barycentric places, that reverses its orientation."""
    return places_in(places, places[:, [1, 0, *range(2, cell.size)]])


def order_numbers(cell: Simplex, order: Array) -> Array:
    """The row of `Simplex.orders` that each row equals."""
    digits = cell.size ** np.arange(cell.size)[::-1]
    return np.searchsorted(cell.orders @ digits, order @ digits).astype(np.int8)


def in_dolfinx_frame(cell: Simplex, points: Array) -> Array:
    """Reorder barycentric points from ascending vertices to DOLFINx's: (orders, points, n)."""
    return points[:, np.argsort(cell.orders, axis=1)].transpose(1, 0, 2)


def lattice_points(mesh: Mesh, cell: Simplex, orders: Array) -> Array:
    """Return the geometry's `lattice` in the first cells, shape (cells, nodes, 3)."""
    basis, result = Basis.of(coordinate_element(mesh)), mesh.geometry.x[geometry_dofmap(mesh)]
    result = result[: len(orders)].astype(np.float64)
    origins = result[:, :1].copy()
    for number, points in enumerate(in_dolfinx_frame(cell, lattice(cell, basis.degree))):
        chosen = orders == number
        result[chosen] = basis.values(points)[..., 0] @ (result[chosen] - origins[chosen])
    return result + origins


@kernel
def _pulled_back(jacobians: Array, tensors: Array, is_flux: bool) -> Array:
    """Compute `metrics` from contiguous arrays."""
    count = max(jacobians.shape[1], tensors.shape[1])
    result, rows = np.empty((len(jacobians), count, 3, 3)), jacobians.reshape(-1, 3)
    flat = tensors.reshape(-1, 3, 3)
    for cell in range(len(jacobians)):
        for point in range(count):
            at = 3 * (cell * jacobians.shape[1] + min(point, jacobians.shape[1] - 1))
            u, v, w = row_of(rows, at, 0), row_of(rows, at + 1, 0), row_of(rows, at + 2, 0)
            scale = 1 / abs(dot(u, cross(v, w, 1.0)))
            frame = (u, v, w) if is_flux else (cross(v, w, 1.0), cross(w, u, 1.0), cross(u, v, 1.0))
            tensor = tensor_of(flat, cell * tensors.shape[1] + min(point, tensors.shape[1] - 1))
            for i in range(3):
                weighted = times(tensor, frame[i])
                for j in range(i + 1):
                    value = scale * dot(weighted, frame[j])
                    result[cell, point, i, j] = result[cell, point, j, i] = value
    return result


def metrics(jacobians: Array, tensors: Array, *, is_flux: bool) -> Array:
    """Return tensors as they act on the reference components of fluxes, or of gradients.

    Both arguments and the result have the shape (cells, points or 1, 3, 3).
    """
    return _pulled_back(np.ascontiguousarray(jacobians), np.ascontiguousarray(tensors), is_flux)


def determinants(jacobians: Array) -> Array:
    """Return the determinants of Jacobians of the shape (..., 3, 3)."""
    normals = np.cross(jacobians[..., 0, :], jacobians[..., 1, :])
    return np.einsum("...i,...i->...", normals, jacobians[..., 2, :])


class CellMaps:
    """Positions and tangents at barycentric points of any cells.

    Args:
        cell: Their simplex.
        x: Coordinates.
        nodes: Each cell's rows of those, on a `lattice`.
        normal: Of the plane of triangles. It is their third tangent.
        bent: Whether each cell is curved.
    """

    def __init__(self, cell: Simplex, x: Array, nodes: Array, normal: Vector, bent: Array) -> None:
        self.cell, self.bent = cell, bent
        self._x, self._nodes, self._normal = x, nodes, normal
        self.degree = degree_of(cell, nodes.shape[1])

    def positions(self, points: Array, cells: Any = slice(None)) -> Array:
        """Return the coordinates of barycentric points, shape (cells, points, 3)."""
        nodes = self._x[self._nodes[cells]]
        return nodes[:, :1] + interpolator(self.cell, self.degree, points) @ (nodes - nodes[:, :1])

    def jacobians(self, points: Array, cells: Any = slice(None)) -> Array:
        """Return the transposed Jacobians: (cells, points, 3, 3). Straight cells have one point."""
        dim = self.cell.dim
        if self.bent[cells].any():
            nodes = self._x[self._nodes[cells]]
            slopes = lagrange(self.cell, self.degree).derivative("grad").values(points)
            rows = slopes.transpose(0, 2, 1).reshape(-1, nodes.shape[1]) @ (nodes - nodes[:, :1])
            rows = rows.reshape(len(nodes), len(points), dim, 3)
        else:
            corners = self._x[self._nodes[cells, : dim + 1]]
            rows = (corners[:, 1:] - corners[:, :1])[:, None]
        normals = np.broadcast_to(self._normal, (*rows.shape[:2], 3 - dim, 3))
        return np.concatenate([rows, normals], axis=2)

    def simplices(self, cells: Array) -> tuple[Array, Array]:
        """The straight cells that touch some curved ones at their centroids.

        A thin curved cell can be valid though the simplex of its vertices is flat or inverted, so
        these give its orientation and its shape.

        Returns:
            Points, and the rows of those that are each cell's corners.
        """
        cell = self.cell
        edges = self.jacobians(cell.centroid, cells)[:, 0, : cell.dim]
        corners = (cell.vertices - cell.centroid[:, 1:]) @ edges
        corners += self.positions(cell.centroid, cells)
        table = np.arange(len(corners) * cell.size, dtype=np.int32).reshape(-1, cell.size)
        return corners.reshape(-1, 3), table

    def parts(self, count: int | None = None) -> Iterator[tuple[Array, bool]]:
        """Yield the first cells in chunks, each with whether it is all curved or all straight."""
        for is_curved in (False, True):
            cells = np.flatnonzero(self.bent[:count] == is_curved)
            length = _POINTS_AT_ONCE // (50 if is_curved else 10)
            for start in range(0, len(cells), length):
                yield cells[start : start + length], is_curved

    def integrals(self, degree: int) -> Array:
        """Return the integrals of the Lagrange functions, shape (cells, functions)."""
        cell = self.cell
        points, weights = cell.quadrature(degree + cell.dim * (self.degree - 1))
        tests = interpolator(cell, degree, points) * (weights * cell.volume)[:, None]
        result = np.empty((len(self.bent), tests.shape[1]))
        for cells, is_curved in self.parts():
            sizes = np.abs(determinants(self.jacobians(points, cells)))
            result[cells] = sizes @ (tests if is_curved else tests.sum(axis=0, keepdims=True))
        return result

    def on_facets(self, points: Array, cells: Array, facets: Array) -> tuple[Array, Array]:
        """Return positions and outward area vectors on some facets, each (facets, points, 3)."""
        cell, shape = self.cell, (len(cells), len(points), 3)
        positions, normals = np.empty(shape), np.empty(shape)
        outward = np.vstack([np.ones(cell.dim), -np.eye(cell.dim)]) * cell.volume * cell.dim
        for facet, inside in enumerate(cell.on_facets(points)):
            if not (chosen := facets == facet).any():
                continue
            positions[chosen] = self.positions(inside, cells[chosen])
            rows = self.jacobians(inside, cells[chosen])
            cofactors = np.cross(rows[..., [1, 2, 0], :], rows[..., [2, 0, 1], :])
            signs = np.sign(determinants(rows))[..., None]
            normals[chosen] = signs * (outward[facet] @ cofactors[..., : cell.dim, :])
        return positions, normals

    def check(self, comm: Any) -> None:
        """Refuse a curved cell whose Jacobian does not have one sign throughout."""
        cell, degree = self.cell, max(self.cell.dim * (self.degree - 1), 1)
        nodes, fine = lattice(cell, degree), lattice(cell, 4 * degree)
        powers = np.rint(nodes * degree)
        counts = math.factorial(degree) / np.vectorize(math.gamma)(powers + 1).prod(axis=1)
        to_bernstein = np.linalg.inv(counts * (nodes[:, None] ** powers).prod(axis=2)).T
        folds = [np.empty((0, 3))]
        for cells in (cells for cells, is_curved in self.parts() if is_curved):
            values = determinants(self.jacobians(nodes, cells))
            values *= np.sign(values[:, :1])
            # Positive Bernstein coefficients prove it. The others get a closer look.
            unsure = ~((values @ to_bernstein).min(axis=1) > 0)
            if unsure.any():
                closer = values[unsure] @ interpolator(cell, degree, fine).T
                folded = ~(closer.min(axis=1) > 1e-10 * closer.max(axis=1))
                folds.append(self._x[self._nodes[cells[unsure][folded], : cell.size]].mean(axis=1))
        if where := first_location(comm, np.vstack(folds)):
            raise ValueError(
                f"the curved cell at {where} folds over: its Jacobian is not positive throughout "
                "(in Gmsh, set Mesh.HighOrderOptimize, or refine the mesh there)"
            )
