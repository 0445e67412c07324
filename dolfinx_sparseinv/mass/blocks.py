"""The blocks of all dual cells on a rank, and the two matrices that are their sum."""

import functools
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from .._collective import choice, collective, first_place, positive_number, sum_by, warn
from .._types import Array
from ..grid import simplex
from ..grid.bodies import components
from ..grid.neighbours import Halo
from ..grid.stars import Numbering, Stars
from ..linalg.matrices import check_index_range, from_csr
from ..linalg.shell import symmetric_operator
from . import local, products

METHODS = ("hybrid", "piecewise", "average")


class Slots:
    """The edges or faces at every complete vertex, in ascending order.

    Attributes:
        offsets: Where each vertex's slots start.
        entities: The entity in each slot.
        vertices: The vertex of each slot.
        entity_vertices: The vertices of each entity.
        slot_of: Each entity's slot at each of its vertices; -1 at an incomplete one.
        at_corner: For each corner of a cell, its three entities and its place in each.
        corners: All that the kernels need of the grid.
    """

    def __init__(self, stars: Stars, numbering: Numbering) -> None:
        self.stars = stars
        self.numbering = numbering
        self.entity_vertices = stars.vertices_of(numbering)
        self.offsets, places = stars.group_by_vertex(self.entity_vertices)
        self.size = len(places)
        self.sizes = np.diff(self.offsets).astype(np.int64)
        self.entities = places // np.int32(numbering.dim + 1)
        self.vertices = np.repeat(np.arange(len(self.sizes), dtype=np.int32), self.sizes)
        self.slot_of = np.full(self.entity_vertices.shape, -1, dtype=np.int32)
        self.slot_of.ravel()[places] = np.arange(self.size, dtype=np.int32)
        entities = simplex.ENTITIES[numbering.dim]
        self.at_corner = np.array([np.argwhere(entities == corner) for corner in range(4)])
        slots = local.slots_of_corners(
            stars.corners, numbering.of_cells, self.slot_of, self.at_corner
        )
        self.corners = local.Corners(
            stars.offsets, stars.corners, slots, self.offsets, stars.volumes
        )

    def any_at_vertex(self, marked: Array) -> Array:
        """Whether each vertex has a marked slot."""
        found = np.zeros(len(self.sizes), dtype=bool)
        found[self.vertices[marked]] = True
        return found

    def falls_apart(self, suspects: Array) -> Array:
        """Which of some vertices have a star whose parts share none of these entities."""
        chosen = np.flatnonzero(np.repeat(suspects, np.diff(self.stars.offsets)))
        corners = self.corners.corner_slots.take(chosen, axis=0)
        root = components(corners, self.size)[corners[:, 0]]
        return self.any_at_vertex(root[root != self.offsets[self.vertices[root]]])

    def dense_storage(self, chosen: Array) -> tuple[Array, Array]:
        """Where each chosen vertex's square block starts, and zeros for all of them."""
        starts = np.concatenate([[0], np.cumsum(self.sizes**2 * chosen)])
        return starts, products.padded(starts[-1])

    def sum(self, values: Array) -> Array:
        """The sum of each entity's slots, complete for those of owned cells."""
        return sum_by(self.entities, values, self.numbering.size)

    def owned(self) -> slice:
        """The slots of owned vertices, which no other rank counts."""
        return slice(0, self.offsets[self.stars.vertices.num_owned])


def _agreed_flat(stars: Stars, flat: Array, method: str) -> Array:
    """Where the explicit block fails. Each vertex's owner decides, so that all ranks agree."""
    flat[stars.vertices.num_owned :] = False
    if method == "average" and (where := first_place(stars.comm, stars.x[flat])):
        warn(
            f"{stars.comm.allreduce(np.count_nonzero(flat))} dual cells, such as that at {where}, "
            'are too flat or too anisotropic for method="average", which can give false '
            'resonances and currents far too small there; use "hybrid"'
        )
    return stars.vertices.halo.update(flat) & stars.complete


