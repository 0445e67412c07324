"""Triangles as the rings of a body of revolution, whose radius is x."""

import numpy as np

from .._types import Array
from .._vectors import Vector
from ..elements.basis import interpolator, lattice
from .maps import CellMaps, determinants

#: How far from the axis a mesher may leave a node, as a part of the mesh's size.
_ROUNDING = 1e-8

#: A radius counts as at least this part of its cell's largest, so that no weight is zero.
_LEAST_RADIUS = 1e-9


class Revolution:
    """The circumference ``2 pi x``, which weights every integral over cells and facets.

    Args:
        maps: Of the cells.
        normal: Of their plane.
        box: The lowest and the highest corner of the whole mesh.

    Attributes:
        on_axis: Whether each facet of each cell lies on the axis, and so has no area.
        volumes: Of the rings.
    """

    def __init__(self, maps: CellMaps, normal: Vector, box: tuple[Array, Array]) -> None:
        self._maps, cell, size = maps, maps.cell, (box[1] - box[0]).max()
        if cell.dim != 2:
            raise ValueError("an axisymmetric problem needs a mesh of triangles: its (r, z) plane")
        if abs(normal[0]) > 1e-6:
            raise ValueError("x is the radius of an axisymmetric problem, so must lie in its plane")
        if box[0][0] < -_ROUNDING * size:
            raise ValueError(
                f"the mesh crosses the axis: it reaches x = {box[0][0]:.6g}. An axisymmetric "
                "problem takes x for the radius; mesh only the half with x >= 0"
            )
        self._least, nodes = _LEAST_RADIUS**3 * size, lattice(cell, 2)
        radii = maps.positions(nodes)[..., 0]
        self._reach = radii.max(axis=1, keepdims=True)
        is_off = radii > np.minimum(_ROUNDING * size, 1e-4 * self._reach)
        self.on_axis = ~(is_off @ (nodes == 0))
        self.volumes = self.integrals(0)[:, 0]

    def at(self, points: Array, cells: Array | slice = slice(None)) -> Array:
        """Return the circumference at barycentric points, shape (cells, points)."""
        return self.around(self._maps.positions(points, cells), cells)

    def around(self, positions: Array, cells: Array | slice) -> Array:
        """Return it at positions in some cells, given in the shape (cells, points, 3)."""
        return 2 * np.pi * np.maximum(positions[..., 0], _LEAST_RADIUS * self._reach[cells])

    def at_vertices(self, x: Array) -> Array:
        """Return it at points that several cells share. On the axis it is all but zero."""
        return 2 * np.pi * np.maximum(x[..., 0], self._least)

    def integrals(self, degree: int) -> Array:
        """Return the Lagrange functions' integrals over the rings, shape (cells, functions)."""
        maps, cell = self._maps, self._maps.cell
        points, weights = cell.quadrature(degree + 3 * maps.degree - 2)
        tests = interpolator(cell, degree, points) * (weights * cell.volume)[:, None]
        result = np.empty((len(maps.bent), tests.shape[1]))
        for cells, _ in maps.parts():
            sizes = np.abs(determinants(maps.jacobians(points, cells)))
            result[cells] = sizes * self.at(points, cells) @ tests
        return result
