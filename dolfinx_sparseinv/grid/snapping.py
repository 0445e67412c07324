"""Points on the true surface of a curved body, which its mesh only comes near."""

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx.mesh import Mesh

from .._types import Array
from .geometry import entity_vectors
from .plane import WARP
from .pull_back import CellSearch, clamped, collisions

#: Facets that meet at a larger angle are a crease. Gmsh gives a circle at least seven edges.
_CREASE = np.radians(55)
#: How steeply a gap of either shape can open at a vertex, in its greatest width per facet.
_PARABOLIC_SLOPE, _CUBIC_SLOPE = 5, 12
_POINTS_AT_ONCE = 100


def exterior_sides(mesh: Mesh) -> tuple[Array, Array]:
    """The owned cells at the boundary, ascending, and the vertex opposite each such facet."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim, dim - 1)
    table = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)
    cells, opposite = np.nonzero(np.isin(table, dolfinx.mesh.exterior_facet_indices(topology)))
    return cells, opposite


class _Boundary:
    """The facets around a body, in a rank's owned cells.

    Attributes:
        cells: The cell of each, ascending.
        vertices: Its vertices, by their places in that cell.
        corners: Their coordinates, shape (facets, dim, 3).
        normals: The unit normal of their plane, out of the cell.
        sizes: Its longest edge.
    """

    def __init__(self, search: CellSearch, cells: Array, opposite: Array) -> None:
        self._search, self.cells, cell = search, cells, search.cell
        self.vertices = cell.facets[opposite]
        self.corners = search.x[search.nodes[self.cells[:, None], self.vertices]]
        vectors = entity_vectors(self.corners, search.normal)
        outward = self.corners[:, 0] - search.x[search.nodes[self.cells, opposite]]
        lengths = np.copysign(np.linalg.norm(vectors, axis=1), np.sum(vectors * outward, axis=1))
        self.normals = vectors / lengths[:, None]
        edges = self.corners - np.roll(self.corners, 1, axis=1)
        self.sizes = np.linalg.norm(edges, axis=2).max(axis=1, initial=0)
        self._tree = dolfinx.geometry.bb_tree(
            search.mesh,
            cell.dim,
            padding=self.sizes.max(initial=0) / 2,
            entities=np.unique(self.cells).astype(np.int32),
        )

    def near(self, points: Array) -> tuple[Array, Array]:
        """The facet and the point of each pair that are within about the facet's size."""
        pairs = [np.empty((2, 0), dtype=np.int64)]
        for first in range(0, len(points) if len(self.cells) else 0, _POINTS_AT_ONCE):
            cells, which = collisions(self._tree, points[first : first + _POINTS_AT_ONCE])
            starts, ends = (np.searchsorted(self.cells, cells, side) for side in ("left", "right"))
            rows, steps = np.nonzero(np.arange(self._search.cell.size) < (ends - starts)[:, None])
            facets, which = starts[rows] + steps, first + which[rows]
            distances = np.linalg.norm(points[which] - self.corners[facets].mean(axis=1), axis=1)
            pairs.append(np.array([facets, which])[:, distances < 1.2 * self.sizes[facets]])
        facets, which = np.hstack(pairs)
        return facets, which

    def offsets(self, facets: Array, points: Array) -> Array:
        """Return the vector from each point to the nearest one of its facet, by Gauss-Newton."""
        search, cells = self._search, self.cells[facets]
        embedding = np.eye(search.cell.size)[self.vertices[facets]]
        axes = (embedding[:, 1:] - embedding[:, :1])[..., 1:]
        weights = np.full(embedding.shape[:2], 1 / search.cell.dim)
        for _ in range(8):
            offsets, jacobians = search.mapped(
                cells, np.einsum("fi,fij->fj", weights, embedding), points
            )
            steps = np.einsum("fk,fki->fi", offsets, np.linalg.pinv(axes @ jacobians))
            weights = clamped(weights + np.column_stack([steps.sum(axis=1), -steps]))
        return offsets


