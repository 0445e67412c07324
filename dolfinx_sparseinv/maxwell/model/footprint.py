"""Where in the mesh the boundaries and media lie."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...grid.facets import label_facets
from ...grid.local import LocalGrid
from ...grid.periodic import warn_of_cracks
from ..operator.edge_correction import Surroundings


class Footprint(NamedTuple):
    """What one part tells the others of itself. Each array is None if it marks nothing.

    Facets are marked in the shape (cells, facets), on both of their sides.

    Attributes:
        pec: Facets that conduct perfectly.
        absorbing: Facets through which waves leave the mesh.
        sheets: Facets that carry a surface current, as pairs of a name and marks.
        conducting: Those of the sheets through which a port's current may return.
        metal: Those of the sheets that conduct so well that their edges are a conductor's.
        layer: Cells in an absorbing layer.
        far_side: Facets that end that layer, and absorb even if they are listed as conducting.
        dispersive: Cells whose permittivity depends on the frequency.
        lossy: Cells whose permittivity has a loss tangent, and is otherwise about their own.
    """

    pec: Array | None = None
    absorbing: Array | None = None
    sheets: tuple[tuple[str, Array], ...] = ()
    conducting: Array | None = None
    metal: Array | None = None
    layer: Array | None = None
    far_side: Array | None = None
    dispersive: Array | None = None
    lossy: Array | None = None

    @property
    def medium(self) -> Array | None:
        """The cells to whose permittivity the part adds a susceptibility."""
        return self.lossy if self.dispersive is None else self.dispersive


def _union(marks: Iterable[Array | None], shape: tuple[int, ...]) -> Array:
    return np.any([np.zeros(shape, bool), *(each for each in marks if each is not None)], axis=0)


class Regions:
    """The union of all footprints, which does not depend on their order. Making it is collective.

    It has the attributes of `Footprint`, each as one array of marks. Its ``dispersive`` cells
    include the ``lossy`` ones. It also has these:

    Attributes:
        footprints: That of each part, by its name.
        conductors: Whether each facet of each cell is in ``pec`` or in ``metal``.
        lumped: Whether each cell must have just the mass of its lumping points.
        open: Whether each cell is in the absorbing layer, or at an absorbing boundary.
        unnamed: Whether each facet of each cell is in no boundary. Outside, that is a PMC.
    """

    def __init__(self, grid: LocalGrid, footprints: dict[str, Footprint]) -> None:
        self.footprints, listed = footprints, footprints.values()
        cells, facets = (grid.cells.size,), (grid.cells.size, grid.cell.size)
        self.layer = _union((each.layer for each in listed), cells)
        self.dispersive = _union((each.medium for each in listed), cells)
        self.lossy = _union((each.lossy for each in listed), cells)
        self.far_side = _union((each.far_side for each in listed), facets)
        self.pec = _union((each.pec for each in listed), facets) & ~self.far_side
        self.absorbing = _union((each.absorbing for each in listed), facets)
        self.conducting = _union((each.conducting for each in listed), facets)
        self.metal = _union((each.metal for each in listed), facets)
        self.conductors = self.pec | self.metal
        self.lumped = self.layer | self.lossy | (self.metal & ~grid.exterior).any(axis=1)
        sheets = [sheet for each in listed for sheet in each.sheets]
        self.sheets = _union((marks for _, marks in sheets), facets)
        self.open = self.layer | self.absorbing.any(axis=1)
        self.unnamed = ~(self.pec | self.absorbing | self.sheets)
        absorbing = [
            (name, f.absorbing) for name, f in footprints.items() if f.absorbing is not None
        ]
        label_facets(grid, [("pec", self.pec), *absorbing, *sheets])  # refuses any overlap
        warn_of_cracks(grid, self.unnamed)

    def surroundings(self) -> Surroundings:
        """Return what the edge correction must know of the parts."""
        poles = [f.dispersive for f in self.footprints.values() if f.dispersive is not None]
        loaded = (self.sheets & ~self.metal) | self.absorbing | self.far_side
        return Surroundings(loaded, poles, self.metal)


def one_side(grid: LocalGrid, marks: Array) -> Array:
    """Return marks of facets in just one of each facet's cells, so that a sum counts it once."""
    return marks & (grid.exterior | (grid.outward > 0))
