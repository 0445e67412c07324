"""Hanging and duplicated nodes, which leave a boundary inside a mesh."""

import dolfinx
import numpy as np
from dolfinx.mesh import Mesh

from ..._collective import first_location, global_any, global_sum, warn
from ..._compat import geometry_dofmap
from ..._types import Array
from ...grid.keys import look_up, mix
from ...grid.local import global_indices
from ...grid.neighbours import cached_comm, halo_of, send
from ...grid.plane import WARP, bounding_box, simplex_of
from ...grid.pull_back import collisions
from .distribution import entity_table

#: A node touches a facet only if it is closer than this part of the least height of their cells.
_NEAR = 1e-2

#: Two edges at an angle with a lower cosine than this stand for one that has been halved.
_STRAIGHT = -0.86


def _keys(vertices: Array) -> Array:
    """Return a key for each row of global vertices, whatever their order."""
    return mix(vertices.astype(np.uint64) + np.uint64(1)).sum(axis=-1)


def _least_heights(corners: Array) -> Array:
    """Return about the least height of each simplex."""
    edges = corners[:, 1:] - corners[:, :1]
    u, v, normals = edges[:, 0], edges[:, 1], np.cross(edges[:, 0], edges[:, 1])
    if edges.shape[1] == 2:
        return np.linalg.norm(normals, axis=1) / np.linalg.norm(edges, axis=2).max(axis=1)
    faces = np.linalg.norm([normals, np.cross(u, edges[:, 2]), np.cross(v, edges[:, 2])], axis=2)
    return np.abs((normals * edges[:, 2]).sum(axis=1)) / np.maximum(faces.max(axis=0), 1e-300)


