# %% [markdown]
# # The parts of a flow
#
# A flow around a hole splits into a gradient, a curl, and a harmonic part that circles the hole.
# We build it from a source, an eddy and a vortex, and take it apart again.

# %%
import dolfinx_sparseinv as si  # isort: skip

import numpy as np
from common import generate, picture, results_folder, show
from dolfinx import fem

folder = results_folder("hodge")


def washer(occ):
    occ.cut(
        [(3, occ.addCylinder(0, 0, 0, 0, 0, 0.15, 1))],
        [(3, occ.addCylinder(0, 0, 0, 0, 0, 0.15, 0.25))],
    )


def velocity(x):
    z = x[0] + 1j * x[1]

    def blob(centre):
        return 12 * (z - centre) * np.exp(-((abs(z - centre) / 0.17) ** 2))

    flow = blob(0.6) + 1j * blob(-0.6) + 0.2j / z.conj()
    return np.array([flow.real, flow.imag, 0 * x[2]])


mesh = generate(washer, 0.05, folder / "washer.msh").mesh
V = fem.functionspace(mesh, ("N1curl", 1))
u = fem.Function(V)
u.interpolate(velocity)

# %% [markdown]
# The three parts are orthogonal, so their energies add up.

# %%
parts = {"flow": u, **si.hodge_decomposition(u)._asdict()}
mass = si.assemble_mass(V)
energies = {
    name: part.x.petsc_vec.dot(mass @ part.x.petsc_vec).real for name, part in parts.items()
}
mass.destroy()
holes = len(si.harmonic_basis(V))
show(f"Harmonic fields: {holes}")
for name, energy in energies.items():
    show(f"{name:9} {energy / energies['flow']:7.2%} of the energy")

# %% [markdown]
# ![The flow and its three parts](/images/hodge.png)

# %%
si.write_vtu(folder / "parts.vtu", parts)
images = {name: si.sample_slice(part, "z", pixels=174) for name, part in parts.items()}
with picture(folder / "parts.png", 12, 3.3) as figure:
    for axes, (name, image) in zip(figure.subplots(1, 4), images.items(), strict=True):
        field, places = image.values.real, np.linspace(-1, 1, 174)[3::7]
        speed = np.linalg.norm(field, axis=2)
        axes.imshow(speed, origin="lower", extent=image.extent, cmap="YlGnBu", vmin=0, vmax=1.8)
        axes.quiver(
            places, places, field[3::7, 3::7, 0], field[3::7, 3::7, 1], scale=11, pivot="middle"
        )
        axes.set(title=name, xticks=[], yticks=[])
show(f"Wrote parts.png and parts.vtu in {folder}")

# %% [markdown]
# One hole has one harmonic field, and it takes the energy of the vortex.

# %%
whole, *shares = energies.values()
assert holes == 1 and np.isclose(sum(shares), whole, rtol=1e-9)
assert np.isclose(shares[2], 2 * np.pi * 0.2**2 * np.log(4) * 0.15, rtol=0.03)
