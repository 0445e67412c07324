"""The auxiliary differential equations of a PML: chains of first-order filters, in SIMD batches."""

import numpy as np

from ..._jit import kernel
from ..._simd import (
    LANES,
    gather,
    load,
    multiply_add,
    prefetch,
    scatter_add,
    simd_batches,
    splat,
    store,
)
from ..._types import Array
from ...grid.keys import KeyedEntries, mix


@kernel
def _step_chains(
    tables: tuple[Array, Array, Array, Array, Array],
    states: Array,
    has_weights: tuple[bool, bool, bool],
    given: Array,
    result: Array,
) -> None:
    """Step all chains on the field in ``given``, and add their outputs to ``result``."""
    indices, basis, weights, counts, sections = tables
    of_output, of_change, of_input = has_weights
    zero, one, minus, at, weight = splat(0.0), splat(1.0), splat(-1.0), 0, 0
    for batch in range(len(indices)):
        first = 3 * LANES * batch
        a, b, c = (
            gather(given, indices, first),
            gather(given, indices, first + 4),
            gather(given, indices, first + 8),
        )
        out_a = out_b = out_c = zero
        for axis in range(3):
            row = 3 * first + 3 * LANES * axis
            prefetch(basis, row + 256)
            u, v, w = load(basis, row), load(basis, row + 4), load(basis, row + 8)
            x = y = multiply_add(u, a, multiply_add(v, b, multiply_add(w, c, zero)))
            before = after = zero  # the chain's answers to no input, in this step and the next
            for _ in range(counts[batch, axis]):
                prefetch(sections, 2 * at + 256)
                prefetch(states, at + 128)
                gain, decay, state = (
                    load(sections, 2 * at),
                    load(sections, 2 * at + 4),
                    load(states, at),
                )
                driven = multiply_add(gain, y, zero)
                added = multiply_add(one, driven, state)
                following = multiply_add(decay, added, driven)
                store(states, at, following)
                y = multiply_add(one, added, y)
                before = multiply_add(gain, before, multiply_add(one, before, state))
                after = multiply_add(gain, after, multiply_add(one, after, following))
                at += LANES
            prefetch(weights, weight + 128)
            out = zero
            if of_output:
                out, weight = multiply_add(load(weights, weight), y, out), weight + LANES
            if of_change:
                change = multiply_add(minus, before, after)
                out, weight = multiply_add(load(weights, weight), change, out), weight + LANES
            if of_input:
                out, weight = multiply_add(load(weights, weight), x, out), weight + LANES
            out_a, out_b, out_c = (
                multiply_add(u, out, out_a),
                multiply_add(v, out, out_b),
                multiply_add(w, out, out_c),
            )
        scatter_add(result, indices, first, out_a)
        scatter_add(result, indices, first + 4, out_b)
        scatter_add(result, indices, first + 8, out_c)


class FilterChains:
    """Products of ``(p + zero) / (p + pole)``, with ``p = d/dt``, under the trapezoidal rule.

    Each Cartesian component at each point has a chain of such sections.

    Args:
        zeros: Shape (points, 3, sections).
        poles: In the same shape. A section whose pole is its zero costs nothing.
        scales: A constant factor on each chain, shape (points, 3).
        dt: The time step.

    Attributes:
        gains: Each chain's immediate answer to its input, shape (points, 3).
        states: One number for each section that is in use, in the order of the kernel.
    """

    def __init__(self, zeros: Array, poles: Array, scales: Array, dt: float) -> None:
        gains, decays = (zeros - poles) / (2 / dt + poles), (2 / dt - poles) / (2 / dt + poles)
        self.gains, self._scales = scales * np.prod(1 + gains, axis=2), scales
        is_used = (gains != 0).reshape(len(gains), 3 * gains.shape[2])
        self._order = np.argsort(is_used @ 2 ** np.arange(is_used.shape[1]), kind="stable")
        sections = simd_batches(np.stack([gains, decays], axis=3)[self._order])
        self._is_used = sections[..., 0, :].any(axis=3)
        self._counts = self._is_used.sum(axis=2).astype(np.uint8)
        self._sections = sections[self._is_used]
        self.states = np.zeros(len(self._sections) * LANES)

    def bind(
        self,
        indices: Array,
        basis: Array,
        now: Array,
        ahead: Array | None = None,
        *,
        less_input: bool = False,
    ) -> None:
        """Say how `apply` reads and writes.

        Args:
            indices: The entries of a vector that give each point's field, shape (points, n).
            basis: The field of a 1 in each, shape (points, n, 3).
            now: The weight of each output, shape (points, 3).
            ahead: That of this step's change in the part of each output that is known in advance.
            less_input: Whether ``now`` weighs the output less the input.
        """
        missing = 3 - indices.shape[1]
        indices = np.pad(indices, [(0, 0), (0, missing)]).astype(np.uint32)
        basis = np.pad(basis, [(0, 0), (0, missing), (0, 0)]).swapaxes(1, 2)
        nothing = np.zeros(now.shape)
        of_change = nothing if ahead is None else ahead * self._scales
        weights = np.stack([now * self._scales, of_change, -now if less_input else nothing], axis=2)
        is_needed = weights.any(axis=(0, 1))  # the kernel waits for memory, so zeros are left out
        tables = (indices, basis, weights[..., is_needed])
        batches = (simd_batches(each[self._order]) for each in tables)
        self._tables = (*batches, self._counts, self._sections)
        self._has_weights = tuple(is_needed.tolist())

    def apply(self, given: Array, result: Array) -> None:
        """Take a step on the field in one vector, and add the weighted outputs to another."""
        _step_chains(self._tables, self.states, self._has_weights, given, result)

    def entries(self, keys: Array, counted: Array, unit: float) -> KeyedEntries:
        """Return the keys of `states`.

        Args:
            keys: Those of the points.
            counted: Whether this rank stores each point.
            unit: The factor on the field in the vector that `apply` is given.
        """
        batches, axes, sections = np.nonzero(self._is_used)
        rows, lanes = np.nonzero(self._sections[:, 0])
        points = self._order[LANES * batches[rows] + lanes]
        numbers = (axes * self._is_used.shape[2] + sections)[rows].astype(np.uint64)
        scales = np.full((len(rows), 1, 1), 1 / unit)
        indices = (LANES * rows + lanes)[:, None]
        return KeyedEntries(mix(keys[points] + numbers), indices, scales, counted[points])
