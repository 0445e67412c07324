"""A rank's part of the points, cells and fields of a VTU file."""

from collections.abc import Mapping

import dolfinx
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from .._collective import collective, global_any
from .._compat import geometry_dofmap
from .._types import Array
from ..elements.basis import Basis, equispaced, nodes_of
from ..grid.functions import evaluable, new_function, space_of
from ..grid.local import global_indices
from ..grid.maps import bending, coordinate_element, is_inverted, turned_over
from ..grid.plane import simplex_of
from ..mass.sampling import real_part

Sections = dict[str, dict[str, Array]]

#: By dimension, VTK's numbers of the linear, the quadratic and any higher cell.
_VTK_CELLS = {1: (3, 21, 68), 2: (5, 22, 69), 3: (10, 24, 71)}


def _is_nodal(u: fem.Function) -> bool:
    return u.function_space.ufl_element().sobolev_space.name == "H1"


def _degree_needed(u: fem.Function) -> int:
    """Return the degree of the cells that show a field, or 0 if vertices or centroids do."""
    element = u.function_space.ufl_element()
    is_higher = element.embedded_subdegree >= 1 + _is_nodal(u)
    return min(element.embedded_superdegree, 2) if is_higher else 0


def _sampled(u: fem.Function, name: str, degree: int) -> Array:
    """Return a field at the nodes of DOLFINx's cells, shape (cells, nodes, components)."""
    mesh, shape = u.function_space.mesh, u.ufl_shape
    options = {"discontinuous": True, "dtype": mesh.geometry.x.dtype}
    sampled = new_function(space_of(mesh, equispaced(simplex_of(mesh), degree, shape, **options)))
    sampled.interpolate(evaluable(u))
    values = sampled.x.array.reshape(-1, *shape)
    if shape in [(2,), (2, 2)] and mesh.geometry.dim == 2:  # ParaView has three axes
        values = np.pad(values, [(0, 0), *[(0, 1)] * len(shape)])
    values = values.reshape(-1, int(np.prod(values.shape[1:])))[sampled.function_space.dofmap.list]
    with collective(mesh.comm):
        return real_part(values, f"the field {name!r}").astype(np.float64)


def cell_section(mesh: Mesh, nodes: Array, dim: int, degree: int) -> dict[str, Array]:
    """Return a VTU file's cell arrays, from the global nodes of simplices in Basix's order."""
    shape = getattr(dolfinx.mesh.CellType, ("interval", "triangle", "tetrahedron")[dim - 1])
    in_vtk_order = nodes[:, np.argsort(dolfinx.cpp.io.perm_vtk(shape, nodes.shape[1]))]
    last = mesh.comm.scan(len(nodes))
    ends = nodes.shape[1] * np.arange(last - len(nodes) + 1, last + 1, dtype=np.int64)
    return {
        "connectivity": in_vtk_order.astype(np.int64).reshape(-1, 1),
        "offsets": ends[:, None],
        "types": np.full((len(nodes), 1), _VTK_CELLS[dim][min(degree, 3) - 1], dtype=np.uint8),
    }


def sections_of(mesh: Mesh, fields: Mapping[str, fem.Function]) -> Sections:
    """The arrays of each section, by name."""
    cell, dofmap, x = simplex_of(mesh), geometry_dofmap(mesh), mesh.geometry.x.astype(np.float64)
    first, last = mesh.topology.index_map(cell.dim).local_range
    owned, geometry = slice(last - first), Basis.of(coordinate_element(mesh))
    degree = max(map(_degree_needed, fields.values()))
    if global_any(mesh.comm, bending(mesh, cell, 1e-6)):
        degree = max(degree, geometry.degree)
    places, at_points = nodes_of(cell, degree or 1), {}
    if degree:
        points = (geometry.values(places)[..., 0] @ x[dofmap[owned]]).reshape(-1, 3)
        nodes = np.arange(first * len(places), last * len(places)).reshape(-1, len(places))
    else:
        node_map = mesh.geometry.index_map()
        points = x[: node_map.size_local]
        nodes = global_indices(node_map)[dofmap[owned, : cell.size]]
    for name, u in fields.items():
        if degree and u.function_space.ufl_element().embedded_superdegree:
            values = _sampled(u, name, degree)[owned]
            at_points[name] = values.reshape(-1, values.shape[2])
        elif _is_nodal(u):
            # A node that no written cell uses still counts in ParaView's range.
            inside = coordinate_element(mesh).points
            values = np.column_stack([1 - inside.sum(axis=1), inside]) @ _sampled(u, name, 1)
            at_points[name] = np.zeros((len(x), values.shape[2]))
            at_points[name][dofmap] = values
            at_points[name] = at_points[name][: len(points)]

    inverted = is_inverted(mesh, cell)[owned]  # VTK integrates with signs
    nodes[inverted] = nodes[inverted][:, turned_over(cell, places)]
    return {
        "Points": {"Points": points},
        "Cells": cell_section(mesh, nodes, cell.dim, degree or 1),
        "PointData": at_points,
        "CellData": {
            name: _sampled(u, name, 0)[owned, 0] for name, u in fields.items() if not _is_nodal(u)
        },
    }
