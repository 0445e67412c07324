"""From points in space to barycentric coordinates in DOLFINx's cells, which may be curved."""

import itertools

import dolfinx.geometry
import numpy as np
from dolfinx.mesh import Mesh

from .._compat import geometry_dofmap
from .._types import Array
from ..elements.basis import Basis, lattice
from .geometry import barycentric_gradients
from .maps import bending, coordinate_element
from .plane import WARP, bounding_box, plane_of, simplex_of

#: How far outside a cell, in barycentric coordinates, a point still counts as inside.
_SLACK = 1e-9
_POINTS_AT_ONCE = 2000
_NEWTON_STEPS, _FREE_STEPS = 30, 10
#: A cell is thin if it bulges by this many times its height.
_THIN = 3.0


def clamped(weights: Array) -> Array:
    """Rows of barycentric coordinates, moved onto their simplex if they are outside it."""
    weights = weights.clip(min=0)
    return weights / weights.sum(axis=1, keepdims=True)


def collisions(tree: dolfinx.geometry.BoundingBoxTree, points: Array) -> tuple[Array, Array]:
    """The entity and the point of each pair in which the entity's box holds the point."""
    if tree.num_bboxes == 0:
        return np.empty(0, dtype=np.int32), np.empty(0, dtype=np.int64)
    given = np.array(points, dtype=tree.get_bbox(0).dtype, order="C")
    asked = np.arange(len(points))
    if tree.num_bboxes == 1:  # DOLFINx reads out of bounds for a point outside a lone box
        low, high = tree.get_bbox(0).reshape(2, 3)
        asked = asked[((given >= low) & (given <= high)).all(axis=1)]
    near = dolfinx.geometry.compute_collisions_points(tree, given[asked])
    return np.array(near.array), np.repeat(asked, np.diff(near.offsets))


