"""Every difference between DOLFINx 0.9, 0.10 and 0.11."""

import ctypes
from typing import Any

import basix
import dolfinx
import dolfinx.fem.petsc
import numpy as np
from dolfinx.fem import FunctionSpace
from dolfinx.mesh import Mesh, MeshTags
from petsc4py import PETSc

from ._types import Array


def geometry_dofmap(mesh: Mesh) -> Array:
    """The geometry nodes of each cell, vertices first."""
    dofmaps = getattr(mesh.geometry, "dofmaps", None)
    return dofmaps[0] if isinstance(dofmaps, list) else mesh.geometry.dofmap


def has_topology_of(mesh: Mesh, tags: MeshTags) -> bool:
    """Whether the tags mark entities of this mesh."""
    return _unwrapped(getattr(mesh, "topology", None)) is _unwrapped(tags.topology)


def is_on_space(bc: dolfinx.fem.DirichletBC, V: FunctionSpace) -> bool:
    """Whether the boundary condition numbers its unknowns as the space does, or is on a part."""
    space = _unwrapped(bc.function_space)
    return _unwrapped(V).contains(space) or (
        space.mesh is _unwrapped(V.mesh)
        and space.element == _unwrapped(V).element
        and not space.component()
    )


def discrete_derivative(degree: int, V: FunctionSpace, W: FunctionSpace) -> PETSc.Mat | None:
    """DOLFINx's gradient (degree 0) or curl (degree 1), where it has one."""
    name = {0: "discrete_gradient", 1: "discrete_curl"}.get(degree, "")
    if not hasattr(dolfinx.fem.petsc, name):
        return None
    matrix = getattr(dolfinx.fem.petsc, name)(V, W)
    matrix.assemble()
    return matrix


def interpolation_points(V: FunctionSpace) -> Array:
    """The reference points at which the space's element interpolates."""
    points = V.element.interpolation_points
    return points() if callable(points) else points


def by_dimension(lists: list[Any], dim: int) -> list[Any]:
    """Return those of four lists that a custom element of Basix takes. Version 0.9 takes all."""
    return lists if basix.__version__.startswith("0.9") else lists[: dim + 1]


def create_mesh(
    comm: Any, cells: Array, points: Array, domain: Any, owners: Array | None = None
) -> Mesh:
    """A distributed mesh, with each cell on its given owner or where DOLFINx chooses."""

    def partitioner(*_: Any) -> Any:  # the versions pass different arguments
        assert owners is not None
        offsets = np.arange(len(owners) + 1, dtype=np.int32)
        return dolfinx.cpp.graph.AdjacencyList_int32(owners.astype(np.int32), offsets)

    chosen = None if owners is None else partitioner
    return dolfinx.mesh.create_mesh(comm, cells=cells, x=points, e=domain, partitioner=chosen)


def refine(mesh: Mesh, edges: Array) -> tuple[Mesh, Array]:
    """Split some edges. Return the mesh, with children on their parents' ranks, and the parents."""
    option = dolfinx.mesh.RefinementOption.parent_cell
    refined, parents, _ = dolfinx.mesh.refine(mesh, edges.astype(np.int32), None, option)
    return refined, np.asarray(parents)


def _unwrapped(wrapper: Any) -> Any:
    """Return the C++ object behind a Python wrapper. Some versions hand it out bare."""
    return getattr(wrapper, "_cpp_object", wrapper)


def has_hdf5_filter(number: int) -> bool:
    """Return whether DOLFINx's HDF5 has a filter. That of the wheels lacks even gzip."""
    is_available = getattr(ctypes.CDLL(dolfinx.cpp.__file__), "H5Zfilter_avail", None)
    return is_available is not None and is_available(number) > 0
