"""Floating electrodes, sheets, contacts, free bodies, and the solver behind them."""

import gc
import sys

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import PARTITIONS, arrays, build, ends, plane, unstructured
from petsc4py import PETSc
from support import (
    DIRECT,
    approx,
    dense,
    distance,
    function,
    gathered,
    integral,
    norm,
    random_tensors,
    step,
)

import dolfinx_sparseinv as si
from dolfinx_sparseinv._compat import geometry_dofmap
from dolfinx_sparseinv.grid.communicators import cached_comm

every_formulation = pytest.mark.parametrize("formulation", ["dsp", "mh", "sp"])


@every_formulation
@pytest.mark.parametrize("resistance", [0.0, 0.25])
@pytest.mark.parametrize("partition", PARTITIONS[1:])
def test_a_bar_with_a_fed_sheet_follows_ohms_law(degree, formulation, resistance, partition):
    mesh = unstructured("halves", partition=partition)
    boundaries = {
        "ground": si.Potential(plane(mesh, 0, 0.0), 0.0, resistance),
        "sheet": si.Floating(plane(mesh, 0, 0.5), 2.0, resistance),
        "end": si.Floating(plane(mesh, 0, 1.0), 1.0, resistance),
    }
    solution = si.PoissonProblem(
        mesh, step(5.0), boundaries, formulation=formulation, degree=degree
    ).solve()
    sheet = 3 * (0.5 + 2 * resistance)
    end = sheet + 0.1 + 2 * resistance
    assert solution.potentials == approx({"ground": 0, "sheet": sheet, "end": end}, 1e-9)
    assert solution.currents["ground"] == approx(-3, 1e-9)
    assert solution.power == approx(2 * sheet + end, 1e-9)
    x = ufl.SpatialCoordinate(mesh)[0]
    left = ufl.lt(ufl.real(x), 0.5)
    assert norm(mesh, solution.flux + ufl.as_vector([ufl.conditional(left, 3, 1), 0, 0])) < 1e-8
    exact = ufl.conditional(left, 3 * (x + resistance), sheet + resistance + (x - 0.5) / 5)
    assert integral(mesh, solution.potential) == approx(integral(mesh, exact), 1e-9)


@every_formulation
def test_a_sheet_at_a_potential_feeds_both_sides(degree, formulation):
    mesh = unstructured("halves")
    boundaries = ends(mesh) | {"sheet": si.Potential(plane(mesh, 0, 0.5), 3.0)}
    solution = si.PoissonProblem(
        mesh, 1.0, boundaries, formulation=formulation, degree=degree
    ).solve()
    assert solution.currents == approx({"a": -4, "b": -6, "sheet": 10}, 1e-9)
    if formulation != "sp":
        assert solution.flux.function_space.ufl_element().discontinuous


def fin_problem(mesh, formulation, **arguments):
    fin = dolfinx.mesh.locate_entities(
        mesh, 2, lambda x: np.isclose(x[2], 0.5) & (np.abs(x[:2] - 0.5).max(axis=0) < 0.2501)
    )
    boundaries = ends(mesh) | {"fin": si.Floating(fin, 0.4, contact_resistance=0.05)}
    return si.PoissonProblem(
        mesh,
        lambda x: 1 + (x[1] > 0.6),
        boundaries,
        lambda x: np.sin(3 * x[1]),
        formulation,
        **arguments,
    )


@every_formulation
@pytest.mark.parametrize("partition", PARTITIONS)
def test_any_partition_gives_the_serial_answer(degree, formulation, partition):
    numbers = []
    for mesh in (
        unstructured("fin", 0.25, partition),
        build(*arrays("fin", 0.25), comm=MPI.COMM_SELF),
    ):
        solution = fin_problem(mesh, formulation, degree=degree).solve()
        sizes = [norm(mesh, solution.flux), norm(mesh, solution.potential)]
        numbers.append(
            [*solution.currents.values(), solution.potentials["fin"], solution.power, *sizes]
        )
    assert numbers[0] == approx(numbers[1], 1e-8)


@every_formulation
def test_the_system_is_symmetric_positive_definite_and_a_direct_solver_agrees(degree, formulation):
    mesh = unstructured("fin", 0.35)
    direct = fin_problem(mesh, formulation, petsc_options=DIRECT, degree=degree)
    matrix = dense(direct.ksp.getOperators()[0])
    assert distance(matrix.T, matrix) < 1e-13
    assert np.linalg.eigvalsh(matrix)[0] > 0
    ours, theirs = fin_problem(mesh, formulation, degree=degree).solve(), direct.solve()
    assert theirs.iterations == 1
    assert distance(gathered(ours.flux), gathered(theirs.flux)) < 1e-8


@pytest.mark.parametrize("formulation", ["vp", "dvp"])
def test_vector_potentials_take_a_direct_solver(formulation):
    mesh = unstructured("halves")
    problem = si.PoissonProblem(
        mesh, step(100.0), ends(mesh), None, formulation, petsc_options=DIRECT
    )
    assert problem.solve().currents["a"] == approx(200 / 101, 1e-8)


