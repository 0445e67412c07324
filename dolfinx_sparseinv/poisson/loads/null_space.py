"""The null space of a pure Neumann problem: bodies whose potential has a free constant."""

import numpy as np

from ..._collective import format_point, global_sum, sum_by
from ..._types import Array
from ...grid.bodies import components, label_bodies
from ...grid.numbering import Numbering
from ...grid.plane import bounding_box
from ..model.boundary_facets import BoundaryFacets
from .excitation import Excitation

#: How well the currents into a body that no potential reaches must cancel, relative to their
#: size. Data that vary in space have a quadrature error, and get the second.
_EXACT_BALANCE, _SAMPLED_BALANCE = 1e-9, 1e-4


def compatibility_tolerance(excitation: Excitation) -> float:
    """Return how well the currents into a part with no way out must cancel, over their size."""
    return _SAMPLED_BALANCE if excitation.sampled else _EXACT_BALANCE


class NullSpace:
    """The *free* bodies, which no `Potential` reaches, even through a floating electrode.

    Args:
        boundary: The boundaries.
        through: The entities that join cells, cut apart at any cracks.
        reaction: The mass matrix of each cell, or None. It holds a body as a `Potential` does.

    Attributes:
        weakest_hold: The conductivity that holds a body as the weakest of those reactions does.
        of_cell: The body of each cell.
        free: Whether each body is one of them.
        pinned: Marks one cell of each, which is tied to the ground to make the matrix definite. A
            compatible load sends no current that way.
    """

    def __init__(
        self, boundary: BoundaryFacets, through: Numbering, reaction: Array | None = None
    ) -> None:
        self.boundary = boundary
        grid, comm = boundary.grid, boundary.grid.comm
        body, count = label_bodies(grid, through)
        floats = boundary.floating >= 0
        touches = np.unique(
            np.column_stack([body[boundary.cell[floats]], count + boundary.floating[floats]]),
            axis=0,
        )
        links = np.concatenate(comm.allgather(touches)).astype(np.int32)
        root = components(links, count + len(boundary.floating_labels))
        self.of_cell, self._of_electrode = root[body], root[count:]
        reached = (
            global_sum(comm, sum_by(self.of_cell[boundary.cell], boundary.potential, count)) > 0
        )
        self.free = ~reached & (root[:count] == np.arange(count))
        self.weakest_hold = np.inf
        if reaction is not None:
            densities, volumes = reaction.sum(axis=(1, 2)) / grid.measures, self._sum(grid.volumes)
            reaction_sums = self._sum(densities * grid.volumes)
            held = self.free & (reaction_sums > 0)
            holds = reaction_sums[held] / volumes[held] ** (1 - 2 / grid.cell.dim)
            self.free, self.weakest_hold = self.free & ~held, holds.min(initial=np.inf)
        self.pinned: Array = np.zeros(grid.cells.size, dtype=bool)
        if self.free.any():
            names = grid.cells.global_indices()
            first = np.full(count, grid.cells.size_global)
            np.minimum.at(first, self.of_cell, names)
            self.pinned = np.isin(names, comm.allreduce(first, op=np.minimum)[self.free])

    def _sum(self, per_cell: Array) -> Array:
        """Return each body's sum of a value on the cells, over all ranks."""
        grid = self.boundary.grid
        owned = slice(grid.num_cells)
        return global_sum(grid.comm, sum_by(self.of_cell[owned], per_cell[owned], len(self.free)))

    def make_compatible(self, excitation: Excitation, *, evenly: bool) -> None:
        """Refuse a net current into a free body; take a rounding's worth out of its source.

        It is taken ``evenly`` from all cells, or else from those that are fed: in a poor conductor
        even that little would raise a large potential.
        """
        if not self.free.any():
            return
        boundary, grid, load = self.boundary, self.boundary.grid, excitation.load

        def net(operation: np.ufunc, in_cells: Array) -> tuple[Array, Array]:
            inflow = sum_by(boundary.cell, operation(excitation.inflow), grid.cells.size)
            fed = in_cells + inflow
            floating = sum_by(self._of_electrode, operation(excitation.currents), len(self.free))
            return self._sum(fed) + floating, fed

        excess = net(np.positive, load.injected.sum(axis=1))[0] * self.free
        gross, fed = net(np.abs, load.gross)
        tolerance = compatibility_tolerance(excitation)
        for body in np.flatnonzero(np.abs(excess) > tolerance * gross)[:1]:
            here = self.of_cell == body
            low, high = bounding_box(grid.comm, grid.cell_corners(here).reshape(-1, 3))
            raise ValueError(
                f"the currents into the body from {format_point(low)} to {format_point(high)} "
                f"do not balance: the imbalance is {excess[body]:.6g}, and no Potential reaches it "
                "to carry that"
            )
        weights = grid.measures if evenly else fed
        load.injected -= (self._per(excess, weights) * weights)[:, None] / load.injected.shape[1]

    def _per(self, amounts: Array, weights: Array) -> Array:
        """Return, in each cell, its free body's amount over that body's sum of the weights."""
        sums = self._sum(weights)
        return (amounts * self.free / np.where(sums > 0, sums, 1))[self.of_cell]

    def means(self, integrals: Array) -> Array:
        """From the owned cells' integrals, return the mean over each one's free body, or 0."""
        return self._per(self._sum(integrals), self.boundary.grid.measures)[: len(integrals)]
