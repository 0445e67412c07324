"""Saving a run now and then, so that a job which is killed can be resumed."""

import re
import time
from pathlib import Path

from ..simulation import Simulation

#: The least seconds between two saves; and the most, unless saving is slow.
_SHORTEST, _LONGEST = 2.0, 600.0

#: Between two saves lie at least so many times the seconds that one takes.
_PAUSE = 20

#: What it means that a sweep's own waveforms differ.
_OTHER_PULSE = "the band, or the order of the ports, gives a port another waveform"

#: What it means that only one side has the sweep's monitor.
_OTHER_RULE = "only one of the two sweeps was given a fraction"


class Checkpointer:
    """Saves a run to one file, ever more rarely as the job goes on.

    As a context, it goes on from that file and ends by saving.

    A kill then loses at most a tenth of the job or ten minutes, unless saving takes so long that
    it would cost more than a twentieth of the time.
    """

    def __init__(self, run: Simulation, path: Path) -> None:
        self._run, self._path, self._start = run, path, time.monotonic()
        self._comm, self._due = run.model.grid.comm, self._start + _SHORTEST

    def __enter__(self) -> None:
        """Load the file. If there is none, write it, so that a bad folder fails before the work."""
        if not self._comm.bcast(self._path.exists()):
            self._run.save(self._path)
        else:
            try:
                self._run.load(self._path)
            except ValueError as error:
                cause = re.sub("the setting 'waveform' of .*", _OTHER_PULSE, str(error))
                cause = re.sub("only .* has monitor.*", _OTHER_RULE, cause)
                raise ValueError(f"{cause}. Remove {self._path.parent} to start afresh") from None
        self._first_time = self._run.clock.t

    def __exit__(self, kind: object, *_: object) -> None:
        if kind is None and self._run.clock.t > self._first_time:
            self._save()

    def _save(self) -> None:
        self._run.share()
        self._run.save(self._path)

    def save_if_due(self) -> None:
        """Save if it is time to, by the clock of rank 0. Collective."""
        if self._comm.bcast((begun := time.monotonic()) >= self._due):
            self._save()
            now = time.monotonic()
            self._due = now + max(
                _SHORTEST, min((now - self._start) / 10, _LONGEST), _PAUSE * (now - begun)
            )