@every_formulation
def test_the_conductance_matrix_predicts_a_floating_potential(degree, formulation):
    problem = fin_problem(unstructured("fin", 0.3), formulation, degree=degree)
    matrix = problem.conductance_matrix(["a", "fin", "b"])
    assert distance(matrix.T, matrix) < 1e-9
    assert np.abs(matrix.sum(axis=0)).max() < 1e-9
    solution = problem.solve(source=None)
    potentials = [solution.potentials[name] for name in ("a", "fin", "b")]
    assert matrix @ potentials == approx(
        [solution.currents[name] for name in ("a", "fin", "b")], 1e-8
    )
    reduced = matrix[0, 0] - matrix[0, 1] ** 2 / matrix[1, 1]
    assert problem.conductance_matrix(["a"]) == approx(np.array([[reduced]]), 1e-8)
    lower, upper = problem.bounds()
    assert lower * (1 - 1e-9) < reduced < upper * (1 + 1e-9)


@every_formulation
@pytest.mark.parametrize("partition", PARTITIONS[1:])
def test_a_free_body_beside_a_held_one_gets_zero_mean(degree, formulation, partition):
    mesh = unstructured("two", partition=partition)
    boundaries = ends(mesh) | {
        "in": si.Flux(plane(mesh, 0, 2.0), 2.0),
        "out": si.Floating(plane(mesh, 0, 3.0), -1.0),
    }
    problem = si.PoissonProblem(mesh, 1.0, boundaries, formulation=formulation, degree=degree)
    solution = problem.solve()
    exact = function(
        solution.potential.function_space, lambda x: np.where(x[0] < 1.5, 1 - x[0], 5 - 2 * x[0])
    )
    assert distance(gathered(solution.potential), gathered(exact)) < 1e-8
    assert solution.potentials == approx({"a": 1, "b": 0, "in": 1, "out": -1}, 1e-8)
    with pytest.raises(ValueError, match=r"\(2, 0, 0\) to \(3, 1, 0.5\).*imbalance is 0.25"):
        problem.solve({"out": -0.75})


@every_formulation
def test_a_floating_electrode_joins_two_bodies(degree, formulation):
    mesh = unstructured("two")
    boundaries = {
        "ground": si.Potential(plane(mesh, 0, 0.0), 0.0),
        "wire": si.Floating(np.concatenate([plane(mesh, 0, 1.0), plane(mesh, 0, 2.0)])),
        "feed": si.Flux(plane(mesh, 0, 3.0), 2.0),
    }
    solution = si.PoissonProblem(
        mesh, 1.0, boundaries, formulation=formulation, degree=degree
    ).solve()
    assert solution.potentials == approx({"ground": 0, "wire": 1, "feed": 3}, 1e-9)


@every_formulation
def test_a_pure_neumann_problem(formulation):
    mesh = unstructured(size=0.12)
    problem = si.PoissonProblem(
        mesh, source=lambda x: np.pi**2 * np.cos(np.pi * x[0]), formulation=formulation
    )
    potential = problem.solve().potential
    assert abs(integral(mesh, potential)) < 1e-12
    assert (
        norm(mesh, potential - function(potential.function_space, lambda x: np.cos(np.pi * x[0])))
        < 0.02
    )
    with pytest.raises(ValueError, match="imbalance is 2,"):
        problem.solve(source=2.0)
    assert problem.solve(source=None).power == 0


@pytest.mark.parametrize("formulation", ["dsp", "mh", "sp", "vp", "dvp"])
def test_six_cells_equal_potentials_and_an_idle_body(formulation):
    tiny = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1)
    assert si.PoissonProblem(tiny, 2.0, ends(tiny), None, formulation).solve().power == approx(
        2, 1e-9
    )
    mesh = unstructured("two", 0.5)
    problem = si.PoissonProblem(mesh, 1.0, ends(mesh), None, formulation)
    assert integral(mesh, problem.solve().potential) == approx(0.5, 1e-8)
    level = problem.solve({"b": 1.0})
    assert abs(level.currents["a"]) < 1e-12
    assert integral(mesh, level.potential) == approx(1.0, 1e-8)


@every_formulation
def test_new_values_need_no_new_set_up(degree, formulation):
    mesh = unstructured()
    K, level = random_tensors(mesh), fem.Constant(mesh, dolfinx.default_scalar_type(1))
    boundaries = ends(mesh) | {"c": si.Flux(plane(mesh, 1, 0.0), level)}
    problem = si.PoissonProblem(mesh, K, boundaries, formulation=formulation, degree=degree)
    PETSc.Log.begin()
    first = problem.solve()
    kept = gathered(first.potential).copy()

    def set_ups():
        return [
            PETSc.Log.Event(name).getPerfInfo()["count"] for name in ("PCSetUp", "MatAssemblyEnd")
        ]

    before = set_ups()
    boundaries["a"].value, problem.source, level.value = (lambda x: x[2]), 2.0, -3
    second = problem.solve({"b": 5.0})
    assert set_ups() == before != [0, 0]
    boundaries["b"].value = 5.0
    fresh = si.PoissonProblem(mesh, K, boundaries, 2.0, formulation, degree=degree).solve()
    assert distance(gathered(second.potential), gathered(fresh.potential)) < 1e-9
    assert np.array_equal(gathered(first.potential), kept)


