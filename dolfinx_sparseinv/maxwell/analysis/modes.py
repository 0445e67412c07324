"""Resonances by Chebyshev-filtered subspace iteration, whose filter is a run of time steps."""

import warnings
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..._collective import positive_number, warn, whole_number
from ..._types import Array, Field
from ...elements.public import checked_degree
from ...grid.facets import mark_optional_facets
from ...grid.local import LocalGrid
from ...linalg.matrices import PETScStack
from ..operator import MaxwellOperator, operator_class
from ..operator.edge_correction import Surroundings
from .chebyshev_filter import ChebyshevFilter
from .coarse_level import coarse_operator, fine_fluxes
from .propagators import ExplicitPropagator, ImplicitPropagator, Propagator
from .ritz_vectors import ROUNDING, RitzVectors

#: The logarithm of the most that a filter may gain, so that the vectors stay independent.
_MOST_GAIN = np.log(3e5)

#: That of what all must gain before gradients are projected out, which could take a low mode too.
_DEPTH = np.log(1e7)

#: That of what they must gain throughout the wanted band, for no mode in it to be missed.
_MARGIN = np.log(1e4)
#: How much larger than a vector's mode its static part may become.
_MOST_STATIC = 1e9

#: The most cells that may be factorised, by dimension.
_SMALL = {2: 400_000, 3: 40_000}

#: Rounding hides a mode below about this part of the mesh's highest frequency.
RESOLVED = 3e-7

#: From so many unknowns on, a search at degree 2 starts from the modes of degree 1.
_LARGE = 20_000

#: The filters that smooth those: the pass band over that of the modes, and the gain's logarithm.
_SMOOTHING = ((4.0, 6.0), (4.0, 8.5), (2.0, 5.0))

_MOST_PASSES = 500
#: After this many filters with no gain, the subspace grows.
_PATIENCE = 8


