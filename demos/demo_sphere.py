# %% [markdown]
# # Scattering by a sphere
#
# A plane pulse meets a glass sphere of index 2, whose radius is 200 nm. Mie's series is the exact
# answer. The mesh is drawn in radii, and scaled to metres as it is read.

# %%
import numpy as np
from common import generate, picture, results_folder, show
from scipy.constants import c, epsilon_0, mu_0, nano
from scipy.special import spherical_jn, spherical_yn

import dolfinx_sparseinv as si

INDEX, RADIUS = 2.0, 200 * nano
PROBE, BOX, OUTER = 1.35, 1.7, 3.6  # in radii
folder = results_folder("sphere")


def shapes(occ):
    boxes = [(3, occ.addBox(-r, -r, -r, 2 * r, 2 * r, 2 * r)) for r in (BOX, OUTER)]
    occ.fragment([(3, occ.addSphere(0, 0, 0, r)) for r in (1, PROBE)], boxes)


def mie(size):
    n = np.arange(1, 12)

    def riccati(z, outgoing=0):
        value, slope = (
            spherical_jn(n, z, d) - 1j * outgoing * spherical_yn(n, z, d) for d in (0, 1)
        )
        return z * value, value + z * slope

    (p, dp), (q, dq), (h, dh) = riccati(size), riccati(INDEX * size), riccati(size, 1)
    terms = [(m * q * dp - p * dq) / (m * q * dh - h * dq) for m in (INDEX, 1 / INDEX)]
    return 2 / size**2 * np.sum((2 * n + 1) * np.abs(terms) ** 2)


# %% [markdown]
# The cells are curved, so few of them follow the sphere. With an `incident` wave the solver steps
# only the scattered field, whose power through a closed surface is the cross-section.

# %%
data = generate(
    shapes,
    lambda *x: np.interp(np.linalg.norm(x), [PROBE, 2.0], [0.3, 0.63]),
    folder / "sphere.msh",
    2,
    scale=RADIUS,
)
sizes = np.linspace(0.8, 2.0, 25)  # k a
frequencies = sizes * c / (2 * np.pi * RADIUS)
wave = si.MaxwellSolver(
    data.mesh,
    permittivity=data.material({min(data.sizes[3]): INDEX**2 * epsilon_0}, otherwise=epsilon_0),
    permeability=mu_0,
    layer=si.AbsorbingLayer(lambda x: abs(x).max(axis=0) > BOX * RADIUS),
    incident=si.PlaneWave((0, 0, 1), (1, 0, 0), si.Pulse(0.02 * c / RADIUS, 0.4 * c / RADIUS)),
    degree=2,
    local_steps=True,
)
monitor = si.SurfaceMonitor(
    wave, lambda x: np.isclose(np.linalg.norm(x, axis=0) / RADIUS, PROBE), frequencies
)
wave.ring_down(1e-6)
efficiencies = monitor.cross_section / (np.pi * RADIUS**2)
exact = np.array([mie(size) for size in sizes])
show(f"The worst efficiency is off by {100 * abs(efficiencies / exact - 1).max():.2f} %")

# %% [markdown]
# ![The spectrum beside the series](/images/sphere.png)

# %%
with picture(folder / "sphere.png", 6, 3.6) as figure:
    axes = figure.add_subplot(xlabel="k a", ylabel="scattering efficiency")
    axes.plot(fine := np.linspace(0.8, 2.0, 200), [mie(size) for size in fine], "k", label="Mie")
    axes.plot(sizes, efficiencies, "o", label="one pulse")
    axes.legend(title="Sphere of index 2")

# %% [markdown]
# One run has given the whole spectrum.

# %%
assert np.allclose(efficiencies, exact, rtol=0.02)
