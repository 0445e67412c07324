"""Conductivity."""

import numpy as np

from ..._types import Array
from ...mass.local import SAME_MATERIAL
from ..response import Admittance, Responder, Response
from ..schemes.protocol import Cavity


def conduction(
    cavity: Cavity, sigma: Array | None, altered: Array, dt: float
) -> tuple[list[Responder], Array]:
    """Its response, and the rate at which each of the other blocks simply decays.

    That is where the conductivity is one multiple of the permittivity, in blocks not ``altered``.
    """
    layout, rates = cavity.blocks.layout, np.zeros(len(altered))
    if sigma is None or not sigma.any():
        return [], rates
    points = cavity.volume_points(np.arange(len(sigma)))
    sigma, epsilon = points.read(sigma), points.read(cavity.permittivity)
    ratios = np.einsum("pii->p", sigma) / np.einsum("pii->p", epsilon)
    misfit = np.abs(sigma - ratios[:, None, None] * epsilon).max(axis=(1, 2))
    aligned = misfit <= SAME_MATERIAL * sigma.max(axis=(1, 2))
    blocks, least = layout.block_of_slot[points.slots[:, 0]], np.full(len(rates), np.inf)
    np.maximum.at(rates, blocks, ratios)
    np.minimum.at(least, blocks, ratios * aligned)
    uneven = altered | (rates - least > SAME_MATERIAL * rates)
    chosen = uneven[blocks] & (ratios > 0)
    response = Response(cavity, points.take(chosen), sigma[chosen], Admittance(1.0), dt)
    return [response], rates * ~uneven
