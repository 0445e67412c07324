"""The rows of the blocks. A *dof* is one of them: an unknown as one block sees it."""

import numpy as np

from .._collective import sum_by
from .._jit import kernel
from .._types import Array
from ..elements.catalogue import Element
from ..grid.bodies import components
from ..grid.local import LocalGrid
from ..grid.numbering import Numbering
from ..grid.tables import group, ranges
from . import local, products


@kernel
def _add_shares(dofs: Array, shares: Array, layout: tuple[Array, ...], entries: Array) -> None:
    block_of_dof, offsets, starts = layout
    for row in range(len(dofs)):
        block = block_of_dof[dofs[row, 0]]
        first, size = offsets[block], offsets[block + 1] - offsets[block]
        for i in range(dofs.shape[1]):
            at = starts[block] + (dofs[row, i] - first) * size - first
            for j in range(dofs.shape[1]):
                entries[at + dofs[row, j]] += (shares[row, i, j] + shares[row, j, i]) / 2


class BlockLayout:
    """The dofs of each block, in ascending order of their unknowns.

    Args:
        numbering: Of the unknowns.
        blocks_of: The blocks that each unknown joins: at most three.
        complete: Whether this rank has all of each block. The others get no dofs.

    Attributes:
        offsets: Where each block's dofs start.
        sizes: How many each has.
        entities: The unknown in each dof.
        block_of_dof: The block of each dof.
        dof_of: Each unknown's dof in each of its blocks; -1 in an incomplete one.
    """

    def __init__(self, numbering: Numbering, blocks_of: Array, complete: Array) -> None:
        self.numbering, self.blocks_of = numbering, blocks_of
        keys = blocks_of.ravel()
        keys = keys if complete.all() else np.where(complete.take(keys), keys, np.int32(-1))
        self.offsets, places = group(keys, len(complete))
        self.size = len(places)
        self.sizes = np.diff(self.offsets).astype(np.int64)
        self.entities = places // np.int32(blocks_of.shape[1])
        self.block_of_dof = np.repeat(np.arange(len(self.sizes), dtype=np.int32), self.sizes)
        self.dof_of = np.full(blocks_of.shape, -1, dtype=np.int32)
        self.dof_of.ravel()[places] = np.arange(self.size, dtype=np.int32)

    def any_in_block(self, marked: Array) -> Array:
        """Whether each block has a marked dof."""
        found = np.zeros(len(self.sizes), dtype=bool)
        found[self.block_of_dof[marked]] = True
        return found

    def dense_storage(self, chosen: Array) -> tuple[Array, Array]:
        """Where each chosen square block starts, and zeros for all of them."""
        starts = np.concatenate([[0], np.cumsum(self.sizes**2 * chosen)])
        return starts, products.padded(starts[-1])

    def add_shares(self, storage: tuple[Array, Array], dofs: Array, shares: Array) -> None:
        """Add to dense blocks a symmetric matrix for each row of dofs, which lie in one block."""
        tables = self.block_of_dof, self.offsets, storage[0]
        _add_shares(np.ascontiguousarray(dofs), np.ascontiguousarray(shares), tables, storage[1])

    def pairs(self) -> tuple[Array, Array]:
        """The dofs of the row and the column of each entry, if all blocks are dense."""
        lengths = self.sizes[self.block_of_dof]
        columns = ranges(self.offsets[self.block_of_dof], lengths)
        return np.arange(self.size).repeat(lengths), columns

    def sum(self, values: Array) -> Array:
        """The sum of each unknown's dofs, complete for those of owned cells."""
        return sum_by(self.entities, values, self.numbering.size)


class VertexLayout(BlockLayout):
    """The edges or facets at every complete vertex, whose dual cell is their block.

    Args:
        grid: The cells.
        form: N1curl 1 or RT 1.
        numbering: Of its entities.
        unit: The unknown that stands for a unit circulation or flux.

    Attributes:
        at_corner: For each corner of a cell, its entities and its place in each.
        corners: All that the kernels need of the grid.
    """

    def __init__(
        self, grid: LocalGrid, form: Element, numbering: Numbering, unit: float = 1.0
    ) -> None:
        super().__init__(numbering, grid.vertices_of(numbering), grid.complete)
        self.grid, self._form, self._unit = grid, form, unit
        cell, cells = grid.cell, grid.corner_cells
        entities = cell.entities[form.dim]
        self.at_corner = np.array([np.argwhere(entities == corner) for corner in range(cell.size)])
        dofs = local.dofs_of_corners(
            grid.corners, cells, numbering.of_cells, self.dof_of, self.at_corner
        )
        volumes = grid.volumes / cell.size
        self.corners = local.Corners(
            grid.offsets,
            cells,
            dofs,
            self.offsets,
            volumes,
            grid.plane.normal if cell.dim == 2 else None,
        )

    def primal_factors(self) -> Array:
        """A row of factors for each dof, with only ``P`` filled in."""
        factors = np.zeros((self.size, products.WIDTH))  # NumPy's pages are larger than Numba's
        turn = self.grid.plane.normal if self._form.is_flux else (0.0, 0.0, 0.0)
        grid = self.grid
        ends = grid.points_of(self.numbering) if grid.is_periodic else self.blocks_of
        local.primal_factors(grid.points, ends, self.entities, turn, self._unit, factors)
        return factors

    def falls_apart(self, suspects: Array) -> Array:
        """Which of some vertices have a patch whose parts share none of these entities."""
        chosen = np.flatnonzero(np.repeat(suspects, np.diff(self.grid.offsets)))
        corners = self.corners.corner_dofs.take(chosen, axis=0)
        root = components(corners, self.size)[corners[:, 0]]
        return self.any_in_block(root[root != self.offsets[self.block_of_dof[root]]])

    def owned(self) -> slice:
        """The dofs of owned vertices, which no other rank counts."""
        return slice(0, self.offsets[self.grid.vertices.num_owned])
