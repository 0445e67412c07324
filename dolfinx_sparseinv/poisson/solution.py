"""What a solve gives its user."""

import dataclasses
from typing import Any

import numpy as np
from dolfinx import fem

from ..grid.spaces import lagrange_function
from .solving.driver import Driver, Result


@dataclasses.dataclass(frozen=True)
class PoissonSolution:
    """The result of one solve. Its numbers are equal on every rank, and per unit depth in a plane.

    Attributes:
        potential: DG0 for ``dsp``, ``mh`` and ``vp``. P1 for ``sp`` and ``dvp``, or DG1 if a
            sheet has a contact resistance. At degree 2, each is one degree higher.
        flux: ``-coefficient * (grad(u) - impressed)``. RT 1 for ``dsp``, ``mh`` and ``vp``,
            discontinuous if an electrode lies inside the mesh. A DG0 vector for ``sp`` and
            ``dvp``. Each is one degree higher at degree 2.
        currents: Into the domain through each boundary.
        potentials: That of each electrode; the mean over a `Flux` or a varying `Potential`.
        power: Dissipated by the flux, the reaction and the contact resistances.
        iterations: Of the linear solver.
    """

    potential: fem.Function
    flux: fem.Function
    currents: dict[Any, float]
    potentials: dict[Any, float]
    power: float
    iterations: int


def solution_of(driver: Driver, result: Result) -> PoissonSolution:
    """The Functions and the numbers of a result, with a mean of zero in each free body."""
    formulation, excitation, outcome = driver.formulation, result.excitation, result.outcome
    patches, stars = formulation.patches, formulation.stars
    means = np.zeros(stars.num_cells)
    if formulation.bodies.free.any():
        integrals = outcome.potential * stars.integrals(formulation.degrees[0])[: stars.num_cells]
        means = formulation.bodies.means(integrals.sum(axis=1))
    broken = formulation.broken or not formulation.nodal
    potential = lagrange_function(
        stars, outcome.potential - means[:, None], "potential", broken=broken
    )
    on_sides = outcome.side_potentials[patches.owned] - means[patches.cell[patches.owned]]
    areas = patches.areas[patches.owned]
    potentials = patches.totals(on_sides * areas) / patches.totals(areas)
    for label in patches.potential_labels:
        if not callable(excitation.values[label]):
            potentials[label] = excitation.values[label]
    return PoissonSolution(
        potential,
        driver.materials.without_leakage(outcome.flux()),
        dict(zip(patches.names, map(float, result.currents), strict=True)),
        dict(zip(patches.names, map(float, potentials), strict=True)),
        result.power,
        result.iterations,
    )
