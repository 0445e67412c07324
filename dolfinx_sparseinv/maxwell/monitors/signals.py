"""The voltages and currents of ports."""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..._collective import global_sum
from ..._types import Array
from ..schemes.protocol import Fields


class PortPart(NamedTuple):
    """What was found of one part: its size along and across its direction, and its resistance."""

    length: float
    width: float
    resistance: float


class PortSignals:
    """What a port has recorded, in the middle of each step. Reading it is not collective.

    Attributes:
        resistance: The port's.
        parts: The ``length``, ``width`` and ``resistance`` of each.
    """

    def __init__(self, resistance: float, parts: list[PortPart]) -> None:
        self.resistance, self.parts = resistance, parts
        self.rows: list[Array] = []

    def _column(self, index: int) -> Array:
        self.rows[:] = [np.concatenate([np.empty((0, 3)), *self.rows])]
        return self.rows[0][:, index].copy()

    @property
    def times(self) -> Array:
        """The middles of the steps."""
        return self._column(0)

    @property
    def incident(self) -> Array:
        """The voltage of the incident wave: the waveform."""
        return self._column(1)

    @property
    def voltage(self) -> Array:
        """The integral of E along the direction."""
        return self._column(2)

    @property
    def current(self) -> Array:
        """Into the structure."""
        return (2 * self.incident - self.voltage) / self.resistance


class Gauge(NamedTuple):
    """A port's record, the weighted slots of its voltage, and the number of its drive if any."""

    signals: PortSignals
    dofs: Array
    weights: Array
    drive: int | None


class Recorder:
    """Keeps E in all ports' slots for some steps, and then adds it up at once."""

    def __init__(self, comm: MPI.Comm, gauges: Sequence[Gauge], fields: Fields) -> None:
        self._comm, self._gauges = comm, gauges
        self._places = fields.places(np.concatenate([each.dofs for each in gauges]))
        self._splits = np.cumsum([len(each.dofs) for each in gauges])[:-1]
        self._values: list[Array] = []
        self._levels: list[list[float]] = []

    def observe(self, e: Array, middle: float, levels: list[float]) -> None:
        """Note E at the start of a step, and the drives' levels in its middle."""
        if len(self._values) == 1000:
            self.share(e)
        self._values.append(e.take(self._places))
        self._levels.append([*levels, 0.0, middle])

    def share(self, e: Array) -> None:
        """Bring the records up to date, given E at the end of the last step. Collective."""
        if not self._values:
            return
        parts = np.split(np.array([*self._values, e.take(self._places)]), self._splits, axis=1)
        local = [part @ each.weights for part, each in zip(parts, self._gauges, strict=True)]
        levels, self._values, self._levels = np.transpose(self._levels), [], []
        for each, ends in zip(self._gauges, global_sum(self._comm, np.array(local)), strict=True):
            incident = levels[-2 if each.drive is None else each.drive]
            each.signals.rows.append(
                np.column_stack([levels[-1], incident, (ends[1:] + ends[:-1]) / 2])
            )
