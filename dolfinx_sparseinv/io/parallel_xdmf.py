"""Reading XDMF with DOLFINx's parallel reader, so that no rank holds the whole mesh."""

from collections.abc import Sequence

from mpi4py import MPI

import basix.ufl
import dolfinx.io
import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags

from .. import _compat
from .._collective import global_any, global_sum
from .._types import Array
from ..grid.communicators import cached_comm
from ..grid.keys import mix
from ..grid.neighbours import send
from ..grid.plane import WARP, normal_of
from .formats.raw import Grid
from .tagged.distribution import TaggedMesh, tagged


def _multiplicities(comm: MPI.Intracomm, keys: Array) -> Array:
    """Return how often each of this rank's share of all ranks' keys occurs."""
    keys = send(comm, (keys % np.uint64(comm.size)).astype(np.int32), keys)[0]
    return np.unique(keys, return_counts=True)[1]


def _is_sound(comm: MPI.Intracomm, kind: basix.CellType, cells: Array) -> bool:
    """Whether DOLFINx can partition some cells: none is repeated, and a facet has at most two."""
    *_, facets, (vertices,) = basix.topology(kind)
    keys = mix(cells[:, vertices].astype(np.uint64) + np.uint64(1))
    sharing = _multiplicities(comm, np.concatenate([keys[:, each].sum(axis=1) for each in facets]))
    is_faulty = (_multiplicities(comm, keys.sum(axis=1)) > 1).any() or (sharing > 2).any()
    are_joined = global_sum(comm, 2 * np.count_nonzero(sharing == 2) - len(cells)) > 0
    return not global_any(comm, is_faulty) and are_joined


def _mesh(comm: MPI.Intracomm, grid: Grid, scale: float) -> Mesh | None:
    """Return the mesh of a grid, or None if it needs a closer look."""
    with dolfinx.io.XDMFFile(comm, grid[0], "r") as file:
        shape, degree = file.read_cell_type(grid[1])
        cells, x = file.read_topology_data(grid[1]), scale * file.read_geometry_data(grid[1])
    kind = getattr(basix.CellType, shape.name)
    dim = basix.geometry(kind).shape[1]
    if x.shape[1] > dim:
        try:
            if np.hypot(*normal_of(comm, x)[:2]) >= WARP:
                return None
        except ValueError:  # it is no plane
            return None
    if not _is_sound(cached_comm(comm), kind, cells):
        return None
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", kind, degree, variant, shape=(dim,), dtype=np.float64)
    mesh = _compat.create_mesh(comm, cells, np.ascontiguousarray(x[:, :dim]), ufl.Mesh(element))
    # With a node that no cell uses, DOLFINx's reader of tags would abort.
    return mesh if mesh.geometry.index_map().size_global == global_sum(comm, len(x)) else None


def _tags(mesh: Mesh, grid: Grid) -> MeshTags | None:
    """Return a grid's tags, or None unless each of its elements is one cell or facet."""
    with dolfinx.io.XDMFFile(mesh.comm, grid[0], "r") as file:
        try:
            tags = file.read_meshtags(mesh, grid[1])
            owned = int((tags.indices < mesh.topology.index_map(tags.dim).size_local).sum())
        except RuntimeError:  # it lists an element twice
            tags, owned = None, -grid[2]
    return tags if global_sum(mesh.comm, owned) == grid[2] else None


def read_in_parallel(comm: MPI.Intracomm, grids: Sequence[Grid], scale: float) -> TaggedMesh | None:
    """Read the grid of a mesh, and those of its tags. Collective.

    Returns:
        The mesh; or None if it has a fault or an oddity, which the reader on one rank can name.
    """
    # A read that fails for want of a filter would abort the program.
    if global_any(comm, [not _compat.has_hdf5_filter(each) for grid in grids for each in grid[3]]):
        return None
    if (mesh := _mesh(comm, grids[0], scale)) is None:
        return None
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    tags = [each for grid in grids[1:] if (each := _tags(mesh, grid)) is not None]
    return tagged(mesh, tags) if len(tags) == len(grids) - 1 else None
