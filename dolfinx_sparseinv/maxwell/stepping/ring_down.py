"""When a run has rung down: its sources have ended, and its energy has gone."""

import math

import numpy as np

from ..operator.wavelengths import crossing_time
from .clock import Clock
from .driven_field import DrivenField
from .state import State

#: The default limit of a run, and when its forecast is trusted, in sources' and crossing times.
LONGEST, _PATIENCE = 300, 10

#: The energy costs several steps, so there are at least this many between two checks.
STEPS_PER_ENERGY = 100


class RingDown:
    """The peak energy of a run, and the energies of its ring-down with what they foretell.

    Its variables are part of the run's state, so a resumed ring-down ends at the same step.

    Attributes:
        is_under_way: Whether one has begun, and has neither ended nor been given up.
        next_check: The time at which `is_over` is due.
        follows_peak: Whether the steps look for the peak, without which none may begin.
        left: The part of the peak energy that the last check found.
    """

    def __init__(self, state: State) -> None:
        self._peak, self._steps, self._steps_due, self.follows_peak = 0.0, 0, 20, True
        self.is_under_way, self.next_check, self.left = False, 0.0, 1.0
        self._start = self._sources_end = self._time_scale = 0.0
        self._loudest = np.zeros(0)
        self._times: list[float] = []
        self._energies: list[float] = []
        state.add_shared(
            self, "_peak", "_steps", "_steps_due", "is_under_way", "next_check", "left"
        )
        state.add_shared(
            self, "_start", "_sources_end", "_time_scale", "_loudest", "_times", "_energies"
        )

    def after_step(self, field: DrivenField) -> None:
        """Follow the peak energy, at steps that grow ever rarer and so cost nothing."""
        self._steps += 1
        if self._steps == self._steps_due and self.follows_peak:
            self._peak = max(self._peak, field.energy())
            self._steps_due = 20 + int(1.5 * self._steps_due)

    def begin(self, field: DrivenField, t: float, max_time: float | None) -> None:
        """Start a ring-down at this time, which may take so long."""
        ends = [
            s.waveform.duration + s.transit
            for s in field.sources
            if s.waveform and s.waveform.duration
        ]
        self._start, self._sources_end = t, max([t, *ends])
        self._time_scale = self._sources_end - t + crossing_time(field.operator)
        self._loudest, self._times, self._energies = np.zeros(len(field.sources)), [], []
        self.is_under_way, self.next_check, self.left = True, t, 1.0
        # A silent source is waited for, unless it has been on and will not come on again.
        ahead = range(int((max_time or LONGEST * self._time_scale) / field.dt) + 1)
        for number, source in enumerate(field.sources):
            waveform, is_silent = source.waveform, source.has_been_on and not source.loudest
            if is_silent and waveform and waveform.duration is None:
                is_over = not any(waveform(t + step * field.dt) for step in ahead)
                self._loudest[number] = np.inf if is_over else 0.0

    def _follow_sources(self, field: DrivenField, t: float, fraction: float) -> None:
        """Put off the end of the sources while one that tells no duration is not yet small."""
        for number, source in enumerate(field.sources):
            if source.waveform is None or source.waveform.duration is None:
                recent = max(source.loudest, abs(source.waveform(t)) if source.waveform else 0.0)
                source.loudest, self._loudest[number] = 0.0, max(self._loudest[number], recent)
                if recent >= math.sqrt(fraction) * self._loudest[number]:
                    later = t + self._time_scale / 40 + source.transit
                    self._sources_end = max(self._sources_end, later)

    def is_over(
        self,
        field: DrivenField,
        clock: Clock,
        energy: float,
        fraction: float,
        max_time: float | None,
    ) -> bool:
        """Take the present energy, and return whether the run may end.

        Args:
            field: With its sources.
            clock: Has the time.
            energy: That of the field.
            fraction: Of the peak energy, at which to stop.
            max_time: How long the ring-down may take, or None for the default.

        Raises:
            RuntimeError: If the end is out of reach.
        """
        self._follow_sources(field, t := clock.t, fraction)
        self._times.append(t)
        self._energies.append(energy)
        self._peak = max(self._peak, energy)
        self.left = energy / self._peak if self._peak > 0 else 0.0
        self.is_under_way = False
        if t >= self._sources_end and self.left <= fraction:
            return True
        self._check_reach(t, fraction, max_time or LONGEST * self._time_scale)
        steps = max(round(self._time_scale / 40 / clock.dt), STEPS_PER_ENERGY)
        self.is_under_way, self.next_check = True, clock.last_step + steps * clock.dt
        return False

    def _check_reach(self, t: float, fraction: float, max_time: float) -> None:
        """Raise if the time is up, or if the rate of decay says that it would be."""
        is_late, quiet = t - self._start >= max_time, t - self._sources_end
        if is_late and quiet < 0:
            raise RuntimeError(
                f"a source has not ended by t = {t:.4g}, and counts as on until "
                f"{self._sources_end:.4g}; give a longer max_time (--max-time), or if it never "
                "ends, a Pulse"
            )
        if not is_late and quiet <= _PATIENCE * self._time_scale:
            return
        earlier, energy = np.interp(t - quiet / 2, self._times, self._energies), self._energies[-1]
        rate = math.log(earlier / energy) / (quiet / 2) if earlier > energy * (1 + 1e-9) else 0.0
        needed = t + math.log(self.left / fraction) / rate if rate else math.inf
        if is_late or needed - self._start > 2 * max_time:
            forecast = f"would last until about t = {needed:.2g}" if rate else "does not fall"
            raise RuntimeError(
                f"the structure rings too long: at t = {t:.4g}, {self.left:.1e} of the peak "
                f"energy is left, and it {forecast}. Allow a longer max_time or a larger "
                "fraction, or add the losses that damp it; cavity_modes finds sharp "
                "resonances. A current whose integral in time is not zero, unlike a Pulse, "
                "leaves a static charge that never goes"
            )
