# %% [markdown]
# # Beside DOLFINx's own elements
#
# What does it cost in accuracy to skip the mass solve and the saddle point? We compute one known
# vector field on the unit cube in both ways, and compare the relative errors in $L^2$.

# %%
from mpi4py import MPI

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import ufl
from common import generate, picture, results_folder, show
from dolfinx import fem
from petsc4py import PETSc

import dolfinx_sparseinv as si

data = generate(
    lambda occ: occ.addBox(0, 0, 0, 1, 1, 1), 0.1, results_folder("comparison") / "cube.msh"
)
mesh = data.mesh
x = ufl.SpatialCoordinate(mesh)
potential = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]) * ufl.sin(np.pi * x[2])
flux = -ufl.grad(potential)


def size(field):
    form = fem.form(ufl.inner(field, field) * ufl.dx(degree=3))
    return np.sqrt(mesh.comm.allreduce(fem.assemble_scalar(form), op=MPI.SUM).real)


def solve(a, L, V):
    """What one does without a sparse inverse."""
    A = dolfinx.fem.petsc.assemble_matrix(fem.form(a))
    b = dolfinx.fem.petsc.assemble_vector(fem.form(L))
    A.assemble()
    b.ghostUpdate(addv=PETSc.InsertMode.ADD, mode=PETSc.ScatterMode.REVERSE)
    ksp, u = PETSc.KSP().create(mesh.comm), fem.Function(V)
    ksp.setOperators(A)
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    ksp.getPC().setFactorSolverType("mumps")
    ksp.solve(b, u.x.petsc_vec)
    u.x.scatter_forward()
    for each in (ksp, A, b):
        each.destroy()
    return u


# %% [markdown]
# First the inverses, and then the solvers.

# %%
fields = {}

# The inverses: project a field with a mass solve, or with none.
for family in ("N1curl", "RT"):
    V = fem.functionspace(mesh, (family, 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    fields[f"Projection on {family}"] = (
        solve(ufl.inner(u, v) * ufl.dx, ufl.inner(flux, v) * ufl.dx(degree=3), V),
        si.project(flux, V),
    )

# The solvers: a saddle point, or one positive definite system.
W = fem.functionspace(
    mesh,
    basix.ufl.mixed_element(
        [basix.ufl.element(*each) for each in [("RT", "tetrahedron", 1), ("DG", "tetrahedron", 0)]]
    ),
)
(q, u), (r, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
a = (ufl.inner(q, r) - ufl.inner(u, ufl.div(r)) - ufl.inner(ufl.div(q), v)) * ufl.dx
mixed = solve(a, -ufl.inner(ufl.div(flux), v) * ufl.dx, W).sub(0)
walls = {"walls": si.Potential(data.facets("boundary"), 0.0)}
for name in ("mh", "dsp"):
    with si.PoissonProblem(mesh, 1.0, walls, ufl.div(flux), formulation=name) as problem:
        fields[f"Poisson flux, {name.upper()}"] = (mixed, problem.solve().flux)

errors = {
    name: [size(field - flux) / size(flux) for field in pair] for name, pair in fields.items()
}
show(f"Relative L2 errors on {mesh.topology.index_map(3).size_global} tetrahedra\n")
show(f"{'':22}{'DOLFINx':>10}{'sparseinv':>11}{'difference':>12}")
for name, (theirs, ours) in fields.items():
    difference = size(ours - theirs) / size(flux)
    show(f"{name:22}{errors[name][0]:10.2%}{errors[name][1]:11.2%}{difference:12.1e}")

# %% [markdown]
# `mh` is the mixed solution itself, and the others come close to theirs.
#
# ![The errors side by side](/images/comparison.png)

# %%
assert np.isclose(*errors["Poisson flux, MH"], rtol=1e-8)
assert all(ours < 1.3 * theirs < 0.25 for theirs, ours in errors.values())

with picture(results_folder("comparison") / "comparison.png", 6.4, 2.8) as figure:
    axes = figure.add_subplot(xlabel="relative error", yticks=range(4), yticklabels=list(errors))
    for k, label in enumerate(("DOLFINx", "sparseinv")):
        bars = [pair[k] for pair in errors.values()]
        axes.barh(np.arange(4) + 0.35 * (0.5 - k), bars, 0.35, label=label)
    figure.legend(loc="outside upper right", ncols=2)
