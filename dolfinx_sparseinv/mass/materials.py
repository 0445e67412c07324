"""Coefficients that are constant on each tagged part of a mesh."""

import gc
from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from .._collective import collective
from .._compat import has_topology_of
from .._types import Array
from ..grid.functions import known_meshes, new_function, shared_space
from .coefficients import as_tensors, first_fault, tensor_shapes
from .sampling import as_numbers, check_values, real_part


def _mesh_of(cell_tags: MeshTags) -> Mesh:
    """Return the mesh of some tags, which know only its topology.

    DOLFINx has no way back from that. So a mesh that this package has not met is looked for among
    all live objects.
    """
    meshes = [mesh for mesh in known_meshes if has_topology_of(mesh, cell_tags)] or [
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
    """Make a coefficient that is constant on each tagged volume.

    Args:
        cell_tags: A tag on every cell.
        values: For every tag a number, a diagonal or a symmetric tensor, 2x2 in a plane. Zero is
            allowed, for a conductivity; matrices and solvers refuse it where they must.
        mesh: The mesh of the tags. Without it, one that was not read by `read_mesh`, nor used in
            this package before, is searched for among all live objects, which can be slow.

    Returns:
        A DG0 Function: a scalar if all values are numbers, otherwise a tensor.

    Example:
        >>> sigma = si.material(bar.cell_tags, {1: 5.8e7, 2: 1.4e6})
        >>> print(si.Probe(bar.mesh, (0.1, 0.5, 0.5))(sigma).real)
        58000000.0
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
        table = [
            checked_material(mesh, values[tag], f"the material of tag {tag}") for tag in present
        ]
    size = mesh.geometry.dim
    if any(value.ndim for value in table):
        table = [as_tensors(value[None])[0, :size, :size] for value in table]

    shape = table[0].shape
    u = new_function(shared_space(mesh, "DG", 0, shape), "material")
    dofs = u.function_space.dofmap.list[cells, 0]
    u.x.array.reshape(-1, *shape)[dofs] = np.array(table)[np.searchsorted(present, tags)]
    u.x.scatter_forward()
    return u


def checked_material(mesh: Mesh, value: Any, what: str) -> Array:
    """Return one material's number, diagonal or tensor, if it is positive semidefinite."""
    rows = real_part(as_numbers(value, what), what)[None]
    check_values(rows, None, tensor_shapes(mesh.geometry.dim), what)
    if fault := first_fault(rows, semidefinite=True):
        raise ValueError(f"{what} is not {fault[1]}: {rows[0].tolist()}")
    return rows[0]
