"""The running discrete Fourier transform (DFT) of E, on which the monitors build."""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from ..._collective import global_sum, warn
from ..._jit import streaming_kernel
from ..._types import Array
from ...grid.keys import KeyedEntries
from ..operator.layouts import unknown_entries
from ..solver import MaxwellSolver
from ..stepping.fourier import checked_frequencies, dft, phase_factors
from ..stepping.monitor import Monitor
from ..stepping.state import State
from .band import check_band

#: How many samples of E, and how many of the waveform, wait to be added to the sums in one pass.
_SAMPLES_AT_ONCE, _AMPLITUDES_AT_ONCE = 8, 2000

#: Below these parts of what its size allows, a waveform covers a frequency badly, and not at all.
_WEAK, _WEAKEST = 1e-3, 1e-5

#: A field whose square has not fallen below this part of its peak would ripple the spectrum.
_RUNG_DOWN = 1e-4


class Reliability(NamedTuple):
    """Why some spectra are of no use, and why they are rough. Either may be None."""

    error: str | None = None
    warning: str | None = None

    def report(self) -> None:
        """Raise the error, or issue the warning."""
        if self.error is not None:
            raise ValueError(self.error)
        if self.warning is not None:
            warn(self.warning)


#: That of a monitor before the first step.
NOT_RUN = Reliability(error="the solver has not run yet")


@streaming_kernel
def _add_products(factors: Array, samples: Array, sums: Array) -> None:
    """Add ``factors.T @ samples`` to the sums, in strips that stay in the cache."""
    for first in range(0, sums.shape[1], 256):
        for row in range(len(sums)):
            target = sums[row, first : first + 256]
            for k in range(len(factors)):
                source, factor = samples[k, first : first + 256], factors[k, row]
                for i in range(len(target)):
                    target[i] += factor * source[i]


