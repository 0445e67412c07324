# %% [markdown]
# # A pulse and a rod
#
# A plane pulse between two plates meets a dielectric rod. The rod slows the pulse and focuses
# it, and the absorbing ends let it out. All is in SI units.

# %%
import numpy as np
from common import generate, picture, results_folder, show
from matplotlib.patches import Circle
from scipy.constants import c, epsilon_0, mu_0, nano

import dolfinx_sparseinv as si

CENTRE, RADIUS, HEIGHT = (1.6, 0.0), 0.4, 0.08
folder = results_folder("scattering")


def shapes(occ):
    box = occ.addBox(0, -1, 0, 3, 2, HEIGHT)
    occ.fragment([(3, box)], [(3, occ.addCylinder(*CENTRE, 0, 0, 0, HEIGHT, RADIUS))])


data = generate(shapes, 0.04, folder / "plates.msh")
rod, air = sorted(data.sizes[3], key=data.sizes[3].get)
wave = si.MaxwellSolver(
    data.mesh,
    permittivity=si.material(data.cell_tags, {air: epsilon_0, rod: 3 * epsilon_0}),
    permeability=mu_0,
    pec=np.concatenate([data.facets("zmin"), data.facets("zmax")]),
    absorbing=np.concatenate([data.facets("xmin"), data.facets("xmax")]),
)


# %% [markdown]
# The run starts from given fields. A callback writes a film for ParaView.


# %%
def profile(x):
    return np.exp(-(((x[0] - 0.6) / 0.18) ** 2))


wave.set_fields(E=lambda x: (0, 0, profile(x)), B=lambda x: (0, -profile(x) / c, 0))
start, movie, images, left = wave.energy(), si.TimeSeries(folder / "pulse.pvd"), {}, []
for until in (1.0, 3.5, 5.0, 6.5):
    wave.run(until * nano, lambda wave: movie.write(wave.t, {"E": wave.E, "B": wave.B}), every=50)
    images[until] = si.sample_slice(wave.E, "z", pixels=240)
    left.append(wave.energy() / start)
    show(f"t = {until} ns: {left[-1]:.1%} of the energy is inside")

# %% [markdown]
# ![The field at four times](/images/pulse.png)

# %%
with picture(folder / "pulse.png", 9, 5.8) as figure:
    for axes, (t, image) in zip(figure.subplots(2, 2).flat, images.items(), strict=True):
        field = image.values[..., 2].real
        shown = axes.imshow(
            field, origin="lower", extent=image.extent, cmap="RdBu_r", vmin=-1.2, vmax=1.2
        )
        axes.add_patch(Circle(CENTRE, RADIUS, fill=False, linewidth=0.8))
        axes.set(title=f"t = {t} ns", xlabel="x (m)", ylabel="y (m)")
    figure.colorbar(shown, ax=figure.axes, label="$E_z$ (V/m)", shrink=0.7)
show(f"Wrote pulse.png and pulse.pvd in {folder}")

# %% [markdown]
# The energy stays until the pulse reaches an end, and then only falls.

# %%
assert abs(left[0] - 1) < 1e-3 and left[-1] < left[1] <= left[0]
