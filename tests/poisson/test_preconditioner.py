"""The default preconditioner: its parts against dense algebra, and its iteration counts."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from meshes import PARTITIONS, arrays, build, ends, plane, unstructured
from scipy.spatial import Delaunay
from support import approx, cellwise, distance, num_cells

import dolfinx_sparseinv as si
from dolfinx_sparseinv._compat import geometry_dofmap
from dolfinx_sparseinv.linalg.sweeps import Sweeps

every_formulation = pytest.mark.parametrize("formulation", ["dsp", "mh", "sp"])
cell_formulations = pytest.mark.parametrize("formulation", ["dsp", "mh"])


@pytest.mark.parametrize("seed", range(3))
def test_sweeps_are_symmetric_gauss_seidel(seed):
    rng, size = np.random.default_rng(seed), 30
    pairs = np.array([rng.choice(size + 3, 2, replace=False) for _ in range(80)], dtype=np.uint32)
    values, diagonal, residual = rng.uniform(-1, 1, 80), *rng.uniform(9, 20, (2, size))
    lower = np.zeros((size + 3, size + 3))
    np.add.at(lower, (pairs.max(axis=1), pairs.min(axis=1)), values)
    lower = lower[:size, :size] + np.diag(diagonal)
    sweeps = Sweeps(diagonal, pairs, values)
    result = sweeps.scale * residual
    sweeps.subtract_lower(result, result)
    sweeps.subtract_upper(result, result)
    expected = np.linalg.solve(lower.T, diagonal * np.linalg.solve(lower, residual))
    assert distance(sweeps.scale * result, expected) < 1e-13


@cell_formulations
@pytest.mark.parametrize("partition", PARTITIONS)
def test_it_is_symmetric_and_positive(formulation, partition):
    mesh = unstructured(size=0.3, partition=partition)
    jumps = cellwise(mesh, 1e3 ** np.random.default_rng(0).integers(2, size=num_cells(mesh)))
    boundaries = {"a": ends(mesh)["a"], "b": si.Floating(plane(mesh, 0, 1.0), 1.0)}
    problem = si.PoissonProblem(mesh, jumps, boundaries, None, formulation)
    problem.solve()
    x, y, Bx, By = (problem.ksp.getOperators()[0].createVecRight() for _ in range(4))
    x.array[:], y.array[:] = np.random.default_rng(mesh.comm.rank).normal(size=(2, len(x.array)))
    problem.ksp.getPC().apply(x, Bx)
    problem.ksp.getPC().apply(y, By)
    assert min(x.dot(Bx).real, y.dot(By).real) > 0
    assert x.dot(By) == approx(y.dot(Bx), 0, 1e-10 * x.dot(Bx).real)


def iterations(mesh, coefficient, formulation):
    solution = si.PoissonProblem(mesh, coefficient, ends(mesh), None, formulation).solve()
    assert solution.currents["a"] == approx(solution.power, 1e-8)
    return solution.iterations


@every_formulation
@pytest.mark.parametrize("contrast", [1e6, 1e-6])
def test_iterations_stay_low_around_an_inclusion(formulation, contrast):
    def inclusion(x):
        return np.where(np.linalg.norm(x - 0.5, axis=0) < 0.3, contrast, 1.0)

    assert iterations(unstructured(size=0.08), inclusion, formulation) < 100


@every_formulation
def test_iterations_stay_low_where_conductors_touch_only_at_edges(formulation):
    box = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 12, 12, 12)
    mesh = build(box.geometry.x, geometry_dofmap(box))
    assert iterations(mesh, lambda x: 1e6 ** (np.floor(4 * x).sum(axis=0) % 2), formulation) < 100


@cell_formulations
def test_iterations_stay_low_with_a_random_material_in_each_cell(formulation):
    mesh = unstructured(size=0.08)
    values = 1e6 ** np.random.default_rng(1).integers(2, size=num_cells(mesh))
    assert iterations(mesh, cellwise(mesh, values), formulation) < 100


@cell_formulations
def test_iterations_stay_low_on_slivers(formulation):
    points = arrays("cube", 0.12)[0].copy()
    inner = ((points > 1e-9) & (points < 1 - 1e-9)).all(axis=1)
    points[inner] = np.random.default_rng(0).uniform(0.03, 0.97, (inner.sum(), 3))
    cells = Delaunay(points).simplices
    solid = np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) > 1e-14
    assert iterations(build(points, cells[solid]), 1.0, formulation) < 100
