"""Chains of first-order filters on the components of a field at points, four points abreast."""

import numpy as np

from ..._jit import kernel
from ..._simd import gather, load, multiply_add, prefetch, scatter_add, splat, store
from ..._types import Array
from ...mass.batches import LANES
from ..schemes.curl_curl import abreast


@kernel
def _filter(
    tables: tuple[Array, Array, Array, Array, Array],
    states: Array,
    kept: float,
    is_ahead: bool,
    given: Array,
    result: Array,
) -> None:
    places, frames, weights, counts, sections = tables
    zero, one, minus, at = splat(0.0), splat(1.0), splat(-1.0), 0
    for batch in range(len(places)):
        first = 3 * LANES * batch
        a, b, c = (
            gather(given, places, first),
            gather(given, places, first + 4),
            gather(given, places, first + 8),
        )
        out_a = out_b = out_c = zero
        for axis in range(3):
            row = 3 * first + 3 * LANES * axis
            prefetch(frames, row + 256)
            u, v, w = load(frames, row), load(frames, row + 4), load(frames, row + 8)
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
            weight = 3 * first + 3 * LANES * axis
            out = multiply_add(load(weights, weight), y, zero)
            out = multiply_add(load(weights, weight + 8), multiply_add(splat(-kept), x, zero), out)
            if is_ahead:
                out = multiply_add(
                    load(weights, weight + 4), multiply_add(minus, before, after), out
                )
            out_a, out_b, out_c = (
                multiply_add(u, out, out_a),
                multiply_add(v, out, out_b),
                multiply_add(w, out, out_c),
            )
        scatter_add(result, places, first, out_a)
        scatter_add(result, places, first + 4, out_b)
        scatter_add(result, places, first + 8, out_c)


class Filters:
    """Products of ``(p + zero) / (p + pole)``, with ``p = d/dt``, under the trapezoidal rule.

    Args:
        zeros: For each point and component, those of all sections.
        poles: Likewise. A section whose pole is its zero costs nothing.
        scales: For each point and component, a constant factor on its chain.
        dt: The step.

    Attributes:
        gains: Each chain's immediate answer to its input.
        states: What they remember.
    """

    def __init__(self, zeros: Array, poles: Array, scales: Array, dt: float) -> None:
        gains, decays = (zeros - poles) / (2 / dt + poles), (2 / dt - poles) / (2 / dt + poles)
        self.gains, self._scales = scales * np.prod(1 + gains, axis=2), scales
        is_used = (gains != 0).reshape(len(gains), 3 * gains.shape[2])
        self._order = np.argsort(is_used @ 2 ** np.arange(is_used.shape[1]), kind="stable")
        sections = abreast(np.stack([gains, decays], axis=3)[self._order])
        is_used = sections[..., 0, :].any(axis=3)
        self._counts, self._sections = is_used.sum(axis=2).astype(np.uint8), sections[is_used]
        self.states = np.zeros((len(self._sections), LANES))

    def bind(self, places: Array, frames: Array, now: Array, ahead: Array) -> None:
        """Say how `apply` reads and writes.

        Args:
            places: The entries of a vector that give each point's field.
            frames: The field of a 1 in each.
            now: For each point and component, the weight of the output.
            ahead: That of how its part that is known in advance changes in this step.
        """
        missing = 3 - places.shape[1]
        places = np.pad(places, [(0, 0), (0, missing)]).astype(np.uint32)
        frames = np.pad(frames, [(0, 0), (0, missing), (0, 0)]).swapaxes(1, 2)
        weights = np.stack([now * self._scales, ahead * self._scales, now], axis=2)
        tables = (abreast(each[self._order]) for each in (places, frames, weights))
        self._tables, self._is_ahead = (*tables, self._counts, self._sections), bool(ahead.any())

    def apply(self, given: Array, result: Array, kept: float = 1.0) -> None:
        """Take a step, and add to a vector the weighted outputs, less ``kept`` times the inputs."""
        _filter(self._tables, self.states, kept, self._is_ahead, given, result)
