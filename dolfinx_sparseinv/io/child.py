"""The process in which the readers of `formats` run."""

import contextlib
import json
import os
import pickle
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from .formats.limits import foretold_cause, tells_of_no_memory
from .formats.raw import Grid, RawMesh

_LAUNCHERS = ("HYDRA_", "OMPI_", "PMI", "SLURM_")

#: A file of so few bytes is read, or refused, sooner than other work could be done meanwhile.
_TINY = 4096


def environment_without_mpi() -> dict[str, str]:
    """Return one in which a Gmsh or an h5py built with MPI takes no child for one of our ranks."""
    return {name: value for name, value in os.environ.items() if not name.startswith(_LAUNCHERS)}


def _cause_of_death(status: int, complaints: str) -> str:
    if tells_of_no_memory(complaints):
        return foretold_cause(complaints)
    if status == -signal.SIGKILL:
        return "its reader was killed, as happens when the machine runs out of memory"
    if status == -signal.SIGXCPU:
        return "its reader was stopped after far more time than a sound file of its size needs"
    if status < 0:
        name = signal.strsignal(-status)
        return f"its reader crashed ({name}), as a library may on a truncated or corrupt file"
    return f"its reader failed: {complaints.strip().rpartition(chr(10))[2]}"


def _remove_openmp_record(pid: int) -> None:
    """LLVM's OpenMP removes this file only at an orderly exit, which no reader makes.

    An empty one, as a limit on file sizes leaves, crashes the next process with that id.
    """
    with contextlib.suppress(OSError):
        os.unlink(f"/dev/shm/__KMP_REGISTERED_LIB_{pid}_{os.getuid()}")


def read_apart(
    path: Path,
    tag_array: str | None,
    facet_file: Path | None,
    meanwhile: Callable[[], object],
    fewest: int = 0,
) -> RawMesh | list[Grid]:
    """Read a file in a child process. Raise ValueError with the reason if it cannot be used.

    Given a ``fewest``, plain XDMF with at least so many cells is not read: its grids are returned.
    """
    search = [str(Path(__file__).parent), *filter(None, sys.path)]
    environment = environment_without_mpi()
    environment |= {"PYTHONPATH": os.pathsep.join(search), "OPENBLAS_NUM_THREADS": "1"}
    try:
        with tempfile.TemporaryDirectory() as scratch:
            request = [str(path), scratch, tag_array, facet_file and str(facet_file), fewest]
            with subprocess.Popen(
                [sys.executable, "-P", "-m", "formats", json.dumps(request)],
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
            ) as reader:
                if os.path.getsize(path) > _TINY:
                    meanwhile()
                output, complaints = reader.communicate()
            _remove_openmp_record(reader.pid)
    except OSError as error:
        raise ValueError(
            f"its reader cannot be given a temporary folder or start: {error}"
        ) from None
    if reader.returncode:
        raise ValueError(_cause_of_death(reader.returncode, complaints.decode(errors="replace")))
    if isinstance(answer := pickle.loads(output), str):
        raise ValueError(answer)
    return answer if isinstance(answer, list) else RawMesh(*answer)
