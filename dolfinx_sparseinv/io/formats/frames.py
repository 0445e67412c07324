"""Local systems of coordinates."""

from typing import NamedTuple

import numpy as np

from .raw import Array, Damage


class Frame(NamedTuple):
    """An origin, and orthonormal axes as rows."""

    origin: Array
    axes: Array

    def to_global(self, points: Array) -> Array:
        """Return the global coordinates of points in this frame's Cartesian ones."""
        return self.origin + points @ self.axes


GLOBAL = Frame(np.zeros(3), np.eye(3))


def _unit(vector: Array) -> Array:
    if not 0 < (length := np.linalg.norm(vector)) < np.inf:
        raise Damage("the points of a coordinate system or of an axis do not define it")
    return vector / length


def right_handed(first: Array, towards_second: Array) -> Array:
    """Three axes: the first along one vector, and the second in its plane with another."""
    third = _unit(np.cross(first, towards_second))
    return np.array([_unit(first), np.cross(third, _unit(first)), third])


def _cos_sin(degrees: Array) -> tuple[Array, Array]:
    """Return a cosine and a sine, exact at right angles so that a turned box stays flat."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    is_right = degrees % 90 == 0
    return np.where(is_right, cos.round(), cos), np.where(is_right, sin.round(), sin)


def rotation(start: Array, end: Array, degrees: Array) -> Frame:
    """The turn about the line through two points, by the right-hand rule."""
    axis, (cos, sin) = _unit(end - start), _cos_sin(degrees)
    axes = cos * np.eye(3) + (1 - cos) * np.outer(axis, axis) + sin * np.cross(axis, np.eye(3))
    return Frame(start - start @ axes, axes)


def from_cylindrical(points: Array) -> Array:
    """Return Cartesian points from rows of a radius, an angle in degrees and a height."""
    cos, sin = _cos_sin(points[:, 1])
    return np.column_stack([points[:, 0] * cos, points[:, 0] * sin, points[:, 2]])


def from_spherical(points: Array) -> Array:
    """Return Cartesian points from rows of a radius, a polar angle and an azimuth in degrees."""
    cos, sin = _cos_sin(points[:, 1])
    return from_cylindrical(np.column_stack([points[:, 0] * sin, points[:, 2], points[:, 0] * cos]))
