"""Which simplex a mesh is made of, and the plane in which its triangles lie."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from .._collective import format_point, global_any, global_sum
from .._compat import geometry_dofmap
from .._types import Array
from .._vectors import Vector
from ..elements.simplex import SIMPLICES, Simplex
from .geometry import UP, signed_volumes

#: A direction that no symmetry of a mesh is likely to preserve.
UNSYMMETRIC = np.array([1.0, 0.61, 0.37])

#: How far from a plane a node may lie, as a part of the mesh's size. Files round that much.
WARP = 1e-6


class Plane(NamedTuple):
    """A unit normal, and whether DOLFINx's RT and BDM spaces conform.

    With three coordinates they do so only if all triangles turn the same way.
    """

    normal: Vector = UP
    is_oriented: bool = True


def simplex_of(mesh: Mesh) -> Simplex:
    """The cell of a DOLFINx mesh of tetrahedra or triangles. Anything else is refused."""
    if not isinstance(mesh, Mesh):
        raise TypeError(f"expected a dolfinx.mesh.Mesh, not {type(mesh).__name__}")
    if (name := mesh.topology.cell_type.name) not in ("triangle", "tetrahedron"):
        raise ValueError(
            f"the cells must be tetrahedra or triangles; this mesh has the type {name}"
            + ("; cut_into_simplices makes them, with its tags" if mesh.topology.dim > 1 else "")
        )
    return SIMPLICES[mesh.topology.dim]


def bounding_box(comm: MPI.Comm, points: Array) -> tuple[Array, Array]:
    """The lowest and the highest coordinates of the points of all ranks."""
    low = comm.allreduce(points.min(axis=0, initial=np.inf), op=np.minimum)
    return low, comm.allreduce(points.max(axis=0, initial=-np.inf), op=np.maximum)


def normal_of(comm: MPI.Comm, points: Array) -> Vector:
    """Return the normal of the plane through all ranks' points. Refuse a curved surface."""
    points = points[np.isfinite(points).all(axis=1)].astype(np.float64)
    low, high = bounding_box(comm, points)
    offsets = points - global_sum(comm, points.sum(axis=0)) / max(global_sum(comm, len(points)), 1)
    if not (size := (high - low).max()) > 0:
        return UP
    if (high - low).min() == 0:
        normal = np.eye(3)[2 - np.argmin((high - low)[::-1])]
    else:
        normal = np.linalg.eigh(global_sum(comm, (offsets / size).T @ (offsets / size)))[1][:, 0]
    heights = np.abs(offsets @ normal)
    peaks = np.column_stack([heights, points])[np.argsort(heights)[-1:]].tolist()
    height, *where = max(comm.allreduce(peaks))
    if height > WARP * size:
        raise ValueError(
            f"the triangles are a curved surface in space: "
            f"the node at {format_point(np.array(where))} "
            f"lies {height:.3g} off their nearest plane, and only a plane surface mesh is supported"
        )
    x, y, z = (normal * np.copysign(1, normal @ UNSYMMETRIC)).tolist()
    return x, y, z


def plane_of(mesh: Mesh) -> Plane:
    """The plane of a mesh. If all its triangles turn one way, the normal follows them."""
    if mesh.geometry.dim == simplex_of(mesh).dim:
        return Plane()
    x, y, z = normal = normal_of(mesh.comm, mesh.geometry.x)
    corners = np.array(geometry_dofmap(mesh)[:, :3])
    areas = signed_volumes(mesh.geometry.x.astype(np.float64), corners, normal)
    some_with, some_against = global_any(mesh.comm, areas > 0), global_any(mesh.comm, areas < 0)
    return Plane(normal if some_with else (-x, -y, -z), not (some_with and some_against))
