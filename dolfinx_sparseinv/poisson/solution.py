"""What a solve gives its user."""

import dataclasses
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from .._collective import global_sum
from .._types import Array
from ..grid.evaluation import evaluate
from ..grid.location import checked_points
from ..grid.spaces import lagrange_function
from .locating import Located
from .reconstruction import Reconstruction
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
    _fields: Any = dataclasses.field(default=None, repr=False, compare=False)

    def potential_at(self, points: npt.ArrayLike) -> Array:
        """The potential at points, on every rank. Collective.

        In ``dsp``, ``mh`` and ``vp`` it is rebuilt with the flux. It is then continuous, and
        converges one order faster than `potential`.

        Args:
            points: One point, or a row for each, as in `Probe`.

        Returns:
            A number, or one for each point.
        """
        reconstruction, located = self._locate(points)
        values = reconstruction.potentials(located, *self._fields[1:])
        return values[0] if np.ndim(points) == 1 else values

    def flux_at(self, points: npt.ArrayLike) -> Array:
        """The flux at points, on every rank. Collective.

        Where cells meet, it is their mean by solid angle and conductivity. So on the surface of a
        good conductor it is the flux inside that.

        Args:
            points: One point, or a row for each, as in `Probe`.

        Returns:
            A vector, or a row for each point.
        """
        mesh, (count, (cells, which, weights), shares) = (
            self.flux.function_space.mesh,
            self._locate(points)[1],
        )
        values = np.zeros((count, *self.flux.ufl_shape))
        np.add.at(values, which, evaluate(mesh, self.flux, cells, weights).real * shares[:, None])
        values = global_sum(mesh.comm, values)
        return values[0] if np.ndim(points) == 1 else values

    def _locate(self, points: npt.ArrayLike) -> tuple[Reconstruction, Located]:
        reconstruction = self._fields[0]
        rows = checked_points(reconstruction.grid.mesh, points)
        return reconstruction, reconstruction.locate(rows, "the point")


def solution_of(driver: Driver, result: Result) -> PoissonSolution:
    """The Functions and the numbers of a result, with a mean of zero in each free body."""
    formulation, excitation, outcome = driver.formulation, result.excitation, result.outcome
    patches, grid = formulation.patches, formulation.grid
    means = np.zeros(grid.num_cells)
    if formulation.bodies.free.any():
        integrals = outcome.potential * grid.integrals(formulation.degrees[0])[: grid.num_cells]
        means = formulation.bodies.means(integrals.sum(axis=1))
    broken = formulation.broken or not formulation.nodal
    values, flux = outcome.potential - means[:, None], outcome.flux()
    on_sides = outcome.side_potentials[patches.owned] - means[patches.cell[patches.owned]]
    areas = patches.areas[patches.owned]
    potentials = patches.totals(on_sides * areas) / patches.totals(areas)
    for label in patches.potential_labels:
        if not callable(excitation.values[label]):
            potentials[label] = excitation.values[label]
    levels = np.where([callable(value) for value in excitation.values], np.nan, potentials)
    return PoissonSolution(
        lagrange_function(grid, values, "potential", broken=broken),
        driver.materials.without_leakage(flux),
        dict(zip(patches.names, map(float, result.currents), strict=True)),
        dict(zip(patches.names, map(float, potentials), strict=True)),
        result.power,
        result.iterations,
        (driver.reconstruction, values, flux, excitation.load.impressed, levels),
    )
