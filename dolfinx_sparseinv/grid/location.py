"""The cell that holds each of some points."""

from mpi4py import MPI

import dolfinx.geometry
import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

from .._collective import place
from .._compat import geometry_dofmap
from .._types import Array
from .geometry import barycentric_gradients
from .maps import bending, coordinate_element
from .plane import UNSYMMETRIC, WARP, bounding_box, plane_of, simplex_of

#: How far outside a cell, in barycentric coordinates, a point still counts as inside.
_SLACK = 1e-9

_POINTS_AT_ONCE = 2000


def _is_inside(weights: Array, slack: Array | float) -> Array:
    return (weights.min(axis=1) >= -slack) & (weights.sum(axis=1) <= 1 + slack)


def _pulled_back(mesh: Mesh, cells: Array, points: Array, guess: Array) -> Array:
    """Reference coordinates in curved cells, by Newton's method; -1 where it finds none near."""
    element, result = coordinate_element(mesh), np.full(guess.shape, -1.0)
    tolerance = np.sqrt(np.finfo(element.dtype).eps) / 10
    pending, guess = np.arange(len(cells)), guess.clip(0, 1)
    for _ in range(25):
        if len(pending) == 0:
            break
        nodes = mesh.geometry.x[geometry_dofmap(mesh)[cells[pending]]] - points[pending, None]
        table = element.tabulate(1, guess.astype(element.dtype))[..., 0].transpose(1, 0, 2) @ nodes
        misses, tangents = table[:, 0, :, None], table[:, 1:]
        gram = tangents @ tangents.transpose(0, 2, 1)
        gram += 1e-14 * np.einsum("cii,jk->cjk", gram, np.eye(guess.shape[1]))
        steps = np.linalg.solve(gram, tangents @ misses)[..., 0]
        lengths = np.abs(steps).max(axis=1)
        guess = guess - steps / np.maximum(1, 2 * lengths)[:, None]
        result[pending[lengths < tolerance]] = guess[lengths < tolerance]
        going = (lengths >= tolerance) & _is_inside(guess, 0.75)
        pending, guess = pending[going], guess[going]
    return result


class _Search:
    """What finds all owned cells that hold a point."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, cell = mesh, simplex_of(mesh)
        self._normal, self._x = plane_of(mesh).normal, mesh.geometry.x.astype(np.float64)
        self._corners, self._bends = geometry_dofmap(mesh)[:, : cell.size], bending(mesh, cell)
        self._slack = max(_SLACK, 100 * float(np.finfo(mesh.geometry.x.dtype).eps))
        size = np.ptp(bounding_box(mesh.comm, self._x), axis=0).max()
        self._padding = (self._slack if mesh.geometry.dim == cell.dim else WARP) * size
        bulge = self._bends.max(initial=0) / 2  # beyond the box of a cell's nodes
        self._tree = dolfinx.geometry.bb_tree(mesh, cell.dim, padding=self._padding + bulge)

    def __call__(self, points: Array, first: int) -> tuple[Array, Array, Array, Array]:
        """The cells, the points' numbers, their coordinates, and if only a straight cell has it."""
        mesh, dim = self._mesh, self._mesh.topology.dim
        cells = which = np.empty(0, dtype=np.int32)
        if len(self._corners):
            near = dolfinx.geometry.compute_collisions_points(self._tree, points)
            cells, which = near.array, np.repeat(np.arange(len(points)), np.diff(near.offsets))
        gradients = barycentric_gradients(self._x, self._corners[cells], self._normal)
        offsets = points[which] - self._x[self._corners[cells, 0]]
        weights = np.einsum("cik,ck->ci", gradients[:, 1:], offsets)
        reach = 3 * self._bends[cells] * np.abs(gradients).max(axis=(1, 2))
        kept = _is_inside(weights, self._slack + reach) & (
            cells < mesh.topology.index_map(dim).size_local
        )
        if dim == 2:
            kept &= np.abs(offsets @ self._normal) <= self._padding
        cells, which, weights, bent = cells[kept], which[kept], weights[kept], reach[kept] > 0
        if_straight, places = _is_inside(weights, self._slack), weights.copy()
        places[bent] = _pulled_back(mesh, cells[bent], points[which[bent]], weights[bent])
        beside = ~_is_inside(places, self._slack)
        places[beside], kept = weights[beside], if_straight | ~beside
        return cells[kept], first + which[kept], places[kept], beside[kept]


