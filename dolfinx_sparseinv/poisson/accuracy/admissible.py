"""The energies of admissible fluxes and potentials, integrated exactly on straight cells."""

from typing import NamedTuple

import numpy as np

from ..._collective import global_sum
from ..._types import Array
from ...elements.basis import interpolator, lagrange, mass_of
from ...elements.moments import outflow_basis
from ..model.boundary_facets import BoundaryFacets
from ..model.conductivity import Conductivity
from ..model.quadrature import CURVED_DEGREE, CellQuadrature, cell_quadrature, cell_quadratures


class AdmissibleFields(NamedTuple):
    """For each terminal, a flux with no divergence or jump, and a continuous potential.

    Attributes:
        outflows: The moments of the flux on the facets of each cell.
        drops: From the first node of each cell to all its nodes.
        contact_drops: From the nodes of each contact to its electrode.
    """

    outflows: Array
    drops: Array
    contact_drops: Array

    def on_sides(self, boundary: BoundaryFacets) -> Array:
        """Return the outflows, shape (terminals, sides, moments)."""
        size, (count, cells, width) = boundary.grid.cell.size, self.outflows.shape
        by_facet = self.outflows.reshape(count, cells, size, width // size)
        return by_facet[:, boundary.cell, boundary.local_facet]


class Energies(NamedTuple):
    """Gram matrices of `AdmissibleFields`, of the shape (terminals, terminals).

    Attributes:
        of_potentials: Their energies.
        of_fluxes: Theirs.
        mixed: Each potential's field times each flux.
        indicators: Each owned cell's error, shape (terminals, cells).
    """

    of_potentials: Array
    of_fluxes: Array
    mixed: Array
    indicators: Array


def _in_contacts(
    boundary: BoundaryFacets, admissible: AdmissibleFields, degree: int
) -> tuple[Array, Array, Array]:
    """Return each owned contact's cell, and its drops and currents times roots of weights."""
    sides = np.flatnonzero(boundary.resistance[boundary.owned] > 0)
    (points, parts), facet = boundary.rule, boundary.simplex
    conductances = parts[sides] * (boundary.areas[sides] / boundary.resistance[sides])[:, None]
    drops = admissible.contact_drops[:, : len(sides)] @ interpolator(facet, degree, points).T
    shapes = np.linalg.solve(mass_of(facet, degree - 1), interpolator(facet, degree - 1, points).T)
    currents = admissible.on_sides(boundary)[:, sides] @ (shapes * boundary.reference_weights)
    return boundary.cell[sides], drops * np.sqrt(conductances), currents / np.sqrt(conductances)


def energies(
    boundary: BoundaryFacets, conductivity: Conductivity, admissible: AdmissibleFields, degree: int
) -> Energies:
    """Integrate the products of some admissible fields. Collective.

    No rule is exact on a curved cell. There each energy is raised by its distance from that of a
    rule of two degrees less, which is many times its error.
    """
    grid, count = boundary.grid, len(admissible.drops)
    gradients = lagrange(grid.cell, degree).derivative("grad")
    fluxes, width = outflow_basis(grid.cell, degree), admissible.outflows.shape[2]
    # What does not balance in a cell is spread evenly over it.
    evenly = np.full((len(fluxes) - width, width), 1 / grid.cell.size)
    fluxes = fluxes.combined(np.vstack([np.eye(width), evenly]))
    grams, indicators = np.zeros((3, count, count)), np.empty((count, grid.num_cells))

    def add(drops: Array, currents: Array) -> Array:
        a, b = drops.reshape(count, -1), currents.reshape(count, -1)
        grams[:] += a @ a.T, b @ b.T, a @ b.T
        return np.einsum("tcq,tcq->tc", difference := currents - drops, difference)

    def fields(chunk: CellQuadrature) -> tuple[Array, Array]:
        roots = np.linalg.cholesky(chunk.metrics)
        scale, shape = np.sqrt(chunk.weights)[:, None, None], (count, len(chunk.cells), -1)
        slopes = np.tensordot(
            admissible.drops[:, chunk.cells], scale * gradients.values(chunk.points), (2, 1)
        )
        flows = np.tensordot(
            admissible.outflows[:, chunk.cells], scale * fluxes.values(chunk.points), (2, 1)
        )
        drops, currents = _times(roots.swapaxes(2, 3), -slopes), _times(np.linalg.inv(roots), flows)
        return drops.reshape(shape), currents.reshape(shape)

    margins = np.zeros((2, count))
    for chunk in cell_quadratures(
        grid, conductivity, 2 * degree, is_flux=False, count=grid.num_cells
    ):
        indicators[:, chunk.cells] = add(*(fine := fields(chunk)))
        if grid.maps.bent[chunk.cells].any():
            rough = fields(
                cell_quadrature(grid, conductivity, chunk.cells, CURVED_DEGREE - 2, is_flux=False)
            )
            errors = np.abs((np.square(fine).sum(axis=3)) - np.square(rough).sum(axis=3))
            indicators[:, chunk.cells] += errors.sum(axis=0)
            margins += errors.sum(axis=2)
    cells, drops, currents = _in_contacts(boundary, admissible, degree)
    np.add.at(indicators.T, cells, add(drops, currents).T)
    grams[:2] += margins[..., None] * np.eye(count)
    return Energies._make([*global_sum(grid.comm, grams), indicators])


def _times(matrices: Array, vectors: Array) -> Array:
    if matrices.shape[1] == 1:
        return vectors @ matrices[:, 0].swapaxes(1, 2)
    return np.einsum("cqij,tcqj->tcqi", matrices, vectors)
