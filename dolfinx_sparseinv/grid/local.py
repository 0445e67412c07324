"""A rank's cells, with every cell that shares a vertex with one of them."""

import copy
import itertools
from functools import cache, cached_property
from typing import Any

import basix
import numpy as np
from dolfinx.mesh import Mesh

from .._collective import collective, first_location, global_any, warn
from .._compat import geometry_dofmap
from .._types import Array
from ..elements.basis import mass_of
from ..elements.catalogue import Element
from ..elements.simplex import Simplex
from . import geometry, tables
from .checks import check_sides, check_valence, checked_volumes
from .communicators import cached_comm
from .functions import known_meshes
from .maps import CellMaps, bending, lattice_points, order_numbers
from .neighbours import halo_of, send
from .numbering import Numbering
from .plane import bounding_box, plane_of, simplex_of
from .revolution import Revolution


def global_indices(index_map: Any) -> Array:
    """The global index of each local index of a DOLFINx index map."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts]).astype(np.int64)


@cache
def _places(cell: Simplex, dim: int) -> Array:
    """Basix's number of each of our entities, by the three lowest vertices of a cell."""
    listed = [set(vertices) for vertices in basix.topology(cell.basix_type)[dim]]
    places = np.zeros((cell.size,) * 3 + (len(listed),), dtype=np.uint8)
    for order in itertools.permutations(range(cell.size)):
        places[order[:3]] = [listed.index(set(row)) for row in np.take(order, cell.entities[dim])]
    return places


