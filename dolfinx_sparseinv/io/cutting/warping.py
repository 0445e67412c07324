"""Quadrangles that are not flat, and whose halves would therefore bound another body."""

from mpi4py import MPI

import numpy as np

from ..._collective import global_any
from ..._types import Array
from ...grid.keys import mix
from ...grid.neighbours import send
from ...grid.plane import WARP

#: The diagonals of a warped face miss each other by this part of its size or its cell's thickness.
_WARPED = 1e-3

KEEP_WARPS = "degree 2 keeps them unless a cell folds, with curved=True or --degree 2"


def flattening_remark(why: str) -> str:
    """Return the warning for warped faces that are not kept, which ends in a cure or a cause."""
    return (
        "all warped faces on the boundary or between volumes become two flat triangles each, which "
        f"changes the shape; {why}"
    )


def are_warped(x: Array, quadrangles: Array, centres: Array) -> Array:
    """Return whether each side of a cell is not flat, beyond what a file's rounding explains.

    Args:
        x: The points.
        quadrangles: Their rows around each side, shape (sides, 4).
        centres: Of the cells, shape (sides, 3).
    """
    a, b, c, d = (x[column] for column in quadrangles.T)
    normals = np.cross(c - a, d - b)
    sizes = np.linalg.norm(normals, axis=1)
    # All three lengths are multiplied by the sizes, which are zero in a collapsed side.
    warps = np.abs(np.einsum("qi,qi->q", b - a, normals))
    depths = np.abs(np.einsum("qi,qi->q", (a + b + c + d) / 2 - 2 * centres, normals))
    rounding = WARP * np.einsum("qi,qi->q", np.abs(a) + np.abs(c), np.abs(normals))
    return warps > np.maximum(_WARPED * np.minimum(depths, sizes**1.5), rounding)


def any_is_a_surface(comm: MPI.Intracomm, keys: Array, labels: Array, marks: Array) -> bool:
    """Return whether a marked side of a cell is not matched by another of its label. Collective.

    Args:
        comm: The ranks.
        keys: That of the face of each side.
        labels: Integers that tell apart what lies on either side of a surface.
        marks: Whether each side is one of those in question.
    """
    if not global_any(comm, marks):
        return False
    keys = mix(keys + labels.astype(np.uint64))
    homes = (keys % np.uint64(comm.size)).astype(np.int32)
    keys, marks = (send(comm, homes, each)[0] for each in (keys, marks))
    firsts, counts = np.unique(keys, return_index=True, return_counts=True)[1:]
    return global_any(comm, marks[firsts[counts == 1]])
