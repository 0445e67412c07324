"""Steady problems in periodic cells, and effective tensors."""

import lattices
import numpy as np
import pytest
import ufl
from dolfinx import fem
from lattices import HEXAGONAL, SKEW, Cell, in_cells
from meshes import COMM, PARTITIONS, boundary, build, plane
from support import TENSOR, approx

import dolfinx_sparseinv as si

FORMULATIONS = ["dsp", "mh", "sp"]


def norm(expression):
    square = ufl.inner(expression, expression) * ufl.dx(degree=6)
    return np.sqrt(COMM.allreduce(fem.assemble_scalar(fem.form(square))).real)


def encloses(found, exact):
    """Whether a tensor lies between the bounds as a quadratic form, up to rounding."""
    rests = np.linalg.eigvalsh([exact - found.lower, found.upper - exact])
    return rests.min() > -1e-12 * np.abs(exact).max()


@pytest.mark.parametrize("partition", PARTITIONS)
@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("divisions", [(1, 1), (2, 3), (1, 1, 1), (3, 2, 1)], ids=str)
def test_a_uniform_field_drives_a_uniform_flux(divisions, formulation, degree, partition):
    cell = Cell(divisions, SKEW, partition, wave=0.1)
    field, tensor = np.array([1.0, -2.0, 0.5])[: cell.dim], TENSOR[: cell.dim, : cell.dim]
    options = {"formulation": formulation, "degree": degree, "impressed": field}
    with si.PoissonProblem(cell.mesh, tensor, cell.sides(), **options) as problem:
        solution = problem.solve()
    assert solution.power == approx(field @ tensor @ field * np.linalg.det(cell.vectors), 1e-8)
    assert norm(solution.flux - ufl.as_vector(tensor @ field)) < 1e-7
    assert norm(solution.potential) < 1e-7


@pytest.mark.parametrize("partition", PARTITIONS)
@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("divisions", [(1, 4), (3, 3), (2, 2, 2)], ids=str)
def test_one_period_equals_three(divisions, formulation, degree, partition):
    """With electrodes, a reaction, a point source, curved cells and a jump across the seam."""
    found = []
    for periods in (1, 3):
        cell = Cell(divisions, SKEW, partition, order=degree, wave=0.04, periods=periods)
        last = cell.dim - 1
        ends = {
            "a": si.Potential(cell.plane(last, 0), 1.0, 0.3),
            "b": si.Floating(cell.plane(last, 1)),
        }
        sigma = in_cells(cell, lambda s: 1 + 4 * (s[0] % 1) + s[1])
        point = np.array([0.21, 0.47, 0.58])[: cell.dim] @ cell.vectors
        source = si.PointSource(point + np.outer(range(periods), cell.vectors[0]), [2.0] * periods)
        options = {"formulation": formulation, "degree": degree, "reaction": 0.5}
        boundaries = cell.sides(range(last)) | ends
        with si.PoissonProblem(cell.mesh, sigma, boundaries, source, **options) as problem:
            solution = problem.solve()
        at = np.array([0.07, 0.52, 0.33])[: cell.dim] @ cell.vectors
        totals = np.array([solution.power, solution.currents["a"], norm(solution.flux) ** 2])
        values = solution.potentials["b"], solution.potential_at(at), *solution.flux_at(at)
        found.append([*totals / periods, *values])
    assert found[0] == approx(found[1], 1e-6, 1e-7)


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_the_fields_converge_to_a_periodic_solution(formulation, degree):
    errors = []
    for n in (16, 32):
        cell = Cell((n, n), HEXAGONAL, order=degree, wave=0.05)
        k = 2 * np.pi * np.linalg.inv(HEXAGONAL) @ [1, 1]
        u = ufl.sin(ufl.dot(ufl.as_vector(k), ufl.SpatialCoordinate(cell.mesh)) + 0.4)
        options = {"formulation": formulation, "degree": degree, "reaction": 1.0}
        with si.PoissonProblem(cell.mesh, 1.0, cell.sides(), (1 + k @ k) * u, **options) as problem:
            solution = problem.solve()
        errors.append([norm(solution.potential - u), norm(solution.flux + ufl.grad(u))])
    assert np.log2(np.divide(*errors)).min() > degree - 0.15


