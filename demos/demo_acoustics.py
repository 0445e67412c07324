# %% [markdown]
# # Only the matrix: explicit acoustics
#
# You need none of our solvers to use a sparse inverse. Here the forms are your own, for sound in
# a room of 1 m, with the velocity $u$ in RT 2 and the pressure $p$ in DG 1:
#
# $$(\rho\dot u, w) = (p, \nabla\cdot w), \qquad (\dot p / \rho c^2, q) = -(\nabla\cdot u, q).$$
#
# Leapfrog would solve with the RT mass in every step. With `H` in its place, a step is four
# products.

# %%
from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from common import picture, results_folder, show
from dolfinx import fem
from scipy.constants import speed_of_sound

import dolfinx_sparseinv as si

DENSITY = 1.225  # kg/m³
MODULUS = DENSITY * speed_of_sound**2
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 48, 48)
V, Q = fem.functionspace(mesh, ("RT", 2)), fem.functionspace(mesh, ("DG", 1))
divergence = ufl.inner(ufl.div(ufl.TrialFunction(V)), ufl.TestFunction(Q)) * ufl.dx
D = dolfinx.fem.petsc.assemble_matrix(fem.form(divergence))
D.assemble()
H, G = si.assemble_inverse_mass(V, DENSITY), si.assemble_inverse_mass(Q, 1 / MODULUS)

# %% [markdown]
# `H` is the exact inverse of the mass under `lumped_measure`. So every term that has the form of
# that mass belongs under this measure, such as a body force, or here the kinetic energy.

# %%
u, p, start = fem.Function(V), fem.Function(Q), np.array([0.35, 0.45])
kinetic = DENSITY * ufl.inner(u, u) * si.lumped_measure(V)
energy_form = fem.form(0.5 * (kinetic + ufl.inner(p, p) / MODULUS * ufl.dx))


def energy():
    u.x.scatter_forward()
    p.x.scatter_forward()
    return mesh.comm.allreduce(fem.assemble_scalar(energy_form)).real


WIDTH, END, STEPS = 0.08, 1.6e-3, 200  # m, s
x = ufl.SpatialCoordinate(mesh) - ufl.as_vector(start)
p.x.array[:] = si.project(ufl.exp(-ufl.dot(x, x) / WIDTH**2), Q).x.array
before, dt = energy(), END / STEPS

# %% [markdown]
# The walls hold the pressure at zero, which is the natural condition of these forms.

# %%
force, outflow = D.createVecs()
for count in range(STEPS + 1):
    D.multTranspose(p.x.petsc_vec, force)
    force.scale(dt if 0 < count < STEPS else dt / 2)
    H.multAdd(force, u.x.petsc_vec, u.x.petsc_vec)
    if count < STEPS:
        D.mult(u.x.petsc_vec, outflow)
        outflow.scale(-dt)
        G.multAdd(outflow, p.x.petsc_vec, p.x.petsc_vec)
for each in (force, outflow, D, H, G):
    each.destroy()
assert np.isclose(energy(), before, rtol=1e-3)

# %% [markdown]
# The square's Fourier series gives the exact pressure.
#
# ![The pressure after the pulse has met the walls](/images/acoustics.png)

# %%
image, k = si.sample_slice(p, pixels=200).values.real, np.pi * np.arange(1, 40)
sizes, shapes = np.hypot(k, k[:, None]), np.sin(np.outer((np.arange(200) + 0.5) / 200, k))
amplitudes = 4 * np.pi * WIDTH**2 * np.exp(-((WIDTH * sizes / 2) ** 2))
amplitudes *= np.cos(sizes * speed_of_sound * END)
exact = shapes @ (amplitudes * np.outer(*np.sin(np.outer(start[::-1], k)))) @ shapes.T
error = np.linalg.norm(image - exact) / np.linalg.norm(exact)
show(f"The pressure is within {error:.2%} of the series")
assert error < 0.02

with picture(results_folder("acoustics") / "acoustics.png", 5, 3.6) as figure:
    style = {"origin": "lower", "extent": (0, 1, 0, 1), "cmap": "RdBu_r", "vmin": -0.2, "vmax": 0.2}
    axes = figure.add_subplot(xlabel="x (m)", ylabel="y (m)")
    figure.colorbar(axes.imshow(image, **style), label="pressure (Pa)")
