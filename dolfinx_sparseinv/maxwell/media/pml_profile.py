"""Where a PML lies, how strongly it absorbs there, and whether it can be stable."""

import numpy as np

from ..._collective import global_sum
from ..._types import Array
from ...grid.local import LocalGrid
from ...grid.periodic import PeriodicGrid
from ...grid.plane import WARP, bounding_box
from ...grid.splitting import cut_apart
from ..operator.base import MaxwellOperator
from ..operator.wavelengths import cell_sizes, slowness

#: By degree, how many cells deep each side must be.
LEAST_CELLS = {1: 5, 2: 3}

#: The rate at the far side, and the shift that keeps static fields finite, times depth over speed.
_STRENGTH, _SHIFT = 13.0, 0.5
#: By degree, the cutoff times a cell's size over the speed. At twice these, boards blow up.
_CUTOFF = {1: 4.0, 2: 3.0}
#: Around a cell of lower `_quality`, the layer is passive.
_POOR = 0.2
#: The least depth, in wavelengths, that takes up radiation.
_THINNEST = 0.1
#: A side that is fewer cells deep than this has no layer.
_BULGE = 0.4

#: How messages point to the other kind of layer.
PASSIVE_LAYER = "AbsorbingLayer(cells, passive=True), or --passive-layer,"


def _quality(grid: LocalGrid) -> Array:
    """Return each cell's volume, over that of the regular one with the same mean square edge."""
    dim, edges = grid.cell.dim, grid.cell.incidence[0] @ grid.cell_corners()
    regular = grid.cell.volume * np.sqrt((dim + 1) / 2**dim)
    return grid.volumes / (regular * (edges**2).sum(axis=2).mean(axis=1) ** (dim / 2))


class Box:
    """The box of the cells that are not marked, and the layer on its sides.

    Making it is collective.

    Attributes:
        depths: Of the layer, shape (ends, axes); zero on a side that has none.
        counts: The same depths, in cells.
    """

    def __init__(self, grid: LocalGrid, marks: Array) -> None:
        self._grid, comm, corners = grid, grid.comm, grid.cell_corners()
        self._ends = np.array(bounding_box(comm, corners[~marks].reshape(-1, 3)))
        outer = np.array(grid.bounds())
        self._slack, self.depths = WARP * np.ptp(outer, axis=0).max(), np.abs(outer - self._ends)
        owned = slice(grid.num_cells)
        weights = (self.beyond(corners[owned].mean(axis=1)) > 0) * grid.volumes[owned, None, None]
        volumes = global_sum(comm, weights.sum(axis=0))
        moments = global_sum(comm, np.tensordot(cell_sizes(grid)[owned], weights, axes=1))
        self.counts = self.depths * volumes / np.where(moments > 0, moments, 1)
        # On a round wall, the layer's nodes may reach a little further than those of the box.
        self.depths *= self.counts > _BULGE
        if isinstance(grid, PeriodicGrid):  # a slanted cell leans out of its box along its periods
            self.depths *= (np.abs(grid.translations) <= self._slack).all(axis=0)

    def beyond(self, x: Array) -> Array:
        """Return how far points lie in the layer of each side, shape (points, ends, axes)."""
        distances = (x[:, None] - self._ends) * np.array([[-1], [1]])
        return distances * ((distances > self._slack) & (self.depths > 0))

    def far_side(self) -> Array:
        """Return whether each facet of each cell ends the layer of a side."""
        grid = self._grid
        is_far = (self.beyond(grid.points) > self.depths - self._slack) & (self.depths > 0)
        corners = is_far.reshape(-1, 6)[grid.cell_points]
        return grid.exterior & corners[:, grid.cell.facets].all(axis=2).any(axis=2)


