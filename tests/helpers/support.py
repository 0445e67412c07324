"""Comparisons with DOLFINx's own assembly, and other helpers."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import pytest
import scipy.sparse
import ufl
from dolfinx import fem
from petsc4py import PETSc

ROOT = Path(__file__).parents[2]
COMPLEX = np.issubdtype(PETSc.ScalarType, np.complexfloating)
FAMILIES = ["N1curl", "RT"]
METHODS = ["hybrid", "piecewise", "average"]
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
TENSOR = np.array([[1, 0.5, 0], [0.5, 1, 0.5], [0, 0.5, 1]])


def approx(expected, rel, abs=0.0):
    """Unlike pytest's, this has no absolute slack unless asked."""
    return pytest.approx(expected, rel=rel, abs=abs)


def space(mesh, family):
    return fem.functionspace(mesh, (family, 0 if family == "DG" else 1))


def sparse(matrix):
    """The whole of a real matrix on every rank."""
    offsets, columns, values = matrix.getValuesCSR()
    shape = (len(offsets) - 1, matrix.getSize()[1])
    rows = scipy.sparse.csr_matrix((values.real, columns, offsets), shape=shape)
    return scipy.sparse.vstack(matrix.comm.tompi4py().allgather(rows)).tocsr()


def dense(matrix):
    return sparse(matrix).toarray()


def assembled(form, bcs=()):
    matrix = dolfinx.fem.petsc.assemble_matrix(fem.form(form), bcs=list(bcs))
    matrix.assemble()
    return matrix


def mass(V, coefficient=None, **measure):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return assembled(
        ufl.inner(u if coefficient is None else coefficient * u, v) * ufl.dx(**measure)
    )


def curl_curl(V):
    return assembled(
        ufl.inner(ufl.curl(ufl.TrialFunction(V)), ufl.curl(ufl.TestFunction(V))) * ufl.dx
    )


def gathered(u):
    """All unknowns of a Function, in global order."""
    dofmap = u.function_space.dofmap
    owned = u.x.array[: dofmap.index_map.size_local * dofmap.index_map_bs]
    return np.concatenate(u.function_space.mesh.comm.allgather(owned))


def function(V, values):
    """The Function with a callable's interpolant, or with all these unknowns."""
    u = fem.Function(V)
    if callable(values):
        u.interpolate(values)
    else:
        first, last = V.dofmap.index_map.local_range
        u.x.array[: last - first] = values[first:last]
    u.x.scatter_forward()
    return u


def constant(vector):
    return lambda x: np.outer(vector, np.ones(x.shape[1]))


def times(matrix, u, V=None):
    result = fem.Function(V or u.function_space)
    # Not through petsc_vec: making one hangs if only some ranks have collected the space's last.
    x, y = matrix.createVecs()
    x.array[:] = u.x.array[: x.local_size]
    matrix.mult(x, y)
    result.x.array[: y.local_size] = y.array
    x.destroy()
    y.destroy()
    result.x.scatter_forward()
    return result


def integral(mesh, integrand, measure=None):
    form = fem.form(integrand * (measure or ufl.dx(domain=mesh)))
    return mesh.comm.allreduce(fem.assemble_scalar(form)).real


def norm(mesh, field, degree=3):
    return np.sqrt(integral(mesh, ufl.inner(field, field), ufl.dx(domain=mesh, degree=degree)))


def distance(a, b):
    """The largest difference, relative to the largest entry of ``b``."""
    return abs(a - b).max() / abs(b).max()


def order(errors, cells, dim=3):
    """The rate of convergence in the cell size, by least squares."""
    return -dim * np.polyfit(np.log(cells), np.log(errors), 1)[0]


def num_cells(mesh):
    return mesh.topology.index_map(mesh.topology.dim).size_global


def cellwise(mesh, values):
    """A DG0 Function from a value for each cell in the mesh's input order."""
    shape = values.shape[1:]
    u = fem.Function(fem.functionspace(mesh, ("DG", 0, shape) if shape else ("DG", 0)))
    dofs = u.function_space.dofmap.list[:, 0]
    u.x.array.reshape(-1, *shape)[dofs] = values[mesh.topology.original_cell_index]
    return u


def random_tensors(mesh, seed=0):
    size = mesh.geometry.dim
    roots = np.random.default_rng(seed).standard_normal((num_cells(mesh), size, size))
    return cellwise(mesh, roots @ roots.transpose(0, 2, 1) + 0.5 * np.eye(size))


def step(contrast, at=0.5):
    return lambda x: np.where(x[0] < at, 1.0, contrast)


def zero_on(V, facets):
    dim = V.mesh.topology.dim
    V.mesh.topology.create_connectivity(dim - 1, dim)
    return fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, dim - 1, facets))


def unconstrained(V, facets):
    """Whether each unknown, in global order, lies outside the closure of some facets."""
    ones = function(V, np.ones(V.dofmap.index_map.size_global))
    zero_on(V, facets).set(ones.x.array)
    return gathered(ones) == 1


def environment_for_child():
    """This process's environment, without its own MPI settings."""
    prefixes = ("PMI", "OMPI_", "HYDRA", "OPAL_", "ORTE_", "PRTE_")
    keep = ("OMPI_ALLOW_RUN", "OMPI_MCA_rmaps", "PRTE_MCA_rmaps", "OMPI_MCA_mpi_yield")
    return {k: v for k, v in os.environ.items() if k.startswith(keep) or not k.startswith(prefixes)}


def launch(ranks, *arguments, cwd=None, env=None, timeout=600):
    """Run Python on some ranks."""
    search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    launcher = [shutil.which("mpiexec", path=search), "-n", str(ranks)] if ranks > 1 else []
    return subprocess.run(
        [*launcher, sys.executable, *map(str, arguments)],
        capture_output=True,
        stdin=subprocess.DEVNULL,
        text=True,
        cwd=cwd,
        env=environment_for_child() | (env or {}),
        timeout=timeout,
        check=False,
    )


def assert_passes_on(ranks, path):
    result = launch(ranks, "-m", "pytest", "-q", "-p", "no:cacheprovider", "--one-in=4", path)
    assert result.returncode == 0, result.stdout + result.stderr


def on_one_rank(value, otherwise):
    """Something that only the last rank has."""
    return value if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1 else otherwise
