"""``G^T H G`` without a matrix, and without a pass through the faces.

An explicit block ``diag(d) + P W^T + W P^T`` on a vertex's faces becomes one on its cells: ``G^T``
takes ``P`` and ``W`` to a third fewer rows, and all the ``d`` of a face add up to one conductance
between its two cells.
"""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..._collective import sum_by
from ..._jit import kernel, streaming_kernel, subroutine
from ..._simd import prefetch
from ..._types import Array
from ...grid.tables import group
from ...linalg.gauss_seidel import GaussSeidel
from ...linalg.shell import symmetric_operator
from ...mass.blocks import VertexBlocks
from ...mass.local import D, P, W
from ...mass.products import WIDTH, Packed, padded
from .dual_edges import DualEdges

#: How many entries ahead to prefetch.
_AHEAD = 64


@subroutine
def _condense_factors(factors: Array, rows: Array, result: Array, couplings: Array) -> None:
    """``G^T P`` and ``G^T W`` of one block, and their entry between the ends of each face."""
    for face in range(len(factors)):
        behind, in_front = rows[face, 0], rows[face, 1]
        for k in range(D):
            value = factors[face, k]
            result[behind, k] += value
            result[in_front, k] -= value
    for face in range(len(factors)):
        behind, in_front, value = rows[face, 0], rows[face, 1], 0.0
        for k in range(3):
            value += result[behind, P + k] * result[in_front, W + k]
            value += result[behind, W + k] * result[in_front, P + k]
        couplings[face] = value


@subroutine
def _condense_dense(block: Array, rows: Array, result: Array, couplings: Array) -> None:
    """``G^T B G`` of one block, and its entry between the ends of each face."""
    for i in range(len(block)):
        behind, in_front = rows[i, 0], rows[i, 1]
        for j in range(len(block) if behind != in_front else 0):
            value = block[i, j]
            result[behind, rows[j, 0]] += value
            result[behind, rows[j, 1]] -= value
            result[in_front, rows[j, 0]] -= value
            result[in_front, rows[j, 1]] += value
    for i in range(len(block)):
        couplings[i] = result[rows[i, 0], rows[i, 1]]


@kernel
def _condense(
    faces: Packed, entities: Array, ends: Array, count: int, cells: Packed, nodes: Array
) -> Array:
    """Fill in each block on the nodes at the ends of its faces.

    Returns, for each face, the sum of its ``d``, and that of the blocks' entries between its ends.
    """
    sums = np.zeros((len(ends), 2))
    beyond = np.zeros(count, dtype=np.uint32)  # one more than the row that a node last had
    rows, couplings = np.empty((len(faces.scratch), 2), dtype=np.uint32), faces.scratch
    end = np.uint32(0)
    for vertex in range(len(cells.offsets) - 1):
        first, last, begin = faces.offsets[vertex], faces.offsets[vertex + 1], end
        for dof in range(first, last):
            later = entities[np.uint64(min(dof + _AHEAD, len(entities) - 1))]
            prefetch(ends, 2 * later)
            prefetch(sums, 2 * later)
            prefetch(faces.factors, 7 * dof + _AHEAD)
            prefetch(cells.factors, 7 * end + _AHEAD)
            for k in range(2):
                node = nodes[end] = ends[entities[dof], k]
                known = beyond[node]
                end = np.uint32(end + (known <= begin))
                beyond[node] = known = end if known <= begin else known
                rows[dof - first, k] = known - begin - 1

        size, width = np.int64(end - begin), np.int64(last - first)
        source = faces.dense[faces.starts[vertex] : faces.starts[vertex + 1]]
        start = cells.starts[vertex]
        cells.offsets[vertex + 1] = end
        cells.starts[vertex + 1] = start + size * size * (len(source) > 0)
        if len(source):
            block = cells.dense[start : start + size * size].reshape(size, size)
            _condense_dense(source.reshape(width, width), rows, block, couplings)
        else:
            _condense_factors(faces.factors[first:last], rows, cells.factors[begin:end], couplings)
        for dof in range(first, last):
            sums[entities[dof], 0] += 0.0 if len(source) else faces.factors[dof, D]
            sums[entities[dof], 1] += couplings[dof - first]
    return sums


@kernel
def _within(cells: Packed, nodes: Array, groups: Array, pairs: Array, values: Array) -> int:
    """Count the blocks' entries between two nodes of a group, and list as many as there is room."""
    count = 0
    for vertex in range(len(cells.offsets) - 1):
        first, last = np.int64(cells.offsets[vertex]), np.int64(cells.offsets[vertex + 1])
        block = cells.dense[cells.starts[vertex] : cells.starts[vertex + 1]]
        for i in range(first, last):
            group = groups[nodes[i]]
            for j in range(first, i if group >= 0 else first):
                if groups[nodes[j]] != group:
                    continue
                if count < len(values):
                    value = block[(i - first) * (last - first) + j - first] if len(block) else 0.0
                    for k in range(0 if len(block) else 3):
                        value += cells.factors[i, P + k] * cells.factors[j, W + k]
                        value += cells.factors[i, W + k] * cells.factors[j, P + k]
                    pairs[count, 0], pairs[count, 1], values[count] = nodes[i], nodes[j], value
                count += 1
    return count


