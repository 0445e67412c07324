"""The places where the boundary of a mesh touches itself."""

import dolfinx
import numpy as np
from dolfinx.mesh import Mesh

from ..._collective import global_any, global_sum
from ..._compat import geometry_dofmap
from ..._types import Array
from ...grid.communicators import cached_comm
from ...grid.keys import look_up, mix
from ...grid.local import global_indices
from ...grid.maps import coordinate_element
from ...grid.neighbours import halo_of, send
from ...grid.plane import WARP, bounding_box, simplex_of
from ...grid.pull_back import collisions
from ...grid.tables import ranges
from .distribution import entity_table

#: A node touches a facet only if it is closer than this part of the least height of their cells.
_NEAR = 1e-2

#: Two edges at an angle with a lower cosine than this stand for one that has been halved.
_STRAIGHT = -0.86

#: A node on a curved surface lies off another mesh's facet of it by less than these parts of the
#: facet's size, and of the heights of the cells on both sides.
_BULGE, _SHALLOW = 0.2, 0.5

#: It misses a curved facet of that surface by less than this part of its way to the flat one.
_MISS = 0.3

#: The facets of two meshes of one surface have normals with a lower cosine than this.
_OPPOSED = -0.8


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


def _coordinates(corners: Array, points: Array) -> Array:
    """Return the barycentric ones of the points nearest to others, in the planes of some facets."""
    edges, offsets = corners[:, 1:] - corners[:, :1], points - corners[:, 0]
    duals = edges
    if edges.shape[1] == 2:  # by cross products, which a needle of a facet bears
        normals = np.cross(edges[:, :1], edges[:, 1:])
        duals = np.cross(edges[:, ::-1], normals)
    along = (duals * offsets[:, None]).sum(axis=2) / (duals * edges).sum(axis=2)
    return np.column_stack([1 - along.sum(axis=1), along])


def _normals(corners: Array, apexes: Array) -> Array:
    """Return the outward normals of facets, as long as their cells are high."""
    return np.einsum("fk,fki->fi", _coordinates(corners, apexes), corners) - apexes


def _bulges(hosts: Array, weights: Array, pairs: Array, normals: Array, offsets: Array) -> Array:
    """Return how far a surface would lie from facets inscribed in it, by its curvature at a node.

    The result is positive if the node's side is hollow. It is right for a cylinder, and half as
    large for a sphere.

    Args:
        hosts: The corners of those facets, from the node, shape (hosts, dim, 3).
        weights: The barycentric coordinates of the node in each.
        pairs: The host to which each of the nodes' own facets belongs.
        normals: The outward unit normals of those.
        offsets: Their centres, from the node.
    """
    count = len(hosts)
    means = np.column_stack([np.bincount(pairs, column, count) for column in normals.T])
    turns = normals - means[pairs] / np.bincount(pairs)[pairs, None]
    squares = (weights[pairs] * np.einsum("pki,pi->pk", hosts[pairs], turns) ** 2).sum(axis=1)
    spreads = np.bincount(pairs, (turns * offsets).sum(axis=1), count)
    return -np.bincount(pairs, squares, count) / np.where(spreads == 0, np.inf, 2 * spreads)


