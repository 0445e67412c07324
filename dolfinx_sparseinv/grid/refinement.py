"""Meshes refined from one root, whose cells know where in it they lie."""

from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx.mesh import Mesh

from .. import _compat
from .._collective import global_any, global_sum
from .._types import Array
from ..elements.basis import Basis, equispaced, lagrange, nodes_of
from .functions import space_of
from .local import LocalGrid, global_indices
from .maps import coordinate_element
from .neighbours import fetch, halo_of
from .plane import simplex_of

#: How much more than the mean a rank may have, and the least mean that a partitioner bears.
_IMBALANCE, FEWEST_CELLS = 1.15, 100

#: A slight shear, after which no two edges of a facet are equally long.
_SKEW = np.eye(3) + 1e-3 * np.array([[0.31, 0.77, -0.43], [0.13, -0.59, 0.91], [0.67, 0.23, 0.05]])


def _owned(mesh: Mesh, dim: int) -> Array:
    """Return DOLFINx's entities of each owned cell, shape (cells, entities)."""
    top = mesh.topology.dim
    mesh.topology.create_connectivity(top, dim)
    table = mesh.topology.connectivity(top, dim).array.reshape(
        -1, len(simplex_of(mesh).entities[dim])
    )
    return table[: mesh.topology.index_map(top).size_local]


def _corners(mesh: Mesh) -> Array:
    nodes = _compat.geometry_dofmap(mesh)[: len(_owned(mesh, 0)), : mesh.topology.dim + 1]
    return mesh.geometry.x[nodes]


def _rebuilt(mesh: Mesh, points: Array, degree: int, *, anew: bool = False) -> Mesh:
    """Return a mesh of the owned cells with these nodes, on the same ranks unless ``anew``."""
    cell, width = simplex_of(mesh), mesh.geometry.dim
    element = equispaced(cell, degree, (width,), dtype=np.float64)
    dofmap = space_of(mesh, equispaced(cell, degree, (), dtype=mesh.geometry.x.dtype)).dofmap
    table, index_map = dofmap.list[: len(points)], dofmap.index_map
    names = global_indices(index_map)[table]
    halo = halo_of(mesh.comm, index_map.size_local, names)
    x = np.full((halo.size, width), -np.inf)
    x[halo.local_indices(names)] = points[..., :width]
    owners = None if anew else np.full(len(table), mesh.comm.rank)
    x = np.ascontiguousarray(halo.collect(x, np.maximum))
    return _compat.create_mesh(mesh.comm, names, x, ufl.Mesh(element), owners)


def _origins(mesh: Mesh) -> Array:
    return np.asarray(mesh.topology.original_cell_index)[: len(_owned(mesh, 0))]


def _closed_over_seams(mesh: Mesh, marks: Array, grid: LocalGrid, places: Array) -> Array:
    """Add to marked edges all those that DOLFINx would, were the periodic sides one. Collective.

    It splits the longest edge of any triangle that has a split edge. With nothing left for it to
    add, both sides are refined alike.

    Args:
        mesh: A straight one.
        marks: Shape (owned cells, edges), in DOLFINx's order.
        grid: The same cells, joined.
        places: The number in the mesh of each owned cell of the grid.
    """
    kind, edges, table = grid.cell.basix_type, grid.edges, np.empty(marks.shape, dtype=np.int32)
    columns = grid.ascending(1, np.broadcast_to(np.arange(marks.shape[1]), marks.shape))
    table[places[:, None], columns] = edges.of_cells[: grid.num_cells]
    lengths = np.linalg.norm(np.diff(_corners(mesh)[:, basix.topology(kind)[1]], axis=2), axis=3)
    in_faces = [face[1] for face in basix.cell.sub_entity_connectivity(kind)[2]]
    triangles = table[:, in_faces].reshape(-1, 3)
    longest = triangles[np.arange(len(triangles)), lengths[:, in_faces].reshape(-1, 3).argmax(1)]
    is_split, added = np.zeros(edges.size, dtype=bool), table[marks]
    while global_any(mesh.comm, len(added)):
        is_split[added] = True
        edges.halo.accumulate(is_split, np.logical_or)
        added = longest[is_split[triangles].any(axis=1) & ~is_split[longest]]
    return is_split[table]


