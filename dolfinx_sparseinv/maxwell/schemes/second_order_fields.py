"""The state of leapfrog at degree 2, and its step."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ..._collective import sum_by
from ..._jit import kernel
from ..._simd import load, multiply_add, splat, store
from ..._types import Array
from ...grid.neighbours import Halo
from ...mass.batches import LANES, batch_product
from . import curl_curl
from .damped_cells import DampedCells
from .protocol import Fields, FluxFilter

if TYPE_CHECKING:
    from .second_order import SecondOrder


@kernel
def _electric_half(
    widths: Array, entries: Array, d: Array, e: Array, step: float, a: Array
) -> None:
    """``e = H d`` and ``a += step * e``, while each batch is in the cache."""
    at, first, factor = 0, 0, splat(step)
    for width in widths:
        at = batch_product(entries, at, width, d, e, first)
        for i in range(first, first + LANES * width, LANES):
            store(a, i, multiply_add(load(e, i), factor, load(a, i)))
        first += LANES * width


class SecondOrderFields(Fields):
    """``B = b + curl(a) / dt``, where ``b`` is what was loaded and ``a`` is half a step ahead.

    A step sums the cells' forces on the blocks' ranks, and sends ``a`` back.
    """

    def __init__(self, cavity: "SecondOrder", entries: Array, dt: float) -> None:
        self._cavity, self._entries, self._dt = cavity, entries, dt
        self._halo: Halo = cavity.halo
        self._owned = slice(self._halo.num_owned)
        self.d, self._a = np.zeros((2, self._halo.size))
        self.values, self._previous = np.zeros((2, self._halo.num_owned))
        self._ghosts = np.zeros((len(cavity.wide.ghosts), 3))
        self._buffer = np.zeros(len(self._halo.shared))
        self._b: Array | None = None
        self._force: Array | None = None
        self._runs = cavity.runs
        self._filtered: Array = np.empty(0, dtype=int)
        self.flux_unit = dt
        self._damped: list[DampedCells] = []
        self._add_filtered: Callable[[], None] | None = None
        self._held: tuple[Array, Array] | None = None

    def places(self, dofs: Array) -> Array:
        return self._cavity.batches.places[dofs]

    def adder(self, storage: tuple[Array, Array]) -> Callable[[Array, Array], None]:
        return self._cavity.batches.adder(*storage)

    def advance(self) -> None:
        halo, d, is_parallel = self._halo, self.d, self._halo.comm.size > 1
        for run in self._runs:
            curl_curl.add_product(*run, self._a, d)
        for part in self._damped:
            part.add_product(self._a, d)
        if self._add_filtered is not None:
            self._add_filtered()
        if self._force is not None:
            d += self._force
        if is_parallel:
            halo.collect(d)
            d[halo.num_owned :] = 0
        self.values, self._previous = self._previous, self.values
        widths = self._cavity.batches.widths
        _electric_half(widths, self._entries, d, self.values, -(self._dt**2), self._a)
        if self.relief is not None:
            unknowns, change = self.relief.correction(self.values)
            self.values[unknowns] -= change
            self._a[unknowns] += self._dt**2 * change
        if self._held is not None:
            places, values = self._held
            self.values[places] = values
            self._a[places] -= self._dt**2 * values
        if is_parallel:
            halo.update(self._a, self._buffer)

    def _leave_out(self, cells: Array) -> None:
        """Take some cells out of the ordinary product."""
        cavity = self._cavity
        others = np.setdiff1d(np.arange(cavity.grid.num_cells), cells)
        self._runs = cavity.runs_of(cavity.in_order(others))

    def damp_flux(self, cells: Array, rates: Array, normals: Array) -> None:
        self._leave_out(cells)
        cavity, cells = self._cavity, self._cavity.in_order(cells)
        parts = cells[~cavity.curls.varies[cells]], cells[cavity.curls.varies[cells]]
        self._damped = [
            DampedCells(cavity, part, rates[part] * self._dt / 2, normals[part])
            for part in parts
            if len(part)
        ]

    def filter_flux(self, cells: Array, apply: FluxFilter) -> None:
        cavity = self._cavity
        self._leave_out(cells)
        self._filtered = cavity.in_order(cells)
        table, (count, width, _) = (
            cavity.batched_table(self._filtered),
            curl_curl.reference_curl(cavity.element).shape,
        )
        curls, fields = np.zeros((2, len(table), count, *[width] * (width > 1), LANES))

        def add_filtered() -> None:
            curl_curl.write_curls(table, self._a, curls)
            if self._b is not None:
                np.add(curls, self._filtered_b.reshape(curls.shape), out=curls)
            apply(curls.reshape(-1), fields.reshape(-1), 0.0)
            curl_curl.add_forces(table, fields, self.d)

        self._add_filtered = add_filtered

    def hold(self, dofs: Array, values: Array) -> None:
        self._held = self.places(dofs), values

    def unknowns(self) -> Array:
        return self.values

    def add_relief(self) -> None:
        if self.relief is not None:
            self.relief.start(self.values)
            self.d[self._owned] += self.relief.load()

    def load(self, e: Array, b: Array) -> None:
        cavity, e = self._cavity, e * ~self._cavity.fixed
        self.values[:] = self._previous[:] = cavity.placed(e)
        self.d[self._owned] = cavity.placed(cavity.masses().apply(e))
        self._a[:] = self._halo.extend(self.values * -(self._dt**2 / 2))
        self._b = self._force = None
        if b.any():
            self._b, forces = b, cavity.curls.forces(b)
            forces[self._filtered] = 0
            self._force = self._spread(np.arange(cavity.grid.num_cells), forces)
            self._filtered_b = curl_curl.abreast(
                self._dt * cavity.curls.at_points(b[self._filtered])
            )

    def _spread(self, cells: Array, forces: Array) -> Array:
        """What forces on the functions of some owned cells add to `d` in a step."""
        table = self._halo.local_indices(self._cavity.columns(cells))
        return self._dt * sum_by(table, forces, self._halo.size)

    def decayed(self) -> Array:
        before = self.magnetic(0.5) if self._damped else np.empty(0)
        losses = [part.decayed(before, self._dt).ravel() for part in self._damped]
        return np.concatenate([np.empty(0), *losses])

    def resume_decay(self, decayed: Array | None) -> None:
        self.share()
        before, first = self.magnetic(0.5), 0
        for part in self._damped:
            own = np.zeros(part.shape)
            if decayed is not None and len(decayed) >= first + own.size:
                own, first = decayed[first : first + own.size].reshape(own.shape), first + own.size
            forces = part.resume(own, before, 0 * before if self._b is None else self._b, self._dt)
            if self._force is not None:
                self._force -= self._spread(part.cells, forces)

    def share(self) -> None:
        wide = self._cavity.wide
        if wide.comm.size > 1:
            self._ghosts = wide.ghost_values(self.values, self._previous, self._a)

    def _combined(self, *weights: float) -> Array:
        """Of E, the previous E and ``a``, in the wide layout."""
        result = np.zeros(self._cavity.wide.size)
        for weight, each in zip(weights, (self.values, self._previous, self._a), strict=True):
            if weight:
                result[self._owned] += weight * each[self._owned]
        result[self._halo.num_owned :] = self._ghosts @ weights
        return result

    def electric(self, lag: float) -> Array:
        return self._combined(1 - lag, lag, 0)[self._cavity.batches.places]

    def magnetic(self, lag: float) -> Array:
        dt, cavity = self._dt, self._cavity
        a = self._combined(dt * min(0.5 + lag, 1), dt * max(lag - 0.5, 0), 1 / dt)
        curls = cavity.curls.of(a.take(cavity.table))
        return curls if self._b is None else curls + self._b

    def electric_unknowns(self, lag: float) -> Array:
        return self._cavity.unknowns(self._combined(1 - lag, lag, 0))

    def magnetic_unknowns(self, lag: float) -> Array:
        return self._cavity.curls.unknowns(self.magnetic(lag))

    def energies(self) -> tuple[Array, float]:
        self.share()
        places = self._cavity.batches.places
        before, after = self.magnetic(0.5), self.magnetic(-0.5)
        magnetic = self._cavity.curls.product(before, after)
        magnetic += sum(part.energy(before, after, self._dt) for part in self._damped)
        return self.d[places] * self.values[places], magnetic
