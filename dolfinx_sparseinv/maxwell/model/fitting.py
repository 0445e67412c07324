"""Losses that hold over a band, as sums of first-order responses with positive weights.

Each response is passive, so their sum is too, at all frequencies.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..._collective import finite_number, positive_number
from ..._types import Array

#: The lowest and the highest frequency, in cycles per unit time.
Band = tuple[float, float]

#: Of a fit, relative to the loss.
_TOLERANCE = 3e-3

#: A band that is said to start at zero starts at this part of its top.
_LOWEST = 1e-3

#: The factors by which the outermost rates may lie beyond the band.
_MARGINS = (1.0, 1.5, 2.2, 3.3, 5.0, 8.0, 13.0, 20.0)

_MOST_RATES = 24


def checked_band(given: Any, sources: Band | None, name: str) -> Band:
    """Return a part's own band, or else that of the sources' pulses."""
    if given is None and sources is None:
        raise ValueError(
            f"{name} needs the frequencies over which it is to hold: give it band=(low, high), "
            "or drive the solver with a Pulse"
        )
    band: Any = sources if given is None else given
    if isinstance(band, str) or np.shape(band) != (2,):
        raise TypeError(f"the band of {name} must be a pair (low, high), not {given!r}")
    low = finite_number(f"the band of {name}", band[0])
    high = positive_number(f"the top of the band of {name}", band[1])
    if not 0 <= low <= high:
        raise ValueError(f"the band of {name} needs 0 <= low <= high, not {low:g} and {high:g}")
    return low or _LOWEST * high, high


def _trial_rates(low: float, high: float) -> Iterator[Array]:
    for count in range(1, _MOST_RATES + 1):
        for below, above in itertools.product(_MARGINS, repeat=2):
            yield np.geomspace(low / below, high * above, count)


def positive_fit(
    band: Band, equations: Callable[[Array, Array], tuple[Array, Array]], name: str
) -> tuple[Array, Array]:
    """Return the fewest rates, and their positive weights, that fit a loss over a band.

    Args:
        band: Where it must hold.
        equations: Takes a column of ``i omega`` and a row of rates. It returns a matrix and a
            vector, which may be complex, scaled so that their residual is the relative error.
        name: Of the part, for messages.
    """
    low, high = 2 * np.pi * np.array(band)
    p = 1j * np.geomspace(low, high, 30 + int(15 * np.log10(high / low)))[:, None]
    for rates in _trial_rates(low, high):
        matrix, target = equations(p, rates)
        rows, wanted = (np.concatenate([each.real, each.imag]) for each in (matrix, target))
        weights = np.linalg.lstsq(rows, wanted, rcond=None)[0]
        if weights.min() > 0 and np.abs(matrix @ weights - target).max() < _TOLERANCE:
            return rates, weights
    raise ValueError(f"{name} cannot hold from {band[0]:g} to {band[1]:g}; narrow its band")
