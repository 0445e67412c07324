"""Error against time, beside DOLFINx of degrees 1 to 3 and NGSolve. Meshing is not timed."""

import functools
import sys

import numpy as np
import peers
from common import (
    EXACT_RESISTOR,
    ends,
    in_peer,
    load,
    mesh_to_flux,
    plot_errors,
    print_table,
    race,
    time_to,
)

import dolfinx_sparseinv as si

CUBE_MODES = np.pi * np.sqrt([2, 2, 2, 3, 3])


def series_of(methods, shape, sizes, exact, longest):
    """Each method on ever finer meshes, until a run takes longer than some seconds."""
    series, methods = {name: [] for name in methods}, dict(methods)
    for size in sizes:
        data = load(shape, size) if methods else None
        for name, method in list(methods.items()):
            error = np.abs((solve := method(data))() / exact - 1).max()
            series[name].append((error, race({name: solve}, 1)[name]))
            if series[name][-1][1] > longest:
                del methods[name]
    return series


def report(name, title, series, errors):
    rows = [[label, *(time_to(error, runs) for error in errors)] for label, runs in series.items()]
    print_table([f"{title}: seconds to", *(f"{error:g}" for error in errors)], rows)
    plot_errors(name, title, series)


def resistor():
    def ours(degree, data):
        boundaries = ends(data)
        return lambda: mesh_to_flux(data, boundaries, "dsp", None, degree).power

    methods = {f"Ours, degree {k}": functools.partial(ours, k) for k in (1, 2)}
    methods |= {f"P{k}": lambda data, k=k: peers.Nodal(data, k).solve for k in (1, 2, 3)}
    methods |= {f"RT {k}": lambda data, k=k: peers.Mixed(data, 0.0, k).solve for k in (1, 2, 3)}
    series = series_of(methods, "resistor", 0.4 * 0.75 ** np.arange(11), EXACT_RESISTOR, 1.5)

    coarse, guaranteed = load("resistor", 0.27), []
    for tolerance in (1e-2, 1e-3, 3e-4, 1e-4, 3e-5):

        def refine(tolerance=tolerance):
            with si.PoissonProblem(coarse.mesh, 1.0, ends(coarse), degree=2) as problem:
                guaranteed.append(problem.refine_until(tolerance))
            return guaranteed[-1].problem

        seconds = race({"ours": refine}, 1)["ours"]
        series.setdefault("Ours, guaranteed", []).append((guaranteed[-1].history[-1].gap, seconds))
    for order in (2, 3, 4):
        if runs := in_peer("ngsolve", "resistor", order):
            series[f"NGSolve, adaptive P{order}"] = runs
    report("resistor", "Square resistor", series, (1e-3, 3e-4, 1e-4))


def resonances():
    def ours(degree, data):
        return lambda: si.cavity_modes(data.mesh, 5, pec=data.facets("boundary"), degree=degree)[0]

    methods = {f"Ours, degree {k}": functools.partial(ours, k) for k in (1, 2)}
    methods |= {f"N1curl {k}": lambda data, k=k: peers.Resonances(data, k).solve for k in (1, 2, 3)}
    series = series_of(methods, "cube", (0.5, 0.25, 0.16, 0.11, 0.07, 0.05), CUBE_MODES, 1.5)
    report("resonances", "Five modes of the cube", series, (1e-3, 1e-4))


if __name__ == "__main__":
    for name in sys.argv[1:] or ["resistor", "resonances"]:
        globals()[name]()
