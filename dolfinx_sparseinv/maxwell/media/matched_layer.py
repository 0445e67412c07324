"""The perfectly matched layer around a box.

The textbook layer multiplies the x component of both materials by ``s_y s_z / s_x``, with
``s = 1 + sigma / p`` and ``p = d/dt``. Its factor ``1 / s_x`` is active, and on simplices it feeds
the modes of the grid. So we take ``F / s_x`` instead. A guided mode at its cut-off sees just ``F``,
which must therefore be a passive permittivity. Ours is ``1 + sigma / (p + cutoff)``: above the
cutoff frequency it damps the modes of the grid, and below it is nearly constant. `Profile.excess`
divides that constant out, so that resolved waves see the textbook layer.
"""

import numpy as np

from ..._collective import first_location, warn
from ..._types import Array
from ..schemes.protocol import Fields, Points
from ..setup import Setup
from ..walls.absorbing import absorption
from .filters import Filters
from .layer_profile import Profile, check_materials


def _roots(profile: Profile, sigma: Array, cutoff: Array) -> tuple[Array, Array]:
    """Minus the zeros and the poles of each component's factor, at some points."""
    cutoff = np.broadcast_to(cutoff, sigma.shape)
    nothing, others = 0 * sigma, [np.roll(sigma, k, axis=1) for k in (1, 2)]
    zeros = np.stack([nothing, cutoff + sigma, *others], axis=2)
    poles = np.stack([sigma, cutoff, nothing, nothing], axis=2)
    return zeros + profile.shift, poles + profile.shift


def _diagonals(tensors: Array) -> Array:
    return np.einsum("...ii->...i", tensors)


class _Stretching:
    """The `Responder` of the layer."""

    is_body = False

    def __init__(self, setup: Setup, profile: Profile, cells: Array) -> None:
        cavity, dt = setup.cavity, setup.dt

        def factors(points: Points, places: Array) -> tuple[Array, Array, Array]:
            sigma, cutoff = profile.at(points.cells, places[points.numbers])
            excess = profile.excess(sigma, cutoff) if setup.has_headroom else np.ones(sigma.shape)
            return *_roots(profile, sigma, cutoff), excess

        self._points = points = cavity.volume_points(cells)
        zeros, poles, excess = factors(points, cavity.element.points)
        is_seen = points.frames.any(axis=1)[..., None]  # in a plane, some components are not
        self._electric = Filters(np.where(is_seen, zeros, poles), poles, 1 / excess, dt)
        mass = _diagonals(points.read(cavity.permittivity))
        loss = (
            0 * mass
            if setup.conductivity is None
            else dt * _diagonals(points.read(setup.conductivity))
        )
        self._weights = -loss * points.sizes[:, None], -(mass + loss / 2) * points.sizes[:, None]
        added = (mass + loss / 2) * (self._electric.gains - 1)
        self.addition = points.dofs, points.masses(added[..., None] * np.eye(3))
        self._counted = cavity.counted[points.dofs[:, 0]]

        self._cells, fluxes = cells, cavity.flux_points(cells)
        zeros, poles, excess = factors(fluxes, cavity.material_points)
        is_seen = fluxes.frames.any(axis=1)[..., None]
        self._magnetic = Filters(np.where(is_seen, poles, zeros), zeros, excess, dt)
        weights = _diagonals(fluxes.read(cavity.reluctivity)) * fluxes.sizes[:, None]
        self._magnetic.bind(fluxes.dofs, fluxes.frames, weights, 0 * weights)

    def attach(self, fields: Fields) -> None:
        self._fields, self._places = fields, fields.places(self._points.dofs)
        self._electric.bind(self._places, self._points.frames, *self._weights)
        fields.filter_flux(self._cells, self._magnetic.apply)

    def act(self, e: Array) -> None:
        self._electric.apply(self._fields.values, self._fields.d)

    def _added(self) -> Array:
        return np.einsum("pij,pj->pi", self.addition[1], self._fields.values[self._places])

    def energy(self) -> float:
        return -float(
            np.einsum("p,pi,pi", self._counted, self._added(), self._fields.values[self._places])
        )

    def memory(self) -> Array:
        return np.concatenate(
            [self._electric.states, self._magnetic.states / self._fields.flux_unit]
        )

    def resume(self, memory: Array | None) -> None:
        count = len(self._electric.states)
        if memory is None or memory.shape != self.memory().shape:
            memory = 0 * self.memory()
        self._electric.states[:] = memory[:count]
        self._magnetic.states[:] = memory[count:] * self._fields.flux_unit
        np.add.at(self._fields.d, self._places, self._added())


def install(setup: Setup, marks: Array) -> None:
    """Put the layer into these cells."""
    profile = Profile(setup.cavity, marks)
    check_materials(setup, profile, marks)
    setup.lowest_absorbed = profile.lowest
    setup.responders.append(_Stretching(setup, profile, np.flatnonzero(marks)))
    # Waves far longer than the layer is deep pass through it, and leave here.
    cavity, far = setup.cavity, profile.box.far_side() & setup.unclaimed()
    setup.resistive.append(absorption(cavity, far, cavity.permittivity))
    setup.checks.append(lambda: _check_sheets(setup, marks))


def _check_sheets(setup: Setup, marks: Array) -> None:
    grid = setup.cavity.grid
    cells = marks & (setup.sheets & setup.conductors).any(axis=1)
    if where := first_location(grid.comm, grid.x[grid.vertices.of_cells[cells]].mean(axis=1)):
        warn(
            f"an impedance lies in the matched layer at {where}. The layer does not stretch it, so "
            "it reflects; a deeper layer or AbsorbingLayer(passive=True) reflects less"
        )
