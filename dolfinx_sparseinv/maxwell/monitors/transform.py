"""A running Fourier transform of E."""

import numpy as np
import numpy.typing as npt

from ..._collective import global_sum, warn
from ..._jit import streaming_kernel
from ..._types import Array
from ..solver import MaxwellSolver
from ..spectra import checked_frequencies, transform
from ..wavelengths import check_frequency

#: How many samples are kept, to be added to the sums in one pass.
_BATCH = 8

#: Below these parts of what its size allows, a waveform covers a frequency badly, and not at all.
_WEAK, _WEAKEST = 1e-3, 1e-5
#: How many of the waveform's values are kept, to be transformed in one pass.
_LEVELS_AT_ONCE = 2000

#: A field whose square has not fallen below this part of its peak would ripple the spectrum.
_RUNG_DOWN = 1e-4


class Transform:
    """Of some owned unknowns, per unit of the source's waveform, from the time 0.

    Attributes:
        wave: The solver.
        frequencies: In cycles per unit time.
    """

    def __init__(
        self, wave: MaxwellSolver, frequencies: npt.ArrayLike, unknowns: Array | slice
    ) -> None:
        self.wave, self.frequencies = wave, checked_frequencies(frequencies)
        if wave.t:
            raise ValueError(f"a monitor must be made before the run, but the time is {wave.t:g}")
        check_frequency(wave.cavity, self.frequencies.max())
        wave.state.setup.check_depth(self.frequencies.min())
        self._select(unknowns)
        self.reset()
        wave.monitors.append(self)

    def _select(self, unknowns: Array | slice) -> None:
        """Choose the owned unknowns to transform."""
        self._unknowns = unknowns
        self._samples = np.empty((_BATCH, len(self.wave.state.fields.unknowns()[unknowns])))
        self._sums = np.zeros((2 * len(self.frequencies), self._samples.shape[1]))

    def reset(self) -> None:
        """For `MaxwellSolver`: forget all."""
        self._sums[:], self._source = 0, np.zeros(len(self.frequencies), dtype=complex)
        self._phases: list[Array] = []
        self._levels: list[tuple[float, float]] = []
        self._size, self._squares, self._has_run = 0.0, np.zeros(2), False
        #: The time of the next sample, and that up to which the last one's weight reaches.
        self._due = self._covered = 0.0
        self.is_stale, self._is_cut = True, False

    def _spacing(self) -> float:
        """Between samples. Only a source that tells its band lets a step be left out."""
        state, dt = self.wave.state, self.wave.dt
        cutoffs = [getattr(each.waveform, "cutoff", None) for each in state.drives]
        if state.currents.is_varying or self.wave.has_set_fields or not (cutoffs and all(cutoffs)):
            return dt
        return dt * max(int(1 / ((self.frequencies.max() + max(filter(None, cutoffs))) * dt)), 1)

    def _sample(self, t: float, until: float) -> None:
        """Add the present E, weighted by the time from the last sample's reach to another."""
        phases = (until - self._covered) * np.exp(-2j * np.pi * self.frequencies * t)
        self._samples[len(self._phases)] = sample = self.wave.state.fields.unknowns()[
            self._unknowns
        ]
        self._phases.append(phases.view(np.float64))
        self._squares[:] = max(self._squares[0], square := sample @ sample), square
        self._covered, self.is_stale = until, True
        if len(self._phases) == _BATCH:
            self._add_samples()

    def before_step(self, t: float) -> None:
        """For `MaxwellSolver`: before a step from this time."""
        if t >= self._due:
            spacing, self._has_run = self._spacing(), True
            self._due = t + spacing - self.wave.dt / 2
            self._sample(t, t + spacing / 2)

    def after_step(self, t: float) -> None:
        """For `MaxwellSolver`: after a step from this time."""
        state, dt = self.wave.state, self.wave.dt
        if state.first_driven is not None and (level := state.levels[state.first_driven]):
            self._levels.append((t + dt / 2, level * dt))
            if len(self._levels) == _LEVELS_AT_ONCE:
                self._add_levels()

    def interrupt(self, t: float) -> None:
        """For `MaxwellSolver`: before the fields are set."""
        if self._has_run:
            self._sample(t, t)
            self.note_break()
            self._due = t

    def note_break(self) -> None:
        """For `MaxwellSolver`: the fields jump, or the times of the steps do."""
        peak, last = global_sum(self.wave.cavity.grid.comm, self._squares)
        # Samples that are far apart stand for a signal only if it is whole and they are even.
        self._is_cut |= self._spacing() > self.wave.dt and last > _RUNG_DOWN * peak

    def note_jump(self, t: float, E: Array, B: Array) -> None:
        """For `MaxwellSolver`: the fields were set, which added this to their Functions' arrays."""

    def _add_levels(self) -> None:
        if self._levels:
            (times, levels), self._levels = np.transpose(self._levels), []
            self._source += transform(times, levels, self.frequencies)
            self._size += np.abs(levels).sum()

    def _add_samples(self) -> None:
        if self._phases:
            _add_products(np.array(self._phases), self._samples, self._sums)
            self._phases = []

    def share(self) -> None:
        """For `MaxwellSolver`: before it hands control back."""

    def unit(self) -> Array:
        """The spectrum of the source's waveform, or 1 with no source, at each frequency."""
        self._add_levels()
        if not self._size:
            return np.ones(len(self.frequencies))
        incident = self.wave.state.setup.incident
        delay = 0.0 if incident is None else incident.delay  # as it passes the origin
        return self._source * np.exp(-2j * np.pi * self.frequencies * delay)

    def spectrum(self, index: int | None = None) -> tuple[Array, str, str]:
        """The transforms at all frequencies, or at the one with this number. Collective.

        Returns:
            A row for each frequency; why they are of no use, or ""; and why they are rough, or "".
        """
        self._add_samples()
        rows = np.arange(len(self.frequencies))[slice(None) if index is None else [index]]
        unit, fault, doubt = self.unit()[rows], "", ""
        weakest, frequency = np.abs(unit).min(), self.frequencies[rows[np.abs(unit).argmin()]]
        peak, last = global_sum(self.wave.cavity.grid.comm, self._squares)
        if not self._has_run:
            fault = "the solver has not run yet"
        elif weakest <= _WEAKEST * self._size:
            fault = f"the source's waveform does not cover the frequency {frequency:g}"
        elif self._is_cut:
            doubt = (
                "fields were set between two samples, or update() moved the steps, so the spectra "
                "are rough; a call of set_fields() before the run makes monitors sample every step"
            )
        elif last > _RUNG_DOWN * peak:
            doubt = (
                "the fields have not decayed, so the spectra ripple; call ring_down, and drive "
                "currents with a waveform whose integral is zero, such as a Pulse"
            )
        elif weakest <= _WEAK * self._size:
            doubt = (
                f"the source's waveform is weak at the frequency {frequency:g}, so whatever field "
                "is left at the end of the run counts much there"
            )
        sums = self._sums[2 * rows] + 1j * self._sums[2 * rows + 1]
        return sums / np.where(unit == 0, 1, unit)[:, None], fault, doubt


def complain(fault: str, doubt: str) -> None:
    """Of what `Transform.spectrum` has found."""
    if fault:
        raise ValueError(fault)
    if doubt:
        warn(doubt)


@streaming_kernel
def _add_products(phases: Array, samples: Array, sums: Array) -> None:
    for first in range(0, sums.shape[1], 256):
        for row in range(len(sums)):
            target = sums[row, first : first + 256]
            for k in range(len(phases)):
                source, factor = samples[k, first : first + 256], phases[k, row]
                for i in range(len(target)):
                    target[i] += factor * source[i]
