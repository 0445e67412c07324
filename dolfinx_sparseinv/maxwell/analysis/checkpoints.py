"""Saving a run now and then, so that a job which is killed can be resumed."""

import re
import time
from pathlib import Path

from ..solver import MaxwellSolver

#: The least seconds between two saves; and the most, unless saving is slow.
_SHORTEST, _LONGEST = 2.0, 600.0

#: Between two saves lie at least so many times the seconds that one takes.
_PAUSE = 20

#: What it means that a sweep's own waveforms differ.
_OTHER_PULSE = "the band, or the order of the ports, gives a port another waveform"


class Checkpointer:
    """A callback that saves a solver to one file, ever more rarely as the job goes on.

    A kill then loses at most a tenth of the job or ten minutes, unless saving takes so long that
    it would cost more than a twentieth of the time.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._start = path, time.monotonic()
        self._due = self._start + _SHORTEST

    def resume(self, wave: MaxwellSolver) -> bool:
        """Load the file if there is one, and return whether there is. Collective."""
        if exists := wave.mesh.comm.bcast(self._path.exists()):
            try:
                wave.load(self._path)
            except ValueError as error:
                cause = re.sub("the setting 'waveform' of .*", _OTHER_PULSE, str(error))
                raise ValueError(f"{cause}. Remove {self._path.parent} to start afresh") from None
        return exists

    def __call__(self, wave: MaxwellSolver) -> None:
        """Save if it is time to, by the clock of rank 0. Collective."""
        if wave.mesh.comm.bcast((begun := time.monotonic()) >= self._due):
            wave.save(self._path)
            now = time.monotonic()
            self._due = now + max(
                _SHORTEST, min((now - self._start) / 10, _LONGEST), _PAUSE * (now - begun)
            )
