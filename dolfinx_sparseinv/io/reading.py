"""Reading a mesh file and distributing it."""

import os
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import Mesh

from .. import _compat
from .._collective import collective, positive_number, warn
from .._types import Array
from ..elements.basis import degree_of, equispaced
from ..elements.simplex import SIMPLICES
from ..grid.neighbours import fetch
from .child import read_apart
from .cleaning import CleanMesh, clean, load_kernels
from .formats.limits import NO_MEMORY
from .meshdata import MeshData

_FACES_PER_RANK = 50


class MissingMeshError(FileNotFoundError, ValueError):
    """There is no such file. Like every other fault of a mesh file, it is a ValueError."""


def _owners(comm: MPI.Comm, whole: CleanMesh) -> Array | None:
    """Equal runs of cells, for a mesh with too few shared faces for a graph partitioner to bear."""
    if comm.size == 1 or comm.bcast(whole.inner_faces) >= _FACES_PER_RANK * comm.size:
        return None
    return np.arange(len(whole.cells)) * comm.size // max(len(whole.cells), 1)


def _distribute(comm: MPI.Comm, whole: CleanMesh) -> tuple[Mesh, dict[int, Array]]:
    """The mesh, and the set of tags on each of its local cells and facets."""
    size, (count, width) = comm.bcast(
        (whole.memberships.shape[1] - 1, (whole.cells.shape[1], whole.points.shape[1]))
    )
    cell, dim = SIMPLICES[size - 1], size - 1
    element = basix.ufl.element("Lagrange", cell.name, 1, shape=(width,), dtype=np.float64)
    if count > size:
        element = equispaced(cell, degree_of(cell, count), (width,), dtype=np.float64)
    cells, points = whole.cells.astype(np.int64).reshape(-1, count), whole.points.reshape(-1, width)
    mesh = _compat.create_mesh(comm, cells, points, ufl.Mesh(element), _owners(comm, whole))
    topology = mesh.topology
    topology.create_connectivity(dim, dim - 1)
    topology.create_connectivity(dim - 1, dim)
    memberships = whole.memberships.reshape(-1, 1 + size)
    sets = fetch(mesh.comm, memberships, np.asarray(topology.original_cell_index))
    nodes = np.asarray(mesh.geometry.input_global_indices)[_compat.geometry_dofmap(mesh)[:, :size]]
    facets = topology.connectivity(dim, dim - 1).array.reshape(-1, size)
    facet_map = topology.index_map(dim - 1)
    on_facets = np.zeros(facet_map.size_local + facet_map.num_ghosts, dtype=np.int32)
    on_facets[np.take_along_axis(facets, np.argsort(nodes, axis=1), axis=1)] = sets[:, 1:]
    return mesh, {dim: sets[:, 0], dim - 1: on_facets}


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    scale: float = 1.0,
    *,
    tag_array: str | None = None,
    facet_file: str | os.PathLike[str] | None = None,
    curved: bool = False,
) -> MeshData:
    """Read a mesh of tetrahedra, or a plane one of triangles, with its tags.

    The formats are Gmsh, XDMF, VTK's, Exodus II, MED, Medit, Abaqus, Nastran, UNV, COMSOL, Netgen,
    TetGen, MFEM and DOLFIN XML, told apart by content. Rank 0 reads and checks the file, and
    DOLFINx partitions it. Triangles with one z get two coordinates.

    Args:
        path: The file.
        comm: The ranks that share the mesh.
        scale: Factor on the coordinates, such as 0.001 for a file in millimetres.
        tag_array: The array of cell data that holds the tags, where a file has several. Two
            names with a comma between them choose for cells and for facets.
        facet_file: A second file, whose tagged facets are the surfaces.
        curved: Whether curved cells keep their shape, for degree 2. Else they are straightened.

    Returns:
        The mesh, with its tagged volumes and surfaces.

    Raises:
        ValueError: On every rank, naming the cause, if the file cannot be used.

    Example:
        >>> data = si.read_mesh("bar.msh", scale=1e-3)
        >>> sorted(data.physical_groups)
        ['copper', 'steel']
    """
    with collective(comm):
        scale, path = positive_number("scale", scale), Path(path)
        facets = None if facet_file is None else Path(facet_file)
        if not isinstance(tag_array, str | None):
            raise TypeError(f"tag_array must be a name, not {type(tag_array).__name__}")
    for file in filter(None, (path, facets)):
        if not comm.bcast(comm.rank == 0 and os.path.isfile(file)):
            raise MissingMeshError(f"cannot read {file}: no such file")
    whole = CleanMesh(
        np.empty((0, 0)), np.empty((0, 0), np.int32), np.empty((0, 0), np.int32), {}, [], 0
    )
    names, withheld = [], []
    with collective(comm):
        if comm.rank == 0:
            try:
                raw = read_apart(path, tag_array, facets, meanwhile=load_kernels)
                whole, names, withheld = clean(raw, scale, curved), raw.names, raw.withheld
                del raw
            except (ValueError, MemoryError) as error:
                reason = NO_MEMORY if isinstance(error, MemoryError) else error
                raise ValueError(f"cannot read {path}: {reason}") from None
    names, withheld, tag_sets, remarks, is_straightened = comm.bcast(
        (names, withheld, whole.tag_sets, whole.warnings, whole.is_straightened)
    )
    for remark in remarks:
        warn(f"{path.name}: {remark}")
    mesh, memberships = _distribute(comm, whole)
    return MeshData(
        mesh, memberships, tag_sets, names, withheld=withheld, is_straightened=is_straightened
    )
