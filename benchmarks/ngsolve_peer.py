"""NGSolve's adaptive loop on the square resistor, as its tutorial on error estimates has it.

It prints the error and the seconds of each pass. The error is not guaranteed, and the loop does not
know when it is small enough.
"""

import json
import sys
import time

import ngsolve as ng
from netgen import occ

EXACT = 10.23409256 / 8


def coarse_mesh():
    plane = occ.WorkPlane().MoveTo(1, 0).LineTo(2, 0).LineTo(2, 2).LineTo(1, 1).Close()
    body = plane.Face().Extrude(1)
    body.faces.Min(occ.X).name, body.faces.Max(occ.X).name = "high", "low"
    return ng.Mesh(occ.OCCGeometry(body).GenerateMesh(maxh=0.5))


def passes(order, longest):
    """The relative error of each pass, and the seconds since the first began."""
    mesh, runs = coarse_mesh(), []
    start = time.perf_counter()
    while not runs or runs[-1][1] < longest:
        V = ng.H1(mesh, order=order, dirichlet="high|low")
        (u, v), potential = V.TnT(), ng.GridFunction(V)
        a = ng.BilinearForm(ng.grad(u) * ng.grad(v) * ng.dx, symmetric=True).Assemble()
        potential.Set(2 - ng.x, ng.BND)
        inverse = a.mat.Inverse(V.FreeDofs(), inverse="sparsecholesky")
        potential.vec.data -= inverse * (a.mat * potential.vec)
        power = ng.InnerProduct(potential.vec, a.mat * potential.vec)
        runs.append((abs(power / EXACT - 1), time.perf_counter() - start))
        recovered = ng.GridFunction(ng.HDiv(mesh, order=order - 1))
        recovered.Set(ng.grad(potential))
        gap = ng.grad(potential) - recovered
        errors = ng.Integrate(gap * gap, mesh, order=2 * order, element_wise=True).NumPy()
        mesh.ngmesh.Elements3D().NumPy()["refine"] = errors > 0.25 * errors.max()
        mesh.Refine()
    return runs


if __name__ == "__main__":
    ng.SetNumThreads(1)
    ng.ngsglobals.msg_level = 0
    print("RESULT", json.dumps(passes(int(sys.argv[2]), 3.0)))
