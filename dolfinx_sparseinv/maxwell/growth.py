"""The watch on a run with an absorbing layer, which alone is not passive."""

import math

import numpy as np

from .._collective import total
from .leapfrog import Leapfrog

#: Steps between looks at the energy.
_INTERVAL = 400

#: How far the energy may rise, since the layer's filters hand some of it back.
_MOST_RISE = 10.0

#: Below these parts of their peaks, an energy and the square of a waveform count for nothing.
_FAINT, _NEGLIGIBLE = 1e-7, 1e-10


class GrowthWatch:
    """Raises once the energy has grown without a source, or by more than the sources can give."""

    def __init__(self, state: Leapfrog, is_varying: bool) -> None:
        self._state, self._is_varying = state, is_varying
        setup, sizes = state.setup, []
        for drive in state.drives:
            load = np.zeros(len(setup.cavity.fixed))
            load[drive.slots] = drive.currents
            sizes.append(load * setup.cavity.counted @ setup.cavity.blocks.apply(load))
        self._pushes = setup.dt * np.sqrt(total(setup.cavity.stars.comm, np.array(sizes)) / 2)
        self._loudest, self._levels = np.zeros(len(sizes)), []  # type: ignore[var-annotated]
        self._transit = 0.0 if setup.incident is None else setup.incident.transit
        self.restart()

    def restart(self) -> None:
        """After the fields have been set."""
        self._peak = max(self._state.energy(), 0.0)
        self._quiet = [self._peak]
        self._reach, self._lit_until = math.sqrt(self._peak), -math.inf

    def note(self, t: float) -> None:
        """After each step."""
        self._levels.append(self._state.levels)
        if len(self._levels) == _INTERVAL:
            self.look(t)

    def look(self, t: float, least_steps: int = 1) -> None:
        """At the energy now, if there have been this many steps since the last look."""
        if len(self._levels) < least_steps:
            return
        energy, levels, self._levels = self._state.energy(), np.abs(self._levels), []
        self._loudest = np.maximum(self._loudest, levels.max(axis=0))
        self._reach += float(self._pushes @ levels.sum(axis=0))
        if self._is_varying or (levels**2 > _NEGLIGIBLE * self._loudest**2).any():
            self._lit_until = t + self._transit
        is_driven = t - len(levels) * self._state.setup.dt < self._lit_until
        # Slow swings between the fields and the filters are no growth, so look well back.
        earlier = self._quiet[len(self._quiet) // 4 : len(self._quiet) // 2 + 1]
        allowed = max(*earlier, _FAINT * self._peak)
        if is_driven or not self._peak:
            has_no_bound = self._is_varying or self._state.setup.incident is not None
            allowed = math.inf if has_no_bound else self._reach**2
        if not abs(energy) <= _MOST_RISE * allowed or math.isinf(energy):
            raise RuntimeError(
                f"the energy grows without a source: it is {energy:.3g} at t = {t:.4g}. The "
                "absorbing layer is unstable on this mesh; make it more cells deep"
            )
        self._peak = max(self._peak, energy)
        self._quiet = [*self._quiet * (not is_driven), abs(energy)]
