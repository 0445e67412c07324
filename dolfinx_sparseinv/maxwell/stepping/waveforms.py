"""Functions of time that drive sources."""

import math
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any

import numpy as np
import numpy.typing as npt

from ..._collective import finite_number, positive_number
from ..._types import Array

#: A callable of t that returns a real number.
Waveform = Callable[[float], Any]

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

    Example:
        >>> pulse = si.Pulse(1e9, 10e9)
        >>> pulse(0.0), pulse(pulse.duration) == 0
        (0.0, True)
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
        """Evaluate the pulse.

        Args:
            t: A time, or an array of times.

        Returns:
            The value at each, which is below 1 in size.

        Example:
            >>> pulse = si.Pulse(1.0, 2.0)
            >>> pulse(np.linspace(0, pulse.duration, 5)).shape
            (5,)
        """
        half = self.duration / 2
        if isinstance(t, float):  # each step asks, and NumPy is slow on one number
            return self._uncut(t - half, math) if abs(t - half) < half else 0.0
        s = np.subtract(t, half)
        return np.where(abs(s) < half, self._uncut(s, np), 0.0)[()]

    def _uncut(self, s: Any, maths: ModuleType) -> Any:
        """Return the value at a time from the middle, by the functions of ``math`` or NumPy."""
        return maths.sin(2 * math.pi * self._middle * s) * maths.exp(-((s / self._width) ** 2))

    def strength(self, frequencies: npt.ArrayLike) -> Array:
        """Return the size of its spectrum, which is near 1 in the middle of the band.

        Args:
            frequencies: In cycles per unit time.

        Returns:
            A number from 0 to 1 for each frequency.

        Example:
            >>> si.Pulse(1e9, 3e9).strength([1e9, 2e9]).round(1).tolist()
            [0.2, 1.0]
        """
        offsets = np.subtract.outer([self._middle, -self._middle], frequencies)
        return np.abs(np.subtract(*np.exp(-((np.pi * self._width * offsets) ** 2))))


class CheckedWaveform:
    """A user's callable of t, and what it tells of itself by the attributes that a `Pulse` has.

    Args:
        function: The callable.
        what: Its name in messages.

    Attributes:
        duration: The time after which it is zero, or None.
        cutoff: The frequency above which it has nothing that counts, or None.
    """

    def __init__(self, function: Waveform, what: str = "the waveform") -> None:
        if not callable(function):
            raise TypeError(f"{what} must be a callable of t, not {type(function).__name__}")
        self._function = function
        self.duration: float | None = getattr(function, "duration", None)
        self.cutoff: float | None = getattr(function, "cutoff", None)

    def __call__(self, t: float) -> float:
        """Return its value, which must be a finite number. All ranks ask, so all raise together."""
        value = self._function(t)
        if isinstance(value, float) and math.isfinite(value):
            return value
        return finite_number(f"the waveform at t = {t:g}", value)


def band_of(waveforms: Iterable[Any]) -> tuple[float, float] | None:
    """Return the lowest and the highest frequency of those waveforms that are pulses, if any is."""
    pulses = [each for each in waveforms if isinstance(each, Pulse)]
    return (min(p.low for p in pulses), max(p.high for p in pulses)) if pulses else None
