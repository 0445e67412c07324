"""Kernels of a leapfrog step.

The magnetic state of a cell is three numbers ``w = U q``. Here ``q`` holds the fluxes of its
solenoidal field through faces 1 to 3, and ``U^T U`` is the face mass for them, so the energy is
``|w|^2 / 2``. A row of ``factors`` lists the upper triangle of ``U``.
"""

from .._jit import kernel, streaming_kernel
from .._types import Array


@streaming_kernel
def faraday(
    edges: Array, factors: Array, step: float, e: Array, w: Array, circulations: Array
) -> None:
    """Subtract ``step * curl e`` from each cell's state, and add its field's dual circulations."""
    for cell in range(len(edges)):
        e03, e02, e01 = e[edges[cell, 3]], e[edges[cell, 4]], e[edges[cell, 5]]
        q0 = e[edges[cell, 0]] - e03 + e02
        q1 = e[edges[cell, 1]] - e03 + e01
        q2 = e[edges[cell, 2]] - e02 + e01
        u00, u01, u02 = factors[cell, 0], factors[cell, 1], factors[cell, 2]
        u11, u12, u22 = factors[cell, 3], factors[cell, 4], factors[cell, 5]
        w0 = w[cell, 0] - step * (u00 * q0 + u01 * q1 + u02 * q2)
        w1 = w[cell, 1] - step * (u11 * q1 + u12 * q2)
        w2 = w[cell, 2] - step * u22 * q2
        w[cell, 0], w[cell, 1], w[cell, 2] = w0, w1, w2
        h0, h1, h2 = u00 * w0, u01 * w0 + u11 * w1, u02 * w0 + u12 * w1 + u22 * w2
        circulations[edges[cell, 0]] += h0
        circulations[edges[cell, 1]] += h1
        circulations[edges[cell, 2]] += h2
        circulations[edges[cell, 3]] -= h0 + h1
        circulations[edges[cell, 4]] += h0 - h2
        circulations[edges[cell, 5]] += h1 + h2


@streaming_kernel
def ampere(entities: Array, step: float, circulations: Array, d: Array) -> None:
    """Add each edge's dual circulation, times the step, to the flux in both of its slots."""
    for slot in range(len(d)):
        d[slot] += step * circulations[entities[slot]]


@kernel
def face_fluxes(factors: Array, w: Array, divergence: Array, result: Array) -> None:
    """The four fluxes of each cell, from its state and the sum that they keep."""
    for cell in range(len(w)):
        q2 = w[cell, 2] / factors[cell, 5]
        q1 = (w[cell, 1] - factors[cell, 4] * q2) / factors[cell, 3]
        q0 = (w[cell, 0] - factors[cell, 1] * q1 - factors[cell, 2] * q2) / factors[cell, 0]
        share = divergence[cell] / 4
        result[cell, 0], result[cell, 1] = q0 - q1 + q2 + share, q0 - share
        result[cell, 2], result[cell, 3] = q1 + share, q2 - share


@streaming_kernel
def dissipate(slots: Array, offsets: Array, matrices: Array, before: Array, d: Array) -> None:
    """The midpoint rule for the loss: ``d <- Z (d + before) - before`` on each group of slots.

    ``before`` holds the listed slots' values at the start of the step. A group of one slot is
    a loss that acts on each slot alone.
    """
    entry = 0
    for index in range(len(slots)):
        before[index, 1] = before[index, 0] + d[slots[index]]
    for group in range(len(offsets) - 1):
        for i in range(offsets[group], offsets[group + 1]):
            value = -before[i, 0]
            for j in range(offsets[group], offsets[group + 1]):
                value += matrices[entry] * before[j, 1]
                entry += 1
            d[slots[i]] = value
