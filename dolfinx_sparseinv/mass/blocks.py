"""The paper's block on each dual cell, by the tuned kernels of N1curl 1 and RT 1."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from .._collective import choice, collective, first_location, positive_number, warn
from .._types import Array
from ..grid.local import LocalGrid
from ..linalg import dense
from . import local
from .block_sum import BlockSum
from .layout import VertexLayout

METHODS = ("hybrid", "piecewise", "average")


class Method(NamedTuple):
    """One of `METHODS`, and the factor of the stabilisation in explicit blocks."""

    name: str
    stabilization: float = 1.0

    def checked(self, comm: MPI.Comm) -> "Method":
        """Return the method if it is valid on all ranks, else raise on all."""
        with collective(comm):
            name = choice("method", self.name, METHODS)
            return Method(name, positive_number("stabilization", self.stabilization))


class Conditions(NamedTuple):
    """What boundaries do to the blocks.

    Attributes:
        constrained: Whether each entity is eliminated.
        resistance: Added, for each entity, to the diagonal of the mass in each of its dofs.
        cut: Vertices at which the field may jump, whatever the materials.
    """

    constrained: Array
    resistance: Array | None = None
    cut: Array | None = None


def _agreed_flat(grid: LocalGrid, flat: Array, method: str) -> Array:
    """Mark the vertices whose explicit block fails. Each one's owner decides for all ranks."""
    flat[grid.vertices.num_owned :] = False
    if method == "average" and (where := first_location(grid.comm, grid.x[flat])):
        warn(
            f"{grid.comm.allreduce(np.count_nonzero(flat))} dual cells, such as that at {where}, "
            'are too flat or too anisotropic for method="average", which can give false '
            'resonances and currents far too small there; use "hybrid"'
        )
    return grid.vertices.halo.update(flat) & grid.complete


def _piecewise_vertices(grid: LocalGrid, tensors: Array, method: str, cut: Array | None) -> Array:
    piecewise = np.full(grid.vertices.size, method == "piecewise")
    if method == "hybrid" and np.any(tensors[1:] != tensors[:-1]):
        piecewise = local.material_jumps(grid.offsets, grid.corner_cells, tensors)
    return (piecewise if cut is None else piecewise | cut) & grid.complete


class VertexBlocks(BlockSum):
    """The inverse mass block of every complete vertex.

    A block is stored as ``diag(d) + P W^T + W P^T``, or as a dense matrix where it is piecewise,
    constrained or in series with a resistance. A constrained dof has its input and output
    exchanged: it takes the prescribed circulation or flux, and gives minus the dual quantity.

    Args:
        layout: Their rows.
        tensors: The coefficient in each cell.
        method: Which block each vertex gets.
        conditions: Of the boundaries.

    Attributes:
        fixed: Whether each dof is constrained.
    """

    layout: VertexLayout

    def __init__(
        self, layout: VertexLayout, tensors: Array, method: Method, conditions: Conditions
    ) -> None:
        grid, offsets = layout.grid, layout.offsets
        name, stabilization = method.checked(grid.comm)
        constrained, resistance, cut = conditions
        self.fixed = constrained.take(layout.entities)
        series: Array = np.zeros(0)
        if resistance is not None and resistance.any():
            series = resistance.take(layout.entities)
        altered = layout.any_in_block(self.fixed) | layout.any_in_block(np.flatnonzero(series))

        piecewise = _piecewise_vertices(grid, tensors, name, cut)
        explicit, factors = grid.complete & ~piecewise, layout.primal_factors()
        flat = local.explicit_factors(layout.corners, tensors, stabilization, explicit, factors)
        flat = _agreed_flat(grid, flat, name)
        if name == "hybrid":
            piecewise, explicit = piecewise | flat, explicit & ~flat
        _, entries = storage = layout.dense_storage(piecewise | altered)
        if piecewise.any():
            local.add_corner_masses(layout.corners, tensors, factors, piecewise, *storage)
            dense.exchange_pivots(offsets, ~self.fixed, piecewise, *storage)
            entries *= -1
        if altered.any():
            local.expand_factors(offsets, factors, explicit & altered, *storage)
            dense.exchange_pivots(offsets, self.fixed, explicit & altered, *storage)
        if series.any():
            dense.add_in_series(offsets, series, *storage)
        super().__init__(layout, factors, storage)

    def weigh(self, weights: Array) -> None:
        """Multiply what each vertex conducts by its weight, and divide its resistances by that."""
        roots = np.sqrt(weights)[self.layout.block_of_dof]
        self.factors *= roots[:, None]
        self.factors[:, local.D] *= roots
        factors = np.where(self.fixed, 1 / roots, roots)
        dense.scale(self.layout.offsets, factors, self.starts, self.dense)

    def isolate_constraints(self, diagonal: float) -> None:
        """Make the rows and columns of constrained entities those of a multiple of the identity."""
        if self.fixed.any():
            share = diagonal / (self.layout.numbering.dim + 1)
            dense.clear_dofs(self.layout.offsets, self.fixed, share, self.starts, self.dense)

    def loads(self, field: Array) -> Array:
        """The dual quantity in each dof, from a vector at each corner of each cell."""
        return local.corner_loads(
            self.layout.corners, self.layout.grid.corners, self.factors, field.reshape(-1, 3)
        )
