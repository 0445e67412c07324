# %% [markdown]
# # The conductivity of a composite
#
# Carbon fibres of elliptic section lie in epoxy, all tilted by 30 degrees. Across them, heat flows
# as in a uniform medium whose conductivity is a tensor. `homogenize` refines one periodic cell
# until it has that tensor between two others that are $10^{-5}$ apart. All is in SI units.

# %%
import numpy as np
from common import generate, picture, results_folder, show

import dolfinx_sparseinv as si

FIBRE, EPOXY, PITCH = 10.0, 0.2, 10e-6
folder = results_folder("composite")


def shapes(occ):
    """In pitches. The fibre stays region 1, and the epoxy becomes region 2."""
    fibre = [(2, occ.addDisk(0.5, 0.5, 0, 0.5, 0.25))]
    occ.rotate(fibre, 0.5, 0.5, 0, 0, 0, 1, np.pi / 6)
    occ.fragment(fibre, [(2, occ.addRectangle(0, 0, 0, 1, 1))])


data = generate(shapes, 0.06, folder / "cell.msh", 2, periods=np.eye(3)[:2], scale=PITCH)
sides = {a: si.Periodic(data.facets(f"{a}min"), data.facets(f"{a}max")) for a in "xy"}


def effective(inside, outside):
    conductivity = data.material({1: inside, 2: outside})
    with si.PoissonProblem(data.mesh, conductivity, sides, degree=2) as problem:
        return problem.homogenize(1e-5)


found = effective(FIBRE, EPOXY)
values, directions = np.linalg.eigh(found.value)
show(f"The conductivity in W/(m K) is\n{found.value.round(5)}")
for low, high in zip(*np.linalg.eigvalsh([found.lower, found.upper]), strict=True):
    show(f"One principal value lies between {low:.6f} and {high:.6f}")
show(f"The greater is at {np.degrees(np.arctan(directions[1, 1] / directions[0, 1])):.1f} degrees")

# %% [markdown]
# The command does the same with `homogenize --periodic xmin,xmax --periodic ymin,ymax`. To see the
# heat flow in the cell, impress the mean temperature gradient as a field, with its sign reversed.
#
# ![The heat flux under a gradient along x, and the bounds closing](/images/composite.png)

# %%
with found.problem as refined:
    refined.impressed = (1.0, 0.0)
    flux = si.sample_slice(refined.solve().flux, "z")
with picture(folder / "composite.png", 9, 3.8) as figure:
    cell, gaps = figure.subplots(1, 2)
    sizes, extent = np.linalg.norm(flux.values.real, axis=2), 1e6 * np.array(flux.extent)
    figure.colorbar(cell.imshow(sizes, origin="lower", extent=extent, vmin=0))
    cell.set(xlabel="x (µm)", ylabel="y (µm)", title="Heat flux (W/m²) under 1 K/m")
    gaps.loglog(*np.transpose([(each.cells, each.gap) for each in found.history]), "o-")
    gaps.set(xscale="linear", xlabel="cells", title="Relative gap of the bounds")

# %% [markdown]
# In a plane, Keller's theorem gives a check. With the two materials exchanged, the tensor is the
# product of their conductivities times this one, over its determinant.

# %%
exchanged = effective(EPOXY, FIBRE)
exchanged.problem.destroy()
assert np.allclose(exchanged.value, FIBRE * EPOXY * found.value / values.prod(), rtol=1e-4)