class PMLProfile:
    """Rates that grow with the square of the depth, and the frequencies between which they act.

    Attributes:
        box: What the layer surrounds.
        lowest_frequency: The frequency for which the thinnest side is just deep enough.
        shift: The angular frequency below which the layer only stretches, and no longer absorbs.
    """

    def __init__(self, operator: MaxwellOperator, marks: Array) -> None:
        self._grid, grid, comm = operator.grid, operator.grid, operator.grid.comm
        self.box = box = Box(grid, marks)
        if where := grid.first_cell(marks & ~box.beyond(grid.centres()).any(axis=(1, 2))):
            raise ValueError(
                f"the absorbing layer must surround a box along the axes, but its cell at {where} "
                f"lies within the box of the other cells; {PASSIVE_LAYER} may have any shape"
            )
        sizes, slow, least = cell_sizes(grid), slowness(operator), LEAST_CELLS[operator.degree]
        # A mesher rounds the size that it is given.
        for end, axis in np.argwhere((box.depths > 0) & (box.counts < 0.88 * least)):
            side = "xyz"[axis] + ("min", "max")[end]
            raise ValueError(
                f"the absorbing layer on the side {side} is {box.counts[end, axis]:.1f} cells "
                f"deep, too thin to be stable: at degree {operator.degree} it needs {least} cells. "
                f"If it is not meant to lie on that side, {PASSIVE_LAYER} may have any shape"
            )
        self._speed = 1 / comm.allreduce(slow[marks].min(initial=np.inf), op=min)
        self.lowest_frequency = _THINNEST * self._speed / box.depths[box.depths > 0].min()
        self.shift = _SHIFT * self._speed / self.box.depths.max()
        # The worst cell at each vertex sets the cutoff there, unless a conductor hides it.
        own = _CUTOFF[operator.degree] / (sizes * slow) * (_quality(grid) >= _POOR)
        vertices = cut_apart(grid, 0, operator.pec & ~grid.exterior)
        cutoffs = np.full(vertices.size, np.inf)
        np.minimum.at(cutoffs, vertices.of_cells[marks], own[marks, None])
        self._cutoffs = vertices.halo.update(cutoffs)[vertices.of_cells]

    def at(self, cells: Array, points: Array) -> tuple[Array, Array]:
        """Return the profile at one barycentric point in each of some cells.

        Returns:
            The rate along each axis, shape (cells, 3); and the cutoff, shape (cells, 1), which is
            the angular frequency above which the layer is passive and not matched.
        """
        distinct, numbers = np.unique(points, axis=0, return_inverse=True)
        used, rows = np.unique(cells, return_inverse=True)
        x = self._grid.maps.positions(distinct, used)[rows, numbers.ravel()]
        depths = np.where(self.box.depths > 0, self.box.depths, np.inf)
        rates = _STRENGTH * self._speed * (self.box.beyond(x) ** 2 / depths**3).sum(axis=1)
        return rates, np.einsum("pi,pi->p", self._cutoffs[cells], points)[:, None]

    def excess(self, rates: Array, cutoffs: Array) -> Array:
        """Return the real part of ``F``, for a wave twice as long as the layer is deep."""
        p = self.shift + 1j * np.pi * self._speed / self.box.depths.max()
        return 1 + rates * (1 / (p + cutoffs)).real


def sped_up(operator: MaxwellOperator, marks: Array) -> MaxwellOperator:
    """Return the operator as a PML's fastest waves see it: with the materials over its excess."""
    profile = PMLProfile(operator, marks)
    cells = np.flatnonzero(marks)
    points = operator.element.points
    excess = np.ones((len(marks), len(points), 3))
    found = profile.excess(*profile.at(cells.repeat(len(points)), np.tile(points, (len(cells), 1))))
    excess[cells] = found.reshape(len(cells), len(points), 3)
    magnetic = excess
    if operator.degree == 1:  # it has one tensor in a cell, so the worst must stand for all points
        magnetic, excess = excess[:, :1].copy(), excess.max(axis=1, keepdims=True)
        magnetic[cells, 0] = profile.excess(*profile.at(cells, operator.material_points[0 * cells]))
    return operator.scaled(1 / excess, magnetic)
