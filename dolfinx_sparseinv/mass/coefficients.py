"""Material coefficients, as one symmetric tensor per cell."""

import gc
from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from .._collective import anywhere, collective, place, warn
from .._compat import has_topology_of
from .._jit import kernel
from .._types import Array, Field
from ..grid.functions import new_function, shared_space
from ..grid.stars import Stars
from .sampling import CENTROID, as_numbers, cell_points, check_values, is_uniform, real_part, sample

_SHAPES = ((), (3,), (3, 3))

#: Beyond this ratio of a tensor's eigenvalues, rounding leaves the weakest under six digits.
_MOST_ANISOTROPY = 1e9


def _as_tensors(values: Array) -> Array:
    if values.ndim == 3:
        return (values + values.transpose(0, 2, 1)) / 2
    tensors = np.zeros((len(values), 3, 3))
    tensors.reshape(-1, 9)[:, ::4] = values[:, None] if values.ndim == 1 else values
    return tensors


def _first_fault(
    values: Array, semidefinite: bool, or_zero: bool = False
) -> tuple[int, str] | None:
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
    tensors = _as_tensors(values)
    tensors = tensors[tensors[:, 0, 0] > 0]
    # The product of these traces is between one and two times the ratio.
    return np.einsum("cii,cjj->c", tensors, inverse(tensors)) > 2.1 * _MOST_ANISOTROPY


def cell_tensors(
    stars: Stars,
    coefficient: Field,
    what: str = "the coefficient",
    *,
    semidefinite: bool = False,
    or_zero: bool = False,
) -> Array:
    """A coefficient at the centroid of every cell, checked, as 3x3 tensors.

    They are positive definite, unless they may be ``semidefinite``, or definite ``or_zero``.
    """
    values = sample(stars, coefficient, CENTROID, _SHAPES, what)[:, 0]
    with collective(stars.comm):
        values = real_part(values, what)
        if fault := _first_fault(values, semidefinite, or_zero):
            row, lacking = fault
            where = (
                "" if is_uniform(coefficient) else f" at {place(cell_points(stars, CENTROID)[row])}"
            )
            raise ValueError(f"{what} is not {lacking}{where}: {values[row].tolist()}")
    if not semidefinite and anywhere(stars.comm, _is_too_anisotropic(values)):
        warn(
            f"{what} has an anisotropy above {_MOST_ANISOTROPY:.0e}: what flows along its weak "
            "axes is lost in the rounding of what flows along the strong ones"
        )
    if is_uniform(coefficient):
        return np.repeat(_as_tensors(values), stars.cells.size, axis=0)
    return stars.cells.extend(_as_tensors(values))


def scalar_part(stars: Stars, tensors: Array) -> Array:
    """The scalars that isotropic tensors are multiples of the identity by."""
    scalars = tensors[:, 0, 0]
    with collective(stars.comm):
        if np.any(np.abs(tensors - _as_tensors(scalars)) > 1e-10 * scalars[:, None, None]):
            raise ValueError("the coefficient of a P1 or DG0 space must be a scalar")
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


def _mesh_of(cell_tags: MeshTags) -> Mesh:
    """The mesh that tags belong to. They know only its topology, so search the live objects."""
    meshes = [
        candidate
        for candidate in gc.get_objects()
        if issubclass(type(candidate), Mesh) and has_topology_of(candidate, cell_tags)
    ]
    if len(meshes) != 1:
        raise ValueError("cannot tell which mesh the tags belong to; pass it as mesh=")
    return meshes[0]


def material(
    cell_tags: MeshTags, values: Mapping[int, Any], *, mesh: Mesh | None = None
) -> fem.Function:
    """A coefficient that is constant on each tagged volume.

    Args:
        cell_tags: A tag on every cell.
        values: For every tag a number, three diagonal entries or a symmetric 3x3 array. Zero is
            allowed, for a conductivity; matrices and solvers refuse it where they must.
        mesh: The mesh of the tags, needed only if several meshes share their topology.

    Returns:
        A DG0 Function: a scalar if all values are numbers, otherwise a 3x3 tensor.
    """
    if not isinstance(cell_tags, MeshTags):
        raise TypeError(f"cell_tags must be MeshTags, not {type(cell_tags).__name__}")
    if not isinstance(values, Mapping):
        raise TypeError(f"values must map tags to materials, not be {type(values).__name__}")
    mesh = _mesh_of(cell_tags) if mesh is None else mesh
    if cell_tags.dim != mesh.topology.dim or not has_topology_of(mesh, cell_tags):
        raise ValueError("the tags must mark the cells of the mesh")
    num_cells = mesh.topology.index_map(cell_tags.dim).size_local
    owned = cell_tags.indices < num_cells
    cells, tags = cell_tags.indices[owned], cell_tags.values[owned]
    present = np.unique(np.concatenate(mesh.comm.allgather(np.unique(tags)))).tolist()

    with collective(mesh.comm):
        if unknown := [tag for tag in values if tag not in present]:
            raise ValueError(f"unknown cell tag {unknown[0]!r}; the mesh has {present}")
        if missing := [tag for tag in present if tag not in values]:
            raise ValueError(f"no material is given for the cell tags {missing}")
        if len(np.unique(cells)) < num_cells:
            raise ValueError("some cells have no tag, and so no material")
        table = [checked_material(values[tag], f"the material of tag {tag}") for tag in present]
    if any(value.ndim for value in table):
        table = [_as_tensors(value[None])[0] for value in table]

    shape = table[0].shape
    u = new_function(shared_space(mesh, "DG", 0, shape), "material")
    dofs = u.function_space.dofmap.list[cells, 0]
    u.x.array.reshape(-1, *shape)[dofs] = np.array(table)[np.searchsorted(present, tags)]
    u.x.scatter_forward()
    return u


def checked_material(value: Any, what: str) -> Array:
    """One material's number, diagonal or tensor."""
    rows = real_part(as_numbers(value, what), what)[None]
    check_values(rows, None, _SHAPES, what)
    if fault := _first_fault(rows, semidefinite=True):
        raise ValueError(f"{what} is not {fault[1]}: {rows[0].tolist()}")
    return rows[0]