class _Boundary:
    """This rank's facets that have a cell on one side only. Its methods are collective."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, self._cell, self._comm = mesh, simplex_of(mesh), cached_comm(mesh.comm)
        cell, vertex_map = self._cell, mesh.topology.index_map(0)
        table, facet_map = entity_table(mesh, cell.dim - 1), mesh.topology.index_map(cell.dim - 1)
        self._facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
        sides = np.empty(facet_map.size_local + facet_map.num_ghosts, dtype=np.int32)
        sides[table.ravel()] = np.arange(table.size, dtype=np.int32)
        cells, local = np.divmod(sides[self._facets], cell.size)
        corners = mesh.geometry.x[geometry_dofmap(mesh)[cells, : cell.size]]
        self._globals = global_indices(vertex_map)
        self._x = corners[np.arange(len(cells))[:, None], cell.facets[local]]
        self._vertices = self._globals[entity_table(mesh, 0)[cells[:, None], cell.facets[local]]]
        self._halo = halo_of(self._comm, vertex_map.size_local, self._vertices)
        self._slack = WARP * np.abs(bounding_box(self._comm, mesh.geometry.x)).max()
        self._reach = np.minimum(_NEAR * _least_heights(corners), self._slack)
        self._pairs = np.array([[0, 1], [1, 2], [0, 2]][: 2 * cell.dim - 3])

    def _are_listed(self, keys: Array, wanted: Array) -> Array:
        return look_up(self._comm, keys, np.ones((len(keys), 1)), wanted)[:, 0] > 0

    def are_edges(self, ends: Array) -> Array:
        """Return whether each pair of global vertices is an edge of the boundary."""
        return self._are_listed(_keys(self._vertices[:, self._pairs]).ravel(), _keys(ends))

    def count(self, vertices: Array) -> int:
        """Return how many distinct global vertices all ranks list."""
        return global_sum(self._comm, int(self._halo.mark(vertices)[: self._halo.num_owned].sum()))

    def _visitors(self) -> tuple[Array, Array, Array]:
        """Return all ranks' boundary vertices in this rank's box: numbers, points and reaches."""
        rows = self._halo.local_indices(self._vertices)
        reaches = np.full(self._halo.size, np.inf)
        np.minimum.at(reaches, rows.ravel(), self._reach.repeat(rows.shape[1]))
        self._halo.accumulate(reaches, np.minimum)
        rows, firsts = np.unique(rows, return_index=True)
        x = self._x.reshape(-1, 3)[firsts]
        box = (
            x.min(axis=0, initial=np.inf) - self._slack,
            x.max(axis=0, initial=-np.inf) + self._slack,
        )
        chosen = [
            np.flatnonzero(((x >= low) & (x <= high)).all(axis=1))
            for low, high in self._comm.allgather(box)
        ]
        ranks, sent = np.arange(len(chosen)).repeat(list(map(len, chosen))), np.concatenate(chosen)
        columns = self._vertices.ravel()[firsts], x, reaches[rows]
        vertices, x, reaches = (send(self._comm, ranks, each[sent])[0] for each in columns)
        return vertices, x, reaches

    def contacts(self) -> tuple[Array, Array, Array, Array]:
        """Find the vertices that lie on a facet which lacks them.

        Returns:
            For each such pair, the vertex, its point, the facet's vertices, and whether it is at
            one of those.
        """
        vertices, x, reaches = self._visitors()
        tree = dolfinx.geometry.bb_tree(
            self._mesh, self._cell.dim - 1, entities=self._facets, padding=self._slack
        )
        facets, points = collisions(tree, x if len(self._facets) else x[:0])
        facets = np.searchsorted(self._facets, facets)
        is_foreign = (self._vertices[facets] != vertices[points, None]).all(axis=1)
        facets, points = facets[is_foreign], points[is_foreign]
        offsets = self._x[facets] - x[points, None]
        reach = np.minimum(reaches[points], self._reach[facets])
        touches = _distances(offsets) <= reach
        is_twin = np.linalg.norm(offsets, axis=2).min(axis=1, initial=np.inf) <= 2 * reach
        found = vertices[points], x[points], self._vertices[facets], is_twin
        return found[0][touches], found[1][touches], found[2][touches], found[3][touches]

    def slits(self) -> Array:
        """Return the points at which two nearly straight edges enclose a gap with a third.

        A hanging node leaves one if it has been moved onto a curved surface.
        """
        pairs, comm = np.vstack([self._pairs, self._pairs[:, ::-1]]), self._comm
        ends, x = self._vertices[:, pairs].reshape(-1, 2), self._x[:, pairs].reshape(-1, 2, 3)
        ends, x = (send(comm, ends[:, 0] % comm.size, each)[0] for each in (ends, x))
        ends, firsts = np.unique(ends, axis=0, return_index=True)
        x, directions = x[firsts, 0], x[firsts, 1] - x[firsts, 0]
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        found, first, step = [np.empty((0, 2), dtype=int)], np.arange(len(ends)), 1
        while len(first):  # pair each edge with each later one from the same vertex
            first = first[first + step < len(ends)]
            first = first[ends[first, 0] == ends[first + step, 0]]
            straight = first[(directions[first] * directions[first + step]).sum(axis=1) < _STRAIGHT]
            found.append(np.column_stack([straight, straight + step]))
            step += 1
        edges = np.vstack(found)
        edges = edges[self.are_edges(ends[edges, 1])]
        if not global_any(comm, len(edges)):
            return x[:0]
        corners = self._globals[entity_table(self._mesh, 0)]
        triangles = _keys(corners[:, self._cell.entities[2]]).ravel()
        loops = np.column_stack([ends[edges[:, 0]], ends[edges[:, 1], 1]])
        return x[edges[~self._are_listed(triangles, _keys(loops)), 0]]


def _distances(corners: Array) -> Array:
    """Return how far some segments or triangles are from the origin."""
    edges = np.roll(corners, -1, axis=1) - corners
    with np.errstate(all="ignore"):
        along = np.clip(-(corners * edges).sum(axis=2) / (edges**2).sum(axis=2), 0, 1)
        to_edges = np.linalg.norm(corners + along[..., None] * edges, axis=2).min(axis=1)
        if corners.shape[1] == 2:
            return to_edges
        normals = np.cross(edges[:, 0], edges[:, 1])
        is_above = (np.einsum("cik,ck->ci", np.cross(corners, edges), normals) >= 0).all(axis=1)
        to_plane = np.abs((corners[:, 0] * normals).sum(axis=1)) / np.linalg.norm(normals, axis=1)
    return np.where(is_above, to_plane, to_edges)


def check_conformity(mesh: Mesh, name: str, *, strict: bool, scale: float = 1.0) -> None:
    """Refuse hanging nodes, and warn of parts that touch with no node in common. Collective.

    Args:
        mesh: Of simplices, with no ghost cells.
        name: What warnings call it.
        strict: Whether to refuse also parts that touch with other nodes on each side, and nodes
            that hang on a curved surface.
        scale: The factor by which its coordinates differ from those that messages give.
    """
    boundary, comm = _Boundary(mesh), mesh.comm
    vertices, x, hosts, is_twin = boundary.contacts()
    hangs = ~is_twin
    if not strict and global_any(comm, hangs):
        ends = np.stack(np.broadcast_arrays(vertices[:, None], hosts), axis=2).reshape(-1, 2)
        hangs &= boundary.are_edges(ends).reshape(hosts.shape).any(axis=1)
    where = first_location(comm, x[hangs] / scale)
    if where := where or (first_location(comm, boundary.slits() / scale) if strict else ""):
        raise ValueError(
            f"it has a hanging node at {where}, on a side of a cell that lacks it, which would be "
            "a crack; cells must meet face to face"
        )
    for chosen, what in ((is_twin, "are duplicated"), (~is_twin, "hang on other cells' sides")):
        if where := first_location(comm, x[chosen] / scale):
            warn(
                f"{name}: {boundary.count(vertices[chosen])} nodes {what}, such as {where}: parts "
                "that touch there are not joined, and no current passes between them"
            )
