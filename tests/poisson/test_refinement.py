"""Bounds that hold in every pass, and refinement until they meet."""

import warnings

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from coatings import coated_half_ring
from dolfinx import fem
from meshes import COMM, PARTITIONS, arrays, boundary, build, ends, plane, small, unstructured
from structures import bricks
from support import approx, assert_passes_on, cellwise, function, integral, num_cells, step

import dolfinx_sparseinv as si
from dolfinx_sparseinv.poisson import problem as problem_module

LOOSE = {"ksp_rtol": 0.05}


def assert_encloses(result, exact, tolerance):
    slack = 1e-9 * np.max(exact)  # the digits of the exact values
    for each in result.history:
        assert np.all(each.lower - slack <= exact) and np.all(exact <= each.upper + slack)
    assert result.history[-1].gap <= tolerance < result.history[0].gap
    assert result.history[-1].cells == num_cells(result.problem.mesh)


def resistor(name, size, partition="slabs", **arguments):
    mesh = unstructured(name, size, partition)
    terminals = {
        "a": si.Potential(plane(mesh, 0, 1.0), 1.0),
        "b": si.Potential(plane(mesh, 0, 2.0)),
    }
    return si.PoissonProblem(mesh, 8.0, terminals, **arguments)


@pytest.mark.parametrize("options", [None, LOOSE], ids=["default", "loose"])
@pytest.mark.parametrize(
    ("name", "degree", "tolerance", "partition"),
    [
        ("plane resistor", 1, 3e-3, "one-empty"),
        ("plane resistor", 2, 1e-5, "scattered-ghosted"),
        ("resistor", 1, 2e-2, "slabs-ghosted"),
        ("resistor", 2, 1e-3, "one-empty"),
    ],
)
def test_the_square_resistor(name, degree, tolerance, partition, options):
    result = resistor(name, 0.4, partition, degree=degree, petsc_options=options).refine_until(
        tolerance
    )
    assert_encloses(result, 10.23409256, tolerance)
    assert result.problem.solve().power == approx(10.23409256, 0.2 if options else tolerance)
    shares = COMM.allreduce(result.indicators.x.array.real.sum())
    assert shares == approx(result.history[-1].gap, 0.35)
    counts = COMM.allgather(
        result.problem.mesh.topology.index_map(result.problem.mesh.topology.dim).size_local
    )
    assert np.mean(counts) < 100 or max(counts) < 1.2 * np.mean(counts)


@pytest.mark.parametrize("seed", range(3))
def test_any_looseness_leaves_the_bounds_true(seed):
    rtol = 10 ** np.random.default_rng(seed).uniform(-4, -0.3)
    for degree in (1, 2):
        options = {
            "ksp_rtol": rtol,
            "pc_type": ["python", "jacobi", "none"][seed] if degree > 1 else "jacobi",
        }
        lower, upper = resistor("resistor", 0.4, degree=degree, petsc_options=options).bounds()
        assert 0 <= lower < 10.23409256 < upper


@pytest.mark.parametrize("options", [None, LOOSE], ids=["default", "loose"])
@pytest.mark.parametrize(("degree", "tolerance"), [(1, 2e-2), (2, 2e-3)])
def test_a_checkerboard_has_the_geometric_mean(degree, tolerance, options):
    mesh = dolfinx.mesh.create_unit_square(COMM, 4, 4)
    problem = si.PoissonProblem(
        mesh,
        lambda x: np.where((x[0] < 0.5) == (x[1] < 0.5), 1.0, 4.0),
        ends(mesh),
        degree=degree,
        petsc_options=options,
    )
    assert_encloses(problem.refine_until(tolerance), 2.0, tolerance)


@pytest.mark.parametrize("options", [None, LOOSE], ids=["default", "loose"])
def test_layers_of_tensors_that_a_shear_makes_of_the_resistor(options):
    """Layers in parallel, each the square resistor in coordinates of its own conductivity."""
    points, cells = arrays("layered resistor", 0.5)
    shear = np.array([[1, 0, 0], [0.7, 2, 0], [0, 0, 1]])
    mesh = build(points @ shear.T, cells, "slabs-ghosted")
    tensor = shear @ shear.T / np.linalg.det(shear)
    terminals = {
        "a": si.Potential(plane(mesh, 0, 1.0), 1.0),
        "b": si.Potential(plane(mesh, 0, 2.0)),
    }

    def layers(x):
        return np.multiply.outer(tensor, np.where(x[2] < 0.5, 1.0, 15.0))

    problem = si.PoissonProblem(mesh, layers, terminals, degree=2, petsc_options=options)
    assert_encloses(problem.refine_until(3e-3), 10.23409256, 3e-3)


