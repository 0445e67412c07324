"""The check on a run with a PML, which alone among the terms can gain energy."""

import math

import numpy as np

from ..._collective import global_sum, warn
from ..operator.wavelengths import crossing_time
from .driven_field import DrivenField
from .state import State

#: Steps between two checks of the energy.
_INTERVAL = 400

#: How far the energy may rise, since the layer's filters hand some of it back.
_MOST_RISE = 10.0

#: Below these parts of their peaks, an energy and the square of an amplitude count for nothing.
_FAINT, _NEGLIGIBLE = 1e-7, 1e-10

#: The rise in a quarter of the quiet time that gets a warning, after so many crossings of the mesh.
_CREEP, _CROSSINGS = 1.002, 20

_ADVICE = (
    "Move the layer further out, or use one that cannot gain energy: "
    "AbsorbingLayer(cells, passive=True), or --passive-layer"
)


class GrowthCheck:
    """Raises once a field's energy has grown without a source, or by more than its sources give.

    Args:
        field: At zero.
        state: Takes the variables.
    """

    def __init__(self, field: DrivenField, state: State) -> None:
        self._field, operator = field, field.operator
        squares = [
            0.0 if s.load is None else s.load * operator.counted @ operator.blocks.apply(s.load)
            for s in field.sources
        ]
        # The most that a step of unit amplitude adds to the root of the energy.
        self._pushes = field.dt * np.sqrt(global_sum(operator.grid.comm, np.array(squares)) / 2)
        self._has_bound = all(source.load is not None for source in field.sources)
        self._transit = max((source.transit for source in field.sources), default=0.0)
        self._patience, self._may_warn = _CROSSINGS * crossing_time(operator), True
        self._loudest = np.zeros(len(field.sources))
        self._amplitudes: list[list[float]] = []  # of each step since the last check
        self._quiet_energies = [0.0]  # of each check since the sources last acted
        self._start, self._driven_until = 0.0, -math.inf
        self._peak = self._largest_root = 0.0
        state.add_shared(self, "_loudest", "_amplitudes", "_quiet_energies", "_may_warn")
        state.add_shared(self, "_start", "_driven_until", "_peak", "_largest_root")

    def restart(self, t: float) -> None:
        """Start anew from the fields that have been set at this time."""
        self._start, self._driven_until = t, -math.inf
        self._peak = max(self._field.energy(), 0.0)
        self._quiet_energies, self._largest_root = [self._peak], math.sqrt(self._peak)

    def after_step(self, t: float) -> None:
        """Note the sources' amplitudes in the step that ends now, and check if that is due."""
        self._amplitudes.append([source.amplitude for source in self._field.sources])
        self.check(t, _INTERVAL)

    def check(self, t: float, least_steps: int) -> None:
        """Check the energy at this time, if there have been so many steps since the last check."""
        if len(self._amplitudes) < least_steps:
            return
        energy, amplitudes, self._amplitudes = self._field.energy(), np.abs(self._amplitudes), []
        self._loudest = np.maximum(self._loudest, amplitudes.max(axis=0))
        self._largest_root += float(self._pushes @ amplitudes.sum(axis=0))
        if self._field.has_varying_source or (amplitudes**2 > _NEGLIGIBLE * self._loudest**2).any():
            self._driven_until = t + self._transit
        is_driven = t - len(amplitudes) * self._field.dt < self._driven_until
        if is_driven or not self._peak:
            allowed = self._largest_root**2 if self._has_bound else math.inf
        else:  # slow swings between the fields and the filters are no growth, so look well back
            count = len(self._quiet_energies)
            allowed = max(*self._quiet_energies[count // 4 : count // 2 + 1], _FAINT * self._peak)
        if not abs(energy) <= _MOST_RISE * allowed or math.isinf(energy):
            raise RuntimeError(
                f"the energy grows without a source: it is {energy:.3g} at t = {t:.4g}. The "
                f"absorbing layer is unstable here. {_ADVICE}"
            )
        self._peak = max(self._peak, energy)
        if is_driven:
            self._quiet_energies = []
        self._quiet_energies.append(abs(energy))
        if self._may_warn and t - max(self._driven_until, self._start) > self._patience:
            self._warn_of_creeping(t)

    def _warn_of_creeping(self, t: float) -> None:
        """Point out a rise that is slow but does not level off."""
        if len(self._quiet_energies) < 8:
            return
        _, a, b, c = (quarter.max() for quarter in np.array_split(self._quiet_energies, 4))
        if b > _CREEP * a and c - b > 0.8 * (b - a) and c > _FAINT * self._peak:
            self._may_warn = False
            warn(
                f"by t = {t:.4g} the energy has risen by {c / a - 1:.1%} without a source: the "
                f"absorbing layer feeds a resonance whose field reaches into it. {_ADVICE}"
            )
