"""Kernels that invert and alter small dense blocks, which lie one after another in an array."""

import numpy as np

from .._jit import kernel
from .._types import Array


@kernel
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
def sweep(offsets: Array, pivots: Array, chosen: Array, starts: Array, dense: Array) -> None:
    """Exchange input and output at the pivot slots of the chosen blocks.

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
def clear_slots(offsets: Array, slots: Array, value: float, starts: Array, dense: Array) -> None:
    """Zero the rows and columns of some slots, and put a value on their diagonal."""
    for vertex in range(len(offsets) - 1):
        size, start = offsets[vertex + 1] - offsets[vertex], starts[vertex]
        if start == starts[vertex + 1]:
            continue
        for i in range(size):
            if slots[offsets[vertex] + i]:
                for j in range(size):
                    dense[start + i * size + j] = dense[start + j * size + i] = 0.0
                dense[start + i * size + i] = value
