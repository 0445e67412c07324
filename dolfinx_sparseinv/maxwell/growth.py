"""The watch on a run with a matched layer, which alone is not passive."""

import math

import numpy as np

from .._collective import global_sum, warn
from .leapfrog import Leapfrog
from .wavelengths import crossing_time

#: Steps between looks at the energy.
_INTERVAL = 400

#: How far the energy may rise, since the layer's filters hand some of it back.
_MOST_RISE = 10.0

#: Below these parts of their peaks, an energy and the square of a waveform count for nothing.
_FAINT, _NEGLIGIBLE = 1e-7, 1e-10


#: The rise in a quarter of the quiet time that gets a warning, after so many crossings of the mesh.
_CREEP, _CROSSINGS = 1.002, 20

_ADVICE = (
    "Move the layer further out, or use one that cannot gain energy: "
    "AbsorbingLayer(cells, passive=True), or --passive-layer"
)


class GrowthWatch:
    """Raises once the energy has grown without a source, or by more than the sources can give."""

    def __init__(self, state: Leapfrog, is_varying: bool) -> None:
        self._state, self._is_varying = state, is_varying
        setup, sizes = state.setup, []
        for drive in state.drives:
            load = np.zeros(len(setup.cavity.fixed))
            load[drive.dofs] = drive.currents
            sizes.append(load * setup.cavity.counted @ setup.cavity.blocks.apply(load))
        self._pushes = setup.dt * np.sqrt(global_sum(setup.cavity.grid.comm, np.array(sizes)) / 2)
        self._loudest, self._levels = np.zeros(len(sizes)), []  # type: ignore[var-annotated]
        self._transit = 0.0 if setup.incident is None else setup.incident.transit
        self._patience, self._may_warn = _CROSSINGS * crossing_time(setup.cavity), True
        self.restart(0.0)

    def restart(self, t: float) -> None:
        """After the fields have been set at this time."""
        self._start = t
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
                f"absorbing layer is unstable here. {_ADVICE}"
            )
        self._peak = max(self._peak, energy)
        if is_driven:
            self._quiet = []
        self._quiet.append(abs(energy))
        if self._may_warn and t - max(self._lit_until, self._start) > self._patience:
            self._warn_of_creeping(t)

    def _warn_of_creeping(self, t: float) -> None:
        """Point out a rise that is slow but does not level off."""
        if len(self._quiet) < 8:
            return
        _, a, b, c = (part.max() for part in np.array_split(self._quiet, 4))
        if b > _CREEP * a and c - b > 0.8 * (b - a) and c > _FAINT * self._peak:
            self._may_warn = False
            warn(
                f"by t = {t:.4g} the energy has risen by {c / a - 1:.1%} without a source: the "
                f"absorbing layer feeds a resonance whose field reaches into it. {_ADVICE}"
            )
