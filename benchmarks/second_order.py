"""Degree 2 beside degree 1, beside Meep, and beside DOLFINx's mixed method."""

import sys

import numpy as np
import peers
import scaling
import ufl
from common import (
    ends,
    in_child,
    in_peer,
    initial_field,
    load,
    mesh_to_flux,
    num_cells,
    plot_errors,
    print_table,
    race,
    time_to,
)
from dolfinx import fem
from petsc4py import PETSc
from scipy.optimize import curve_fit

import dolfinx_sparseinv as si

OMEGA = 3 * np.sqrt(2) * np.pi
DURATION = 10 * 2 * np.pi / OMEGA


def step():
    data = load(size=0.036)
    waves = {k: si.MaxwellSolver(data.mesh, pec=data.facets("boundary"), degree=k) for k in (1, 2)}
    for wave in waves.values():
        wave.set_fields(E=initial_field)
    seconds = race({k: lambda wave=wave: wave.step(30) for k, wave in waves.items()}, 9)
    costs = [1e9 * each / 30 / num_cells(data) for each in seconds.values()]
    one, two = np.median([[in_child(n, "second_order_step") for n in (1, 2)] for _ in range(3)], 0)
    headings = ["Cells", "Degree 1, ns a cell", "Degree 2", "Ratio", "Speed-up on 2 ranks"]
    print_table(headings, [[num_cells(data), *costs, costs[1] / costs[0], one / two]])


def frequency_error(spacing, samples):
    def model(t, omega, a, b):
        return a * np.cos(omega * t) + b * np.sin(omega * t)

    found = curve_fit(model, spacing * np.arange(len(samples)), samples, [OMEGA, samples[0], 0])
    return abs(found[0][0] / OMEGA - 1)


def ours(size, degree):
    data = load(size=size)
    wave = si.MaxwellSolver(data.mesh, pec=data.facets("boundary"), degree=degree)
    x, count, samples = ufl.SpatialCoordinate(data.mesh), int(DURATION / wave.dt), []
    shape = ufl.as_vector([0, 0, ufl.sin(3 * np.pi * x[0]) * ufl.sin(3 * np.pi * x[1])])
    wave.set_fields(E=shape)
    seconds = race({"steps": lambda: wave.step(count // 4)}, 3)["steps"] * count / (count // 4)
    test = ufl.inner(shape, ufl.TestFunction(wave.E.function_space)) * ufl.dx(degree=3)
    overlap, every = fem.assemble_vector(fem.form(test)).array, max(count // 60, 1)
    for _ in range(count // every):
        wave.step(every)
        samples.append((overlap @ wave.E.x.array).real)
    return frequency_error(every * wave.dt, samples), seconds


def meep(resolution):
    runs = [in_peer("meep", "standing_wave", resolution, DURATION) for _ in range(3)]
    return runs[0] and (frequency_error(*runs[0][:2]), np.median([run[2] for run in runs]))


def standing_wave():
    series = {
        "Ours, degree 1": [ours(size, 1) for size in (0.06, 0.036, 0.03, 0.024)],
        "Ours, degree 2": [
            ours(size, 2) for size in (0.2, 0.16, 0.125, 0.11, 0.1, 0.09, 0.08, 0.06)
        ],
        "Meep": list(filter(None, map(meep, (24, 32, 48, 64, 76)))),
    }
    rows = [
        [
            name,
            ", ".join(f"{100 * e:.2g} % in {t:.2g} s" for e, t in runs),
            time_to(1e-3, runs),
            time_to(3e-4, runs),
        ]
        for name, runs in series.items()
        if runs
    ]
    print_table(["Ten periods of (3, 3, 0)", "Runs", "Seconds to 0.1 %", "To 0.03 %"], rows)
    plot_errors(
        "standing_wave", "The frequency of a standing wave", {k: v for k, v in series.items() if v}
    )


def poisson():
    data = load(size=0.036)
    boundaries, mixed = ends(data), peers.Mixed(data, 1.0, 2)
    choices = {"our GAMG settings": peers.MULTIGRID, "PETSc's": {"pc_type": "gamg"}}
    if PETSc.Sys.hasExternalPackage("hypre"):
        choices["hypre"] = peers.BOOMERAMG
    contestants = {name: lambda each=each: mixed.solve(each) for name, each in choices.items()}
    contestants["DSP"] = lambda: mesh_to_flux(data, boundaries, "dsp", degree=2)
    seconds = race(contestants, 1)
    assert abs(contestants["DSP"]().currents["high"] / mixed.solve() - 1) < 1e-5
    rows = [[name, each, each / seconds["DSP"]] for name, each in seconds.items()]
    print_table(["RT 2 x DG 1, mesh to flux", "Seconds", "Over DSP"], rows)


def growth():
    scaling.growth(2, (0.5, 0.036, 0.024))


if __name__ == "__main__":
    for name in sys.argv[1:] or ["step", "standing_wave", "poisson", "growth"]:
        globals()[name]()