class Location:
    """Points, each in the cell that holds it and came first in the mesh's input.

    That rule makes the value of a discontinuous field the same in every partition. A submesh has
    no input, and its cells are taken in the order of their positions. If ``lenient``, a point that
    no curved cell holds may lie in the simplex of a cell's vertices.

    Attributes:
        found: Whether any rank has each point.
        which: Those that this rank has.
        cells: Their owned cells.
        places: Their reference coordinates there.
    """

    def __init__(self, mesh: Mesh, points: Array, *, lenient: bool = False) -> None:
        search, cell = _Search(mesh), simplex_of(mesh)
        self.mesh, self.points = mesh, np.array(points, dtype=mesh.geometry.x.dtype, order="C")
        starts = range(0, max(len(points), 1), _POINTS_AT_ONCE)
        parts = [search(self.points[k : k + _POINTS_AT_ONCE], k) for k in starts]
        cells, which, places, beside = map(np.concatenate, zip(*parts, strict=True))
        try:
            names = np.asarray(mesh.topology.original_cell_index)[cells].astype(np.float64)
        except (RuntimeError, IndexError):
            corners = mesh.geometry.x[geometry_dofmap(mesh)[cells, : cell.size]]
            names = np.sort(corners @ UNSYMMETRIC, axis=1).sum(axis=1)
        mine = lenient | ~beside
        # The global number parts cells that are alike in all else.
        for keys in (
            1.0 * beside,
            names,
            cells + float(mesh.topology.index_map(cell.dim).local_range[0]),
        ):
            first = np.full(len(points), np.inf)
            np.minimum.at(first, which[mine], keys[mine])
            mesh.comm.Allreduce(MPI.IN_PLACE, first, op=MPI.MIN)
            mine &= keys == first[which]
        self.found = np.isfinite(first)
        self.cells, self.which, self.places = cells[mine], which[mine], places[mine]

    def require_all(self, what: str = "the point") -> None:
        """Refuse a point that no cell holds."""
        if not self.found.all():
            raise ValueError(f"{what} {place(self.points[~self.found][0])} is outside the mesh")


def lifted(mesh: Mesh, points: Array, axis: int) -> Array:
    """Points, moved along an axis into the plane of a mesh of triangles."""
    normal, anchors = np.array(plane_of(mesh).normal), mesh.geometry.x[:1].tolist()
    if abs(normal[axis]) < WARP:
        raise ValueError(
            f"the mesh's plane is seen edge-on along {'xyz'[axis]}; its normal is {place(normal)}"
        )
    heights = (points - mesh.comm.allreduce(anchors)[0]) @ normal
    return points - np.multiply.outer(heights / normal[axis], np.eye(3)[axis])


def checked_points(mesh: Mesh, points: npt.ArrayLike, what: str = "points") -> Array:
    """Rows of three coordinates, from one point or rows of them. In a plane, z may be left out."""
    array, widths = np.array(points, dtype=np.float64, ndmin=2), (3, simplex_of(mesh).dim)
    if array.ndim != 2 or array.shape[1] not in widths or not np.isfinite(array).all():
        count = "three" if widths[1] == 3 else "two or three"
        raise ValueError(f"{what} must be one or more rows of {count} finite coordinates")
    return array if array.shape[1] == 3 else lifted(mesh, np.pad(array, [(0, 0), (0, 1)]), 2)
