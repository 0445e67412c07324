"""Discrete Fourier transforms (DFT), with phasors that turn as ``exp(+i omega t)``."""

import math

import numpy as np
import numpy.typing as npt

from ..._types import Array
from ...mass.sampling import as_numbers, real_part


def checked_frequencies(frequencies: npt.ArrayLike) -> Array:
    """Return one or more frequencies as a new array, if all are finite and positive."""
    what = "frequencies"
    array = np.atleast_1d(real_part(as_numbers(frequencies, what), what))
    if array.ndim != 1 or not len(array) or not np.all((array > 0) & (array < np.inf)):
        raise ValueError("frequencies must be one or more finite numbers above zero")
    return array.copy()


def phase_factors(frequencies: Array, times: Array | float) -> Array:
    """Return ``exp(-i omega t)``, with the shape of the frequencies and then that of the times."""
    return np.exp(np.multiply.outer(-2j * np.pi * frequencies, times))


def dft(times: Array, samples: Array, frequencies: Array) -> Array:
    """Sum samples, shape (times, ...), times `phase_factors`, to the shape (frequencies, ...)."""
    length = 1 + min(1_000_000 // len(frequencies), math.isqrt(4 * len(times)))
    offsets = times[:length] - times[:1]
    factors = phase_factors(frequencies, offsets)
    result = np.zeros((len(frequencies), *samples.shape[1:]), dtype=complex)
    for part in (slice(k, k + length) for k in range(0, len(times), length)):
        first, count = times[part.start], len(times[part])
        misfit = np.abs(times[part] - first - offsets[:count]).max()
        if misfit < 1e-14 * np.abs(times[part]).max():  # even steps share their factors
            sums = factors[:, :count] @ samples[part]
            result += (phase_factors(frequencies, first) * sums.T).T
        else:
            result += phase_factors(frequencies, times[part]) @ samples[part]
    return result
