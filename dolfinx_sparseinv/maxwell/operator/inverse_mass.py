"""The inverse mass ``H``, laid out for the second half of a time step.

A vector holds ``width`` fields, 1 or 4, side by side: entry ``i`` of field ``j`` lies at
``width * i + j``.
"""

import abc
from collections.abc import Callable

import numpy as np

from ..._collective import global_any
from ..._jit import kernel, streaming_kernel
from ..._simd import (
    LANES,
    aligned_zeros,
    gather,
    load,
    multiply_add,
    prefetch,
    scatter_add,
    splat,
    store,
)
from ..._types import Array
from ...grid.neighbours import Halo
from ...mass.batches import Batches, batch_product
from ...mass.block_sum import BlockSum


@streaming_kernel
def add_scaled(factor: float, x: Array, y: Array) -> None:
    """Add ``factor * x`` to ``y``, in one pass."""
    for i in range(len(y)):
        y[i] += factor * x[i]


class InverseMass(abc.ABC):
    """What turns the electric flux ``d`` into the unknowns ``e`` of E.

    Attributes:
        halo: The layout of one field's ``e``.
        width: How many fields lie side by side.
        size: The length of one field's ``d``.
    """

    def __init__(self, halo: Halo, width: int, size: int) -> None:
        self.halo, self.width, self.size = halo, width, size

    def force_vector(self, d: Array) -> Array:
        """Return the vector, laid out as ``e``, to which a step adds the circulations of H."""
        return d

    def dof_vector(self, e: Array) -> Array:
        """Return the vector, laid out as ``d``, that `apply` fills with E in the block dofs."""
        return e

    def set_flux(self, owned: Array, d: Array) -> None:
        """Overwrite ``d`` from its owned unknowns, of the shape (unknowns, width). Collective."""
        d[: owned.size], d[owned.size :] = owned.ravel(), 0.0

    @abc.abstractmethod
    def apply(self, d: Array, e: Array, values: Array, step: float, a: Array) -> None:
        """Add the `force_vector` to ``d``; then set ``e = H d`` and add ``step * e`` to ``a``.

        ``values`` is the `dof_vector`. Only the owned entries of ``e`` and ``a`` become right.
        Collective.
        """


class BlockInverse(InverseMass):
    """An `InverseMass` whose ``d`` has an entry for each block dof, on which currents can act.

    Attributes:
        indices: Where each block dof lies in one field's ``d``.
        has_own_values: Whether, on any rank, the `dof_vector` is in use and is not ``e`` itself.
    """

    indices: Array
    has_own_values = False
    _batches: Batches
    _first = 0

    def block_product(
        self, storage: tuple[Array, Array], field: int
    ) -> Callable[[Array, Array], None]:
        """Return what adds some watched blocks times the `dof_vector` to ``d``, in one field."""
        return self._batches.adder(*storage, self._first, self.width, field)

    @abc.abstractmethod
    def dof_values(self, d: Array, e: Array, load: Array | None) -> Array:
        """Return one field's E in all block dofs. Collective.

        Args:
            d: Its flux in each block dof.
            e: Its unknowns.
            load: The part of the flux, on the owned unknowns, that is another mass's; or None.
        """

    def subtract_load(self, d: Array, loads: Array, values: Array) -> None:
        """Make the `dof_vector` that of ``d`` less loads of the shape (owned unknowns, width)."""
        raise NotImplementedError("only an inverse with values of its own needs this")


class BatchedInverse(BlockInverse):
    """The inverse at degree 2, where each unknown is the dof of one block on one rank.

    Args:
        halo: The layout of the unknowns, whose owned part is that of the batches.
        batches: Of this rank's blocks.
        entries: The blocks, from `Batches.pack`.
        width: How many fields lie side by side.
    """

    def __init__(self, halo: Halo, batches: Batches, entries: Array, width: int) -> None:
        super().__init__(halo, width, halo.size)
        self._batches, self._entries, self.indices = batches, entries, batches.indices

    def apply(self, d: Array, e: Array, values: Array, step: float, a: Array) -> None:
        """Send the ghosts' forces to their owners, and multiply by the blocks."""
        if self.halo.comm.size > 1:
            self.halo.collect(d.reshape(-1, self.width) if self.width > 1 else d)
            d[self.width * self.halo.num_owned :] = 0
        self._batches.multiply(self._entries, d, e, self.width, step, a)

    def dof_values(self, d: Array, e: Array, load: Array | None) -> Array:
        """Return one field's unknowns in the order of the block dofs."""
        return e[self.indices]


