"""Which unknown gives each node its potential."""

from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...elements.basis import lattice, places_in
from ...elements.simplex import SIMPLICES, Simplex
from ...grid.numbering import Numbering
from ..electrodes.patches import Patches


class Placement(NamedTuple):
    """Where the nodes lie in a cell.

    Attributes:
        points: Their barycentric coordinates.
        on_facets: Those of each facet, in the order of its `lattice`.
        side_degree: Of the potential on a facet.
    """

    points: Array
    on_facets: Array
    side_degree: int


def lagrange_placement(cell: Simplex, degree: int) -> Placement:
    """The nodes of a continuous potential."""
    points, on_facet = lattice(cell, degree), lattice(SIMPLICES[cell.dim - 1], degree)
    return Placement(points, places_in(points, cell.on_facets(on_facet)), degree)


def facet_placement(cell: Simplex, degree: int) -> Placement:
    """Those of a potential that lives on the facets alone, each by itself."""
    points = cell.on_facets(lattice(SIMPLICES[cell.dim - 1], degree))
    numbers = np.arange(points[..., 0].size).reshape(cell.size, -1)
    return Placement(points.reshape(-1, cell.size), numbers, degree)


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

    def __init__(self, patches: Patches, numbering: Numbering, placement: Placement) -> None:
        self.patches, self.numbering, self.placement = patches, numbering, placement
        self.num_unknowns = numbering.num_owned + patches.num_electrodes_here()
        self.of_sides = numbering.of_cells[patches.cell[:, None], placement.on_facets[patches.face]]
        halo, count = numbering.halo, len(patches.floating_labels)
        self.electrode_unknowns = np.append(halo.size_global + np.arange(count), -1)
        unknown = np.full(halo.size, np.iinfo(np.int64).max)
        held_by = self.electrode_unknowns[patches.floating[patches.perfect]]
        np.minimum.at(unknown, self.of_sides[patches.perfect], held_by[:, None])
        self.free = halo.update(unknown) == np.iinfo(np.int64).max
        self.unknown = np.where(self.free, halo.global_indices(), unknown)

    def holders(self) -> Array:
        """The first `Potential` boundary that holds each node, or -1."""
        first = self._extremes(self.patches.label[:, None])[0]
        return np.where(self.unknown < 0, first, -1).astype(np.int64)

    def held_by_own_side(self) -> Array:
        """Whether each node of each side takes the potential of that side's electrode."""
        own = self.electrode_unknowns[self.patches.floating, None]
        return self.patches.perfect[:, None] & (self.unknown[self.of_sides] == own)

    def prescribed(self, given: Array) -> Array:
        """Each node's value from the `Potential` sides that hold it: their mid-range, or zero."""
        (low, high), held = self._extremes(given), self.unknown < 0
        return (np.where(held, low, 0) + np.where(held, high, 0)) / 2

    def _extremes(self, values: Array) -> tuple[Array, Array]:
        """The least and the greatest value that the sides which hold each node give to it."""
        sides = self.patches.perfect & self.patches.potential
        extremes = np.full((self.numbering.size, 2), -np.inf)
        values = np.broadcast_to(values, self.of_sides.shape)[sides]
        np.maximum.at(extremes, self.of_sides[sides], np.stack([-values, values], axis=-1))
        self.numbering.halo.update(extremes)
        return -extremes[:, 0], extremes[:, 1]