class LocalGrid:
    """The owned cells, then the cells of other ranks that complete the patch around each vertex.

    No ghost mode of DOLFINx provides those. With them a rank computes the block of every
    vertex that it touches, and so whole matrix rows, with no exchange of matrix entries.

    Args:
        mesh: Of tetrahedra or triangles.
        curved: Whether curved cells keep their shape in `maps` and `volumes`.

    Attributes:
        cell: Their simplex.
        plane: That of triangles.
        cells: Layout of the cells.
        num_cells: Number of owned cells.
        order: DOLFINx's local numbers of each owned cell's vertices, in ascending global order.
        vertices: Numbering of the vertices.
        x: Their coordinates. One on a periodic side has others too, so use `cell_corners`.
        points: Those of the cells' corners. Without periodic sides they are ``x``.
        cell_points: Each cell's rows of them.
        in_seams: Whether each facet of each cell is on a periodic side, or False if none is.
        complete: Whether a vertex is owned or in an owned cell, so that its whole patch is here.
            In a submesh a rank can own a vertex and none of the cells around it.
        offsets: Where each complete vertex's corners start in ``corners``.
        corners: Flat positions in the table of the cells' vertices.
        corner_cells: The cell of each.
        volumes: Of the cells; a triangle's is its area.
        signed_volumes: Negative where a cell is left-handed; only estimated for a curved one.
        maps: From the reference cell.
        is_curved: Whether any rank keeps a curved cell.
        is_straightened: Whether the mesh has curved cells that are not kept.
        revolution: The weight of a body of revolution after `revolve`, or None.
    """

    in_seams: Array | bool = False
    revolution: Revolution | None = None

    def __init__(self, mesh: Mesh, *, curved: bool = False) -> None:
        self.cell = simplex_of(mesh)
        known_meshes.add(mesh)
        self.mesh, self.keeps_curves = mesh, curved
        self.comm = cached_comm(mesh.comm)
        self.num_cells = mesh.topology.index_map(self.cell.dim).size_local
        num_vertices, corners = self._global_table(0)
        self.order = self._corner_order(corners)
        around = _cells_around(self.comm, num_vertices, corners)
        self.cells = halo_of(self.comm, self.num_cells, np.append(around, self._more_cells()))
        self.vertices = Numbering(self.cells, 0, num_vertices, self.ascending(0, corners))

        self.complete = np.arange(self.vertices.size) < self.vertices.num_owned
        self.complete[self.vertices.of_cells[: self.num_cells]] = True
        self.offsets, self.corners = self.group_by_vertex(self.vertices.of_cells)
        self.corner_cells = self.corners // np.int32(self.cell.size)
        self._numberings = {0: self.vertices}
        self._read_geometry()

    def _global_table(self, dim: int) -> tuple[int, Array]:
        """Return how many entities this rank owns, and `topology_table` with global numbers."""
        table, index_map = self.topology_table(dim), self.mesh.topology.index_map(dim)
        is_global = self.comm.size == 1
        return index_map.size_local, table if is_global else global_indices(index_map).take(table)

    def _corner_order(self, vertices: Array) -> Array:
        return tables.ascending_order(vertices)

    def _more_cells(self) -> Array:
        # A submesh can have ghost cells that touch no owned cell, and Functions have values there.
        return np.asarray(self.mesh.topology.index_map(self.cell.dim).ghosts, dtype=np.int64)

    @property
    def unjoined(self) -> "LocalGrid":
        """The same owned cells with no periodic sides."""
        return self

    @property
    def is_periodic(self) -> bool:
        """Whether it has periodic sides."""
        return self.unjoined is not self

    def neighbour_shifts(self) -> Array | None:
        """Return the vectors to all adjacent cells of a periodic lattice, or None."""
        return None

    def jumps(self, vertices: Array, positions: Array) -> Array:
        """Return by which translation each of some corners lies from another of its vertex."""
        images = np.empty((self.vertices.size, 3))
        images[vertices] = positions
        return (positions - images[vertices]).reshape(-1, 3)

    def from_mesh(self, dim: int, indices: Array) -> Array:
        """Return our global numbers of entities, from the mesh's. Collective."""
        return indices

    def marks_from_unjoined(self, marks: Array) -> Array:
        """Return marks of the shape (cells, facets), from those of `unjoined`. Collective."""
        theirs = self.unjoined.facets
        listed = theirs.halo.global_indices()[theirs.of_cells[marks]]
        return self.facets.halo.mark(self.from_mesh(theirs.dim, listed))[self.facets.of_cells]

    def moved(self) -> "LocalGrid":
        """Return the same cells and numberings, with the coordinates that the mesh has now."""
        grid = copy.copy(self)
        vars(grid).pop("outward", None)
        grid._numberings = dict(self._numberings)
        grid._read_geometry()
        if self.cell.dim - 1 in grid._numberings:
            grid._check_sides(grid.facets)
        if self.revolution:
            grid.revolve()
        return grid

    def revolve(self) -> None:
        """Take the triangles for rings around the axis x = 0 in `measures` and `integrals`."""
        self.revolution = Revolution(self.maps, self.plane.normal, self.bounds())

    @property
    def measures(self) -> Array:
        """The `volumes`, or those of the rings of a body of revolution."""
        return self.revolution.volumes if self.revolution else self.volumes

    def _read_geometry(self) -> None:
        self.x, self.points, self.cell_points = self._coordinates()
        self.plane = plane_of(self.mesh)
        self._read_curves()
        table, normal, bent = self.cell_points, self.plane.normal, self.maps.bent
        with collective(self.comm):
            if self.is_curved:
                self.signed_volumes = np.empty(len(table))
                self.signed_volumes[~bent] = checked_volumes(self.points, table[~bent], normal)
                self.signed_volumes[bent] = checked_volumes(*self.maps.simplices(bent), normal)
            else:
                self.signed_volumes = checked_volumes(self.points, table, normal)
            check_valence(self.x, np.diff(self.offsets))
        self.volumes = np.abs(self.signed_volumes)
        if self.is_curved:
            self.maps.check(self.comm)
            self.volumes = self.maps.integrals(0)[:, 0]

    def _read_curves(self) -> None:
        cell, normal = self.cell, self.plane.normal
        bent = bending(self.mesh, cell, 1e-10 if self.keeps_curves else 1e-6) != 0
        has_curves = global_any(self.comm, bent)
        self.is_curved = has_curves and self.keeps_curves
        self.is_straightened = has_curves and not self.keeps_curves
        if self.is_straightened and not self.is_periodic:  # or the unjoined grid has said it
            warn(
                "curved cells are straightened: only their vertices count. The results' Functions "
                "still lie on the curved cells, which distorts their values at points. Degree 2 "
                "keeps the curves; read_mesh(curved=False) drops them altogether"
            )
        if not self.is_curved:
            straight = np.zeros(self.cells.size, dtype=bool)
            self.maps = CellMaps(cell, self.points, self.cell_points, normal, straight)
            return
        points = self.cells.extend(lattice_points(self.mesh, cell, self.orders[: self.num_cells]))
        nodes = np.arange(points[..., 0].size).reshape(points.shape[:2])
        bent = self.cells.extend(bent[: self.num_cells])
        self.maps = CellMaps(cell, points.reshape(-1, 3), nodes, normal, bent)

    @cached_property
    def orders(self) -> Array:
        """The row of `Simplex.orders` in which DOLFINx's vertices of each cell ascend."""
        return self.cells.extend(order_numbers(self.cell, self.order))

    def _check_sides(self, faces: Numbering) -> None:
        with collective(self.comm):
            check_sides(self.points, self.cell_points, faces.of_cells, self.outward)

    def topology_table(self, dim: int) -> Array:
        """DOLFINx's local entities of each owned cell, in its own order."""
        topology = self.mesh.topology
        topology.create_connectivity(self.cell.dim, dim)
        table = topology.connectivity(self.cell.dim, dim).array
        return table.reshape(-1, len(self.cell.entities[dim]))[: self.num_cells]

    def _coordinates(self) -> tuple[Array, Array, Array]:
        """Return the attributes ``x``, ``points`` and ``cell_points``."""
        nodes = self.owned_entries(geometry_dofmap(self.mesh)[:, : self.cell.size])
        x = self.vertices.halo.extend(self.mesh.geometry.x[nodes].astype(np.float64))
        return x, x, self.vertices.of_cells

    def owned_entries(self, table: Array) -> Array:
        """The entry of each owned vertex, in a table of the vertices of all DOLFINx's cells."""
        vertices = self.mesh.topology.connectivity(self.cell.dim, 0).array
        entries = np.zeros(vertices.max(initial=-1) + 1, dtype=table.dtype)
        entries[vertices] = table.ravel()
        return entries[: self.vertices.num_owned]

    def group_by_vertex(self, table: Array) -> tuple[Array, Array]:
        """Return, as `tables.group` does, where a table lists each complete vertex."""
        keys: Array = table.ravel()
        if not self.complete.all():
            keys = np.where(self.complete.take(keys), keys, np.int32(-1))
        return tables.group(keys, self.vertices.size)

    def ascending(self, dim: int, table: Array) -> Array:
        """Put a table of the owned cells' entities from DOLFINx's order into ours."""
        owned = np.array(table[: self.num_cells], order="C")
        return tables.reorder(owned, self.order, _places(self.cell, dim))

    @property
    def mesh_places(self) -> Array:
        """Where each of an owned cell's vertices comes in the order of `unjoined`."""
        return np.take_along_axis(np.argsort(self.unjoined.order, axis=1), self.order, axis=1)

    def number(self, dim: int, table: Array, index_map: Any) -> Numbering:
        """Return the numbering that a DOLFINx table of cell entities and its index map define."""
        table = self.ascending(dim, table)
        if self.comm.size > 1:
            table = global_indices(index_map).take(table)
        return Numbering(self.cells, dim, index_map.size_local, table)

    def entities(self, dim: int) -> Numbering:
        """Return the numbering of one dimension's entities, as the mesh's topology has it."""
        if dim == self.cell.dim and dim not in self._numberings:
            owned = self.cells.global_indices()[: self.num_cells, None]
            self._numberings[dim] = Numbering(self.cells, dim, self.num_cells, owned)
        if dim not in self._numberings:
            num_owned, table = self._global_table(dim)
            numbering = Numbering(self.cells, dim, num_owned, self.ascending(dim, table))
            if dim == self.cell.dim - 1:
                self._check_sides(numbering)
            self._numberings[dim] = numbering
        return self._numberings[dim]

    @property
    def edges(self) -> Numbering:
        """The entities of dimension 1."""
        return self.entities(1)

    @property
    def facets(self) -> Numbering:
        """The faces of tetrahedra, or the edges of triangles."""
        return self.entities(self.cell.dim - 1)

    @cached_property
    def outward(self) -> Array:
        """+1 where a cell's facet is oriented out of it, else -1."""
        orientation = np.sign(self.signed_volumes).astype(np.int8)
        return orientation[:, None] * self.cell.incidence[-1].astype(np.int8)

    @cached_property
    def exterior(self) -> Array:
        """Whether each facet of each cell lies on the mesh's boundary."""
        faces = self.facets
        alone = np.bincount(faces.of_cells.ravel(), minlength=faces.size) == 1
        return faces.halo.update(alone).take(faces.of_cells)

    def bounds(self) -> tuple[Array, Array]:
        """The lowest and the highest corner of the whole mesh's bounding box."""
        return bounding_box(self.comm, self.unjoined.x)

    def cell_corners(self, cells: Array | slice = slice(None)) -> Array:
        """Return the coordinates of some cells' vertices, shape (cells, vertices, 3)."""
        return self.points[self.cell_points[cells]]

    def facet_corners(self, cells: Array, facets: Array) -> Array:
        """Return those of one local facet in each of some cells, shape (cells, dim, 3)."""
        return self.points[self.cell_points[cells[:, None], self.cell.facets[facets]]]

    def centres(self, cells: Array | slice = slice(None)) -> Array:
        """Return the mean of the vertices of each of some cells, shape (cells, 3)."""
        return self.cell_corners(cells).mean(axis=1)

    def first_cell(self, cells: Array) -> str:
        """Return the `first_location` of some cells, given by indices or marks. Collective."""
        return first_location(self.comm, self.centres(cells))

    def facet_vertices(self, cells: Array, facets: Array) -> Array:
        """Return the vertices of one local facet in each of some cells, shape (cells, dim)."""
        return self.vertices.of_cells[cells[:, None], self.cell.facets[facets]]

    def integrals(self, degree: int) -> Array:
        """Return the integrals of the Lagrange functions, shape (cells, functions)."""
        if self.revolution:
            return self.revolution.integrals(degree)
        if self.is_curved:
            return self.maps.integrals(degree)
        return np.outer(self.volumes, mass_of(self.cell, degree).sum(axis=0) if degree else 1)

    def gradients(self, cells: Array | slice = slice(None)) -> Array:
        """Return the hat functions' gradients at the centroids, shape (cells, vertices, 3)."""
        normal = self.plane.normal
        gradients = geometry.barycentric_gradients(self.points, self.cell_points[cells], normal)
        if (bent := self.maps.bent[cells]).any():
            simplices = self.maps.simplices(np.arange(self.cells.size)[cells][bent])
            gradients[bent] = geometry.barycentric_gradients(*simplices, normal)
        return gradients

    def vertices_of(self, numbering: Numbering) -> Array:
        """The vertices of each entity, in ascending global order."""
        entities = self.cell.entities[numbering.dim]
        cell_vertices = self.vertices.of_cells
        return tables.vertices_of(numbering.of_cells, cell_vertices, entities, numbering.size)

    def points_of(self, numbering: Numbering) -> Array:
        """The rows of `points` that are each entity's vertices, as one of its cells has them."""
        entities = self.cell.entities[numbering.dim]
        return tables.vertices_of(numbering.of_cells, self.cell_points, entities, numbering.size)

    def entity_vectors(self, element: Element, points: Array) -> Array:
        """Return the vectors that, times a constant field, give a Whitney form's unknowns."""
        return geometry.entity_vectors(points, self.plane.normal if element.is_flux else None)


