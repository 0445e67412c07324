# %% [markdown]
# # A first problem
#
# A current crosses a cube whose two halves conduct with 1 and 4 S/m. We put one side at 1 V and
# the opposite side at 0 V; all other sides insulate. Like every demo, this one runs alone or
# under `mpiexec`.

# %%
from mpi4py import MPI

import dolfinx
import numpy as np
from common import picture, results_folder, show

import dolfinx_sparseinv as si

mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, 8, 8, 8)
electrodes = {
    "in": si.Potential(lambda x: np.isclose(x[0], 0), 1.0),
    "out": si.Potential(lambda x: np.isclose(x[0], 1), 0.0),
}
with si.PoissonProblem(mesh, lambda x: np.where(x[0] < 0.5, 1, 4), electrodes) as problem:
    solution = problem.solve()

# %% [markdown]
# The halves are resistors of 1/2 and 1/8 ohm in series, so 1.6 A flow. The solution has that
# number, the same on every rank. Its potential and its flux are DOLFINx Functions, for your own
# forms or for ParaView.

# %%
show(f"The current is {solution.currents['in']:.8f} A")
assert abs(solution.currents["in"] - 1.6) < 1e-9

folder = results_folder("first")
si.write_vtu(folder / "fields.vtu", {"potential": solution.potential, "flux": solution.flux})

# %% [markdown]
# The default formulation has one potential in each cell, and a flux that balances in each cell
# exactly.
#
# ![The potential on a cut through the cube](/images/first.png)

# %%
image = si.sample_slice(solution.potential, "z", 0.47)
with picture(folder / "first.png", 4.6, 3.6) as figure:
    axes = figure.add_subplot(xlabel="x (m)", ylabel="y (m)")
    shown = axes.imshow(image.values.real, origin="lower", extent=image.extent)
    figure.colorbar(shown, label="potential (V)")
