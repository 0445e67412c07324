"""Weighted sums of time steps that keep a band of frequencies.

A mode turns by some angle in each step, and statics by none. Starting from rest, step k has
``cos(k * angle)`` of it, so the weights are the cosine series of the filter's response.
"""

from typing import NamedTuple

import numpy as np

from ..._types import Array

#: A band this wide on either side still leaves a part of the spectrum to damp.
_WIDEST = 0.8 * np.pi


class ChebyshevFilter(NamedTuple):
    """A Dolph-Chebyshev band pass. In so many steps, none gains more over the stop band.

    Attributes:
        centre: The angle in the middle of the band.
        width: From there to either edge.
        steps: Of the filter proper.
        tail: Those of a factor that falls as the squared frequency rises, or zero.
    """

    centre: float
    width: float
    steps: int = 1
    tail: int = 0

    @classmethod
    def between(cls, low: float, high: float) -> "ChebyshevFilter":
        """Return the filter of a band of angles. One at an end of the spectrum is centred there."""
        if low <= 0:
            return cls(0.0, min(high, _WIDEST))
        if high >= np.pi:
            return cls(np.pi, min(np.pi - low, _WIDEST))
        return cls((low + high) / 2, (high - low) / 2)

    def _phases(self, offsets: Array | float) -> Array:
        return 2 * np.arccosh(np.abs(np.cos(offsets / 2)) / np.cos(self.width / 2) + 0j)

    def rates(self, angles: Array | float) -> Array:
        """Return the logarithm of what each step gains at some angles."""
        return self._phases(angles - self.centre).real

    def with_tail(self) -> "ChebyshevFilter":
        """Return a filter that also undoes what a product with ``K H`` adds above the band."""
        return self._replace(tail=int(1 / np.sin(min(self.centre + self.width, np.pi) / 2)))

    def response(self, angles: Array) -> Array:
        """Return the gain at some angles, which is at most 1 in size outside the band."""
        images = (np.cosh(self.steps * self._phases(angles + k * self.centre)) for k in (1, -1))
        fejer = (np.sinc(angles * (self.tail + 1) / 2 / np.pi) / np.sinc(angles / 2 / np.pi)) ** 2
        return np.add(*images).real / 2 * fejer

    def weights(self) -> Array:
        """Return the weight of the starting field and of each step's."""
        count = self.steps + self.tail + 1
        samples = self.response(np.arange(count + 1) * np.pi / count)
        weights = 2 * np.fft.irfft(samples)[:count]
        weights[0] /= 2
        return weights
