"""Ohmic currents in a volume."""

import numpy as np

from ..._types import Array
from ...mass.local import SAME_MATERIAL
from ..operator import MaxwellOperator
from ..operator.points import Points
from .field import WaveField
from .state import State
from .term import AddedMass, Term


class Conduction(Term):
    """The current ``sigma E``, for tensors of the shape (points, 3, 3) at some lumping points.

    It is the `AuxiliaryCurrent` of a conductance, in dense blocks, which are quicker in a volume.
    """

    mass: AddedMass

    def __init__(self, points: Points, tensors: Array, dt: float) -> None:
        self.mass = AddedMass(points.dofs, dt / 2 * points.masses(tensors))

    def attach(self, field: WaveField, state: State) -> None:
        """Lay out its blocks as the field's are."""
        self._field, (dofs, masses) = field, self.mass
        self._add_loss = field.mass_product(dofs, -2 * masses)
        self._counted = field.indices(np.flatnonzero(field.operator.counted))

    def act(self, t: float, e: Array) -> None:
        """Subtract the current of the E at the start of the step."""
        self._add_loss(e if self.is_body else self._field.values, self._field.d)

    def _added_flux(self) -> Array:
        """Return the mass times E, laid out as the field's ``d``."""
        self._add_loss(self._field.values, loss := np.zeros(len(self._field.d)))
        return loss / -2

    def energy(self) -> float:
        """Return minus its part of ``d . e``, since it stores no energy."""
        return -float(self._added_flux()[self._counted] @ self._field.values[self._counted])

    def resume(self, t: float) -> None:
        """Add the mass times the new E to the flux."""
        self._field.d += self._added_flux()


def split_conductivity(
    operator: MaxwellOperator, sigma: Array, is_altered: Array
) -> tuple[Array, Points, Array]:
    """Find the blocks in which the flux simply decays, which is cheaper than a `Conduction`.

    There the conductivity is one multiple of the permittivity, and no other term acts.

    Args:
        operator: The discretisation.
        sigma: The conductivity, shape (cells, points or 1, 3, 3).
        is_altered: Whether another term acts in each block.

    Returns:
        The rate of decay in each block, or 0; and the other conducting points, with their tensors.
    """
    points = operator.volume_points(np.arange(len(sigma)))
    sigma, epsilon = points.read(sigma), points.read(operator.permittivity)
    ratios = np.einsum("pii->p", sigma) / np.einsum("pii->p", epsilon)
    misfit = np.abs(sigma - ratios[:, None, None] * epsilon).max(axis=(1, 2))
    is_multiple = misfit <= SAME_MATERIAL * sigma.max(axis=(1, 2))
    blocks = operator.blocks.layout.block_of_dof[points.dofs[:, 0]]
    rates, least = np.zeros(len(is_altered)), np.full(len(is_altered), np.inf)
    np.maximum.at(rates, blocks, ratios)
    np.minimum.at(least, blocks, np.where(is_multiple, ratios, 0.0))
    is_uneven = is_altered | (rates - least > SAME_MATERIAL * rates)
    chosen = is_uneven[blocks] & (ratios > 0)
    return np.where(is_uneven, 0.0, rates), points.take(chosen), sigma[chosen]