class MeshBoundary:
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
        self._cells, self._local = cells, local
        self._globals = global_indices(vertex_map)
        self._x = corners[np.arange(len(cells))[:, None], cell.facets[local]]
        self._vertices = self._globals[entity_table(mesh, 0)[cells[:, None], cell.facets[local]]]
        self._halo = halo_of(self._comm, vertex_map.size_local, self._vertices)
        self._slack = WARP * np.abs(bounding_box(self._comm, mesh.geometry.x)).max()
        self._reach = np.minimum(_NEAR * _least_heights(corners), self._slack)
        self._normals = _normals(self._x, corners[np.arange(len(cells)), local])
        self._pairs = np.array([[0, 1], [1, 2], [0, 2]][: 2 * cell.dim - 3])

    def _are_listed(self, keys: Array, wanted: Array) -> Array:
        return look_up(self._comm, keys, np.ones((len(keys), 1)), wanted)[:, 0] > 0

    def are_edges(self, ends: Array) -> Array:
        """Return whether each pair of global vertices is an edge of the boundary."""
        return self._are_listed(_keys(self._vertices[:, self._pairs]).ravel(), _keys(ends))

    def are_joined(self, vertices: Array, hosts: Array) -> Array:
        """Return whether an edge of the boundary joins each vertex to one in its row of hosts."""
        ends = np.stack(np.broadcast_arrays(vertices[:, None], hosts), axis=2).reshape(-1, 2)
        return self.are_edges(ends).reshape(hosts.shape).any(axis=1)

    def count(self, vertices: Array) -> int:
        """Return how many distinct global vertices all ranks list."""
        return global_sum(self._comm, int(self._halo.mark(vertices)[: self._halo.num_owned].sum()))

    def _visitors(self, margin: float) -> tuple[Array, Array, Array]:
        """Return all ranks' boundary vertices near this rank's box: numbers, points and reaches."""
        rows = self._halo.local_indices(self._vertices)
        reaches = np.full(self._halo.size, np.inf)
        np.minimum.at(reaches, rows.ravel(), self._reach.repeat(rows.shape[1]))
        self._halo.accumulate(reaches, np.minimum)
        rows, firsts = np.unique(rows, return_index=True)
        x = self._x.reshape(-1, 3)[firsts]
        box = x.min(axis=0, initial=np.inf) - margin, x.max(axis=0, initial=-np.inf) + margin
        chosen = [
            np.flatnonzero(((x >= low) & (x <= high)).all(axis=1))
            for low, high in self._comm.allgather(box)
        ]
        ranks, sent = np.arange(len(chosen)).repeat(list(map(len, chosen))), np.concatenate(chosen)
        columns = self._vertices.ravel()[firsts], x, reaches[rows]
        vertices, x, reaches = (send(self._comm, ranks, each[sent])[0] for each in columns)
        return vertices, x, reaches

    def _near(self, chosen: Array, margin: float, vertices: Array, x: Array) -> tuple[Array, Array]:
        """Return the pairs of a chosen facet and a vertex that is near its box but not its own."""
        tree = dolfinx.geometry.bb_tree(
            self._mesh, self._cell.dim - 1, entities=self._facets[chosen], padding=margin
        )
        facets, points = collisions(tree, x if len(chosen) else x[:0])
        facets = np.searchsorted(self._facets, facets)
        is_foreign = (self._vertices[facets] != vertices[points, None]).all(axis=1)
        return facets[is_foreign], points[is_foreign]

    def contacts(self) -> tuple[Array, Array, Array, Array]:
        """Find the vertices that lie on a facet which lacks them.

        Returns:
            For each such pair, the vertex, its point, the facet's vertices, and whether it is at
            one of those.
        """
        vertices, x, reaches = self._visitors(self._slack)
        facets, points = self._near(np.arange(len(self._facets)), self._slack, vertices, x)
        offsets = self._x[facets] - x[points, None]
        reach = np.minimum(reaches[points], self._reach[facets])
        touches = _distances(offsets) <= reach
        is_twin = np.linalg.norm(offsets, axis=2).min(axis=1, initial=np.inf) <= 2 * reach
        points, facets = points[touches], facets[touches]
        return vertices[points], x[points], self._vertices[facets], is_twin[touches]

    def _hovering(self) -> tuple[Array, Array, Array]:
        """Return the vertices just off a facet that lacks them, their points, and those facets."""
        heights = np.linalg.norm(self._normals, axis=1)
        sizes = np.linalg.norm(self._x - np.roll(self._x, 1, axis=1), axis=2).max(axis=1)
        margins = np.minimum(_BULGE * sizes, _SHALLOW * heights)
        vertices, x, _ = self._visitors(margins.max(initial=0))
        # A tree has one margin, so each takes the facets of about one size.
        levels, found = 4 ** np.ceil(np.log2(margins) / 2), [np.empty((2, 0), dtype=int)]
        for level in np.unique(self._comm.allreduce(np.unique(levels).tolist())):
            chosen = np.flatnonzero(levels == level)
            found.append(np.array(self._near(chosen, margins[chosen].max(initial=0), vertices, x)))
        facets, points = np.hstack(found)
        gaps = np.abs(((x[points] - self._x[facets, 0]) * self._normals[facets]).sum(axis=1))
        gaps /= heights[facets]
        is_off = (gaps > self._slack) & (gaps < margins[facets])
        facets, points = facets[is_off], points[is_off]
        weights = _coordinates(self._x[facets], x[points])
        is_above = (weights > -1e-3).all(axis=1)
        if coordinate_element(self._mesh).degree > 1:  # then the facet's own bulge tells more
            misses = x[points] - self._positions(facets, weights)
            misses = np.abs((misses * self._normals[facets]).sum(axis=1)) / heights[facets]
            is_above &= misses < _MISS * gaps[is_off]
        return vertices[points[is_above]], x[points[is_above]], facets[is_above]

    def _positions(self, facets: Array, weights: Array) -> Array:
        """Return the point with some barycentric coordinates on each of some curved facets."""
        corners = self._cell.vertices[self._cell.facets[self._local[facets]]]
        element, nodes = coordinate_element(self._mesh), geometry_dofmap(self._mesh)
        places = np.einsum("fk,fki->fi", weights, corners).astype(element.dtype, order="C")
        functions = element.tabulate(0, places)[0, ..., 0]
        return np.einsum("fn,fni->fi", functions, self._mesh.geometry.x[nodes[self._cells[facets]]])

    def curved_contacts(self) -> tuple[Array, Array, Array]:
        """Find the vertices that lie off a facet by no more than their own surface's curvature.

        Two meshes of one curved surface leave such gaps and overlaps.

        Returns:
            For each such pair, the vertex, its point, and the facet's vertices.
        """
        (vertices, x, facets), comm = self._hovering(), self._comm
        if not global_any(comm, len(facets)):
            return vertices, x, self._vertices[facets]
        # The pairs meet the vertices' own facets on one rank.
        columns = vertices, x, self._vertices[facets], self._x[facets], self._normals[facets]
        vertices, x, hosts, corners, outward = (
            send(comm, vertices % comm.size, each)[0] for each in columns
        )
        rows = np.arange(len(self._x)).repeat(self._cell.dim)
        own = self._vertices.ravel(), self._normals[rows], self._x.mean(axis=1)[rows]
        names, normals, centres = (send(comm, own[0] % comm.size, each)[0] for each in own)
        order = np.argsort(names, kind="stable")
        starts, ends = (np.searchsorted(names[order], vertices, side) for side in ("left", "right"))
        pairs = np.arange(len(vertices)).repeat(ends - starts)
        rows = order[ranges(starts, ends - starts)]

        outward /= np.linalg.norm(outward, axis=1, keepdims=True)
        gaps = ((x - corners[:, 0]) * outward).sum(axis=1)
        heights = np.linalg.norm(normals[rows], axis=1)
        normals = normals[rows] / heights[:, None]
        faces = (normals * outward[pairs]).sum(axis=1) < _OPPOSED
        faces &= np.abs(gaps[pairs]) < _SHALLOW * heights
        own_facets = pairs[faces], normals[faces], (centres[rows] - x[pairs])[faces]
        bulges = _bulges(corners - x[:, None], _coordinates(corners, x), *own_facets)
        is_explained = (gaps * bulges > 0) & (np.abs(gaps) < 2.5 * np.abs(bulges))
        return vertices[is_explained], x[is_explained], hosts[is_explained]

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
