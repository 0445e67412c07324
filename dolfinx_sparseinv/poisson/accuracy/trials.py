"""The energies of trial fluxes and potentials, integrated exactly on straight cells."""

from typing import NamedTuple

import numpy as np

from ..._collective import global_sum
from ..._types import Array
from ...elements.basis import interpolator, lagrange, mass_of
from ...elements.moments import outflow_basis
from ..conductivity import Conductivity
from ..electrodes.patches import Patches
from ..stiffness.energies import CURVED_DEGREE, Run, run_of, runs


class Trials(NamedTuple):
    """For each terminal, a flux that has no jump or leak, and a continuous potential.

    Attributes:
        outflows: The moments of the flux on the facets of each cell.
        drops: From the first node of each cell to all its nodes.
        contact_drops: From the nodes of each contact to its electrode.
    """

    outflows: Array
    drops: Array
    contact_drops: Array

    def on_sides(self, patches: Patches) -> Array:
        """The outflows of each side."""
        size, (count, cells, width) = patches.grid.cell.size, self.outflows.shape
        by_facet = self.outflows.reshape(count, cells, size, width // size)
        return by_facet[:, patches.cell, patches.face]


def _in_contacts(patches: Patches, trials: Trials, degree: int) -> tuple[Array, Array, Array]:
    """The cell of each owned contact; and its drops and currents, scaled so that squares add up."""
    sides = np.flatnonzero(patches.resistance[patches.owned] > 0)
    (points, parts), facet = patches.rule, patches.facet
    conductances = parts[sides] * (patches.areas[sides] / patches.resistance[sides])[:, None]
    drops = trials.contact_drops[:, : len(sides)] @ interpolator(facet, degree, points).T
    shapes = np.linalg.solve(mass_of(facet, degree - 1), interpolator(facet, degree - 1, points).T)
    currents = trials.on_sides(patches)[:, sides] @ (shapes * patches.reference_weights)
    return patches.cell[sides], drops * np.sqrt(conductances), currents / np.sqrt(conductances)


def energies(
    patches: Patches, conductivity: Conductivity, trials: Trials, degree: int
) -> tuple[Array, Array, Array]:
    """The Gram matrices of potentials and of fluxes, and their distances in each owned cell.

    No rule is exact on a curved cell. There each energy is raised by its distance from that of a
    rule of two degrees less, which is many times its error.
    """
    grid, count = patches.grid, len(trials.drops)
    gradients = lagrange(grid.cell, degree).derivative("grad")
    fluxes, width = outflow_basis(grid.cell, degree), trials.outflows.shape[2]
    # What does not balance in a cell is spread evenly over it.
    evenly = np.full((len(fluxes) - width, width), 1 / grid.cell.size)
    fluxes = fluxes.combined(np.vstack([np.eye(width), evenly]))
    grams, indicators = np.zeros((2, count, count)), np.empty((count, grid.num_cells))

    def add(drops: Array, currents: Array) -> Array:
        for gram, part in zip(grams, (drops, currents), strict=True):
            gram += (flat := part.reshape(count, -1)) @ flat.T
        return np.einsum("tcq,tcq->tc", difference := currents - drops, difference)

    def fields(run: Run) -> tuple[Array, Array]:
        roots = np.linalg.cholesky(run.metrics)
        scale, shape = np.sqrt(run.weights)[:, None, None], (count, len(run.cells), -1)
        slopes = np.tensordot(
            trials.drops[:, run.cells], scale * gradients.values(run.points), (2, 1)
        )
        flows = np.tensordot(
            trials.outflows[:, run.cells], scale * fluxes.values(run.points), (2, 1)
        )
        drops, currents = _times(roots.swapaxes(2, 3), -slopes), _times(np.linalg.inv(roots), flows)
        return drops.reshape(shape), currents.reshape(shape)

    margins = np.zeros((2, count))
    for run in runs(grid, conductivity, 2 * degree, is_flux=False, count=grid.num_cells):
        indicators[:, run.cells] = add(*(fine := fields(run)))
        if grid.maps.bent[run.cells].any():
            rough = fields(run_of(grid, conductivity, run.cells, CURVED_DEGREE - 2, is_flux=False))
            errors = np.abs((np.square(fine).sum(axis=3)) - np.square(rough).sum(axis=3))
            indicators[:, run.cells] += errors.sum(axis=0)
            margins += errors.sum(axis=2)
    cells, drops, currents = _in_contacts(patches, trials, degree)
    np.add.at(indicators.T, cells, add(drops, currents).T)
    of_potentials, of_fluxes = global_sum(grid.comm, grams + margins[..., None] * np.eye(count))
    return of_potentials, of_fluxes, indicators


def _times(matrices: Array, vectors: Array) -> Array:
    if matrices.shape[1] == 1:
        return vectors @ matrices[:, 0].swapaxes(1, 2)
    return np.einsum("cqij,tcqj->tcqi", matrices, vectors)
