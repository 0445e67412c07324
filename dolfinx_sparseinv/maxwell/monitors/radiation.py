"""The far field of currents on a surface."""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from ..._types import Array
from ...grid.local import LocalGrid
from ...grid.plane import UNSYMMETRIC, WARP
from .enclosure import Enclosure, Ground

_DIRECTIONS_AT_ONCE = 64


class Sheet(NamedTuple):
    """Points, and at each frequency their electric and magnetic currents times their areas."""

    x: Array
    electric: Array
    magnetic: Array

    def _in_free_space(self, index: int, k: float, directions: Array, impedance: float) -> Array:
        currents = np.hstack([impedance * self.electric[index], self.magnetic[index]])
        parts = np.split(
            directions, range(_DIRECTIONS_AT_ONCE, len(directions), _DIRECTIONS_AT_ONCE)
        )
        sums = np.vstack([np.exp(1j * k * (part @ self.x.T)) @ currents for part in parts])
        return 1j * k * np.cross(directions, np.cross(directions, sums[:, :3]) + sums[:, 3:])

    def radiated(
        self, index: int, k: float, directions: Array, enclosure: Enclosure, dim: int
    ) -> Array:
        """This rank's part of the far field at one frequency, whose wavenumber is ``k``."""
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
    """Unit vectors, as rows of three components."""
    rows = np.array(directions, dtype=np.float64, ndmin=2)
    lengths = np.linalg.norm(rows, axis=-1, keepdims=True)
    if (
        rows.ndim != 2
        or rows.shape[1] not in (3, grid.cell.dim)
        or not np.all((lengths > 0) & (lengths < np.inf))
    ):
        raise ValueError("directions must be one or more finite vectors that are not zero")
    rows = np.pad(rows / lengths, [(0, 0), (0, 3 - rows.shape[1])])
    if grid.cell.dim == 2 and np.abs(rows @ grid.plane.normal).max(initial=0) > WARP:
        raise ValueError("directions must lie in the plane of the triangles")
    return rows


def whole_angle(grid: LocalGrid, order: int, ground: Ground | None) -> tuple[Array, Array]:
    """A rule for all directions above the ground, for patterns of up to this order."""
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
