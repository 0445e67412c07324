"""What makes a mesh unusable. Each check looks at plain arrays on one rank."""

import numpy as np

from .._collective import format_point
from .._types import Array
from .._vectors import Vector
from .geometry import signed_volumes

#: The most cells around one vertex. Real meshes stay near 100; a dense block costs the cube.
MAX_VALENCE = 2000


def check_finite(points: Array) -> None:
    """Refuse a point, in an array of any shape, that has a coordinate which is not finite."""
    if not np.isfinite(points).all():
        where = format_point(points[~np.isfinite(points).all(axis=-1)][0])
        raise ValueError(f"a node has a coordinate that is not finite: {where}")


def checked_volumes(x: Array, cells: Array, normal: Vector) -> Array:
    """Return the cells' signed volumes. Refuse one that is zero or not finite."""
    volumes = signed_volumes(x, cells, normal)
    bad = np.flatnonzero((volumes == 0) | ~np.isfinite(volumes))
    if len(bad) == 0:
        return volumes
    points = x[cells[bad]]
    check_finite(points)
    raise ValueError(f"a cell is flat (zero volume) at {format_point(points[0].mean(axis=0))}")


def check_valence(x: Array, valence: Array) -> None:
    """Refuse a vertex with more cells around it than a dense block can bear."""
    if valence.max(initial=0) > MAX_VALENCE:
        raise ValueError(
            f"{valence.max()} cells meet at the node {format_point(x[valence.argmax()])}; "
            f"the limit is {MAX_VALENCE} cells around one node"
        )


def check_sides(x: Array, cells: Array, faces: Array, outward: Array) -> None:
    """Refuse a face with two cells on the same side of it."""
    sides = 2 * faces + (outward > 0)
    crowded = np.bincount(sides.ravel()) > 1
    if crowded.any():
        cell = np.flatnonzero(crowded[sides].any(axis=1))[0]
        raise ValueError(
            f"cells overlap at {format_point(x[cells[cell]].mean(axis=0))}: two lie on the same "
            "side of a face, so the mesh is tangled"
        )