class DFTMonitor(Monitor):
    """The spectra of some owned unknowns, per unit of the source's waveform, from the time 0.

    A subclass calls `_start` once it knows its unknowns.

    Attributes:
        wave: The solver.
        frequencies: In cycles per unit time.
    """

    def __init__(self, wave: MaxwellSolver, frequencies: npt.ArrayLike) -> None:
        if not isinstance(wave, MaxwellSolver):
            raise TypeError(f"a monitor needs a MaxwellSolver, not {type(wave).__name__}")
        self.wave, self.frequencies = wave, checked_frequencies(frequencies)
        self._simulation, self._comm = wave.simulation, wave.simulation.model.grid.comm
        if wave.t:
            raise ValueError(f"a monitor must be made before the run, but the time is {wave.t:g}")
        check_band(self._simulation, self.frequencies)
        self._source_spectrum, self._source_size = np.zeros(len(self.frequencies), complex), 0.0
        self._has_run = self._is_cut = False
        self._peak_square = self._last_square = 0.0
        self._due = 0.0  # the time of the next sample
        self._covered = 0.0  # the time up to which the last sample's weight reaches
        self._waiting: list[tuple[float, float, float]] = []  # time, weight and local square
        self._amplitudes: list[tuple[float, float]] = []
        self._is_stale = True

    def _select(self, unknowns: Array | slice) -> None:
        """Choose the owned unknowns to transform."""
        count = len(self._simulation.field.unknowns()[unknowns])
        self._unknowns, self._samples = unknowns, np.empty((_SAMPLES_AT_ONCE, count))
        self._sums = np.zeros((2 * len(self.frequencies), count))  # real and imaginary rows

    def _start(self, unknowns: Array | slice) -> None:
        self._select(unknowns)
        self._simulation.add_monitor(self)

    def attach(self, state: State) -> None:
        """Register the sums, and the times of the samples."""

        def layout() -> list[KeyedEntries]:
            operator = self._simulation.model.operator
            return unknown_entries(operator, np.arange(operator.halo.num_owned)[self._unknowns])

        state.add_distributed(self, "_sums", layout)
        state.add_shared(self, "_source_spectrum", "_source_size", "_has_run", "_is_cut")
        state.add_shared(self, "_peak_square", "_last_square", "_due", "_covered")

    def settings(self) -> dict[str, object]:
        """Return its class and its frequencies."""
        return {
            "the class": type(self).__name__,
            "the list of frequencies": self.frequencies.tolist(),
        }

    def _spacing(self) -> float:
        """Return the time between samples. Steps are left out only if all sources tell a cutoff."""
        run, dt = self._simulation, self._simulation.clock.dt
        cutoffs = [s.waveform.cutoff or np.inf if s.waveform else np.inf for s in run.field.sources]
        if run.has_set_fields or not cutoffs:
            return dt
        return dt * max(int(1 / ((self.frequencies.max() + max(cutoffs)) * dt)), 1)

    def _sample(self, t: float, until: float) -> None:
        """Add the present E, weighted by the time from the last sample's reach to another."""
        sample = self._simulation.field.unknowns()[self._unknowns]
        self._samples[len(self._waiting)] = sample
        self._waiting.append((t, until - self._covered, float(sample @ sample)))
        self._covered, self._is_stale = until, True
        if len(self._waiting) == _SAMPLES_AT_ONCE:
            self._add_samples()

    def before_step(self, t: float) -> None:
        """Take a sample if one is due."""
        if t >= self._due:
            spacing, self._has_run = self._spacing(), True
            self._due = t + spacing - self._simulation.clock.dt / 2
            self._sample(t, t + spacing / 2)

    def after_step(self, t: float) -> None:
        """Note the amplitude of the source that sets the unit."""
        field, dt = self._simulation.field, self._simulation.clock.dt
        if field.first_source >= 0 and (amplitude := field.sources[field.first_source].amplitude):
            self._amplitudes.append((t + dt / 2, amplitude * dt))
            if len(self._amplitudes) == _AMPLITUDES_AT_ONCE:
                self._add_amplitudes()

    def before_jump(self, t: float) -> None:
        """Close the sums with a last sample of the old field."""
        if self._has_run:
            self._sample(t, t)
            self._note_break()
            self._due = t

    def after_update(self, has_moved_steps: bool) -> None:
        """Note if the samples are no longer evenly spaced."""
        if has_moved_steps:
            self._note_break()

    def _note_break(self) -> None:
        """Samples that are far apart stand for a signal only if it is whole and they are even."""
        self._add_samples()
        if self._spacing() > self._simulation.clock.dt and not self._has_decayed():
            self._is_cut = True

    def _has_decayed(self) -> bool:
        return self._last_square <= _RUNG_DOWN * self._peak_square

    def _add_amplitudes(self) -> None:
        if self._amplitudes:
            (times, amplitudes), self._amplitudes = np.transpose(self._amplitudes), []
            self._source_spectrum += dft(times, amplitudes, self.frequencies)
            self._source_size += float(np.abs(amplitudes).sum())

    def _add_samples(self) -> None:
        if self._waiting:
            (times, weights, squares), self._waiting = np.transpose(self._waiting), []
            factors = np.array((weights * phase_factors(self.frequencies, times)).T, order="C")
            _add_products(factors.view(np.float64), self._samples, self._sums)
            squares = global_sum(self._comm, squares).tolist()
            self._peak_square, self._last_square = max(self._peak_square, *squares), squares[-1]

    def flush(self) -> None:
        """Add the samples and the amplitudes that wait."""
        self._add_samples()
        self._add_amplitudes()

    def after_restore(self) -> None:
        """Drop the samples and the amplitudes that wait."""
        self._waiting, self._amplitudes, self._is_stale = [], [], True

    def _unit(self) -> Array:
        """Return the spectrum of the source's waveform, or 1 with no source, at each frequency."""
        if not self._source_size:
            return np.ones(len(self.frequencies))
        incident = self._simulation.field.incident
        delay = 0.0 if incident is None else incident.delay  # as it passes the origin
        return self._source_spectrum * phase_factors(self.frequencies, delay)

    def _spectra(self, index: int | None = None) -> tuple[Array, Reliability]:
        """Return the transforms, shape (frequencies, unknowns), at all frequencies or at one."""
        self.flush()
        rows = np.arange(len(self.frequencies))[slice(None) if index is None else [index]]
        unit, sums = self._unit()[rows], self._sums[2 * rows] + 1j * self._sums[2 * rows + 1]
        reliability = self._reliability(
            np.abs(unit).min(), self.frequencies[rows[np.abs(unit).argmin()]]
        )
        return sums / np.where(unit == 0, 1, unit)[:, None], reliability

    def _reliability(self, weakest: float, frequency: float) -> Reliability:
        """Judge the spectra, given the least size of the source's spectrum and its frequency."""
        if not self._has_run:
            return NOT_RUN
        if weakest <= _WEAKEST * self._source_size:
            return Reliability(f"the source's waveform does not cover the frequency {frequency:g}")
        warning = None
        if self._is_cut:
            warning = (
                "fields were set between two samples, or update() moved the steps, so the spectra "
                "are rough; a call of set_fields() before the run makes monitors sample every step"
            )
        elif not self._has_decayed():
            warning = (
                "the fields have not decayed, so the spectra ripple; call ring_down, and drive "
                "currents with a waveform whose integral is zero, such as a Pulse"
            )
        elif weakest <= _WEAK * self._source_size:
            warning = (
                f"the source's waveform is weak at the frequency {frequency:g}, so whatever field "
                "is left at the end of the run counts much there"
            )
        return Reliability(warning=warning)
