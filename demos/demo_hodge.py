"""A flow around a hole, split into a source, an eddy, and the circulation that has neither."""

import dolfinx_sparseinv as si  # isort: skip

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure
from meshing import generate, results_folder, show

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

si.write_vtu(folder / "parts.vtu", parts)
images = {name: si.sample_slice(part, "z", pixels=174) for name, part in parts.items()}
if mesh.comm.rank == 0:
    figure = Figure(figsize=(12, 3.3), layout="constrained")
    for axes, (name, image) in zip(figure.subplots(1, 4), images.items(), strict=True):
        field, places = image.values.real, np.linspace(-1, 1, 174)[3::7]
        speed = np.linalg.norm(field, axis=2)
        axes.imshow(speed, origin="lower", extent=image.extent, cmap="YlGnBu", vmin=0, vmax=1.8)
        axes.quiver(
            places, places, field[3::7, 3::7, 0], field[3::7, 3::7, 1], scale=11, pivot="middle"
        )
        axes.set(title=name, xticks=[], yticks=[])
    figure.savefig(folder / "parts.png", dpi=100)
show(f"Wrote parts.png and parts.vtu in {folder}")
