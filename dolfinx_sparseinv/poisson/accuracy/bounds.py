"""Lower and upper bounds on a conductance matrix, and the cells in which they part."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._collective import global_any, global_sum, sum_by
from ..._types import Array
from ...elements.basis import degree_of, interpolator, lattice
from ...elements.simplex import Simplex
from ...linalg.matrices import PETScStack
from ..conductivity import Conductivity
from ..electrodes.junctions import Junctions
from ..electrodes.patches import Patches
from ..formulations import FORMULATIONS
from ..solving.driver import Driver, Result, Settings
from .trials import Trials, energies

#: By degree, the formulation whose flux gives the lower bound.
_FLUXES = {1: "mh", 2: "dsp"}


class Bounds(NamedTuple):
    """A lower and an upper bound."""

    lower: float
    upper: float


class Certificate(NamedTuple):
    """Bounds on each entry of a conductance matrix.

    Attributes:
        lower: The lower ones.
        upper: The upper ones.
        indicators: Each owned cell's share of the gap, for each terminal.
        unsolved: For each terminal, the part of the gap that a better linear solve would close.
        potentials: For each owned cell and terminal, a quadratic form in barycentric coordinates.
    """

    lower: Array
    upper: Array
    indicators: Array
    unsolved: Array
    potentials: Array


def _check(patches: Patches, terminals: Sequence[Sequence[int]]) -> None:
    for labels in terminals:
        live = np.isin(patches.label, labels)
        if not global_any(patches.grid.comm, patches.potential & ~live):
            raise ValueError("bounds need two terminals, and there is no other Potential boundary")
        if shorts := Junctions(patches).shorts(1.0 * live[:, None]):
            raise ValueError(f"the electrodes {shorts}, so the conductance has no sure bounds")


def _imbalance(patches: Patches, outflow: Array) -> float:
    """The size of all the current that a flux makes or loses, in cells and floating electrodes."""
    grid, size = patches.grid, patches.grid.cell.size
    in_cells = np.abs(outflow[: grid.num_cells].sum(axis=1)).sum()
    through = outflow.reshape(len(outflow), size, outflow.shape[1] // size).sum(axis=2)
    floating = patches.totals(through[patches.cell, patches.face])[patches.floating_labels]
    return float(global_sum(grid.comm, in_cells) + np.abs(floating).sum())


def _is_cut_off(driver: Driver, labels: Sequence[int], result: Result) -> bool:
    """Whether nothing that conducts leads from a terminal to another `Potential`."""
    patches, bodies = driver.formulation.patches, driver.formulation.bodies
    body, live = bodies.of_cell[patches.cell], np.isin(patches.label, labels)
    touched = [sum_by(body, each, len(bodies.free)) for each in (live, patches.potential & ~live)]
    return (
        result.power == 0 or not global_sum(patches.grid.comm, np.array(touched)).prod(axis=0).any()
    )


def _quadratics(cell: Simplex, values: Array) -> Array:
    """The forms with these values on a `lattice`."""
    nodes = lattice(cell, 2)
    squares = (nodes[:, :, None] * nodes[:, None]).reshape(len(nodes), -1)
    fit = np.linalg.pinv(squares) @ interpolator(cell, degree_of(cell, values.shape[-1]), nodes)
    return (values @ fit.T).reshape(*values.shape[:-1], cell.size, cell.size)


def _with(settings: Settings, degree: int, name: str, rtol: float | None) -> Settings:
    options = settings.options if rtol is None else {**(settings.options or {}), "ksp_rtol": rtol}
    return settings._replace(formulation=FORMULATIONS[degree][name], options=options)


def certify(
    patches: Patches,
    terminals: Sequence[Sequence[int]],
    conductivity: Conductivity,
    settings: Settings,
    degree: int,
    *,
    rtol: float | None = None,
    guesses: Array | None = None,
) -> Certificate:
    """For terminals that each consist of some `Potential` boundaries; all others are at zero.

    With U the potentials' energies, E the fluxes' and I their currents, the exact matrix is U less
    the energy of the potentials' errors. It is also I + I^T - E plus that of the fluxes' errors,
    plus their imbalance weighted by the exact potentials, which lie between 0 and 1.

    ``rtol`` replaces the solver's, and ``guesses`` are an earlier certificate's potentials.
    """
    _check(patches, terminals)
    with PETScStack() as keep:  # a potential's error enters squared, so it needs fewer digits
        looser = rtol and max(rtol, min(1e3 * rtol, 1e-4))
        driver = keep(Driver(patches, conductivity, _with(settings, degree, "sp", looser)))
        starts = [None] * len(terminals) if guesses is None else guesses.swapaxes(0, 1)
        outcomes = [
            driver.drive(*labels, guess=start).outcome
            for labels, start in zip(terminals, starts, strict=True)
        ]
        drops = [each.trial() for each in outcomes if each.trial]
        potentials = _quadratics(patches.grid.cell, np.array([each.potential for each in outcomes]))
        del driver, outcomes
    with PETScStack() as keep:
        driver = keep(Driver(patches, conductivity, _with(settings, degree, _FLUXES[degree], rtol)))
        outflows, cut_off = [], []
        for labels, potential in zip(terminals, potentials, strict=True):
            result = driver.drive(*labels, guess=potential)
            assert result.outcome.trial is not None
            outflows.append(result.outcome.trial())
            cut_off.append(_is_cut_off(driver, labels, result))
    trials = Trials(np.array(outflows), *map(np.array, zip(*drops, strict=True)))
    upper, dissipation, indicators = energies(
        patches, driver.materials.conductivity, trials, degree
    )
    through = trials.on_sides(patches).sum(axis=2)
    currents = np.array(
        [[-patches.totals(row)[labels].sum() for row in through] for labels in terminals]
    )
    lower = currents + currents.T - dissipation
    imbalances = np.array([_imbalance(patches, outflow) for outflow in trials.outflows])
    doubt = imbalances[:, None] + imbalances
    gaps = np.maximum(np.diag(upper - lower + doubt), 0)
    middle, reach = (upper + lower) / 2, (np.sqrt(np.outer(gaps, gaps)) + doubt) / 2
    low, high = middle - reach, middle + reach
    np.fill_diagonal(low, np.diag(low).clip(min=0))
    np.fill_diagonal(high, np.diag(upper))
    low[cut_off] = low[:, cut_off] = high[cut_off] = high[:, cut_off] = 0
    return Certificate(low, high, indicators, np.diag(doubt), potentials.swapaxes(0, 1))
