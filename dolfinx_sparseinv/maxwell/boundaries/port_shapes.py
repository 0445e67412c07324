"""The field of one volt across a flat part of a port."""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from ..._collective import format_point, global_any, global_sum, warn
from ..._types import Array
from ...grid.plane import bounding_box
from ..model.vectors import as_vector
from ..operator import MaxwellOperator
from ..operator.points import Points

#: How far a part may bend, or its direction leave it, in radians. Files round that much.
TILT = 1e-4


class PortShape(NamedTuple):
    """One flat part of a port.

    Attributes:
        points: Its lumping points.
        field: That of one volt at each, shape (points, 3).
        along: At each, from 0 at the end where the field starts to 1 at the other.
        length: Between those ends.
        width: The area over that.
        is_ring: Whether it is coaxial.
        is_endless: Whether it fills a period along its field, and so has no ends.
    """

    points: Points
    field: Array
    along: Array
    length: float
    width: float
    is_ring: bool = False
    is_endless: bool = False


def _span(comm: MPI.Comm, values: Array) -> tuple[float, float]:
    """Return the least and the greatest of all ranks' values."""
    low, high = bounding_box(comm, values)
    return float(low), float(high)


def flat_frame(
    comm: MPI.Comm, x: Array, normals: Array, areas: Array, refusal: str
) -> tuple[Array, Array, float]:
    """Return the centroid, the normal and the extent of quadrature points, if they lie flat."""
    centre = global_sum(comm, areas @ x) / global_sum(comm, areas.sum())
    normal = np.linalg.eigh(global_sum(comm, normals.T * areas @ normals))[1][:, 2]
    bends = np.linalg.norm(np.cross(normals, normal), axis=1)
    extent = float(np.ptp(bounding_box(comm, x), axis=0).max())
    if _span(comm, bends)[1] > TILT or np.ptp(_span(comm, (x - centre) @ normal)) > TILT * extent:
        raise ValueError(refusal)
    return centre, normal, extent


def radial_sense(direction: Any) -> int:
    """Return 1 for the direction ``"+r"``, -1 for ``"-r"``, and 0 for any other."""
    word = direction.strip().lower() if isinstance(direction, str) else ""
    return {"r": 1, "+r": 1, "-r": -1}.get(word, 0)


def port_shape(operator: MaxwellOperator, points: Points, direction: Any, what: str) -> PortShape:
    """Return a rectangle, or a ring if the direction is ``"+r"`` or ``"-r"``. Collective."""
    grid, comm, x = operator.grid, operator.grid.comm, operator.positions(points)
    areas = points.measures * operator.counted[points.dofs[:, 0]]
    area = float(global_sum(comm, areas.sum()))
    refusal = f"{what} is not flat; give each flat piece as a part of its own"
    centre, normal, extent = flat_frame(comm, x, points.normals, areas, refusal)
    x, is_corner = x - centre, points.numbers < grid.cell.size
    vertices = grid.vertices.of_cells[points.cells[is_corner], points.numbers[is_corner]]
    jumps = grid.jumps(vertices, x[is_corner])
    crossing = ValueError(
        f"{what} crosses a periodic side. Move the cell, or let it be a rectangle of a whole period"
    )

    if sense := radial_sense(direction):
        if global_any(comm, np.abs(jumps) > TILT * extent):
            raise crossing
        radii = np.linalg.norm(x, axis=1)
        inner, outer = _span(comm, radii)
        is_ring = grid.cell.dim == 3 and inner >= TILT * outer
        if not is_ring or not 0.75 < area / (np.pi * (outer**2 - inner**2)) < 1.25:
            raise ValueError(
                f"{what} is coaxial, but is no whole ring around {format_point(centre)}"
            )
        field = x / (radii**2 * np.log(outer / inner))[:, None] * sense
        gap = outer - inner
        return PortShape(points, field, (radii - inner) / gap, gap, area / gap, is_ring=True)

    vector = as_vector(direction, f"the direction of {what}", dim=2)
    vector = vector / np.linalg.norm(vector)
    leaves_mesh = grid.cell.dim == 2 and abs(vector @ grid.plane.normal) > TILT
    if abs(vector @ normal) > TILT or leaves_mesh:
        raise ValueError(
            f"the direction {format_point(vector)} is not tangent to {what}, "
            f"of normal {format_point(normal)}"
        )
    start, end = _span(comm, x @ vector)
    length, width = end - start, area / (end - start)
    breadth = np.ptp(_span(comm, x @ np.cross(normal, vector))) if grid.cell.dim == 3 else 1.0
    is_endless = global_any(comm, np.abs(jumps @ vector) > TILT * extent)
    if is_endless and width < (1 - TILT) * breadth:
        raise crossing
    is_split = global_any(comm, np.abs(jumps) > TILT * extent)
    if grid.cell.dim == 3 and width < 0.98 * breadth and not is_split:
        warn(f"{what} is no rectangle along its direction, but is driven as if it were")
    field = np.broadcast_to(vector / length, x.shape)
    return PortShape(points, field, (x @ vector - start) / length, length, width, False, is_endless)
