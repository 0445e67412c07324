# %% [markdown]
# # A well in a layered aquifer
#
# A well pumps from 20 m of sand, below 10 m of clay through which a lake leaks. The unknown is
# the change of the hydraulic head, and the coefficient is the hydraulic conductivity. The layers
# are extruded, so the outer cells are a hundred times as wide as they are high; the default
# solver notices that by itself.

# %%
import numpy as np
from common import generate, picture, results_folder, show
from scipy.special import k0

import dolfinx_sparseinv as si

SAND, CLAY, RATE = 2e-4, 4e-7, 0.02  # m/s, m/s, m^3/s
folder = results_folder("well")


def layers(occ):
    occ.extrude([(2, occ.addDisk(0, 0, 0, 2500, 2500))], 0, 0, 30, [2, 2], [2 / 3, 1])


def conductivity(x):
    return np.where(x[2] < 20, SAND, CLAY)


data = generate(layers, lambda x, y, z: 12 + 0.22 * np.hypot(x, y), folder / "aquifer.msh")
lake = {"lake": si.Potential(data.facets("zmax"), 0.0)}

# %% [markdown]
# The well is a `PointSource`, which may lie anywhere. Its strength is the whole rate, and is
# negative because the water leaves.

# %%
well = si.PointSource((0, 0, 10), -RATE)
with si.PoissonProblem(data.mesh, conductivity, lake, well, degree=2) as problem:
    steady = problem.solve()

# %% [markdown]
# De Glee's formula gives the drawdown of a leaky aquifer, away from the well itself. All that is
# pumped comes from the lake.

# %%
distances = np.geomspace(40, 500, 12)
piezometers = [(r, 0, 10) for r in distances]
drawdown = -steady.potential_at(piezometers)
exact = RATE / (2 * np.pi * 20 * SAND) * k0(distances / np.sqrt(20 * SAND * 10 / CLAY))
show(f"{steady.iterations} iterations; within {abs(drawdown / exact - 1).max():.1%} of De Glee")
assert np.allclose(drawdown, exact, rtol=0.02)
assert np.isclose(steady.currents["lake"], RATE, rtol=1e-8)

# %% [markdown]
# How soon does the head get there? With the specific storage $S$, an implicit step is the same
# problem with a `reaction`, and with the last head as one more source:
#
# $$-\nabla\cdot(K\nabla h) + \frac{S}{\Delta t}h = q + \frac{S}{\Delta t}h_\text{last}.$$
#
# All steps share the matrices and the preconditioner.

# %%
STORAGE, STEP = 1e-5, 600.0  # 1/m, s
curves, head = {}, 0.0
with si.PoissonProblem(data.mesh, conductivity, lake, degree=2, reaction=STORAGE / STEP) as problem:
    for count in range(1, 13):
        solution = problem.solve(source=[well, STORAGE / STEP * head])
        head, curves[10 * count] = solution.potential, -solution.potential_at(piezometers)
assert (curves[10] < curves[120]).all() and (curves[120] < drawdown).all()

# %% [markdown]
# ![The head in a cut through the well, and the drawdown against the distance](/images/well.png)

# %%
image = si.sample_slice(steady.potential, "y", box=[(-600, 0, 0), (600, 0, 30)])
with picture(folder / "well.png", 10, 3.2) as figure:
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    shown = left.imshow(
        image.values.real, origin="lower", extent=image.extent, aspect="auto", vmin=-3
    )
    left.axhline(20, color="white", linewidth=0.8)
    left.set(xlabel="x (m)", ylabel="z (m)")
    figure.colorbar(shown, label="head (m)", extend="min")
    for minutes in (10, 30, 120):
        right.semilogx(distances, curves[minutes], label=f"{minutes} minutes")
    right.semilogx(distances, drawdown, "ko", distances, exact, "k-")
    right.legend([*right.get_legend_handles_labels()[1], "steady", "De Glee"])
    right.set(xlabel="distance (m)", ylabel="drawdown (m)")
    right.set_xticks([50, 100, 200, 500], [50, 100, 200, 500])
    right.minorticks_off()
