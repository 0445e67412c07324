"""Bodies whose potential is known only up to a constant."""

import numpy as np

from .._collective import place, sum_by, total
from .._types import Array
from ..grid.bodies import components, label_bodies
from ..grid.stars import Numbering, bounding_box
from .excitation import Excitation
from .surfaces import Surfaces

#: How well the currents into a body that no potential reaches must cancel, relative to their
#: size. Data that vary in space have a quadrature error, and get the second.
_EXACT_BALANCE, _SAMPLED_BALANCE = 1e-9, 1e-4


class FreeBodies:
    """The parts of the mesh that no `Potential` reaches, even through a floating electrode.

    Attributes:
        of_cell: The body of each cell.
        free: Whether each body is one of them.
        grounded: One cell of each, through which a matrix may leak to become definite. Balanced
            currents leave none to leak.
    """

    def __init__(self, surfaces: Surfaces, through: Numbering) -> None:
        self.surfaces = surfaces
        stars, comm = surfaces.stars, surfaces.stars.comm
        body, count = label_bodies(stars, through)
        floats = surfaces.floating >= 0
        touches = np.unique(
            np.column_stack([body[surfaces.cell[floats]], count + surfaces.floating[floats]]),
            axis=0,
        )
        links = np.concatenate(comm.allgather(touches)).astype(np.int32)
        root = components(links, count + len(surfaces.floating_labels))
        self.of_cell, self._of_electrode = root[body], root[count:]
        reached = total(comm, sum_by(self.of_cell[surfaces.cell], surfaces.potential, count)) > 0
        self.free = ~reached & (root[:count] == np.arange(count))
        self.grounded: Array = np.zeros(stars.cells.size, dtype=bool)
        if self.free.any():
            names = stars.cells.global_indices()
            first = np.full(count, stars.cells.size_global)
            np.minimum.at(first, self.of_cell, names)
            self.grounded = np.isin(names, comm.allreduce(first, op=np.minimum)[self.free])

    def _sum(self, per_cell: Array) -> Array:
        stars = self.surfaces.stars
        owned = slice(stars.num_cells)
        return total(stars.comm, sum_by(self.of_cell[owned], per_cell[owned], len(self.free)))

    def balance(self, excitation: Excitation) -> None:
        """Refuse a net current into a free body; take a rounding's worth out of its source."""
        if not self.free.any():
            return
        surfaces, stars = self.surfaces, self.surfaces.stars

        def net(operation: np.ufunc) -> Array:
            inflow = sum_by(surfaces.cell, operation(excitation.inflow), stars.cells.size)
            floating = sum_by(self._of_electrode, operation(excitation.currents), len(self.free))
            return self._sum(operation(excitation.injected).sum(axis=1) + inflow) + floating

        excess, gross = net(np.positive) * self.free, net(np.abs)
        tolerance = _SAMPLED_BALANCE if excitation.sampled else _EXACT_BALANCE
        for body in np.flatnonzero(np.abs(excess) > tolerance * gross)[:1]:
            here = self.of_cell == body
            low, high = bounding_box(stars.comm, stars.x[stars.vertices.of_cells[here].ravel()])
            raise ValueError(
                f"the currents into the body from {place(low)} to {place(high)} do not balance: "
                f"the imbalance is {excess[body]:.6g}, and no Potential reaches it to carry that"
            )
        parts = excitation.injected.shape[1]
        excitation.injected = (
            excitation.injected - (self._per_volume(excess) * stars.volumes)[:, None] / parts
        )

    def _per_volume(self, amounts: Array) -> Array:
        volumes = self._sum(self.surfaces.stars.volumes)
        return (amounts * self.free / np.where(self.free, volumes, 1))[self.of_cell]

    def means(self, cell_potentials: Array) -> Array:
        """For each owned cell the mean potential of its body if that is free, else zero."""
        if not self.free.any():
            return np.zeros(len(cell_potentials))
        volumes = self.surfaces.stars.volumes[: len(cell_potentials)]
        return self._per_volume(self._sum(cell_potentials * volumes))[: len(cell_potentials)]
