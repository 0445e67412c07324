"""Degree 2: every unknown of E is a slot, and B is the curl of E's integral in time."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..._collective import collective, global_sum, sum_by
from ..._types import Array, Field
from ...elements.nodal import nodal_basis, unknowns_of
from ...grid.functions import new_function
from ...grid.maps import determinants
from ...grid.neighbours import halo_of
from ...grid.spaces import nodal_space
from ...grid.tables import along_curve
from ...grid.transfer import Transfer
from ...hodge.canonical import swirl
from ...linalg.matrices import from_blocks
from ...mass import products
from ...mass.batches import LANES, Batches
from ...mass.block_sum import BlockSum
from ...mass.lumped import Lumping
from ...mass.sampling import lumped_values, real_part
from . import curl_curl
from .curls import Curls
from .interpolation import interpolated
from .protocol import Cavity, Points
from .second_order_fields import SecondOrderFields


class _Run(NamedTuple):
    """Cells as `curl_curl.add_product` takes them."""

    table: Array
    metrics: Array


class SecondOrder(Cavity):
    """Each block is on one rank, and its unknowns are numbered as its `Batches` lay them out.

    Attributes:
        batches: Of this rank's blocks.
        wide: The layout of the unknowns of all cells, where `halo` has those of the owned ones.
        table: The unknowns of all cells in that.
        curls: The space of B.
    """

    degree = 2

    def _number(self) -> None:
        grid = self.grid
        V = nodal_space(grid.mesh, self.element)
        self._transfer = Transfer(grid, V, nodal_basis(self.element))
        numbering = self._transfer.numbering
        self._lumping = lumping = Lumping(grid, self.element, numbering, owned=True)
        self.functions_at_points = lumping.functions_at_points
        layout, owned = lumping.layout, slice(grid.num_cells)

        self._cells = along_curve(grid.x[grid.vertices.of_cells].mean(axis=1))
        first_use = np.full(len(layout.sizes), lumping.dofs.size)
        blocks = layout.blocks_of[numbering.of_cells[self._cells], 0].ravel()
        first_use[blocks[::-1]] = np.arange(len(blocks))[::-1]
        used = np.argsort(first_use)
        used = used[layout.sizes[used] > 0]
        runs = [used[lumping.kinds[used] == kind] for kind in range(grid.cell.size)]
        self.batches = batches = Batches(layout.sizes, runs)

        names = np.full(numbering.size, -1)
        names[layout.entities] = grid.comm.scan(batches.size) - batches.size + batches.places
        self._names = numbering.halo.accumulate(names, np.maximum)[numbering.of_cells]
        self.halo = halo_of(grid.comm, batches.size, self._names[owned])
        self.wide = halo_of(grid.comm, batches.size, self._names)
        self.table = self.wide.local_indices(self._names)
        columns, weights = self._transfer.rows(self.table)
        self._shown = columns[self._transfer.local_rows], weights[self._transfer.local_rows]

        in_wall = [
            [k not in each.entity for each in unknowns_of(self.element)]
            for k in range(grid.cell.size)
        ]
        fixed = np.zeros(numbering.size, dtype=bool)
        fixed[numbering.of_cells[self.walls @ np.array(in_wall)]] = True
        self.fixed, self.counted = fixed[layout.entities], np.ones(layout.size, dtype=bool)

    def _fill(self) -> None:
        grid, self._lumping = self.grid, self._lumping.on(self.grid)
        self.blocks = self._lumping.inverse(
            self._lumping.masses(self.permittivity), self.fixed, 0.0
        )
        self._entries = self.batches.pack(self.blocks.starts, self.blocks.dense)
        self.curls = Curls(grid, self.element, self.reluctivity)
        self.spaces = self._transfer.V, self.curls.V
        self.runs = self.runs_of(self.in_order(np.arange(grid.num_cells)))

    def in_order(self, cells: Array) -> Array:
        """The owned ones among some cells, with neighbours together."""
        return self._cells[np.isin(self._cells, cells) & (self._cells < self.grid.num_cells)]

    def batched_table(self, cells: Array) -> Array:
        """The unknowns of some owned cells, as the kernels take them."""
        return curl_curl.abreast(self.halo.local_indices(self._names[cells]).astype(np.uint32))

    def runs_of(self, cells: Array) -> list[_Run]:
        """Some owned cells: those with one metric, and the others."""
        parts = cells[~self.curls.varies[cells]], cells[self.curls.varies[cells]]
        return [
            _Run(self.batched_table(part), curl_curl.packed_metrics(self.curls.metrics(part)))
            for part in parts
            if len(part)
        ]

    def flux_points(self, cells: Array) -> Points:
        """The lumping points of the owned ones, with slots as in `curl_curl.write_curls`."""
        cells, element = self.in_order(cells), self.element
        count, width, _ = curl_curl.reference_curl(element).shape
        jacobians = self.grid.maps.jacobians(element.points, cells)
        sizes = determinants(jacobians)
        frames = np.broadcast_to(
            (jacobians / sizes[..., None, None])[..., 3 - width :, :], (len(cells), count, width, 3)
        )
        batch, lane = np.divmod(np.arange(len(cells)), LANES)
        dofs = LANES * np.add.outer(batch * count * width, np.arange(count * width)) + lane[:, None]
        volumes = np.abs(sizes) * element.weights * element.cell.volume
        which = cells.repeat(count), np.tile(np.arange(count), len(cells))
        return Points(
            *which,
            dofs.reshape(-1, width),
            frames.reshape(-1, width, 3),
            volumes.ravel(),
            np.zeros((volumes.size, 0)),
        )

    def cell_loads(self, loads: Array) -> Array:
        """Each function has one slot."""
        return sum_by(self._lumping.dofs + 1, loads, len(self.fixed) + 1)[1:]

    def columns(self, cells: Array) -> Array:
        """In the layout of the batches."""
        return self._names[cells]

    def curl_function(self, e: Array, name: str) -> fem.Function:
        """By `Curls`."""
        u = new_function(self.curls.V, name)
        u.x.array[:] = self.curls.unknowns(self.curls.of(self.wide.extend(e).take(self.table)))
        return u

    def _frames(self, cells: Array) -> tuple[Array, Array, Array]:
        return self._lumping.frames(cells)

    def sample(self, field: Field, what: str) -> Array:
        """At the points themselves."""
        return lumped_values(self.grid, field, self.element.points, what)

    def loads(self, values: Array) -> Array:
        """By the rule of the mass."""
        return self._lumping.loads(values)

    def placed(self, values: Array) -> Array:
        """The owned unknowns, from a value in each slot."""
        result = np.zeros(self.batches.size)
        result[self.batches.places] = values
        return result

    def masses(self) -> BlockSum:
        """The blocks that `blocks` invert, made anew."""
        storage = self._lumping.masses(self.permittivity)
        return BlockSum(self.blocks.layout, np.zeros((0, products.WIDTH)), storage)

    def electric(self, field: Field) -> Array:
        """The value in each slot. A projection, unlike interpolation, keeps a jump sharp."""
        V = self.spaces[0]
        if isinstance(field, fem.Function) and field.function_space is V:
            values = np.empty(len(self.fixed) + 1)
            values[self._lumping.dofs] = self._transfer.coefficients(interpolated(V, field, "E"))
            return values[:-1]
        values = self.sample(field, "E")
        with collective(self.grid.comm):
            values = real_part(values, "E")
        return self.blocks.apply(
            self.loads(np.einsum("...ij,...j->...i", self.permittivity, values))
        )

    def magnetic(self, field: Field) -> Array:
        """The coefficients of `Curls` in each cell."""
        return self.curls.coefficients(interpolated(self.curls.V, field, "B"))

    def fields(self, blocks: BlockSum, watched: Array, dt: float) -> SecondOrderFields:
        """All of whose slots are watched."""
        is_lossless = blocks is self.blocks
        return SecondOrderFields(
            self,
            self._entries if is_lossless else self.batches.pack(blocks.starts, blocks.dense),
            dt,
        )

    def inverse_times(self, d: Array) -> Array:
        """By the batches."""
        self.batches.multiply(self._entries, np.ascontiguousarray(d), e := np.empty(len(d)))
        return e

    def stiffness_times(self, e: Array) -> Array:
        """By the cells' kernel."""
        given, d = self.halo.extend(e), np.zeros(self.halo.size)
        for run in self.runs:
            curl_curl.add_product(*run, given, d)
        return self.halo.collect(d)

    def inverse_diagonal(self) -> Array:
        """Zero for the batches' padding."""
        return self.placed(self.blocks.packed.diagonal(self.blocks.by_dof, len(self.fixed)))

    def factors(self, cells: Array) -> Array:
        """Fourteen rows for a tetrahedron, and three for a triangle."""
        return self.curls.factors(cells)

    def matrix(self, blocks: BlockSum) -> PETSc.Mat:
        """It is block diagonal."""
        rows, columns = (self.batches.places[each, None] for each in blocks.layout.pairs())
        shape, values = (self.batches.size, self.batches.size), blocks.dense[:, None, None]
        return from_blocks(self.grid.comm, shape, rows, self.halo.first + columns, values)

    def mass_matrix(self) -> PETSc.Mat:
        """With the rows of fixed slots too."""
        return self.matrix(self.masses())

    def unknowns(self, e: Array) -> Array:
        """The array of a Function, from unknowns in the `wide` layout."""
        columns, weights = self._shown
        return np.einsum("ij,ij->i", e.take(columns), weights)

    def function(self, e: Array, name: str) -> fem.Function:
        """In the space of `element`."""
        u = new_function(self.spaces[0], name)
        u.x.array[:] = self.unknowns(self.wide.extend(e))
        return u

    def orientation(self, fields: Array) -> Array:
        """By a lumped load."""
        load = self.loads(swirl(self.grid, self.grid.maps.positions(self.element.points)))
        return np.copysign(1, global_sum(self.grid.comm, self.placed(load) @ fields))
