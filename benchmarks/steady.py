"""A guarantee for a body of revolution in its half section and in space; and what a joint costs."""

import dolfinx
import gmsh
import numpy as np
from common import COMM, RESULTS, print_table, race

import dolfinx_sparseinv as si


def shell(dim, size, order):
    """Return the mesh between spheres of the radii 1 and 2, or its half section."""
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    if dim == 3:
        occ.cut([(3, occ.addSphere(0, 0, 0, 2))], [(3, occ.addSphere(0, 0, 0, 1))])
    else:
        left = occ.addRectangle(-3, -3, 0, 3, 6)
        occ.cut([(2, occ.addDisk(0, 0, 0, 2, 2))], [(2, occ.addDisk(0, 0, 0, 1, 1)), (2, left)])
    occ.synchronize()
    for option, value in {"MeshSizeMin": size, "MeshSizeMax": size, "ElementOrder": order}.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    gmsh.model.mesh.generate(dim)
    RESULTS.mkdir(parents=True, exist_ok=True)
    gmsh.write(str(path := RESULTS / "shell.msh"))
    gmsh.finalize()
    return si.read_mesh(path, curved=True).mesh


def spheres():
    """Return rows for the same guarantee, from meshes whose own error is a tenth of it or less."""
    meshes, results = {dim: shell(dim, 0.35, 4) for dim in (2, 3)}, {}

    def guarantee(dim):
        def at(radius):
            return dolfinx.mesh.locate_entities_boundary(
                meshes[dim], dim - 1, lambda x: np.isclose(np.linalg.norm(x, axis=0), radius)
            )

        sides = {"in": si.Potential(at(1), 1.0), "out": si.Potential(at(2))}
        with si.PoissonProblem(meshes[dim], 1.0, sides, degree=2, axisymmetric=dim == 2) as problem:
            results[dim] = found = problem.refine_until(1e-4)
        found.problem.destroy()

    times = race({dim: lambda dim=dim: guarantee(dim) for dim in meshes}, 3)
    return [
        [dim, x.history[-1].cells, *(np.array(x.history[-1][1:]) / (8 * np.pi) - 1), times[dim]]
        for dim, x in results.items()
    ]


def iterations(formulation, degree, exponents):
    """Return those with no joint across a cube, and then with each resistance."""
    mesh = dolfinx.mesh.create_unit_cube(COMM, 16, 16, 16)
    ends = {end: si.Potential(lambda x, end=end: x[0] == end, end) for end in (0, 1)}
    joints = [{"joint": si.Interface(lambda x: x[0] == 0.5, 10.0**k)} for k in exponents]
    counts = []
    for joint in [{}, *joints]:
        with si.PoissonProblem(mesh, 1.0, ends | joint, None, formulation, degree=degree) as each:
            counts.append(each.solve().iterations)
    return counts


def main():
    print_table(["Dimension", "Cells", "Lower bound's error", "Upper's", "Seconds"], spheres())
    exponents = range(-12, 13, 2)
    rows = [[f, k, *iterations(f, k, exponents)] for k in (1, 2) for f in ("dsp", "mh", "sp")]
    print_table(["Formulation", "Degree", "No joint", *(f"1e{k}" for k in exponents)], rows)


if __name__ == "__main__":
    main()
