"""The entry point: one rank speaks, and every rank ends with the same status."""

import contextlib
import importlib
import io
import json
import signal
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

from .._progress import Progress, say
from .arguments import parse

_BAD_INPUT, _NOT_CONVERGED = 2, 1


def _run(
    words: Sequence[str], progress: Progress, complain: Callable[[str, Any], None]
) -> tuple[str, str]:
    quiet = contextlib.redirect_stdout(io.StringIO())
    with quiet if MPI.COMM_WORLD.rank else contextlib.nullcontext():
        arguments, petsc_words = parse(words)
    import petsc4py

    petsc4py.init(["sparseinv", *petsc_words])
    with contextlib.suppress(ValueError):  # only the main thread may
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # PETSc would abort on a closed pipe
    progress.show(f"reading {arguments.mesh}")
    command = importlib.import_module(f".{arguments.command}", __package__)
    # Only now: importing FFCx 0.9 diverts all warnings to a silent logger.
    warnings.showwarning = lambda message, *_, **__: complain("warning", message)
    report = command.run(arguments, progress)
    return json.dumps(report.numbers) if arguments.json else report.text, report.shortfall


def main(words: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    comm = MPI.COMM_WORLD
    progress = Progress(comm)

    def complain(kind: str, message: Any) -> None:
        progress.clear()
        say(comm, f"sparseinv: {kind}: {' '.join(str(message).split())}", sys.stderr)

    status = 0
    with warnings.catch_warnings():
        try:
            text, shortfall = _run(sys.argv[1:] if words is None else words, progress, complain)
            progress.close()
            say(comm, text, sys.stdout)
            if shortfall:
                raise RuntimeError(shortfall)
        except (ValueError, TypeError, OSError, ImportError, RuntimeError) as error:
            complain("error", error)
            status = _NOT_CONVERGED if isinstance(error, RuntimeError) else _BAD_INPUT
        except Exception:  # perhaps on this rank alone, so the others may be waiting
            traceback.print_exc()
            comm.Abort(1)
    progress.close()
    comm.Barrier()  # a launcher may end all ranks as soon as one fails
    return status