def test_a_matrix_with_contacts_a_floating_sheet_and_an_insulator_agrees_with_a_finer_one():
    mesh = unstructured("square", 0.25, "scattered-ghosted")

    def part(axis, position, where):
        return dolfinx.mesh.locate_entities(
            mesh, 1, lambda x: np.isclose(x[axis], position) & where(x[1 - axis])
        )

    boundaries = {
        "a": si.Potential(part(0, 0.0, lambda y: y > 0.49), 0.0, 0.1),
        "b": si.Floating(part(0, 1.0, lambda y: y < 0.51), 1.0),
        "sheet": si.Floating(part(0, 0.5, lambda y: abs(y - 0.5) < 0.26), 0.0, 0.3),
        "ground": si.Potential(part(1, 0.0, lambda x: x < 0.26)),
    }
    problem = si.PoissonProblem(mesh, step(1e9), boundaries, degree=2)
    fine = problem.refine_until(2e-5, ["a", "b"])
    exact = fine.problem.conductance_matrix(["a", "b"])
    assert (fine.lower + fine.upper) / 2 == approx(exact, 1e-4)
    assert_encloses(
        si.PoissonProblem(mesh, step(1e9), boundaries).refine_until(2e-2, ("a", "b")), exact, 2e-2
    )
    assert fine.problem.solve().currents["b"] == 1
    cut = si.PoissonProblem(mesh, step(0.0), ends(mesh)).refine_until(1e-6)
    assert (cut.lower, cut.upper, len(cut.history)) == (0, 0, 1)


@pytest.mark.parametrize("dim", [2, 3])
def test_curved_cells_keep_their_geometry(dim):
    mesh = small(dim, order=2 + (dim == 2))
    problem = si.PoissonProblem(mesh, 1.0, ends(mesh), degree=2)
    result = problem.refine_until(1e-6 if dim == 2 else 1e-3)
    assert num_cells(result.problem.mesh) > 2 * num_cells(mesh)
    assert integral(result.problem.mesh, 1) == approx(integral(mesh, 1), 1e-12)
    lower, upper = result.problem.bounds()
    assert result.history[0].lower < lower < upper < result.history[0].upper


def test_it_stops_at_max_cells_with_true_bounds_and_a_line_for_each_pass(capsys):
    with pytest.raises(si.ToleranceError, match=r"1e-09 was not met.*max_cells is 300") as caught:
        resistor("plane resistor", 0.4).refine_until(1e-9, max_cells=300, progress=True)
    error = caught.value
    assert error.lower < 10.23409256 < error.upper and error.history[-1].cells <= 300
    assert len(COMM.bcast(capsys.readouterr().err).splitlines()) == len(error.history) > 2


def test_what_has_no_guarantee_is_refused():
    mesh = small(2)
    touching = {"a": si.Potential(plane(mesh, 0, 0.0), 1.0), "b": si.Potential(plane(mesh, 1, 0.0))}
    for coefficient, boundaries, arguments, cause in (
        (1.0, touching, [1e-2], "'a' and 'b' touch"),
        (lambda x: 1 + x[0], ends(mesh), [1e-2], "varies within cells"),
        (1.0, {"a": si.Potential(boundary(mesh))}, [1e-2, "a"], "two terminals"),
        (1.0, ends(mesh), [0], "tolerance must be positive"),
        (1.0, ends(mesh), [1e-2, ["a", "c"]], "unknown boundary 'c'"),
    ):
        with pytest.raises(ValueError, match=cause):
            si.PoissonProblem(mesh, coefficient, boundaries).refine_until(*arguments)


@pytest.mark.one_rank
@pytest.mark.study
@pytest.mark.parametrize("ranks", [2, 4])
def test_other_numbers_of_ranks(ranks):
    assert_passes_on(ranks, __file__)


