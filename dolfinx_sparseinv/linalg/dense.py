"""Kernels that invert and alter small dense blocks, which lie one after another in an array."""

import numpy as np

from .._jit import kernel, subroutine
from .._types import Array


@subroutine
def _subtract_outer(block: Array, size: int, row: Array, pivot: int, scale: float) -> None:
    """Copy the pivot's row out, and subtract its outer product times ``scale``."""
    for j in range(size):
        row[j] = block[pivot * size + j]
    for i in range(size):
        left = row[i]
        if left != 0:
            target = block[i * size : (i + 1) * size]
            for j in range(size):
                target[j] -= left * row[j] * scale


@kernel
def exchange_pivots(
    offsets: Array, pivots: Array, chosen: Array, starts: Array, dense: Array
) -> None:
    """Exchange input and output at the pivot dofs of the chosen blocks.

    With ``p`` the pivots, ``[[Bpp, Bpq], [Bqp, Bqq]]`` becomes
    ``[[-inv(Bpp), inv(Bpp) Bpq], [Bqp inv(Bpp), Bqq - Bqp inv(Bpp) Bpq]]``.
    """
    row = np.empty(len(pivots))
    for vertex in range(len(chosen)):
        if not chosen[vertex]:
            continue
        size = offsets[vertex + 1] - offsets[vertex]
        block = dense[starts[vertex] : starts[vertex + 1]]
        for pivot in range(size):
            if pivots[offsets[vertex] + pivot]:
                scale = 1 / block[pivot * size + pivot]
                _subtract_outer(block, size, row, pivot, scale)
                for j in range(size):
                    block[pivot * size + j] = block[j * size + pivot] = row[j] * scale
                block[pivot * size + pivot] = -scale


@kernel
def add_in_series(offsets: Array, resistance: Array, starts: Array, dense: Array) -> None:
    """Turn each dense block ``B`` into ``inverse(inverse(B) + diag(resistance))``."""
    row = np.empty(len(resistance))
    for vertex in range(len(offsets) - 1):
        size = offsets[vertex + 1] - offsets[vertex]
        block = dense[starts[vertex] : starts[vertex + 1]]
        for pivot in range(size):
            added = resistance[offsets[vertex] + pivot]
            if added > 0:
                kept = 1 / (1 + added * block[pivot * size + pivot])
                _subtract_outer(block, size, row, pivot, added * kept)
                for j in range(size):  # the same values, without the cancellation
                    block[pivot * size + j] = block[j * size + pivot] = row[j] * kept


@kernel
def scale(offsets: Array, factors: Array, starts: Array, dense: Array) -> None:
    """Multiply each dof's row and column of the dense blocks by its factor."""
    for vertex in range(len(offsets) - 1):
        first, size = offsets[vertex], offsets[vertex + 1] - offsets[vertex]
        for entry in range(starts[vertex + 1] - starts[vertex]):
            row, column = divmod(entry, size)
            dense[starts[vertex] + entry] *= factors[first + row] * factors[first + column]


@kernel
def clear_dofs(offsets: Array, dofs: Array, value: float, starts: Array, dense: Array) -> None:
    """Zero the rows and columns of some dofs, and put a value on their diagonal."""
    for vertex in range(len(offsets) - 1):
        size, start = offsets[vertex + 1] - offsets[vertex], starts[vertex]
        if start == starts[vertex + 1]:
            continue
        for i in range(size):
            if dofs[offsets[vertex] + i]:
                for j in range(size):
                    dense[start + i * size + j] = dense[start + j * size + i] = 0.0
                dense[start + i * size + i] = value


def invert(
    offsets: Array, fixed: Array, diagonal: float, chosen: Array, starts: Array, dense: Array
) -> None:
    """Invert the chosen blocks on their free dofs. The fixed ones keep only a diagonal entry."""
    exchange_pivots(offsets, ~fixed, chosen, starts, dense)
    np.negative(dense, out=dense, where=np.repeat(chosen, np.diff(starts)))
    clear_dofs(offsets, fixed, diagonal, starts, dense)


def invert_each(matrices: Array) -> Array:
    """Invert symmetric positive definite matrices, shape (count, n, n), from the lower halves."""
    result = np.array(matrices, order="C")
    _invert_each(result)
    return result


@kernel
def _invert_each(matrices: Array) -> None:
    """Invert in place by Gauss-Jordan, on chunks of matrices across which loops vectorise."""
    size, lanes = matrices.shape[1], 32
    work, row = np.ones((size, size, lanes)), np.empty((size, lanes))
    for first in range(0, len(matrices), lanes):
        count = min(lanes, len(matrices) - first)
        for k in range(count):
            for i in range(size):
                for j in range(i + 1):
                    work[i, j, k] = matrices[first + k, i, j]
        for pivot in range(size):
            for j in range(size):
                for k in range(lanes):
                    row[j, k] = work[max(j, pivot), min(j, pivot), k]
            for i in range(size):
                for k in range(lanes):
                    work[max(i, pivot), min(i, pivot), k] = (
                        -1.0 if i == pivot else row[i, k]
                    ) / row[pivot, k]
                for j in range(i + 1 if i != pivot else 0):
                    if j != pivot:
                        scaled, target = work[max(i, pivot), min(i, pivot)], work[i, j]
                        for k in range(lanes):
                            target[k] -= scaled[k] * row[j, k]
        for k in range(count):
            for i in range(size):
                for j in range(i + 1):
                    matrices[first + k, i, j] = matrices[first + k, j, i] = -work[i, j, k]