def test_bounds_and_refinement_with_periodic_sides():
    """Strips of half a period on a slab, whose conductance a conformal map gives."""
    cell = Cell((4, 8), np.diag([1.0, 4.0]))
    strip = lambda x: (x[1] == 0) & (x[0] < 0.51)  # noqa: E731
    ends = {"strip": si.Potential(strip, 1.0), "ground": si.Potential(cell.plane(1, 1))}
    with si.PoissonProblem(cell.mesh, 1.0, cell.sides([0]) | ends, degree=2) as problem:
        found = problem.refine_until(1e-4)
    exact = 1 / (4 - np.log(np.sin(np.pi / 4)) / np.pi)
    assert found.lower < exact < found.upper < (1 + 1e-4) * found.lower
    assert found.problem.solve().power == approx(exact, 1e-4)


@pytest.mark.parametrize("partition", PARTITIONS)
@pytest.mark.parametrize("divisions", [(2, 1), (4, 3), (2, 2, 2)], ids=str)
@pytest.mark.parametrize("other", [7.0, 1e9, 0.0])
def test_a_laminate_has_its_two_means(other, divisions, degree, partition):
    cell = Cell(divisions, 1e-3 * SKEW, partition)
    sigma = in_cells(cell, lambda s: np.where(s[0] < 0.5, 2.0, other))
    with si.PoissonProblem(cell.mesh, sigma, cell.sides(), degree=degree) as problem:
        found = problem.homogenize()
    normal = np.linalg.inv(cell.vectors)[:, 0]
    across = np.outer(normal, normal) / (normal @ normal)
    exact = (2 + other) / 2 * (np.eye(cell.dim) - across) + 4 * other / (2 + other) * across
    assert encloses(found, exact)
    assert np.abs(found.upper - found.lower).max() < 1e-7 * exact.max()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("poor", [1e-4, 1e-8, 0.0])
def test_the_weak_axis_of_a_laminate_keeps_its_digits(poor, degree):
    cell = Cell((8, 8))
    sigma = in_cells(cell, lambda s: np.where(s[0] < 0.5, 5.8e7, poor))
    with si.PoissonProblem(cell.mesh, sigma, cell.sides(), degree=degree) as problem:
        for found in (problem.homogenize(), problem.homogenize(1e-3)):
            assert np.diag(found.lower) == approx([2 * poor, 2.9e7], 1e-3)
            assert np.diag(found.upper) == approx([2 * poor, 2.9e7], 1e-3)


@pytest.mark.parametrize("partition", PARTITIONS[1:])
@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_a_point_on_a_side_belongs_to_the_cells_of_both(formulation, degree, partition):
    cell, found = Cell((4, 4), partition=partition), []
    for shift, x in ((0.25, 0.25), (0, 0), (0, 1)):
        sigma = in_cells(cell, lambda s, shift=shift: 9.0 * ((s[0] - shift) % 1 < 0.5))
        ends = cell.sides([0]) | {"ground": si.Potential(cell.plane(1, 0))}
        source = si.PointSource((x, 0.6), 1.0)
        options = {"formulation": formulation, "degree": degree}
        with si.PoissonProblem(cell.mesh, sigma, ends, source, **options) as problem:
            solution = problem.solve()
        found.append([solution.power, solution.potential_at((x, 0.3)), *solution.flux_at((x, 0.3))])
    assert found[1:] == approx(np.array(found[:1] * 2), 1e-6, 1e-9)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_uniform_medium_is_itself_on_curved_cells(dim):
    cell = Cell((3, 4, 3)[:dim], SKEW, order=2, wave=0.04)
    with si.PoissonProblem(cell.mesh, TENSOR[:dim, :dim], cell.sides(), degree=2) as problem:
        found = problem.homogenize()
    assert encloses(found, TENSOR[:dim, :dim])
    assert found.value == approx(TENSOR[:dim, :dim], 0, 2e-3)