def test_only_a_coefficient_that_is_known_by_samples_gets_a_warning(degree):
    mesh = small(2)
    x, tags = ufl.SpatialCoordinate(mesh), function(fem.functionspace(mesh, ("DG", 0)), step(2.0))
    number = fem.Constant(mesh, dolfinx.default_scalar_type(2))
    owned = mesh.topology.index_map(2).size_local
    for known in (2.0, (1, 2), number, np.ones(owned), tags, number * tags**2):
        with warnings.catch_warnings(action="error"):
            problem = si.PoissonProblem(mesh, known, ends(mesh), degree=degree)
            problem.refine_until(0.1).problem.bounds()
    barrier = ufl.conditional(ufl.real(abs(x[0] - 0.53)) < 1e-9, 1e-9, 1.0)
    for sampled in (
        lambda x: 2 + 0 * x[0],
        barrier,
    ):
        problem = si.PoissonProblem(mesh, sampled, ends(mesh), degree=degree)
        with pytest.warns(UserWarning, match="known only by samples"):
            problem.bounds()
        with pytest.warns(UserWarning, match="known only by samples"):
            refined = problem.refine_until(0.1).problem
        with pytest.warns(UserWarning, match="known only by samples"):
            refined.bounds()
    sloped = function(fem.functionspace(mesh, ("P", 1)), lambda x: 1 + x[0])
    with pytest.warns(UserWarning, match="known only by samples"):
        si.PoissonProblem(mesh, sloped, ends(mesh), degree=degree).bounds()


@pytest.mark.parametrize("dim", [2, 3])
def test_the_refined_problem_keeps_sources_and_boundary_values(degree, dim):
    mesh = small(dim)
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    square = function(fem.functionspace(mesh, ("P", 2)), lambda x: 3 * x[0] ** 2)
    level = fem.Constant(mesh, dolfinx.default_scalar_type(1))
    boundaries = {
        "a": si.Potential(
            lambda x: (x[0] < 1e-9) | ((x[1] < 1e-9) & (x[0] < 0.501)), level * square + 1
        ),
        "b": si.Potential(plane(mesh, 0, 1.0)),
        "top": si.Flux(plane(mesh, 1, 1.0), 2 * level * x[0] * n[1]),
    }
    owned = mesh.topology.index_map(dim).size_local
    sources = [si.PointSource([0.3] * dim, 4.0), square, level * x[0] * 2, np.ones(owned)]
    problem = si.PoissonProblem(mesh, 1.0, boundaries, sources, degree=degree)
    for _ in range(2):  # a refined problem is refined again
        low, high = problem.bounds("a")
        problem = problem.refine_until(0.8 * (high / low - 1), "a").problem
    assert num_cells(problem.mesh) > num_cells(mesh)
    for level.value in (1, 3):
        solution = problem.solve()
        assert solution.currents["top"] == approx(float(level.value.real), 1e-9)
        assert solution.currents["a"] + solution.currents["b"] == approx(
            -6 - 2 * level.value.real, 1e-8
        )
        assert solution.potentials["a"] == approx(1 + level.value.real / 12, 1e-9)


def test_a_source_of_cells_that_changes_reaches_the_refined_problems():
    mesh = small(2)
    heat = function(fem.functionspace(mesh, ("DG", 0)), lambda x: 1 + 0 * x[0])
    sides = {"a": si.Potential(plane(mesh, 0, 0.0), 1, 0.5), "b": si.Potential(plane(mesh, 1, 0.0))}
    once = si.PoissonProblem(mesh, 1.0, sides, heat).refine_until(1e-2).problem
    twice = once.refine_until(3e-3).problem
    assert num_cells(mesh) < num_cells(once.mesh) < num_cells(twice.mesh)
    heat.x.array[:] = 10
    for problem in (twice, once):
        assert problem.source.function_space.mesh is problem.mesh
        assert sum(problem.solve().currents.values()) == approx(-10, 1e-8)


