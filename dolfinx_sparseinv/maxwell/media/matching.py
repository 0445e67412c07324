"""The one real permittivity to which an absorber is matched, in a medium that has many."""

import numpy as np

from ..._collective import first_location, warn
from ..._types import Array
from ..setup import Setup
from ..wavelengths import resolved_frequency, slowness

#: The amplitude of an echo at normal incidence that is worth a warning.
_LOUD = 0.05


def matched_permittivity(setup: Setup, marks: Array, at_wall: Array | None = None) -> Array:
    """The tensors of all cells, scaled to the real admittance in the middle of the sources' band.

    Args:
        setup: With its poles installed.
        marks: The cells of the absorber.
        at_wall: Those at an absorbing wall, which reflects all that it is not matched to.
    """
    cavity, grid = setup.cavity, setup.cavity.grid
    low, high = setup.band or np.array([0.1, 1]) * resolved_frequency(cavity)
    p = 2j * np.pi * np.linspace(max(low, high / 100), high, 9)
    own = np.einsum("cqii->c", cavity.permittivity) / (3 * cavity.permittivity.shape[1])
    relative = np.ones((np.count_nonzero(marks), len(p)), dtype=complex)
    for cells, strength, (resistance, inductance, elastance) in setup.poles:
        shares = cells * (1.0 if strength is None else strength / own)
        relative += np.outer(shares[marks], 1 / (elastance + p * resistance + p**2 * inductance))
    middle = relative[:, len(p) // 2]
    # A medium in which no wave travels, like a plasma below its frequency, has nothing to match.
    index = np.where(middle.real > 0, np.sqrt(middle).real, 1)
    if at_wall is not None:
        if setup.conductivity is not None:
            sigma = np.einsum("cqii->c", setup.conductivity) / (3 * setup.conductivity.shape[1])
            relative += np.outer((sigma / own)[marks], 1 / p)
        indices = np.sqrt(relative)
        echoes = np.abs((indices - index[:, None]) / (indices + index[:, None]))
        # From the middle of the mesh, there and back.
        way = slowness(cavity)[marks, None] * np.ptp(grid.bounds(), axis=0).max()
        echoes = (echoes * np.exp(-np.abs(p.imag * indices.imag) * way)).max(axis=1)
        echoes *= at_wall[marks]
        centres = grid.x[grid.vertices.of_cells[marks]].mean(axis=1)
        if where := first_location(grid.comm, centres[echoes > _LOUD]):
            loudest = grid.comm.allreduce(echoes.max(initial=0), op=max)
            warn(
                "the absorbing wall is matched to one real permittivity, but the medium at "
                f"{where} is lossy or dispersive: between the frequencies {low:.3g} and {high:.3g} "
                f"about {loudest:.0%} of a wave returns. A passive AbsorbingLayer reflects less"
            )
    scales = np.ones(len(marks))
    scales[marks] = index**2
    return cavity.permittivity * scales[:, None, None, None]
