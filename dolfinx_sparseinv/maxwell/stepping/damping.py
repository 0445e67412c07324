"""The curl-curl product in cells where B decays, as it does under a magnetic conductivity.

At each point B has coordinates in which its energy is a sum of squares. If it has several, the
last lies along a given normal, and does not decay. The curl of leapfrog's vector potential never
decays, so the part that has is kept here.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from ..._jit import kernel
from ..._simd import (
    LANES,
    aligned_zeros,
    from_simd_batches,
    load,
    multiply_add,
    prefetch,
    simd_batches,
    splat,
    store,
)
from ..._types import Array
from ...grid.keys import KeyedEntries
from ...grid.plane import UNSYMMETRIC
from ..operator import MaxwellOperator
from ..operator.curl_kernels import (
    add_batch_forces,
    curl_kernel,
    flux_rule,
    kernel_key,
    write_batch_curls,
)
from ..operator.layouts import point_keys


@cache
def _damped_product(components: int, degree: int) -> Callable[..., None]:
    """Return the kernel that adds ``C^T M B`` to ``y``, for B as ``C x`` less what has decayed."""

    @kernel
    def add_product(
        table: Array, axes: Array, losses: Array, states: Array, scratch: Array, x: Array, y: Array
    ) -> None:
        count, zero, minus = losses.shape[1], splat(0.0), splat(-1.0)
        for batch in range(len(table)):
            for k in range(0, table.shape[1] * LANES, 16):
                prefetch(table, (batch + 4) * table.shape[1] * LANES + k)
            write_batch_curls(components, degree, table, batch, x, scratch, 0)
            for point in range(count):
                at, here = LANES * (batch * count + point), LANES * point
                prefetch(losses, at + 128)
                prefetch(states, 2 * at + 256)
                lost = load(losses, at)
                first = LANES * (batch * axes.shape[1] + min(point, axes.shape[1] - 1))
                if components == 1:
                    u, state = load(axes, first), load(states, at)
                    whole = multiply_add(u, load(scratch, here), multiply_add(minus, state, zero))
                    decayed = multiply_add(lost, whole, zero)
                    store(states, at, multiply_add(splat(2.0), decayed, state))
                    store(scratch, here, multiply_add(u, multiply_add(minus, decayed, whole), zero))
                    continue
                first, here, at = components**2 * first, components * here, (components - 1) * at
                prefetch(axes, first + 144 + 8 * point)
                a, b = load(scratch, here), load(scratch, here + 4)
                c = load(scratch, here + 8) if components > 2 else zero
                out_a = out_b = out_c = zero
                for axis in range(components):
                    row = first + components * LANES * axis
                    u, v = load(axes, row), load(axes, row + 4)
                    w = load(axes, row + 8) if components > 2 else zero
                    flux = multiply_add(u, a, multiply_add(v, b, multiply_add(w, c, zero)))
                    if axis < components - 1:
                        state = load(states, at + LANES * axis)
                        flux = multiply_add(minus, state, flux)
                        decayed = multiply_add(lost, flux, zero)
                        state = multiply_add(splat(2.0), decayed, state)
                        store(states, at + LANES * axis, state)
                        flux = multiply_add(minus, decayed, flux)
                    out_a, out_b = multiply_add(u, flux, out_a), multiply_add(v, flux, out_b)
                    out_c = multiply_add(w, flux, out_c)
                store(scratch, here, out_a)
                store(scratch, here + 4, out_b)
                if components > 2:
                    store(scratch, here + 8, out_c)
            add_batch_forces(components, degree, table, batch, scratch, 0, y, True)

    return add_product


def _decaying_axes(operator: MaxwellOperator) -> int:
    return max(operator.flux.shape[2] - 1, 1)


class DampedCells:
    """One of `CurlCurl.groups`, for one field.

    With ``k`` half of the rate times the step, and ``b`` the flux that never decays, the midpoint
    rule gives ``B = (b - r) / (1 + k)`` and then adds ``2 k B`` to the state ``r``. The kernel sees
    only the curl of the vector potential, so its state is ``dt`` times ``r`` less the initial B.

    Args:
        operator: The discretisation.
        cells: The group.
        table: Their entries in the field's vectors, shape (batches, functions, lanes).
        rates: Of the decay, shape (cells, points).
        normals: The direction in each cell along which B is spared, shape (cells, 3).
        dt: The time step.

    Attributes:
        states: Shape (batches, points, axes, lanes). While the field is suspended, they are ``dt``
            times the decayed B.
    """

    def __init__(
        self,
        operator: MaxwellOperator,
        cells: Array,
        table: Array,
        rates: Array,
        normals: Array,
        dt: float,
    ) -> None:
        self._operator, self.cells, self._table, self._dt = operator, cells, table, dt
        self._points, self._weights = flux_rule(operator.element)
        self._halves = rates[..., None] * (dt / 2)
        axes = np.linalg.cholesky(operator.stiffness.metrics(cells)).swapaxes(2, 3)
        if (size := axes.shape[2]) > 1:
            normals = np.where(normals.any(axis=1, keepdims=True), normals, UNSYMMETRIC)
            jacobians = operator.grid.maps.jacobians(self._points, cells)
            spared = np.linalg.solve(jacobians.swapaxes(2, 3), normals[:, None, :, None])
            spared = axes @ spared[:, :, :size]
            # The first column of Q lies along the spared flux.
            axes = np.linalg.qr(spared, mode="complete")[0].swapaxes(2, 3)[:, :, ::-1] @ axes
        self._axes, self._decaying = axes, axes[:, :, : _decaying_axes(operator)]
        self.states = simd_batches(np.zeros((*rates.shape, _decaying_axes(operator))))
        self._scratch = aligned_zeros(1, rates.shape[1], size, LANES)
        losses = simd_batches((self._halves / (1 + self._halves))[..., 0])
        self._tables = table, simd_batches(axes), losses
        self._kernel = _damped_product(*kernel_key(operator.element))
        self._initial: Array | float = 0.0

    def add_product(self, a: Array, forces: Array) -> None:
        """Add the cells' part of ``K a`` to the forces, and step the states."""
        self._kernel(*self._tables, self.states, self._scratch, a, forces)

    def _coordinates(self, fluxes: Array) -> Array:
        """Return those that decay, from reference components of the shape (cells, points, n)."""
        return np.einsum("...ij,...j->...i", self._decaying, fluxes)

    def _undamped(self, a: Array) -> Array:
        """Return the coordinates of the B that a vector potential stands for, without decay."""
        curls = np.empty((len(self._table), *self._scratch.shape[1:]))
        curl_kernel(*kernel_key(self._operator.element))(self._table, a, curls)
        return (
            self._coordinates(from_simd_batches(curls, len(self.cells))) / self._dt + self._initial
        )

    def _decayed(self, before: Array) -> Array:
        """Return what B has lost up to the last half step, given `_undamped` of that time."""
        states = from_simd_batches(self.states, len(self.cells)) / self._dt
        return (states + self._initial - self._halves * before) / (1 - self._halves)

    def set_initial_flux(self, fluxes: Array | None) -> Array | None:
        """Take the initial B, shape (cells, points, n), or None.

        Returns:
            The states' part of ``M B``.
        """
        self._initial = 0.0 if fluxes is None else self._coordinates(fluxes)
        if fluxes is None:
            return None
        return np.einsum("...ij,...i->...j", self._decaying, self._initial) * self._weights[:, None]

    def suspend(self, earlier: Array) -> None:
        """Turn the states into the decayed B, given the vector potential half a step ago."""
        self.states[:] = simd_batches(self._dt * self._decayed(self._undamped(earlier)))

    def resume(self, earlier: Array) -> None:
        """Undo `suspend`, for the vector potential and the initial B that the field has now."""
        decayed = from_simd_batches(self.states, len(self.cells)) / self._dt
        states = decayed + self._halves * (self._undamped(earlier) - decayed)
        self.states[:] = simd_batches((states - self._initial) * self._dt)

    def energy(self, earlier: Array, later: Array) -> float:
        """Return what the decay adds to ``B . B / mu`` across a step, in the owned cells."""
        before, after = self._undamped(earlier), self._undamped(later)
        decayed = self._decayed(before)
        changes = np.einsum("cqi,cqi,q->c", decayed, decayed - before - after, self._weights)
        return float(changes[self.cells < self._operator.grid.num_cells].sum())

    def entries(self, first: int) -> KeyedEntries:
        """Return the keys of `states`, which start at an index, and their change to x, y and z."""
        operator, count = self._operator, self.states.shape[2]
        points = operator.stiffness.flux_points(self.cells)
        indices = first + np.arange(self.states.size).reshape(self.states.shape)
        inverses = np.linalg.inv(self._axes)[..., :count]
        inverses = np.broadcast_to(inverses, (*self._halves.shape[:2], *inverses.shape[2:]))
        return KeyedEntries(
            point_keys(operator, points.cells, self._points[points.numbers]),
            from_simd_batches(indices, len(self.cells)).reshape(-1, count),
            points.basis.swapaxes(1, 2) @ inverses.reshape(-1, *inverses.shape[2:]) / self._dt,
            points.cells < operator.grid.num_cells,
        )


def join_states(groups: Sequence[DampedCells]) -> Array:
    """Return one flat array of zeros, of which the groups' states become consecutive parts."""
    sizes = [group.states.size for group in groups]
    states = np.zeros(sum(sizes))
    for group, end, size in zip(groups, np.cumsum(sizes), sizes, strict=True):
        group.states = states[end - size : end].reshape(group.states.shape)
    return states


def joined_entries(groups: Sequence[DampedCells], operator: MaxwellOperator) -> KeyedEntries:
    """Return the keys of the array of `join_states`, whichever group each cell is in."""
    count = _decaying_axes(operator)
    nothing = np.empty(0, np.uint64), np.empty((0, count), int), np.empty((0, 3, count))
    parts, first = [KeyedEntries(*nothing, np.empty(0, bool))], 0
    for group in groups:
        parts.append(group.entries(first))
        first += group.states.size
    return KeyedEntries(*map(np.concatenate, zip(*parts, strict=True)))
