"""Three printed boards against openEMS: error against time, both on one core.

OPENEMS_PYTHON names a Python that has openEMS, unless the system's does.
"""

import functools
import sys
import time

import gmsh
import numpy as np
from board_shapes import BOARDS
from common import RESULTS, in_peer, plot_errors, print_table, time_to

import dolfinx_sparseinv as si

EPSILON, MU = 8.8541878e-6, 1.2566371

#: For each board: the error that is aimed at, the sizes of our cells at the rims, and openEMS's
#: runs. Those have the size at the rims, the layers in the board, the cells in a wavelength in air
#: and under the metal, and the nanoseconds.
STUDIES = {
    "filter": (
        5e-3,
        [2.4, 2.0, 1.7, 1.4, 1.2, 1.0, 0.7],
        [(1.2, 2, 8, 20, 1.5), (0.9, 2, 8, 25, 1.5), (0.55, 3, 8, 25, 1.5), (0.4, 4, 12, 30, 1.5)],
    ),
    "patch": (
        1e-3,
        [8, 6, 4, 3, 2, 1.5],
        [(3, 2, 10, 28, 20), (2, 2, 10, 40, 20), (1.5, 2, 10, 40, 20)],
    ),
    "disc": (
        5e-3,
        [10, 8, 6, 5, 4, 3],
        [(1, 2, 10, 40, 20), (0.5, 3, 10, 40, 20), (0.25, 6, 10, 40, 20), (0.15, 8, 10, 40, 20)],
    ),
}


def rectangle(occ, low, high):
    first, _ = np.flatnonzero(np.subtract(high, low))
    along = np.where(np.arange(3) == first, high, low)
    points = [occ.addPoint(*corner) for corner in (low, along, high, np.add(low, high) - along)]
    return occ.addPlaneSurface(
        [occ.addCurveLoop([occ.addLine(points[k - 1], points[k]) for k in range(4)])]
    )


def mesh_file(name, size, growth=0.5):
    """Cells of one size at the rims, which grow with the distance. Surfaces are tagged from 1."""
    board, path = BOARDS[name], RESULTS / f"{name}_{size:g}_{growth:g}.msh"
    if path.exists():
        return path
    RESULTS.mkdir(parents=True, exist_ok=True)
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    model, occ, (low, high) = gmsh.model, gmsh.model.occ, np.array(board.box)
    heights = board.thickness, high[2]
    volumes = [(3, occ.addBox(*low, *(high - low)[:2], height)) for height in heights]
    sheets = [rectangle(occ, *each) for each in board.gaps + board.strips]
    if board.disc:
        sheets.append(occ.addDisk(0, 0, board.thickness, board.disc, board.disc))
    parts = occ.fragment(volumes, [(2, each) for each in sheets])[1]
    occ.synchronize()
    gaps = parts[2 : 2 + len(board.gaps)]
    metal = [surface for each in parts[2 + len(gaps) :] for surface in each]
    model.addPhysicalGroup(3, [parts[0][0][1]], 1, "board")
    model.addPhysicalGroup(3, [tag for _, tag in set(parts[1]) - set(parts[0])], 2, "air")
    for number, surfaces in enumerate([*gaps, metal], start=1):
        model.addPhysicalGroup(2, [tag for _, tag in surfaces], number)
    distance, sizes = model.mesh.field.add("Distance"), model.mesh.field.add("MathEval")
    rims = [tag for _, tag in model.getBoundary(metal, oriented=False)]
    model.mesh.field.setNumbers(distance, "CurvesList", rims)
    model.mesh.field.setNumber(distance, "Sampling", 200)
    coarsest = 299.8 / board.frequencies[-1] / 3
    model.mesh.field.setString(sizes, "F", f"Min({size} + {growth} * F{distance}, {coarsest})")
    model.mesh.field.setAsBackgroundMesh(sizes)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.option.setNumber("Mesh.ElementOrder", 2 if board.disc else 1)
    model.mesh.generate(3)
    gmsh.write(str(path))
    gmsh.finalize()
    return path


def problem(name, size, growth=0.5):
    """The arguments of `s_parameters`."""
    board = BOARDS[name]
    data = si.read_mesh(mesh_file(name, size, growth), curved=True)
    ground, count = data.facets("zmin"), len(board.gaps)
    return {
        "mesh": data.mesh,
        "frequencies": board.frequencies,
        "boundaries": [si.Port(data.facets(k + 1), "+z", 50.0) for k in range(count)],
        "permittivity": data.material({"board": board.permittivity * EPSILON, "air": EPSILON}),
        "permeability": MU,
        "pec": np.concatenate([ground, data.facets(count + 1)]),
        "absorbing": np.setdiff1d(data.facets("boundary"), ground),
        "drive": 1,
    }


def ours(name, size):
    """The figure, and the seconds from the mesh to S."""
    arguments, start = problem(name, size), time.perf_counter()
    S = si.s_parameters(**arguments)
    return BOARDS[name].figure(S[..., 0]), time.perf_counter() - start


def compare(name):
    (aim, sizes, grids), converged, series = STUDIES[name], BOARDS[name].converged, {}
    ours(name, sizes[0])  # loads the kernels
    jobs = {
        "Ours": [functools.partial(ours, name, size) for size in sizes],
        "openEMS": [functools.partial(in_peer, "openEMS", "sweep", name, *each) for each in grids],
    }
    for label, runs in jobs.items():
        for run in runs:
            if (result := run()) is None:
                break
            figure, seconds = result
            seconds = min([seconds, *(run()[1] for _ in range(2 * (seconds < 5)))])
            series.setdefault(label, []).append((abs(figure / converged - 1), seconds))
    plot_errors(name, f"The {name}", series)
    return [
        [name, label, "; ".join(f"{e:.2%} in {s:.2g} s" for e, s in runs), aim, time_to(aim, runs)]
        for label, runs in series.items()
    ]


if __name__ == "__main__":
    rows = [row for name in sys.argv[1:] or STUDIES for row in compare(name)]
    print_table(["Board", "", "Errors", "Aim", "Seconds to it"], rows)
