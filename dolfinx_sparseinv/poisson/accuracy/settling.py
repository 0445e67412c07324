"""Whether the shares of the energy have settled, which no bound can tell."""

import numpy as np

from ..._collective import global_sum
from ..._types import Array
from ...grid.refinement import ParentMap
from ..model.boundary_facets import BoundaryFacets
from .bounds import MatrixBounds

#: How well a small share must settle, unless that is below `_FLOOR` times the tolerance.
_RELATIVE, _FLOOR = 1e-2, 1e-3


class Shares:
    """The part of each terminal's power in some regions, the contacts and the interfaces.

    One has settled if the potential and the flux of a pass agree on it, as does the pass
    before, and the region's part of the gap is as small. That must hold to the tolerance, and to a
    part `_RELATIVE` of the share itself.

    Args:
        regions: Whether each cell of the first mesh is in each region, shape (cells, regions).
    """

    def __init__(self, regions: Array) -> None:
        self._regions = regions
        self._last: Array | None = None

    def weights(
        self, lineage: ParentMap, boundary: BoundaryFacets, bounds: MatrixBounds, tolerance: float
    ) -> Array | None:
        """Take in a pass. Return None if all have settled, else how much each error matters.

        That is a weight for each terminal and owned cell. Collective.
        """
        grid, found, inside = boundary.grid, bounds.energies, lineage.inherited(self._regions)
        (cells, labels), count = boundary.films(), len(boundary.names + boundary.joints.names)
        in_film, beside = labels[:, None] == np.arange(count), np.zeros((len(inside), count), bool)
        beside[cells, labels] = True
        grams = found.of_potentials, found.of_fluxes, found.of_potentials
        totals = np.diagonal(grams, axis1=1, axis2=2)[..., None]
        totals = np.where(np.diag(bounds.upper)[:, None] > 0, totals, np.inf)

        def shares(near_films: Array | float) -> Array:
            parts = found.in_cells @ inside, found.in_films @ in_film + near_films
            return global_sum(grid.comm, np.concatenate(parts, axis=2)) / totals

        # The first two may agree by chance, but the errors in a region's gap cannot cancel.
        of_potentials, of_fluxes, gaps = shares(0.0)
        mean = (of_potentials + of_fluxes) / 2
        doubts = np.maximum(np.abs(of_potentials - of_fluxes), gaps)
        if self._last is not None:
            doubts = np.maximum(doubts, np.abs(mean - self._last))
        allowed = np.clip(max(tolerance, _RELATIVE) * mean, _FLOOR * tolerance, tolerance)
        self._last, is_open = mean, doubts > allowed
        if not is_open.any():
            return None
        sizes = np.maximum(shares(found.in_cells @ beside)[:2].mean(axis=0), allowed)
        return 1 + is_open / sizes @ np.hstack([inside, beside]).T
