"""Terms that drive a field."""

import numpy as np

from ..._types import Array
from .field import WaveField
from .state import State
from .term import Term
from .waveforms import CheckedWaveform


class SourceTerm(Term):
    """A term that feeds energy into the field.

    Attributes:
        waveform: The function of time that multiplies a fixed shape, or None if the shape varies.
        load: The current in each block dof for an amplitude of 1, or None if it is no fixed one.
        amplitude: That of the last step: the waveform in its middle, or else the largest load.
        loudest: The largest size of an amplitude, since whoever reads it last set it to zero.
        has_been_on: Whether any amplitude since the time 0 was not zero.
        transit: For how long after an amplitude is applied it still feeds the field.
    """

    load: Array | None = None
    has_been_on, transit = False, 0.0

    def __init__(self, waveform: CheckedWaveform | None) -> None:
        self.waveform, self.amplitude, self.loudest = waveform, 0.0, 0.0

    def attach(self, field: WaveField, state: State) -> None:
        """Take the field to drive."""
        self._field = field
        state.add_shared(self, "loudest", "has_been_on")

    def prepare(self, t: float) -> None:
        """Read the waveform in the middle of the step."""
        assert self.waveform is not None
        self._set_amplitude(self.waveform(t + self._field.dt / 2))

    def _set_amplitude(self, amplitude: float) -> None:
        self.amplitude, self.loudest = amplitude, max(self.loudest, abs(amplitude))
        self.has_been_on = self.has_been_on or bool(amplitude)


class FixedCurrent(SourceTerm):
    """A current of fixed shape, given by its load in each block dof, times a waveform."""

    load: Array

    def __init__(self, load: Array, waveform: CheckedWaveform) -> None:
        super().__init__(waveform)
        self.load = load

    def attach(self, field: WaveField, state: State) -> None:
        """Find where its few dofs lie in the field."""
        super().attach(field, state)
        support = np.flatnonzero(self.load)
        self._indices, self._charges = field.indices(support), field.dt * self.load[support]

    def act(self, t: float, e: Array) -> None:
        """Subtract the charge that flows in this step."""
        if self.amplitude:
            self._field.d[self._indices] -= self.amplitude * self._charges
