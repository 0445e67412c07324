"""The energies of admissible fluxes and potentials, integrated exactly on straight cells."""

from typing import NamedTuple

import numpy as np

from ..._collective import global_sum
from ..._types import Array
from ...elements.basis import degree_of, interpolator, lagrange, mass_of
from ...elements.moments import outflow_basis
from ..model.boundary_facets import BoundaryFacets
from ..model.conductivity import Conductivity
from ..model.joints import Joints
from ..model.quadrature import CURVED_DEGREE, CellQuadrature, cell_quadrature, cell_quadratures
from ..model.sides import Sides


class AdmissibleFields(NamedTuple):
    """For each terminal, a flux with no divergence or jump, and a potential of finite energy.

    Attributes:
        outflows: The moments of the flux on the facets of each cell.
        drops: From the first node of each cell to all its nodes.
        contact_drops: From the nodes of each contact to its electrode.
        jumps: Across each open joint, at its nodes.
    """

    outflows: Array
    drops: Array
    contact_drops: Array
    jumps: Array

    def on_sides(self, sides: Sides) -> Array:
        """Return the outflows, shape (terminals, sides, moments)."""
        size, (count, cells, width) = sides.grid.cell.size, self.outflows.shape
        by_facet = self.outflows.reshape(count, cells, size, width // size)
        return by_facet[:, sides.cell, sides.local_facet]


class Energies(NamedTuple):
    """Gram matrices of `AdmissibleFields`, of the shape (terminals, terminals).

    Attributes:
        of_potentials: Their energies.
        of_fluxes: Theirs.
        mixed: Each potential's field times each flux.
        indicators: Each owned cell's error, shape (terminals, cells).
        in_cells: The energy in each owned cell of each potential, of each flux and of their
            difference, shape (3, terminals, cells).
        in_films: The same in each owned side with a contact resistance, and then in each joint.
    """

    of_potentials: Array
    of_fluxes: Array
    mixed: Array
    indicators: Array
    in_cells: Array
    in_films: Array


def _in_contacts(
    sides: BoundaryFacets | Joints, chosen: Array, drops: Array, admissible: AdmissibleFields
) -> tuple[Array, Array]:
    """Return the drops and the currents in some sides' resistances, times roots of weights."""
    (points, parts), facet, outflows = sides.rule, sides.simplex, admissible.on_sides(sides)
    roots = np.sqrt(parts[chosen] * sides.areas[chosen, None])
    roots /= np.sqrt(sides.resistance[chosen, None])
    degree = degree_of(facet, outflows.shape[2])
    shapes = np.linalg.solve(mass_of(facet, degree), interpolator(facet, degree, points).T)
    currents = outflows[:, chosen] @ (shapes * sides.reference_weights)
    drops = drops @ interpolator(facet, degree_of(facet, drops.shape[2]), points).T
    return drops * roots, currents / roots


def energies(
    boundary: BoundaryFacets, conductivity: Conductivity, admissible: AdmissibleFields
) -> Energies:
    """Integrate the products of some admissible fields. Collective.

    No rule is exact on a curved cell or a ring. There each energy is raised by its distance from
    that of a rule of two degrees less, which is many times its error.
    """
    grid, joints, (count, _, nodes) = boundary.grid, boundary.joints, admissible.drops.shape
    gradients = lagrange(grid.cell, degree_of(grid.cell, nodes)).derivative("grad")
    width = admissible.outflows.shape[2]
    degree = 1 + degree_of(boundary.simplex, width // grid.cell.size)
    fluxes = outflow_basis(grid.cell, degree)
    # What does not balance in a cell is spread evenly over it.
    evenly = np.full((len(fluxes) - width, width), 1 / grid.cell.size)
    fluxes = fluxes.combined(np.vstack([np.eye(width), evenly]))
    grams, in_cells = np.zeros((3, count, count)), np.empty((3, count, grid.num_cells))

    def add(drops: Array, currents: Array) -> Array:
        """Add to the Gram matrices. Return the energies of the two and of their difference."""
        a, b = drops.reshape(count, -1), currents.reshape(count, -1)
        grams[:] += a @ a.T, b @ b.T, a @ b.T
        return np.array(
            [np.einsum("tcq,tcq->tc", x, x) for x in (drops, currents, currents - drops)]
        )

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
        in_cells[..., chunk.cells] = add(*(fine := fields(chunk)))
        if grid.revolution or grid.maps.bent[chunk.cells].any():
            rough = fields(
                cell_quadrature(grid, conductivity, chunk.cells, CURVED_DEGREE - 2, is_flux=False)
            )
            errors = np.abs((np.square(fine).sum(axis=3)) - np.square(rough).sum(axis=3))
            in_cells[2][:, chunk.cells] += errors.sum(axis=0)
            margins += errors.sum(axis=2)
    indicators = in_cells[2].copy()
    contacts = np.flatnonzero(boundary.resistance[boundary.owned] > 0)
    drops = admissible.contact_drops[:, : len(contacts)]
    if (
        conductivity.insulators is not None
    ):  # there the potential can meet the electrode for nothing
        drops = drops * ~conductivity.insulators[boundary.cell[contacts], None]
    in_contacts = add(*_in_contacts(boundary, contacts, drops, admissible))
    jumps = np.zeros((count, len(joints.cell), admissible.jumps.shape[2]))
    jumps[:, joints.is_open], owned = admissible.jumps, np.arange(joints.owned.stop)
    in_joints = add(*_in_contacts(joints, owned, jumps[:, owned], admissible))
    in_films = np.concatenate([in_contacts, in_joints], axis=2)
    np.add.at(indicators.T, boundary.films()[0], in_films[2].T)
    grams[:2] += margins[..., None] * np.eye(count)
    return Energies._make([*global_sum(grid.comm, grams), indicators, in_cells, in_films])


def _times(matrices: Array, vectors: Array) -> Array:
    if matrices.shape[1] == 1:
        return vectors @ matrices[:, 0].swapaxes(1, 2)
    return np.einsum("cqij,tcqj->tcqi", matrices, vectors)
