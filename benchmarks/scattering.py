"""What a layer and a monitor cost, and a sphere's scattering beside Meep."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import in_peer, plot_errors, print_table, race, time_to

import dolfinx_sparseinv as si

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "helpers"))
from open_space import open_box

MIE = np.array([0.796830, 4.770440])
FREQUENCIES, BAND = np.array([1, 2]) / (2 * np.pi), (0.02, 0.4)


def sphere(size, degree=2):
    """Of radius 1, in cells of this size."""
    with tempfile.TemporaryDirectory() as folder:
        sizes = size, min(1.8 * size, 1.9 / (3 if degree > 1 else 5))
        return open_box(
            Path(folder) / "a.msh", 3, (1, 1.35, 1.7), 1.9, sizes, order=degree, untangle=True
        )


def costs():
    rows = []
    for degree, size in ((1, 0.14), (2, 0.35)):
        data = sphere(size, degree)
        current, layer = si.Dipole((0, 0, 0), (0, 0, 1), si.Pulse(*BAND)), data.cells("layer")
        waves = [
            si.MaxwellSolver(data.mesh, current=current, degree=degree, layer=each)
            for each in (None, None, si.AbsorbingLayer(layer), si.AbsorbingLayer(layer, True))
        ]
        si.FieldMonitor(waves[1], np.linspace(0.1, 0.3, 10))
        steps = {k: lambda wave=wave: wave.step(200) for k, wave in enumerate(waves)}
        bare, monitored, *layered = race(steps, 9).values()
        share = len(layer) / sum(data.sizes[3].values())
        costs = [1 + (each / bare - 1) / share for each in layered]
        rows.append([degree, *costs, 100 * (monitored / bare - 1)])
    headings = "A matched layer's cell, in ordinary ones", "A passive layer's"
    print_table(["Degree", *headings, "Ten frequencies add (%)"], rows)


def ours(data):
    start = time.perf_counter()
    wave = si.MaxwellSolver(
        data.mesh,
        data.material({"body": 4}, otherwise=1),
        layer=si.AbsorbingLayer(data.cells("layer")),
        incident=si.PlaneWave((0, 0, 1), (1, 0, 0), si.Pulse(*BAND)),
        degree=2,
        local_steps=True,
    )
    monitor = si.SurfaceMonitor(wave, data.facets("probe"), FREQUENCIES)
    wave.ring_down(1e-6)
    return abs(monitor.cross_section / np.pi / MIE - 1).max(), time.perf_counter() - start


def meep(resolution):
    found = in_peer("meep", "sphere", resolution)
    return found and (abs(found[0] / MIE - 1).max(), found[1])


def scattering():
    series = {
        "Ours": map(ours, map(sphere, (0.6, 0.45, 0.35, 0.28))),
        "Meep": filter(None, map(meep, (4, 6, 8, 11))),
    }
    series = {name: runs for name, each in series.items() if (runs := list(each))}
    rows = [
        [
            name,
            ", ".join(f"{100 * e:.2g} % in {t:.3g} s" for e, t in runs),
            time_to(0.02, runs),
            time_to(0.005, runs),
        ]
        for name, runs in series.items()
    ]
    print_table(["Sphere at ka = 1 and 2", "Runs", "Seconds to 2 %", "To 0.5 %"], rows)
    plot_errors("scattering", "Scattering by a sphere", series)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["costs", "scattering"]:
        globals()[name]()