class ParentMap(NamedTuple):
    """A refined mesh, and where in the first mesh each of its owned cells lies.

    Barycentric coordinates here follow DOLFINx's order of a cell's vertices.

    Attributes:
        root: The first mesh.
        mesh: This one.
        roots: The global cell of the root in which each cell lies.
        places: The coordinates there of each of its vertices.
        quadratics: Any number of functions, as quadratic forms in the cell's own coordinates.
    """

    root: Mesh
    mesh: Mesh
    roots: Array
    places: Array
    quadratics: Array

    @classmethod
    def of(cls, mesh: Mesh) -> "ParentMap":
        """Return the map of a mesh onto itself."""
        roots = np.arange(*mesh.topology.index_map(mesh.topology.dim).local_range)
        size = mesh.topology.dim + 1
        return cls(
            mesh,
            mesh,
            roots,
            np.tile(np.eye(size), (len(roots), 1, 1)),
            np.empty((len(roots), 0, size, size)),
        )

    def _on(self, mesh: Mesh) -> "ParentMap":
        """Return the map of a mesh that was built from this one's owned cells."""
        return ParentMap(
            self.root, mesh, *(fetch(mesh.comm, each, _origins(mesh)) for each in self[2:])
        )

    def straight(self, *, skewed: bool) -> "ParentMap":
        """Return the map of a copy with straight cells, which is all that DOLFINx refines.

        In a skewed one no tie is left to the vertices' numbers, so periodic sides can stay alike.
        """
        corners = _corners(self.mesh)
        return self._on(_rebuilt(self.mesh, corners @ _SKEW if skewed else corners, 1))

    def like_root(self, *, curved: bool) -> tuple["ParentMap", Array]:
        """Return the map of a copy in the root's own shape, and each cell's number here."""
        cell = simplex_of(self.root)
        basis = Basis.of(coordinate_element(self.root)) if curved else lagrange(cell, 1)
        table = _compat.geometry_dofmap(self.root)[: len(_owned(self.root, 0)), : len(basis)]
        nodes = self.root.geometry.x[table]
        inside = nodes_of(cell, basis.degree) @ self.places
        points = np.empty((*inside.shape[:2], 3))
        nodes = self.inherited(nodes.astype(np.float64))
        for part in np.array_split(np.arange(len(points)), 1 + len(points) // 5000):
            weights = basis.values(inside[part].reshape(-1, cell.size))
            weights = weights.reshape(len(part), len(basis), len(basis))
            points[part] = nodes[part, :1] + weights @ (nodes[part] - nodes[part, :1])
        mesh = _rebuilt(self.mesh, points, basis.degree)
        first = self.mesh.topology.index_map(cell.dim).local_range[0]
        return self._on(mesh), _origins(mesh) - first

    def refined(self, cells: Array, joined: tuple[LocalGrid, Array] | None = None) -> "ParentMap":
        """Halve the edges of some owned cells of a straight mesh, and balance the ranks.

        Periodic sides stay matched if it is given a grid that joins them, and the number here of
        each of that grid's owned cells.
        """
        comm, size, edges = self.mesh.comm, self.mesh.topology.dim + 1, _owned(self.mesh, 1)
        marks = np.zeros(edges.shape, dtype=bool)
        marks[cells] = True
        marks = marks if joined is None else _closed_over_seams(self.mesh, marks, *joined)
        mesh, parents = _compat.refine(self.mesh, np.unique(edges[marks]))
        parents = parents[_origins(mesh) - mesh.topology.index_map(size - 1).local_range[0]]
        outer, inner = _corners(self.mesh)[parents], _corners(mesh)
        # Each new vertex is the mean of two of its parent's, which may be the same.
        pairs = np.array(np.triu_indices(size))
        candidates = (outer[:, pairs[0]] + outer[:, pairs[1]]) / 2
        nearest = [
            np.abs(candidates - inner[:, k, None]).sum(axis=2).argmin(axis=1) for k in range(size)
        ]
        weights = np.eye(size)[pairs].mean(axis=0)[np.transpose(nearest)]
        quadratics = weights[:, None] @ self.quadratics[parents] @ weights.swapaxes(1, 2)[:, None]
        child = ParentMap(
            self.root, mesh, self.roots[parents], weights @ self.places[parents], quadratics
        )
        mean = global_sum(comm, len(parents)) / comm.size
        if mean < FEWEST_CELLS or comm.allreduce(len(parents), op=MPI.MAX) <= _IMBALANCE * mean:
            return child
        return child._on(_rebuilt(mesh, inner, 1, anew=True))

    def inherited(self, values: Array) -> Array:
        """Return values on the owned cells, from values on the root's cells."""
        return fetch(self.mesh.comm, values[: len(_owned(self.root, 0))], self.roots)

    def on_facets(self, values: Array, otherwise: Any) -> Array:
        """Return values on this rank's facets from the root's; ``otherwise`` inside its cells."""
        dim = self.mesh.topology.dim - 1
        of_roots, table = self.inherited(values[_owned(self.root, dim)]), _owned(self.mesh, dim)
        # A facet lies in the root's facet opposite a vertex that has no weight in it.
        cells, facets, theirs = np.nonzero(
            ~self.places[:, simplex_of(self.mesh).facets].any(axis=2)
        )
        index_map = self.mesh.topology.index_map(dim)
        result = np.full(index_map.size_local + index_map.num_ghosts, otherwise, dtype=values.dtype)
        result[table[cells, facets]] = of_roots[cells, theirs]
        return result
