"""The state of leapfrog at degree 1, and its step."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ..._collective import global_any
from ..._types import Array
from ...linalg.matrices import PETScStack
from ...linalg.solver import Solver
from ...mass.batches import Batches
from ...mass.block_sum import BlockSum
from . import kernels
from .protocol import Fields, FluxFilter

if TYPE_CHECKING:
    from .first_order import FirstOrder


class FirstOrderFields(Fields):
    """Each rank also steps the cells and slots of its halo, so a step exchanges only E, once.

    In `d` and `values` the plain blocks come first. The watched ones follow as `Batches` lay them
    out, which gives their slots' own E for little more than the sum on the edges.

    Attributes:
        w: The state of `Magnetic`, half a step before E.
    """

    def __init__(self, cavity: "FirstOrder", blocks: BlockSum, watched: Array, dt: float) -> None:
        self._cavity, self._blocks, self._dt = cavity, blocks, dt
        self._halo, self._flux, cells = cavity.halo, cavity.flux, cavity.grid.cells.size
        layout = blocks.layout
        is_watched = watched[layout.block_of_dof]
        self._plain, self._first = blocks.without(watched), int(np.count_nonzero(~is_watched))
        self._batches = Batches(layout.sizes * watched, [np.flatnonzero(watched)])
        self._entries = self._batches.pack(*blocks.dense_copy(watched))
        self._places = np.cumsum(~is_watched) - 1
        self._places[is_watched] = self._first + self._batches.places
        self.d, self.values = np.zeros((2, self._first + self._batches.size))
        self._edges = np.zeros(len(self.d), dtype=np.uint32)
        self._edges[self._places] = blocks.by_entity
        self._e, self._previous_e, self._circulations = np.zeros((3, self._halo.size))
        self.w: Array = np.zeros((cells, self._flux.width))
        self._static: Array = np.zeros((cells, len(cavity.element.derivative)))
        self._static_energy = 0.0
        self._faraday: Callable[[float, Array, Array, Array], None] = self._flux.faraday
        self._add_filtered: Callable[[], None] | None = None
        self._held: tuple[Array, Array] | None = None
        self._buffer = np.zeros(len(self._halo.shared))
        self._is_watched = global_any(self._halo.comm, watched)
        faces = cavity.faces.numbering
        first = np.empty(faces.size, dtype=np.int64)
        first[faces.of_cells.ravel()] = np.arange(faces.of_cells.size)
        self._shown = cavity.edges.dolfinx_order(), first[cavity.faces.dolfinx_order()]

    def places(self, dofs: Array) -> Array:
        return self._places[dofs]

    def adder(self, storage: tuple[Array, Array]) -> Callable[[Array, Array], None]:
        return self._batches.adder(*storage, self._first)

    def advance(self) -> None:
        plain, watched = slice(self._first), slice(self._first, None)
        self._faraday(self._dt, self._e, self.w, self._circulations)
        if self._add_filtered is not None:
            self._add_filtered()
        self._e, self._previous_e = self._previous_e, self._e
        self._e.fill(0)
        kernels.ampere(self._edges[plain], self._dt, self._circulations, self.d[plain])
        self._plain.add_product(self._blocks.by_dof[plain], self.d, self._edges[plain], self._e)
        if self._batches.size:
            tables = self._batches.widths, self._entries, self._edges[watched]
            state = self.d[watched], self.values[watched], self._e
            kernels.watched_ampere(*tables, self._dt, self._circulations, *state)
        if self.relief is not None:
            edges, change = self.relief.correction(self._e)
            self._e[edges] -= change
        if self._held is not None:
            np.add.at(self._e, *self._held)
        self._halo.update(self._e, self._buffer)
        if self.relief is not None and self._is_watched:
            relieved = self._halo.extend(self.relief.load()).take(self._edges[watched])
            self._batches.multiply(self._entries, self.d[watched] - relieved, self.values[watched])

    def filter_flux(self, cells: Array, apply: FluxFilter) -> None:
        flux, change = self._flux.of(cells), np.empty((len(cells), self._flux.width))

        def add_filtered() -> None:
            change.fill(0)
            apply(self.w.take(cells, axis=0).ravel(), change.reshape(-1), 1.0)
            flux.add_circulations(0.0, self._e, change, self._circulations)

        self._add_filtered = add_filtered

    def damp_flux(self, cells: Array, rates: Array, normals: Array) -> None:
        losses, halves = (
            np.zeros((len(self.w), 1 + self._flux.width)),
            rates[cells, 0] * self._dt / 2,
        )
        losses[cells, 0] = halves / (1 + halves)
        if self._flux.width > 1:
            frames = self._cavity.flux_points(cells).frames
            spared = np.linalg.solve(frames.swapaxes(1, 2), normals[cells, :, None])[..., 0]
            losses[cells, 1:] = spared / np.linalg.norm(spared, axis=1, keepdims=True).clip(
                min=1e-300
            )
        self._faraday = functools.partial(self._flux.damped_faraday, losses)

    def hold(self, dofs: Array, values: Array) -> None:
        self._held = self._blocks.by_entity[dofs], values

    def unknowns(self) -> Array:
        return self._e[: self._halo.num_owned]

    def _relieved(self) -> Array | float:
        """In each slot, the part of ``d`` that the blocks do not turn into E."""
        if self.relief is None:
            return 0.0
        return self._halo.extend(self.relief.load()).take(self._blocks.by_entity)

    def add_relief(self) -> None:
        if self.relief is not None:
            self.relief.start(self._e)
            self.d[self._places] += self._relieved()

    def load(self, e: Array, b: Array) -> None:
        cavity, halo, lossless = self._cavity, self._halo, self._cavity.blocks
        with PETScStack() as keep:
            solver = keep(Solver(halo.comm, {"pc_type": "jacobi", "ksp_rtol": 1e-14}))
            solver.ksp.setOperators(keep(lossless.operator()))
            d = solver.solve((e * ~cavity.fixed_edges)[: halo.num_owned])
        self.d[self._places] = halo.extend(d)[lossless.dofs.entities]
        self.values[self._places] = lossless.apply(self.d[self._places])
        self._e[:] = self._previous_e[:] = halo.extend(cavity.inverse_times(d))
        now, self._static, self._static_energy = self._flux.split(b)
        self.w = self._flux.advanced(-self._dt / 2, self._e, now)

    def electric(self, lag: float) -> Array:
        return self._e + lag * (self._previous_e - self._e) if lag else self._e

    def magnetic(self, lag: float) -> Array:
        e = self._e if lag < 0.5 else self._previous_e
        return self._flux.fluxes(
            self._flux.advanced((0.5 - lag) * self._dt, e, self.w), self._static
        )

    def electric_unknowns(self, lag: float) -> Array:
        return self.electric(lag).take(self._shown[0]) * self._cavity.edges.unit

    def magnetic_unknowns(self, lag: float) -> Array:
        fluxes = self.magnetic(lag)
        fluxes *= self._cavity.faces.unit / self._flux.measures()
        return fluxes.take(self._shown[1])

    def energies(self) -> tuple[Array, float]:
        cells = slice(self._cavity.grid.num_cells)
        later = self._flux.advanced(self._dt, self._e, self.w)
        magnetic = np.vdot(self.w[cells], later[cells]) + 2 * self._static_energy
        d = self.d[self._places]
        return d * self._blocks.apply(d - self._relieved()), float(magnetic)
