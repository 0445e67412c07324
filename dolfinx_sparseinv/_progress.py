"""One line of progress on a terminal."""

import sys
import time

from mpi4py import MPI


class Progress:
    """A status line on rank 0's standard error, rewritten at most five times a second.

    Args:
        comm: The communicator.
        enabled: Whether to show it; by default only on a terminal.
    """

    def __init__(self, comm: MPI.Comm, enabled: bool | None = None) -> None:
        self._enabled = comm.rank == 0 and (sys.stderr.isatty() if enabled is None else enabled)
        self._shown = 0
        self._last = -float("inf")

    def due(self) -> bool:
        """Whether a new line would be shown."""
        return self._enabled and time.monotonic() - self._last > 0.2

    def show(self, text: str) -> None:
        """Replace the line."""
        if self._enabled:
            print(f"\r{text:<{self._shown}}", end="", file=sys.stderr, flush=True)
            self._shown, self._last = len(text), time.monotonic()

    def clear(self) -> None:
        """Remove the line."""
        if self._shown:
            print(f"\r{'':<{self._shown}}\r", end="", file=sys.stderr, flush=True)
            self._shown = 0