class CellSearch:
    """Finds all owned cells that hold a point. Making it is collective; using it is not.

    Attributes:
        x: The mesh's nodes, in double precision.
        nodes: Those of each cell, vertices first.
        bends: How far each cell's nodes are from the simplex of its vertices.
        degree: Of the cells' maps.
        size: The largest extent of the mesh.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.cell, self.normal = mesh, simplex_of(mesh), plane_of(mesh).normal
        self.x, self.nodes = mesh.geometry.x.astype(np.float64), geometry_dofmap(mesh)
        self.bends, self._basis = bending(mesh, self.cell), Basis.of(coordinate_element(mesh))
        self.degree, self._slopes = self._basis.degree, self._basis.derivative("grad")
        self._rounding = float(np.finfo(mesh.geometry.x.dtype).eps)
        self._slack = max(_SLACK, 100 * self._rounding)
        self.size = np.ptp(bounding_box(mesh.comm, self.x), axis=0).max()
        self._padding = (self._slack if mesh.geometry.dim == self.cell.dim else WARP) * self.size
        bulge = self.degree * self.bends.max(initial=0)  # beyond the box of a cell's nodes
        self._tree = dolfinx.geometry.bb_tree(mesh, self.cell.dim, padding=self._padding + bulge)

    def mapped(self, cells: Array, weights: Array, origins: Array) -> tuple[Array, Array]:
        """Map one barycentric point in each cell. Return its offset from an origin, and tangents.

        Returns:
            Arrays of the shapes (cells, 3) and (cells, dim, 3).
        """
        nodes = self.x[self.nodes[cells]] - origins[:, None]
        offsets = np.einsum("cn,cnk->ck", self._basis.values(weights)[..., 0], nodes)
        return offsets, self._slopes.values(weights).swapaxes(1, 2) @ nodes

    def _newton(self, cells: Array, points: Array, start: Array, is_confined: bool) -> Array:
        """Barycentric coordinates by Newton's method from one start; -1 where it finds none.

        Beyond a cell its map may fold and have other roots, which confined iterates avoid. But
        the way to a point in the tip of a thin cell leads through the outside.
        """
        result = np.full((len(cells), self.cell.size), -1.0)
        pending, guess = np.arange(len(cells)), np.tile(start, (len(cells), 1))
        for _ in range(_NEWTON_STEPS if is_confined else _FREE_STEPS):
            if len(pending) == 0:
                break
            misses, jacobians = self.mapped(cells[pending], guess, points[pending])
            corners = np.pad(jacobians, [(0, 0), (1, 0), (0, 0)]).reshape(-1, 3)
            table = np.arange(len(corners), dtype=np.int32).reshape(guess.shape)
            gradients = barycentric_gradients(corners, table, self.normal)
            aims = guess - np.einsum("cik,ck->ci", gradients, misses)
            lengths = np.abs(aims - guess).max(axis=1)
            is_root = lengths < max(1e-7, 2 * self._slack)
            result[pending[is_root]] = aims[is_root]
            going = np.flatnonzero(~is_root & (lengths < 1e12))
            following = clamped(aims[going]) if is_confined else aims[going]
            # One that the cell's boundary holds back has no root on this way.
            moves = np.abs(following - guess[going]).max(axis=1) > 1e-4 * lengths[going].clip(max=1)
            pending, guess = pending[going[moves]], following[moves]
        return result

    def _some(self, points: Array, first: int) -> tuple[Array, ...]:
        """Search for a chunk of points, of which the first has this number."""
        cell, (cells, which) = self.cell, collisions(self._tree, points)
        corners = self.nodes[cells, : cell.size]
        gradients = barycentric_gradients(self.x, corners, self.normal)
        offsets = points[which] - self.x[corners[:, 0]]
        with np.errstate(invalid="ignore"):  # the vertices of a curved cell may be coplanar
            weights = np.einsum("cik,ck->ci", gradients, offsets) + np.eye(cell.size)[0]
            steepest, bent = np.abs(gradients).sum(axis=2).max(axis=1), self.bends[cells] > 0
            rounding = 4 * self._rounding * np.abs(points[which]).max(axis=1) * steepest
            slack = self._slack + np.fmin(rounding, 1e-4)
            reach = slack + self.degree * self.bends[cells] * steepest
            kept = ~(weights.min(axis=1) < -reach) & (bent | np.isfinite(steepest))
        kept &= cells < self.mesh.topology.index_map(cell.dim).size_local
        if cell.dim == 2:
            kept &= np.abs(offsets @ self.normal) <= self._padding
        cells, which, weights, slack, bent = (a[kept] for a in (cells, which, weights, slack, bent))
        may_leave = ~(reach[kept] < _THIN)
        weights[bent] = -1
        starts = np.vstack([cell.centroid, 0.8 * lattice(cell, 2) + 0.2 * cell.centroid])
        for start, is_confined in itertools.product(starts, (True, False)):
            depths = weights.min(axis=1)
            # A point well inside one cell is in no other.
            open_ = bent & (depths < -slack) & ~np.isin(which, which[depths > 1e-4])
            open_ &= is_confined | may_leave
            weights[open_] = self._newton(cells[open_], points[which[open_]], start, is_confined)
            if not is_confined:  # another start would find the same root outside
                may_leave[open_] = (weights[open_] == -1).all(axis=1)
        held = weights.min(axis=1) >= -slack
        return cells[held], first + which[held], weights[held], (weights <= slack[:, None])[held]

    def __call__(self, points: Array) -> list[Array]:
        """The pairs of a cell and a point that it holds.

        Returns:
            For each pair: the cell, the number of the point, its barycentric coordinates in
            DOLFINx's order of the vertices, and whether it lies on the facet opposite each.
        """
        starts = range(0, max(len(points), 1), _POINTS_AT_ONCE)
        parts = [self._some(points[k : k + _POINTS_AT_ONCE], k) for k in starts]
        return list(map(np.concatenate, zip(*parts, strict=True)))
