"""Fourier transforms, with phasors that turn as ``exp(+i omega t)``."""

import numpy as np
import numpy.typing as npt

from .._types import Array
from ..mass.sampling import as_numbers, real_part


def checked_frequencies(frequencies: npt.ArrayLike) -> Array:
    """One or more, as an array."""
    what = "frequencies"
    array = np.atleast_1d(real_part(as_numbers(frequencies, what), what))
    if array.ndim != 1 or not len(array) or not np.all((array > 0) & (array < np.inf)):
        raise ValueError("frequencies must be one or more finite numbers above zero")
    return array


def transform(times: Array, samples: Array, frequencies: Array) -> Array:
    """The sum of some rows of samples times ``exp(-i omega t)``, with a row for each frequency."""
    length = 1 + 1_000_000 // len(frequencies)
    result = np.zeros((len(frequencies), *samples.shape[1:]), dtype=complex)
    for part in (slice(k, k + length) for k in range(0, len(times), length)):
        result += np.exp(np.outer(-2j * np.pi * frequencies, times[part])) @ samples[part]
    return result