def test_options_are_honoured_and_leave_no_trace(monkeypatch):
    mesh, database = unstructured(), PETSc.Options()
    monkeypatch.setattr(sys, "argv", ["script.py", "-my_ksp_max_it", "777", "--size", "3"])
    database["my_ksp_type"], database["my_pc_type"] = "gmres", "none"
    try:
        before = database.getAll()
        options = {"pc_type": "jacobi", "ksp_rtol": 1e-9}
        problem = si.PoissonProblem(
            mesh, 1.0, ends(mesh), petsc_options_prefix="my_", petsc_options=options
        )
        assert problem.solve().power == approx(1, 1e-7)
        assert (problem.ksp.getType(), problem.ksp.getPC().getType()) == ("gmres", "jacobi")
        assert problem.ksp.getTolerances()[::3] == (1e-9, 777)
        si.PoissonProblem(mesh, 1.0, ends(mesh)).solve()
        assert database.getAll() == before
    finally:
        del database["my_ksp_type"], database["my_pc_type"]


def test_the_preconditioner_can_be_changed_through_the_ksp():
    mesh = unstructured()
    problem = si.PoissonProblem(mesh, 1.0, ends(mesh))
    problem.solve()
    problem.ksp.getPC().setType("gamg")
    assert problem.solve().power == approx(1, 1e-9)


@every_formulation
@pytest.mark.parametrize(
    "options",
    [{"ksp_max_it": 2, "pc_type": "jacobi"}, {"ksp_type": "preonly", "pc_type": "jacobi"}],
)
def test_a_solve_that_does_not_converge_raises(formulation, options):
    mesh = unstructured(size=0.2)
    with pytest.raises(RuntimeError, match="did not converge"):
        si.PoissonProblem(mesh, 1.0, ends(mesh), None, formulation, petsc_options=options).solve()


@pytest.mark.parametrize("partition", PARTITIONS)
@pytest.mark.parametrize("method", ["hybrid", "piecewise"])
def test_the_matrix_free_dsp_operator_equals_the_assembled_one(method, partition):
    mesh = unstructured("fin", 0.35, partition)
    free = fin_problem(mesh, "dsp", method=method)
    stored = fin_problem(mesh, "dsp", method=method, petsc_options=DIRECT)
    operator, matrix = free.ksp.getOperators()[0], stored.ksp.getOperators()[0]
    assert (operator.getType(), matrix.getType()[-3:]) == ("python", "aij")
    x = matrix.createVecRight()
    x.array[:] = np.random.default_rng(mesh.comm.rank).standard_normal(len(x.array))
    for ours, theirs in (
        (operator @ x, matrix @ x),
        (operator.getDiagonal(), matrix.getDiagonal()),
    ):
        assert (ours - theirs).norm() < 1e-13 * theirs.norm()


@pytest.mark.parametrize("formulation", ["dsp", "mh", "vp"])
def test_bodies_that_share_only_an_edge_do_not_interact(formulation):
    box = dolfinx.mesh.create_box(MPI.COMM_SELF, [[0, 0, 0], [1, 2, 2]], [3, 4, 4])
    points, cells = box.geometry.x, geometry_dofmap(box)
    y, z = points[cells].mean(axis=1).T[1:]
    used, cells = np.unique(cells[(y < 1) == (z < 1)], return_inverse=True)
    mesh = build(points[used], cells.reshape(-1, 4))
    lower_ends = [
        dolfinx.mesh.locate_entities_boundary(
            mesh, 2, lambda x, k=k: np.isclose(x[0], k) & (x[1:].max(axis=0) < 1.01)
        )
        for k in (0, 1)
    ]
    boundaries = {"a": si.Potential(lower_ends[0], 1.0), "b": si.Potential(lower_ends[1], 0.0)}
    assert si.PoissonProblem(mesh, 1.0, boundaries, None, formulation).solve().power == approx(
        1, 1e-9
    )


@pytest.mark.parametrize("formulation", ["dsp", "mh", "sp", "vp", "dvp"])
@pytest.mark.parametrize("destroyed", [True, False])
def test_no_petsc_object_outlives_its_problem(formulation, destroyed):
    mesh = unstructured()

    def alive():
        for _ in range(3):  # each pass can release what the last one freed
            gc.collect()
            cached_comm(mesh.comm)
        return sum(issubclass(type(each), PETSc.Object) and bool(each) for each in gc.get_objects())

    before = alive()
    problem = si.PoissonProblem(mesh, 1.0, ends(mesh), None, formulation)
    problem.solve()
    assert alive() > before
    if destroyed:
        problem.destroy()
    else:
        del problem
    assert alive() <= before
