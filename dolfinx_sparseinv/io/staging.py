"""Files that appear whole or not at all."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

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


def write_pieces(comm: MPI.Comm, path: Path, pieces: Iterable[tuple[int, bytes]]) -> None:
    """Each rank writes its own bytes into one new file, at the positions that it gives."""
    with collective(comm):
        if comm.rank == 0:
            path.touch()
    with collective(comm), path.open("r+b") as file:
        for position, data in pieces:
            file.seek(position)
            file.write(data)