@streaming_kernel
def _add_two_point(ends: Array, conductances: Array, x: Array, y: Array) -> None:
    for face in range(len(ends)):
        behind, in_front = ends[face, 0], ends[face, 1]
        current = conductances[face] * (x[behind] - x[in_front])
        y[behind] += current
        y[in_front] -= current


class CellOperator:
    """The face blocks of the owned vertices, condensed onto the nodes of the dual edges.

    Args:
        dual_edges: Its branches are the blocks' faces.
        blocks: Of the conductance ``H``.
        shift: Gives what each owned node adds to its diagonal entry, from that entry.
    """

    def __init__(
        self, dual_edges: DualEdges, blocks: VertexBlocks, shift: Callable[[Array], Array]
    ) -> None:
        self._dual_edges = dual_edges
        grid, ends, count = blocks.layout.grid, dual_edges.ends, dual_edges.ground + 1
        owned = slice(grid.vertices.num_owned + 1)
        # A vertex meets its cells and the ground, and an electrode beyond at most each face.
        most = np.diff(grid.offsets[owned]).astype(np.int64) + 1
        most += np.minimum(blocks.layout.sizes[: len(most)], dual_edges.num_electrodes)
        is_dense = np.diff(blocks.starts[owned]) > 0
        self._nodes = np.zeros(most.sum() + 1, dtype=np.uint32)
        self._blocks = Packed(
            np.zeros(len(most) + 1, dtype=np.uint32),
            np.zeros((most.sum(), WIDTH)),
            np.zeros(len(most) + 1, dtype=np.int64),
            padded(int((most[is_dense] ** 2).sum())),
            np.zeros(most.max(initial=0) + 3),
        )
        self._faces = blocks.layout.numbering
        sums = _condense(blocks.packed, blocks.by_entity, ends, count, self._blocks, self._nodes)
        self._entries = sums[:, 1] - sums[:, 0]
        # In the order of their nodes, the branches take half the time in a product.
        first_nodes = np.minimum(*ends.T).view(np.int32)
        self._order = group(first_nodes, dual_edges.ground)[1]
        self._ends, self._conductances = ends.take(self._order, axis=0), sums[self._order, 0]

        diagonal = self._blocks.diagonal(self._nodes, count)
        diagonal += sum_by(self._ends, np.repeat(self._conductances, 2), count)
        self._diagonal = dual_edges.halo.collect(diagonal[:-1])
        self._shift = shift(self._diagonal)

    def sweeps(self) -> GaussSeidel:
        """Return Gauss-Seidel for the part of the matrix that joins owned nodes across a face."""
        ends, size = self._ends, len(self._diagonal)
        entries = self._faces.halo.accumulate(self._entries.copy()).take(self._order)
        sizes = np.abs(entries) * (np.maximum(*ends.T) < size)
        others = sum_by(ends, sizes.repeat(2), self._dual_edges.ground + 1)[:size]
        # Without a dominant diagonal a sweep could grow without bound.
        return GaussSeidel(np.maximum(self._diagonal + self._shift, others), ends, entries)

    def within(self, of_cells: Array) -> tuple[Array, Array, Array]:
        """Return what `entries_within` does for a matrix, given the group of each owned cell."""
        halo, groups = self._dual_edges.halo, np.full(self._dual_edges.ground + 1, -1)
        groups[: len(of_cells)] = of_cells
        halo.update(groups[:-1])
        given = self._blocks, self._nodes, groups
        count = _within(*given, np.empty((0, 2), dtype=np.uint32), np.empty(0))
        _within(*given, pairs := np.empty((count, 2), dtype=np.uint32), values := np.empty(count))
        behind, in_front = groups.take(self._ends).T
        branches = (behind == in_front) & (behind >= 0) & (self._conductances != 0)
        pairs = np.vstack([pairs, self._ends[branches]])
        values = np.append(values, -self._conductances[branches])
        own = np.flatnonzero(of_cells >= 0)
        pairs = np.vstack([pairs, pairs[:, ::-1], np.column_stack([own, own])])
        values = np.concatenate([values, values, (self._diagonal + self._shift)[own]])
        return groups[pairs[:, 0]], halo.global_indices()[pairs], values

    def matrix(self) -> PETSc.Mat:
        """Return a matrix-free Mat, with one exchange before a product and one after."""
        halo, ends, nodes = self._dual_edges.halo, self._ends, self._nodes
        potentials, currents = np.zeros((2, halo.size + 1), dtype=PETSc.ScalarType)
        buffer = np.zeros(len(halo.shared), dtype=PETSc.ScalarType)
        shifted = np.flatnonzero(self._shift)

        def action(x: PETSc.Vec, y: PETSc.Vec) -> None:
            potentials[: halo.num_owned] = x.array_r
            halo.update(potentials[:-1], buffer)
            currents.fill(0)
            currents[shifted] = self._shift[shifted] * potentials[shifted]
            _add_two_point(ends, self._conductances, potentials, currents)
            self._blocks.add_product(nodes, potentials, nodes, currents)
            y.array_w[:] = halo.collect(currents[:-1])

        return symmetric_operator(halo.comm, action, self._diagonal + self._shift)
