# %% [markdown]
# # The square resistor
#
# This is the test of Pitassi, Trevisan and Specogna. Current flows from the inner to the outer
# wall of a square frame, of which we mesh an eighth. The field is singular at the inner corners,
# and the conductance is known.

# %%
import numpy as np
from common import generate, picture, results_folder, show

import dolfinx_sparseinv as si

EXACT = 10.23409256  # siemens
folder = results_folder("square_resistor")


def eighth(occ):
    corners = [occ.addPoint(x, y, 0) for x, y in [(1, 0), (2, 0), (2, 2), (1, 1)]]
    loop = occ.addCurveLoop([occ.addLine(corners[k - 1], corners[k]) for k in range(4)])
    occ.extrude([(2, occ.addPlaneSurface([loop]))], 0, 0, 1)


def electrodes_of(data):
    return {
        "inner": si.Potential(data.facets("xmin"), 1.0),
        "outer": si.Potential(data.facets("xmax"), 0.0),
    }


# %% [markdown]
# The nodal formulation `sp` gives an upper bound and the mixed-hybrid `mh` a lower one. The dual
# scalar potential `dsp` is nearer than either.

# %%
# With 1 V across it, both the power and the current equal the conductance.
cells, conductances = [], {"sp": [], "mh": [], "dsp": []}
show(f"Exact conductance: {EXACT} S\n")
show(f"{'tetrahedra':>10}  formulation  by power (S)  by Ohm's law (S)      error")
for size in (0.25, 0.18, 0.125, 0.09, 0.0625):
    data = generate(eighth, size, folder / "mesh.msh")
    cells.append(data.mesh.topology.index_map(3).size_global)
    electrodes = electrodes_of(data)
    for name, values in conductances.items():
        with si.PoissonProblem(data.mesh, 1.0, electrodes, formulation=name) as problem:
            solution = problem.solve()
        by_power, by_ohm = 8 * solution.power, 8 * solution.currents["inner"]
        values.append(by_power)
        error = 100 * (by_power / EXACT - 1)
        show(
            f"{cells[-1]:10}  {name.upper():11}  {by_power:12.8f}  {by_ohm:16.8f}  {error:+7.3f} %"
        )

si.write_vtu(
    folder / "fields.vtu", {"potential": solution.potential, "current_density": solution.flux}
)

# %% [markdown]
# ![The conductance by three formulations](/images/square_resistor.png)

# %%
with picture(folder / "convergence.png", 9, 3.6) as figure:
    left, right = figure.subplots(1, 2)
    left.axhline(EXACT, color="black", linewidth=0.8, label="exact")
    for (name, values), marker in zip(conductances.items(), "v^o", strict=True):
        left.semilogx(cells, values, marker=marker, label=name.upper())
        right.loglog(cells, [100 * abs(value / EXACT - 1) for value in values], marker=marker)
    left.set(xlabel="tetrahedra", ylabel="conductance (S)", title="Square resistor")
    right.set(xlabel="tetrahedra", ylabel="error (%)", title="Its error")
    right.grid(which="both", alpha=0.3)
    left.legend()
show(f"\nWrote convergence.png and fields.vtu (DSP, finest mesh) in {folder}")

# %% [markdown]
# Rather than study meshes, you can ask for an accuracy. This starts again from the coarsest mesh.

# %%
data = generate(eighth, 0.25, folder / "mesh.msh")
with si.PoissonProblem(data.mesh, 8.0, electrodes_of(data), degree=2) as problem:
    show("\nRefining at degree 2")
    guaranteed = problem.refine_until(1e-4, progress=True)
guaranteed.problem.destroy()
show(f"\nGuaranteed to 1e-4: {guaranteed.lower:.6f} S < conductance < {guaranteed.upper:.6f} S")

# %% [markdown]
# Both studies agree with the exact value.

# %%
sp, mh, dsp = (np.array(values) / EXACT - 1 for values in conductances.values())
assert (abs(dsp) < np.minimum(sp, -mh)).all() and abs(dsp[-1]) < 0.0007
assert guaranteed.lower < EXACT < guaranteed.upper < guaranteed.lower * (1 + 1e-4)
