"""The default preconditioner: its parts against dense algebra, and its iteration counts."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from meshes import PARTITIONS, arrays, build, ends, plane, unstructured
from scipy.spatial import Delaunay
from support import DIRECT, approx, cellwise, distance, num_cells

import dolfinx_sparseinv as si
from dolfinx_sparseinv._compat import geometry_dofmap
from dolfinx_sparseinv.linalg.gauss_seidel import GaussSeidel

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
    sweeps = GaussSeidel(diagonal, pairs, values)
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


def layers(dim, partition, aspect, count=6):
    """Prisms or rectangles on an unstructured base, cut into simplices, in wavy layers."""
    if dim == 3:
        base, cells = arrays("square", 0.1)
    else:
        base, cells = np.linspace(0, 1, 11)[:, None], np.arange(10)[:, None] + [0, 1]
    cells, heights = np.sort(cells), np.cumsum(np.random.default_rng(0).uniform(0.5, 2, count + 1))
    scale = 0.1 / aspect * (1 + 0.3 * np.sin(3 * base[:, :1]))
    points = np.vstack([np.hstack([base, height * scale]) for height in heights])
    prisms = np.hstack([cells, cells + len(base)])
    parts = [prisms[:, k : k + dim + 1] + n * len(base) for n in range(count) for k in range(dim)]
    mesh = build(points, np.vstack(parts), partition)
    return mesh, np.arange(count).repeat(dim * len(cells))


@cell_formulations
@pytest.mark.parametrize("partition", PARTITIONS)
@pytest.mark.parametrize(("dim", "aspect"), [(3, 100), (3, 1000), (2, 1000)])
def test_iterations_stay_low_in_thin_layers(formulation, degree, partition, dim, aspect):
    mesh, _ = layers(dim, partition, aspect)
    default, direct = (
        si.PoissonProblem(
            mesh, 1.0, ends(mesh), 1.0, formulation, petsc_options=options, degree=degree
        ).solve()
        for options in (None, DIRECT)
    )
    assert default.iterations <= 60
    assert default.currents == approx(direct.currents, 1e-7)


@cell_formulations
@pytest.mark.parametrize("contrast", [1e3, 1e6, 1e12])
def test_aquifers_between_aquitards_and_a_floating_well(formulation, degree, contrast):
    mesh, layer = layers(3, "scattered-ghosted", 100)
    boundaries = {"a": ends(mesh)["a"], "b": si.Floating(plane(mesh, 0, 1.0), 1.0)}
    material = cellwise(mesh, contrast ** -(layer % 3 == 1).astype(float))
    default, direct = (
        si.PoissonProblem(
            mesh, material, boundaries, None, formulation, petsc_options=o, degree=degree
        ).solve()
        for o in (None, DIRECT)
    )
    assert default.iterations <= (60 if contrast < 1e4 else 200)
    assert default.potentials == approx(direct.potentials, 1e-6)


@cell_formulations
def test_a_flattened_unstructured_mesh_is_factorised(formulation, degree):
    points, cells = arrays("cube", 0.12)
    mesh = build(points * [1, 1, 1e-3], cells)
    solution = si.PoissonProblem(mesh, 1.0, ends(mesh), None, formulation, degree=degree).solve()
    assert solution.iterations <= 5
    assert solution.currents["a"] == approx(1e-3, 1e-7)
