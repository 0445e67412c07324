"""Bounds that hold in every pass, and refinement until they meet."""

import dolfinx
import numpy as np
import pytest
from meshes import COMM, arrays, boundary, build, ends, plane, small, unstructured
from support import approx, assert_passes_on, integral, num_cells, step

import dolfinx_sparseinv as si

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
