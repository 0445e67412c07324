"""Meshes of the scripts in this folder."""

import subprocess
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

from ..._collective import choice, collective
from ..child import environment_without_mpi
from ..reading import read_mesh
from ..tagged.meshdata import MeshData

_GMSH = """
import sys, gmsh
gmsh.initialize(readConfigFiles=False)
gmsh.option.setNumber("General.Terminal", 0)
gmsh.open(sys.argv[1])
gmsh.model.mesh.generate(3)
gmsh.write(sys.argv[2])
"""


def script_of(name: str) -> Path:
    """Return the path of an example's script."""
    scripts = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.geo"))}
    return scripts[choice("example", name, scripts)]


def write_mesh(name: str, path: Path) -> None:
    """Mesh an example in a process of its own, which leaves any Gmsh model of the user's alone."""
    done = subprocess.run(
        [sys.executable, "-P", "-c", _GMSH, script_of(name), path],
        env=environment_without_mpi(),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        check=False,
    )
    if done.returncode:
        cause = done.stderr.strip().rpartition("\n")[2]
        raise RuntimeError(f"Gmsh could not mesh the example {name!r}: {cause}")


def example_mesh(
    name: str, comm: MPI.Comm = MPI.COMM_WORLD, scale: float = 1.0, *, curved: bool = False
) -> MeshData:
    """Make one of the meshes that the manual uses. ``sparseinv example`` writes its Gmsh script.

    Args:
        name: ``"bar"``, ``"ball"``, ``"cell"``, ``"guide"``, ``"microstrip"`` or ``"section"``.
        comm: As in `read_mesh`.
        scale: As in `read_mesh`. The bar and the cell have a side of 1; the others are in mm.
        curved: As in `read_mesh`. The ball and the cell have curved cells.

    Returns:
        The mesh, with its tagged volumes and surfaces.

    Example:
        >>> list(si.example_mesh("guide", scale=1e-3).physical_groups)
        ['air', 'plug', 'in', 'out']
    """
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(comm.bcast(scratch)) / "example.msh"
        with collective(comm):
            if comm.rank == 0:
                write_mesh(name, path)
        return read_mesh(path, comm, scale, curved=curved)
