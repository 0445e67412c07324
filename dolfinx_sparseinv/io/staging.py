"""Files that appear whole or not at all."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

from .._collective import collective


@contextlib.contextmanager
def staged(comm: MPI.Comm, folder: Path) -> Iterator[Path]:
    """A scratch folder whose files move into ``folder`` if the block succeeds."""
    name = ""
    with collective(comm):
        if comm.rank == 0:
            try:
                folder.mkdir(parents=True, exist_ok=True)
                name = tempfile.mkdtemp(prefix=".partial-", dir=folder)
            except OSError as error:
                raise type(error)(f"cannot write into {folder}: {error.strerror}") from None
    scratch = Path(comm.bcast(name))
    try:
        yield scratch
        comm.Barrier()
        with collective(comm):
            files = sorted(scratch.iterdir()) if comm.rank == 0 else []
            for file in files:
                if (folder / file.name).is_dir():
                    raise IsADirectoryError(f"cannot write {folder / file.name}: it is a folder")
            for file in files:
                os.replace(file, folder / file.name)
    finally:
        if comm.rank == 0:
            shutil.rmtree(scratch, ignore_errors=True)


@contextlib.contextmanager
def replaced_file(comm: MPI.Comm, path: Path) -> Iterator[Path]:
    """Yield the path of a new file, which takes the place of another if the block succeeds.

    Its name is always the same, so that jobs which are killed leave at most one behind.
    """
    path = comm.bcast(path.resolve() if path.is_symlink() else path)  # a link stays a link
    partial = path.with_name(f".{path.name}.partial")
    with collective(comm):
        if comm.rank == 0:
            if path.is_dir():
                raise IsADirectoryError(f"cannot write {path}: it is a folder")
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                partial.unlink(missing_ok=True)
                partial.touch()
            except OSError as error:
                raise type(error)(f"cannot write into {path.parent}: {error.strerror}") from None
    try:
        yield partial
        comm.Barrier()
        with collective(comm):
            if comm.rank == 0:
                os.replace(partial, path)
    finally:
        if comm.rank == 0:
            partial.unlink(missing_ok=True)


def write_pieces(
    comm: MPI.Comm, path: Path, pieces: Iterable[tuple[int, Any]], *, durable: bool = False
) -> None:
    """Let each rank write its own bytes into one new file, at the positions that it gives.

    If it is ``durable``, they are on the disk when this returns. Collective.
    """
    with collective(comm):
        if comm.rank == 0:
            path.touch()
    with collective(comm), path.open("r+b") as file:
        for position, data in pieces:
            file.seek(position)
            file.write(data)
        if durable:
            file.flush()
            os.fsync(file.fileno())
