"""Values of Functions at points and on planes."""

from typing import NamedTuple

from mpi4py import MPI

import dolfinx.geometry
import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh

from .._collective import anywhere, choice, finite_number, place, total, whole_number
from .._compat import geometry_dofmap
from .._types import Array
from ..grid.functions import evaluable
from ..grid.geometry import barycentric_gradients
from ..grid.maps import bending, coordinate_element
from ..grid.plane import UNSYMMETRIC, WARP, bounding_box, plane_of, simplex_of

#: How far outside a cell, in barycentric coordinates, a point still counts as inside.
_SLACK = 1e-9


def _is_inside(weights: Array, slack: float) -> Array:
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


class _Points:
    """Points, each in the cell that holds it and came first in the mesh's input.

    That rule makes the value of a discontinuous field the same in every partition. A submesh has
    no input, and its cells are taken in the order of their positions. If ``lenient``, a point that
    no curved cell holds may lie in the simplex of a cell's vertices.
    """

    def __init__(self, mesh: Mesh, points: Array, *, lenient: bool = False) -> None:
        cell, normal = simplex_of(mesh), plane_of(mesh).normal
        self.mesh, self.count = mesh, len(points)
        points = np.array(points, dtype=mesh.geometry.x.dtype, order="C")
        nodes = geometry_dofmap(mesh)[:, : cell.size]
        cells = which = np.empty(0, dtype=np.int32)
        low, high = bounding_box(mesh.comm, mesh.geometry.x)
        slack = max(_SLACK, 100 * float(np.finfo(points.dtype).eps))
        padding = (slack if mesh.geometry.dim == cell.dim else WARP) * (high - low).max()
        bulge = float(bending(mesh, cell).max(initial=0))  # beyond the box of a cell's nodes
        tree = dolfinx.geometry.bb_tree(mesh, cell.dim, padding=padding + bulge)
        if len(nodes):
            near = dolfinx.geometry.compute_collisions_points(tree, points)
            cells, which = near.array, np.repeat(np.arange(len(points)), np.diff(near.offsets))
        x, candidates = mesh.geometry.x.astype(np.float64), nodes[cells]
        gradients = barycentric_gradients(x, candidates, normal)
        offsets = points[which] - x[candidates[:, 0]]
        weights = np.einsum("cik,ck->ci", gradients[:, 1:], offsets)
        inside = is_straight_inside = _is_inside(weights, slack)
        if bulge:
            inside = _is_inside(_pulled_back(mesh, cells, points[which], weights), slack)
        held = np.bincount(which[inside], minlength=len(points))
        if lenient and nodes.shape[1] < geometry_dofmap(mesh).shape[1]:
            inside = inside | is_straight_inside & (total(mesh.comm, held)[which] == 0)
        if cell.dim == 2:
            inside &= np.abs(offsets @ normal) <= padding
        inside &= cells < mesh.topology.index_map(cell.dim).size_local
        cells, which = cells[inside], which[inside]

        try:
            names = np.asarray(mesh.topology.original_cell_index)[cells].astype(np.float64)
        except (RuntimeError, IndexError):
            names = np.sort(mesh.geometry.x[nodes[cells]] @ UNSYMMETRIC, axis=1).sum(axis=1)
        mine = np.ones(len(cells), dtype=bool)
        # The global number parts cells that are alike in that.
        for keys in (names, cells + float(mesh.topology.index_map(cell.dim).local_range[0])):
            first = np.full(len(points), np.inf)
            np.minimum.at(first, which[mine], keys[mine])
            mesh.comm.Allreduce(MPI.IN_PLACE, first, op=MPI.MIN)
            mine &= keys == first[which]
        self.found = np.isfinite(first)
        self._cells, self._which, self._points = cells[mine], which[mine], points[which[mine]]
        self._nodes = geometry_dofmap(mesh)[self._cells]
        self._corners = mesh.geometry.x[self._nodes]
        mesh.topology.create_entity_permutations()

    def have_moved(self) -> bool:
        return anywhere(self.mesh.comm, self.mesh.geometry.x[self._nodes] != self._corners)

    def values(self, u: fem.Function) -> Array:
        if not isinstance(u, fem.Function) or u.function_space.mesh is not self.mesh:
            raise ValueError("expected a Function on the mesh of the points")
        u = evaluable(u)
        values = np.zeros((self.count, *u.ufl_shape), dtype=u.x.array.dtype)
        if len(self._cells):
            values[self._which] = u.eval(self._points, self._cells).reshape(-1, *u.ufl_shape)
        self.mesh.comm.Allreduce(MPI.IN_PLACE, values)
        values[~self.found] = np.nan
        return values


