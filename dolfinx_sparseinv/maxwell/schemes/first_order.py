"""Degree 1: E on edges, each with a slot at both ends, and B on faces."""

from functools import cached_property

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..._collective import sum_by
from ..._simd import aligned_zeros
from ..._types import Array, Field
from ...grid.facets import closure
from ...grid.spaces import Unknowns, form_space
from ...hodge.canonical import orientation
from ...mass.batches import LANES
from ...mass.block_sum import BlockSum
from ...mass.blocks import Conditions, VertexBlocks
from ...mass.layout import VertexLayout
from ...mass.products import multiply_wide
from ...mass.sampling import corner_values
from .first_order_fields import FirstOrderFields
from .interpolation import interpolated
from .magnetic import Magnetic, magnetic_form
from .protocol import Cavity, Points


class FirstOrder(Cavity):
    """The unknowns are circulations. A rank has the blocks of all vertices of its cells.

    Attributes:
        edges: The unknowns of E.
        faces: Those of B.
        flux: Holds ``U``.
    """

    degree = 1
    blocks: VertexBlocks

    def _number(self) -> None:
        grid = self.grid
        self.edges = Unknowns(grid, form_space(grid.mesh, self.element))
        self.faces = Unknowns(grid, form_space(grid.mesh, magnetic_form(grid.cell)))
        self.halo, self.spaces = self.edges.numbering.halo, (self.edges.V, self.faces.V)
        self.fixed_edges = closure(self.walls, self.edges.numbering)

    def _fill(self) -> None:
        grid = self.grid
        dofs = VertexLayout(grid, self.element, self.edges.numbering)
        cut = closure(self.walls & ~grid.exterior, grid.vertices)  # nothing may cross a sheet
        cut[grid.vertices.of_cells[self.lumped]] = True
        conditions = Conditions(self.fixed_edges, cut=cut)
        self.blocks = VertexBlocks(dofs, self.permittivity[:, 0], self.method, conditions)
        self.blocks.isolate_constraints(0.0)
        self.fixed, self.counted = self.blocks.fixed, np.arange(dofs.size) < dofs.owned().stop
        self.functions_at_points = dofs.at_corner[..., 0]
        self.flux = Magnetic(grid, self.edges, self.reluctivity[:, 0])

    def _frames(self, cells: Array) -> tuple[Array, Array, Array]:
        grid, dofs = self.grid, self.blocks.dofs
        entities, ends = dofs.at_corner[..., 0], dofs.at_corner[..., 1]
        # Twice the gradient of the far end's hat function has a unit circulation on half an edge.
        far = grid.gradients(cells)[:, grid.cell.entities[1][entities, 1 - ends]]
        sizes = np.outer(grid.volumes[cells], self.element.weights)
        here = dofs.dof_of[dofs.numbering.of_cells[cells][:, entities], ends]
        return here, far * (2 - 4 * ends)[..., None], sizes

    def sample(self, field: Field, what: str) -> Array:
        """By a linear fit in each cell."""
        return corner_values(self.grid, field, what)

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

    def fields(self, blocks: BlockSum, watched: Array, dt: float) -> FirstOrderFields:
        """Whose halo is stepped too."""
        return FirstOrderFields(self, blocks, watched, dt)

    def inverse_times(self, d: Array) -> Array:
        """By the blocks."""
        e, entities = np.zeros(self.halo.size), self.blocks.by_entity
        self.blocks.add_product(entities, self.halo.extend(d), entities, e)
        return e[: self.halo.num_owned]

    def stiffness_times(self, e: Array) -> Array:
        """By Faraday's kernel."""
        w, d = np.zeros((self.grid.cells.size, self.flux.width)), np.empty(self.halo.size)
        self.flux.faraday(-1.0, self.halo.extend(e), w, d)
        return d[: self.halo.num_owned]

    @property
    def lanes(self) -> int:
        """Four on tetrahedra, for about the price of reading the blocks once."""
        return LANES if self.grid.cell.dim == 3 else 1

    @cached_property
    def _abreast(self) -> Array:
        return aligned_zeros(2, self.halo.size, LANES)

    def operator_times(self, d: Array) -> Array:
        """With two exchanges. The next call overwrites the result."""
        if self.lanes == 1:
            return super().operator_times(d)
        e, result = self._abreast
        e.fill(0)
        multiply_wide(*self.blocks.packed[:4], self.blocks.by_entity, self.halo.extend(d), e)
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
            self.blocks.dofs.entities
        ]

    def flux_points(self, cells: Array) -> Points:
        """The centroids, with the states of `Magnetic` as slots."""
        grid, width = self.grid, self.flux.width
        frames = (
            np.linalg.pinv(self.flux.factors(cells)).swapaxes(1, 2)
            @ self.vectors(cells, grid.cell.centroid)[1][:, 0]
        )
        dofs = np.arange(len(cells) * width).reshape(-1, width)
        return Points(cells, 0 * cells, dofs, frames, grid.volumes[cells], frames[:, 0, :0])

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
        return orientation(self.grid, self.edges.numbering, fields)
