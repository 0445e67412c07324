"""Conductivity and the absorbing boundary, stepped inside each dual cell."""

import numpy as np

from .._types import Array, Field
from ..mass import local
from ..mass.coefficients import cell_tensors
from . import kernels
from .absorbing import surface_losses
from .cavity import Cavity


class Losses:
    """The midpoint rule for ``d' = -L_sigma B d`` in the dual cells that lose energy.

    ``B`` is the lossless block, so the step limit is the lossless one, and the energy can only
    fall. Where the conductivity is a multiple of the permittivity, ``L_sigma B`` is that number.
    """

    def __init__(self, cavity: Cavity, conductivity: Field, marks: Array, dt: float) -> None:
        stars, blocks, slots = cavity.stars, cavity.blocks, cavity.blocks.slots
        conductivity = 0.0 if conductivity is None else conductivity
        sigma = cell_tensors(stars, conductivity, "the conductivity", semidefinite=True)
        pairs, conductances = surface_losses(cavity, marks)

        rate, coupled = self._rates(cavity, sigma)
        coupled |= slots.any_in_block(pairs.ravel())
        alone = np.flatnonzero(((rate > 0) & ~coupled)[slots.block_of_slot])

        starts, loss = slots.dense_storage(coupled)
        local.add_corner_masses(slots.corners, sigma, blocks.factors, coupled, starts, loss)
        np.add.at(loss, slots.dense_places(starts, pairs), conductances)
        inverse_mass = blocks.dense_copy(coupled)
        for size in np.unique(slots.sizes[coupled]):
            entries = starts[:-1][coupled & (slots.sizes == size), None, None]
            entries = entries + np.arange(size * size).reshape(size, size)
            loss[entries] = np.linalg.inv(
                np.eye(size) + dt / 2 * loss[entries] @ inverse_mass[entries]
            )

        self._slots = np.concatenate([np.flatnonzero(coupled[slots.block_of_slot]), alone])
        self._offsets = np.cumsum(np.concatenate([[0], slots.sizes[coupled], np.ones_like(alone)]))
        self._matrices = np.concatenate([loss, 1 / (1 + dt / 2 * rate[slots.block_of_slot[alone]])])
        self._before = np.zeros((len(self._slots), 2))

    @staticmethod
    def _rates(cavity: Cavity, sigma: Array) -> tuple[Array, Array]:
        """Conductivity over permittivity at each vertex, and where no one number is that."""
        stars, epsilon = cavity.stars, cavity.permittivity
        low, high = np.zeros((2, stars.vertices.size))
        if not sigma.any():
            return high, np.zeros(len(high), dtype=bool)
        ratio = np.einsum("cii->c", sigma) / np.einsum("cii->c", epsilon)
        misfit = np.abs(sigma - ratio[:, None, None] * epsilon).max(axis=(1, 2))
        aligned = misfit <= local.SAME_MATERIAL * sigma.max(axis=(1, 2))
        cells, starts = stars.corner_cells, stars.offsets[:-1][stars.complete]
        low[stars.complete] = np.minimum.reduceat((ratio * aligned)[cells], starts)
        high[stars.complete] = np.maximum.reduceat(ratio[cells], starts)
        return high, high - low > local.SAME_MATERIAL * high

    def begin(self, d: Array) -> None:
        """Note the fluxes at the start of a step."""
        self._before[:, 0] = d[self._slots]

    def finish(self, d: Array) -> None:
        """Correct the fluxes of a lossless step, in place."""
        if len(self._slots):
            kernels.dissipate(self._slots, self._offsets, self._matrices, self._before, d)
