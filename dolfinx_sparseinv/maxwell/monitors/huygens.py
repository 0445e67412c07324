"""The Huygens surface: where a monitor samples its equivalent currents.

The fields on facets are biased, by over 1 % at eight cells in a wavelength. Their means over cells
are far better. So if nothing lies in the cells on one side, the surface is smeared across those:
its normal becomes minus the gradient of a function that falls from 1 to 0 there.
"""

from typing import NamedTuple

import numpy as np

from ..._collective import global_any
from ..._types import Array
from ...elements.simplex import SIMPLICES
from ...grid.facets import closure
from ...grid.maps import determinants
from ..operator import MaxwellOperator
from ..stepping.driven_field import DrivenField
from .enclosure import Enclosure

#: Below this part of its peak, the tail of a current is no source.
_FAINT = 1e-7


class Samples(NamedTuple):
    """The quadrature of a surface, which is made of *patches*: cells or facets.

    Attributes:
        x: The points, shape (patches, points, 3).
        normals: The normals times the weights, in the same shape.
        readers: From each cell's unknowns to E and ``curl E / mu``, shape (cells, 2, points, 3,
            functions).
    """

    x: Array
    normals: Array
    readers: Array


def _readers(operator: MaxwellOperator, cells: Array, points: Array) -> Array:
    """Return the `Samples.readers` of some cells, at barycentric points."""
    values, curls = operator.tabulate(cells, points)
    # At a sharp edge, the H whose power the steps conserve is that of the corrected material.
    reluctivity = operator.correction.magnetic.of_tensors(operator.reluctivity)[cells]
    fields = curls @ reluctivity.mean(axis=1, keepdims=True)
    return np.stack([values, fields], axis=1).swapaxes(3, 4)


class CellLayer:
    """A smeared surface: the owned cells in which a function of the vertices is not constant.

    Args:
        levels: That function, shape (cells, vertices).
        num_cells: How many cells are owned.

    Attributes:
        cells: Those whose unknowns are read.
        patches: The patch to which each of them adds.
    """

    def __init__(self, levels: Array, num_cells: int) -> None:
        self.cells = np.flatnonzero(np.ptp(levels[:num_cells], axis=1))
        self.patches, self._levels = np.arange(len(self.cells)), levels[self.cells]

    def samples(self, operator: MaxwellOperator) -> Samples:
        """Return the quadrature at the cells' lumping points."""
        maps, element, dim = operator.grid.maps, operator.element, operator.grid.cell.dim
        jacobians = maps.jacobians(element.points, self.cells)
        drops = (self._levels[:, :1] - self._levels[:, 1:])[:, None, :, None]
        volumes = np.abs(determinants(jacobians)) * element.weights * element.cell.volume
        normals = (np.linalg.inv(jacobians)[..., :dim] @ drops)[..., 0] * volumes[..., None]
        x = maps.positions(element.points, self.cells)
        return Samples(x, normals, _readers(operator, self.cells, element.points))


class SharpSurface:
    """Facets, with the mean of both cells' fields. It has the attributes of `CellLayer`.

    Args:
        operator: The discretisation.
        marks: Of the facets, shape (cells, facets).
        senses: In that shape, 1 if the surface's normal leaves the cell and -1 if it enters. It is
            0 on all but the one side of a facet that counts it.
    """

    def __init__(self, operator: MaxwellOperator, marks: Array, senses: Array) -> None:
        cells, facets = np.nonzero(marks)
        names = operator.grid.facets.of_cells[cells, facets]
        own = (senses[cells, facets] != 0) & (cells < operator.grid.num_cells)
        order, used = np.argsort(names[own]), np.isin(names, names[own])
        self.cells, self._facets = cells[used], facets[used]
        self._own = cells[own][order], facets[own][order]
        self._senses = senses[self._own][:, None, None]
        self.patches = np.searchsorted(names[own][order], names[used])

    def samples(self, operator: MaxwellOperator) -> Samples:
        """Return the quadrature of degree 4 on the facets."""
        grid = operator.grid
        points, weights = SIMPLICES[grid.cell.dim - 1].quadrature(4)
        x, normals = grid.maps.on_facets(points, *self._own)
        readers = np.empty((len(self.cells), 2, len(points), 3, len(operator.basis)))
        for facet, inside in enumerate(grid.cell.on_facets(points)):
            chosen = self._facets == facet
            readers[chosen] = _readers(operator, self.cells[chosen], inside)
        readers /= np.bincount(self.patches)[self.patches].reshape(-1, 1, 1, 1, 1)
        return Samples(x, self._senses * normals * weights[:, None], readers)


def is_driven(field: DrivenField, cells: Array) -> bool:
    """Return whether a source of fixed shape acts on any of some cells. Collective."""
    dofs, comm = field.operator.dofs_at_points(cells), field.operator.grid.comm
    sizes = [np.abs(source.load) for source in field.sources if source.load is not None]
    floors = [_FAINT * comm.allreduce(size.max(initial=0), op=max) for size in sizes]
    found = [
        (size[dofs[dofs >= 0]] > floor).any() for size, floor in zip(sizes, floors, strict=True)
    ]
    return global_any(comm, found)


def huygens_surface(
    field: DrivenField, marks: Array, enclosure: Enclosure
) -> CellLayer | SharpSurface:
    """Return the cells on one side of some facets if they are empty, and else those facets."""
    grid, inside = field.operator.grid, enclosure.inside[:, None]
    on_surface = closure(marks, grid.vertices)[grid.vertices.of_cells]
    if field.sources and not field.has_varying_source:  # else a source could be anywhere
        for levels, side in ((inside | on_surface, ~inside), (inside & ~on_surface, inside)):
            cells = np.flatnonzero((on_surface & side).any(axis=1))
            is_blocked = global_any(grid.comm, enclosure.obstacles[cells])
            is_there = not global_any(grid.comm, marks & grid.exterior & ~side)
            if is_there and not is_blocked and not is_driven(field, cells):
                return CellLayer(levels.astype(np.float64), grid.num_cells)
    return SharpSurface(field.operator, marks, marks & inside)
