"""The nested islands of good conductors in a circuit."""

from mpi4py import MPI

import numpy as np

from ..._types import Array
from ...grid.bodies import components, least_joined
from ...grid.neighbours import halo_of
from ..model.circuit import Circuit

#: The contrast within one level.
_WIDTH = 1e2

#: How much better than all its ways out a part must conduct to be an island.
_ISOLATION = 2e6


def _levels(comm: MPI.Comm, strengths: Array) -> tuple[Array, int]:
    """Return the level of each strength, from 0 for the strongest, and how many there are."""
    levels, count = np.full(len(strengths), -1), 0
    while top := comm.allreduce(strengths[levels < 0].max(initial=0), op=max):
        levels[(levels < 0) & (strengths >= top / _WIDTH)] = count
        count += 1
    return levels, count


class Islands:
    """The floating subdomains of a circuit: good conductors that only poor ones hold.

    At each level of conductivity, the branches of that level and of stronger ones join the nodes
    into parts. A part is *anchored* once such a branch leads from it to a `Potential`, or to a node
    that is anchored already. Any other part is an *island* if it is well isolated. It is
    represented by a node in its strongest material, which may also represent an island within it.

    Attributes:
        halo: The layout of the nodes at the ends of this rank's branches.
        representatives: Those of the islands around each node, shape (nodes, 1 + levels), from the
            innermost, which is the node alone. One stands only for the largest of its islands, and
            is -1 for the others. A node's potential is the sum of the unknowns in its row.
    """

    def __init__(self, comm: MPI.Comm, circuit: Circuit) -> None:
        self._labels = -1 - circuit.ends
        self._is_held = held = circuit.ends < 0
        self.halo = halo = halo_of(comm, circuit.num_nodes, circuit.ends[~held])
        self._ends = np.full(held.shape, halo.size, dtype=np.int32)
        self._ends[~held] = halo.local_indices(circuit.ends[~held])
        levels, count = _levels(comm, circuit.strengths)
        live = circuit.ends[:, 0] != circuit.ends[:, 1]

        strongest = np.full(halo.size + 1, count)
        np.minimum.at(strongest, self._ends.ravel(), np.where(live, levels, count).repeat(2))
        names = halo.global_indices()
        ranking = halo.accumulate(strongest[:-1], np.minimum) * halo.size_global + names

        self.representatives = np.column_stack([names, np.full((halo.size, count), -1)])
        self._anchorings: list[tuple[Array, Array, Array, Array]] = []
        anchored = np.arange(halo.size + 1) == halo.size
        inner = np.zeros(halo.size)  # the strongest branch of a part, outside the islands in it
        for level in range(count):
            strong, fixed = levels <= level, anchored[self._ends]
            root = components(self._ends[strong & ~fixed.any(axis=1)], halo.size)
            branches, sides = np.nonzero(strong[:, None] & fixed & ~fixed[:, ::-1])
            free = np.ones(halo.size, dtype=np.int8)
            free[self._ends[branches, 1 - sides]] = 0
            newly = least_joined(halo, root, free) == 0
            self._anchorings.append((root, branches, sides, newly))
            anchored[:-1] |= newly
            representative = least_joined(halo, root, ranking) % halo.size_global
            apart = np.not_equal(*self.at_ends(representative, -1).T)
            outer = self._strongest(root, circuit.strengths * apart, 0)
            inner = self._strongest(root, circuit.strengths * (levels == level) * live, inner)
            # A part with no way out is one too: its constant is then known to be arbitrary.
            island = ~anchored[:-1] & (inner > _ISOLATION * outer)
            inner[island] = 0
            enclosed = self.representatives[:, : level + 1]
            enclosed[(enclosed == representative[:, None]) & island[:, None]] = -1
            self.representatives[:, level + 1] = np.where(island, representative, -1)

    def _strongest(self, root: Array, strengths: Array, least: Array | int) -> Array:
        """Return, for each node, the greatest strength of a branch that touches its part."""
        greatest = np.append(np.broadcast_to(least, len(root)), 0.0)
        np.maximum.at(greatest, self._ends.ravel(), strengths.repeat(2))
        return -least_joined(self.halo, root, -greatest[:-1])

    def at_ends(self, values: Array, held: Array | int) -> Array:
        """Return a value of the nodes at both ends of each branch, or ``held`` in a `Potential`."""
        rows = np.concatenate([values, np.zeros((1, *values.shape[1:]), values.dtype)])[self._ends]
        return np.where(self._is_held.reshape(rows.shape[:2] + (1,) * (rows.ndim - 2)), held, rows)

    def inherit(self, held: Array, otherwise: float) -> Array:
        """Give each node a value of the branch ends in the `Potential` that anchors it."""
        values = np.full(self.halo.size, otherwise, dtype=np.float64)
        for root, branches, sides, newly in self._anchorings:
            offers = np.full(self.halo.size, np.inf)
            given = self.at_ends(values, held)[branches, sides]
            np.minimum.at(offers, self._ends[branches, 1 - sides], given)
            values[newly] = least_joined(self.halo, root, offers)[newly]
        return values

    def territories(self) -> tuple[Array, Array]:
        """Return the boundary that anchors each owned node, or -1; and that at each branch end."""
        owners = self.inherit(self._labels, -1).astype(np.int64)
        return owners[: self.halo.num_owned], self.at_ends(owners, self._labels)
