"""Where a surface's equivalent currents are sampled.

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
from ..leapfrog import Leapfrog
from ..schemes.protocol import Cavity
from .enclosure import Enclosure

#: Below this part of its peak, the tail of a current is no source.
_FAINT = 1e-7


class Samples(NamedTuple):
    """The points of each patch, their weighted normals, and what gives E and curl E / mu there."""

    x: Array
    normals: Array
    readers: Array


def _readers(cavity: Cavity, cells: Array, points: Array) -> Array:
    values, curls = cavity.vectors(cells, points)
    fields = curls @ cavity.reluctivity[cells].mean(axis=1, keepdims=True)
    return np.stack([values, fields], axis=1).swapaxes(3, 4)


class Shell:
    """The owned cells in which a function, given at all cells' vertices, is not constant.

    Attributes:
        cells: Whose unknowns are read.
        patches: To which each of them adds.
    """

    def __init__(self, levels: Array, num_cells: int) -> None:
        self.cells = np.flatnonzero(np.ptp(levels[:num_cells], axis=1))
        self.patches, self._levels = np.arange(len(self.cells)), levels[self.cells]

    def samples(self, cavity: Cavity) -> Samples:
        """At the lumping points."""
        maps, element, dim = cavity.grid.maps, cavity.element, cavity.grid.cell.dim
        jacobians = maps.jacobians(element.points, self.cells)
        drops = (self._levels[:, :1] - self._levels[:, 1:])[:, None, :, None]
        volumes = np.abs(determinants(jacobians)) * element.weights * element.cell.volume
        normals = (np.linalg.inv(jacobians)[..., :dim] @ drops)[..., 0] * volumes[..., None]
        x = maps.positions(element.points, self.cells)
        return Samples(x, normals, _readers(cavity, self.cells, element.points))


class Facets:
    """Each is measured once, from the cell inside it, with the mean of both cells' fields."""

    def __init__(self, cavity: Cavity, marks: Array, inside: Array) -> None:
        cells, faces = np.nonzero(marks)
        names = cavity.grid.facets.of_cells[cells, faces]
        own = inside[cells] & (cells < cavity.grid.num_cells)
        order, used = np.argsort(names[own]), np.isin(names, names[own])
        self.cells, self._faces = cells[used], faces[used]
        self._own = cells[own][order], faces[own][order]
        self.patches = np.searchsorted(names[own][order], names[used])

    def samples(self, cavity: Cavity) -> Samples:
        """At the points of a rule."""
        grid = cavity.grid
        points, weights = SIMPLICES[grid.cell.dim - 1].quadrature(4)
        x, normals = grid.maps.on_facets(points, *self._own)
        readers = np.empty((len(self.cells), 2, len(points), 3, len(cavity.basis)))
        for face, inside in enumerate(grid.cell.on_facets(points)):
            chosen = self._faces == face
            readers[chosen] = _readers(cavity, self.cells[chosen], inside)
        readers /= np.bincount(self.patches)[self.patches].reshape(-1, 1, 1, 1, 1)
        return Samples(x, normals * weights[:, None], readers)


def is_driven(state: Leapfrog, cells: Array) -> bool:
    """Whether a source of fixed shape acts on any of some cells. Collective."""
    cavity = state.setup.cavity
    dofs, comm = cavity.volume_points(cells).dofs, cavity.grid.comm
    sizes = [np.abs(drive.currents) for drive in state.drives]
    strong = [
        drive.dofs[size > _FAINT * comm.allreduce(size.max(initial=0), op=max)]
        for drive, size in zip(state.drives, sizes, strict=True)
    ]
    return global_any(comm, np.isin(dofs, np.concatenate([np.empty(0), *strong])))


def huygens_surface(state: Leapfrog, marks: Array, enclosure: Enclosure) -> Shell | Facets:
    """The cells on either side of some facets if they are empty, and else those facets."""
    cavity, grid = state.setup.cavity, state.setup.cavity.grid
    on_surface = closure(marks, grid.vertices)[grid.vertices.of_cells]
    inside = enclosure.inside[:, None]
    if state.drives and not state.currents.is_varying:  # else a source could be anywhere
        for levels, side in ((inside | on_surface, ~inside), (inside & ~on_surface, inside)):
            cells = np.flatnonzero((on_surface & side).any(axis=1))
            is_blocked = global_any(grid.comm, enclosure.obstacles[cells])
            is_there = not global_any(grid.comm, marks & grid.exterior & ~side)
            if is_there and not is_blocked and not is_driven(state, cells):
                return Shell(1.0 * levels, grid.num_cells)
    return Facets(cavity, marks, enclosure.inside)