class EdgeInverse(InverseMass):
    """The lossless inverse at degree 1. With no currents, both dofs of an edge share one ``d``."""

    def __init__(self, halo: Halo, blocks: BlockSum, width: int) -> None:
        super().__init__(halo, width, halo.size)
        self._blocks = blocks

    def set_flux(self, owned: Array, d: Array) -> None:
        """Overwrite ``d``, ghosts included, from its owned unknowns."""
        d[:] = self.halo.extend(owned).ravel()

    def apply(self, d: Array, e: Array, values: Array, step: float, a: Array) -> None:
        """Sum the blocks' products on the edges."""
        edges = self._blocks.by_entity
        e.fill(0)
        self._blocks.packed.add_product(edges, d, edges, e, self.width)
        add_scaled(step, e, a)


@streaming_kernel
def _add_to_dofs(edges: Array, forces: Array, d: Array) -> None:
    """Add to the flux in each block dof the force on its edge."""
    for dof in range(len(d)):
        d[dof] += forces[edges[dof]]


@kernel
def _step_watched(
    widths: Array, entries: Array, edges: Array, forces: Array, d: Array, values: Array, e: Array
) -> None:
    """In one pass over some `Batches`: `_add_to_dofs`, ``values = H d``, and their sum on edges."""
    at, first, one = 0, 0, splat(1.0)
    for width in widths:
        for i in range(first, first + LANES * width, LANES):
            prefetch(edges, i + 256)
            prefetch(d, i + 256)
            prefetch(values, i + 256)
            store(d, i, multiply_add(gather(forces, edges, i), one, load(d, i)))
        at = batch_product(entries, at, width, d, values, first)
        for i in range(first, first + LANES * width, LANES):
            scatter_add(e, edges, i, load(values, i))
        first += LANES * width


class VertexInverse(BlockInverse):
    """The inverse at degree 1, where an edge's E is the sum of a dof at each of its ends.

    A rank has the blocks of all vertices of its cells, so it needs no exchange. In ``d`` the plain
    blocks come first. The *watched* ones follow in `Batches`, and only they fill the `dof_vector`.

    Args:
        halo: The layout of the edges.
        blocks: Of the vertices.
        watched: Whether a current reads E in each block.
        width: How many fields lie side by side.
    """

    def __init__(self, halo: Halo, blocks: BlockSum, watched: Array, width: int) -> None:
        is_watched = watched[blocks.layout.block_of_dof]
        self._blocks, self._plain = blocks, blocks.without(watched)
        self._first = int(np.count_nonzero(~is_watched))
        self._batches = Batches(blocks.layout.sizes * watched, [np.flatnonzero(watched)])
        self._entries = self._batches.pack(*blocks.dense_copy(watched))
        super().__init__(halo, width, self._first + self._batches.size)
        self.has_own_values = global_any(halo.comm, watched)
        self.indices = np.cumsum(~is_watched) - 1
        self.indices[is_watched] = self._first + self._batches.indices
        edges = np.zeros(self.size, dtype=np.uint32)
        edges[self.indices] = blocks.by_entity
        self._plain_rows = blocks.by_dof[: self._first], edges[: self._first]
        self._edges = (width * edges[:, None] + np.arange(width)).astype(np.uint32).ravel()
        self._forces = aligned_zeros(halo.size * width)

    def force_vector(self, d: Array) -> Array:
        """Return a vector of zeros on the edges."""
        self._forces.fill(0)
        return self._forces

    def dof_vector(self, e: Array) -> Array:
        """Return a new vector of zeros."""
        return aligned_zeros(self.size * self.width)

    def apply(self, d: Array, e: Array, values: Array, step: float, a: Array) -> None:
        """Give each edge's force to both of its dofs, and sum the blocks' products on the edges."""
        split, (dofs, edges) = self._first * self.width, self._plain_rows
        e.fill(0)
        _add_to_dofs(self._edges[:split], self._forces, d[:split])
        self._plain.add_product(dofs, d, edges, e, self.width)
        if self._batches.size:
            edges, d, values = self._edges[split:], d[split:], values[split:]
            if self.width == 1:
                _step_watched(
                    self._batches.widths, self._entries, edges, self._forces, d, values, e
                )
            else:
                _add_to_dofs(edges, self._forces, d)
                self._batches.multiply(self._entries, d, values, self.width)
                np.add.at(e, edges, values)
        add_scaled(step, e, a)

    def dof_values(self, d: Array, e: Array, load: Array | None) -> Array:
        """Return one field's E in all block dofs, by one more product."""
        if load is not None:
            d = d - self.halo.extend(load).take(self._blocks.by_entity)
        return self._blocks.apply(d)

    def subtract_load(self, d: Array, loads: Array, values: Array) -> None:
        """Multiply the watched blocks again, by ``d`` less the loads."""
        watched = slice(self._first * self.width, None)
        rest = d[watched] - self.halo.extend(loads).take(self._edges[watched])
        self._batches.multiply(self._entries, rest, values[watched], self.width)