@pytest.mark.parametrize("partition", PARTITIONS[1:])
@pytest.mark.parametrize(("dim", "tolerance"), [(2, 1e-3), (3, 0.08)])
def test_the_checkerboard_is_enclosed_in_every_pass(dim, tolerance, partition):
    cell = Cell((4, 4, 1)[:dim], partition=partition)
    sigma = in_cells(cell, lambda s: np.where((s[0] < 0.5) == (s[1] < 0.5), 1.0, 9.0))
    with si.PoissonProblem(cell.mesh, sigma, cell.sides(), degree=2) as problem:
        found = problem.homogenize(tolerance)
    assert len(found.history) > 1
    assert all(encloses(each, np.diag([3.0, 3.0, 5.0][:dim])) for each in found.history)
    assert np.diag(found.upper / found.lower.diagonal()).max() <= 1 + tolerance
    with found.problem:
        assert found.problem.homogenize().value == approx(found.value, 0, tolerance)


def rayleigh(fraction, ratio):
    """Discs in a square array: Rayleigh's series, with the terms of Perrins et al. (1979)."""
    T, f = (1 + ratio) / (1 - ratio), fraction
    return 1 - 2 * f / (
        T + f - 0.305827 * f**4 * T / (T**2 - 1.402958 * f**8) - 0.013362 * f**8 / T
    )


@pytest.mark.parametrize("ratio", [10.0, 1e12, 0.0, None])
def test_an_array_of_discs_has_rayleighs_value(ratio, folder):
    data = lattices.with_inclusion(folder / "a.msh", 0.3, 0.05, hollow=ratio is None)
    sigma = 1.0 if ratio is None else data.material({1: 1.0, 2: ratio})
    with si.PoissonProblem(data.mesh, sigma, lattices.tagged_sides(data), degree=2) as problem:
        found = problem.homogenize(2e-5)
    exact = rayleigh(0.09 * np.pi, ratio or 0.0)
    for bound in (found.lower, found.upper):
        assert bound == approx(exact * np.eye(2), 0, 1e-4 * exact)


@pytest.mark.many_steps
def test_the_sides_of_gmshs_tetrahedra_stay_matched(folder):
    data = lattices.with_inclusion(folder / "a.msh", 0.42, 0.3, np.eye(3))
    sigma = data.material({1: 1.0, 2: 20.0})
    with si.PoissonProblem(data.mesh, sigma, lattices.tagged_sides(data), degree=2) as problem:
        found = problem.homogenize(3e-3)
    f, T = 4 / 3 * np.pi * 0.42**3, 22 / 19
    assert len(found.history) > 2
    # Rayleigh's formula for spheres. The mesh's ball is half a percent smaller.
    assert found.value == approx(
        (1 + 3 * f / (T - f - 1.305 * 19 / 21.33 * f ** (10 / 3))) * np.eye(3), 0, 0.02
    )


def test_a_hexagon_takes_three_pairs_of_sides():
    corners = np.exp(1j * np.pi / 3 * np.arange(6))
    points = np.vstack([[0, 0], np.column_stack([corners.real, corners.imag])])
    mesh = build(points, np.array([[0, 1 + k, 1 + (k + 1) % 6] for k in range(6)]))

    def side(k):
        return lambda x: np.isclose(
            ((x[0] + 1j * x[1]) / corners[k] / 1j ** (1 / 3)).real, 0.75**0.5
        )

    sides = {k: si.Periodic(side(k), side(k + 3)) for k in range(3)}
    with si.PoissonProblem(mesh, TENSOR[:2, :2], sides) as problem:
        assert problem.homogenize().value == approx(TENSOR[:2, :2], 1e-8)
    del sides[1]
    for make in (
        lambda: si.PoissonProblem(mesh, 1.0, sides),
        lambda: si.MaxwellSolver(mesh, boundaries=sides),
    ):
        with pytest.warns(UserWarning, match=r"facet at \(.*0\.866025, 0\) meets the next cell"):
            make()


