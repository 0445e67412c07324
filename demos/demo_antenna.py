# %% [markdown]
# # A dipole antenna
#
# A flat strip is fed across a gap in its middle, and radiates into an absorbing layer, or PML.
# The mesh follows the strip, a sphere around it on which we watch the waves leave, and the box
# where the layer begins. All is in SI units.

# %%
import numpy as np
from common import generate, picture, rectangle, results_folder, show, within
from scipy.constants import c, epsilon_0, giga, mu_0

import dolfinx_sparseinv as si

ARM, WIDTH, PROBE, BOX, OUTER = 0.07, 0.008, 0.095, 0.12, 0.255
folder = results_folder("antenna")

GAP = (-WIDTH / 2, 0, -WIDTH / 2), (WIDTH / 2, 0, WIDTH / 2)
STRIP = (-WIDTH / 2, 0, -ARM), (WIDTH / 2, 0, ARM)


def shapes(occ):
    boxes = [(3, occ.addBox(-r, -r, -r, 2 * r, 2 * r, 2 * r)) for r in (BOX, OUTER)]
    sheets = [rectangle(occ, *each) for each in (GAP, STRIP)]
    occ.fragment([(3, occ.addSphere(0, 0, 0, PROBE)), *boxes], sheets)


def size(*x):
    return min(0.014 + 0.3 * np.linalg.norm(x - np.clip(x, *STRIP)), 0.045)


# %% [markdown]
# A port of 73 ohms sends a pulse. The monitor must exist before the run, which ends once the
# energy has left.

# %%
mesh = generate(shapes, size, folder / "antenna.msh").mesh
gap, frequencies = within(mesh, 2, *GAP), np.linspace(0.6, 1.4, 41) * giga
wave = si.MaxwellSolver(
    mesh,
    epsilon_0,
    mu_0,
    pec=np.setdiff1d(within(mesh, 2, *STRIP), gap),
    boundaries={"feed": si.Port(gap, "+z", 73.0, si.Pulse(0.2 * giga, 1.8 * giga))},
    layer=si.AbsorbingLayer(lambda x: abs(x).max(axis=0) > BOX),
    degree=2,
    local_steps=True,
)
monitor = si.SurfaceMonitor(
    wave, lambda x: np.isclose(np.linalg.norm(x, axis=0), PROBE), frequencies
)
wave.ring_down(1e-6)

# %% [markdown]
# The port's voltage gives the reflection, and the monitor gives the radiated power and the
# pattern. The gain is the directivity times the efficiency.
#
# ![The pattern at the best match](/images/pattern.png)

# %%
feed = wave.ports["feed"]
reflections = abs(feed.spectrum(frequencies).reflection)
best = reflections.argmin()
directivity = monitor.directivity((1, 0, 0))[best]
efficiency = monitor.power[best] * 2 * feed.resistance / (1 - reflections[best] ** 2)
impedance = feed.spectrum(frequencies).impedance[best]
show(
    f"Matched at {frequencies[best] / giga:.2f} GHz, with an input impedance of {impedance:.0f} ohm"
)
show(f"Directivity {directivity:.3f}; {100 * efficiency:.1f} % of the accepted power is radiated")
monitor.plot(folder / "pattern.png", best)

# %% [markdown]
# ![The reflection at the port](/images/match.png)

# %%
with picture(folder / "match.png", 6, 3.4) as figure:
    axes = figure.add_subplot(xlabel="frequency (GHz)", ylabel="|S11| (dB)", title="Strip dipole")
    axes.plot(frequencies / giga, 20 * np.log10(reflections))
    axes.grid(alpha=0.3)

# %% [markdown]
# A thin wire resonates at 0.48 wavelengths, with a directivity of 1.64. This strip is stout, and
# coarse cells fatten it, so it resonates a little lower.

# %%
assert 0.40 < 2 * ARM * frequencies[best] / c < 0.48
assert np.allclose([directivity, efficiency], [1.64, 1], rtol=0.04)
