"""Bodies whose potential is known only up to a constant."""

import numpy as np

from ..._collective import place, sum_by, total
from ..._types import Array
from ...grid.bodies import components, label_bodies
from ...grid.plane import bounding_box
from ...grid.stars import Numbering
from .excitation import Excitation
from .patches import Patches

#: How well the currents into a body that no potential reaches must cancel, relative to their
#: size. Data that vary in space have a quadrature error, and get the second.
_EXACT_BALANCE, _SAMPLED_BALANCE = 1e-9, 1e-4


def slack(excitation: Excitation) -> float:
    """How well the currents into a part with no way out must cancel."""
    return _SAMPLED_BALANCE if excitation.sampled else _EXACT_BALANCE


class FreeBodies:
    """The parts of the mesh that no `Potential` reaches, even through a floating electrode.

    Attributes:
        of_cell: The body of each cell.
        free: Whether each body is one of them.
        grounded: One cell of each, through which a matrix may leak to become definite. Balanced
            currents leave none to leak.
    """

    def __init__(self, patches: Patches, through: Numbering) -> None:
        self.patches = patches
        stars, comm = patches.stars, patches.stars.comm
        body, count = label_bodies(stars, through)
        floats = patches.floating >= 0
        touches = np.unique(
            np.column_stack([body[patches.cell[floats]], count + patches.floating[floats]]),
            axis=0,
        )
        links = np.concatenate(comm.allgather(touches)).astype(np.int32)
        root = components(links, count + len(patches.floating_labels))
        self.of_cell, self._of_electrode = root[body], root[count:]
        reached = total(comm, sum_by(self.of_cell[patches.cell], patches.potential, count)) > 0
        self.free = ~reached & (root[:count] == np.arange(count))
        self.grounded: Array = np.zeros(stars.cells.size, dtype=bool)
        if self.free.any():
            names = stars.cells.global_indices()
            first = np.full(count, stars.cells.size_global)
            np.minimum.at(first, self.of_cell, names)
            self.grounded = np.isin(names, comm.allreduce(first, op=np.minimum)[self.free])

    def _sum(self, per_cell: Array) -> Array:
        stars = self.patches.stars
        owned = slice(stars.num_cells)
        return total(stars.comm, sum_by(self.of_cell[owned], per_cell[owned], len(self.free)))

    def balance(self, excitation: Excitation, *, evenly: bool) -> None:
        """Refuse a net current into a free body; take a rounding's worth out of its source.

        It is taken ``evenly`` from all cells, or else from those that are fed: in a poor conductor
        even that little would raise a large potential.
        """
        if not self.free.any():
            return
        patches, stars = self.patches, self.patches.stars

        def net(operation: np.ufunc) -> tuple[Array, Array]:
            inflow = sum_by(patches.cell, operation(excitation.inflow), stars.cells.size)
            fed = operation(excitation.injected).sum(axis=1) + inflow
            floating = sum_by(self._of_electrode, operation(excitation.currents), len(self.free))
            return self._sum(fed) + floating, fed

        excess, (gross, fed) = net(np.positive)[0] * self.free, net(np.abs)
        tolerance = slack(excitation)
        for body in np.flatnonzero(np.abs(excess) > tolerance * gross)[:1]:
            here = self.of_cell == body
            low, high = bounding_box(stars.comm, stars.x[stars.vertices.of_cells[here].ravel()])
            raise ValueError(
                f"the currents into the body from {place(low)} to {place(high)} do not balance: "
                f"the imbalance is {excess[body]:.6g}, and no Potential reaches it to carry that"
            )
        parts = excitation.injected.shape[1]
        weights = stars.volumes if evenly else fed
        excitation.injected = (
            excitation.injected - (self._per(excess, weights) * weights)[:, None] / parts
        )

    def _per(self, amounts: Array, weights: Array) -> Array:
        """In each cell, its free body's amount over that body's sum of the weights."""
        sums = self._sum(weights)
        return (amounts * self.free / np.where(sums > 0, sums, 1))[self.of_cell]

    def means(self, integrals: Array) -> Array:
        """From the owned cells' integrals, the mean over each one's body if it is free, else 0."""
        return self._per(self._sum(integrals), self.patches.stars.volumes)[: len(integrals)]