def _curvatures(boundary: _Boundary, corners: Array, normals: Array) -> Array:
    """Return how fast the normal turns from some facets to this rank's that touch them."""
    facets, which = boundary.near(corners.reshape(-1, 3))
    touches = (boundary.corners[facets] == corners.reshape(-1, 3)[which, None]).all(axis=2)
    facets, which = facets[touches.any(axis=1)], which[touches.any(axis=1)] // corners.shape[1]
    chords = np.linalg.norm(boundary.normals[facets] - normals[which], axis=1)
    spans = np.linalg.norm((boundary.corners[facets] - corners[which]).mean(axis=1), axis=1)
    is_smooth = (chords > WARP) & (chords < 2 * np.sin(_CREASE / 2)) & (spans > 0)
    curvatures = np.zeros(len(corners))
    np.maximum.at(curvatures, which[is_smooth], chords[is_smooth] / spans[is_smooth])
    return curvatures


def snapped(search: CellSearch, points: Array, sides: tuple[Array, Array] | None = None) -> Array:
    """Points outside a body, moved onto its facets if the true surface could pass through them.

    The gap that is allowed follows the curvature, so beside a flat wall it is only the rounding.
    Collective; every rank gives the same points.

    Args:
        search: Of the mesh.
        points: Shape (points, 3).
        sides: The body's facets, as `exterior_sides` gives those of the whole mesh by default.
    """
    comm, dim = search.mesh.comm, search.cell.dim
    boundary = _Boundary(search, *(sides or exterior_sides(search.mesh)))
    facets, which = boundary.near(points)
    offsets = boundary.offsets(facets, points[which])
    distances, least = np.linalg.norm(offsets, axis=1), np.full(len(points), np.inf)
    np.minimum.at(least, which, distances)
    comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
    # Each rank has a facet for some of the points. Of equally near ones, the last rank's counts.
    nearest, owners = np.full(len(points), -1), np.full(len(points), -1)
    nearest[which[distances == least[which]]] = np.flatnonzero(distances == least[which])
    comm.Allreduce(np.where(nearest < 0, -1, comm.rank), owners, op=MPI.MAX)
    mine = owners == comm.rank

    def shared(values: Array) -> Array:
        rows = np.zeros((len(points), *values.shape[1:]))
        rows[mine] = values[nearest[mine]]
        comm.Allreduce(MPI.IN_PLACE, rows)
        return rows

    corners, normals = shared(boundary.corners[facets]), shared(boundary.normals[facets])
    bends, sizes = shared(search.bends[boundary.cells[facets]]), shared(boundary.sizes[facets])
    curvatures = _curvatures(boundary, corners, normals)
    comm.Allreduce(MPI.IN_PLACE, curvatures, op=MPI.MAX)
    # Beside a hollow, a point of the straightened mesh is taken too.
    is_behind = np.sum((points - corners[:, 0]) * normals, axis=1) <= WARP * sizes
    # Each degree of a curved facet cuts its gap by about the angle through which it turns.
    turns = np.minimum(3 * bends / np.where(sizes > 0, sizes, 1), 0.4) ** (search.degree - 1)
    curved_gaps = bends * np.where(is_behind & (sides is None), dim, turns)
    sagittas = np.minimum(curvatures * sizes, 1) * sizes / 8
    if sides is not None:  # a point that is missed here is not refused, so err on the wide side
        # Where its neighbours turn more than it bends, the curvature changes along a facet.
        curved_gaps += (sagittas - bends).clip(min=0) / 2
    gaps = np.where(bends > 0, curved_gaps, 2 * sagittas)
    if sides is not None:  # a vertex lies on the true surface, so beside it the gap closes
        feet = points + shared(offsets)
        apart = np.linalg.norm(corners - feet[:, None], axis=2).min(axis=1)
        slopes = np.where(bends > 0, _CUBIC_SLOPE, _PARABOLIC_SLOPE)
        gaps *= np.minimum(slopes * apart / np.where(sizes > 0, sizes, 1), 1)
    is_near = least <= gaps + WARP * np.minimum(search.size, 100 * sizes)
    return points + shared(offsets) * is_near[:, None]
