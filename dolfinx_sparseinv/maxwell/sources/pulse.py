"""A waveform that covers a band."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import numpy.typing as npt

from ..._collective import finite_number, positive_number
from ..._types import Array

#: The spectrum at the ends of the band, as a part of its peak.
_EDGE = 0.2

#: The least half width, over the middle frequency. A narrower band would only take longer.
_NARROWEST = 0.25

#: Time constants on either side of the middle, after which 1e-7 is left.
_REACH = 4.0


class Pulse:
    """A sine under a Gaussian, as a callable of t. Its integral is zero, so it leaves no charge.

    Args:
        low: The lowest frequency that it covers, in cycles per unit time.
        high: The highest.

    Attributes:
        duration: It is zero before the time 0 and after this one.
        cutoff: The frequency above which it has nothing that counts.
    """

    def __init__(self, low: float, high: float) -> None:
        self.low, self.high = finite_number("low", low), positive_number("high", high)
        if not 0 <= self.low <= self.high:
            raise ValueError(f"a band needs 0 <= low <= high, not {low:g} and {high:g}")
        self._middle = (self.low + self.high) / 2
        half = max(self.high - self._middle, _NARROWEST * self._middle)
        self._width = math.sqrt(-math.log(_EDGE)) / (math.pi * half)
        self.cutoff = self._middle + 2.5 * half
        self.duration = 2 * _REACH * self._width

    def __repr__(self) -> str:
        return f"Pulse({self.low!r}, {self.high!r})"

    def __call__(self, t: npt.ArrayLike) -> float | Array:
        """At a time, or at an array of them."""
        s, maths = (
            (t - self.duration / 2, math)
            if isinstance(t, float)
            else (np.subtract(t, self.duration / 2), np)
        )
        value = maths.sin(2 * math.pi * self._middle * s) * maths.exp(-((s / self._width) ** 2))
        return value * (abs(s) < self.duration / 2)

    def strength(self, frequencies: npt.ArrayLike) -> Array:
        """The size of its spectrum, which is near 1 in the middle of the band."""
        offsets = np.subtract.outer([self._middle, -self._middle], frequencies)
        return np.abs(np.subtract(*np.exp(-((np.pi * self._width * offsets) ** 2))))


def band_of(waveforms: Iterable[Any]) -> tuple[float, float] | None:
    """The lowest and the highest frequency of those waveforms that are pulses, if any is."""
    pulses = [each for each in waveforms if isinstance(each, Pulse)]
    return (min(p.low for p in pulses), max(p.high for p in pulses)) if pulses else None
