"""What a solve gives its user."""

import dataclasses
from typing import Any

from dolfinx import fem

from ..grid.spaces import cell_function, vertex_function
from .solving.driver import Driver, Result


@dataclasses.dataclass(frozen=True)
class PoissonSolution:
    """The result of one solve. Its numbers are equal on every rank, and per unit depth in a plane.

    Attributes:
        potential: DG0 for ``dsp``, ``mh`` and ``vp``. P1 for ``sp`` and ``dvp``, or DG1 if a
            sheet has a contact resistance.
        flux: ``-coefficient * grad(u)``. RT 1 for ``dsp``, ``mh`` and ``vp``, discontinuous if
            an electrode lies inside the mesh. A DG0 vector for ``sp`` and ``dvp``.
        currents: Into the domain through each boundary.
        potentials: That of each electrode; the mean over a `Flux` or a varying `Potential`.
        power: Dissipated in the domain and in contact resistances.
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
    if formulation.nodal:
        means = formulation.bodies.means(outcome.potential.mean(axis=1))
        corners = outcome.potential - means[:, None]
        potential = vertex_function(stars, corners, "potential", broken=formulation.broken)
    else:
        means = formulation.bodies.means(outcome.potential)
        potential = cell_function(stars, outcome.potential - means, "potential")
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
