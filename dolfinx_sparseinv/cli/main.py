"""The entry point: one rank speaks, and every rank ends with the same status."""

import argparse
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

_BAD_INPUT, _NOT_CONVERGED, _INTERRUPTED = 2, 1, 128 + signal.SIGINT


def _parse(words: Sequence[str]) -> tuple[argparse.Namespace, list[str]]:
    """Return our arguments and those for PETSc. Only rank 0 prints the help."""
    quiet = contextlib.redirect_stdout(io.StringIO())
    with quiet if MPI.COMM_WORLD.rank else contextlib.nullcontext():
        return parse(words)


def _run(
    arguments: argparse.Namespace,
    petsc_words: list[str],
    progress: Progress,
    complain: Callable[[str, Any], None],
) -> tuple[str, str]:
    """Return the text to print, and how the result falls short of what was asked, if it does."""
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

    status, shows_traceback = 0, False
    with warnings.catch_warnings():
        try:
            arguments, petsc_words = _parse(sys.argv[1:] if words is None else words)
            shows_traceback = arguments.traceback
            text, shortfall = _run(arguments, petsc_words, progress, complain)
            progress.close()
            say(comm, text, sys.stdout)
            if shortfall:
                raise RuntimeError(shortfall)
        except (ValueError, TypeError, OSError, ImportError, RuntimeError) as error:
            if shows_traceback:  # on every rank, since only one may know the cause
                progress.clear()
                heading = f"rank {comm.rank}: " if comm.size > 1 else ""
                print(heading + traceback.format_exc(), end="", file=sys.stderr, flush=True)
            complain("error", error)
            status = _NOT_CONVERGED if isinstance(error, RuntimeError) else _BAD_INPUT
        except KeyboardInterrupt:
            if shows_traceback:
                raise
            complain("error", "interrupted")
            return _INTERRUPTED
        except Exception:  # perhaps on this rank alone, so the others may be waiting
            traceback.print_exc()
            comm.Abort(1)
    progress.close()
    comm.Barrier()  # a launcher may end all ranks as soon as one fails
    return status