class Blocks:
    """The inverse mass block of every complete vertex.

    A block is stored as ``diag(d) + P W^T + W P^T``, or as a dense matrix where it is piecewise,
    constrained or in series with a resistance. A constrained slot has its input and output
    exchanged: it takes the prescribed circulation or flux, and gives minus the dual quantity.

    Args:
        slots: Their rows.
        tensors: The coefficient in each cell.
        method: One of `METHODS`.
        stabilization: Factor of the stabilisation in explicit blocks.
        unit: The unknown that stands for a unit circulation or flux.
        constrained: Whether each entity is eliminated.
        resistance: Added, for each entity, to the diagonal of the mass in each of its slots.
        cut: Vertices at which the field may jump, whatever the materials.
    """

    def __init__(
        self,
        slots: Slots,
        tensors: Array,
        method: str,
        stabilization: float = 1.0,
        *,
        unit: float = 1.0,
        constrained: Array | None = None,
        resistance: Array | None = None,
        cut: Array | None = None,
    ) -> None:
        stars, offsets = slots.stars, slots.offsets
        with collective(stars.comm):
            choice("method", method, METHODS)
            stabilization = positive_number("stabilization", stabilization)
        self.slots = slots
        piecewise = np.full(len(slots.sizes), method == "piecewise")
        if method == "hybrid" and np.any(tensors[1:] != tensors[:-1]):
            piecewise = local.material_jumps(stars.offsets, stars.corners, tensors)
        if cut is not None:
            piecewise |= cut
        piecewise &= stars.complete
        explicit = stars.complete & ~piecewise
        self.fixed = (
            np.zeros(slots.size, bool) if constrained is None else constrained.take(slots.entities)
        )
        series: Array = np.zeros(0)
        if resistance is not None and resistance.any():
            series = resistance.take(slots.entities)
        altered = slots.any_at_vertex(self.fixed) | slots.any_at_vertex(np.flatnonzero(series))

        self.factors = np.zeros((slots.size, 7))  # NumPy's pages are larger than Numba's
        local.primal_factors(stars.x, slots.entity_vertices, slots.entities, unit, self.factors)
        flat = local.explicit_factors(slots.corners, tensors, stabilization, explicit, self.factors)
        flat = _agreed_flat(stars, flat, method)
        if method == "hybrid":
            piecewise, explicit = piecewise | flat, explicit & ~flat
        self.starts, self.dense = storage = slots.dense_storage(piecewise | altered)
        if piecewise.any():
            local.add_corner_masses(slots.corners, tensors, self.factors, piecewise, *storage)
            local.sweep(offsets, ~self.fixed, piecewise, *storage)
            self.dense *= -1
        if altered.any():
            local.expand_factors(offsets, self.factors, explicit & altered, *storage)
            local.sweep(offsets, self.fixed, explicit & altered, *storage)
        if series.any():
            local.add_in_series(offsets, series, *storage)
        with collective(stars.comm):
            if not np.isfinite(self.factors.sum() + self.dense.sum()):
                raise ValueError("the coefficient or the cell sizes overflow double precision")

        scratch = np.zeros(slots.sizes.max(initial=0) + 3)
        self.packed = products.Packed(offsets.view(np.uint32), self.factors, *storage, scratch)
        self.by_entity = slots.entities.view(np.uint32)
        self.by_slot = np.arange(slots.size, dtype=np.uint32)

    def isolate_constraints(self, diagonal: float) -> None:
        """Make the rows and columns of constrained entities those of a multiple of the identity."""
        if self.fixed.any():
            share = diagonal / (self.slots.numbering.dim + 1)
            local.clear_slots(self.slots.offsets, self.fixed, share, self.starts, self.dense)

    def add_product(self, sources: Array, x: Array, targets: Array, y: Array) -> None:
        """Add all products to ``y``; ``x`` and ``y`` are each indexed `by_entity` or `by_slot`."""
        self.packed.add_product(sources, x, targets, y)

    def apply(self, values: Array) -> Array:
        """Each block times the values in its own slots."""
        result = np.zeros_like(values)
        self.add_product(self.by_slot, values, self.by_slot, result)
        return result

    def loads(self, field: Array) -> Array:
        """The dual quantity in each slot, from a vector at each corner of each cell."""
        return local.corner_loads(self.slots.corners, self.factors, field.reshape(-1, 3))

    def dense_copy(self, chosen: Array) -> Array:
        """The chosen vertices' blocks, laid out as by `Slots.dense_storage`."""
        starts, dense = self.slots.dense_storage(chosen)
        is_dense = np.diff(self.starts) > 0
        local.expand_factors(self.slots.offsets, self.factors, chosen & ~is_dense, starts, dense)
        dense[np.repeat(is_dense, np.diff(starts))] = self.dense[
            np.repeat(chosen, np.diff(self.starts))
        ]
        return dense

    def assemble(self) -> PETSc.Mat:
        """The sum of the blocks as an AIJ matrix."""
        return self._assembler()()

    def _assembler(self) -> Callable[[], PETSc.Mat]:
        """What assembles the matrix, and holds nothing that it does not need for that."""
        slots = self.slots
        tables = slots.entities, slots.entity_vertices, slots.slot_of
        return functools.partial(_assemble, slots.numbering.halo, self.packed, *tables)

    def operator(self) -> PETSc.Mat:
        """The sum of the blocks as a matrix-free Mat, with one exchange per product."""
        halo, packed, entities = self.slots.numbering.halo, self.packed, self.by_entity
        extended, result = np.zeros((2, halo.size), dtype=PETSc.ScalarType)
        buffer = np.zeros(len(halo.shared), dtype=PETSc.ScalarType)

        def action(x: PETSc.Vec, y: PETSc.Vec) -> None:
            if halo.comm.size == 1:
                y.zeroEntries()
                packed.add_product(entities, x.array_r, entities, y.array_w)
                return
            extended[: halo.num_owned] = x.array_r
            halo.update(extended, buffer)
            result.fill(0)
            packed.add_product(entities, extended, entities, result)
            y.array_w[:] = result[: halo.num_owned]

        diagonal = packed.diagonal(entities, halo.size)[: halo.num_owned]
        return symmetric_operator(halo.comm, action, diagonal, self._assembler())


def _assemble(
    halo: Halo, packed: products.Packed, entities: Array, entity_vertices: Array, slot_of: Array
) -> PETSc.Mat:
    # Pages of the arrays beyond the last entry are never touched, and so never allocated.
    most = int(np.diff(packed.offsets)[entity_vertices[: halo.num_owned]].sum(dtype=np.int64))
    check_index_range(halo.comm, halo.size_global, most)
    offsets = np.zeros(halo.num_owned + 1, dtype=PETSc.IntType)
    columns, values = np.empty(most, PETSc.IntType), np.empty(most, PETSc.ScalarType)
    unsigned = (table.view(np.uint32) for table in (entities, entity_vertices, slot_of))
    products.merge_rows(*packed, *unsigned, offsets, columns, values)
    return from_csr(halo.comm, halo.num_owned, offsets, columns, values, halo.ghosts)
