"""The sum of small blocks, as an assembled matrix or as an operator."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from petsc4py import PETSc

from .._collective import collective, global_any
from .._types import Array
from ..grid.neighbours import Halo
from ..linalg import dense
from ..linalg.matrices import check_index_range, from_csr
from ..linalg.shell import symmetric_operator
from . import local, products
from .batches import Batches, add_scattered
from .layout import BlockLayout

#: A vertex in a plane has six edges on average. Such a block's triangle is half its factors.
_SHORT_ROW = 7


class BlockSum:
    """A sum of small symmetric blocks, which every sparse inverse mass is.

    Args:
        layout: The rows of its blocks.
        factors: Of the blocks that have no dense storage.
        storage: As from `BlockLayout.dense_storage`.
    """

    def __init__(self, layout: BlockLayout, factors: Array, storage: tuple[Array, Array]) -> None:
        self.layout, self.factors = layout, factors
        self.starts, self.dense = storage
        with collective(layout.numbering.halo.comm):
            if not np.isfinite(self.factors.sum() + self.dense.sum()):
                raise ValueError("the coefficient or the cell sizes overflow double precision")
        scratch = np.zeros(layout.sizes.max(initial=0) + 3)
        self.packed = products.Packed(layout.offsets.view(np.uint32), factors, *storage, scratch)
        self.by_entity = layout.entities.view(np.uint32)
        self.by_dof = np.arange(layout.size, dtype=np.uint32)

    def add_product(self, sources: Array, x: Array, targets: Array, y: Array) -> None:
        """Add all products to ``y``; ``x`` and ``y`` are each indexed `by_entity` or `by_dof`."""
        self.packed.add_product(sources, x, targets, y)

    def apply(self, values: Array) -> Array:
        """Each block times the values in its own dofs."""
        result = np.zeros_like(values)
        self.add_product(self.by_dof, values, self.by_dof, result)
        return result

    def dense_copy(self, chosen: Array) -> tuple[Array, Array]:
        """The chosen blocks, as from `BlockLayout.dense_storage`."""
        starts, copy = self.layout.dense_storage(chosen)
        is_dense = np.diff(self.starts) > 0
        local.expand_factors(self.layout.offsets, self.factors, chosen & ~is_dense, starts, copy)
        stored = self.dense[np.repeat(chosen, np.diff(self.starts))]
        copy[np.repeat(is_dense, np.diff(starts))] = stored
        return starts, copy

    def without(self, left_out: Array) -> products.Packed:
        """Return the blocks that are not marked, with their dofs numbered anew."""
        if not left_out.any():
            return self.packed
        layout, lengths = self.layout, np.diff(self.starts)
        offsets, starts = (
            np.append(0, np.cumsum(each[~left_out])) for each in (layout.sizes, lengths)
        )
        entries = products.padded(starts[-1])
        entries[:] = self.dense[np.repeat(~left_out, lengths)]
        factors = self.factors[~left_out[layout.block_of_dof]]
        return products.Packed(
            offsets.astype(np.uint32), factors, starts, entries, self.packed.scratch
        )

    def _product(self) -> Callable[[Array, Array], None]:
        """Return what adds the product with a vector of unknowns to another such vector."""
        layout, packed, entities = self.layout, self.packed, self.by_entity
        present = layout.sizes > 0
        is_factored = (present & (np.diff(self.starts) == 0)).any()
        has_long_rows = is_factored and layout.size > _SHORT_ROW * present.sum()
        if has_long_rows or np.dtype(PETSc.ScalarType) != np.float64:
            return lambda x, y: packed.add_product(entities, x, entities, y)
        return self.batched(present, entities)

    def batched(self, chosen: Array, rows: Array) -> Callable[[Array, Array], None]:
        """Return what adds the chosen blocks' products, where each dof stands for a given row."""
        batches = Batches(self.layout.sizes * chosen, [np.flatnonzero(chosen)])
        placed = np.zeros(batches.size, dtype=np.uint32)
        placed[batches.indices] = rows[chosen[self.layout.block_of_dof]]
        entries = batches.pack(*self.dense_copy(chosen))
        return functools.partial(add_scattered, batches.widths, entries, placed)

    def altered(
        self, fixed: Array, scales: Array, additions: Sequence[tuple[Array, Array]]
    ) -> "BlockSum":
        """Return the inverse of a mass that has been scaled and added to.

        Args:
            fixed: The dofs whose rows are zero, and stay so.
            scales: What multiplies each block's mass.
            additions: Rows of dofs, and the matrices to add on them, as in `add_shares`.
        """
        layout = self.layout
        if not global_any(layout.numbering.halo.comm, bool(additions) or np.any(scales != 1)):
            return self
        changed = np.zeros(len(scales), dtype=bool)
        for dofs, _ in additions:
            changed |= layout.any_in_block(dofs[:, 0])
        starts, entries = storage = self.dense_copy(changed | (np.diff(self.starts) > 0))
        entries /= scales.repeat(np.diff(starts))
        dense.invert(layout.offsets, fixed, 0.0, changed, *storage)
        for dofs, shares in additions:
            layout.add_shares(storage, dofs, shares)
        dense.invert(layout.offsets, fixed, 0.0, changed, *storage)
        factors = self.factors
        if len(factors) and np.any(scales != 1):
            factors = factors.copy()
            factors[:, local.W :] /= scales[layout.block_of_dof, None]
        return BlockSum(layout, factors, storage)

    def assemble(self) -> PETSc.Mat:
        """The sum of the blocks as an AIJ matrix."""
        return self._assembler()()

    def _assembler(self) -> Callable[[], PETSc.Mat]:
        """Return what assembles the matrix, and holds nothing else of this object."""
        layout = self.layout
        tables = layout.entities, layout.blocks_of, layout.dof_of
        return functools.partial(_assemble, layout.numbering.halo, self.packed, *tables)

    def operator(self) -> PETSc.Mat:
        """The sum of the blocks as a matrix-free Mat, with one exchange per product."""
        halo, add_product = self.layout.numbering.halo, self._product()
        extended, result = np.zeros((2, halo.size), dtype=PETSc.ScalarType)
        buffer = np.zeros(len(halo.shared), dtype=PETSc.ScalarType)

        def action(x: PETSc.Vec, y: PETSc.Vec) -> None:
            if halo.comm.size == 1:
                y.zeroEntries()
                add_product(x.array_r, y.array_w)
                return
            extended[: halo.num_owned] = x.array_r
            halo.update(extended, buffer)
            result.fill(0)
            add_product(extended, result)
            y.array_w[:] = result[: halo.num_owned]

        diagonal = self.packed.diagonal(self.by_entity, halo.size)[: halo.num_owned]
        return symmetric_operator(halo.comm, action, diagonal, self._assembler())


def _assemble(
    halo: Halo, packed: products.Packed, entities: Array, blocks_of: Array, dof_of: Array
) -> PETSc.Mat:
    # Pages of the arrays beyond the last entry are never touched, and so never allocated.
    most = int(np.diff(packed.offsets)[blocks_of[: halo.num_owned]].sum(dtype=np.int64))
    check_index_range(halo.comm, halo.size_global, most)
    offsets = np.zeros(halo.num_owned + 1, dtype=PETSc.IntType)
    columns, values = np.empty(most, PETSc.IntType), np.empty(most, PETSc.ScalarType)
    unsigned = (table.view(np.uint32) for table in (entities, blocks_of, dof_of))
    products.merge_rows(*packed, *unsigned, offsets, columns, values)
    return from_csr(halo.comm, halo.num_owned, offsets, columns, values, halo.ghosts)
