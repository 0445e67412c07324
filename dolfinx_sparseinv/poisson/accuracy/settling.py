"""Whether the shares of the energy have settled, which no bound can tell."""

import numpy as np

from ..._collective import global_sum
from ..._types import Array
from ...grid.refinement import ParentMap
from ..model.joints import Joints
from .admissible import Energies


class Shares:
    """The part of each terminal's power that some regions and each interface take, pass by pass.

    One has settled if the potential and the flux of a pass agree on it, and the pass before did
    too. They must do so to the tolerance times the share, or times the tolerance if that is more.

    Args:
        regions: Whether each cell of the first mesh is in each region, shape (cells, regions).
    """

    def __init__(self, regions: Array) -> None:
        self._regions = regions
        self._last: Array | None = None

    def weights(
        self, lineage: ParentMap, joints: Joints, found: Energies, tolerance: float
    ) -> Array | None:
        """Take in a pass. Return None if all have settled, else how much each error matters.

        That is a weight for each terminal and owned cell. Collective.
        """
        grid, owned, inside = joints.grid, joints.owned, lineage.inherited(self._regions)
        in_joint = joints.label[owned, None] == np.arange(len(joints.names))
        beside = np.zeros((grid.num_cells, len(joints.names)), dtype=bool)
        cells, facets = np.nonzero(joints.resistances[: grid.num_cells])
        beside[cells, joints.labels[cells, facets]] = True
        totals = np.diagonal([found.of_potentials, found.of_fluxes], axis1=1, axis2=2)[..., None]
        totals = np.where(totals > 0, totals, np.inf)

        def shares(near_joints: Array) -> Array:
            parts = found.in_cells @ inside, found.in_joints @ in_joint + near_joints
            return global_sum(grid.comm, np.concatenate(parts, axis=2)) / totals

        both = shares(np.zeros(1))
        mean, doubts = both.mean(axis=0), np.ptp(both, axis=0)
        if self._last is not None:
            doubts = np.maximum(doubts, np.abs(mean - self._last))
        self._last, is_open = mean, doubts > tolerance * np.maximum(mean, tolerance)
        if not is_open.any():
            return None
        sizes = np.maximum(shares(found.in_cells @ beside).mean(axis=0), tolerance)
        return 1 + is_open / sizes @ np.hstack([inside, beside]).T
