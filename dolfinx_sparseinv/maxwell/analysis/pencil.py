"""Signals as sums of damped exponentials, by the matrix pencil method (Hua and Sarkar, 1990)."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._types import Array


class Exponentials(NamedTuple):
    """The signals ``sum(amplitudes * exp(rates * t))``, where t counts from their last sample.

    Attributes:
        rates: Complex, shape (poles,).
        amplitudes: Shape (poles, signals).
    """

    rates: Array
    amplitudes: Array

    def at(self, times: Array) -> Array:
        """Return the signals, shape (times, signals). What grows is a fit of noise, and is held."""
        exponents = np.outer(times, self.rates)
        return (np.exp(exponents.real.clip(max=0) + 1j * exponents.imag) @ self.amplitudes).real

    def transform(self, frequencies: Array, dt: float) -> Array:
        """Return the sums of the signals times ``exp(-i omega t)`` at t = dt, 2 dt and so on.

        They have the shape (frequencies, signals).
        """
        exponents = np.subtract.outer(2j * np.pi * frequencies, self.rates) * dt
        return 1 / np.expm1(exponents) @ self.amplitudes


def matrix_pencil(samples: Array, interval: float, noise: float) -> Exponentials:
    """Fit some signals with the same poles, as many as stand out from their noise.

    Args:
        samples: Shape (times, signals).
        interval: The time between two samples.
        noise: The size of what is no part of the signals, in one sample.
    """
    length, count = samples.shape
    delays = max(length // (count + 1), 1) + 1  # so that the Hankel matrix is about square
    hankel = sliding_window_view(samples, delays, axis=0).reshape(length - delays + 1, -1)
    states, sizes, outputs = np.linalg.svd(hankel, full_matrices=False)
    rank = min(np.count_nonzero(sizes > noise * np.sqrt(len(hankel))), len(hankel) - 2)
    states, outputs = states[:, :rank], sizes[:rank, None] * outputs[:rank, delays - 1 :: delays]
    poles, modes = np.linalg.eig(np.linalg.lstsq(states[:-1], states[1:], rcond=None)[0])
    amplitudes = (states[-1] @ modes)[:, None] * np.linalg.solve(modes, outputs)
    is_left = np.abs(poles) > 1e-100
    return Exponentials(np.log(poles[is_left].astype(complex)) / interval, amplitudes[is_left])
