"""Meshes, timing and child processes for the benchmarks."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

from mpi4py import MPI

import numba
import numpy as np

import dolfinx_sparseinv as si

COMM = MPI.COMM_WORLD
RESULTS = Path("results/benchmarks")
CUBE_SIZE = 0.03  # 178,870 tetrahedra
SQUARE_SIZE = 0.0015  # a million triangles
EXACT_RESISTOR = 10.23409256 / 8
TOLERANCE = {"ksp_rtol": 1e-8}


def mesh_file(shape, size):
    """A uniform Gmsh mesh, made once: a cube, a square, eight layers on it, or a resistor."""
    path = RESULTS / f"{shape}_{size:.4f}.msh"
    if COMM.rank == 0 and not path.exists():
        import gmsh

        RESULTS.mkdir(parents=True, exist_ok=True)
        gmsh.initialize(readConfigFiles=False)
        occ = gmsh.model.occ
        if shape == "resistor":
            corners = [occ.addPoint(x, y, 0) for x, y in [(1, 0), (2, 0), (2, 2), (1, 1)]]
            loop = occ.addCurveLoop([occ.addLine(corners[k - 1], corners[k]) for k in range(4)])
            occ.extrude([(2, occ.addPlaneSurface([loop]))], 0, 0, 1)
        elif shape == "layers":
            occ.extrude([(2, occ.addRectangle(0, 0, 0, 1, 1))], 0, 0, 8 * size, [8])
        elif shape == "square":
            occ.addRectangle(0, 0, 0, 1, 1)
        else:
            cube = (3, occ.addBox(0, 0, 0, 1, 1, 1))
            if shape == "pierced":
                occ.cut([cube], [(3, occ.addCylinder(0.4, 0.45, 0, 0, 0, 1, 0.15))])
        occ.synchronize()
        settings = {
            "General.Terminal": 0,
            "Mesh.Binary": 1,
            "Mesh.MeshSizeMin": size,
            "Mesh.MeshSizeMax": size,
        }
        for name, value in settings.items():
            gmsh.option.setNumber(name, value)
        gmsh.model.mesh.generate(3)
        gmsh.write(str(path.with_name("partial.msh")))
        gmsh.finalize()
        path.with_name("partial.msh").replace(path)
    COMM.Barrier()
    return path


def load(shape="cube", size=CUBE_SIZE):
    return si.read_mesh(mesh_file(shape, size), COMM)


def num_cells(data):
    return data.mesh.topology.index_map(data.mesh.topology.dim).size_global


def ends(data):
    return {
        "high": si.Potential(data.facets("xmin"), 1.0),
        "low": si.Potential(data.facets("xmax"), 0.0),
    }


def mesh_to_flux(data, boundaries, formulation, source=1.0, degree=1):
    with si.PoissonProblem(
        data.mesh, 1.0, boundaries, source, formulation, degree=degree, petsc_options=TOLERANCE
    ) as problem:
        return problem.solve()


def initial_field(x):
    return np.sin(np.pi * x[[1, 2, 0]]) * np.sin(np.pi * x[[2, 0, 1]])


@numba.njit
def triad(a, b, c):
    for i in range(len(a)):
        a[i] = b[i] + 3.0 * c[i]


def race(contestants, rounds=5):
    """The median seconds of each, after one warm-up. They take turns, so drift hits all alike."""
    seconds = {name: [] for name in contestants}
    for _ in range(rounds + 1):
        for name, work in contestants.items():
            COMM.Barrier()
            start = time.perf_counter()
            result = work()
            COMM.Barrier()
            seconds[name].append(time.perf_counter() - start)
            if hasattr(result, "destroy"):
                result.destroy()
    return {name: float(np.median(each[1:])) for name, each in seconds.items()}


def repeated(work, times):
    def run():
        for _ in range(times):
            work()

    return run


def in_child(ranks, task, *arguments, script=None):
    """What a task of `tasks.py`, or of another script, returns on some ranks."""
    search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    script = script or Path(__file__).with_name("tasks.py")
    command = [
        shutil.which("mpiexec", path=search),
        "-n",
        ranks,
        sys.executable,
        script,
        task,
        *arguments,
    ]
    # More ranks than cores must sleep while they wait; timed runs must not.
    crowded = {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1"} if ranks > os.cpu_count() else {}
    result = subprocess.run(
        list(map(str, command)), stdout=subprocess.PIPE, check=True, env=os.environ | crowded
    )
    return json.loads(result.stdout.splitlines()[-1])


def in_peer(package, task, *arguments):
    """What a task of a package's script here returns, or None if no Python has the package.

    A variable such as MEEP_PYTHON names one that has.
    """
    script, clean = Path(__file__).with_name(f"{package}_peer.py"), {"OMP_NUM_THREADS": "1"}
    clean |= {"PATH": os.defpath, "HOME": str(Path.home())}  # it may have another MPI than ours
    named = os.environ.get(f"{package.upper()}_PYTHON")
    for python in filter(None, [named, shutil.which("python3", path=os.defpath)]):
        command = list(map(str, [python, script, task, *arguments]))
        result = subprocess.run(command, capture_output=True, text=True, env=clean, check=False)
        if f"No module named '{package}'" not in result.stderr:
            assert result.returncode == 0, result.stderr
            return json.loads(result.stdout.partition("RESULT")[2].splitlines()[0])
    return None


def time_to(error, runs):
    """Seconds to an error, interpolated between the last run above it and the next."""
    errors, seconds = np.log(runs).T
    last = max(np.flatnonzero(errors > np.log(error)), default=-1)
    if last < 0 or last == len(runs) - 1:
        return runs[0][1] if last < 0 else np.nan
    return float(
        np.exp(np.interp(np.log(error), errors[[last + 1, last]], seconds[[last + 1, last]]))
    )


def plot_errors(name, title, series):
    """Error against time, from each method's pairs of the two. Ours are drawn solid."""
    from matplotlib.figure import Figure  # or it would count in the peaks of `tasks.py`

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.add_subplot(title=title, xlabel="seconds", ylabel="relative error")
    for label, runs in series.items():
        errors, seconds = np.transpose(runs)
        axes.loglog(seconds, errors, "o-" if label.startswith("Ours") else "x--", label=label)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", fontsize="small")
    RESULTS.mkdir(parents=True, exist_ok=True)
    figure.savefig(RESULTS / f"{name}.png", dpi=100)


def print_table(headings, rows):
    for row in (headings, ["---"] * len(headings), *rows):
        print(
            "| " + " | ".join(f"{x:.3g}" if isinstance(x, float) else str(x) for x in row) + " |",
            flush=True,
        )
    print()
