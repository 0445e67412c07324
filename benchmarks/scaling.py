"""Growth with the mesh, hard problems, start-up, messages, and the de Rham tools at size."""

import subprocess
import sys

import numpy as np
from common import ends, in_child, load, mesh_file, num_cells, print_table, race
from dolfinx import fem

import dolfinx_sparseinv as si


def growth(degree=1, sizes=(0.5, 0.036, 0.0165)):
    """The first size shows what the libraries alone take."""
    for size in sizes:
        mesh_file("cube", size)
    idle, *runs = (in_child(1, "growth", size, degree) for size in sizes)
    rows = [
        [
            f"{r['cells']:,}",
            1e6 * r["seconds"] / r["cells"],
            (r["peak"] - idle["peak"]) / r["cells"] / 1e3,
            r["iterations"],
            r["peak"] / 1e9,
        ]
        for r in runs
    ]
    ratios = [
        "ratio",
        *(large / small for small, large in zip(*(row[1:4] for row in rows), strict=True)),
        "",
    ]
    print_table(["Cells", "µs per cell", "kB per cell", "Iterations", "Peak (GB)"], [*rows, ratios])


def timed(data, coefficient, formulation, degree=1, source=None):
    """The iterations, and the microseconds a cell from the mesh to the flux."""
    boundaries, iterations = ends(data), []

    def solve():
        given = data.mesh, coefficient, boundaries, source, formulation
        with si.PoissonProblem(*given, degree=degree) as problem:
            iterations.append(problem.solve().iterations)

    seconds = race({"ours": solve}, 1)["ours"]
    return f"{iterations[-1]} / {1e6 * seconds / num_cells(data):.1f} µs"


def hard_problems():
    data, rows = load(size=0.05), []
    turn = np.linalg.qr(np.array([[1.0, 1, 1], [1, -1, 0], [1, 2, -1]]))[0]

    def inclusion(value):
        return lambda x: np.where(np.linalg.norm(x - 0.5, axis=0) < 0.3, value, 1.0)

    speckled = fem.Function(fem.functionspace(data.mesh, ("DG", 0)))
    speckled.x.array[:] = 1e6 ** np.random.default_rng(0).integers(2, size=num_cells(data))
    cases = {
        "Uniform": (1.0, 1),
        "Inclusion, 1e6": (inclusion(1e6), 1),
        "Inclusion, 1e-6": (inclusion(1e-6), 1),
        "Two layers in series, 1e6": (lambda x: np.where(x[0] < 0.5, 1e6, 1.0), 1),
        "Checkerboard of 64, 1e6": (lambda x: 1e6 ** (np.floor(4 * x).sum(axis=0) % 2), 1),
        "Each cell 1 or 1e6 at random": (speckled, 1),
        "Anisotropy 1,000, oblique": (turn @ np.diag([1000.0, 1, 1]) @ turn.T, 1),
        "Cells flattened 100 to 1": (1.0, 100),
    }
    for name, (coefficient, flattening) in cases.items():
        data.mesh.geometry.x[:, 2] /= flattening
        rows.append([name])
        for formulation in ("dsp", "mh", "sp"):
            rows[-1].append(timed(data, coefficient, formulation))
        data.mesh.geometry.x[:, 2] *= flattening
    print_table([f"On {num_cells(data):,} cells", "dsp", "mh", "sp"], rows)


def thin_layers():
    rows, kinds = [], [("dsp", 1), ("mh", 1), ("dsp", 2), ("mh", 2)]
    cases = [("cube", 0.05, 1), *(("layers", s, a) for s in (0.0405, 0.0128) for a in (100, 1000))]
    for shape, size, aspect in cases:
        data = load(shape, size)
        data.mesh.geometry.x[:, 2] /= aspect
        chosen = kinds if size > 0.02 else kinds[:2]
        rows.append(
            [shape, num_cells(data), aspect, *(timed(data, 1.0, *kind, 1.0) for kind in chosen)]
        )
    print_table(["Mesh", "Cells", "Aspect", *(f"{name} {k}" for name, k in kinds)], rows)


def start_up():
    solve = [
        "-m",
        "dolfinx_sparseinv",
        "solve",
        mesh_file("cube", 0.25),
        "--potential",
        "xmin=1",
        "--potential",
        "xmax=0",
    ]
    commands = {
        "import dolfinx": ["-c", "import mpi4py.MPI, dolfinx"],
        "sparseinv solve": solve,
        "sparseinv --help": ["-m", "dolfinx_sparseinv", "--help"],
    }
    run = {
        name: lambda words=words: subprocess.run(
            [sys.executable, *words], check=True, capture_output=True
        )
        for name, words in commands.items()
    }
    print_table(["Command", "Seconds"], race(run, 7).items())


def messages():
    counts = {ranks: in_child(ranks, "messages") for ranks in (2, 4, 8, 16)}
    rows = [
        [ranks, *(f"{n:.0f} / {size / 1e3:.0f} kB" for n, size in each.values())]
        for ranks, each in counts.items()
    ]
    print_table(["Ranks", *counts[2]], rows)


def de_rham():
    result = in_child(2, "de_rham")
    print_table([f"{result['cells']:,} cells, 2 ranks", "Seconds", "Result"], result["rows"])


if __name__ == "__main__":
    for name in sys.argv[1:] or [
        "growth",
        "hard_problems",
        "thin_layers",
        "start_up",
        "messages",
        "de_rham",
    ]:
        globals()[name]()
