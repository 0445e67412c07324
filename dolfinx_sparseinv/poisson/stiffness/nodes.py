"""Which unknown gives each node its potential."""

import numpy as np

from ..._types import Array
from ...elements.placement import Placement
from ...grid.numbering import Numbering
from ..model.boundary_facets import BoundaryFacets


class Nodes:
    """The points that carry a potential, of which a cell has equally many.

    The unknowns are the owned nodes, then the floating electrodes.

    Attributes:
        numbering: Of the nodes.
        placement: In each cell.
        of_sides: The nodes of each side.
        unknown: The global unknown that gives each node's value; -1 where that is prescribed.
        free: Whether a node is in no electrode.
        electrode_unknowns: Those of the floating electrodes, then -1.
        num_unknowns: How many this rank owns.
    """

    def __init__(
        self, boundary: BoundaryFacets, numbering: Numbering, placement: Placement
    ) -> None:
        self.boundary, self.numbering, self.placement = boundary, numbering, placement
        self.num_unknowns = numbering.num_owned + boundary.num_electrodes_here()
        self.of_sides = self.on(boundary.cell, boundary.local_facet)
        halo, count = numbering.halo, len(boundary.floating_labels)
        self.electrode_unknowns = np.append(halo.size_global + np.arange(count), -1)
        unknown = np.full(halo.size, np.iinfo(np.int64).max)
        held_by = self.electrode_unknowns[boundary.floating[boundary.perfect]]
        np.minimum.at(unknown, self.of_sides[boundary.perfect], held_by[:, None])
        self.free = halo.update(unknown) == np.iinfo(np.int64).max
        self.unknown = np.where(self.free, halo.global_indices(), unknown)

    def on(self, cells: Array, facets: Array) -> Array:
        """Return the nodes of one local facet in each of some cells, shape (cells, nodes)."""
        return self.numbering.of_cells[cells[:, None], self.placement.on_facets[facets]]

    def holders(self) -> Array:
        """Return the label of the first `Potential` that holds each node, or -1."""
        first = self._extremes(self.boundary.label[:, None])[0]
        return np.where(self.unknown < 0, first, -1).astype(np.int64)

    def held_by_own_side(self) -> Array:
        """Return whether each side's electrode sets each of its nodes, shape (sides, nodes)."""
        own = self.electrode_unknowns[self.boundary.floating, None]
        return self.boundary.perfect[:, None] & (self.unknown[self.of_sides] == own)

    def prescribed(self, given: Array) -> Array:
        """Return each node's Dirichlet value: the mid-range of those on its sides, or zero."""
        (low, high), held = self._extremes(given), self.unknown < 0
        return (np.where(held, low, 0) + np.where(held, high, 0)) / 2

    def _extremes(self, values: Array) -> tuple[Array, Array]:
        """Return the least and the greatest value that the sides which hold each node give it."""
        sides = self.boundary.perfect & self.boundary.potential
        extremes = np.full((self.numbering.size, 2), -np.inf)
        values = np.broadcast_to(values, self.of_sides.shape)[sides]
        np.maximum.at(extremes, self.of_sides[sides], np.stack([-values, values], axis=-1))
        self.numbering.halo.update(extremes)
        return -extremes[:, 0], extremes[:, 1]
