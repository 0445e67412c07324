"""Lower and upper bounds on a conductance matrix, and the cells in which they part."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._collective import anywhere, total
from ..._types import Array
from ...elements.basis import mass_of
from ...linalg.matrices import Keeper
from ..conductivity import Conductivity
from ..electrodes.junctions import Junctions
from ..electrodes.patches import Patches
from ..formulations import FORMULATIONS
from ..solving.contrast import Materials
from ..solving.driver import Driver, Settings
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
    """

    lower: Array
    upper: Array
    indicators: Array
    unsolved: Array


def _check(patches: Patches, terminals: Sequence[Sequence[int]]) -> None:
    for labels in terminals:
        live = np.isin(patches.label, labels)
        if not anywhere(patches.stars.comm, patches.potential & ~live):
            raise ValueError("bounds need two terminals, and there is no other Potential boundary")
        if shorts := Junctions(patches).shorts(1.0 * live[:, None]):
            raise ValueError(f"the electrodes {shorts}, so the conductance has no sure bounds")


def _imbalance(patches: Patches, outflow: Array, degree: int) -> float:
    """The size of all the current that a flux makes or loses, in cells and floating electrodes."""
    stars, size = patches.stars, patches.stars.cell.size
    # The divergence has this first moment, and its others are zero.
    spread = np.abs(np.linalg.inv(mass_of(stars.cell, degree - 1))[0]).mean()
    in_cells = spread * np.abs(outflow[: stars.num_cells].sum(axis=1)).sum()
    through = outflow.reshape(len(outflow), size, outflow.shape[1] // size).sum(axis=2)
    floating = patches.totals(through[patches.cell, patches.face])[patches.floating_labels]
    return float(total(stars.comm, in_cells) + np.abs(floating).sum())


def certify(
    patches: Patches,
    terminals: Sequence[Sequence[int]],
    conductivity: Conductivity,
    settings: Settings,
    degree: int,
) -> Certificate:
    """For terminals that each consist of some `Potential` boundaries; all others are at zero.

    With U the potentials' energies, E the fluxes' and I their currents, the exact matrix is U less
    the energy of the potentials' errors. It is also I + I^T - E plus that of the fluxes' errors,
    plus their imbalance weighted by the exact potentials, which lie between 0 and 1.
    """
    _check(patches, terminals)
    found: list[list[Any]] = []
    for name in (_FLUXES[degree], "sp"):
        with Keeper() as keep:
            chosen = settings._replace(formulation=FORMULATIONS[degree][name])
            driver = keep(Driver(patches, conductivity, chosen))
            results = [driver.drive(*labels) for labels in terminals]
            found.append([each.outcome.trial() for each in results if each.outcome.trial])
    trials = Trials(np.array(found[0]), *map(np.array, zip(*found[1], strict=True)))
    materials: Materials = driver.materials
    upper, dissipation, indicators = energies(patches, materials.conductivity, trials, degree)
    through = trials.on_sides(patches).sum(axis=2)
    currents = np.array(
        [[-patches.totals(row)[labels].sum() for row in through] for labels in terminals]
    )
    lower = currents + currents.T - dissipation
    imbalances = np.array([_imbalance(patches, outflow, degree) for outflow in trials.outflows])
    doubt = imbalances[:, None] + imbalances
    gaps = np.maximum(np.diag(upper - lower + doubt), 0)
    middle, reach = (upper + lower) / 2, (np.sqrt(np.outer(gaps, gaps)) + doubt) / 2
    low, high = middle - reach, middle + reach
    np.fill_diagonal(low, np.diag(low).clip(min=0))
    np.fill_diagonal(high, np.diag(upper))
    cut_off = np.array([each.power == 0 for each in results])  # only insulators' stand-ins conduct
    low[cut_off] = low[:, cut_off] = high[cut_off] = high[:, cut_off] = 0
    return Certificate(low, high, indicators, np.diag(doubt))
