"""Vectors and directions, from what users give."""

from typing import Any

import numpy as np

from ..._types import Array
from ...grid.local import LocalGrid
from ...grid.plane import WARP
from ...mass.sampling import as_numbers, real_part
from ..operator import MaxwellOperator


def _padded(rows: Array, what: str, dim: int) -> Array:
    """Return rows of 3 or ``dim`` numbers as rows of three, if each is finite and not zero."""
    lengths = np.linalg.norm(rows, axis=-1)
    if (
        rows.ndim != 2
        or rows.shape[1] not in (dim, 3)
        or not np.all((lengths > 0) & (lengths < np.inf))
    ):
        count = "3" if dim == 3 else "2 or 3"
        raise ValueError(f"{what} must be a finite vector of {count} components, and not zero")
    return np.pad(rows, [(0, 0), (0, 3 - rows.shape[1])])


def as_vector(given: Any, what: str, dim: int) -> Array:
    """Return three components, from ``"+x"`` to ``"-z"`` or a vector of 3 or ``dim`` numbers."""
    if isinstance(given, str):
        word = given.strip().lower().removeprefix("+")
        if word.removeprefix("-") not in ("x", "y", "z"):
            raise ValueError(f'{what} is {given!r}; give a vector, or "+x" to "-z"')
        return np.eye(3)["xyz".index(word[-1])] * (-1 if word[0] == "-" else 1)
    return _padded(real_part(as_numbers(given, what), what)[None], what, dim)[0]


def vectors_in_mesh(grid: LocalGrid, rows: Array, what: str, advice: str = "") -> Array:
    """Return rows of vectors with three components. On triangles they must lie in their plane."""
    rows = _padded(rows, what, grid.cell.dim)
    is_across = np.abs(rows @ grid.plane.normal) > WARP * np.linalg.norm(rows, axis=1)
    if grid.cell.dim == 2 and is_across.any():
        raise ValueError(f"{what} must lie in the plane of the triangles{advice}")
    return rows


def electric_vector(operator: MaxwellOperator, given: Any, what: str) -> Array:
    """Return `as_vector`, if E can lie along it. Out of a plane a number will do."""
    if not operator.is_out_of_plane:
        return vector_in_mesh(operator.grid, given, what, ', or give polarization="out-of-plane"')
    normal = np.array(operator.grid.plane.normal)
    if not isinstance(given, str) and as_numbers(given, what).ndim == 0:
        given = as_numbers(given, what) * normal
    vector = as_vector(given, what, 2)
    if np.linalg.norm(np.cross(vector, normal)) > WARP * np.linalg.norm(vector):
        raise ValueError(f"with E out of the plane, {what} must be normal to that plane")
    return vector


def vector_in_mesh(grid: LocalGrid, given: Any, what: str, advice: str = "") -> Array:
    """Return `as_vector`, which on triangles must lie in their plane."""
    return vectors_in_mesh(grid, as_vector(given, what, grid.cell.dim)[None], what, advice)[0]
