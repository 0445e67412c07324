# %% [markdown]
# # A waveguide filter with irises
#
# Four irises part a copper WR-90 guide into three cavities, which pass 9.8 to 10.2 GHz. The windows
# and the cavities are those of a Chebyshev filter with a return loss of 20 dB, from mode matching.
# Only the air is meshed. All is in SI units.

# %%
import numpy as np
from common import generate, picture, results_folder, show
from scipy.constants import epsilon_0, mu_0

import dolfinx_sparseinv as si

WIDTH, HEIGHT, THICKNESS, LEAD, COPPER = 22.86e-3, 10.16e-3, 2e-3, 10e-3, 5.8e7
WINDOWS = np.array([11.92e-3, 8.29e-3, 8.29e-3, 11.92e-3])
STARTS = LEAD + np.cumsum([0, 15.71e-3, 17.41e-3, 15.71e-3]) + THICKNESS * np.arange(4)
folder = results_folder("iris_filter")


def shapes(occ):
    guide = occ.addBox(-WIDTH / 2, 0, 0, WIDTH, HEIGHT, STARTS[-1] + THICKNESS + LEAD)
    irises = [
        (3, occ.addBox(x, 0, z, (WIDTH - window) / 2, HEIGHT, THICKNESS))
        for window, z in zip(WINDOWS, STARTS, strict=True)
        for x in (-WIDTH / 2, window / 2)
    ]
    occ.cut([(3, guide)], irises)


def size(x, y, z):
    """Small at the irises' edges, where the field is singular."""
    distances = np.hypot(abs(x) - WINDOWS / 2, z - STARTS - THICKNESS / 2)
    return min(0.9e-3 + 0.45 * distances.min(), 4e-3)


# %% [markdown]
# Each end is a wave port, and all other walls are copper. The ports find the guide's first mode,
# and `S` refers to its impedance at each frequency. The command does the same with
# `--wave-port zmin --wave-port zmax --metal boundary=5.8e7`.

# %%
data = generate(shapes, size, folder / "filter.msh")
ends, frequencies = [data.facets("zmin"), data.facets("zmax")], np.linspace(9e9, 11e9, 201)
walls = si.Metal(np.setdiff1d(data.facets("boundary"), np.concatenate(ends)), COPPER)
vacuum = {"permittivity": epsilon_0, "permeability": mu_0}
S = si.s_parameters(data.mesh, frequencies, [*map(si.WavePort, ends), walls], **vacuum)
si.write_touchstone(folder / "filter.s2p", frequencies, S, resistances=None)

reflected, passed = 20 * np.log10(abs(S[..., 0].T))
band, middle = frequencies[reflected < -15], 100
loss = -10 * np.log10((abs(S[middle, :, 0]) ** 2).sum())
show(f"Matched from {band[0] / 1e9:.2f} to {band[-1] / 1e9:.2f} GHz")
show(f"The copper takes {loss:.3f} dB at 10 GHz")

# %% [markdown]
# ![S-parameters of the filter, and its pass band enlarged](/images/iris_filter.png)

# %%
with picture(folder / "iris_filter.png", 9, 3.6) as figure:
    whole, enlarged = figure.subplots(1, 2)
    whole.plot(frequencies / 1e9, np.transpose([reflected, passed]), label=["S11", "S21"])
    whole.set(xlabel="frequency (GHz)", ylabel="|S| (dB)", ylim=(-45, 2), title="Iris filter")
    whole.legend()
    enlarged.plot(frequencies / 1e9, passed, color="tab:orange")
    enlarged.set(xlabel="frequency (GHz)", xlim=(9.7, 10.3), ylim=(-0.5, 0), title="Its pass band")
    for axes in (whole, enlarged):
        axes.grid(alpha=0.3)

# %% [markdown]
# The loss can be checked in another way. Power is lost at the rate $\omega / Q$ for as long as it
# stays in the filter, which is the group delay. `resonances` gives the Q that the walls alone allow
# the filter's middle mode.

# %%
found = si.resonances(
    data.mesh, 1, near=10e9, boundaries=[*map(si.WavePort, ends), walls], **vacuum
)
Q = found.partial_Q["metal 3"][0]
delay = -np.gradient(np.unwrap(np.angle(S[:, 1, 0])), 2 * np.pi * frequencies)[middle]
expected = 10 / np.log(10) * 2 * np.pi * 10e9 * delay / Q
show(f"An unloaded Q of {Q:.0f} and a delay of {delay * 1e9:.2f} ns predict {expected:.3f} dB")

assert np.allclose([band[0], band[-1]], [9.79e9, 10.22e9], rtol=3e-3)
assert np.isclose(loss, expected, rtol=0.03)