@pytest.mark.parametrize("is_meshed", [True, False])
def test_islands_conduct_nothing(is_meshed, degree):
    cell = Cell((4, 4))
    mesh, sigma = cell.mesh, in_cells(cell, lambda s: np.abs(s - 0.5).min(axis=0) > 0.25)
    if not is_meshed:
        points, cells = lattices.grid(4, 4)
        cells = cells[np.abs(points[cells].mean(axis=1) - 0.5).min(axis=1) > 0.25]
        used, cells = np.unique(cells, return_inverse=True)
        mesh, sigma = build(points[used], cells.reshape(-1, 3)), 1.0
    sides = {k: si.Periodic(plane(mesh, k, 0), plane(mesh, k, 1)) for k in (0, 1)}
    with si.PoissonProblem(mesh, sigma, sides, degree=degree) as problem:
        found = problem.homogenize(1e-3)
    assert not found.lower.any() and not found.upper.any()


def test_sides_that_do_not_match_are_refused_with_a_place(folder):
    mesh = lattices.with_inclusion(folder / "a.msh", 0.3, 0.2, matched=False).mesh
    sides = {"x": si.Periodic(plane(mesh, 0, -0.5), plane(mesh, 0, 0.5))}
    with pytest.raises(ValueError, match=r"'x' do not match: the node at \(0\.5, .*setPeriodic"):
        si.PoissonProblem(mesh, 1.0, sides, degree=2)


def test_other_diagonals_are_refused():
    five = np.array([[0, 1, 2, 4], [1, 2, 3, 7], [1, 4, 5, 7], [2, 4, 6, 7], [1, 2, 4, 7]])
    mesh = build(np.indices((2, 2, 2)).reshape(3, -1).T * 1.0, five)
    with pytest.raises(ValueError, match="do not match: the facet at"):
        si.PoissonProblem(mesh, 1.0, {"x": si.Periodic(plane(mesh, 0, 0), plane(mesh, 0, 1))})


@pytest.mark.every_case
@pytest.mark.parametrize(
    ("case", "message"),
    [
        (lambda c: {"p": si.Periodic(c.plane(0, 0), c.plane(1, 1))}, "no translation maps"),
        (lambda c: {"p": si.Periodic(c.plane(0, 0), c.plane(0, 0))}, "in two boundaries"),
        (lambda c: {"p": si.Periodic(c.plane(0, 0), c.plane(0, 0.5))}, "inside the mesh"),
        (lambda c: {"p": si.Periodic(c.plane(0, 0), [])}, "opposite side of boundary 'p' is empty"),
        (lambda c: c.sides([0]) | {"a": si.Potential(boundary(c.mesh))}, "periodic, and in 'a'"),
        (lambda c: c.sides([0]), "in 2 independent directions, and this problem has 1"),
        (lambda c: c.sides() | {"a": si.Floating(c.plane(0, 0.5))}, "the electrode 'a'"),
    ],
)
def test_what_cannot_be_homogenized_is_refused(case, message):
    cell = Cell((2, 2))
    with pytest.raises(ValueError, match=message):
        si.PoissonProblem(cell.mesh, 1.0, case(cell)).homogenize()


def test_other_misuse_is_refused():
    cell = Cell((2, 2))
    with pytest.raises(ValueError, match='"vp" has no Periodic sides'):
        si.PoissonProblem(cell.mesh, 1.0, cell.sides(), formulation="vp")
    with si.PoissonProblem(cell.mesh, 1.0, cell.sides(), reaction=1.0) as problem:
        with pytest.raises(ValueError, match="a reaction"):
            problem.homogenize()
        with pytest.raises(ValueError, match="is Periodic"):
            problem.solve({"along 0": 1.0})
        del problem.boundaries["along 0"]
        with pytest.raises(ValueError, match="need update"):
            problem.solve()
        problem.update(reaction=None)
        problem.impressed = (1.0, 2.0)
        assert problem.solve().power == approx(4.0, 1e-8)
