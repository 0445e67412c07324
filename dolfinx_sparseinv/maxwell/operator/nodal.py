"""The operator in which each unknown of E is the dof of one block, on one rank."""

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..._collective import collective, global_sum, sum_by
from ..._types import Array, Field
from ...elements.nodal import unknowns_of
from ...grid.neighbours import halo_of
from ...grid.numbering import Numbering
from ...grid.tables import along_curve
from ...hodge.canonical import unsymmetric_field
from ...linalg.matrices import from_blocks
from ...mass import products
from ...mass.batches import Batches
from ...mass.block_sum import BlockSum
from ...mass.lumped import Lumping
from ...mass.sampling import lumped_values, real_part
from .base import MaxwellOperator
from .inverse_mass import BatchedInverse


class NodalOperator(MaxwellOperator):
    """The lumped N1curl 2. The unknowns lie as the `Batches` of the blocks do, padding included."""

    degree = 2

    def _number(self, numbering: Numbering) -> None:
        grid = self.grid
        self._lumping = Lumping(grid, self.element, numbering, owned=True)
        self.functions_at_points, layout = self._lumping.functions_at_points, self._lumping.layout

        cells = along_curve(grid.centres())
        self._order = cells[cells < grid.num_cells]
        self._batches = batches = self._batches_by_first_use(cells)
        self.unknown_of_dof = batches.indices

        unknowns = np.full(numbering.size, -1)
        unknowns[layout.entities] = grid.comm.scan(batches.size) - batches.size + batches.indices
        unknowns = numbering.halo.accumulate(unknowns, np.maximum)[numbering.of_cells]
        self.halo = halo_of(grid.comm, batches.size, unknowns[: grid.num_cells])
        self.table = self.halo.local_indices(unknowns[: grid.num_cells])
        self.full_halo = halo_of(grid.comm, batches.size, unknowns)
        self.full_table = self.full_halo.local_indices(unknowns)

        in_facet = [
            [facet not in unknown.entity for unknown in unknowns_of(self.element)]
            for facet in range(grid.cell.size)
        ]
        fixed = np.zeros(numbering.size, dtype=bool)
        fixed[numbering.of_cells[self.pec @ np.array(in_facet)]] = True
        self.fixed, self.counted = fixed[layout.entities], np.ones(layout.size, dtype=bool)

    def _batches_by_first_use(self, cells: Array) -> Batches:
        """Batch the blocks of each kind in the order in which a pass over the cells meets them."""
        lumping, layout = self._lumping, self._lumping.layout
        met = layout.blocks_of[layout.numbering.of_cells[cells], 0].ravel()
        first_use = np.full(len(layout.sizes), len(met))
        first_use[met[::-1]] = np.arange(len(met))[::-1]
        blocks = np.argsort(first_use)
        blocks = blocks[layout.sizes[blocks] > 0]
        kinds = range(self.grid.cell.size)
        return Batches(layout.sizes, [blocks[lumping.kinds[blocks] == kind] for kind in kinds])

    def _invert_mass(self) -> None:
        self._lumping = lumping = self._lumping.on(self.grid)
        self._use(lumping.inverse(lumping.masses(self.corrected_permittivity), self.fixed, 0.0))

    def _use(self, blocks: BlockSum) -> None:
        self.blocks, self._entries = blocks, self._batches.pack(blocks.starts, blocks.dense)

    def _masses(self) -> BlockSum:
        """Assemble anew the blocks that `blocks` are the inverses of."""
        storage = self._lumping.masses(self.corrected_permittivity)
        return BlockSum(self.blocks.layout, np.zeros((0, products.WIDTH)), storage)

    def _unknowns(self, values: Array) -> Array:
        """Return the owned unknowns, from a value in each block dof."""
        result = np.zeros(self._batches.size)
        result[self.unknown_of_dof] = values
        return result

    def dofs_at_points(self, cells: Array | slice = slice(None)) -> Array:
        """Return the dofs at the vertices and at the centres of the faces of some cells."""
        return self._lumping.dofs[cells][:, self.functions_at_points]

    def dof_functions(self, cells: Array, points: Array) -> tuple[Array, Array]:
        """Return the cells' own functions, each of which is that of one dof."""
        return self._lumping.dofs[cells], self._mapped(self.basis, cells, points)

    def _basis_at_points(self, cells: Array) -> tuple[Array, Array]:
        return self._lumping.basis_at_points(cells)

    def sample(self, field: Field, what: str) -> Array:
        """Return a vector field's values at the lumping points."""
        return lumped_values(self.grid, field, self.element.points, what)

    def loads(self, values: Array) -> Array:
        """Return a sampled field's load in each block dof, by the quadrature of the mass."""
        return self._lumping.loads(values)

    def cell_loads(self, loads: Array) -> Array:
        """Sum the cells' loads in the block dofs of this rank."""
        return sum_by(self._lumping.dofs + 1, loads, len(self.fixed) + 1)[1:]

    def electric(self, field: Field) -> Array:
        """Project a user's E onto the owned unknowns. Unlike interpolation, that keeps a jump."""
        if isinstance(field, fem.Function) and field.function_space is self.V:
            return self._interpolated(field)
        values = self.sample(field, "E")
        with collective(self.grid.comm):
            values = real_part(values, "E")
        loads = self.loads(np.einsum("...ij,...j->...i", self.corrected_permittivity, values))
        return self._unknowns(self.blocks.apply(loads))

    def apply_inverse_mass(self, d: Array) -> Array:
        """Return ``H d`` on the owned unknowns, with no exchange."""
        self._batches.multiply(self._entries, np.ascontiguousarray(d), e := np.empty(len(d)))
        return e

    def apply_mass(self, e: Array) -> tuple[Array, Array]:
        """Return the flux and E in the block dofs, by one product with the lumped mass."""
        values = np.where(self.fixed, 0.0, e[self.unknown_of_dof])
        return self._masses().apply(values), values

    def owned_forces(self, forces: Array) -> Array:
        """Add the ghosts' forces on their owners, in place, and return the owned entries."""
        return self.halo.collect(forces)

    def lossless_inverse(self, width: int) -> BatchedInverse:
        """Return ``H`` in batches."""
        return BatchedInverse(self.halo, self._batches, self._entries, width)

    def block_inverse(self, blocks: BlockSum, watched: Array, width: int) -> BatchedInverse:
        """Return some blocks in batches. E is known in all of their dofs, watched or not."""
        if blocks is self.blocks:
            return self.lossless_inverse(width)
        entries = self._batches.pack(blocks.starts, blocks.dense)
        return BatchedInverse(self.halo, self._batches, entries, width)

    def inverse_diagonal(self) -> Array:
        """Return the diagonal of the blocks, with zeros for the padding."""
        return self._unknowns(self.blocks.packed.diagonal(self.blocks.by_dof, len(self.fixed)))

    def matrix(self, blocks: BlockSum) -> PETSc.Mat:
        """Assemble some blocks into a block diagonal matrix. The caller destroys it."""
        rows, columns = (self.unknown_of_dof[each, None] for each in blocks.layout.pairs())
        shape, values = (self.halo.num_owned, self.halo.num_owned), blocks.dense[:, None, None]
        return from_blocks(self.grid.comm, shape, rows, self.halo.first + columns, values)

    def mass_matrix(self) -> PETSc.Mat:
        """Assemble the lumped mass, with the rows of fixed dofs too. The caller destroys it."""
        return self.matrix(self._masses())

    def orientation(self, fields: Array) -> Array:
        """Return the sign that aligns each column of unknowns with one fixed field."""
        grid = self.grid
        load = self.loads(unsymmetric_field(grid, grid.maps.positions(self.element.points)))
        return np.copysign(1, global_sum(grid.comm, self._unknowns(load) @ fields))
