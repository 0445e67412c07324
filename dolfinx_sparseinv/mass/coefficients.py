"""Material coefficients, as symmetric 3x3 tensors. That of a plane never leads out of it."""

import numpy as np

from .._collective import collective, format_point, global_any, warn
from .._jit import kernel
from .._types import Array, Field
from ..grid.local import LocalGrid
from .cell_arrays import as_field
from .sampling import Shapes, ascending, cell_points, is_uniform, real_part, sample

#: Beyond this ratio of a tensor's eigenvalues, rounding leaves the weakest under six digits.
_MOST_ANISOTROPY = 1e9


def tensor_shapes(*sizes: int) -> Shapes:
    """Return the shapes of a number, and of diagonal and full tensors of these sizes."""
    return [(), *((size,) * rank for size in sizes for rank in (1, 2))]


def as_tensors(values: Array) -> Array:
    """Turn rows of numbers, diagonals or tensors into (rows, 3, 3). A 2x2 one's zz is its mean."""
    if values.shape[1:] == (3, 3):
        return (values + values.transpose(0, 2, 1)) / 2
    tensors = np.zeros((len(values), 3, 3))
    diagonals = tensors.reshape(-1, 9)[:, ::4]
    if values.ndim == 3:
        tensors[:, :2, :2] = (values + values.transpose(0, 2, 1)) / 2
    elif values.ndim == 2:
        diagonals[:, : values.shape[1]] = values
    else:
        diagonals[:] = values[:, None]
    if values.shape[1:2] == (2,):
        diagonals[:, 2] = diagonals[:, :2].mean(axis=1)
    return tensors


def _in_plane(grid: LocalGrid, tensors: Array) -> Array:
    """Return the part of tensors, shape (cells, 3, 3), that acts along a plane in space."""
    across = np.outer(grid.plane.normal, grid.plane.normal)
    along = (np.eye(3) - across) @ tensors @ (np.eye(3) - across)
    return as_tensors(along + np.einsum("cii,jk->cjk", along, across) / 2)


def first_fault(values: Array, semidefinite: bool, or_zero: bool = False) -> tuple[int, str] | None:
    """The first row that is no material, and the property that it lacks."""
    if values.ndim == 3:
        size = np.abs(values).max(axis=(1, 2), initial=0)
        skew = np.abs(values - values.transpose(0, 2, 1)).max(axis=(1, 2), initial=0)
        if np.any(skew > 1e-10 * size):
            return int(np.argmax(skew > 1e-10 * size)), "symmetric"
        lowest = np.linalg.eigvalsh(values)[:, 0]
        lowest[np.abs(lowest) < 1e-15 * size] = 0
    else:
        lowest = values if values.ndim == 1 else values.min(axis=1)
    bad = lowest < 0 if semidefinite else lowest <= 0
    if or_zero and bad.any():
        bad &= values.reshape(len(values), -1).any(axis=1)
    if bad.any():
        return int(np.argmax(bad)), "positive " + ("semidefinite" if semidefinite else "definite")
    return None


def _is_too_anisotropic(values: Array) -> Array | bool:
    if values.ndim == 1:
        return False
    tensors = as_tensors(values)
    tensors = tensors[tensors[:, 0, 0] > 0]
    # The product of these traces is between one and two times the ratio.
    return np.einsum("cii,cjj->c", tensors, inverse(tensors)) > 2.1 * _MOST_ANISOTROPY


def _shapes(grid: LocalGrid) -> Shapes:
    is_level = grid.cell.dim == 2 and abs(grid.plane.normal[2]) == 1
    return tensor_shapes(*sorted({grid.mesh.geometry.dim, 2 if is_level else 3}))


def point_tensors(
    grid: LocalGrid,
    coefficient: Field,
    points: Array,
    what: str = "the coefficient",
    *,
    semidefinite: bool = False,
    or_zero: bool = False,
) -> Array:
    """Return a checked coefficient on the owned cells, shape (cells or 1, points or 1, 3, 3).

    It is positive definite, unless it may be ``semidefinite``, or definite ``or_zero``.
    """
    field = as_field(grid, coefficient, _shapes(grid), what)
    return _checked_samples(grid, field, points, what, semidefinite, or_zero)