def bar_with_a_joint(dim, partition, around, comm=COMM):
    """A bar of 2 and 5 S/m in another medium, with a sheet across it. It has 0.9 ohm metres."""
    points, cells = bricks([[0, 1, 2], [0, 0.5, 1], [0, 1]][:dim], 0.4)
    mesh, centres = build(points, cells, partition, comm), points[cells].mean(axis=1)
    sigma = np.where(centres[:, 1] > 0.5, around, np.where(centres[:, 0] < 1, 2.0, 5.0))
    left, joint, right = (
        dolfinx.mesh.locate_entities(mesh, dim - 1, lambda x, at=at: (x[0] == at) & (x[1] < 0.51))
        for at in range(3)
    )
    sides = {"a": si.Potential(left, 1), "j": si.Floating(joint, 0, 0.1), "b": si.Potential(right)}
    return mesh, cellwise(mesh, sigma), sides


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("partition", PARTITIONS)
@pytest.mark.parametrize("dim", [2, 3])
def test_an_insulator_does_not_short_a_contact_that_ends_on_it(degree, dim, partition):
    in_the_insulator = []
    for comm in (COMM, MPI.COMM_SELF):
        given = bar_with_a_joint(dim, partition, 0.0, comm)
        problem = si.PoissonProblem(*given, None, "sp", degree=degree)
        assert problem.bounds() == approx((0.5 / 0.9, 0.5 / 0.9), 1e-6)
        in_the_insulator.append(problem.solve().potential_at((1.03, 0.57, 0.4)[:dim]))
    assert in_the_insulator[0] == approx(in_the_insulator[1], 1e-6)


@pytest.mark.parametrize("partition", PARTITIONS)
def test_conductors_that_a_continuous_potential_shorts_are_pointed_out(partition):
    with pytest.warns(UserWarning, match=r"touch at \(1, 0.5, 0\)"):
        lower, upper = si.PoissonProblem(*bar_with_a_joint(2, partition, 1e-12)).bounds()
    assert lower < 0.5 / 0.9 * (1 + 1e-9) < upper
    mesh = build(*bricks([[0, 0.5, 1]] * 2, 0.3), partition)
    corners = function(fem.functionspace(mesh, ("DG", 0)), lambda x: (x[0] < 0.5) == (x[1] < 0.5))
    with pytest.warns(UserWarning, match=r"touch at \(0.5, 0.5, 0\)"):
        si.PoissonProblem(mesh, corners, ends(mesh), None, "sp")


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("resistance", [0.0, 0.5])
def test_an_electrode_inside_the_mesh_is_no_short(resistance):
    mesh = build(*bricks([[0, 0.2, 0.5, 1], [0, 1]], 0.3))
    sigma = function(fem.functionspace(mesh, ("DG", 0)), lambda x: x[0] > 0.2)
    sides = ends(mesh) | {"a": si.Potential(plane(mesh, 0, 0.5), 1.0, resistance)}
    exact = 1 / (0.5 + resistance)
    assert si.PoissonProblem(mesh, sigma, sides).bounds() == approx((exact, exact), 1e-6)


def test_thin_curved_cells_are_refined():
    mesh, _ = coated_half_ring()
    sides = {
        "core": si.Potential(lambda x: np.hypot(x[0], x[1]) < 0.51, 1.0),
        "half": si.Potential(lambda x: np.isclose(np.hypot(x[0], x[1]), 1.01) & (x[0] > -1e-9)),
    }
    result = si.PoissonProblem(mesh, 1.0, sides, degree=2).refine_until(1e-3)
    # More than the sector under the electrode conducts, and less than the whole half ring.
    assert np.pi / 2 < result.lower * np.log(2.02) < result.upper * np.log(2.02) < np.pi


def test_a_pass_that_fails_keeps_the_bounds_so_far(monkeypatch):
    bound, calls = problem_module.bound_conductances, []

    def failing(*arguments, **options):
        calls.append(None)
        if len(calls) == 3:
            raise RuntimeError("no convergence")
        return bound(*arguments, **options)

    monkeypatch.setattr(problem_module, "bound_conductances", failing)
    mesh = small(2)
    sides = ends(mesh) | {"b": si.Potential(lambda x: (x[1] < 1e-9) & (x[0] > 0.499))}
    with pytest.raises(si.ToleranceError, match="next pass failed: no convergence") as caught:
        si.PoissonProblem(mesh, 1.0, sides).refine_until(1e-6)
    result = caught.value.result
    assert len(result.history) == 2 and num_cells(result.problem.mesh) == result.history[-1].cells
    assert result.lower < result.problem.solve().power < result.upper
