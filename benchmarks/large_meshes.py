"""What cutting hexahedra costs beside DOLFINx's building of the result, and each rank's memory.

Each figure has a process of its own: `large_meshes.py` runs `large_meshes.py TASK ...` for it.
"""

import contextlib
import io
import json
import resource
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

from mpi4py import MPI  # noqa: F401

import dolfinx
import meshio
import numpy as np
from common import COMM, in_child, mesh_file, print_table
from dolfinx.mesh import CellType

import dolfinx_sparseinv as si
from dolfinx_sparseinv._compat import geometry_dofmap
from dolfinx_sparseinv.cli.main import main as command
from dolfinx_sparseinv.io import cleaning
from dolfinx_sparseinv.io.cutting import meshes


def bricks(n):
    mesh = dolfinx.mesh.create_unit_cube(COMM, n, n, n, CellType.hexahedron)
    mesh.geometry.x[:] += np.random.default_rng(0).uniform(-0.2, 0.2, mesh.geometry.x.shape) / n
    return mesh


@contextlib.contextmanager
def timed(module, name):
    """The seconds of each call of a function."""
    seconds, function = [], getattr(module, name)

    def call(*arguments, **options):
        start, result = time.perf_counter(), function(*arguments, **options)
        seconds.append(time.perf_counter() - start)
        return result

    with mock.patch.object(module, name, call):
        yield seconds


def cutting(route, folder):
    """Seconds for a million warped hexahedra: the cut, all of ours, and DOLFINx's building."""
    for n in (2, 100):  # the first loads the kernels
        mesh, path = bricks(n), Path(folder, "a.vtu")
        cells = geometry_dofmap(mesh)[:, [0, 1, 3, 2, 4, 5, 7, 6]]
        meshio.write(path, meshio.Mesh(mesh.geometry.x, [("hexahedron", cells)]), compression=None)
        cutter = (cleaning, "cut_file") if route == "read_mesh" else (meshes, "cut_mesh")
        with (
            timed(*cutter) as cut,
            timed(dolfinx.mesh, "create_mesh") as building,
            timed(dolfinx.mesh.Topology, "create_connectivity") as facets,
            timed(si, route) as whole,
        ):
            getattr(si, route)(path if route == "read_mesh" else mesh)
    theirs = sum(building) + sum(facets)
    return (
        cut[0] - (theirs if route != "read_mesh" else 0),
        whole[0] - theirs,
        building[0],
        sum(facets),
    )


def write_xdmf(folder):
    data = si.read_mesh(mesh_file("cube", 0.07), COMM, refine=2)
    boundary = np.sort(data.facets("boundary"))
    with dolfinx.io.XDMFFile(COMM, Path(folder, "a.xdmf"), "w") as file:
        file.write_mesh(data.mesh)
        ones = np.ones(len(boundary), dtype=np.int32)
        file.write_meshtags(dolfinx.mesh.meshtags(data.mesh, 2, boundary, ones), data.mesh.geometry)
    return data.mesh.topology.index_map(3).size_global


def peaks(*words):
    """The peak bytes of each rank in a run of the command."""
    with contextlib.redirect_stdout(io.StringIO()):
        assert command(words) == 0
    return COMM.allgather(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


def main():
    with tempfile.TemporaryDirectory() as folder:
        routes = ("read_mesh", "cut_into_simplices")
        rows = [
            [route, *in_child(1, "cutting", route, folder, script=__file__)] for route in routes
        ]
        print_table(["Seconds", "The cut", "All of ours", "create_mesh", "Its facets"], rows)
        count, rows = in_child(2, "write_xdmf", folder, script=__file__), []
        solve = [
            "solve",
            "--potential",
            "xmin=1",
            "--potential",
            "xmax=0",
            "--output",
            f"{folder}/out",
        ]
        sources = {
            "--refine 2": [mesh_file("cube", 0.07), "--refine", 2],
            "XDMF": [f"{folder}/a.xdmf"],
        }
        for name, source in sources.items():
            for words in (["info"], solve):
                found = np.array(in_child(3, "peaks", *words, *source, script=__file__))
                rows.append([f"{words[0]}, {name}", found.mean() / 1e9, found.max() / found.mean()])
        print_table([f"{count} tetrahedra on 3 ranks", "Mean peak (GB)", "Highest over mean"], rows)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        answer = globals()[sys.argv[1]](*sys.argv[2:])
        if COMM.rank == 0:
            print(json.dumps(answer))
