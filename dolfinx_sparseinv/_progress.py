"""What rank 0 prints while it works."""

import contextlib
import os
import sys
import threading
from typing import Any, TextIO

from mpi4py import MPI

from tqdm import tqdm


def say(comm: MPI.Comm, text: str, stream: TextIO) -> None:
    """Print a line on rank 0. If the reader has closed the pipe, the work goes on unheard."""
    if comm.rank:
        return
    try:
        print(text, file=stream, flush=True)
    except BrokenPipeError:
        # Or the text that is left in the buffer would fail again at the exit.
        with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


class Progress(tqdm):
    """A line that vanishes when it is closed.

    Args:
        comm: The communicator.
        enabled: Whether to show it; by default only on a terminal.
        options: For tqdm. With no ``total`` it shows only the text of `show`.
    """

    # MPI programs should start no thread and no process of their own.
    monitor_interval = 0
    _lock = threading.RLock()

    def __init__(self, comm: MPI.Comm, enabled: bool | None = None, **options: Any) -> None:
        shown = comm.rank == 0 and (sys.stderr.isatty() if enabled is None else enabled)
        options = {"bar_format": "{desc}", "mininterval": 0.2} | options
        super().__init__(disable=not shown, leave=False, file=sys.stderr, **options)

    def show(self, text: str) -> None:
        """Replace the text of the line."""
        self.set_description_str(text)
