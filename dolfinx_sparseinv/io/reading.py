"""Reading a mesh file and distributing it."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from .._collective import collective, positive_number, warn, whole_number
from ..grid.maps import coordinate_element
from .child import read_apart
from .cleaning import CleanMesh, clean, load_kernels, straightening_remark
from .cutting.meshes import cut_mesh
from .cutting.warping import KEEP_WARPS
from .formats.limits import NO_MEMORY
from .formats.raw import Grid, RawMesh
from .parallel_xdmf import read_in_parallel
from .tagged.distribution import TaggedMesh, distributed
from .tagged.halving import halved
from .tagged.hanging import check_conformity
from .tagged.meshdata import Cut, MeshData

#: The fewest inner faces on each rank that a graph partitioner bears.
_FACES_PER_RANK = 50

#: The fewest cells on each rank for which XDMF is read in parallel.
_CELLS_PER_RANK = 200


class MissingMeshError(FileNotFoundError, ValueError):
    """There is no such file. Like every other fault of a mesh file, it is a ValueError."""


class _Request(NamedTuple):
    """The checked arguments of `read_mesh`."""

    comm: Any
    name: str
    path: Path
    scale: float
    tag_array: str | None
    facet_file: Path | None
    curved: bool


class _Found(NamedTuple):
    """A distributed mesh, and what else its file has told. The fields are those of `MeshData`."""

    whole: TaggedMesh
    names: list[tuple[int, int, str]]
    withheld: list[tuple[int, str, str]]
    is_straightened: bool
    cuts: dict[str, Cut]


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Add the file's name to a refusal."""
    try:
        yield
    except (ValueError, MemoryError) as error:
        reason = NO_MEMORY if isinstance(error, MemoryError) else error
        raise ValueError(f"cannot read {path}: {reason}") from None


def _distribute(comm: MPI.Comm, whole: CleanMesh) -> TaggedMesh:
    """Partition rank 0's mesh. The other ranks have no rows of it."""
    owners = None
    if comm.size > 1 and whole.inner_faces < _FACES_PER_RANK * comm.size:
        owners = np.arange(len(whole.cells)) * comm.size // max(len(whole.cells), 1)
    return TaggedMesh(*distributed(comm, *whole[:3], owners), whole.tag_sets)


def _read_by_all(request: _Request, grids: list[Grid]) -> _Found:
    if (whole := read_in_parallel(request.comm, grids, request.scale)) is None:
        return _read(request, in_parallel=False)
    element, cuts, curved = coordinate_element(whole.mesh), dict[str, Cut](), request.curved
    if is_straightened := element.degree > 1 and not curved:
        warn(f"{request.name}: {straightening_remark(True)}")
    if is_straightened or element.cell_type.name not in ("triangle", "tetrahedron"):
        with _naming(request.path):
            whole, cuts, remark = cut_mesh(whole, curved=curved, keep_warps=curved, cure=KEEP_WARPS)
        if remark:
            is_straightened = True
            warn(f"{request.name}: {remark}")
    return _Found(whole, [], [], is_straightened, cuts)


def _read(request: _Request, *, in_parallel: bool) -> _Found:
    """Let rank 0 read the file, unless it turns out that all ranks can."""
    comm, name, path, scale, tag_array, facet_file, curved = request
    shared: Any = None
    with collective(comm), _naming(path):
        if comm.rank == 0:
            fewest = _CELLS_PER_RANK * comm.size if in_parallel else 0
            shared = read_apart(path, tag_array, facet_file, load_kernels, fewest)
            if isinstance(shared, RawMesh):
                own = clean(shared, scale, curved)
                no_rows = CleanMesh._make([*(table[:0] for table in own[:3]), *own[3:]])
                shared = no_rows, shared.names, shared.withheld
    if isinstance(shared := comm.bcast(shared), list):
        return _read_by_all(request, shared)
    whole, names, withheld = shared
    for remark in whole.warnings:
        warn(f"{name}: {remark}")
    mesh = _distribute(comm, own if comm.rank == 0 else whole)
    return _Found(mesh, names, withheld, whole.is_straightened, whole.cuts)


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    scale: float = 1.0,
    *,
    tag_array: str | None = None,
    facet_file: str | os.PathLike[str] | None = None,
    curved: bool = False,
    refine: int = 0,
) -> MeshData:
    """Read a mesh with its tags, as tetrahedra or as triangles in a plane.

    The formats are Gmsh, XDMF, VTK's, Exodus II, MED, Medit, Abaqus, Nastran, UNV, COMSOL, Netgen,
    TetGen, MFEM, DOLFIN XML and Elmer, told apart by content. Hexahedra, prisms, pyramids and
    quadrangles are cut into simplices. Triangles with one z get two coordinates.

    All ranks share the reading of DOLFINx's XDMF. Any other file is read by rank 0.

    Args:
        path: The file, or Elmer's folder.
        comm: The ranks that share the mesh.
        scale: Factor on the coordinates, such as 0.001 for a file in millimetres.
        tag_array: The array of cell data that holds the tags, where a file has several. Two
            names with a comma between them choose for cells and for facets.
        facet_file: A second file, whose tagged facets are the surfaces.
        curved: Whether curved cells and warped faces keep their shape, for degree 2. Else they are
            straightened.
        refine: How many times to halve every edge, after the mesh has been partitioned.

    Returns:
        The mesh, with its tagged volumes and surfaces.

    Raises:
        ValueError: On every rank, naming the cause, if the file cannot be used.

    Example:
        The command ``sparseinv example bar`` writes this file.

        >>> data = si.read_mesh("bar.msh", scale=1e-3)
        >>> sorted(data.physical_groups)
        ['copper', 'steel']
    """
    with collective(comm):
        scale, path = positive_number("scale", scale), Path(path)
        facets = None if facet_file is None else Path(facet_file)
        if not isinstance(tag_array, str | None):
            raise TypeError(f"tag_array must be a name, not {type(tag_array).__name__}")
        refine = whole_number("refine", refine, 0)
    name = path.name
    if comm.bcast(comm.rank == 0 and os.path.isfile(path / "mesh.header")):
        path /= "mesh.header"
    for file in filter(None, (path, facets)):
        if not comm.bcast(comm.rank == 0 and os.path.isfile(file)):
            raise MissingMeshError(f"cannot read {file}: no such file")
    request = _Request(comm, name, path, scale, tag_array, facets, curved)
    whole, names, withheld, is_straightened, cuts = _read(request, in_parallel=comm.size > 1)
    with _naming(path):
        check_conformity(whole.mesh, name, strict=bool(cuts), scale=scale)
    whole = halved(whole, refine)
    return MeshData(*whole, names, withheld=withheld, is_straightened=is_straightened, cuts=cuts)
