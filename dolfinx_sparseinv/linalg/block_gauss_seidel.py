"""Gauss-Seidel sweeps that solve for a small group of unknowns at a time."""

import numpy as np
from petsc4py import PETSc

from .._jit import kernel, streaming_kernel
from .._types import Array
from ..grid.tables import group
from . import dense


@kernel
def _separate(
    csr: tuple[Array, Array, Array], groups: tuple[Array, Array, Array], starts: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the strictly lower block triangle as CSR arrays, and the dense diagonal blocks."""
    (offsets, columns, values), (labels, firsts, members) = csr, groups
    rank, ends = np.empty(len(labels), np.int32), np.zeros(len(labels) + 1, np.uint32)
    rank[members] = np.arange(len(members))
    lower, entries = np.empty(len(columns) // 2, np.uint32), np.empty(len(columns) // 2)
    blocks, count = np.zeros(starts[-1]), 0
    for index in range(len(members)):
        row, label = members[index], labels[members[index]]
        first, size = firsts[label], firsts[label + 1] - firsts[label]
        for entry in range(offsets[row], offsets[row + 1]):
            column = columns[entry]
            if 0 <= column < len(labels):
                if rank[column] < first and count < len(lower):
                    lower[count], entries[count] = column, values[entry]
                    count += 1
                elif labels[column] == label:
                    at = starts[label] + (index - first) * size + rank[column] - first
                    blocks[at] = values[entry]
        ends[index + 1] = count
    return ends, lower, entries, blocks


@streaming_kernel
def _forward(tables: tuple[Array, ...], b: Array, x: Array, residual: Array) -> None:
    firsts, members, starts, inverses, ends, columns, values, work = tables
    for label in range(len(firsts) - 1):
        first, last, at = firsts[label], firsts[label + 1], starts[label]
        for index in range(first, last):
            total = b[members[index]]
            for entry in range(ends[index], ends[index + 1]):
                total -= values[entry] * x[columns[entry]]
            work[index - first] = total
        for index in range(first, last):
            total = 0.0
            for k in range(last - first):
                total += inverses[at] * work[k]
                at += np.uint64(1)
            x[members[index]], residual[members[index]] = total, 0.0
            for entry in range(ends[index], ends[index + 1]):
                residual[columns[entry]] -= values[entry] * total


@streaming_kernel
def _backward(tables: tuple[Array, ...], x: Array, y: Array) -> None:
    firsts, members, starts, inverses, ends, columns, values, work = tables
    for label in range(len(firsts) - 2, -1, -1):
        first, last, at = firsts[label], firsts[label + 1], starts[label]
        for index in range(first, last):
            total = y[members[index]]
            for entry in range(ends[index], ends[index + 1]):
                total -= values[entry] * x[columns[entry]]
            work[index - first] = total
        for index in range(first, last):
            total = 0.0
            for k in range(last - first):
                total += inverses[at] * work[k]
                at += np.uint64(1)
            y[members[index]] = total
            for entry in range(ends[index], ends[index + 1]):
                y[columns[entry]] -= values[entry] * total


class BlockGaussSeidel:
    """One rank's part ``D + L + L^T`` of a symmetric matrix, with ``D`` block diagonal.

    A sweep applies both ``L`` and ``L^T`` while a row is in the cache.

    Args:
        csr: Its rows. Columns are local, and those out of range are left out.
        added: To its diagonal.
        labels: The group of each row, in the order of the sweep.
    """

    def __init__(self, csr: tuple[Array, Array, Array], added: Array, labels: Array) -> None:
        firsts, members = group(labels.astype(np.int32), int(labels.max(initial=-1)) + 1)
        sizes = np.diff(firsts).astype(np.int64)
        starts = np.concatenate([[0], np.cumsum(sizes**2)])
        *lower, blocks = _separate(csr, (labels, firsts, members), starts)
        within = np.arange(len(members)) - firsts[:-1].repeat(sizes)
        blocks[starts[:-1].repeat(sizes) + within * (sizes.repeat(sizes) + 1)] += added[members]
        dense.invert(firsts, np.zeros(len(members), dtype=bool), 0.0, sizes > 0, starts, blocks)
        work = np.empty(sizes.max(initial=0), dtype=PETSc.ScalarType)
        unsigned = firsts.view(np.uint32), members.view(np.uint32), starts.view(np.uint64)
        self._tables = *unsigned, blocks, *lower, work

    def forward(self, b: Array, x: Array, residual: Array) -> None:
        """Solve ``(D + L) x = b``, and give ``-L^T x``."""
        _forward(self._tables, b, x, residual)

    def backward(self, x: Array, y: Array) -> None:
        """Replace ``y`` by the solution for ``y - L x`` with ``D + L^T``."""
        _backward(self._tables, x, y)
