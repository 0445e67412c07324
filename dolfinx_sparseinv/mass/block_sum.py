"""The sum of small blocks, as an assembled matrix or as an operator."""

import functools
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from .._collective import collective
from .._types import Array
from ..grid.neighbours import Halo
from ..linalg.matrices import check_index_range, from_csr
from ..linalg.shell import symmetric_operator
from . import products
from .slots import Layout


class BlockSum:
    """What every inverse mass is, whatever its element.

    Args:
        layout: The rows of its blocks.
        factors: Of the blocks that have no dense storage.
        storage: As from `Layout.dense_storage`.
    """

    def __init__(self, layout: Layout, factors: Array, storage: tuple[Array, Array]) -> None:
        self._layout, self.factors = layout, factors
        self.starts, self.dense = storage
        with collective(layout.numbering.halo.comm):
            if not np.isfinite(self.factors.sum() + self.dense.sum()):
                raise ValueError("the coefficient or the cell sizes overflow double precision")
        scratch = np.zeros(layout.sizes.max(initial=0) + 3)
        self.packed = products.Packed(layout.offsets.view(np.uint32), factors, *storage, scratch)
        self.by_entity = layout.entities.view(np.uint32)
        self.by_slot = np.arange(layout.size, dtype=np.uint32)

    def add_product(self, sources: Array, x: Array, targets: Array, y: Array) -> None:
        """Add all products to ``y``; ``x`` and ``y`` are each indexed `by_entity` or `by_slot`."""
        self.packed.add_product(sources, x, targets, y)

    def apply(self, values: Array) -> Array:
        """Each block times the values in its own slots."""
        result = np.zeros_like(values)
        self.add_product(self.by_slot, values, self.by_slot, result)
        return result

    def assemble(self) -> PETSc.Mat:
        """The sum of the blocks as an AIJ matrix."""
        return self._assembler()()

    def _assembler(self) -> Callable[[], PETSc.Mat]:
        """What assembles the matrix, and holds nothing that it does not need for that."""
        layout = self._layout
        tables = layout.entities, layout.blocks_of, layout.slot_of
        return functools.partial(_assemble, layout.numbering.halo, self.packed, *tables)

    def operator(self) -> PETSc.Mat:
        """The sum of the blocks as a matrix-free Mat, with one exchange per product."""
        halo, packed, entities = self._layout.numbering.halo, self.packed, self.by_entity
        extended, result = np.zeros((2, halo.size), dtype=PETSc.ScalarType)
        buffer = np.zeros(len(halo.shared), dtype=PETSc.ScalarType)

        def action(x: PETSc.Vec, y: PETSc.Vec) -> None:
            if halo.comm.size == 1:
                y.zeroEntries()
                packed.add_product(entities, x.array_r, entities, y.array_w)
                return
            extended[: halo.num_owned] = x.array_r
            halo.update(extended, buffer)
            result.fill(0)
            packed.add_product(entities, extended, entities, result)
            y.array_w[:] = result[: halo.num_owned]

        diagonal = packed.diagonal(entities, halo.size)[: halo.num_owned]
        return symmetric_operator(halo.comm, action, diagonal, self._assembler())


def _assemble(
    halo: Halo, packed: products.Packed, entities: Array, blocks_of: Array, slot_of: Array
) -> PETSc.Mat:
    # Pages of the arrays beyond the last entry are never touched, and so never allocated.
    most = int(np.diff(packed.offsets)[blocks_of[: halo.num_owned]].sum(dtype=np.int64))
    check_index_range(halo.comm, halo.size_global, most)
    offsets = np.zeros(halo.num_owned + 1, dtype=PETSc.IntType)
    columns, values = np.empty(most, PETSc.IntType), np.empty(most, PETSc.ScalarType)
    unsigned = (table.view(np.uint32) for table in (entities, blocks_of, slot_of))
    products.merge_rows(*packed, *unsigned, offsets, columns, values)
    return from_csr(halo.comm, halo.num_owned, offsets, columns, values, halo.ghosts)
