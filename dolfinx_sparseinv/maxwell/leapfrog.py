"""The staggered state and its step."""

import numpy as np

from .._collective import total
from .._types import Array
from ..linalg.matrices import Keeper
from ..linalg.solver import Solver
from . import kernels
from .cavity import Cavity
from .losses import Losses
from .sources import Currents


class Leapfrog:
    """E at a whole step, and B half a step earlier.

    Each rank also steps the cells and slots of its halo, so a step exchanges only E, once.

    Attributes:
        d: The electric flux through each slot's dual face.
        e: The circulation along each edge.
        w: The magnetic state of each cell, as in `Magnetic`.
    """

    def __init__(self, cavity: Cavity, losses: Losses, currents: Currents, dt: float) -> None:
        self._cavity, self._losses, self._currents, self._dt = cavity, losses, currents, dt
        self._halo = cavity.edges.numbering.halo
        self.d = np.zeros(cavity.blocks.slots.size)
        self.e, self._previous_e, self._circulations = np.zeros((3, self._halo.size))
        self._magnetic, cells = cavity.magnetic, cavity.stars.cells.size
        self.w: Array = np.zeros((cells, cavity.magnetic.width))
        self._static: Array = np.zeros((cells, len(cavity.edges.form.derivative)))
        self._static_energy = 0.0
        self._buffer = np.zeros(len(self._halo.shared))

    def load(self, e: Array, fluxes: Array) -> None:
        """Start from circulations, and the fluxes of each cell, at one instant."""
        cavity, stars, halo = self._cavity, self._cavity.stars, self._halo
        with Keeper() as keep:
            solver = keep(Solver(stars.comm, {"pc_type": "jacobi", "ksp_rtol": 1e-14}))
            solver.ksp.setOperators(keep(cavity.blocks.operator()))
            d = halo.extend(solver.solve((e * ~cavity.fixed)[: halo.num_owned]))
        self.d[:] = d[cavity.blocks.slots.entities]
        self.e[:] = self._previous_e[:] = cavity.electric(d)
        now, self._static, self._static_energy = self._magnetic.split(fluxes)
        self.w = self._magnetic.advanced(-self._dt / 2, self.e, now)

    def step(self, t: float) -> None:
        """Go from ``t`` to ``t + dt``."""
        blocks, dt = self._cavity.blocks, self._dt
        impressed = self._currents.at(t + dt / 2)  # first: if it raises, nothing has changed
        self._magnetic.faraday(dt, self.e, self.w, self._circulations)
        self._losses.begin(self.d)
        kernels.ampere(blocks.by_entity, dt, self._circulations, self.d)
        for slots, current in impressed:
            self.d[slots] -= dt * current
        self._losses.finish(self.d)
        self.e, self._previous_e = self._previous_e, self.e
        self.e.fill(0)
        blocks.add_product(blocks.by_slot, self.d, blocks.by_entity, self.e)
        self._halo.update(self.e, self._buffer)

    def circulations(self, lag: float) -> Array:
        """E, this fraction of a step ago."""
        return self.e + lag * (self._previous_e - self.e) if lag else self.e

    def fluxes(self, lag: float) -> Array:
        """The fluxes of B in each cell, this fraction of a step ago."""
        e = self.e if lag < 0.5 else self._previous_e
        w = self._magnetic.advanced((0.5 - lag) * self._dt, e, self.w)
        return self._magnetic.fluxes(w, self._static)

    def energy(self) -> float:
        """The energy that a lossless step conserves: B enters half a step before and after."""
        cavity, stars = self._cavity, self._cavity.stars
        slots, cells = cavity.blocks.slots.owned(), slice(stars.num_cells)
        electric = self.d[slots] @ cavity.blocks.apply(self.d)[slots]
        later = self._magnetic.advanced(self._dt, self.e, self.w)
        magnetic = np.vdot(self.w[cells], later[cells])
        return float(total(stars.comm, (electric + magnetic) / 2 + self._static_energy))
