"""``sparseinv example``."""

import argparse
import filecmp
import shutil
from pathlib import Path

from mpi4py import MPI

from .._collective import collective
from .._progress import Progress
from ..io.examples.meshing import script_of, write_mesh
from ..io.staging import staged
from .common import Report


def run(arguments: argparse.Namespace, progress: Progress) -> Report:
    """Write an example's script and its mesh here, unless other files have their names."""
    comm, script = MPI.COMM_WORLD, script_of(arguments.mesh)
    names = [script.name, f"{script.stem}.msh"]
    with staged(comm, Path()) as scratch, collective(comm):
        if comm.rank == 0:
            shutil.copyfile(script, scratch / names[0])
            write_mesh(script.stem, scratch / names[1])
            for name in names:
                if Path(name).exists() and not filecmp.cmp(name, scratch / name, shallow=False):
                    raise FileExistsError(f"another {name} is here; move it, or go elsewhere")
    return Report({"files": names}, f"wrote {names[0]} and its mesh {names[1]}")
