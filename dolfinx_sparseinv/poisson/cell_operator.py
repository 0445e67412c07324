"""``G^T H G`` without a matrix, and without a pass through the faces.

An explicit block ``diag(d) + P W^T + W P^T`` on a vertex's faces becomes one on its cells: ``G^T``
takes ``P`` and ``W`` to a third fewer rows, and all the ``d`` of a face add up to one conductance
between its two cells.
"""

import numpy as np
from petsc4py import PETSc

from .._collective import sum_by
from .._jit import kernel
from .._types import Array
from ..linalg.matrices import symmetric_operator
from ..linalg.sweeps import Sweeps
from ..mass.blocks import Blocks
from ..mass.local import D
from ..mass.products import Packed, padded
from .network import Network


@kernel
def _condense(
    faces: Packed, entities: Array, ends: Array, count: int, cells: Packed, nodes: Array
) -> tuple[Array, Array]:
    """Fill in each block on the nodes at the ends of its faces.

    Returns, for each face, the sum of its ``d``, and that of the blocks' entries between its ends.
    """
    conductances, couplings = np.zeros(len(ends)), np.zeros(len(ends))
    beyond = np.zeros(count, dtype=np.uint32)  # one more than the row that a node last had
    rows = np.empty((len(faces.scratch), 2), dtype=np.uint32)
    one, end = np.uint32(1), np.uint32(0)
    for vertex in range(len(cells.offsets) - 1):
        first, last, begin = faces.offsets[vertex], faces.offsets[vertex + 1], end
        for slot in range(first, last):
            for k in range(2):
                node = nodes[end] = ends[entities[slot], k]
                is_new = beyond[node] <= begin
                end = np.uint32(end + is_new)
                beyond[node] = end if is_new else beyond[node]
                rows[slot - first, k] = beyond[node] - one
        cells.offsets[vertex + 1] = end
        entry, start = faces.starts[vertex], cells.starts[vertex]
        if entry == faces.starts[vertex + 1]:
            cells.starts[vertex + 1] = start
            for slot in range(first, last):
                behind, in_front = rows[slot - first, 0], rows[slot - first, 1]
                conductances[entities[slot]] += faces.factors[slot, D]
                for k in range(D):
                    cells.factors[behind, k] += faces.factors[slot, k]
                    cells.factors[in_front, k] -= faces.factors[slot, k]
            for slot in range(first, last):
                behind, in_front = rows[slot - first, 0], rows[slot - first, 1]
                value = 0.0
                for k in range(3):
                    value += cells.factors[behind, k] * cells.factors[in_front, 3 + k]
                    value += cells.factors[behind, 3 + k] * cells.factors[in_front, k]
                couplings[entities[slot]] += value
            continue
        size, num_faces = np.int64(end - begin), np.int64(last - first)
        cells.starts[vertex + 1] = start + size * size
        block, line = cells.dense[start : start + size * size], cells.scratch
        for i in range(num_faces):
            line[:size] = 0.0
            for j in range(num_faces):
                line[rows[j, 0] - begin] += faces.dense[entry + i * num_faces + j]
                line[rows[j, 1] - begin] -= faces.dense[entry + i * num_faces + j]
            for j in range(size):
                block[np.int64(rows[i, 0] - begin) * size + j] += line[j]
                block[np.int64(rows[i, 1] - begin) * size + j] -= line[j]
        for i in range(num_faces):
            entry = np.int64(rows[i, 0] - begin) * size + np.int64(rows[i, 1] - begin)
            couplings[entities[first + i]] += block[entry]
    return conductances, couplings


@kernel
def _add_two_point(ends: Array, conductances: Array, x: Array, y: Array) -> None:
    for face in range(len(ends)):
        current = conductances[face] * (x[ends[face, 0]] - x[ends[face, 1]])
        y[ends[face, 0]] += current
        y[ends[face, 1]] -= current


class CellOperator:
    """The face blocks of the owned vertices, condensed onto the nodes of a network.

    Args:
        network: Its branches are the blocks' faces.
        blocks: Of the conductance ``H``.
        grounded: Cells that leak.

    Attributes:
        leak: What each owned node adds to its diagonal entry.
    """

    def __init__(self, network: Network, blocks: Blocks, grounded: Array) -> None:
        self._network = network
        stars, ends, count = blocks.slots.stars, network.ends, network.ground + 1
        owned = slice(stars.vertices.num_owned + 1)
        # A vertex meets its cells and the ground, and an electrode beyond at most each face.
        most = np.diff(stars.offsets[owned]).astype(np.int64) + 1
        most += np.minimum(blocks.slots.sizes[: len(most)], network.num_electrodes)
        is_dense = np.diff(blocks.starts[owned]) > 0
        self._nodes = np.zeros(most.sum() + 1, dtype=np.uint32)
        self._blocks = Packed(
            np.zeros(len(most) + 1, dtype=np.uint32),
            np.zeros((most.sum(), 7)),
            np.zeros(len(most) + 1, dtype=np.int64),
            padded((most[is_dense] ** 2).sum()),
            np.zeros(most.max(initial=0) + 3),
        )
        self._faces = blocks.slots.numbering
        self._conductances, self._couplings = _condense(
            blocks.packed, blocks.by_entity, ends, count, self._blocks, self._nodes
        )

        diagonal = self._blocks.diagonal(self._nodes, count)
        diagonal += sum_by(ends, np.repeat(self._conductances, 2), count)
        self._diagonal = network.halo.collect(diagonal[:-1])
        self.leak = np.zeros(len(self._diagonal))
        self.leak[: stars.num_cells] = grounded[: stars.num_cells]
        self.leak *= self._diagonal

    def sweeps(self) -> Sweeps:
        """Gauss-Seidel on the part of the matrix that joins owned nodes across a face."""
        ends, size = self._network.ends, len(self._diagonal)
        entries = self._faces.halo.accumulate(self._couplings - self._conductances)
        rows, columns = np.maximum(*ends.T), np.minimum(*ends.T)
        inside = np.flatnonzero(rows < size)
        rows, columns, entries = rows[inside], columns[inside], entries[inside]
        # Without a dominant diagonal a sweep could grow without bound.
        others = sum_by(rows, np.abs(entries), size) + sum_by(columns, np.abs(entries), size)
        return Sweeps(np.maximum(self._diagonal + self.leak, others), rows, columns, entries)

    def matrix(self) -> PETSc.Mat:
        """A matrix-free Mat, with one exchange before a product and one after."""
        halo, ends, nodes = self._network.halo, self._network.ends, self._nodes
        potentials, currents = np.zeros((2, halo.size + 1), dtype=PETSc.ScalarType)
        buffer = np.zeros(len(halo.shared), dtype=PETSc.ScalarType)
        leaky = np.flatnonzero(self.leak)

        def action(x: PETSc.Vec, y: PETSc.Vec) -> None:
            potentials[: halo.num_owned] = x.array_r
            halo.update(potentials[:-1], buffer)
            currents.fill(0)
            currents[leaky] = self.leak[leaky] * potentials[leaky]
            _add_two_point(ends, self._conductances, potentials, currents)
            self._blocks.add_product(nodes, potentials, nodes, currents)
            y.array_w[:] = halo.collect(currents[:-1])

        return symmetric_operator(halo.comm, action, self._diagonal + self.leak)
