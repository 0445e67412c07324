"""An absorbing layer that cannot gain energy.

Both materials are multiplied by ``1 + sigma / p`` along the layer's inner surface, and left alone
across it. That is an electric and a magnetic conductivity, matched to each other at normal
incidence. The layer ends in the first-order absorbing condition.
"""

import numpy as np

from ..._types import Array
from ...grid.bodies import components, least_joined
from ...grid.distance import distances_from
from ...grid.facets import closure
from ...grid.local import LocalGrid
from ..schemes.protocol import Fields, Points
from ..setup import Setup
from ..walls.absorbing import absorption
from ..wavelengths import cell_sizes
from .conductivity import Conduction
from .matching import matched_permittivity

#: The rate at the far side times depth over speed, and the power of the depth with which it grows.
#: They give the least reflection from one wavelength of layer, over a band of 3 to 1.
_STRENGTH, _POWER = 2.6, 1.4
#: The least depth, in wavelengths, that takes up radiation.
_THINNEST = 0.25
#: The same rate in a part with no far side, such as a wedge. It returns 0.2 % of a wave.
_ENDLESS = 7.5
#: A boundary facet is on the far side if the depth grows through it with this cosine, and it lies
#: two cells deep, or at this part of the greatest depth.
_FACING, _DEEP = 0.45, 0.2


def _unit(vectors: Array) -> Array:
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)


def _depths(grid: LocalGrid, marks: Array) -> tuple[Array, Array, Array]:
    """The depth of each vertex, the direction in which it grows in each cell, and the far side."""
    is_inside, is_outside = (
        closure(each[:, None].repeat(grid.cell.size, 1), grid.vertices) for each in (marks, ~marks)
    )
    depths = distances_from(grid, is_inside & is_outside, marks)
    depths[np.isinf(depths)] = 0
    corners, gradients = depths[grid.vertices.of_cells], grid.gradients()
    normals = _unit(np.einsum("ci,cik->ck", corners, gradients))
    faces_out = -np.einsum("cik,ck->ci", _unit(gradients), normals) > _FACING
    deepest = grid.comm.allreduce(depths.max(initial=0), op=max)
    is_deep = (
        corners[:, grid.cell.facets].min(axis=2)
        > np.minimum(_DEEP * deepest, 2 * cell_sizes(grid))[:, None]
    )
    return depths, normals, grid.exterior & marks[:, None] & faces_out & is_deep


def far_side(grid: LocalGrid, marks: Array) -> Array:
    """Whether each facet of each cell ends the layer, and does not run along its depth."""
    return _depths(grid, marks)[2]


def _along(tensors: Array, normals: Array) -> Array:
    """The part of some tensors that does not act on a field along a normal. It is semidefinite."""
    across = np.einsum("pij,pj->pi", tensors, normals)
    sizes = np.einsum("pi,pi->p", across, normals)
    return (
        tensors
        - across[:, :, None] * across[:, None] / np.where(sizes > 0, sizes, 1)[:, None, None]
    )


class _Losses(Conduction):
    """The `Responder` of the layer: its electric conductivity, which brings the magnetic one."""

    is_body = False

    def __init__(
        self, setup: Setup, points: Points, tensors: Array, magnetic: tuple[Array, ...]
    ) -> None:
        super().__init__(setup.cavity, points, tensors, setup.dt)
        self._magnetic = magnetic

    def attach(self, fields: Fields) -> None:
        super().attach(fields)
        fields.damp_flux(*self._magnetic)

    def memory(self) -> Array:
        return self._fields.decayed()

    def resume(self, memory: Array | None) -> None:
        super().resume(None)
        self._fields.resume_decay(memory)


def install(setup: Setup, marks: Array) -> None:
    """Put the layer into these cells."""
    cavity, grid = setup.cavity, setup.cavity.grid
    depths, normals, far = _depths(grid, marks)
    # The whole depth at a vertex is its way from the inner surface and on to the far side.
    onward = distances_from(grid, closure(far, grid.vertices), marks)
    # With no far side, it is the greatest depth in that part of the layer.
    halo, links = grid.vertices.halo, grid.vertices.of_cells[marks]
    deepest = -least_joined(halo, components(links, halo.size), -depths)
    wholes = np.where(np.isfinite(onward), depths + onward, deepest)
    wholes[wholes == 0] = np.inf
    strengths = np.where(np.isfinite(onward[grid.vertices.of_cells[:, :1]]), _STRENGTH, _ENDLESS)
    permittivity = matched_permittivity(setup, marks)
    squares = np.einsum("cqii->cq", cavity.reluctivity) / np.einsum("cqii->cq", permittivity)
    speed = np.sqrt(grid.comm.allreduce(squares[marks].max(initial=0), op=max))
    thinnest = grid.comm.allreduce(wholes[links].min(initial=np.inf), op=min)
    setup.lowest_absorbed = _THINNEST * speed / thinnest

    def rates(places: Array) -> Array:
        """At some barycentric points of all cells."""
        depth, inverse = (each[grid.vertices.of_cells] @ places.T for each in (depths, 1 / wholes))
        return np.minimum(strengths * speed * inverse * (depth * inverse) ** _POWER, 1 / setup.dt)

    cells = np.flatnonzero(marks)
    points = cavity.volume_points(cells)
    tensors = _along(points.read(permittivity), normals[points.cells])
    tensors *= points.read(rates(cavity.element.points))[:, None, None]
    # The absorbing end lies in the same blocks, and so costs nothing.
    end, admittances = absorption(cavity, far & setup.unclaimed(), permittivity)
    points, tensors = Points.joined([points, end]), np.concatenate([tensors, admittances])
    magnetic = cells, rates(cavity.material_points), normals
    setup.responders.append(_Losses(setup, points, tensors, magnetic))
