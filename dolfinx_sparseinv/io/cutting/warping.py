"""Quadrangles that are not flat, and whose halves would therefore bound another body."""

from mpi4py import MPI

import numpy as np

from ..._collective import global_any
from ..._types import Array
from ...grid.keys import mix, row_keys
from ...grid.neighbours import send

#: The diagonals of a warped face miss each other by this part of their length. Files round less.
_WARPED = 1e-3

KEEP_WARPS = "degree 2 keeps them, with curved=True or --degree 2"


def flattening_remark(cure: str | None) -> str:
    """Return the warning for warped faces that are not kept, and what would keep them if any."""
    return (
        "warped faces on the boundary or between volumes become two flat triangles each, which "
        f"changes the shape; {cure or 'some cell would fold over with them'}"
    )


def are_warped(x: Array, quadrangles: Array) -> Array:
    """Return whether each quadrangle, with its vertices listed around it, is not flat."""
    a, b, c, d = (x[column] for column in quadrangles.T)
    normals = np.cross(c - a, d - b)
    squares = np.einsum("qi,qi->q", normals, normals)
    return np.abs(np.einsum("qi,qi->q", b - a, normals)) > _WARPED * squares**0.75


def any_is_a_surface(comm: MPI.Intracomm, x: Array, quadrangles: Array, labels: Array) -> bool:
    """Return whether some side of a cell is not matched by another of the same label. Collective.

    Args:
        comm: The ranks.
        x: This rank's points.
        quadrangles: Their rows in each side.
        labels: Integers that tell apart what lies on either side of a surface.
    """
    keys = mix(row_keys(x)[quadrangles].sum(axis=1) + labels.astype(np.uint64))
    keys = send(comm, (keys % np.uint64(comm.size)).astype(np.int32), keys)[0]
    return global_any(comm, np.unique(keys, return_counts=True)[1] % 2)
