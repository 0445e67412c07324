"""Conductivity."""

import numpy as np

from ..._types import Array
from ...mass.local import SAME_MATERIAL
from ..response import Responder
from ..schemes.protocol import Cavity, Fields, Points


class Conduction:
    """The `Responder` whose current is a tensor times E, at some lumping points of cells.

    It is the `Response` of a conductance, stored in dense blocks, which are quicker in a volume.
    """

    is_body = True

    def __init__(self, cavity: Cavity, points: Points, tensors: Array, dt: float) -> None:
        self._layout, self._counted = cavity.blocks.layout, cavity.counted
        self.addition = points.dofs, dt / 2 * points.masses(tensors)

    def attach(self, fields: Fields) -> None:
        """Take the state that it acts on."""
        layout, (dofs, masses) = self._layout, self.addition
        chosen = layout.any_in_block(dofs[:, 0])
        layout.add_shares(storage := layout.dense_storage(chosen), dofs, -2 * masses)
        self._fields, self._places = fields, fields.places(np.arange(layout.size))
        self._add_loss = fields.adder(storage)

    def act(self, e: Array) -> None:
        """Subtract the known half of the current."""
        self._add_loss(e if self.is_body else self._fields.values, self._fields.d)

    def _added(self) -> Array:
        """Its part of ``d``."""
        self._add_loss(self._fields.values, loss := np.zeros(len(self._fields.d)))
        return loss / -2

    def energy(self) -> float:
        """It stores none."""
        return -float(
            self._added()[self._places] * self._counted @ self._fields.values[self._places]
        )

    def memory(self) -> Array:
        """It has none."""
        return np.empty(0)

    def resume(self, memory: Array | None) -> None:
        """Add its part of the mass to ``d``."""
        self._fields.d += self._added()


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
    blocks, least = layout.block_of_dof[points.dofs[:, 0]], np.full(len(rates), np.inf)
    np.maximum.at(rates, blocks, ratios)
    np.minimum.at(least, blocks, ratios * aligned)
    uneven = altered | (rates - least > SAME_MATERIAL * rates)
    chosen = uneven[blocks] & (ratios > 0)
    return [Conduction(cavity, points.take(chosen), sigma[chosen], dt)], rates * ~uneven
