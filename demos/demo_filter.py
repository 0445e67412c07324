# %% [markdown]
# # A microstrip filter
#
# A strip 20.32 mm long lies across two 50-ohm lines, on a board 0.794 mm thick. Its two open ends
# short the line where each is a quarter of a wavelength long, which makes it a low-pass filter.
# The strips and the gaps of the two ports are rectangles that the mesh follows. It is drawn in
# millimetres, and scaled to metres as it is read.

# %%
import numpy as np
from common import generate, picture, rectangle, results_folder, show, within
from scipy.constants import c, epsilon_0, giga, milli, mu_0

import dolfinx_sparseinv as si

BOARD, HEIGHT, WIDTH = 2.2, 0.794, 2.413  # the relative permittivity; mm; mm
folder = results_folder("filter")

STRIPS = [
    ((0, -1.27, HEIGHT), (20.32, 1.27, HEIGHT)),
    ((5.65, -7, HEIGHT), (5.65 + WIDTH, -1.27, HEIGHT)),
    ((14.67 - WIDTH, 1.27, HEIGHT), (14.67, 7, HEIGHT)),
]
GAPS = [((5.65, -7, 0), (5.65 + WIDTH, -7, HEIGHT)), ((14.67 - WIDTH, 7, 0), (14.67, 7, HEIGHT))]


def shapes(occ):
    volumes = [(3, occ.addBox(-5, -10, 0, 30.32, 20, height)) for height in (HEIGHT, 8)]
    occ.fragment(volumes, [rectangle(occ, *each) for each in STRIPS + GAPS])


def size(*x):
    return 1.2 + 0.7 * min(np.linalg.norm(x - np.clip(x, *each)) for each in STRIPS)


# %% [markdown]
# One pulse into the first port gives all 221 frequencies. The strips and the ground conduct, and
# the other walls absorb.

# %%
data = generate(shapes, size, folder / "filter.msh", scale=milli)
mesh, ground, frequencies = data.mesh, data.facets("zmin"), np.linspace(1, 12, 221) * giga
gaps, strips = ([within(mesh, 2, *milli * np.array(each)) for each in x] for x in (GAPS, STRIPS))
S = si.s_parameters(
    mesh,
    frequencies,
    [si.Port(gap, "+z", 50.0) for gap in gaps],
    permittivity=lambda x: epsilon_0 * np.where(x[2] < HEIGHT * milli, BOARD, 1.0),
    permeability=mu_0,
    pec=np.concatenate([ground, *strips]),
    absorbing=np.setdiff1d(data.facets("boundary"), ground),
    drive=1,
)
reflected, passed = 20 * np.log10(abs(S[..., 0].T))
show(f"Cut-off at {frequencies[np.argmax(passed < -3)] / giga:.2f} GHz")
show(f"Deepest stop at {frequencies[passed.argmin()] / giga:.2f} GHz: {passed.min():.0f} dB")

# %% [markdown]
# ![S-parameters of the filter](/images/filter.png)

# %%
with picture(folder / "filter.png", 7, 3.6) as figure:
    axes = figure.add_subplot(xlabel="frequency (GHz)", ylabel="|S| (dB)", ylim=(-55, 2))
    axes.plot(frequencies / giga, reflected, label="S11")
    axes.plot(frequencies / giga, passed, label="S21")
    axes.set_title("Microstrip low-pass filter")
    axes.grid(alpha=0.3)
    axes.legend()

# %% [markdown]
# An open stub of 6.9 mm and its fringe, in an effective permittivity of 1.9, predict the stop. No
# more power comes out than went in.

# %%
assert np.isclose(frequencies[passed.argmin()], c / (4 * 7.2 * milli * np.sqrt(1.9)), rtol=0.1)
assert passed[0] > -1 and passed.min() < -30
assert (abs(S) ** 2).sum(axis=1).max() < 1
