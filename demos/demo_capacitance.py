# %% [markdown]
# # A guaranteed capacitance
#
# A thin strip, 1 mm wide, runs midway between two grounded plates that are 1 mm apart. Its field is
# infinite at both edges, so a uniform mesh converges slowly, and it is hard to tell how wrong an
# answer is. Here we ask for an accuracy instead. The line is long, so its cross-section is enough,
# and results are per metre.

# %%
from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from common import picture, results_folder, show
from scipy.constants import epsilon_0, milli, pico
from scipy.special import ellipk

import dolfinx_sparseinv as si

corners = milli * np.array([(-3.5, -0.5), (3.5, 0.5)])
mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, corners, (14, 2))
electrodes = {
    "strip": si.Potential(lambda x: np.isclose(x[1], 0) & (abs(x[0]) < 0.51 * milli), 1.0),
    "plates": si.Potential(lambda x: np.isclose(abs(x[1]), 0.5 * milli), 0.0),
}

# %% [markdown]
# With a permittivity as the coefficient, currents are charges and conductances are capacitances.
# Each pass of `refine_until` computes a lower and an upper bound, and refines the cells in which
# they disagree.

# %%
with si.PoissonProblem(mesh, epsilon_0, electrodes, degree=2) as problem:
    result = problem.refine_until(1e-5)
with result.problem as refined:
    solution = refined.solve()
show(f"{result.lower / pico:.5f} pF/m < C < {result.upper / pico:.5f} pF/m")

# %% [markdown]
# A conformal map gives the exact value, which every pass encloses.

# %%
modulus = np.tanh(np.pi / 2)
exact = 4 * epsilon_0 * ellipk(modulus**2) / ellipk(1 - modulus**2)
show(f"The exact value is {exact / pico:.5f} pF/m")
assert all(each.lower < exact < each.upper for each in result.history)
assert result.upper < (1 + 1e-5) * result.lower

# %% [markdown]
# The picture shows the strength of the field, which is a UFL expression of the flux, and the two
# bounds as they close.
#
# ![The field of the strip, and the bounds in each pass](/images/capacitance.png)

# %%
strength = ufl.sqrt(ufl.inner(solution.flux, solution.flux)) / epsilon_0
image = si.sample_slice(strength, pixels=400, box=corners * [0.3, 1])
cells, lower, upper = np.transpose(result.history)
with picture(results_folder("capacitance") / "capacitance.png", 10, 3) as figure:
    left, right = figure.subplots(1, 2, width_ratios=(2, 1))
    extent = np.array(image.extent) / milli
    shown = left.imshow(image.values.real * milli, "magma", origin="lower", extent=extent, vmax=6)
    left.set(xlabel="x (mm)", ylabel="y (mm)")
    left.plot([-0.5, 0.5], [0, 0], "w")
    figure.colorbar(shown, label="|E| (V/mm)", extend="max")
    right.loglog(cells, upper / exact - 1, "v-", label="upper bound")
    right.loglog(cells, 1 - lower / exact, "^-", label="lower bound")
    right.set(xlabel="cells", ylabel="distance from the exact value")
    right.legend()
