"""Signals, such as Ctrl-C, that wait until a run is between two steps."""

import signal
import threading
import time
from collections.abc import Callable
from types import FrameType
from typing import Any

from mpi4py import MPI

import numpy as np

#: Those with which people and schedulers stop or warn a job.
_NAMES = "SIGINT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2", "SIGALRM", "SIGXCPU"
_SIGNALS = [signal.Signals[name] for name in _NAMES]

#: Several ranks compare their signals once in so many steps.
_STEPS_PER_POLL = 8

#: The seconds within which a launcher passes a signal to all ranks, perhaps more than once.
_SPREAD = 1.0


class HeldSignals:
    """A context in which Python's signal handlers run only in `deliver`, or at its end.

    Python would run them between any two statements, where they would see or leave half a step,
    and another step on each rank. Contexts may nest. Leaving one with no error is collective.

    Attributes:
        was_forced: Whether a second Ctrl-C has been let through, which frees a run that hangs.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self._depth, self._steps, self.was_forced = comm, 0, 0, False
        self._handlers: dict[int, Callable[[int, FrameType | None], Any]] = {}
        self._arrivals: dict[int, float] = {}

    def __enter__(self) -> None:
        self._depth += 1
        if self._depth == 1 and threading.current_thread() is threading.main_thread():
            self._handlers = {n: each for n in _SIGNALS if callable(each := signal.getsignal(n))}
            for number in self._handlers:
                signal.signal(number, self._hold)

    def __exit__(self, kind: object, *_: object) -> None:
        self._depth -= 1
        if self._depth:
            return
        try:
            if kind is None:
                self._agree()
        finally:
            for number, handler in self._handlers.items():
                if signal.getsignal(number) == self._hold:  # else a callback has set another
                    signal.signal(number, handler)
        self.deliver()

    def _hold(self, number: int, frame: FrameType | None) -> None:
        first = self._arrivals.setdefault(number, time.monotonic())
        if number == signal.SIGINT and time.monotonic() > first + _SPREAD:
            self.was_forced = True
            del self._arrivals[number]
            self._handlers[number](number, frame)

    def _agree(self) -> bool:
        """Return whether any rank holds a signal, once this one has its copy or will get none."""
        if self._comm.size == 1:
            return bool(self._arrivals)
        bits = np.array([sum(1 << number for number in list(self._arrivals))])
        self._comm.Allreduce(MPI.IN_PLACE, bits, op=MPI.BOR)
        expected = {number for number in self._handlers if bits[0] >> number & 1}
        deadline = time.monotonic() + _SPREAD
        while not expected.issubset(self._arrivals) and time.monotonic() < deadline:
            time.sleep(_SPREAD / 100)
        return bool(bits[0])

    def are_due(self) -> bool:
        """Count a step, and return whether all ranks should now `deliver`. Collective."""
        self._steps += 1
        return (self._comm.size == 1 or self._steps % _STEPS_PER_POLL == 0) and self._agree()

    def deliver(self) -> None:
        """Call the handlers of the signals that have arrived."""
        numbers, self._arrivals = sorted(self._arrivals), {}
        for number in numbers:
            self._handlers[number](number, None)
