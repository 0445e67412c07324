"""Kernels of a leapfrog step at degree 1.

The state ``w = U q`` is that of `Magnetic`. A row of ``factors`` lists the upper triangle of ``U``.
A small table comes as a tuple of rows, whose lengths the compiler knows, so that its loops unroll.
"""

import numpy as np

from ..._jit import inline_kernel, kernel, streaming_kernel
from ..._simd import add, gather, load, multiply_add, prefetch, scatter_add, splat, store
from ..._types import Array
from ..._vectors import Vector, add_scaled, dot
from ...mass.batches import LANES, batch_product

Table = tuple[tuple[float, ...], ...]


@streaming_kernel
def faraday(
    curl: Table, edges: Array, factors: Array, step: float, e: Array, w: Array, circulations: Array
) -> None:
    """Subtract ``step * curl e`` from each cell's state, and add its field's dual circulations."""
    width, size = len(curl), len(curl[0])
    for cell in range(len(edges)):
        entry = 0
        for i in range(width):
            change = 0.0
            for j in range(i, width):
                for k in range(size):
                    change += factors[cell, entry + j - i] * curl[j][k] * e[edges[cell, k]]
            w[cell, i] = value = w[cell, i] - step * change
            for j in range(i, width):
                for k in range(size):
                    circulations[edges[cell, k]] += (
                        factors[cell, entry + j - i] * curl[j][k] * value
                    )
            entry += width - i


@inline_kernel
def _curl(edges: Array, factors: Array, cell: int, e: Array) -> Vector:
    """``U e`` in a tetrahedron."""
    e03, e02, e01 = e[edges[cell, 3]], e[edges[cell, 4]], e[edges[cell, 5]]
    q0 = e[edges[cell, 0]] - e03 + e02
    q1 = e[edges[cell, 1]] - e03 + e01
    q2 = e[edges[cell, 2]] - e02 + e01
    return (
        factors[cell, 0] * q0 + factors[cell, 1] * q1 + factors[cell, 2] * q2,
        factors[cell, 3] * q1 + factors[cell, 4] * q2,
        factors[cell, 5] * q2,
    )


@inline_kernel
def _add_circulations(edges: Array, factors: Array, cell: int, w: Vector, result: Array) -> None:
    """Add ``U^T w`` of a tetrahedron."""
    h0, h1 = factors[cell, 0] * w[0], factors[cell, 1] * w[0] + factors[cell, 3] * w[1]
    h2 = factors[cell, 2] * w[0] + factors[cell, 4] * w[1] + factors[cell, 5] * w[2]
    result[edges[cell, 0]] += h0
    result[edges[cell, 1]] += h1
    result[edges[cell, 2]] += h2
    result[edges[cell, 3]] -= h0 + h1
    result[edges[cell, 4]] += h0 - h2
    result[edges[cell, 5]] += h1 + h2


@streaming_kernel
def faraday_on_tetrahedra(
    edges: Array, factors: Array, step: float, e: Array, w: Array, circulations: Array
) -> None:
    """`faraday` with the curl written out, which `benchmarks/limits.py` finds much quicker."""
    for cell in range(len(edges)):
        state = add_scaled(
            (w[cell, 0], w[cell, 1], w[cell, 2]), -step, _curl(edges, factors, cell, e)
        )
        w[cell, 0], w[cell, 1], w[cell, 2] = state
        _add_circulations(edges, factors, cell, state, circulations)


@streaming_kernel
def damped_faraday(
    edges: Array,
    factors: Array,
    losses: Array,
    step: float,
    e: Array,
    w: Array,
    circulations: Array,
) -> None:
    """`faraday_on_tetrahedra`, with a state that decays under the midpoint rule.

    A row of ``losses`` has the part that half a step takes, and a unit state that is spared.
    """
    for cell in range(len(edges)):
        change = _curl(edges, factors, cell, e)
        before, spared = (
            (w[cell, 0], w[cell, 1], w[cell, 2]),
            (losses[cell, 1], losses[cell, 2], losses[cell, 3]),
        )
        after = add_scaled(before, -step, change)
        both = add_scaled(after, 1.0, before)
        after = add_scaled(after, -losses[cell, 0], add_scaled(both, -dot(both, spared), spared))
        w[cell, 0], w[cell, 1], w[cell, 2] = after
        _add_circulations(edges, factors, cell, after, circulations)


