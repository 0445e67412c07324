"""Degree 1: E on edges, each with a slot at both ends, and B on faces."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..._collective import anywhere, sum_by
from ..._simd import aligned_zeros
from ..._types import Array, Field
from ...grid.facets import closure
from ...grid.spaces import Unknowns, form_space
from ...hodge.canonical import orientation
from ...linalg.matrices import Keeper
from ...linalg.solver import Solver
from ...mass.batches import LANES
from ...mass.block_sum import BlockSum
from ...mass.blocks import Blocks, Conditions
from ...mass.products import multiply_abreast
from ...mass.sampling import corner_values
from ...mass.slots import Slots
from . import kernels
from .interpolation import interpolated
from .magnetic import Magnetic, magnetic_form
from .protocol import Cavity, Fields, FluxFilter, Points


class FirstOrder(Cavity):
    """The unknowns are circulations. A rank has the blocks of all vertices of its cells.

    Attributes:
        edges: The unknowns of E.
        faces: Those of B.
        flux: Holds ``U``.
    """

    degree = 1
    blocks: Blocks

    def _number(self) -> None:
        stars = self.stars
        self.edges = Unknowns(stars, form_space(stars.mesh, self.element))
        self.faces = Unknowns(stars, form_space(stars.mesh, magnetic_form(stars.cell)))
        self.halo, self.spaces = self.edges.numbering.halo, (self.edges.V, self.faces.V)
        self.fixed_edges = closure(self.walls, self.edges.numbering)

    def _fill(self) -> None:
        stars = self.stars
        slots = Slots(stars, self.element, self.edges.numbering)
        cut = closure(self.walls & ~stars.exterior, stars.vertices)  # nothing may cross a sheet
        cut[stars.vertices.of_cells[self.lumped]] = True
        conditions = Conditions(self.fixed_edges, cut=cut)
        self.blocks = Blocks(slots, self.permittivity[:, 0], self.method, conditions)
        self.blocks.isolate_constraints(0.0)
        self.fixed, self.counted = self.blocks.fixed, np.arange(slots.size) < slots.owned().stop
        self.functions_at_points = slots.at_corner[..., 0]
        self.flux = Magnetic(stars, self.edges, self.reluctivity[:, 0])

    def _frames(self, cells: Array) -> tuple[Array, Array, Array]:
        stars, slots = self.stars, self.blocks.slots
        entities, ends = slots.at_corner[..., 0], slots.at_corner[..., 1]
        # Twice the gradient of the far end's hat function has a unit circulation on half an edge.
        far = stars.gradients(cells)[:, stars.cell.entities[1][entities, 1 - ends]]
        sizes = np.outer(stars.volumes[cells], self.element.weights)
        here = slots.slot_of[slots.numbering.of_cells[cells][:, entities], ends]
        return here, far * (2 - 4 * ends)[..., None], sizes

    def sample(self, field: Field, what: str) -> Array:
        """By a linear fit in each cell."""
        return corner_values(self.stars, field, what)

    def loads(self, values: Array) -> Array:
        """The fluxes through the halves of dual faces."""
        return self.blocks.loads(values)

    def electric(self, field: Field) -> Array:
        """The circulations."""
        return self.halo.extend(interpolated(self.edges.V, field, "E") / self.edges.unit)

    def magnetic(self, field: Field) -> Array:
        """The fluxes of each cell."""
        faces = self.faces.numbering
        fluxes = faces.halo.extend(interpolated(self.faces.V, field, "B") / self.faces.unit)
        return fluxes[faces.of_cells] * self.flux.measures()

    def fields(self, blocks: BlockSum, watched: Array, dt: float) -> "_Fields":
        """Whose halo is stepped too."""
        return _Fields(self, blocks, watched, dt)

    def inverse_times(self, d: Array) -> Array:
        """By the blocks."""
        e, entities = np.zeros(self.halo.size), self.blocks.by_entity
        self.blocks.add_product(entities, self.halo.extend(d), entities, e)
        return e[: self.halo.num_owned]

    def stiffness_times(self, e: Array) -> Array:
        """By Faraday's kernel."""
        w, d = np.zeros((self.stars.cells.size, self.flux.width)), np.empty(self.halo.size)
        self.flux.faraday(-1.0, self.halo.extend(e), w, d)
        return d[: self.halo.num_owned]

    @property
    def lanes(self) -> int:
        """Four on tetrahedra, for about the price of reading the blocks once."""
        return LANES if self.stars.cell.dim == 3 else 1

    @cached_property
    def _abreast(self) -> Array:
        return aligned_zeros(2, self.halo.size, LANES)

    def operator_times(self, d: Array) -> Array:
        """With two exchanges. The next call overwrites the result."""
        if self.lanes == 1:
            return super().operator_times(d)
        e, result = self._abreast
        e.fill(0)
        multiply_abreast(*self.blocks.packed[:4], self.blocks.by_entity, self.halo.extend(d), e)
        result.fill(0)
        self.flux.add_stiffness_abreast(self.halo.update(e), result)
        return result[: self.halo.num_owned]

    def inverse_diagonal(self) -> Array:
        """Of the blocks' sum."""
        entries = self.blocks.packed.diagonal(self.blocks.by_entity, self.halo.size)
        return entries[: self.halo.num_owned]

    def factors(self, cells: Array) -> Array:
        """Three rows for a tetrahedron, and one for a triangle."""
        return self.flux.factors(cells)

    def columns(self, cells: Array) -> Array:
        """Their edges."""
        return self.halo.global_indices()[self.edges.numbering.of_cells[cells]]

    def cell_loads(self, loads: Array) -> Array:
        """Both slots of an edge get all of it."""
        return sum_by(self.edges.numbering.of_cells, loads, self.halo.size)[
            self.blocks.slots.entities
        ]

    def flux_points(self, cells: Array) -> tuple[Points, Array]:
        """The centroids, with the states of `Magnetic` as slots."""
        stars, width = self.stars, self.flux.width
        frames = (
            np.linalg.pinv(self.flux.factors(cells)).swapaxes(1, 2)
            @ self.vectors(cells, stars.cell.centroid)[1][:, 0]
        )
        slots = np.arange(len(cells) * width).reshape(-1, width)
        points = Points(cells, 0 * cells, slots, frames, stars.volumes[cells], frames[:, 0, :0])
        return points, stars.x[stars.vertices.of_cells[cells]].mean(axis=1)

    def curl_function(self, e: Array, name: str) -> fem.Function:
        """By the reference curl."""
        faces, values = self.faces.numbering, np.empty(self.faces.numbering.size)
        fluxes = self.halo.extend(e)[self.edges.numbering.of_cells] @ self.element.derivative.T
        values[faces.of_cells] = fluxes * (self.faces.unit / self.flux.measures())
        return self.faces.function(values, name)

    def matrix(self, blocks: BlockSum) -> PETSc.Mat:
        """Each edge has two of them."""
        return blocks.assemble()

    def function(self, e: Array, name: str) -> fem.Function:
        """In N1curl 1."""
        return self.edges.function(self.edges.unit * e, name)

    def orientation(self, fields: Array) -> Array:
        """By the edges' vectors."""
        return orientation(self.stars, self.edges.numbering, fields)


