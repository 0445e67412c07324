"""A column of S from a run that still rings, and when that column can be trusted.

Once the pulse has ended, all signals are sums of the same damped exponentials, so the rest of each
Fourier series has a closed form. The ports alone cannot tell of an echo that is still on its way.
So the fit has the sums of a `FieldSketch` too, and must foretell them as well.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..._collective import collective
from ..._types import Array
from ..boundaries.port_signals import PortSignals
from ..stepping.fourier import dft, phase_factors
from ..stepping.waveforms import Pulse
from .pencil import Exponentials, matrix_pencil

#: Samples in a period of the band's highest frequency.
SAMPLES_PER_PERIOD = 5

#: The fewest and the most samples in a fit, and how much longer each record is than the last.
_SHORTEST, _LONGEST, _GROWTH = 8, 800, 1.2

#: As parts of the tolerance: the change of S in which two fits agree; signals that are over; and
#: what a fit takes for noise.
_AGREEMENT, _FAINT, _NOISE = 0.3, 0.1, 5e-5

#: Above this tolerance, two fits may agree in missing a weak and sharp resonance.
_LOOSEST = 1e-3

#: No fit foretells this much, since the pulse's cut ends excite all modes of the mesh.
_STRAY = 2e-6

#: The size of rounding errors in a sample.
_ROUNDING = 1e-12


def power_waves(ports: Sequence[PortSignals], driven: int) -> Array:
    """Return the waves out of all ports, and last the one into the driven: (steps, ports + 1)."""
    waves = [(port.voltage - port.incident) / math.sqrt(port.resistance) for port in ports]
    return np.transpose([*waves, ports[driven].incident / math.sqrt(ports[driven].resistance)])


class _Fit(NamedTuple):
    """How the first samples go on, and the column of S that follows."""

    length: int
    tail: Exponentials
    column: Array


class ContinuedColumn:
    """Follows the run of one driven port. It keeps nothing that the records would not give again.

    Args:
        pulse: What drives the port.
        frequencies: Of the column.
        dt: The time step.
        stride: Steps between two samples.
        tolerance: Of each entry of S.

    Attributes:
        due: The number of samples at which `review` is next worth calling.
        change: Of S between the last two fits.
        column: Shape (frequencies, ports); None until it has settled.
    """

    def __init__(
        self,
        pulse: Pulse,
        frequencies: Array,
        dt: float,
        stride: int,
        tolerance: float,
    ) -> None:
        self._frequencies = frequencies
        self._dt, self._stride, self._tolerance = dt, stride, min(tolerance, _LOOSEST)
        self._first = math.ceil(pulse.duration / (stride * dt))
        # An echo of this size, beside the pulse, changes no entry by more than the tolerance.
        self._harmless = self._tolerance * float(pulse.strength(frequencies).min())
        self.due, self.change, self._agreements = self._first + _SHORTEST, math.inf, 0
        self.column: Array | None = None
        self._last: _Fit | None = None
        self._spectra: Array | float = 0.0

    def review(self, comm: MPI.Comm, waves: Array, sketch: Array) -> None:
        """Look at the `power_waves` and the sketch so far. Rank 0 decides. Collective."""
        with collective(comm):
            if comm.rank == 0:
                self._review(waves, sketch)
        self.due, self.change, self.column = comm.bcast((self.due, self.change, self.column))

    def _review(self, waves: Array, sketch: Array) -> None:
        unit = math.sqrt(self._dt) * np.linalg.norm(waves[:, -1])  # the root of its energy
        out = waves[self._stride - 1 :: self._stride, :-1] * math.sqrt(self._stride * self._dt)
        samples = np.hstack([out, sketch]) / unit
        while self.column is None and self.due <= len(samples):
            self._look(waves / unit, samples[: self.due])
            self.due += 1 + self.due // 50

    def _look(self, waves: Array, samples: Array) -> None:
        """Fit the samples if they have grown enough or died away, and keep a settled column."""
        last, length = self._last, len(samples)
        is_over = np.linalg.norm(samples[-_SHORTEST:], axis=1).max() < _FAINT * self._harmless
        if last and not is_over and length - self._first < _GROWTH * (last.length - self._first):
            return
        self._last = fit = self._fit(waves, samples)
        if last is not None:
            ahead = np.arange(1, length - last.length + 1) * (self._stride * self._dt)
            surprise = np.linalg.norm(samples[last.length :] - last.tail.at(ahead), axis=1).max()
            self.change = float(np.abs(fit.column - last.column).max())
            is_foretold = surprise < max(self._harmless, _STRAY)
            agrees = is_foretold and self.change < _AGREEMENT * self._tolerance
            self._agreements = self._agreements + 1 if agrees else 0
        if self._agreements == 2 or (is_over and self._agreements):
            self.column = fit.column

    def _fit(self, waves: Array, samples: Array) -> _Fit:
        interval, frequencies = self._stride * self._dt, self._frequencies
        steps = np.arange(self._last.length if self._last else 0, len(samples) + 1) * self._stride
        times = np.arange(steps[0], steps[-1]) * self._dt
        spectra = self._spectra + dft(times, waves[steps[0] : steps[-1]], frequencies)
        self._spectra = spectra
        ringing = samples[max(self._first, len(samples) - _LONGEST) :]
        # A run that is slow to settle has the samples to look deeper.
        noise = _NOISE * self._harmless * min(2 * self._first / len(samples), 1) ** 2
        tail = matrix_pencil(ringing, interval, max(noise, _ROUNDING))
        rest = tail.transform(frequencies, self._dt)[:, : waves.shape[1] - 1] / math.sqrt(interval)
        outgoing = spectra[:, :-1] + phase_factors(frequencies, times[-1:]) * rest
        return _Fit(len(samples), tail, outgoing / spectra[:, -1:])