def _spare(count: int) -> int:
    """Return how many more vectors than modes to filter. Kernels take them four at a time."""
    spare = max(3, count // 3)
    return spare + -(count + spare) % 4


class _Search:
    """Subspace iteration. The vector furthest from the target sets each filter's pass band."""

    def __init__(
        self, operator: MaxwellOperator, count: int, target: float, keep: PETScStack
    ) -> None:
        self._operator, self._count, self._target = operator, count, target
        self._explicit, self._factors = ExplicitPropagator(operator), keep(PETScStack())
        self._propagator: Propagator = self._explicit
        self._vectors = RitzVectors(operator, count + _spare(count))
        self._applied: list[tuple[Propagator, ChebyshevFilter]] = []
        self._is_slow, self._coarse_depth = False, 0.0
        self._upper_bounds = np.full(count, np.inf)  # of the lowest frequencies
        # Of a residual. Its square is the error of a frequency.
        self._tolerance = 1e-9 if operator.halo.size_global < 10_000 else 1e-6
        self._rounding = 30 * ROUNDING  # of a residual, beside the highest eigenvalue
        if target**2 > self._explicit.top:
            highest = np.sqrt(self._explicit.top) / (2 * np.pi)
            raise ValueError(f"near is above {highest:.4g}, which no mode of this mesh exceeds")

    def _distances(self) -> Array:
        """Return how far each Ritz vector's angular frequency is from the target."""
        vectors, frequencies = self._vectors, np.sqrt(self._vectors.values)
        if self._target == 0:
            return frequencies
        # A mixture of modes from both sides may have the right value, but it has a residual.
        squares = np.hypot(vectors.values - self._target**2, vectors.spreads)
        return np.minimum(squares / (frequencies + self._target), self._at_most(frequencies))

    def _at_most(self, frequencies: Array) -> Array:
        """Return how far from the target a mode can be that lies below each Ritz frequency."""
        return np.maximum(frequencies - self._target, self._target)

    def start_from_degree_1(self) -> None:
        """Take the lowest modes of degree 1 as the vectors, if they are a safe guide to these.

        Their errors vary from cell to cell, so a few short filters remove most of them.
        """
        operator, vectors, count = self._operator, self._vectors, self._count
        with PETScStack() as keep, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the search at degree 2 says what there is to say
            try:
                search = _Search(coarse := coarse_operator(operator), count, 0.0, keep)
                search._tolerance = 1e-3
                search.run()
            except (ValueError, RuntimeError):  # as in thin, curved cells
                return
        guesses = np.sqrt(np.sort(search._vectors.values))
        if len(guesses) != len(vectors.values) or guesses[0] < 0.05 * guesses[-1]:
            return
        random = vectors.fluxes, vectors.values
        vectors.replace(fine_fluxes(coarse, operator, search._vectors.fields()), guesses**2)
        self._band_pass(guesses[-1])  # which chooses the propagator
        for number, (width, gain) in enumerate(_SMOOTHING):
            if number == 1:
                vectors.remove_statics(np.ones(len(guesses), dtype=bool))
            edges = self._propagator.angles(np.array([0, width * guesses[-1]]))
            band_pass = ChebyshevFilter.between(*edges).with_tail()
            self._filter(
                band_pass._replace(steps=int(gain / band_pass.rates(0.0)) + 1), slice(None)
            )
        vectors.rayleigh_ritz()
        # A mode that is not among them would have had to move further than any that is.
        frequencies = np.sqrt(np.sort(vectors.values))
        if (
            2 * np.abs(frequencies / guesses - 1).max() + 0.02
            < guesses[-1] / frequencies[count - 1] - 1
        ):
            self._coarse_depth = float(_DEPTH)
        else:
            vectors.replace(*random)
            vectors.rayleigh_ritz()
            self._applied = []

    def run(self) -> tuple[Array, Array]:
        """Return the angular frequencies, and the fields in the shape (owned unknowns, modes)."""
        vectors, reach = self._vectors, np.inf
        best: Any = np.inf
        stalled = 0
        for _ in range(_MOST_PASSES):
            if len(vectors.values) < self._count:
                found = len(vectors.values)
                raise ValueError(f"count is {self._count}, but this mesh has only {found} modes")
            self._explicit.cover(vectors.values.max())
            distances = self._distances()
            wanted = np.sort(np.argsort(distances)[: self._count])
            reach, before = distances.max(), reach
            allowed = self._tolerance + self._rounding * self._explicit.top / vectors.values
            excess = np.zeros(len(distances))
            excess[wanted] = (vectors.errors / allowed)[wanted]
            lack = 0.0 if vectors.is_complete else _DEPTH - self._depth(reach)
            if self._has_lost_a_mode(wanted):
                lack = max(lack, _MOST_GAIN)
            if excess.max() < 1 and lack <= 0:
                if vectors.is_complete or not self._may_have_missed(distances[wanted].max()):
                    if self._is_near_rounding(np.sqrt(vectors.values[wanted].min())):
                        warn(self._rounding_limit())
                    return vectors.modes(wanted)
                self._applied, stalled, best = [], _PATIENCE, 0.0  # so that it grows
            # What is left to gain, as a logarithm. Statics come and go, and do not count.
            left = np.log(
                (vectors.spreads / vectors.values / allowed)[wanted].max().clip(min=1)
            ) + max(lack, 0)
            best, stalled = (left, 0) if left < best - 1 else (best, stalled + 1)
            is_cluster = reach > 0.95 * before and distances[wanted].max() > 0.95 * reach
            if vectors.is_complete:
                self._tolerance = min(2 * self._tolerance, 1e-6)  # only rounding is left
                vectors.remove_statics(distances >= 0)
                vectors.rayleigh_ritz()
            elif is_cluster or stalled > _PATIENCE:  # no band would part these modes from the next
                if stalled > _PATIENCE:  # flat cells round worse than most
                    self._rounding = min(4 * self._rounding, 2000 * ROUNDING)
                vectors.grow(_spare(len(distances)))
                reach, best = np.inf, np.inf
            else:
                band_pass = (
                    self._band_pass(reach)
                    if self._applied or self._target
                    else self._first_band_pass(reach)
                )
                self._apply(band_pass, excess, allowed, lack)
        cause = (
            f"; {self._rounding_limit()}" if self._is_near_rounding(self._upper_bounds[0]) else ""
        )
        raise RuntimeError(f"the eigensolver did not converge in {_MOST_PASSES} passes{cause}")

    def _is_near_rounding(self, frequency: float) -> bool:
        """Return whether a mode a hundred times lower would be wanted, and be lost in rounding."""
        return self._target < frequency < 100 * RESOLVED * np.sqrt(self._explicit.top)

    def _rounding_limit(self) -> str:
        limit = RESOLVED * np.sqrt(self._explicit.top) / (2 * np.pi)
        return (
            f"the mesh has cells so small or flat that rounding can hide a mode below {limit:.1g} "
            "cycles per unit time"
        )

    def _first_band_pass(self, typical: float) -> ChebyshevFilter:
        """Return a first filter by Weyl's law, from the typical frequency of a random vector."""
        part = len(self._vectors.values) / self._operator.halo.size_global
        band = typical * min(1.8 * part ** (1 / self._operator.grid.cell.dim), 1)
        return self._band_pass(band).with_tail()

    def _has_lost_a_mode(self, wanted: Array) -> bool:
        """Return whether earlier passes proved a mode far nearer the target than these vectors.

        Projecting gradients out weakens a mode by its eigenvalue, so one far below the others
        can vanish. But every Ritz value is an upper bound, which shows that it exists.
        """
        frequencies = np.sqrt(self._vectors.values)
        self._upper_bounds = np.minimum(self._upper_bounds, np.sort(frequencies)[: self._count])
        found = np.sort(abs(frequencies[wanted] - self._target))
        return bool((found > 1.5 * self._at_most(self._upper_bounds)).any())

    def _may_have_missed(self, reach: float) -> bool:
        """Return whether a frequency this near the target gained little more than a vector.

        Filters are not symmetric about the target, least of all at the ends of the spectrum.
        """
        edges = self._target + np.array([-reach, reach])
        frequencies = np.append(edges.clip(min=0), np.sqrt(self._vectors.values))
        gains = np.sum(
            [
                each.steps * each.rates(propagator.angles(frequencies))
                for propagator, each in self._applied
            ],
            axis=0,
        )
        return self._target > 0 and bool(gains[:2].min() < gains[2:].min() + _MARGIN)

    def _depth(self, reach: float) -> float:
        """Return the logarithm of all filters' gain at the target, over the band's edge."""
        depth = self._coarse_depth
        for propagator, band_pass in self._applied:
            # A band that reaches the top of the spectrum has only its lower edge.
            edge = self._target + (-reach if band_pass.centre == np.pi else reach)
            inside, outside = band_pass.rates(propagator.angles(np.array([self._target, edge])))
            depth += band_pass.steps * (inside - outside)
        return depth

    def _band_pass(self, reach: float) -> ChebyshevFilter:
        """Return the filter of a band, and choose the propagator on which it is cheaper."""
        edges, grid = self._target + np.array([-reach, reach]), self._operator.grid
        band_pass = ChebyshevFilter.between(*self._propagator.angles(edges))
        cells = grid.cells.size_global
        # About the steps of a filter that cost as much as a factorisation and its solves.
        affordable = 600 if grid.cell.dim == 2 else max(600, 25 * np.sqrt(cells))
        narrowness = edges[1] / reach  # which lengthens the implicit filters too
        affordable = max(affordable, 300 * narrowness)
        if self._propagator is not self._explicit:
            affordable = 100 * narrowness
        if (steps := _MOST_GAIN / band_pass.width) < affordable:
            return band_pass
        if cells <= _SMALL[grid.cell.dim]:
            self._factors.destroy()
            self._propagator = ImplicitPropagator(
                self._operator, max(self._target, reach / 3), self._factors
            )
        elif steps > 10 * affordable and not self._is_slow:
            self._is_slow = True
            warn(
                f"the search for modes needs runs of over {steps:.0f} time steps; the smallest "
                "cells set their length, so a mesh without slivers or tiny cells would be quicker"
            )
        return ChebyshevFilter.between(*self._propagator.angles(edges))

    def _apply(
        self, band_pass: ChebyshevFilter, excess: Array, allowed: Array, lack: float
    ) -> None:
        """Filter the vectors that are not yet modes, for no more steps than their errors need.

        Args:
            band_pass: The filter, whose number of steps is chosen here.
            excess: Each wanted vector's error over the allowed one; 0 for the spare vectors.
            allowed: The relative residual at which each vector is a mode.
            lack: The logarithm of the gain that is missing before gradients may be projected out.
        """
        vectors, propagator = self._vectors, self._propagator
        frequencies, active = np.sqrt(vectors.values), (excess >= 1) | (excess == 0)
        rates = band_pass.rates(propagator.angles(frequencies))
        peak = band_pass.rates(band_pass.centre)
        # No filter removes the static part of an error, so only the rest sets its length.
        dynamic = np.minimum(excess, vectors.spreads / vectors.values / allowed).clip(min=1)
        needed = np.log(10 * dynamic[excess >= 1]) / rates[excess >= 1].clip(peak / 1000)
        steps = min((lack + 1) / peak if lack > 0 else needed.max(), _MOST_GAIN / peak)
        band_pass = band_pass._replace(steps=int(steps) + 1)

        statics = (
            vectors.statics * frequencies * np.exp(band_pass.steps * (band_pass.rates(0.0) - rates))
        )
        spoilt = active & (statics > allowed / 3)
        in_sight = (excess >= 1) & (
            statics > 0.1 * vectors.errors * np.exp(-band_pass.steps * rates)
        )
        is_last = steps < _MOST_GAIN / peak
        # The rounding of a static part must stay below the error that is left.
        most = min(_MOST_STATIC, (dynamic * allowed).max() / (100 * ROUNDING))
        is_due = (statics[active] > most).any() or (is_last and (spoilt & in_sight).any())
        if is_due and lack <= 0:
            vectors.remove_statics(spoilt)
            band_pass = band_pass.with_tail()

        self._filter(band_pass, active)
        vectors.rayleigh_ritz()

    def _filter(self, band_pass: ChebyshevFilter, active: Array | slice) -> None:
        """Apply a filter to some of the vectors."""
        vectors, propagator = self._vectors, self._propagator
        noise = ROUNDING * np.sqrt(band_pass.steps * self._explicit.top) / vectors.values
        gain = max(abs(band_pass.response(np.zeros(1)).item()), 1)
        vectors.statics[active] = (vectors.statics + noise)[active] * gain
        vectors.fluxes[:, active] = propagator.summed(
            vectors.fluxes[:, active], band_pass.weights()
        )
        self._applied.append((propagator, band_pass))


def lossless_modes(operator: MaxwellOperator, count: int, target: float) -> tuple[Array, Array]:
    """Return the angular frequencies nearest a target, ascending, and columns of their fields."""
    with PETScStack() as keep:
        search = _Search(operator, count, target, keep)
        if operator.degree == 2 and not target and operator.halo.size_global > _LARGE:
            search.start_from_degree_1()
        frequencies, fields = search.run()
    order = np.argsort(frequencies)
    return frequencies[order], (fields * operator.orientation(fields))[:, order]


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
    edge_correction: bool = True,
    polarization: str = "in-plane",
) -> tuple[Array, list[fem.Function]]:
    """Find the lowest resonances of the discretisation that `MaxwellSolver` steps.

    No static field is among them, whatever the topology, and there is no shift to choose. They
    are filtered out of explicit time steps; only a small, strongly graded mesh is factorised.

    Args:
        mesh: Of tetrahedra, or of triangles in a plane.
        count: How many modes; a repeated frequency counts as often as it occurs.
        permittivity: As in `MaxwellSolver`.
        permeability: As in `MaxwellSolver`.
        pec: Perfectly conducting facets. The rest of the boundary is a magnetic wall.
        near: A frequency in cycles per unit time, to get the modes closest to it instead.
        degree: As in `MaxwellSolver`.
        method: Of the permittivity's inverse mass.
        edge_correction: As in `MaxwellSolver`.
        polarization: As in `MaxwellSolver`.

    Returns:
        The *angular* frequencies in ascending order, and each mode's E. The modes are
        orthonormal in the discrete ``inner(permittivity * u, v) * dx``; those of a repeated
        frequency are any basis of their space.

    Example:
        The lowest mode of a unit cube has ``sqrt(2) pi``.

        >>> omega, modes = si.cavity_modes(bar.mesh, 1, pec=bar.facets("boundary"), degree=2)
        >>> print(round(omega[0] / np.pi, 1))
        1.4
    """
    count = whole_number("count", count, 1)
    target = 0.0 if near is None else 2 * np.pi * positive_number("near", near)
    grid = LocalGrid(mesh, curved=checked_degree(degree) > 1)
    kind = operator_class(mesh, degree, polarization)
    marks = mark_optional_facets(grid, pec, "pec")
    bare = Surroundings(np.zeros_like(marks)) if edge_correction else None
    operator = kind(grid, permittivity, permeability, method, marks, surroundings=bare)
    frequencies, fields = lossless_modes(operator, count, target)
    modes = [operator.function(np.array(e), f"mode_{k + 1}") for k, e in enumerate(fields.T)]
    return frequencies, modes
