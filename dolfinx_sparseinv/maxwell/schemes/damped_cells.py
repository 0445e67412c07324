"""The curl-curl product at degree 2, in cells where B decays.

At each lumping point B has coordinates in which its energy is a sum of squares, and whose last axis
is spared. The state of `SecondOrderFields` never decays, so the part that has is kept here.
"""

from typing import TYPE_CHECKING

import numpy as np

from ..._jit import kernel
from ..._simd import aligned_zeros, load, multiply_add, prefetch, splat, store
from ..._types import Array
from ...mass.batches import LANES
from . import curl_curl

if TYPE_CHECKING:
    from .second_order import SecondOrder


@kernel
def _add_product(
    table: Array, frames: Array, halves: Array, states: Array, scratch: Array, x: Array, y: Array
) -> None:
    """Add ``C^T M B`` to ``y``, where B is ``C x`` less what has decayed, and step the states."""
    count, zero, minus = halves.shape[1], splat(0.0), splat(-1.0)
    for batch in range(len(table)):
        for k in range(0, table.shape[1] * LANES, 16):
            prefetch(table, (batch + 4) * table.shape[1] * LANES + k)
        curl_curl.curl_batch(table, scratch, batch, x, 0)
        for point in range(count):
            at, here = LANES * (batch * count + point), LANES * point
            prefetch(halves, at + 128)
            prefetch(states, 2 * at + 256)
            lost = load(halves, at)
            first = LANES * (batch * frames.shape[1] + min(point, frames.shape[1] - 1))
            if scratch.ndim == 3:  # triangles
                u, state = load(frames, first), load(states, at)
                whole = multiply_add(u, load(scratch, here), multiply_add(minus, state, zero))
                decayed = multiply_add(lost, whole, zero)
                store(states, at, multiply_add(splat(2.0), decayed, state))
                store(scratch, here, multiply_add(u, multiply_add(minus, decayed, whole), zero))
                continue
            prefetch(frames, 9 * first + 144 + 8 * point)
            a, b, c = (
                load(scratch, 3 * here),
                load(scratch, 3 * here + 4),
                load(scratch, 3 * here + 8),
            )
            out_a = out_b = out_c = zero
            for axis in range(3):
                row = 9 * first + 3 * LANES * axis
                u, v, w = load(frames, row), load(frames, row + 4), load(frames, row + 8)
                flux = multiply_add(u, a, multiply_add(v, b, multiply_add(w, c, zero)))
                if axis < 2:
                    state = load(states, 2 * at + LANES * axis)
                    flux = multiply_add(minus, state, flux)
                    decayed = multiply_add(lost, flux, zero)
                    store(states, 2 * at + LANES * axis, multiply_add(splat(2.0), decayed, state))
                    flux = multiply_add(minus, decayed, flux)
                out_a, out_b = multiply_add(u, flux, out_a), multiply_add(v, flux, out_b)
                out_c = multiply_add(w, flux, out_c)
            store(scratch, 3 * here, out_a)
            store(scratch, 3 * here + 4, out_b)
            store(scratch, 3 * here + 8, out_c)
        curl_curl.weighted_force_batch(table, scratch, batch, y, 0)


def _unbatched(batches: Array, count: int) -> Array:
    """The inverse of `curl_curl.abreast`."""
    return np.moveaxis(batches, -1, 1).reshape(-1, *batches.shape[1:-1])[:count]


class DampedCells:
    """Owned cells that all have one metric each, or all have one at each point.

    With ``k`` half of the rate times the step, and ``b`` the flux that never decays, the midpoint
    rule gives ``B = (b - r) / (1 + k)`` and then adds ``2 k B`` to the state ``r``. The kernel sees
    only the curl of E's integral, so its state also holds the B that was loaded.

    Args:
        cavity: The discretisation.
        cells: In the order of the kernel.
        halves: ``k`` at each of their points.
        normals: The direction in each along which B is spared, or zero.

    Attributes:
        shape: That of the coordinates which decay: cells, points and axes.
    """

    def __init__(self, cavity: "SecondOrder", cells: Array, halves: Array, normals: Array) -> None:
        self._cavity, self.cells, self._halves = cavity, cells, halves[..., None]
        frames = np.linalg.cholesky(cavity.curls.metrics(cells)).swapaxes(2, 3)
        if (width := frames.shape[2]) > 1:
            jacobians = cavity.grid.maps.jacobians(cavity.element.points, cells)
            spared = frames @ np.linalg.solve(jacobians.swapaxes(2, 3), normals[:, None, :, None])
            # The first column of Q lies along the spared flux.
            frames = np.linalg.qr(spared, mode="complete")[0].swapaxes(2, 3)[:, :, ::-1] @ frames
        self._frames = frames[:, :, :2]
        self.shape = (*halves.shape, min(width, 2))
        self._states = curl_curl.abreast(np.zeros(self.shape))
        scratch = aligned_zeros(1, halves.shape[1], *[width] * (width > 1), LANES)
        packed = map(curl_curl.abreast, (frames, halves / (1 + halves)))
        self._tables = cavity.batched_table(cells), *packed, self._states, scratch
        self._loaded: Array | float = 0.0

    def add_product(self, a: Array, d: Array) -> None:
        """Take a step."""
        _add_product(*self._tables, a, d)

    def _coordinates(self, b: Array) -> Array:
        """Those that decay, from the coefficients of `Curls` in all cells."""
        return (self._frames @ self._cavity.curls.at_points(b[self.cells])[..., None])[..., 0]

    def decayed(self, before: Array, dt: float) -> Array:
        """What B has lost up to the last half step, given the undamped flux of that time."""
        states = _unbatched(self._states, len(self.cells)) / dt + self._loaded
        return (states - self._halves * self._coordinates(before)) / (1 - self._halves)

    def resume(self, decayed: Array, before: Array, loaded: Array, dt: float) -> Array:
        """Take up such a loss. Returns the forces of the loaded flux that the kernel now exerts."""
        self._loaded = self._coordinates(loaded)
        states = decayed + self._halves * (self._coordinates(before) - decayed)
        self._states[:] = curl_curl.abreast((states - self._loaded) * dt)
        fields = (self._frames.swapaxes(2, 3) @ self._loaded[..., None])[..., 0]
        fields *= self._cavity.element.weights[:, None]
        return np.tensordot(fields, curl_curl.reference_curl(self._cavity.element), axes=2)

    def energy(self, before: Array, after: Array, dt: float) -> float:
        """What the loss changes in the product of the undamped fluxes on either side of a step."""
        decayed = self.decayed(before, dt)
        changes = decayed * (decayed - self._coordinates(before) - self._coordinates(after))
        return float(np.einsum("cqi,q->", changes, self._cavity.element.weights))
