"""An absorbing layer that cannot gain energy.

Both materials are multiplied by ``1 + sigma / p`` along the layer's inner surface, and left alone
across it. That is an electric and a magnetic conductivity, matched to each other at normal
incidence. The layer ends in the first-order absorbing condition.
"""

from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...grid.bodies import components, least_joined
from ...grid.distance import distances_from
from ...grid.facets import closure, vertices_of_cells
from ...grid.local import LocalGrid
from ..model.matching import far_side_load, matched_permittivity
from ..model.model import Model
from ..operator.points import Changes, Points
from ..operator.wavelengths import cell_sizes
from ..stepping.conduction import Conduction
from ..stepping.field import WaveField
from ..stepping.state import State
from ..stepping.term import Term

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
    """Measure the layer in the marked cells from its inner surface. Collective.

    Returns:
        The depth of each vertex; the unit vector along which it grows in each cell, shape
        (cells, 3); and whether each facet of each cell is on the far side.
    """
    is_on_surface = vertices_of_cells(grid, marks) & vertices_of_cells(grid, ~marks)
    depths = distances_from(grid, is_on_surface, marks)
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


def passive_far_side(grid: LocalGrid, marks: Array) -> Array:
    """Return whether each facet of each cell ends the layer, and does not run along it."""
    return _depths(grid, marks)[2]


def _along(tensors: Array, normals: Array) -> Array:
    """Return the semidefinite part of 3x3 tensors that does not act on a field along a normal."""
    across = np.einsum("pij,pj->pi", tensors, normals)
    sizes = np.einsum("pi,pi->p", across, normals)
    return (
        tensors
        - across[:, :, None] * across[:, None] / np.where(sizes > 0, sizes, 1)[:, None, None]
    )


class _MatchedLosses(Conduction):
    """The layer's electric conductivity, and the arguments of `WaveField.damp_flux`."""

    is_body = False

    def __init__(
        self, points: Points, tensors: Array, dt: float, magnetic: tuple[Array, Array, Array]
    ) -> None:
        super().__init__(points, tensors, dt)
        self._magnetic = magnetic

    def attach(self, field: WaveField, state: State) -> None:
        super().attach(field, state)
        field.damp_flux(*self._magnetic, state)


class _Losses(NamedTuple):
    """The conductivities of a passive layer.

    Attributes:
        points: Those of E in its cells.
        tensors: The electric conductivity at each.
        rates: Of the decay of B, at the material points of all cells.
        normals: The direction of the depth in each of all cells.
        lowest_frequency: That for which it is just deep enough.
    """

    points: Points
    tensors: Array
    rates: Array
    normals: Array
    lowest_frequency: float


def _losses(model: Model, marks: Array) -> _Losses:
    operator, grid = model.operator, model.grid
    depths, normals, far = _depths(grid, marks)
    # The whole depth at a vertex is its way from the inner surface and on to the far side.
    onward = distances_from(grid, closure(far, grid.vertices), marks)
    # With no far side, it is the greatest depth in that part of the layer.
    halo, links = grid.vertices.halo, grid.vertices.of_cells[marks]
    deepest = -least_joined(halo, components(links, halo.size), -depths)
    wholes = np.where(np.isfinite(onward), depths + onward, deepest)
    wholes[wholes == 0] = np.inf
    strengths = np.where(np.isfinite(onward[grid.vertices.of_cells[:, :1]]), _STRENGTH, _ENDLESS)
    permittivity = matched_permittivity(model, marks)
    squares = np.einsum("cqii->cq", operator.reluctivity) / np.einsum("cqii->cq", permittivity)
    speed = np.sqrt(grid.comm.allreduce(squares[marks].max(initial=0), op=max))
    thinnest = grid.comm.allreduce(wholes[links].min(initial=np.inf), op=min)

    def rates(nodes: Array) -> Array:
        """Return the rate of decay at barycentric nodes, shape (cells, nodes)."""
        depth, inverse = (each[grid.vertices.of_cells] @ nodes.T for each in (depths, 1 / wholes))
        return np.minimum(strengths * speed * inverse * (depth * inverse) ** _POWER, 1 / model.dt)

    points = operator.volume_points(np.flatnonzero(marks))
    tensors = _along(points.read(permittivity), normals[points.cells])
    tensors *= points.read(rates(operator.element.points))[:, None, None]
    lowest = _THINNEST * speed / thinnest
    return _Losses(points, tensors, rates(operator.material_points), normals, lowest)


def passive_changes(
    model: Model, marks: Array, p: complex, strength: float
) -> tuple[Changes, Changes]:
    """Return what a passive layer adds to the permittivity and to the reluctivity at one p."""
    points, tensors, rates, normals, _ = _losses(model, marks)
    fluxes = model.operator.stiffness.flux_points(np.flatnonzero(marks))
    along = _along(fluxes.read(model.operator.reluctivity), normals[fluxes.cells])
    magnetic = along * (1 / (1 + strength * fluxes.read(rates) / p) - 1)[:, None, None]
    return (points, strength * tensors / p), (fluxes, magnetic)


def passive_terms(model: Model, marks: Array) -> list[Term]:
    """Return the terms of a passive layer in the marked cells. Collective."""
    points, tensors, rates, normals, lowest = _losses(model, marks)
    # The absorbing end lies in the same blocks, and so costs nothing.
    end, admittances, _ = far_side_load(model)
    points, tensors = Points.joined([points, end]), np.concatenate([tensors, admittances])
    losses = _MatchedLosses(points, tensors, model.dt, (np.flatnonzero(marks), rates, normals))
    losses.lowest_frequency = lowest
    return [losses]
