"""The operator at degree 1: E's circulations along edges, each with a block dof at both ends."""

import numpy as np
from petsc4py import PETSc

from ..._collective import sum_by
from ..._types import Array, Field
from ...elements.catalogue import lookup
from ...elements.nodal import nodal_basis
from ...grid.facets import closure
from ...grid.numbering import Numbering
from ...hodge.canonical import orientation
from ...linalg.matrices import PETScStack
from ...linalg.solver import Solver
from ...mass.block_sum import BlockSum
from ...mass.blocks import Conditions, VertexBlocks
from ...mass.layout import VertexLayout
from ...mass.sampling import corner_values
from .base import MaxwellOperator
from .inverse_mass import EdgeInverse, VertexInverse


class FirstOrderOperator(MaxwellOperator):
    """N1curl 1. A rank steps its ghost cells too, which saves one of a step's two exchanges."""

    degree = 1
    blocks: VertexBlocks

    def _number(self, numbering: Numbering) -> None:
        self._edges, self._order = numbering, np.arange(self.grid.cells.size)
        self.halo = self.full_halo = numbering.halo
        self.table = self.full_table = numbering.of_cells
        self._fixed_edges = closure(self.pec, numbering)

    def _invert_mass(self) -> None:
        grid = self.grid
        self._layout = layout = VertexLayout(grid, self.element, self._edges)
        cut = closure(self.pec & ~grid.exterior, grid.vertices)  # nothing may cross a sheet
        cut[grid.vertices.of_cells[self.lumped]] = True
        conditions = Conditions(self._fixed_edges, cut=cut)
        self.blocks = VertexBlocks(layout, self.permittivity[:, 0], self.method, conditions)
        self.blocks.isolate_constraints(0.0)
        self.fixed, self.counted = self.blocks.fixed, np.arange(layout.size) < layout.owned().stop
        self.unknown_of_dof, self.functions_at_points = layout.entities, layout.at_corner[..., 0]

    def dofs_at_points(self, cells: Array | slice = slice(None)) -> Array:
        """Return the dofs of the edges that meet at each corner of some cells."""
        edges, ends = np.moveaxis(self._layout.at_corner, 2, 0)
        return self._layout.dof_of[self.table[cells][:, edges], ends]

    def dof_functions(self, cells: Array, points: Array) -> tuple[Array, Array]:
        """Return those of N2curl, scaled to a unit circulation along a whole edge."""
        halves = nodal_basis(lookup(self.grid.cell, "N2curl", 1))
        dofs = self._layout.dof_of[self.table[cells]].reshape(len(cells), len(halves))
        return dofs, 2 * self._mapped(halves, cells, points)

    def _basis_at_points(self, cells: Array) -> tuple[Array, Array]:
        grid, (edges, ends) = self.grid, np.moveaxis(self._layout.at_corner, 2, 0)
        # Twice the gradient of the far end's hat function has a unit circulation on half an edge.
        far = grid.gradients(cells)[:, grid.cell.entities[1][edges, 1 - ends]]
        return far * (2 - 4 * ends)[..., None], np.outer(grid.volumes[cells], self.element.weights)

    def sample(self, field: Field, what: str) -> Array:
        """Return a vector field at the corners, from its linear fit in each cell."""
        return corner_values(self.grid, field, what)

    def loads(self, values: Array) -> Array:
        """Return a sampled field's fluxes through the dual faces, as each block sees them."""
        return self.blocks.loads(values)

    def cell_loads(self, loads: Array) -> Array:
        """Sum the cells' loads on the edges, and give both dofs of an edge all of its load."""
        return sum_by(self.table, loads, self.halo.size)[self.unknown_of_dof]

    def electric(self, field: Field) -> Array:
        """Return the circulations of a user's E along the owned edges."""
        return self._interpolated(field)

    def apply_inverse_mass(self, d: Array) -> Array:
        """Return ``H d`` on the owned edges, after one exchange."""
        e, edges = np.zeros(self.halo.size), self.blocks.by_entity
        self.blocks.add_product(edges, self.halo.extend(d), edges, e)
        return e[: self.halo.num_owned]

    def apply_mass(self, e: Array) -> tuple[Array, Array]:
        """Solve ``H d = e``, which is well conditioned. Return ``d`` and E in the block dofs."""
        with PETScStack() as keep:
            solver = keep(Solver(self.grid.comm, {"pc_type": "jacobi", "ksp_rtol": 1e-14}))
            solver.ksp.setOperators(keep(self.blocks.operator()))
            d = solver.solve(np.where(self._fixed_edges[: len(e)], 0.0, e))
        d = self.halo.extend(d)[self.unknown_of_dof]
        return d, self.blocks.apply(d)

    def owned_forces(self, forces: Array) -> Array:
        """Return the owned entries, which are whole since all cells around them are stepped."""
        return forces[: self.halo.num_owned]

    def lossless_inverse(self, width: int) -> EdgeInverse:
        """Return ``H`` with the flux on the edges."""
        return EdgeInverse(self.halo, self.blocks, width)

    def block_inverse(self, blocks: BlockSum, watched: Array, width: int) -> VertexInverse:
        """Return some blocks with the flux in their dofs."""
        return VertexInverse(self.halo, blocks, watched, width)

    def inverse_diagonal(self) -> Array:
        """Return the sum of the two blocks' diagonal entries on each owned edge."""
        entries = self.blocks.packed.diagonal(self.blocks.by_entity, self.halo.size)
        return entries[: self.halo.num_owned]

    def matrix(self, blocks: BlockSum) -> PETSc.Mat:
        """Assemble some blocks on the edges. The caller destroys the matrix."""
        return blocks.assemble()

    def orientation(self, fields: Array) -> Array:
        """Return the sign that aligns each column of circulations with one fixed field."""
        return orientation(self.grid, self._edges, fields)