class _Fields(Fields):
    """Each rank also steps the cells and slots of its halo, so a step exchanges only E, once.

    Attributes:
        w: The state of `Magnetic`, half a step before E.
    """

    def __init__(self, cavity: FirstOrder, blocks: BlockSum, watched: Array, dt: float) -> None:
        self._cavity, self._blocks, self._dt = cavity, blocks, dt
        self._halo, self._flux, cells = cavity.halo, cavity.flux, cavity.stars.cells.size
        self.d, self.values, self._lessened = np.zeros((3, blocks.layout.size))
        self._e, self._previous_e, self._circulations = np.zeros((3, self._halo.size))
        self.w: Array = np.zeros((cells, self._flux.width))
        self._static: Array = np.zeros((cells, len(cavity.element.derivative)))
        self._static_energy = 0.0
        self._add_filtered: Callable[[], None] | None = None
        self._held: tuple[Array, Array] | None = None
        self._buffer = np.zeros(len(self._halo.shared))
        self._watched = np.flatnonzero(watched[blocks.layout.block_of_slot])
        self._is_watched = anywhere(self._halo.comm, watched)
        self._add_watched = blocks.batched(watched, blocks.by_slot)
        faces = cavity.faces.numbering
        first = np.empty(faces.size, dtype=np.int64)
        first[faces.of_cells.ravel()] = np.arange(faces.of_cells.size)
        self._shown = cavity.edges.dolfinx_order(), first[cavity.faces.dolfinx_order()]

    def places(self, slots: Array) -> Array:
        return slots

    def advance(self) -> None:
        blocks = self._blocks
        self._flux.faraday(self._dt, self._e, self.w, self._circulations)
        if self._add_filtered is not None:
            self._add_filtered()
        kernels.ampere(blocks.by_entity, self._dt, self._circulations, self.d)
        self._e, self._previous_e = self._previous_e, self._e
        self._e.fill(0)
        blocks.add_product(blocks.by_slot, self.d, blocks.by_entity, self._e)
        if self.relief is not None:
            edges, change = self.relief.correction(self._e)
            self._e[edges] -= change
        if self._held is not None:
            np.add.at(self._e, *self._held)
        self._halo.update(self._e, self._buffer)
        if self.relief is not None and self._is_watched:
            self._lessened[self._watched] = self._in_blocks(self._watched)
        if len(self._watched):
            self.values[self._watched] = 0
            self._add_watched(self.d if self.relief is None else self._lessened, self.values)

    def filter_flux(self, cells: Array, apply: FluxFilter) -> None:
        flux, change = self._flux.of(cells), np.empty((len(cells), self._flux.width))

        def add_filtered() -> None:
            change.fill(0)
            apply(self.w.take(cells, axis=0).ravel(), change.reshape(-1), 1.0)
            flux.add_circulations(0.0, self._e, change, self._circulations)

        self._add_filtered = add_filtered

    def hold(self, slots: Array, values: Array) -> None:
        self._held = self._blocks.by_entity[slots], values

    def unknowns(self) -> Array:
        return self._e[: self._halo.num_owned]

    def _relieved(self, slots: Array | slice) -> Array:
        assert self.relief is not None
        return self._halo.extend(self.relief.load()).take(self._blocks.by_entity[slots])

    def _in_blocks(self, slots: Array | slice) -> Array:
        """The part of ``d`` that the blocks turn into E."""
        return self.d[slots] if self.relief is None else self.d[slots] - self._relieved(slots)

    def add_relief(self) -> None:
        if self.relief is not None:
            self.relief.start(self._e)
            self.d += self._relieved(slice(None))

    def load(self, e: Array, b: Array) -> None:
        cavity, halo, lossless = self._cavity, self._halo, self._cavity.blocks
        with Keeper() as keep:
            solver = keep(Solver(halo.comm, {"pc_type": "jacobi", "ksp_rtol": 1e-14}))
            solver.ksp.setOperators(keep(lossless.operator()))
            d = solver.solve((e * ~cavity.fixed_edges)[: halo.num_owned])
        self.d[:] = halo.extend(d)[lossless.slots.entities]
        self.values[:] = lossless.apply(self.d)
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
        cells = slice(self._cavity.stars.num_cells)
        later = self._flux.advanced(self._dt, self._e, self.w)
        magnetic = np.vdot(self.w[cells], later[cells]) + 2 * self._static_energy
        return self.d * self._blocks.apply(self._in_blocks(slice(None))), float(magnetic)
