"""What periodic sides cost beside walls, and a band diagram beside MPB.

MEEP_PYTHON names a Python that has Meep, with which MPB comes.
"""

import time

import dolfinx
import gmsh
import numpy as np
from common import (
    COMM,
    RESULTS,
    in_peer,
    initial_field,
    print_table,
    race,
    repeated,
    time_to,
)

import dolfinx_sparseinv as si

#: In cycles per period: X, M, and three wavevectors of less symmetry.
PATH = np.array([[0.25, 0], [0.5, 0], [0.4, 0.2], [0.5, 0.5], [0.3, 0.1]])


def side(mesh, axis, position):
    return dolfinx.mesh.locate_entities_boundary(mesh, 2, lambda x: np.isclose(x[axis], position))


def beside_walls(divisions, degree):
    """The times with two pairs of periodic sides, over those with plain walls there."""
    mesh = dolfinx.mesh.create_unit_cube(COMM, *[divisions] * 3)
    sides = {k: si.Periodic(side(mesh, k, 0), side(mesh, k, 1)) for k in (0, 1)}
    ends = {"a": si.Potential(side(mesh, 2, 0), 1.0), "b": si.Potential(side(mesh, 2, 1))}
    kinds = {"periodic": sides, "walls": {}}
    source = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    source.interpolate(lambda x: np.sin(7 * x[0] + 3 * x[1]))

    def problem(boundaries):
        return si.PoissonProblem(mesh, 1.0, ends | boundaries, source, degree=degree)

    def from_the_mesh(boundaries):
        with problem(boundaries) as each:
            each.solve()

    waves = {k: si.MaxwellSolver(mesh, boundaries=b, degree=degree) for k, b in kinds.items()}
    for wave in waves.values():
        wave.set_fields(E=initial_field)
    problems = {name: problem(boundaries) for name, boundaries in kinds.items()}
    races = [
        race({name: repeated(lambda w=wave: w.step(100), 1) for name, wave in waves.items()}, 9),
        race({name: each.solve for name, each in problems.items()}, 9),
        race({name: lambda b=b: from_the_mesh(b) for name, b in kinds.items()}),
    ]
    return [6 * divisions**3, degree, *(each["periodic"] / each["walls"] for each in races)]


def rods(size):
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    occ.fragment([(2, occ.addDisk(0.5, 0.5, 0, 0.2, 0.2))], [(2, occ.addRectangle(0, 0, 0, 1, 1))])
    occ.synchronize()
    for _, tag in gmsh.model.getEntities(2):
        gmsh.model.addPhysicalGroup(2, [tag], tag)
    for option, value in {"MeshSizeMin": size, "MeshSizeMax": size, "ElementOrder": 2}.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    gmsh.model.mesh.generate(2)  # a square's sides are all cut evenly, and so match
    RESULTS.mkdir(parents=True, exist_ok=True)
    gmsh.write(str(path := RESULTS / "rods.msh"))
    gmsh.finalize()
    return si.read_mesh(path, curved=True)


def our_bands(polarization, size):
    data, start = rods(size), time.perf_counter()
    options = {"permittivity": data.material({1: 8.9, 2: 1.0}), "polarization": polarization}
    sides = [si.Periodic(data.facets(f"{a}min"), data.facets(f"{a}max")) for a in "xy"]
    found = [
        si.resonances(data.mesh, 4, None, 2 * np.pi * k, boundaries=sides, **options) for k in PATH
    ]
    return [each.frequencies for each in found], time.perf_counter() - start


def beside_mpb(polarization):
    """The seconds a wavevector in which each gets within 0.2 % and 0.02 % of MPB at its finest."""

    def mpb(resolution):
        return in_peer(
            "meep", "rod_bands", polarization, resolution, *(f"{x},{y}" for x, y in PATH)
        )

    if (finest := mpb(256)) is None:
        return []
    print(polarization, np.round(finest[0], 5).tolist())
    our_bands(polarization, 0.2)
    series = {
        "Ours": [our_bands(polarization, size) for size in (0.2, 0.14, 0.1, 0.07, 0.05, 0.035)],
        "MPB": [mpb(resolution) for resolution in (16, 24, 32, 48, 64, 96, 128)],
    }
    rows = []
    for name, runs in series.items():
        runs = [(np.abs(np.divide(f, finest[0]) - 1).max(), t / len(PATH)) for f, t in runs]
        rows.append([polarization, name, time_to(2e-3, runs), time_to(2e-4, runs), runs[-1][0]])
    return rows


def main():
    rows = [beside_walls(32, 1), beside_walls(20, 2)]
    print_table(["Cells", "Degree", "A step", "A solve", "From the mesh to the flux"], rows)
    rows = beside_mpb("out-of-plane") + beside_mpb("in-plane")
    print_table(["E", "Solver", "Seconds to 0.2 %", "To 0.02 %", "Last error"], rows)


if __name__ == "__main__":
    main()
