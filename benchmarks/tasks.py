"""Measurements that need a process, or a number of ranks, of their own: `tasks.py TASK ...`."""

import functools
import json
import resource
import sys
import time
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import peers
import ufl
from common import COMM, ends, initial_field, load, mesh_to_flux, num_cells, race
from dolfinx import fem
from petsc4py import PETSc

import dolfinx_sparseinv as si
from dolfinx_sparseinv import _compat
from dolfinx_sparseinv.grid import neighbours
from dolfinx_sparseinv.io.child import read_apart
from dolfinx_sparseinv.io.cleaning import clean, load_kernels


def speed():
    data = load()
    boundaries, wave = ends(data), si.MaxwellSolver(data.mesh, pec=data.facets("boundary"))
    wave.set_fields(E=initial_field)
    return race(
        {"DSP": lambda: mesh_to_flux(data, boundaries, "dsp"), "Maxwell": lambda: wave.step(100)}, 3
    )


def second_order_step():
    data = load(size=0.036)
    wave = si.MaxwellSolver(data.mesh, pec=data.facets("boundary"), degree=2)
    wave.set_fields(E=initial_field)
    return race({"step": lambda: wave.step(30)}, 7)["step"] / 30


def phases():
    """The median seconds of the parts of a DSP solve."""
    PETSc.Log.begin()
    data = load()
    boundaries, runs = ends(data), []

    def clocks():
        logged = [PETSc.Log.Event(name).getPerfInfo()["time"] for name in ("PCSetUp", "KSPSolve")]
        return np.array([*logged, time.perf_counter()])

    for _ in range(16):
        before = clocks()
        mesh_to_flux(data, boundaries, "dsp")
        multigrid, iterations, whole = clocks() - before
        start = time.perf_counter()
        for element in (("RT", 1), ("DG", 0)):
            fem.functionspace(data.mesh, element)
        spaces = time.perf_counter() - start
        runs.append([whole - multigrid - iterations - spaces, multigrid, iterations, spaces])
    names = ["Our set-up and results", "GAMG's set-up", "Iterations", "DOLFINx's spaces"]
    seconds = np.median(runs[1:], axis=0).tolist()
    return dict(zip(names, seconds, strict=True)) | {"All": sum(seconds)}


def growth(size, degree=1):
    data = load(size=float(size))
    solve = functools.partial(mesh_to_flux, data, ends(data), "dsp", degree=int(degree))
    iterations = solve().iterations
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    seconds = race({"dsp": solve}, 3)["dsp"]
    return {"cells": num_cells(data), "seconds": seconds, "peak": peak, "iterations": iterations}


def modes(who, size, degree, rounds):
    """Five of the cube: the cells, the seconds, and the peak in bytes."""

    def work(data):
        if who == "peer":
            return peers.Resonances(data, int(degree)).solve
        return lambda: si.cavity_modes(
            data.mesh, 5, pec=data.facets("boundary"), degree=int(degree)
        )

    work(load(size=0.3))()  # loads the kernels
    solve, seconds = work(data := load(size=float(size))), []
    for _ in range(int(rounds)):
        start = time.perf_counter()
        solve()
        seconds.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return num_cells(data), np.median(seconds), peak


def messages():
    """The most messages and bytes that a rank sends, in our exchanges and in PETSc's."""
    sent, swap = np.zeros(2), neighbours._swap

    def counting_swap(comm, outgoing, targets, *rest):
        sent[:] += len(targets), outgoing.nbytes
        swap(comm, outgoing, targets, *rest)

    def count(work, per=lambda result: 1):
        def so_far():
            info = PETSc.Log.Event("KSPSolve").getPerfInfo()
            both_ways = np.array([info["numMessages"], info["messageLength"]])
            return sent + both_ways / 2

        before = so_far()
        divisor = per(work())
        return COMM.allreduce((so_far() - before) / divisor, op=np.maximum).tolist()

    neighbours._swap = counting_swap
    PETSc.Log.begin()
    data = load()
    V = fem.functionspace(data.mesh, ("N1curl", 1))
    operator = si.inverse_mass_operator(V)
    wave = si.MaxwellSolver(data.mesh, pec=data.facets("boundary"))
    problem, vectors = si.PoissonProblem(data.mesh, 1.0, ends(data), 1.0), operator.createVecs()
    problem.solve()
    return {
        "edge inverse assembly": count(lambda: si.assemble_inverse_mass(V)),
        "edge product": count(lambda: operator.mult(*vectors)),
        "Maxwell step": count(lambda: wave.step(300), lambda _: 300),
        "DSP iteration": count(problem.solve, lambda solution: solution.iterations),
    }


def de_rham():
    """Seconds, and a figure that shows the result is right, on a cube with a hole through it."""
    data, rows = load("pierced", 0.028), []
    spaces = [fem.functionspace(data.mesh, (family, 1)) for family in ("N1curl", "RT")]

    def timed(name, work):
        start = time.perf_counter()
        figure = work()
        rows.append([name, time.perf_counter() - start, figure])

    def overlap(V):
        u, mass = fem.Function(V), si.assemble_mass(V)
        u.interpolate(lambda x: np.sin(3 * x[[1, 2, 0]]) + x**2)
        decomposition = si.hodge_decomposition(u)  # it owns the vectors
        parts = [part.x.petsc_vec for part in decomposition]
        worst = max(abs(parts[k].dot(mass @ parts[k - 1])) for k in range(3))
        return f"orthogonal to {worst / u.x.petsc_vec.dot(mass @ u.x.petsc_vec).real:.0e}"

    def per_row(matrix):
        entries = matrix.getInfo()["nz_used"] / matrix.getSize()[0]
        matrix.destroy()
        return f"{entries:.0f} entries a row"

    def conductance(formulation):
        with si.PoissonProblem(data.mesh, 1.0, ends(data), None, formulation) as problem:
            solution = problem.solve()
        return f"{solution.power:.9f} S, {solution.iterations} iterations"

    for V, name in zip(spaces, ("N1curl", "RT"), strict=True):
        timed(f"codifferential, {name}", lambda V=V: per_row(si.codifferential(V)))
        timed(f"hodge_laplacian, {name}", lambda V=V: per_row(si.hodge_laplacian(V)))
        timed(f"harmonic_basis, {name}", lambda V=V: f"dimension {len(si.harmonic_basis(V))}")
        timed(f"hodge_decomposition, {name}", lambda V=V: overlap(V))
    for formulation in ("sp", "dsp", "mh", "vp", "dvp"):
        timed(formulation, lambda formulation=formulation: conductance(formulation))
    return {"cells": num_cells(data), "rows": rows}


def reading(path):
    """Seconds to read and check a file, and to build its mesh; peak bytes of reader and checks."""
    load_kernels()
    start = time.perf_counter()
    whole = clean(read_apart(Path(path), None, None, meanwhile=list), 1.0)
    reading = time.perf_counter() - start
    peaks = [
        resource.getrusage(who).ru_maxrss
        for who in (resource.RUSAGE_CHILDREN, resource.RUSAGE_SELF)
    ]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)))
    cells, start = whole.cells.astype(np.int64), time.perf_counter()
    _compat.create_mesh(MPI.COMM_SELF, cells, whole.points, domain, None)
    return reading, time.perf_counter() - start, *(1024 * peak for peak in peaks)


if __name__ == "__main__":
    result = globals()[sys.argv[1]](*sys.argv[2:])
    if COMM.rank == 0:
        print(json.dumps(result))
