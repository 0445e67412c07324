"""The voltages and currents of ports."""

import array
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from ..._collective import global_sum, warn
from ..._types import Array
from ..stepping.field import WaveField
from ..stepping.fourier import checked_frequencies, dft
from ..stepping.source import SourceTerm
from ..stepping.state import State
from ..stepping.term import Term
from .port_modes import PortMode

#: Signals have rung down once the last twentieth of them stays below this part of their peak.
_RUNG_DOWN = 1e-2

#: Below this part of what its size allows, a waveform covers a frequency badly.
_WEAK = 1e-3


class PortPart(NamedTuple):
    """One part of a port: its size along and across its direction, and its resistance."""

    length: float
    width: float
    resistance: float


class PortSpectrum(NamedTuple):
    """A port's Fourier transforms, each with one entry for each frequency."""

    incident: Array
    voltage: Array
    current: Array

    @property
    def reflection(self) -> Array:
        """The voltage of the outgoing wave over that of the incident one."""
        if not self.incident.all():
            raise ValueError("the port is not driven, so it has no reflection")
        return self.voltage / self.incident - 1

    @property
    def impedance(self) -> Array:
        """The voltage over the current, which at the one driven port is the input impedance."""
        return self.voltage / self.current


class PortSignals:
    """What a `Port` or a mode of a `WavePort` has recorded, in the middle of each step.

    The solver makes it, and keeps it in `MaxwellSolver.ports`. Reading it is not collective.

    Args:
        resistance: That of the whole port.
        parts: The ``length``, ``width`` and ``resistance`` of each of its parts.
        mode: A wave port's, with its ``kind`` and ``cutoff``, and with
            ``impedance(frequencies)`` and ``propagation_constant(frequencies)``.

    Example:
        >>> plates = [si.PEC(bar.facets("zmin")), si.PEC(bar.facets("zmax"))]
        >>> feed = si.Port(bar.facets("xmin"), "+z", 1.0, lambda t: 1 - np.exp(-(t**2)))
        >>> wave = si.MaxwellSolver(bar.mesh, boundaries=[feed, *plates])
        >>> wave.run(20.0)
        >>> print(f"{wave.ports[1].voltage[-1]:.2f}")  # the open end doubles the incident step
        2.00
    """

    def __init__(
        self, resistance: float, parts: list[PortPart], mode: PortMode | None = None
    ) -> None:
        self.resistance, self.parts, self.mode = resistance, parts, mode
        self._times, self._incident, self._voltage = (array.array("d") for _ in range(3))

    @property
    def times(self) -> Array:
        """The middles of the steps."""
        return np.array(self._times)

    @property
    def incident(self) -> Array:
        """The voltage of the incident wave, which is the port's waveform."""
        return np.array(self._incident)

    @property
    def voltage(self) -> Array:
        """The integral of E along the port's direction."""
        return np.array(self._voltage)

    @property
    def current(self) -> Array:
        """The current from the port into the structure."""
        return (2 * self.incident - self.voltage) / self.resistance

    def spectrum(self, frequencies: npt.ArrayLike) -> PortSpectrum:
        """Integrate the signals so far, times ``exp(-i omega t)``. Let them ring down first.

        Args:
            frequencies: In cycles per unit time.

        Returns:
            The ``incident`` voltage, the ``voltage`` and the ``current``; and from those, a driven
            port's ``reflection`` and ``impedance``.

        Example:
            >>> plates = [si.PEC(bar.facets("zmin")), si.PEC(bar.facets("zmax"))]
            >>> feed = si.Port(bar.facets("xmin"), "+z", 1.0, si.Pulse(0.05, 0.15))
            >>> load = si.Impedance(bar.facets("xmax"), 3.0)
            >>> wave = si.MaxwellSolver(bar.mesh, boundaries=[feed, load, *plates])
            >>> wave.ring_down()
            >>> print(abs(wave.ports[1].spectrum([0.05, 0.1]).reflection).round(2))
            [0.5 0.5]
        """
        frequencies, times = checked_frequencies(frequencies), self.times
        if len(times) < 2:
            raise ValueError("the port has recorded fewer than two steps")
        signals = np.column_stack([self.incident, self.voltage, self.current])
        steps, highest = np.gradient(times), frequencies.max()
        if highest * steps.max() > 0.5:
            raise ValueError(f"the time step does not resolve the frequency {highest:g}")
        spectrum = PortSpectrum(*dft(times, signals * steps[:, None], frequencies).T)
        sizes, strengths = np.abs(signals[:, :2]), np.abs(spectrum.incident)
        if sizes[-1 - len(times) // 20 :].max() > _RUNG_DOWN * sizes.max():
            warn("the port's signals have not rung down, so their spectra are rough")
        elif strengths.min() < _WEAK * sizes[:, 0] @ steps:
            warn(
                f"the port's waveform is weak at the frequency {frequencies[strengths.argmin()]:g}"
            )
        return spectrum


class PortRecorder(Term):
    """A term that keeps the `signals` of a port, or of one of its modes.

    Attributes:
        is_listed: Whether the user has asked for that mode. The others are only absorbed.
    """

    signals: PortSignals
    is_listed = True


class PortProbe(PortRecorder):
    """Records a port's voltage. The ranks add up their shares only when the record is read.

    Args:
        signals: The record.
        weights: The voltage of a 1 in each block dof, or 0 where another rank counts it.
        source: What gives the incident voltage, or None.
    """

    def __init__(self, signals: PortSignals, weights: Array, source: SourceTerm | None) -> None:
        self.signals, self._source, self._dofs = signals, source, np.flatnonzero(weights)
        self._weights, self._shares = weights[self._dofs], array.array("d")

    def attach(self, field: WaveField, state: State) -> None:
        """Find where its dofs lie in the field, and register the record."""
        self._field, self._indices = field, field.indices(self._dofs)
        state.add_shared(self.signals, "_times", "_incident", "_voltage")

    def act(self, t: float, e: Array) -> None:
        """Note this rank's share of the voltage at the start of the step."""
        self._shares.append(e.take(self._indices).dot(self._weights))
        self.signals._times.append(t + self._field.dt / 2)
        self.signals._incident.append(0.0 if self._source is None else self._source.amplitude)

    def share(self, e: Array) -> None:
        """Add up the voltages, and record their means over each step."""
        if self._shares:
            self._shares.append(e.take(self._indices).dot(self._weights))
            ends = global_sum(self._field.operator.grid.comm, np.array(self._shares))
            self.signals._voltage.frombytes(((ends[1:] + ends[:-1]) / 2).tobytes())
            del self._shares[:]
