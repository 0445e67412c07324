"""Which windows to apply, and when the modes have been found."""

from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..._collective import positive_number, warn, whole_number
from ..._types import Array, Field
from ...elements.public import checked_degree
from ...linalg.matrices import PETScStack
from ..schemes import SCHEMES, Cavity
from .block import ROUNDING, Block
from .waves import Explicit, Implicit, Wave
from .windows import Window

#: The logarithm of the most that a window may gain, so that the vectors stay independent.
_MOST_GAIN = np.log(3e5)

#: That of what all must gain before statics are purged, which would take a very low mode along.
_DEPTH = np.log(1e7)

#: That of what they must gain throughout the wanted band, for no mode in it to be missed.
_MARGIN = np.log(1e4)
#: How much larger than a vector's mode its static part may become.
_MOST_STATIC = 1e9

#: The most cells that may be factorised, by dimension.
_SMALL = {2: 400_000, 3: 40_000}

_MOST_WINDOWS = 500
#: After this many windows with no gain, the block grows.
_PATIENCE = 8


def _spare(count: int) -> int:
    """How many more vectors than modes to filter. Kernels take them four at a time."""
    spare = max(3, count // 3)
    return spare + -(count + spare) % 4


class _Search:
    """Subspace iteration. The vector furthest from the target sets the band of each window."""

    def __init__(self, cavity: Cavity, count: int, target: float, keep: PETScStack) -> None:
        self._cavity, self._count, self._target = cavity, count, target
        self._explicit, self._factors = Explicit(cavity), keep(PETScStack())
        self._wave: Wave = self._explicit
        self._block = Block(cavity, count + _spare(count))
        self._applied: list[tuple[Wave, Window]] = []
        self._is_slow = False
        # Of a residual. Its square is the error of a frequency.
        self._tolerance = 1e-9 if cavity.halo.size_global < 10_000 else 1e-6
        if target**2 > self._explicit.top:
            highest = np.sqrt(self._explicit.top) / (2 * np.pi)
            raise ValueError(f"near is above {highest:.4g}, which no mode of this mesh exceeds")

    def _distances(self) -> Array:
        block, frequencies = self._block, np.sqrt(self._block.values)
        if self._target == 0:
            return frequencies
        # A mixture of modes from both sides may have the right value, but it has a residual.
        return np.hypot(block.values - self._target**2, block.spreads) / (
            frequencies + self._target
        )

    def run(self) -> tuple[Array, Array]:
        """The angular frequencies and the fields."""
        block, reach = self._block, np.inf
        best, stalled = np.inf, 0
        for _ in range(_MOST_WINDOWS):
            if len(block.values) < self._count:
                found = len(block.values)
                raise ValueError(f"count is {self._count}, but this mesh has only {found} modes")
            self._explicit.cover(block.values.max())
            distances = self._distances()
            wanted = np.sort(np.argsort(distances)[: self._count])
            reach, before = distances.max(), reach
            allowed = self._tolerance + 30 * ROUNDING * self._explicit.top / block.values
            excess = np.zeros(len(distances))
            excess[wanted] = (block.errors / allowed)[wanted]
            lack = 0.0 if block.is_complete else _DEPTH - self._depth(reach)
            if excess.max() < 1 and lack <= 0:
                if block.is_complete or not self._may_have_missed(distances[wanted].max()):
                    return block.modes(wanted)
                self._applied, stalled, best = [], _PATIENCE, 0.0  # so that the block grows
            # What is left to gain, as a logarithm. Statics come and go, and do not count.
            left = np.log((block.spreads / block.values / allowed)[wanted].max().clip(min=1)) + max(
                lack, 0
            )
            best, stalled = (left, 0) if left < best - 1 else (best, stalled + 1)
            is_cluster = reach > 0.95 * before and distances[wanted].max() > 0.95 * reach
            if block.is_complete:
                self._tolerance = min(2 * self._tolerance, 1e-6)  # only rounding is left
                block.purge(distances >= 0)
                block.settle()
            elif is_cluster or stalled > _PATIENCE:  # no band would part these modes from the next
                block.grow(_spare(len(distances)))
                reach, best = np.inf, np.inf
            else:
                window = (
                    self._window(reach) if self._applied or self._target else self._first(reach)
                )
                self._filter(window, excess, allowed, lack)
        raise RuntimeError(f"the eigensolver did not converge in {_MOST_WINDOWS} passes")

    def _first(self, typical: float) -> Window:
        """By Weyl's law, from the typical frequency of the mesh, which a random vector has."""
        part = len(self._block.values) / self._cavity.halo.size_global
        band = typical * min(1.8 * part ** (1 / self._cavity.grid.cell.dim), 1)
        return self._window(band).with_tail()

    def _may_have_missed(self, reach: float) -> bool:
        """Whether a frequency within this reach has gained little more than the block's weakest.

        Windows are not symmetric about the target, least of all at the ends of the spectrum.
        """
        edges = self._target + np.array([-reach, reach])
        frequencies = np.append(edges.clip(min=0), np.sqrt(self._block.values))
        gains = np.sum(
            [each.steps * each.rates(wave.angles(frequencies)) for wave, each in self._applied],
            axis=0,
        )
        return self._target > 0 and bool(gains[:2].min() < gains[2:].min() + _MARGIN)

    def _depth(self, reach: float) -> float:
        """What the windows so far have gained at the target, over the edge of the band."""
        depth = 0.0
        for wave, window in self._applied:
            # A band that reaches the top of the spectrum has only its lower edge.
            edge = self._target + (-reach if window.centre == np.pi else reach)
            inside, outside = window.rates(wave.angles(np.array([self._target, edge])))
            depth += window.steps * (inside - outside)
        return depth

    def _window(self, reach: float) -> Window:
        """For the band, on whichever wave is cheaper."""
        edges, grid = self._target + np.array([-reach, reach]), self._cavity.grid
        window, cells = Window.between(*self._wave.angles(edges)), grid.cells.size_global
        # About the steps of a window that cost as much as a factorisation and its solves.
        affordable = 600 if grid.cell.dim == 2 else max(600, 25 * np.sqrt(cells))
        narrowness = edges[1] / reach  # which lengthens the implicit windows too
        affordable = max(affordable, 300 * narrowness)
        if self._wave is not self._explicit:
            affordable = 100 * narrowness
        if (steps := _MOST_GAIN / window.width) < affordable:
            return window
        if cells <= _SMALL[grid.cell.dim]:
            self._factors.destroy()
            self._wave = Implicit(self._cavity, max(self._target, reach / 3), self._factors)
        elif steps > 10 * affordable and not self._is_slow:
            self._is_slow = True
            warn(
                f"the search for modes needs runs of over {steps:.0f} time steps; the smallest "
                "cells set their length, so a mesh without slivers or tiny cells would be quicker"
            )
        return Window.between(*self._wave.angles(edges))

    def _filter(self, window: Window, excess: Array, allowed: Array, lack: float) -> None:
        """Apply a window, no longer than the errors need, to the vectors that are not yet modes."""
        block, wave = self._block, self._wave
        frequencies, active = np.sqrt(block.values), (excess >= 1) | (excess == 0)
        rates, peak = window.rates(wave.angles(frequencies)), window.rates(window.centre)
        # No window removes the static part of an error, so only the rest sets its length.
        dynamic = np.minimum(excess, block.spreads / block.values / allowed).clip(min=1)
        needed = np.log(10 * dynamic[excess >= 1]) / rates[excess >= 1].clip(peak / 1000)
        steps = min((lack + 1) / peak if lack > 0 else needed.max(), _MOST_GAIN / peak)
        window = window._replace(steps=int(steps) + 1)

        statics = block.statics * frequencies * np.exp(window.steps * (window.rates(0.0) - rates))
        spoilt = active & (statics > allowed / 3)
        in_sight = (excess >= 1) & (statics > 0.1 * block.errors * np.exp(-window.steps * rates))
        is_last = steps < _MOST_GAIN / peak
        # The rounding of a static part must stay below the error that is left.
        most = min(_MOST_STATIC, (dynamic * allowed).max() / (100 * ROUNDING))
        is_due = (statics[active] > most).any() or (is_last and (spoilt & in_sight).any())
        if is_due and lack <= 0:
            block.purge(spoilt)
            window = window.with_tail()

        noise = ROUNDING * np.sqrt(window.steps * self._explicit.top) / frequencies**2
        gain = max(abs(window.response(np.zeros(1)).item()), 1)
        block.statics[active] = (block.statics + noise)[active] * gain
        block.fluxes[:, active] = wave.summed(block.fluxes[:, active], window.weights())
        block.settle()
        self._applied.append((wave, window))


def cavity_modes(
    mesh: Mesh,
    count: int,
    permittivity: Field = 1.0,
    permeability: Field = 1.0,
    pec: Any = None,
    *,
    near: float | None = None,
    degree: int = 1,
    method: str = "hybrid",
) -> tuple[Array, list[fem.Function]]:
    """The lowest resonances of the discretisation that `MaxwellSolver` steps.

    No static field is among them, whatever the topology, and there is no shift to choose. They
    are filtered out of explicit time steps; only a small, strongly graded mesh is factorised.

    Args:
        mesh: Of tetrahedra, or of triangles with E in their plane.
        count: How many modes; a repeated frequency counts as often as it occurs.
        permittivity: As in `MaxwellSolver`.
        permeability: As in `MaxwellSolver`.
        pec: Perfectly conducting facets. The rest of the boundary is a magnetic wall.
        near: A frequency in cycles per unit time, to get the modes closest to it instead.
        degree: As in `MaxwellSolver`.
        method: Of the permittivity's inverse mass.

    Returns:
        The *angular* frequencies in ascending order, and each mode's E. The modes are
        orthonormal in the discrete ``inner(permittivity * u, v) * dx``; those of a repeated
        frequency are any basis of their space.
    """
    count = whole_number("count", count, 1)
    target = 0.0 if near is None else 2 * np.pi * positive_number("near", near)
    cavity = SCHEMES[checked_degree(degree)](mesh, permittivity, permeability, pec, method)
    with PETScStack() as keep:
        frequencies, fields = _Search(cavity, count, target, keep).run()
    order = np.argsort(frequencies)
    fields = (fields * cavity.orientation(fields))[:, order]
    modes = [cavity.function(np.array(e), f"mode_{k + 1}") for k, e in enumerate(fields.T)]
    return frequencies[order], modes
