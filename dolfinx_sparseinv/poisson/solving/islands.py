"""The nested islands of good conductors in a circuit."""

from mpi4py import MPI

import numpy as np

from ..._types import Array
from ...grid.bodies import components, least_joined
from ...grid.neighbours import halo_of
from ..circuit import Circuit

#: The contrast within one level.
_WIDTH = 1e2

#: How much better than all its ways out a part must conduct to be an island.
_ISOLATION = 2e6


def _levels(comm: MPI.Comm, strengths: Array) -> tuple[Array, int]:
    """The level of each strength, from 0 for the strongest, and how many there are."""
    levels, count = np.full(len(strengths), -1), 0
    while top := comm.allreduce(strengths[levels < 0].max(initial=0), op=max):
        levels[(levels < 0) & (strengths >= top / _WIDTH)] = count
        count += 1
    return levels, count


class Islands:
    """At each level, the parts that the branches of that level and of stronger ones join.

    A part is *anchored* once such a branch leads from it to a `Potential`, or to a node that is
    anchored already. Any other part is an *island* if it is well isolated. Its *master* is a node
    in its strongest material, and so may also be the master of an island that it encloses.

    Attributes:
        halo: The layout of the nodes at the ends of this rank's branches.
        masters: For each node, the masters of the islands around it, from the innermost, which is
            the node alone. A master stands only for the largest of its islands, and is -1 for the
            others. The potential is the sum of one unknown for each master in the row.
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

        self.masters = np.column_stack([names, np.full((halo.size, count), -1)])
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
            master = least_joined(halo, root, ranking) % halo.size_global
            apart = np.not_equal(*self.at_ends(master, -1).T)
            outer = self._strongest(root, circuit.strengths * apart, 0)
            inner = self._strongest(root, circuit.strengths * (levels == level) * live, inner)
            # A part with no way out is one too: its constant is then known to be arbitrary.
            island = ~anchored[:-1] & (inner > _ISOLATION * outer)
            inner[island] = 0
            enclosed = self.masters[:, : level + 1]
            enclosed[(enclosed == master[:, None]) & island[:, None]] = -1
            self.masters[:, level + 1] = np.where(island, master, -1)

    def _strongest(self, root: Array, strengths: Array, least: Array | int) -> Array:
        """For each node the greatest strength of a branch that touches its part."""
        greatest = np.append(np.broadcast_to(least, len(root)), 0.0)
        np.maximum.at(greatest, self._ends.ravel(), strengths.repeat(2))
        return -least_joined(self.halo, root, -greatest[:-1])

    def at_ends(self, values: Array, held: Array | int) -> Array:
        """A value of the nodes at both ends of each branch, and ``held`` in a `Potential`."""
        rows = np.concatenate([values, np.zeros((1, *values.shape[1:]), values.dtype)])[self._ends]
        return np.where(self._is_held.reshape(rows.shape[:2] + (1,) * (rows.ndim - 2)), held, rows)

    def inherit(self, held: Array, otherwise: float) -> Array:
        """For each node a value of the branch ends in `Potential` boundaries that anchor it."""
        values = np.full(self.halo.size, otherwise, dtype=np.float64)
        for root, branches, sides, newly in self._anchorings:
            offers = np.full(self.halo.size, np.inf)
            given = self.at_ends(values, held)[branches, sides]
            np.minimum.at(offers, self._ends[branches, 1 - sides], given)
            values[newly] = least_joined(self.halo, root, offers)[newly]
        return values

    def territories(self) -> tuple[Array, Array]:
        """The boundary that anchors each owned node, or -1, and the same at the branches' ends."""
        owners = self.inherit(self._labels, -1).astype(np.int64)
        return owners[: self.halo.num_owned], self.at_ends(owners, self._labels)
