"""The cells that hold each of some points."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

from .._collective import format_point, global_sum, sum_by
from .._compat import geometry_dofmap
from .._types import Array
from .plane import UNSYMMETRIC, WARP, plane_of, simplex_of
from .pull_back import CellSearch
from .snapping import snapped


class Holders(NamedTuple):
    """Pairs of an owned cell and a point in it. A point on a facet is in several.

    Attributes:
        cells: The cell of each pair.
        which: The number of its point.
        weights: Barycentric coordinates, in DOLFINx's order of the cell's vertices.
    """

    cells: Array
    which: Array
    weights: Array


class Location:
    """Points, and the cells that hold them. Making it is collective, with the same points.

    Args:
        mesh: Of tetrahedra or triangles.
        points: Shape (points, 3).
        snap: Whether a point on the true surface of a curved body is moved onto the mesh.
        shifts: Vectors to the images of a point on a periodic side, whose cells hold it too.

    Attributes:
        positions: The points, after any such move.
        holders: All of this rank's cells that have a point.
        found: Whether any rank has each point.
    """

    def __init__(
        self, mesh: Mesh, points: Array, *, snap: bool = False, shifts: Array | None = None
    ) -> None:
        self.mesh, self.points, self._search, self._shifts = mesh, points, CellSearch(mesh), shifts
        self._find(np.array(points, dtype=np.float64))
        if snap and not self.found.all():
            self.positions[~self.found] = snapped(self._search, self.positions[~self.found])
            self._find(self.positions)

    def snap_onto(self, chosen: Array, cells: Array, opposite: Array) -> None:
        """Move those of some points that could lie on a curved surface inside the mesh. Collective.

        Args:
            chosen: Whether each point may move.
            cells: The owned cells on one side of the surface, ascending.
            opposite: DOLFINx's local vertex that is opposite the facet in each.
        """
        self.positions[chosen] = snapped(self._search, self.positions[chosen], (cells, opposite))
        self._find(self.positions)

    def curved_distances(self, earlier: Holders) -> Array:
        """Return how far each point has moved, as a part of the curved cells that it was in.

        It is zero for a point that was in straight ones. Collective.
        """
        cells, which, weights = earlier
        offsets, jacobians = self._search.mapped(cells, weights, self.positions[which])
        steps = np.einsum("ck,cki->ci", offsets, np.linalg.pinv(jacobians))
        lengths = np.maximum(np.abs(steps).max(axis=1), np.abs(steps.sum(axis=1)))
        distances = np.zeros(len(self.points))
        np.maximum.at(distances, which, lengths * (self._search.bends[cells] > 0))
        return self.mesh.comm.allreduce(distances, op=np.maximum)

    def on_refined(self, mesh: Mesh) -> Array:
        """Return the positions on a refined mesh, which may have straight cells. Collective."""
        search, (cells, which, weights) = self._search, self.first()
        moves = np.zeros(self.positions.shape)
        if geometry_dofmap(mesh).shape[1] < search.nodes.shape[1]:
            corners = search.x[search.nodes[cells, : search.cell.size]]
            moves[which] = np.einsum("ci,cik->ck", weights, corners) - self.positions[which]
        return self.positions + global_sum(mesh.comm, moves)

    def _find(self, positions: Array) -> None:
        found = list(self._search(positions))
        if self._shifts is not None:
            touching = np.bincount(found[1][found[3].any(axis=1)], minlength=len(positions))
            on_facets = np.flatnonzero(global_sum(self.mesh.comm, touching))
            images = list(self._search((positions[on_facets, None] + self._shifts).reshape(-1, 3)))
            images[1] = on_facets[images[1] // len(self._shifts)]
            found = [np.concatenate(pair) for pair in zip(found, images, strict=True)]
        *pairs, self._touches = found
        self.positions, self.holders = positions, Holders(*pairs)
        counts = np.bincount(self.holders.which, minlength=len(positions))
        self.found = global_sum(self.mesh.comm, counts) > 0

    def first(self) -> Holders:
        """Return for each point the one cell that came first in the mesh's input. Collective.

        That rule makes the value of a discontinuous field the same in every partition. A submesh
        has no input, and its cells are taken in the order of their positions.
        """
        mesh, (cells, which, _), cell = self.mesh, self.holders, self._search.cell
        try:
            names = np.asarray(mesh.topology.original_cell_index)[cells].astype(np.float64)
        except (RuntimeError, IndexError):
            corners = mesh.geometry.x[geometry_dofmap(mesh)[cells, : cell.size]]
            names = np.sort(corners @ UNSYMMETRIC, axis=1).sum(axis=1)
        mine = np.ones(len(cells), dtype=bool)
        # The global number parts cells that are alike in all else.
        for keys in (names, cells + float(mesh.topology.index_map(cell.dim).local_range[0])):
            least = np.full(len(self.points), np.inf)
            np.minimum.at(least, which[mine], keys[mine])
            mesh.comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
            mine &= keys == least[which]
        return Holders(*(each[mine] for each in self.holders))

    def shares(self, strengths: Array | float = 1.0) -> Array:
        """Each holder's part of its point, by its solid angle there times a strength. Collective.

        Unlike `first`, they do not depend on how the mesh is numbered.
        """
        (cells, which, weights), search = self.holders, self._search
        jacobians = search.mapped(cells, weights, self.positions[which])[1]
        normals = np.linalg.pinv(jacobians).swapaxes(1, 2)
        normals = np.concatenate([-normals.sum(axis=1, keepdims=True), normals], axis=1)
        normals /= np.linalg.norm(normals, axis=2, keepdims=True)
        first, second = np.triu_indices(search.cell.size, 1)
        turns = np.arccos(np.sum(normals[:, first] * normals[:, second], axis=2).clip(-1, 1))
        # Each facet at the point cuts off half of the sphere. Inclusion and exclusion, with
        # Girard's formula for three facets, leave only the angles between their normals.
        touches = self._touches
        turn, count = (turns * touches[:, first] * touches[:, second]).sum(axis=1), touches.sum(1)
        angles = 0.5 - turn / np.where(count == 3, 4 * np.pi, 2 * np.pi)
        parts = np.where(count == 0, 1, angles.clip(min=1e-12)) * strengths
        return parts / global_sum(self.mesh.comm, sum_by(which, parts, len(self.points)))[which]

    def require_all(self, what: str = "the point") -> None:
        """Refuse a point that no cell holds."""
        if not self.found.all():
            raise ValueError(
                f"{what} {format_point(self.points[~self.found][0])} is outside the mesh"
            )


def lifted(mesh: Mesh, points: Array, axis: int) -> Array:
    """Return points that have been moved along an axis into the plane of a mesh of triangles."""
    normal, anchors = np.array(plane_of(mesh).normal), mesh.geometry.x[:1].tolist()
    if abs(normal[axis]) < WARP:
        raise ValueError(
            f"the mesh's plane is seen edge-on along {'xyz'[axis]}; "
            f"its normal is {format_point(normal)}"
        )
    heights = (points - mesh.comm.allreduce(anchors)[0]) @ normal
    return points - np.multiply.outer(heights / normal[axis], np.eye(3)[axis])


def checked_points(mesh: Mesh, points: npt.ArrayLike, what: str = "points") -> Array:
    """Return one point or several in the shape (points, 3). In a plane, z may be left out."""
    array, widths = np.array(points, dtype=np.float64, ndmin=2), (3, simplex_of(mesh).dim)
    if array.ndim != 2 or array.shape[1] not in widths or not np.isfinite(array).all():
        count = "three" if widths[1] == 3 else "two or three"
        raise ValueError(f"{what} must be one or more rows of {count} finite coordinates")
    return array if array.shape[1] == 3 else lifted(mesh, np.pad(array, [(0, 0), (0, 1)]), 2)
