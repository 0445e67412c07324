"""A running Fourier transform of E."""

import numpy as np
import numpy.typing as npt

from ..._collective import total, warn
from ..._jit import streaming_kernel
from ..._types import Array
from ..solver import MaxwellSolver
from ..spectra import checked_frequencies
from ..wavelengths import check_frequency

#: The samples in the shortest period, where a source does not tell its band.
_SAMPLES_PER_PERIOD = 20

#: How many samples are kept, to be added to the sums in one pass.
_BATCH = 8

#: Below this part of what its size allows, a waveform does not cover a frequency.
_WEAKEST = 1e-3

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
        self.wave, self.frequencies, self._unknowns = (
            wave,
            checked_frequencies(frequencies),
            unknowns,
        )
        if wave.t:
            raise ValueError(f"a monitor must be made before the run, but the time is {wave.t:g}")
        check_frequency(wave.cavity, self.frequencies.max())
        self._samples = np.empty((_BATCH, len(wave.state.fields.unknowns()[unknowns])))
        self._sums = np.zeros((2 * len(self.frequencies), self._samples.shape[1]))
        self.reset()
        wave.monitors.append(self)

    def reset(self) -> None:
        """For `MaxwellSolver`: forget all."""
        self._sums[:], self._source = 0, np.zeros(len(self.frequencies), dtype=complex)
        self._phases: list[Array] = []
        self._due, self._size, self._squares, self._spacing = 0.0, 0.0, np.zeros(2), 0.0
        self.is_stale = True

    def note(self, t: float) -> None:
        """For `MaxwellSolver`: before a step from this time."""
        if t < self._due:
            return
        state, dt, top = self.wave.state, self.wave.dt, self.frequencies.max()
        cutoffs = [getattr(each.waveform, "cutoff", None) for each in state.drives]
        rate = (
            top + max(filter(None, cutoffs))
            if cutoffs and all(cutoffs)
            else _SAMPLES_PER_PERIOD * top
        )
        spacing = dt * max(int(1 / (rate * dt)), 1)
        weight, self._spacing = (self._spacing + spacing) / 2, spacing
        self._due, self.is_stale = t + spacing - dt / 2, True
        phases = weight * np.exp(-2j * np.pi * self.frequencies * t)
        self._samples[len(self._phases)] = sample = state.fields.unknowns()[self._unknowns]
        self._phases.append(phases.view(np.float64))
        self._squares[:] = max(self._squares[0], square := sample @ sample), square
        level = 0.0 if state.first_driven is None else state.drives[state.first_driven].level(t)
        self._source += level * phases
        self._size += abs(level) * weight
        if len(self._phases) == _BATCH:
            self._add_samples()

    def _add_samples(self) -> None:
        if self._phases:
            _add_products(np.array(self._phases), self._samples, self._sums)
            self._phases = []

    def share(self) -> None:
        """For `MaxwellSolver`: before it hands control back."""

    def spectrum(self, index: int | None = None) -> tuple[Array, str, str]:
        """A row for each frequency or for one; why it is of no use, and why rough, or nothing."""
        self._add_samples()
        rows = np.arange(len(self.frequencies))[slice(None) if index is None else [index]]
        frequencies, source, incident = (
            self.frequencies[rows],
            self._source[rows],
            self.wave.state.setup.incident,
        )
        if incident is not None:  # as it passes the origin
            source = source * np.exp(-2j * np.pi * frequencies * incident.delay)
        weak = frequencies[np.abs(source) <= _WEAKEST * self._size]
        fault = (
            f"the source's waveform does not cover the frequency {weak[0]:g}" if len(weak) else ""
        )
        if not self._size:
            source, fault = (
                np.ones(len(source)),
                "" if self._spacing else "the solver has not run yet",
            )
        peak, last = total(self.wave.cavity.stars.comm, self._squares)
        doubt = "the fields have not decayed, so the spectra ripple; call ring_down" * bool(
            last > _RUNG_DOWN * peak
        )
        return (
            (self._sums[2 * rows] + 1j * self._sums[2 * rows + 1])
            / np.where(source == 0, 1, source)[:, None],
            fault,
            doubt,
        )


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
