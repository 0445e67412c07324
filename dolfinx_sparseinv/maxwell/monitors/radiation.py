"""The near-to-far-field transformation of equivalent currents on a surface."""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from ..._types import Array
from ...grid.local import LocalGrid
from ...grid.plane import UNSYMMETRIC, WARP
from ..model.vectors import vectors_in_mesh
from .enclosure import Enclosure, GroundPlane

_DIRECTIONS_AT_ONCE = 64


class EquivalentCurrents(NamedTuple):
    """The currents ``n x H`` and ``E x n`` on this rank's part of a surface.

    Attributes:
        x: The points, shape (points, 3).
        electric: The electric current times each point's area, shape (frequencies, points, 3).
        magnetic: The magnetic one, in the same shape.
    """

    x: Array
    electric: Array
    magnetic: Array

    def _in_free_space(self, index: int, k: float, directions: Array, impedance: float) -> Array:
        """Return the radiation integral at one frequency, shape (directions, 3)."""
        currents = np.hstack([impedance * self.electric[index], self.magnetic[index]])
        parts = np.split(
            directions, range(_DIRECTIONS_AT_ONCE, len(directions), _DIRECTIONS_AT_ONCE)
        )
        sums = np.vstack([np.exp(1j * k * (part @ self.x.T)) @ currents for part in parts])
        return 1j * k * np.cross(directions, np.cross(directions, sums[:, :3]) + sums[:, 3:])

    def radiated(
        self, index: int, k: float, directions: Array, enclosure: Enclosure, dim: int
    ) -> Array:
        """Return this rank's far field, shape (directions, 3), at one frequency of wavenumber k."""
        impedance = enclosure.background.impedance
        field = self._in_free_space(index, k, directions, impedance)
        if enclosure.ground is not None:
            point, normal = enclosure.ground
            mirror, sines = np.eye(3) - 2 * np.outer(normal, normal), directions @ normal
            image = self._in_free_space(index, k, directions @ mirror, impedance) @ mirror
            field -= image * np.exp(2j * k * sines * (point @ normal))[:, None]
            field[sines < -WARP] = 0
        return field / (4 * np.pi if dim == 3 else np.sqrt(8j * np.pi * k))


def checked_directions(grid: LocalGrid, directions: npt.ArrayLike) -> Array:
    """Return unit vectors of the shape (directions, 3), from one vector or rows of them."""
    rows = np.array(directions, dtype=np.float64, ndmin=2)
    if rows.ndim != 2:
        raise ValueError("directions must be one or more finite vectors that are not zero")
    rows = vectors_in_mesh(grid, rows, "directions")
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def direction_rule(grid: LocalGrid, order: int, ground: GroundPlane | None) -> tuple[Array, Array]:
    """Return unit vectors and weights that integrate patterns of an order, above any ground."""
    up = np.cross(UNSYMMETRIC, grid.plane.normal) if ground is None else ground.normal
    up = up / np.linalg.norm(up)
    side = np.cross(up, grid.plane.normal if grid.cell.dim == 2 else UNSYMMETRIC)
    side, whole = side / np.linalg.norm(side), 1 if ground is None else 2
    turns = (np.arange(2 * order) + 0.5) * np.pi / order
    if grid.cell.dim == 2:
        directions = np.outer(np.cos(turns / whole), side) + np.outer(np.sin(turns / whole), up)
        return directions, np.full(len(turns), np.pi / order / whole)
    heights, weights = np.polynomial.legendre.leggauss(order)
    heights = 1 + (heights - 1) / whole
    ring = np.outer(np.cos(turns), side) + np.outer(np.sin(turns), np.cross(up, side))
    directions = np.multiply.outer(np.sqrt(1 - heights**2), ring) + np.outer(heights, up)[:, None]
    return directions.reshape(-1, 3), weights.repeat(len(turns)) * np.pi / order / whole