def _cells_around(comm: Any, num_owned: int, vertices: Array) -> Array:
    """Return the global cells around each shared vertex that is owned or in an owned cell."""
    num_cells, size = vertices.shape
    if comm.size == 1:
        return np.empty(0, dtype=np.int64)
    first_cell = comm.scan(num_cells) - num_cells
    starts = np.cumsum([0, *comm.allgather(num_owned)])
    first_vertex = starts[comm.rank]

    def corners_where(mask: Array) -> Array:
        corners = np.flatnonzero(mask)
        return np.column_stack([vertices.take(corners), first_cell + corners // size])

    local = vertices - first_vertex
    local[ghost := (local < 0) | (local >= num_owned)] = num_owned
    owners = np.searchsorted(starts, vertices[ghost], side="right") - 1
    received, senders = send(comm, owners, corners_where(ghost))

    shared = np.zeros(num_owned + 1, dtype=bool)
    shared[received[:, 0] - first_vertex] = True
    known = np.concatenate([received, corners_where(shared.take(local))])
    offsets, positions = tables.group((known[:, 0] - first_vertex).astype(np.int32), num_owned)

    # Each rank that touches a vertex gets all cells around it.
    requests = np.unique((received[:, 0] - first_vertex) * comm.size + senders)
    asked, askers = np.divmod(requests, comm.size)
    counts = np.diff(offsets)[asked]
    rows = tables.ranges(offsets[asked], counts)
    answers, _ = send(comm, np.repeat(askers, counts), known[positions[rows], 1])
    return np.concatenate([answers, received[:, 1]])
