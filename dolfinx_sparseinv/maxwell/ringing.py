"""A run that ends when the energy has gone."""

import math

import numpy as np

from .leapfrog import Leapfrog

#: The default limit of a run, and when its forecast is trusted, in sources' and crossing times.
_LONGEST, _PATIENCE = 300, 10


class PeakEnergy:
    """The most energy that a run has had, from looks that grow ever rarer and so cost nothing."""

    def __init__(self) -> None:
        self.value, self._steps, self._due = 0.0, 0, 20

    def note(self, state: Leapfrog) -> None:
        """After each step."""
        self._steps += 1
        if self._steps == self._due:
            self.value, self._due = max(self.value, state.energy()), 20 + int(1.5 * self._due)


class Ringing:
    """The energies of a run, and what they foretell.

    Args:
        state: With its sources. One with no ``duration`` has ended once it has stayed small.
        start: The time.
        peak: Of the run so far. It is kept up to date.
        crossing: That in which a wave crosses the mesh.
        fraction: Of the peak energy, at which to stop.
        max_time: How long it may take, or None.

    Attributes:
        interval: Between looks at the energy.
        left: The part of the peak energy that the last look found.
    """

    def __init__(
        self,
        state: Leapfrog,
        start: float,
        peak: PeakEnergy,
        crossing: float,
        fraction: float,
        max_time: float | None,
    ) -> None:
        drives, incident = state.drives, state.setup.incident
        self._transit = 0.0 if incident is None else incident.transit
        durations = [getattr(each.waveform, "duration", None) for each in drives]
        self._open = [
            each for each, duration in zip(drives, durations, strict=True) if duration is None
        ]
        self._end = max([start, *(each + self._transit for each in durations if each)])
        self._scale = self._end - start + crossing
        self._start, self._fraction, self._peak = start, fraction, peak
        self._deadline = start + (max_time or _LONGEST * self._scale)
        self._currents, self._comm = state.currents, state.setup.cavity.grid.comm
        self._peaks = np.zeros(len(self._open) + state.currents.is_varying)
        self._times: list[float] = []
        self._energies: list[float] = []
        self.interval, self.left = self._scale / 40, 1.0

    def _note_sources(self, t: float, dt: float) -> None:
        times = np.arange(t, self._times[-1] if self._times else -dt, -dt)
        levels = [max(abs(drive.level(each)) for each in times.tolist()) for drive in self._open]
        if self._currents.is_varying:
            levels.append(self._comm.allreduce(self._currents.loudest(), op=max))
        for k, recent in enumerate(levels):
            self._peaks[k] = max(self._peaks[k], recent)
            if recent >= math.sqrt(self._fraction) * self._peaks[k]:
                self._end = max(self._end, t + self.interval + self._transit)

    def is_over(self, t: float, dt: float, energy: float) -> bool:
        """After one more look. It raises if the end is out of reach."""
        self._note_sources(t, dt)
        self._times.append(t)
        self._energies.append(energy)
        peak = self._peak.value = max(self._peak.value, energy)
        self.left = energy / peak if peak > 0 else 0.0
        if t >= self._end and self.left <= self._fraction:
            return True
        if t < self._end and t >= self._deadline:
            raise RuntimeError(
                f"a source has not ended by t = {t:.4g}; give it a Pulse, or a longer max_time"
            )
        quiet = t - self._end
        if t >= self._deadline or quiet > _PATIENCE * self._scale:
            earlier = np.interp(t - quiet / 2, self._times, self._energies)
            rate = (
                math.log(earlier / energy) / (quiet / 2) if earlier > energy * (1 + 1e-9) else 0.0
            )
            needed = t + math.log(self.left / self._fraction) / rate if rate else math.inf
            if t >= self._deadline or needed - self._start > 2 * (self._deadline - self._start):
                forecast = f"would last until about t = {needed:.2g}" if rate else "does not fall"
                raise RuntimeError(
                    f"the structure rings too long: at t = {t:.4g}, {self.left:.1e} of the peak "
                    f"energy is left, and it {forecast}. Allow a longer max_time or a larger "
                    "fraction, or add the losses that damp it; cavity_modes finds sharp "
                    "resonances. A current whose integral in time is not zero, unlike a Pulse, "
                    "leaves a static charge that never goes"
                )
        return False
