# %% [markdown]
# # A chip on a heat sink
#
# A silicon die of 10 mm sits on a finned aluminium sink, with thermal grease between them. The
# grease is 50 µm thick, so it is an `Interface` and has no cells. Air cools the fins: a convective,
# or Robin, condition is a `Potential` whose contact resistance is one over the heat transfer
# coefficient. We want the thermal resistance from the die's active face to the air, with a
# guarantee. All is in SI units, and two planes of symmetry leave a quarter to mesh.

# %%
import numpy as np
from common import generate, picture, results_folder, show
from scipy.constants import milli

import dolfinx_sparseinv as si

SILICON, ALUMINIUM = 130.0, 200.0  # W/(m K)
GREASE = 50e-6 / 4.0  # its thickness over its conductivity, in m² K/W
AIR = 60.0  # W/(m² K), with a fan
folder = results_folder("heat_sink")


def shapes(occ):
    """In millimetres. The die stays volume 1, and the sink becomes volume 2."""
    die, base = occ.addBox(0, 0, -0.5, 5, 5, 0.5), occ.addBox(0, 0, 0, 20, 20, 4)
    fins = [(3, occ.addBox(x, 0, 4, 1.5, 20, 20)) for x in (1.75, 6.75, 11.75, 16.75)]
    occ.fragment([(3, die)], occ.fuse([(3, base)], fins)[0])


data = generate(shapes, 4.0, folder / "sink.msh", scale=milli)
conductivity = data.material({1: SILICON, 2: ALUMINIUM})

# A volume's tag names all the facets around it.
joint = np.intersect1d(data.facets(1), data.facets(2))
dry = np.concatenate([joint, data.facets("xmin"), data.facets("ymin")])
boundaries = {
    "junction": si.Potential(data.facets("zmin"), 1.0),
    "grease": si.Interface(joint, GREASE),
    "air": si.Potential(np.setdiff1d(data.facets(2), dry), 0.0, contact_resistance=1 / AIR),
}
with si.PoissonProblem(data.mesh, conductivity, boundaries, degree=2) as problem:
    found = problem.refine_until(1e-3, regions=[data.cells(1), data.cells(2)])
low, high = 1 / (4 * found.upper), 1 / (4 * found.lower)
show(f"The thermal resistance lies between {low:.4f} and {high:.4f} K/W")

# %% [markdown]
# Each part's share of `power` is its share of that resistance. The shares have settled, but unlike
# the total they are not guaranteed.

# %%
with found.problem as refined:
    solution = refined.solve({"junction": 30 * high})  # kelvins above the air, at 30 W
fine = data.refined(found.lineage)
powers = {"die": solution.power_in(fine.cells(1)), "sink": solution.power_in(fine.cells(2))}
parts = {k: high * x / solution.power for k, x in (powers | solution.contact_powers).items()}
show(", ".join(f"{name} {part:.4f} K/W" for name, part in parts.items()))

# %% [markdown]
# ![The temperature in the sink, and the parts of the thermal resistance](/images/heat_sink.png)

# %%
image = si.sample_slice(solution.potential, "y", 0.1 * milli)
with picture(folder / "heat_sink.png", 9, 4) as figure:
    section, bars = figure.subplots(1, 2)
    extent = np.array(image.extent) / milli
    figure.colorbar(section.imshow(image.values.real, "inferno", origin="lower", extent=extent))
    section.set(xlabel="x (mm)", ylabel="z (mm)", title="Kelvins above the air, at 30 W")
    bars.barh(*zip(*sorted(parts.items(), key=lambda part: part[1]), strict=True))
    bars.set(xlabel="K/W", title="The parts of the thermal resistance")

# %% [markdown]
# A hand calculation gives a check. Heat that crossed the grease and left the sink evenly would meet
# the least resistance there, and it nearly does both.

# %%
wetted = 4 * (2 * 20 * 20 - 5 * 5 + 2 * 20 * 4 + 4 * (2 * 20 + 1.5) * 20) * milli**2
least = {"grease": GREASE / (10 * milli) ** 2, "air": 1 / (AIR * wetted)}
assert all(least[name] < parts[name] < 1.05 * least[name] for name in least)
assert low < high < 1.001 * low