def _checked_samples(
    grid: LocalGrid,
    coefficient: Field,
    points: Array,
    what: str,
    semidefinite: bool = False,
    or_zero: bool = False,
) -> Array:
    """Return `point_tensors` of a coefficient that has passed through `as_field`."""
    samples = sample(grid, coefficient, points, _shapes(grid), what)
    with collective(grid.comm):
        values = real_part(samples.reshape(-1, *samples.shape[2:]), what)
        if fault := first_fault(values, semidefinite, or_zero):
            row, lacking = fault
            sampled = cell_points(grid, points if samples.shape[1] > 1 else grid.cell.centroid)
            where = "" if is_uniform(coefficient) else f" at {format_point(sampled[row])}"
            raise ValueError(f"{what} is not {lacking}{where}: {values[row].tolist()}")
    if not semidefinite and global_any(grid.comm, _is_too_anisotropic(values)):
        warn(
            f"{what} has an anisotropy above {_MOST_ANISOTROPY:.0e}: what flows along its weak "
            "axes is lost in the rounding of what flows along the strong ones"
        )
    return as_tensors(values).reshape(*samples.shape[:2], 3, 3)


def tensors_at(
    grid: LocalGrid,
    coefficient: Field,
    points: Array,
    what: str = "the coefficient",
    **may_be: bool,
) -> Array:
    """Return a coefficient on all cells at symmetric points, shape (cells, points or 1, 3, 3).

    On triangles they hold only what acts along them.
    """
    coefficient = as_field(grid, coefficient, _shapes(grid), what)
    tensors = _checked_samples(grid, coefficient, points, what, **may_be)
    if grid.mesh.geometry.dim > grid.cell.dim:
        tensors = _in_plane(grid, tensors.reshape(-1, 3, 3)).reshape(tensors.shape)
    if is_uniform(coefficient):
        return np.repeat(tensors, grid.cells.size, axis=0)
    if tensors.shape[1] > 1 and not global_any(grid.comm, tensors != tensors[:, :1]):
        tensors = tensors[:, :1]
    return grid.cells.extend(ascending(grid, tensors, points))


def cell_tensors(
    grid: LocalGrid, coefficient: Field, what: str = "the coefficient", **may_be: bool
) -> Array:
    """Return a coefficient at the centroids of all cells, shape (cells, 3, 3)."""
    return tensors_at(grid, coefficient, grid.cell.centroid, what, **may_be)[:, 0]


def inverses(tensors: Array) -> Array:
    """Invert symmetric positive definite tensors of the shape (..., 3, 3)."""
    return inverse(np.ascontiguousarray(tensors).reshape(-1, 3, 3)).reshape(tensors.shape)


def scalar_part(
    grid: LocalGrid, tensors: Array, what: str = "the coefficient of a P1 or DG0 space"
) -> Array:
    """Return the scalar in each isotropic tensor. Refuse any other tensor."""
    scalars = tensors[..., 0, 0]
    levels = scalars[..., None, None]
    with collective(grid.comm):
        if np.any(np.abs(tensors - levels * np.eye(3)) > 1e-10 * levels):
            raise ValueError(f"{what} must be a scalar")
    return scalars


@kernel
def inverse(tensors: Array) -> Array:
    """The inverse of each symmetric positive definite tensor, by its LDL factors."""
    result = np.empty_like(tensors)
    for cell in range(len(tensors)):
        r0 = 1 / tensors[cell, 0, 0]
        l10, l20 = tensors[cell, 1, 0] * r0, tensors[cell, 2, 0] * r0
        r1 = 1 / (tensors[cell, 1, 1] - l10 * tensors[cell, 1, 0])
        rest = tensors[cell, 2, 1] - l20 * tensors[cell, 1, 0]
        l21 = rest * r1
        r2 = 1 / (tensors[cell, 2, 2] - l20 * tensors[cell, 2, 0] - l21 * rest)
        m20 = l10 * l21 - l20
        result[cell, 0, 0] = r0 + l10 * l10 * r1 + m20 * m20 * r2
        result[cell, 1, 1] = r1 + l21 * l21 * r2
        result[cell, 2, 2] = r2
        result[cell, 0, 1] = result[cell, 1, 0] = -l10 * r1 - m20 * l21 * r2
        result[cell, 0, 2] = result[cell, 2, 0] = m20 * r2
        result[cell, 1, 2] = result[cell, 2, 1] = -l21 * r2
    return result