def _lifted(mesh: Mesh, points: Array, axis: int) -> Array:
    """Points, moved along an axis into the plane of a mesh of triangles."""
    normal, anchors = np.array(plane_of(mesh).normal), mesh.geometry.x[:1].tolist()
    if abs(normal[axis]) < WARP:
        raise ValueError(
            f"the mesh's plane is seen edge-on along {'xyz'[axis]}; its normal is {place(normal)}"
        )
    heights = (points - mesh.comm.allreduce(anchors)[0]) @ normal
    return points - np.multiply.outer(heights / normal[axis], np.eye(3)[axis])


class Probe:
    """Fixed points at which to read Functions. Making it and calling it are collective.

    The points stay where they are if the mesh moves.

    Args:
        mesh: A mesh of tetrahedra or triangles.
        points: One point, or a row for each; the same on every rank. In a plane, z may be left out.
    """

    def __init__(self, mesh: Mesh, points: npt.ArrayLike) -> None:
        array = np.asarray(points, dtype=np.float64)
        widths = (3, simplex_of(mesh).dim)
        if (
            array.ndim not in (1, 2)
            or array.shape[-1] not in widths
            or not np.isfinite(array).all()
        ):
            count = "three" if widths[1] == 3 else "two or three"
            raise ValueError(f"points must be one or more rows of {count} finite coordinates")
        self._single = array.ndim == 1
        self._coordinates = np.array(array, ndmin=2)
        if array.shape[-1] == 2:
            self._coordinates = _lifted(mesh, np.pad(self._coordinates, [(0, 0), (0, 1)]), 2)
        self._points = self._located(mesh)

    def _located(self, mesh: Mesh) -> _Points:
        points = _Points(mesh, self._coordinates, lenient=True)
        if not points.found.all():
            outside = self._coordinates[~points.found][0]
            raise ValueError(f"the point {place(outside)} is outside the mesh")
        return points

    def __call__(self, u: fem.Function) -> Array:
        """The value at the point, or a row for each, on every rank."""
        if self._points.have_moved():
            self._points = self._located(self._points.mesh)
        values = self._points.values(u)
        return values[0] if self._single else values


class Slice(NamedTuple):
    """A Function on a plane, as an image.

    Attributes:
        values: Rows from the bottom up; NaN outside the mesh.
        extent: Left, right, bottom and top.
        axes: The names of the horizontal and the vertical axis.
    """

    values: Array
    extent: tuple[float, float, float, float]
    axes: str


def sample_slice(
    u: fem.Function, normal: str = "z", position: float | None = None, pixels: int = 300
) -> Slice:
    """Sample a Function on a plane, for ``imshow(values, origin="lower", extent=extent)``.

    Args:
        u: A Function. A mesh of triangles is shown whole, as seen along the normal.
        normal: ``"x"``, ``"y"`` or ``"z"``.
        position: Of the plane along its normal; by default the middle of the mesh.
        pixels: Along each side of the image.
    """
    mesh, axis = u.function_space.mesh, "xyz".index(choice("normal", normal, ("x", "y", "z")))
    low, high = bounding_box(mesh.comm, mesh.geometry.x)
    across, up = (k for k in range(3) if k != axis)
    steps = (np.arange(whole_number("pixels", pixels, 1)) + 0.5) / pixels
    points = np.empty((pixels, pixels, 3))
    middle = (low[axis] + high[axis]) / 2
    points[..., axis] = middle if position is None else finite_number("position", position)
    points[..., across] = low[across] + (high[across] - low[across]) * steps
    points[..., up] = low[up] + (high[up] - low[up]) * steps[:, None]
    if simplex_of(mesh).dim == 2 and position is None:
        points = _lifted(mesh, points, axis)
    values = _Points(mesh, points.reshape(-1, 3)).values(u).reshape(pixels, pixels, *u.ufl_shape)
    extent = (float(low[across]), float(high[across]), float(low[up]), float(high[up]))
    return Slice(values, extent, "xyz".replace(normal, ""))
