"""An absorbing layer around a box.

The textbook layer multiplies the x component of both materials by ``s_y s_z / s_x``, with
``s = 1 + sigma / p``. Its factor ``1 / s_x = 1 - sigma / (p + sigma)`` is active, and on simplices
it feeds the modes of the grid. So we multiply its second term by ``1 - (p / (p + cutoff))^2``,
which spares the waves that the mesh resolves.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._types import Array
from ...grid.facets import mark_some_cells
from ..schemes.protocol import Fields
from ..setup import Setup
from .filters import Filters
from .layer_profile import Profile


def _roots(profile: Profile, x: Array) -> tuple[Array, Array]:
    """Minus the zeros and the poles of each component's factor, at some points."""
    sigma = profile.rates(x)
    cutoff = np.broadcast_to(profile.cutoff, sigma.shape) * (sigma > 0)
    larger = cutoff + sigma / 2 + np.sqrt(sigma * (cutoff + sigma / 4))
    smaller = cutoff**2 / np.where(sigma > 0, larger, 1)
    nothing, others = 0 * sigma, [np.roll(sigma, k, axis=1) for k in (1, 2)]
    zeros = np.stack([nothing, smaller, larger, *others], axis=2)
    poles = np.stack([sigma, cutoff, cutoff, nothing, nothing], axis=2)
    return zeros + profile.shift, poles + profile.shift


def _diagonals(tensors: Array) -> Array:
    return np.einsum("...ii->...i", tensors)


class _Stretching:
    """The `Responder` of the layer."""

    def __init__(self, setup: Setup, profile: Profile, cells: Array) -> None:
        cavity, dt = setup.cavity, setup.dt
        self._points = points = cavity.volume_points(cells)
        zeros, poles = _roots(profile, cavity.positions(points))
        is_seen = points.frames.any(axis=1)[..., None]  # in a plane, some components are not
        self._electric = Filters(np.where(is_seen, zeros, poles), poles, dt)
        mass = _diagonals(points.read(cavity.permittivity))
        loss = (
            0 * mass
            if setup.conductivity is None
            else dt * _diagonals(points.read(setup.conductivity))
        )
        self._weights = -loss * points.sizes[:, None], -(mass + loss / 2) * points.sizes[:, None]
        added = (mass + loss / 2) * (self._electric.gains - 1)
        self.addition = points.slots, points.masses(added[..., None] * np.eye(3))
        self._counted = cavity.counted[points.slots[:, 0]]

        self._cells, (fluxes, x) = cells, cavity.flux_points(cells)
        zeros, poles = _roots(profile, x)
        self._magnetic = Filters(
            np.where(fluxes.frames.any(axis=1)[..., None], poles, zeros), zeros, dt
        )
        weights = _diagonals(fluxes.read(cavity.reluctivity)) * fluxes.sizes[:, None]
        self._magnetic.bind(fluxes.slots, fluxes.frames, weights, 0 * weights)

    def attach(self, fields: Fields) -> None:
        self._fields, self._places = fields, fields.places(self._points.slots)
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
        return np.concatenate([self._electric.states, self._magnetic.states])

    def resume(self, memory: Array | None) -> None:
        count = len(self._electric.states)
        if memory is None or memory.shape != self.memory().shape:
            memory = 0 * self.memory()
        self._electric.states[:], self._magnetic.states[:] = memory[:count], memory[count:]
        np.add.at(self._fields.d, self._places, self._added())


@dataclass(eq=False)
class AbsorbingLayer:
    """Cells around a box, which absorb waves from any direction.

    The box is that of the other cells, and lies along the axes. A side may have no layer.
    Dielectrics and conductors may run straight through it. Half a wavelength is a good depth.

    Attributes:
        cells: Local cell indices, a pair ``(MeshTags, value)``, or a marker of their centres.
    """

    cells: Any

    def install(self, setup: Setup, name: Any) -> None:
        """For `MaxwellSolver`."""
        marks = mark_some_cells(setup.cavity.stars, self.cells, "the absorbing layer")
        setup.layer |= marks
        setup.outlets |= marks
        setup.responders.append(_Stretching(setup, Profile(setup, marks), np.flatnonzero(marks)))
