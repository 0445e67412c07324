"""What a solve gives its user."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from .._collective import global_sum
from .._types import Array
from ..grid.evaluation import evaluate
from ..grid.facets import mark_cells
from ..grid.location import checked_points
from ..grid.spaces import lagrange_function
from .model.boundary_facets import BoundaryFacets
from .points.locating import Located
from .points.reconstruction import Reconstruction
from .solving.driver import Driver, GlobalSolution


@dataclasses.dataclass(frozen=True)
class PoissonSolution:
    """The result of one solve. Its numbers are equal on every rank.

    In a plane they are per unit depth, and in an axisymmetric problem for the whole body.

    Attributes:
        potential: DG0 for ``dsp``, ``mh`` and ``vp``. P1 for ``sp`` and ``dvp``, or DG1 if it
            jumps at a sheet or an `Interface`. At degree 2, each is one degree higher.
        flux: ``-coefficient * (grad(u) - impressed)``. RT 1 for ``dsp``, ``mh`` and ``vp``,
            discontinuous if an electrode lies inside the mesh. A DG0 vector for ``sp`` and
            ``dvp``, and in an axisymmetric problem. Each is one degree higher at degree 2.
        currents: Into the domain through each boundary.
        potentials: That of each electrode; the mean over a `Flux` or a varying `Potential`.
        power: Dissipated by the flux, the reaction, the contact resistances and the interfaces.
        iterations: Of the linear solver.
        contact_powers: The part of the power that each `Interface` takes, and each electrode that
            has a contact resistance.

    Example:
        >>> left = si.Potential(bar.facets("xmin"), 1.0)
        >>> right = si.Potential(bar.facets("xmax"), 0.0)
        >>> problem = si.PoissonProblem(bar.mesh, 2.0, {"left": left, "right": right})
        >>> solution = problem.solve()
        >>> round(solution.power, 9), solution.potentials
        (2.0, {'left': 1.0, 'right': 0.0})
    """

    potential: fem.Function
    flux: fem.Function
    currents: dict[Any, float]
    potentials: dict[Any, float]
    power: float
    iterations: int
    _fields: Any = dataclasses.field(default=None, repr=False, compare=False)
    contact_powers: dict[Any, float] = dataclasses.field(default_factory=dict)
    _cell_powers: Any = dataclasses.field(default=None, repr=False, compare=False)

    def power_in(self, cells: Any) -> float:
        """Sum the power that some cells dissipate, their reaction's included. Collective.

        With a permittivity as the coefficient it is twice their energy. That of all cells and the
        ``contact_powers`` add up to ``power``. No bound covers such a share of it.

        Args:
            cells: Local cell indices, a pair ``(MeshTags, value)``, or a marker of their centres.

        Returns:
            A number, equal on every rank.

        Example:
            >>> left = si.Potential(bar.facets("xmin"), 1.0)
            >>> right = si.Potential(bar.facets("xmax"), 0.0)
            >>> sigma = bar.material({"copper": 3.0, "steel": 1.0})
            >>> solution = si.PoissonProblem(bar.mesh, sigma, {"a": left, "b": right}).solve()
            >>> round(solution.power_in(bar.cells("steel")) / solution.power, 9)
            0.75
        """
        grid = self._fields[0].grid
        marks = mark_cells(grid, cells, "the choice of cells")[: grid.num_cells]
        return float(global_sum(grid.comm, self._cell_powers()[marks].sum()))

    def potential_at(self, points: npt.ArrayLike) -> Array:
        """Read the potential at points, on every rank. Collective.

        In ``dsp``, ``mh`` and ``vp`` it is rebuilt with the flux. It is then continuous, and
        converges one order faster than `potential`.

        Args:
            points: One point, or a row for each, as in `Probe`.

        Returns:
            A number, or one for each point.

        Example:
            >>> left = si.Potential(bar.facets("xmin"), 1.0)
            >>> right = si.Potential(bar.facets("xmax"), 0.0)
            >>> problem = si.PoissonProblem(bar.mesh, 2.0, {"left": left, "right": right})
            >>> print(problem.solve().potential_at((0.25, 0.5, 0.5)).round(9))
            0.75
        """
        reconstruction, located = self._locate(points)
        potential, flux, impressed, levels = self._fields[1:]
        values = reconstruction.potentials(located, potential, flux(), impressed, levels)
        return values[0] if np.ndim(points) == 1 else values

    def flux_at(self, points: npt.ArrayLike) -> Array:
        """Read the flux at points, on every rank. Collective.

        Where cells meet, it is their mean by solid angle and conductivity. So on the surface of a
        good conductor it is the flux inside that.

        Args:
            points: One point, or a row for each, as in `Probe`.

        Returns:
            A vector, or a row for each point.

        Example:
            >>> left = si.Potential(bar.facets("xmin"), 1.0)
            >>> right = si.Potential(bar.facets("xmax"), 0.0)
            >>> problem = si.PoissonProblem(bar.mesh, 2.0, {"left": left, "right": right})
            >>> np.allclose(problem.solve().flux_at((0.25, 0.5, 0.5)), (2, 0, 0))
            True
        """
        mesh = self.flux.function_space.mesh
        count, (cells, which, weights), shares = self._locate(points)[1]
        values = np.zeros((count, *self.flux.ufl_shape))
        np.add.at(values, which, evaluate(mesh, self.flux, cells, weights).real * shares[:, None])
        values = global_sum(mesh.comm, values)
        return values[0] if np.ndim(points) == 1 else values

    def _locate(self, points: npt.ArrayLike) -> tuple[Reconstruction, Located]:
        reconstruction = self._fields[0]
        rows = checked_points(reconstruction.grid.mesh, points)
        return reconstruction, reconstruction.locate(rows, is_source=False)


def _cell_powers(driver: Driver, result: GlobalSolution) -> Callable[[], Array]:
    """Return what finds the power of each owned cell when it is first asked for."""
    in_cells, u = result.local.dissipation.in_cells, result.local.potential
    counts = ~driver.regularised.insulators[: len(u)] & (result.power > 0)
    reaction = driver.formulation.reaction
    absorbed = 0.0 if reaction is None else np.einsum("ci,cij,cj->c", u, reaction[: len(u)], u)
    return functools.cache(lambda: in_cells() * counts + absorbed)


def _contact_powers(boundary: BoundaryFacets, result: GlobalSolution) -> dict[Any, float]:
    lost, joints = result.local.dissipation, boundary.joints
    powers = np.append(boundary.totals(lost.on_sides), joints.totals(lost.on_joints))
    has_contact = [*(boundary.totals(boundary.resistance) > 0), *[True] * len(joints.names)]
    named = zip(
        boundary.names + joints.names, powers * (result.power > 0), has_contact, strict=True
    )
    return {name: float(power) for name, power, counts in named if counts}


def solution_of(driver: Driver, result: GlobalSolution) -> PoissonSolution:
    """Return a solve as the user sees it, with a mean of zero in each free body."""
    formulation, excitation, local = driver.formulation, result.excitation, result.local
    boundary, grid = formulation.boundary, formulation.grid
    means = np.zeros(grid.num_cells)
    if formulation.null_space.free.any():
        integrals = local.potential * grid.integrals(formulation.degrees[0])[: grid.num_cells]
        means = formulation.null_space.means(integrals.sum(axis=1))
    broken = formulation.broken or not formulation.nodal
    values, flux = local.potential - means[:, None], local.flux()
    on_sides = local.side_potentials[boundary.owned] - means[boundary.cell[boundary.owned]]
    areas = boundary.areas[boundary.owned]
    potentials = boundary.totals(on_sides * areas) / boundary.totals(areas)
    for label in boundary.potential_labels:
        if not callable(excitation.values[label]):
            potentials[label] = excitation.values[label]
    levels = np.where([callable(value) for value in excitation.values], np.nan, potentials)
    for_gradients = functools.cache(local.mean_flux or (lambda: flux))
    return PoissonSolution(
        lagrange_function(grid, values, "potential", broken=broken),
        driver.regularised.without_leakage(flux),
        dict(zip(boundary.names, map(float, result.currents), strict=True)),
        dict(zip(boundary.names, map(float, potentials), strict=True)),
        result.power,
        result.iterations,
        (driver.reconstruction, values, for_gradients, excitation.load.impressed, levels),
        _contact_powers(boundary, result),
        _cell_powers(driver, result),
    )
