"""Darcy flow through two layers, inside an ordinary DOLFINx script.

Water enters through the whole of one side, at an unknown head, at a given rate: that is a
floating electrode. The flux is an RT function that any DOLFINx form can use.
"""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import dolfinx_sparseinv as si

mesh = dolfinx.mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [100, 20, 10]], [20, 4, 6])
inlet = dolfinx.mesh.locate_entities_boundary(mesh, 2, lambda x: np.isclose(x[0], 0))
outlet = dolfinx.mesh.locate_entities_boundary(mesh, 2, lambda x: np.isclose(x[0], 100))
SAND, SILT, RATE = 1e-4, 1e-6, 2e-4  # m/s, m/s, m^3/s

with si.PoissonProblem(
    mesh,
    coefficient=lambda x: np.where(x[2] < 5, SAND, SILT),
    boundaries={"inlet": si.Floating(inlet, current=RATE), "outlet": si.Potential(outlet, 0.0)},
) as problem:
    solution = problem.solve()

in_sand = ufl.conditional(ufl.lt(ufl.real(ufl.SpatialCoordinate(mesh)[2]), 5), 1, 0)
form = dolfinx.fem.form(in_sand * solution.flux[0] * ufl.dx)
sand_share = mesh.comm.allreduce(dolfinx.fem.assemble_scalar(form)).real / (100 * RATE)
head = solution.potentials["inlet"]

if mesh.comm.rank == 0:
    print(f"Head at the inlet: {head:.8f} m (exact {RATE / (SAND + SILT):.8f})")
    print(f"Share of the sand: {sand_share:.8f} (exact {SAND / (SAND + SILT):.8f})")
