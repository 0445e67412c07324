"""Global numbers for the entities of a rank's cells."""

import numpy as np

from .._types import Array
from .neighbours import Halo, halo_of


class Numbering:
    """Numbers for the entities of one dimension on the cells of a `LocalGrid`.

    Attributes:
        cells: The layout of the cells.
        halo: Their layout. Owned entities keep DOLFINx's local numbers.
        of_cells: The entities of each cell, in the order of `Simplex.entities`.
    """

    def __init__(self, cells: Halo, dim: int, num_owned: int, global_table: Array) -> None:
        self.dim = dim
        self.cells = cells
        table = cells.extend(global_table)
        if cells.comm.size == 1:
            self.halo = Halo(cells.comm, num_owned, np.empty(0, dtype=np.int64))
            self.of_cells = table.astype(np.int32, copy=False)
        else:
            self.halo = halo_of(cells.comm, num_owned, table)
            self.of_cells = self.halo.local_indices(table)
        self.num_owned = num_owned
        self.size = self.halo.size

    def global_table(self) -> Array:
        """The global entities of each owned cell."""
        return self.halo.global_indices()[self.of_cells[: self.cells.num_owned]]

    def split(self, copies: Array) -> "Numbering":
        """A numbering with several copies of some entities, given the copy each owned cell uses."""
        table = self.of_cells[: len(copies)]
        counts: Array = np.ones(self.size, dtype=np.int64)
        np.maximum.at(counts, table[copies > 0], copies[copies > 0] + 1)
        counts = self.halo.accumulate(counts, np.maximum)[: self.num_owned]
        num_owned = int(counts.sum())
        first = self.halo.comm.scan(num_owned) - num_owned + np.cumsum(counts) - counts
        return Numbering(self.cells, self.dim, num_owned, self.halo.extend(first)[table] + copies)

    def times(self, count: int) -> "Numbering":
        """A numbering with this many consecutive numbers for each entity."""
        if count == 1:
            return self
        table = self.global_table()[..., None] * count + np.arange(count)
        table = table.reshape(len(table), table.shape[1] * count)
        return Numbering(self.cells, self.dim, self.num_owned * count, table)

    def joined(self, other: "Numbering") -> "Numbering":
        """A numbering of these entities and then those, on each rank and in each cell."""
        first, owned = self.halo.first + other.halo.first, slice(self.cells.num_owned)
        tables = [
            each.halo.extend(start + np.arange(each.num_owned))[each.of_cells[owned]]
            for each, start in ((self, first), (other, first + self.num_owned))
        ]
        return Numbering(self.cells, -1, self.num_owned + other.num_owned, np.hstack(tables))
