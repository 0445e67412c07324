"""The field of one volt across a flat part of a port."""

from typing import Any, NamedTuple

import numpy as np

from ..._collective import format_point, global_sum, warn
from ..._types import Array
from ...grid.plane import bounding_box
from ...mass.sampling import as_numbers, real_part
from ..schemes.protocol import Cavity, Points

#: How far a part may bend, or its direction leave it, in radians. Files round that much.
_TILT = 1e-4


class Shape(NamedTuple):
    """A part, at its lumping points.

    Attributes:
        field: That of one volt.
        along: From 0 at the end where the field starts, to 1 at the other.
        length: Between those ends.
        width: The area over that.
        is_ring: Whether it is coaxial.
    """

    field: Array
    along: Array
    length: float
    width: float
    is_ring: bool = False


def _span(comm: Any, values: Array) -> tuple[float, float]:
    low, high = bounding_box(comm, values)
    return float(low), float(high)


def _unit_vector(direction: Any, what: str) -> Array:
    if isinstance(direction, str):
        word = direction.strip().lower().removeprefix("+")
        if word.removeprefix("-") not in ("x", "y", "z"):
            raise ValueError(
                f'the direction of {what} is {direction!r}; give a vector, "+x" to "-z" or "+r"'
            )
        return np.eye(3)["xyz".index(word[-1])] * (-1 if word[0] == "-" else 1)
    vector = real_part(
        as_numbers(direction, f"the direction of {what}"), f"the direction of {what}"
    )
    if vector.shape not in [(2,), (3,)] or not 0 < np.linalg.norm(vector) < np.inf:
        raise ValueError(f"the direction of {what} must be a finite vector that is not zero")
    return np.pad(vector, (0, 3 - len(vector))) / np.linalg.norm(vector)


def shape_of(cavity: Cavity, points: Points, direction: Any, what: str) -> Shape:
    """Rectangular, or coaxial if the direction is ``"+r"`` or ``"-r"``."""
    grid, comm, x = cavity.grid, cavity.grid.comm, cavity.positions(points)
    sizes = points.sizes * cavity.counted[points.dofs[:, 0]]
    area = float(global_sum(comm, sizes.sum()))
    x = x - (centre := global_sum(comm, sizes @ x) / area)
    normal = np.linalg.eigh(global_sum(comm, points.normals.T * sizes @ points.normals))[1][:, 2]
    bends = np.linalg.norm(np.cross(points.normals, normal), axis=1)
    extent = np.ptp(bounding_box(comm, x), axis=0).max()
    if _span(comm, bends)[1] > _TILT or np.ptp(_span(comm, x @ normal)) > _TILT * extent:
        raise ValueError(f"{what} is not flat; give each flat piece as a part of its own")

    if isinstance(direction, str) and direction.strip().lower() in ("r", "+r", "-r"):
        radii = np.linalg.norm(x, axis=1)
        inner, outer = _span(comm, radii)
        if (
            grid.cell.dim == 2
            or not 0.75 < area / (np.pi * (outer**2 - inner**2)) < 1.25
            or inner < _TILT * outer
        ):
            raise ValueError(
                f"{what} is coaxial, but is no whole ring around {format_point(centre)}"
            )
        field = x / (radii**2 * np.log(outer / inner))[:, None] * (-1 if "-" in direction else 1)
        return Shape(
            field, (radii - inner) / (outer - inner), outer - inner, area / (outer - inner), True
        )

    vector = _unit_vector(direction, what)
    across = np.cross(normal, vector)
    if abs(vector @ normal) > _TILT or (
        grid.cell.dim == 2 and abs(vector @ grid.plane.normal) > _TILT
    ):
        raise ValueError(
            f"the direction {format_point(vector)} is not tangent to {what}, of normal {format_point(normal)}"
        )
    start, end = _span(comm, x @ vector)
    width = area / (end - start)
    if grid.cell.dim == 3 and width < 0.98 * np.ptp(_span(comm, x @ across)):
        warn(f"{what} is no rectangle along its direction, but is driven as if it were")
    field = np.broadcast_to(vector / (end - start), x.shape)
    return Shape(field, (x @ vector - start) / (end - start), end - start, width)
