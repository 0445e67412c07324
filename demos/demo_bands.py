# %% [markdown]
# # The bands of a photonic crystal
#
# Alumina rods of radius $0.2a$ stand on a square lattice in air. With E along the rods, no wave of
# any direction travels between the first two bands. With E in the plane there is no such gap. One
# cell is meshed, and `match_sides` in `common.py` asks Gmsh for matching sides. All is in SI units.

# %%
import numpy as np
from common import generate, picture, results_folder, show
from scipy.constants import c, epsilon_0, mu_0

import dolfinx_sparseinv as si

PERIOD, ALUMINA = 1.87e-3, 8.9
folder = results_folder("bands")


def shapes(occ):
    """In periods. The rod stays region 1, and the air becomes region 2."""
    rod = occ.addDisk(0.5, 0.5, 0, 0.2, 0.2)
    occ.fragment([(2, rod)], [(2, occ.addRectangle(0, 0, 0, 1, 1))])


data = generate(shapes, 0.1, folder / "rod.msh", 2, periods=np.eye(3)[:2], scale=PERIOD)
crystal = {
    "permittivity": data.material({1: ALUMINA * epsilon_0, 2: epsilon_0}),
    "permeability": mu_0,
    "boundaries": [si.Periodic(data.facets(f"{a}min"), data.facets(f"{a}max")) for a in "xy"],
}

# %% [markdown]
# The wavevector goes round the irreducible Brillouin zone, from $\Gamma$ through X and M and back.
# At $\Gamma$ itself the first band is a static field, which `resonances` leaves out; so the path
# starts and ends just beside it.

# %%
corners = np.pi / PERIOD * np.array([[0.01, 0], [1, 0], [1, 1], [0.01, 0.01]])
steps = np.linspace(0, 3, 25)
path = np.transpose([np.interp(steps, range(4), each) for each in corners.T])
bands = {
    polarization: np.array(
        [
            si.resonances(
                data.mesh, 4, wavevector=k, polarization=polarization, **crystal
            ).frequencies
            for k in path
        ]
    )
    for polarization in ("out-of-plane", "in-plane")
}
gap = np.array([bands["out-of-plane"][:, 0].max(), bands["out-of-plane"][:, 1].min()])
show(f"With E along the rods the gap is from {gap[0] / 1e9:.2f} to {gap[1] / 1e9:.2f} GHz")

# %% [markdown]
# ![Four bands in each polarisation, and the gap](/images/bands.png)

# %%
with picture(folder / "bands.png", 6.4, 4.2) as figure:
    axes = figure.add_subplot(xlim=(0, 3), ylim=(0, 130), ylabel="frequency (GHz)")
    for (polarization, frequencies), color in zip(bands.items(), ("C0", "C3"), strict=True):
        axes.plot(steps, frequencies / 1e9, color=color)[0].set_label(f"E {polarization}")
    axes.axhspan(*gap / 1e9, alpha=0.2)
    axes.set_xticks(range(4), ["Γ", "X", "M", "Γ"])
    axes.grid(axis="x")
    axes.legend(loc="lower center")

# %% [markdown]
# MPB, a plane-wave solver, puts the gap between 0.3224 and 0.4425 times $c/a$.

# %%
assert np.allclose(gap * PERIOD / c, [0.3224, 0.4425], rtol=2e-3)
assert bands["in-plane"][:, 0].max() > bands["in-plane"][:, 1].min()