@streaming_kernel
def damped_faraday_on_triangles(
    edges: Array,
    factors: Array,
    losses: Array,
    step: float,
    e: Array,
    w: Array,
    circulations: Array,
) -> None:
    """As `damped_faraday`. B lies across the plane, and so none of it is spared."""
    for cell in range(len(edges)):
        a, b, c = edges[cell, 0], edges[cell, 1], edges[cell, 2]
        after = w[cell, 0] - step * factors[cell, 0] * (e[a] - e[b] + e[c])
        w[cell, 0] = after = after - losses[cell, 0] * (after + w[cell, 0])
        circulations[a] += factors[cell, 0] * after
        circulations[b] -= factors[cell, 0] * after
        circulations[c] += factors[cell, 0] * after


@kernel
def add_stiffness_abreast(edges: Array, factors: Array, e: Array, result: Array) -> None:
    """Add ``U^T U e`` on tetrahedra, for four columns at once."""
    zero, plus, minus = splat(0.0), splat(1.0), splat(-1.0)
    for cell in range(len(edges)):
        e03, e02 = load(e, 4 * edges[cell, 3]), load(e, 4 * edges[cell, 4])
        e01 = load(e, 4 * edges[cell, 5])
        q0 = add(load(e, 4 * edges[cell, 0]), multiply_add(minus, e03, e02))
        q1 = add(load(e, 4 * edges[cell, 1]), multiply_add(minus, e03, e01))
        q2 = add(load(e, 4 * edges[cell, 2]), multiply_add(minus, e02, e01))
        u00, u01, u02 = splat(factors[cell, 0]), splat(factors[cell, 1]), splat(factors[cell, 2])
        u11, u12, u22 = splat(factors[cell, 3]), splat(factors[cell, 4]), splat(factors[cell, 5])
        w0 = multiply_add(u00, q0, multiply_add(u01, q1, multiply_add(u02, q2, zero)))
        w1 = multiply_add(u11, q1, multiply_add(u12, q2, zero))
        w2 = multiply_add(u22, q2, zero)
        h0, h1 = multiply_add(u00, w0, zero), multiply_add(u01, w0, multiply_add(u11, w1, zero))
        h2 = multiply_add(u02, w0, multiply_add(u12, w1, multiply_add(u22, w2, zero)))
        forces = h0, h1, h2, add(h0, h1), multiply_add(minus, h2, h0), add(h1, h2)
        for k in range(6):
            at = 4 * edges[cell, k]
            store(result, at, multiply_add(minus if k == 3 else plus, forces[k], load(result, at)))


@streaming_kernel
def ampere(entities: Array, step: float, circulations: Array, d: Array) -> None:
    """Add each edge's dual circulation, times the step, to the flux in both of its slots."""
    for dof in range(len(d)):
        d[dof] += step * circulations[entities[dof]]


@kernel
def watched_ampere(
    widths: Array,
    entries: Array,
    edges: Array,
    step: float,
    circulations: Array,
    d: Array,
    values: Array,
    e: Array,
) -> None:
    """`ampere` on `Batches`; then E in their slots, which is also added to that on the edges."""
    at, first, factor = 0, 0, splat(step)
    for width in widths:
        for i in range(first, first + LANES * width, LANES):
            prefetch(edges, i + 256)
            prefetch(d, i + 256)
            prefetch(values, i + 256)
            store(d, i, multiply_add(gather(circulations, edges, i), factor, load(d, i)))
        at = batch_product(entries, at, width, d, values, first)
        for i in range(first, first + LANES * width, LANES):
            scatter_add(e, edges, i, load(values, i))
        first += LANES * width


@kernel
def face_fluxes(solenoidal: Table, factors: Array, w: Array, static: Array) -> Array:
    """The fluxes of each cell, from its state and those that never change."""
    result, width = np.empty_like(static), len(solenoidal[0])
    q = np.empty(width)
    for cell in range(len(w)):
        entry = factors.shape[1]
        for i in range(width - 1, -1, -1):
            entry -= width - i
            rest = w[cell, i]
            for j in range(i + 1, width):
                rest -= factors[cell, entry + j - i] * q[j]
            q[i] = rest / factors[cell, entry]
        for face in range(len(solenoidal)):
            flux = static[cell, face]
            for j in range(width):
                flux += solenoidal[face][j] * q[j]
            result[cell, face] = flux
    return result
