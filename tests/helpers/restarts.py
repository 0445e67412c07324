"""An open-space run with one of everything. As a program it saves or resumes that run.

Its arguments are the dimension, the degree, the kind of run, a state file, and the file for the
results of a resumed run.
"""

import functools
import sys

import numpy as np
from meshes import COMM, PARTITIONS, build
from structures import bricks

import dolfinx_sparseinv as si

KINDS = ["matched", "passive", "plane wave", "set fields"]
FREQUENCIES, BAND = [0.06, 0.09], (0.04, 0.12)

#: Neither is the time of a step.
SAVED_AT, END = 21.37, 33.1


@functools.cache
def _arrays(dim, degree):
    """Air, a body and a layer, which in 3D has only one side so as to be small."""
    depth = {1: 8.4, 2: 4.2}[degree]
    around = [-3 - depth, -3, -2, -1, 0, 1, 2, 3, 3 + depth]
    cuts = [around] * 2 if dim == 2 else [around[1:], [-3, -2, -1, 1, 2, 3], [-3, -2, -1, 1, 2, 3]]
    return bricks(cuts, 1.0 if dim == 2 else 1.4, slivers=True)


def mesh_of(dim, degree, seed, comm=COMM):
    """The same cells for every seed, in another numbering and partition."""
    rng, (points, cells) = np.random.default_rng(seed), _arrays(dim, degree)
    order = rng.permutation(len(points))
    cells = rng.permuted(rng.permutation(np.argsort(order)[cells]), axis=1)
    return build(points[order], cells, PARTITIONS[seed % len(PARTITIONS)], comm)


def arguments(mesh, degree, kind):
    dim = mesh.topology.dim

    def reach(x):
        return abs(x[:dim]).max(axis=0)

    def sheet(position):
        return lambda x: np.isclose(x[0], position) & (reach(x) < 1.001)

    def body(x):
        return reach(x) < 1

    pulse, up = si.Pulse(*BAND), np.eye(dim)[1]
    sources = [si.Dipole((0.3, 0.2, 0.1)[:dim], up, si.Pulse(0.05, 0.1))]
    if kind == "plane wave" and dim == 2:
        sources = [si.PlaneWave((1, 0), up, pulse)]
    return {
        "permittivity": lambda x: 1.0 + body(x),
        "conductivity": lambda x: 0.05 * body(x) * (x[0] > 0),
        "degree": degree,
        "local_steps": kind != "passive",
        "boundaries": {
            "feed": si.Port(sheet(-1), "+y", 1.5, pulse),
            "film": si.Impedance(sheet(0), 3.0, 2.0, 0.5),
            "plate": si.PEC(sheet(1)),
        },
        "media": [
            si.AbsorbingLayer(lambda x: reach(x) > 3, passive=kind == "passive"),
            si.Lorentz(body, 0.1, 0.02),
            si.Debye(body, 2.0, 0.5),
        ],
        "sources": sources,
    }


def solver(mesh, degree, kind, **changes):
    wave = si.MaxwellSolver(mesh, **arguments(mesh, degree, kind) | changes)
    si.FieldMonitor(wave, FREQUENCIES)
    si.SurfaceMonitor(wave, lambda x: np.isclose(abs(x).max(axis=0), 2), FREQUENCIES)
    return wave


def begin(wave, kind):
    if kind == "set fields":
        dim = wave.mesh.topology.dim
        wave.run(3.3)
        wave.set_fields(B=lambda x: np.squeeze([np.exp(-4 * (x**2).sum(axis=0))] * (2 * dim - 3)))
    wave.run(SAVED_AT)


def results(wave):
    """All that a user can read at the end."""
    wave.run(END)
    dim, (field, surface) = wave.mesh.topology.dim, wave.monitors
    probe = si.Probe(wave.mesh, np.random.default_rng(1).uniform(-2.9, 2.9, (20, dim)) * 1.0)
    in_layer = si.Probe(wave.mesh, [4.1, 0.3, 0.2][:dim])
    port = wave.ports["feed"]
    return {
        "E": probe(wave.E),
        "B": probe(wave.B),
        "E in the layer": in_layer(wave.E),
        "energy": np.array(wave.energy()),
        "times": port.times,
        "voltage": port.voltage,
        "current": port.current,
        "spectrum of E": probe(field.E(1)),
        "spectrum of B": probe(field.B(0)),
        "power": surface.power,
    }


if __name__ == "__main__":
    dim, degree, kind, path = int(sys.argv[1]), int(sys.argv[2]), *sys.argv[3:5]
    wave = solver(mesh_of(dim, degree, COMM.size), degree, kind)
    if len(sys.argv) > 5:
        wave.load(path)
    else:
        begin(wave, kind)
        wave.save(path)
    found = results(wave)
    if COMM.rank == 0:
        np.savez(sys.argv[5] if len(sys.argv) > 5 else f"{path}.unbroken.npz", **found)
