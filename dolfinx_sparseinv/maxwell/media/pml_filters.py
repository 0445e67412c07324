"""The auxiliary differential equations of a PML: chains of first-order filters, in SIMD batches.

The kernel waits for memory. So the filters' constants are rounded to single precision, and the
points of a straight cell share one basis.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from ..._jit import inline_subroutine, kernel
from ..._simd import (
    LANES,
    add,
    aligned_zeros,
    gather,
    load,
    load_singles,
    load_three,
    multiply_add,
    prefetch,
    scatter_add,
    simd_batches,
    splat,
    store,
)
from ..._types import Array
from ...elements.catalogue import Element
from ...grid.keys import KeyedEntries, mix
from ..operator.curl_kernels import add_batch_forces, cold_lines, kernel_key, write_batch_curls

_NO_FLUX = np.zeros((0, 1, 1, LANES))


def rounded(values: Array) -> Array:
    """Return the doubles that single precision holds, whatever their common scale."""
    mantissas, exponents = np.frexp(values)
    return np.ldexp(mantissas.astype(np.float32).astype(np.float64), exponents)


@inline_subroutine
def _dot(row: Any, a: Any, b: Any, c: Any) -> Any:
    return multiply_add(row[0], a, multiply_add(row[1], b, multiply_add(row[2], c, splat(0.0))))


@cache
def _chain_kernel(components: int, degree: int, is_flux: bool) -> Callable[..., None]:
    """Return the kernel that steps all chains on E, or on its curl, and adds their outputs."""
    size = components if is_flux or components == 3 else 3 - components

    @kernel
    def step_chains(
        table: Array,
        ends: Array,
        lines: Array,
        turns: Array,
        frames: Array,
        weights: Array,
        unit: float,
        counts: Array,
        sections: Array,
        states: Array,
        initial: Array,
        scratch: Array,
        x: Array,
        y: Array,
    ) -> None:
        zero, minus, scale, points = splat(0.0), splat(-1.0), splat(unit), counts.shape[1]
        table_row, has_losses = table.size // len(table), weights.shape[3] > 1
        at = weight = line = 0
        for batch in range(len(table)):
            for k in range(0, table_row, 16):
                prefetch(table, (batch + 3) * table_row + k)
            while line < ends[min(batch + 3, len(table) - 1)]:
                prefetch(x, lines[line])
                prefetch(y, lines[line])
                line += 1
            if is_flux:
                write_batch_curls(components, degree, table, batch, x, scratch, 0)
                for k in range(0, scratch.size if len(initial) else 0, LANES):
                    flux = add(load(scratch, k), load(initial, batch * scratch.size + k))
                    store(scratch, k, flux)
            for point in range(points):
                here, turn = LANES * size * point, 9 * point
                first = 9 * LANES * (batch * frames.shape[1] + min(point, frames.shape[1] - 1))
                prefetch(frames, first + 72 + 8 * point)
                if is_flux:
                    a = load(scratch, here)
                    b = load(scratch, here + 4) if size > 1 else zero
                    c = load(scratch, here + 8) if size > 2 else zero
                else:
                    here += batch * table_row
                    p = gather(x, table, here)
                    q = gather(x, table, here + 4) if size > 1 else zero
                    r = gather(x, table, here + 8) if size > 2 else zero
                    a = _dot(load_three(turns, turn, 3), p, q, r)
                    b = _dot(load_three(turns, turn + 1, 3), p, q, r)
                    c = _dot(load_three(turns, turn + 2, 3), p, q, r)
                out_a = out_b = out_c = zero
                for axis in range(3):
                    row = first + 3 * LANES * axis
                    u, v, w = load(frames, row), load(frames, row + 4), load(frames, row + 8)
                    given = out = _dot((u, v, w), a, b, c)
                    # The chain's answers to no input, now and in the next step.
                    before = after = zero
                    for _ in range(counts[batch, point, axis]):
                        prefetch(states, at + 256)
                        prefetch(sections, 2 * at + 512)
                        gain = load_singles(sections, 2 * at)
                        leak = load_singles(sections, 2 * at + 4)
                        state, driven = load(states, at), multiply_add(gain, out, zero)
                        added = add(driven, state)
                        following = multiply_add(leak, added, add(added, driven))
                        store(states, at, following)
                        out = add(added, out)
                        if not is_flux:
                            before = multiply_add(gain, before, add(before, state))
                            after = multiply_add(gain, after, add(after, following))
                        at += LANES
                    prefetch(weights, weight + 256)
                    total = out if is_flux else multiply_add(minus, before, after)
                    total = multiply_add(load_singles(weights, weight), total, zero)
                    weight += 4
                    if has_losses:
                        total = multiply_add(load_singles(weights, weight), out, total)
                        total = multiply_add(load_singles(weights, weight + 4), given, total)
                        weight += 8
                    total = multiply_add(scale, total, zero)
                    out_a, out_b = multiply_add(u, total, out_a), multiply_add(v, total, out_b)
                    out_c = multiply_add(w, total, out_c)
                if is_flux:
                    store(scratch, here, out_a)
                    if size > 1:
                        store(scratch, here + 4, out_b)
                    if size > 2:
                        store(scratch, here + 8, out_c)
                else:
                    for k in range(size):
                        force = _dot(load_three(turns, turn + 3 * k, 1), out_a, out_b, out_c)
                        scatter_add(y, table, here + LANES * k, force)
            if is_flux:
                add_batch_forces(components, degree, table, batch, scratch, 0, y, False)

    return step_chains


def _shared_frames(basis: Array) -> tuple[Array, Array]:
    """Factorise a basis, shape (cells, points, n, 3), into a matrix of each point and a frame.

    The frames have the shape (cells, 1, n, 3), unless the points of some cell need their own.
    """
    identities = np.tile(np.eye(basis.shape[2]), (basis.shape[1], 1, 1))
    if not len(basis):
        return identities, basis
    turns = np.rint(6 * basis[0] @ np.linalg.pinv(basis[0, 0])) / 6  # they are whole sixths
    misfits = np.abs(turns @ basis[:, :1] - basis).max(axis=(1, 2, 3))
    is_shared = (misfits <= 1e-12 * np.abs(basis).max(axis=(1, 2, 3))).all()
    return (turns, basis[:, :1]) if is_shared else (identities, basis)


class FilterChains:
    """Products of ``(p + zero) / (p + pole)``, with ``p = d/dt``, under the trapezoidal rule.

    Each Cartesian component at each point of some cells has a chain of such sections.

    Args:
        zeros: Shape (cells, points, 3, sections).
        poles: In the same shape. A section whose pole is its zero costs nothing.
        dt: The time step.

    Attributes:
        gains: Each chain's immediate answer to its input, shape (cells, points, 3).
        order: That in which the kernel takes the cells, with like chains together.
        states: One number for each section that is in use, in the order of the kernel.
    """

    def __init__(self, zeros: Array, poles: Array, dt: float) -> None:
        sections = np.stack([zeros - poles, -2 * poles], axis=4) / (2 / dt + poles[..., None])
        sections = sections.astype(np.float32)
        self.gains = np.prod(1 + sections[..., 0].astype(np.float64), axis=3)
        is_used = sections[..., 0].any(axis=1).reshape(len(zeros), 3 * zeros.shape[3])
        self.order = np.argsort(is_used @ 2 ** np.arange(is_used.shape[1]), kind="stable")
        sections = simd_batches(sections[self.order])
        self._is_used = sections[..., 0, :].any(axis=4)
        self._counts = self._is_used.sum(axis=3).astype(np.uint8)
        self._sections = sections[self._is_used]
        self.states = aligned_zeros(len(self._sections) * LANES)

    def bind(self, element: Element, table: Array, basis: Array, weights: Array) -> None:
        """Say how `apply` reads and writes.

        Args:
            element: Of E.
            table: The entries of a vector, for the cells in their `order`. For E itself they have
                the shape (batches, points, n, lanes); for its curl, (batches, functions, lanes).
            basis: The field of a 1 in each of those n, or of the curl's components, with the shape
                (cells, points, n, 3).
            weights: `rounded` ones, shape (cells, points, 3, 1 or 3). For a curl, that of the
                output. For E, that of this step's change in the part of the output that is known
                in advance; and any further ones, of the output and of the input.
        """
        is_flux, missing = table.ndim == 3, 3 - basis.shape[2]
        turns, frames = _shared_frames(basis[self.order])
        unit = float(np.ldexp(1.0, np.frexp(np.abs(weights).max(initial=0))[1]))
        self._kernel = _chain_kernel(*kernel_key(element), is_flux)
        self._scratch = aligned_zeros(1, *basis.shape[1:3], LANES)
        table = table.reshape(len(table), math.prod(table.shape[1:-1]), LANES)
        self._tables = (
            table,
            *cold_lines(table if len(table) else np.zeros((1, 1, LANES), np.uint32), 1),
            np.pad(turns, [(0, 0), (0, missing), (0, missing)]),
            simd_batches(np.pad(frames, [(0, 0), (0, 0), (0, missing), (0, 0)]).swapaxes(2, 3)),
            simd_batches((weights[self.order] / unit).astype(np.float32)),
            unit,
            self._counts,
            self._sections,
        )

    def apply(self, given: Array, result: Array, initial: Array | None = None) -> None:
        """Take a step on the field in one vector, and add the weighted outputs to another.

        A curl gets any initial flux added, which has the shape (batches, points, n, lanes).
        """
        if len(self.order):
            initial = _NO_FLUX if initial is None else initial
            self._kernel(*self._tables, self.states, initial, self._scratch, given, result)

    def entries(self, keys: Array, counted: Array, unit: float) -> KeyedEntries:
        """Return the keys of `states`.

        Args:
            keys: Those of the points, shape (cells, points).
            counted: Whether this rank stores each point, in the same shape.
            unit: The factor on the field in the vector that `apply` is given.
        """
        batches, points, axes, sections = np.nonzero(self._is_used)
        rows, lanes = np.nonzero(self._sections[:, 0])
        places = self.order[LANES * batches[rows] + lanes], points[rows]
        numbers = (axes * self._is_used.shape[3] + sections)[rows].astype(np.uint64)
        scales = np.full((len(rows), 1, 1), 1 / unit)
        indices = (LANES * rows + lanes)[:, None]
        return KeyedEntries(mix(keys[places] + numbers), indices, scales, counted[places])
