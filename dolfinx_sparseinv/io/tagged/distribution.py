"""Building a distributed mesh of simplices whose cells and facets carry sets of tags."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags

from ... import _compat
from ..._types import Array
from ...elements.basis import degree_of, equispaced
from ...elements.simplex import SIMPLICES
from ...grid.communicators import cached_comm
from ...grid.local import global_indices
from ...grid.neighbours import fetch, halo_of, send
from ...grid.tables import row_numbers

#: Sets of tags. The first is the empty one.
TagSets = Sequence[tuple[int, ...]]


class TaggedMesh(NamedTuple):
    """A mesh; and by dimension, the set of each local cell and facet, and those sets.

    Facets with no tags may be missing from the memberships, unless the cells are simplices.
    """

    mesh: Mesh
    memberships: Mapping[int, Array]
    tag_sets: Mapping[int, TagSets]


def entity_table(mesh: Mesh, dim: int) -> Array:
    """Return the entities of one dimension in each owned cell. Collective."""
    top = mesh.topology.dim
    mesh.topology.create_connectivity(top, dim)
    width = len(basix.topology(mesh.basix_cell())[dim])
    table = mesh.topology.connectivity(top, dim).array.reshape(-1, width)
    return table[: mesh.topology.index_map(top).size_local]


def tagged(mesh: Mesh, tags: Sequence[MeshTags]) -> TaggedMesh:
    """Return a mesh with some tags of its cells and facets, which any rank may know. Collective."""
    comm, top = cached_comm(mesh.comm), mesh.topology.dim
    memberships: dict[int, Array] = {}
    tag_sets: dict[int, TagSets] = {top: [()], top - 1: [()]}
    for each in tags:
        index_map = mesh.topology.index_map(each.dim)
        distinct = np.unique(comm.allreduce(np.unique(each.values).tolist())).astype(np.int64)
        halo = halo_of(comm, index_map.size_local, indices := global_indices(index_map))
        rows, numbers = halo.local_indices(indices), np.zeros(halo.size, dtype=np.int64)
        numbers[rows[each.indices]] = 1 + np.searchsorted(distinct, each.values)
        base, before = len(distinct) + 1, tag_sets[each.dim]
        keys = base * memberships.get(each.dim, 0) + halo.accumulate(numbers, np.maximum)[rows]
        present = np.unique(comm.allreduce([0, *np.unique(keys).tolist()]))
        added = [(), *((tag,) for tag in distinct.tolist())]
        tag_sets[each.dim] = [before[key // base] + added[key % base] for key in present]
        memberships[each.dim] = np.searchsorted(present, keys)
    for dim in (top, top - 1) if len(basix.geometry(mesh.basix_cell())) == top + 1 else (top,):
        mesh.topology.create_entities(dim)
        count = mesh.topology.index_map(dim).size_local + mesh.topology.index_map(dim).num_ghosts
        memberships.setdefault(dim, np.zeros(count, dtype=np.int32))
    return TaggedMesh(mesh, memberships, tag_sets)


def distributed(
    comm: MPI.Comm, points: Array, cells: Array, sets: Array, owners: Array | None
) -> tuple[Mesh, dict[int, Array]]:
    """Build a mesh of simplices from each rank's share of the rows. Collective.

    Args:
        comm: The ranks.
        points: Coordinates, which are numbered from rank to rank.
        cells: Their nodes, in Basix's order.
        sets: Each cell's own set of tags, then that of the facet opposite each vertex, ascending.
        owners: The rank of each cell, or None to let DOLFINx partition them.

    Returns:
        The mesh; and by dimension, the set of each local cell and facet.
    """
    size, count, width = sets.shape[1] - 1, cells.shape[1], points.shape[1]
    cell, dim = SIMPLICES[size - 1], size - 1
    element = basix.ufl.element("Lagrange", cell.name, 1, shape=(width,), dtype=np.float64)
    if count > size:
        element = equispaced(cell, degree_of(cell, count), (width,), dtype=np.float64)
    cells = np.ascontiguousarray(cells, dtype=np.int64)
    mesh = _compat.create_mesh(comm, cells, points, ufl.Mesh(element), owners)
    facets = entity_table(mesh, dim - 1)
    mesh.topology.create_connectivity(dim - 1, dim)
    sets = fetch(mesh.comm, sets, np.asarray(mesh.topology.original_cell_index))
    nodes = np.asarray(mesh.geometry.input_global_indices)[_compat.geometry_dofmap(mesh)[:, :size]]
    facet_map = mesh.topology.index_map(dim - 1)
    on_facets = np.zeros(facet_map.size_local + facet_map.num_ghosts, dtype=np.int32)
    on_facets[np.take_along_axis(facets, np.argsort(nodes, axis=1), axis=1)] = sets[:, 1:]
    return mesh, {dim: sets[:, 0], dim - 1: on_facets}


class Subdivision(NamedTuple):
    """Simplices that fill a mesh's owned cells. Their nodes lie at the same *sites* of each cell.

    Attributes:
        members: The cell's vertices whose mean each site is, shape (sites, any). The number after
            the last vertex stands for its centre.
        positions: Of the sites, shape (cells, sites, 3).
        parents: The cell of each simplex.
        nodes: The sites of its nodes, in Basix's order.
        facets: The cell's facet in which each of its own lies, or -1.
    """

    members: Array
    positions: Array
    parents: Array
    nodes: Array
    facets: Array


def _merged(names: Array, x: Array) -> tuple[Array, Array, Array]:
    """Return the number of each named point, the distinct names, and their coordinates."""
    numbers = row_numbers(names)
    count = numbers.max(initial=-1) + 1
    distinct = np.empty((count, names.shape[1]), names.dtype)
    distinct[numbers] = names
    # Cells round a common point differently, and no partition may change which of them counts.
    columns = np.full((x.shape[1], count), -np.inf)
    for column, values in zip(columns, x.T, strict=True):
        np.maximum.at(column, numbers, values)
    return numbers, distinct, np.ascontiguousarray(columns.T)


def _shared_nodes(mesh: Mesh, parts: Subdivision) -> tuple[Array, Array]:
    """Return this rank's share of the coordinates, and the global nodes of its simplices."""
    comm, topology = cached_comm(mesh.comm), mesh.topology
    vertex_map, cell_map = topology.index_map(0), topology.index_map(topology.dim)
    centres = vertex_map.size_global + np.arange(*cell_map.local_range)
    corners = np.column_stack([global_indices(vertex_map)[entity_table(mesh, 0)], centres])
    entries, used = (parts.parents[:, None], parts.nodes), np.zeros(parts.positions.shape[:2], bool)
    used[entries] = True
    names = np.sort(corners[:, parts.members][used], axis=1)
    numbers, names, x = _merged(names, parts.positions[used][:, : mesh.geometry.dim])

    # A node is numbered on the rank that its first vertex names.
    homes = names[:, 0] % vertex_map.size_global * comm.size // vertex_map.size_global
    names, askers = send(comm, homes, names)
    answers, _, x = _merged(names, send(comm, homes, x)[0])
    first, nodes = comm.scan(len(x)) - len(x), np.empty(len(homes), dtype=np.int64)
    nodes[np.argsort(homes, kind="stable")] = send(comm, askers, answers + np.int64(first))[0]
    table = np.empty(used.shape, dtype=np.int64)
    table[used] = nodes[numbers]
    return x, table[entries]


def subdivided(whole: TaggedMesh, parts: Subdivision, *, anew: bool = False) -> TaggedMesh:
    """Return the mesh of some parts, on their parents' ranks unless partitioned ``anew``."""
    mesh, dim = whole.mesh, whole.mesh.topology.dim
    points, cells = _shared_nodes(mesh, parts)
    sets = np.zeros((len(cells), dim + 2), dtype=np.int32)
    sets[:, 0] = whole.memberships[dim][parts.parents]
    if dim - 1 in whole.memberships:
        outer = np.pad(whole.memberships[dim - 1][entity_table(mesh, dim - 1)], [(0, 0), (0, 1)])
        facets = np.take_along_axis(parts.facets, np.argsort(cells[:, : dim + 1], axis=1), axis=1)
        sets[:, 1:] = outer[parts.parents[:, None], facets]
    owners = None if anew else np.full(len(cells), mesh.comm.rank, dtype=np.int32)
    return TaggedMesh(*distributed(mesh.comm, points, cells, sets, owners), whole.tag_sets)
