"""Lower and upper bounds on a conductance matrix, and the cells in which they part."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._collective import global_any, global_sum, sum_by
from ..._types import Array
from ...elements.basis import degree_of, interpolator, lattice
from ...elements.simplex import Simplex
from ...grid.local import LocalGrid
from ...linalg.matrices import PETScStack
from ..formulations import FORMULATIONS
from ..formulations.revolved_flux import ZeroOnTheAxis
from ..loads.junctions import Junctions
from ..model.boundary_facets import BoundaryFacets
from ..model.conductivity import Conductivity
from ..solving.driver import Driver, GlobalSolution, Settings
from .admissible import AdmissibleFields, Energies, energies


class Bounds(NamedTuple):
    """A lower and an upper bound."""

    lower: float
    upper: float


class MatrixBounds(NamedTuple):
    """Bounds on each entry of a conductance matrix, or on a tensor as a quadratic form.

    Attributes:
        lower: The lower bounds, shape (terminals, terminals).
        upper: The upper bounds.
        indicators: Each owned cell's share of the gap, for each terminal.
        unsolved: For each terminal, the part of the gap that a better linear solve would close.
        potentials: For each owned cell and terminal, a quadratic form in barycentric coordinates.
        energies: Of the fields that gave the bounds.
    """

    lower: Array
    upper: Array
    indicators: Array
    unsolved: Array
    potentials: Array
    energies: Energies

    def shares(self) -> Array:
        """Return the indicators over each terminal's upper bound."""
        sizes = np.diag(self.upper)
        return self.indicators / np.where(sizes > 0, sizes, np.inf)[:, None]


def _check(boundary: BoundaryFacets, terminals: Sequence[Sequence[int]]) -> None:
    for labels in terminals:
        live = np.isin(boundary.label, labels)
        if not global_any(boundary.grid.comm, boundary.potential & ~live):
            raise ValueError("bounds need two terminals, and there is no other Potential boundary")
        if shorts := Junctions(boundary).shorts(1.0 * live[:, None]):
            raise ValueError(f"the electrodes {shorts}, so the conductance has no sure bounds")


def divergence_defect(boundary: BoundaryFacets, outflow: Array) -> float:
    """Return the size of all current that a flux makes or loses, in cells and electrodes."""
    grid, size = boundary.grid, boundary.grid.cell.size
    in_cells = np.abs(outflow[: grid.num_cells].sum(axis=1)).sum()
    through = outflow.reshape(len(outflow), size, outflow.shape[1] // size).sum(axis=2)
    currents = boundary.totals(through[boundary.cell, boundary.local_facet])
    return float(global_sum(grid.comm, in_cells) + np.abs(currents[boundary.floating_labels]).sum())


def _is_cut_off(driver: Driver, labels: Sequence[int], result: GlobalSolution) -> bool:
    """Return whether nothing that conducts leads from a terminal to another `Potential`."""
    boundary, null_space = driver.formulation.boundary, driver.formulation.null_space
    body, live = null_space.of_cell[boundary.cell], np.isin(boundary.label, labels)
    touched = [
        sum_by(body, each, len(null_space.free)) for each in (live, boundary.potential & ~live)
    ]
    return (
        result.power == 0
        or not global_sum(boundary.grid.comm, np.array(touched)).prod(axis=0).any()
    )


def quadratics(cell: Simplex, values: Array) -> Array:
    """Return the barycentric quadratic forms that have these values on a `lattice`."""
    nodes = lattice(cell, 2)
    squares = (nodes[:, :, None] * nodes[:, None]).reshape(len(nodes), -1)
    fit = np.linalg.pinv(squares) @ interpolator(cell, degree_of(cell, values.shape[-1]), nodes)
    return (values @ fit.T).reshape(*values.shape[:-1], cell.size, cell.size)


def with_formulation(settings: Settings, degree: int, name: str, rtol: float | None) -> Settings:
    """Return the settings with another formulation, and with another tolerance if one is given."""
    options = settings.options if rtol is None else {**(settings.options or {}), "ksp_rtol": rtol}
    return settings._replace(formulation=FORMULATIONS[degree][name], options=options)


def for_fluxes(settings: Settings, grid: LocalGrid, degree: int, rtol: float | None) -> Settings:
    """Return the settings of the solves that give a lower bound."""
    chosen = with_formulation(settings, degree, "mh" if degree == 1 else "dsp", rtol)
    return chosen._replace(formulation=ZeroOnTheAxis) if grid.revolution else chosen


def bound_conductances(
    boundary: BoundaryFacets,
    conductivity: Conductivity,
    settings: Settings,
    degree: int,
    *,
    terminals: Sequence[Sequence[int]],
    rtol: float | None = None,
    guesses: Array | None = None,
) -> MatrixBounds:
    """Bound the matrix of terminals that are each some `Potential` labels. The rest are at 0.

    With U the potentials' energies, E the fluxes' and I their currents, the exact matrix is U less
    the energy of the potentials' errors. It is also I + I^T - E plus that of the fluxes' errors,
    plus their imbalance weighted by the exact potentials, which lie between 0 and 1.

    ``rtol`` replaces the solver's, and ``guesses`` are earlier `MatrixBounds.potentials`.
    """
    _check(boundary, terminals)
    with PETScStack() as keep:  # a potential's error enters squared, so it needs fewer digits
        looser = rtol and max(rtol, min(1e3 * rtol, 1e-4))
        driver = keep(
            Driver(boundary, conductivity, with_formulation(settings, degree, "sp", looser))
        )
        starts = [None] * len(terminals) if guesses is None else guesses.swapaxes(0, 1)
        solutions = [
            driver.unit_solve(*labels, guess=start).local
            for labels, start in zip(terminals, starts, strict=True)
        ]
        drops = [each.admissible_field() for each in solutions if each.admissible_field]
        potentials = quadratics(
            boundary.grid.cell, np.array([each.potential for each in solutions])
        )
        del driver, solutions
    with PETScStack() as keep:
        driver = keep(
            Driver(boundary, conductivity, for_fluxes(settings, boundary.grid, degree, rtol))
        )
        outflows, cut_off = [], []
        for labels, potential in zip(terminals, potentials, strict=True):
            result = driver.unit_solve(*labels, guess=potential)
            assert result.local.admissible_field is not None
            outflows.append(result.local.admissible_field())
            cut_off.append(_is_cut_off(driver, labels, result))
    admissible = AdmissibleFields(np.array(outflows), *map(np.array, zip(*drops, strict=True)))
    found = energies(boundary, driver.regularised.conductivity, admissible)
    upper, dissipation = found.of_potentials, found.of_fluxes
    through = admissible.on_sides(boundary).sum(axis=2)
    currents = np.array(
        [[-boundary.totals(row)[labels].sum() for row in through] for labels in terminals]
    )
    lower = currents + currents.T - dissipation
    defects = np.array([divergence_defect(boundary, outflow) for outflow in admissible.outflows])
    doubt = defects[:, None] + defects
    gaps = np.maximum(np.diag(upper - lower + doubt), 0)
    middle, reach = (upper + lower) / 2, (np.sqrt(np.outer(gaps, gaps)) + doubt) / 2
    low, high = middle - reach, middle + reach
    np.fill_diagonal(low, np.diag(low).clip(min=0))
    np.fill_diagonal(high, np.diag(upper))
    low[cut_off] = low[:, cut_off] = high[cut_off] = high[:, cut_off] = 0
    return MatrixBounds(
        low, high, found.indicators, np.diag(doubt), potentials.swapaxes(0, 1), found
    )
