# %% [markdown]
# # A ringing box
#
# A short pulse of current rings a metal box, in SI units. The spectrum of the field shows the
# resonances of the box.

# %%
import itertools

import numpy as np
from common import generate, picture, results_folder, show
from scipy.constants import c, epsilon_0, mu_0

import dolfinx_sparseinv as si

SIDES = np.array([0.30, 0.23, 0.17])  # metres
HIGHEST, WIDTH = 1.6e9, 0.25e-9  # hertz, seconds
folder = results_folder("ringing_cavity")
data = generate(lambda occ: occ.addBox(0, 0, 0, *SIDES), 0.018, folder / "box.msh")


def antenna(x):
    """Off centre and oblique, so that it excites every mode."""
    distance = np.linalg.norm(x.T - SIDES * [0.27, 0.31, 0.33], axis=1)
    return np.outer([1.0, 0.8, -0.9], np.exp(-((distance / 0.025) ** 2)))


def pulse(t):
    """It has no mean, so it leaves no charge behind."""
    return (t / WIDTH - 4) * np.exp(-((t / WIDTH - 4) ** 2))


# %% [markdown]
# A current that is a shape times a waveform is integrated only once. Two probes record the field.

# %%
wave = si.MaxwellSolver(
    data.mesh, epsilon_0, mu_0, pec=data.facets("boundary"), current=(antenna, pulse)
)
probe, record = si.Probe(data.mesh, SIDES * [[0.71, 0.62, 0.23], [0.38, 0.77, 0.69]]), []
wave.run(150e-9, lambda wave: record.append(probe(wave.E).real.ravel()), every=4)

signal = np.array(record[:-1])  # the last interval is shorter
padded = 16 * len(signal)
spectrum = np.linalg.norm(np.fft.rfft(signal.T * np.blackman(len(signal)), padded), axis=0)
frequencies = np.fft.rfftfreq(padded, 4 * wave.dt)
spectrum, frequencies = spectrum[frequencies < HIGHEST], frequencies[frequencies < HIGHEST]
spectrum /= spectrum.max()
is_peak = (spectrum > np.roll(spectrum, 1)) & (spectrum > np.roll(spectrum, -1)) & (spectrum > 0.02)

orders = [n for n in itertools.product(range(4), repeat=3) if np.count_nonzero(n) >= 2]
exact = np.sort([c / 2 * np.linalg.norm(n / SIDES) for n in orders])
exact = exact[exact < HIGHEST]
peaks = frequencies[is_peak][np.abs(frequencies[is_peak] - exact[:, None]).argmin(axis=1)]
show(f"{round(wave.t / wave.dt)} steps of {wave.dt * 1e12:.1f} ps\n\nexact (GHz)  peak (GHz)")
for line, peak in zip(exact, peaks, strict=True):
    show(f"{line / 1e9:11.4f}  {peak / 1e9:10.4f}")

# %% [markdown]
# ![The spectrum, with the exact resonances](/images/spectrum.png)

# %%
with picture(folder / "spectrum.png", 8, 3.6) as figure:
    axes = figure.add_subplot(xlim=(0.5, HIGHEST / 1e9), ylim=(1e-3, 1.5), title="A ringing box")
    axes.vlines(exact / 1e9, 1e-3, 1.5, color="tab:orange", linewidth=1, label="exact resonances")
    axes.semilogy(frequencies / 1e9, spectrum, label="E at two probes")
    axes.set(xlabel="frequency (GHz)", ylabel="relative amplitude")
    axes.legend(loc="lower left")
show(f"\nWrote spectrum.png in {folder}")

# %% [markdown]
# `cavity_modes` would give these frequencies directly, with their fields.

# %%
assert np.allclose(peaks, exact, rtol=0.01)
