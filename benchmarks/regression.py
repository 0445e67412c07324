"""Our side of the other benchmarks, beside an earlier commit: `regression.py COMMIT [JOB ...]`.

The peers are the same for both, so a ratio to a peer changes just as our time does. Each version
has a process of its own, and the two take turns.
"""

import contextlib
import functools
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
import scattering
import sweep
from common import COMM, SQUARE_SIZE, ends, initial_field, load, mesh_file, mesh_to_flux, repeated
from dolfinx import fem

import dolfinx_sparseinv as si

ROOT = Path(__file__).parents[1]

#: The turns of each version: at least so many, and more for as long as these seconds last.
LEAST_TURNS, MOST_TURNS, SECONDS = 2, 15, 12


def assembly(family):
    V = fem.functionspace(load().mesh, (family, 1))
    return lambda: si.assemble_inverse_mass(V).destroy()


def product(family, *mesh):
    H = si.inverse_mass_operator(fem.functionspace(load(*mesh).mesh, (family, 1)))
    return repeated(functools.partial(H.mult, *H.createVecs()), 40)


def poisson(formulation, degree, *mesh, flattening=1):
    data = load(*mesh)
    data.mesh.geometry.x[:, 2] /= flattening
    return functools.partial(mesh_to_flux, data, ends(data), formulation, degree=degree)


def contrast():
    data = load("cube", 0.05)
    return lambda: si.PoissonProblem(data.mesh, lambda x: 1e6 ** (x[0] < 0.5), ends(data)).solve()


def guarantee():
    data = load("resistor", 0.27)
    return lambda: si.PoissonProblem(data.mesh, 1.0, ends(data), degree=2).refine_until(1e-4)


def steps(degree, size, count):
    data = load("cube", size)
    wave = si.MaxwellSolver(data.mesh, pec=data.facets("boundary"), degree=degree)
    wave.set_fields(E=initial_field)
    return lambda: wave.step(count)


def open_space(degree, size, has_layer):
    data, pulse = scattering.sphere(size, degree), si.Pulse(*scattering.BAND)
    layer = si.AbsorbingLayer(data.cells("layer")) if has_layer else None
    dipole = si.Dipole((0, 0, 0), (0, 0, 1), pulse)
    wave = si.MaxwellSolver(data.mesh, current=dipole, degree=degree, layer=layer)
    if not has_layer:
        si.FieldMonitor(wave, np.linspace(0.1, 0.3, 10))
    return lambda: wave.step(200)


def waveguide(local_steps):
    data, ports, options = sweep.waveguide()
    options |= {"absorbing": data.facets(4), "boundaries": ports, "local_steps": local_steps}
    wave = si.MaxwellSolver(data.mesh, degree=2, **options)
    return lambda: wave.run(wave.t + 1e-12)


def modes(degree, size):
    data = load("cube", size)
    return lambda: si.cavity_modes(data.mesh, 5, pec=data.facets("boundary"), degree=degree)


def start_up():
    words = ["solve", mesh_file("cube", 0.25), "--potential", "xmin=1", "--potential", "xmax=0"]
    command = [sys.executable, "-P", "-m", "dolfinx_sparseinv", *words]
    return lambda: subprocess.run(command, check=True, capture_output=True)


JOBS = {
    "edge assembly": lambda: assembly("N1curl"),
    "face assembly": lambda: assembly("RT"),
    "edge product": lambda: product("N1curl"),
    "face product": lambda: product("RT"),
    "dsp": lambda: poisson("dsp", 1),
    "mh": lambda: poisson("mh", 1),
    "sp": lambda: poisson("sp", 1),
    "dsp of degree 2": lambda: poisson("dsp", 2, "cube", 0.036),
    "dsp on 2 ranks": lambda: poisson("dsp", 1),
    "dsp at a contrast": contrast,
    "dsp on layers": lambda: poisson("dsp", 1, "layers", 0.0405, flattening=1000),
    "product on triangles": lambda: product("N1curl", "square", SQUARE_SIZE),
    "dsp on triangles": lambda: poisson("dsp", 1, "square", SQUARE_SIZE),
    "guarantee": guarantee,
    "steps": lambda: steps(1, 0.03, 100),
    "steps on 2 ranks": lambda: steps(1, 0.03, 100),
    "steps of degree 2": lambda: steps(2, 0.036, 30),
    "steps of degree 2 on 2 ranks": lambda: steps(2, 0.036, 30),
    "steps of degree 2 in the cache": lambda: steps(2, 0.125, 1000),
    "monitor": lambda: open_space(1, 0.14, False),
    "monitor of degree 2": lambda: open_space(2, 0.35, False),
    "layer": lambda: open_space(1, 0.14, True),
    "layer of degree 2": lambda: open_space(2, 0.35, True),
    "sphere": lambda: functools.partial(scattering.ours, scattering.sphere(0.45)),
    "ports": lambda: waveguide(False),
    "ports with local steps": lambda: waveguide(True),
    "sweep": lambda: sweep.ours,
    "modes": lambda: modes(1, 0.07),
    "modes of a large mesh": lambda: modes(1, 0.03),
    "modes of degree 2": lambda: modes(2, 0.07),
    "reading": lambda: load,
    "start-up": start_up,
}


def serve(name):
    """Time a job once for each line of standard input."""
    work = JOBS[name]()
    while True:
        is_wanted = COMM.rank == 0 and bool(sys.stdin.readline().strip())
        request = COMM.Ibarrier()
        while not request.Test():  # a rank that spun would slow the other version
            time.sleep(0.01)
        if not COMM.bcast(is_wanted):
            return
        start = time.perf_counter()
        work()
        COMM.Barrier()
        if COMM.rank == 0:
            print("SECONDS", time.perf_counter() - start, flush=True)


@contextlib.contextmanager
def timer(name, package):
    """What times a job once more, with the package in this folder."""
    search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    launcher = [shutil.which("mpiexec", path=search), "-n", "2"] if "2 ranks" in name else []
    command = [*launcher, sys.executable, "-Wignore", __file__, "--serve", name]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=os.environ | {"PYTHONPATH": package}, **pipes) as child:

        def once():
            print("go", file=child.stdin, flush=True)
            return next(float(line[8:]) for line in child.stdout if line.startswith("SECONDS"))

        once()  # compiles, and makes the mesh before the other version reads it
        yield once
        print(file=child.stdin, flush=True)


def compare(name, earlier):
    """The median seconds of both versions, and the median of their ratios in each turn."""
    with contextlib.ExitStack() as stack:
        then, now = (stack.enter_context(timer(name, folder)) for folder in (earlier, str(ROOT)))
        turns = []
        while len(turns) < LEAST_TURNS or (len(turns) < MOST_TURNS and np.sum(turns) < SECONDS):
            turns.append((then(), now()))
    return *np.median(turns, axis=0), np.median([new / old for old, new in turns])


def main(commit, *names):
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", commit, "dolfinx_sparseinv"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        print(f"| Job | Seconds at {commit} | Now | Ratio |\n|---|---|---|---|")
        for name in names or JOBS:
            if "SPARSEINV_MESHES" in os.environ or not name.startswith(("ports", "sweep")):
                print(
                    "| {} | {:.3g} | {:.3g} | {:.2f} |".format(name, *compare(name, earlier)),
                    flush=True,
                )


if __name__ == "__main__":
    serve(sys.argv[2]) if sys.argv[1] == "--serve" else main(*sys.argv[1:])
