"""Copper beside insulators: every number must be right beside itself."""

import itertools

from mpi4py import MPI

import dolfinx
import exact
import numpy as np
import pytest
import ufl
from meshes import PARTITIONS, box, build, ends, plane, unstructured
from support import DIRECT, approx, cellwise, function, gathered, integral, norm, space

import dolfinx_sparseinv as si

COPPER = 5.8e7
every_formulation = pytest.mark.parametrize("formulation", ["dsp", "mh", "sp"])
both_solvers = pytest.mark.parametrize("options", [None, DIRECT], ids=["default", "direct"])


def layers(*values):
    """Equal layers along x."""
    return lambda x: np.take(values, (x[0] * len(values)).astype(int))


def at(solution, *x):
    mesh = solution.potential.function_space.mesh
    return si.Probe(mesh, [[each, 0.4, 0.3] for each in x])(solution.potential).real


def random_case(seed):
    """Blocks of a few materials or of any, between three electrodes and a fed one."""
    rng = np.random.default_rng(seed)
    points, cells = box(4, 2, 2)
    block = (np.floor(points[cells].mean(axis=1) * [4, 2, 2]) @ [4, 2, 1]).astype(int)
    exponents = rng.uniform(-17, 8, 16) if seed % 2 else rng.choice([-17.0, -4, 8], 16)
    exponents *= [1, 1, 0.24, 0.3][seed // 2 % 4]  # contrasts for a checked plain solve too
    x = points[cells][:, list(itertools.combinations(range(4), 3))]
    triples = np.sort(cells[:, list(itertools.combinations(range(4), 3))])
    regions = {
        "a": lambda x: x[0] == 0,
        "b": lambda x: (x[0] == 1) & (x[1] < 0.6),
        "c": lambda x: (x[1] == 1) & (x[0] > 0.7),
        "fed": lambda x: (x[1] == 0) & (abs(x[0] - 0.375) < 0.13),
    }
    electrode_of = {
        tuple(triple): name
        for name, inside in regions.items()
        for triple in triples[inside(x.T).all(axis=0).T]
    }
    inner = ((points > 0) & (points < 1)).all(axis=1)
    points = points + 0.05 * rng.uniform(-1, 1, points.shape) * inner[:, None]
    return points, cells, 10 ** exponents[block], regions, electrode_of


@every_formulation
@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.study) for seed in range(2, 24))]
)
def test_random_materials_against_150_digits(formulation, seed):
    points, cells, sigma, regions, electrode_of = random_case(seed)
    potentials, currents = {"a": 1.0, "b": 0.0, "c": 0.0}, {"fed": sigma.min() * (seed % 3)}
    means, voltages, inflow = exact.reference(
        formulation, points, cells, sigma, electrode_of, potentials, currents
    )
    mesh = build(points, cells, PARTITIONS[seed % 4])
    boundaries = {
        name: (si.Potential if name in potentials else si.Floating)(
            dolfinx.mesh.locate_entities(mesh, 2, inside), (potentials | currents)[name]
        )
        for name, inside in regions.items()
    }
    for options in (None, DIRECT):
        with si.PoissonProblem(
            mesh, cellwise(mesh, sigma), boundaries, None, formulation, "piecewise",
            petsc_options=options,
        ) as problem:  # fmt: skip
            solution = problem.solve()
        assert solution.currents == approx(inflow | currents, 1e-6)
        assert solution.potentials == approx(voltages, 1e-6)
        found = function(space(mesh, "DG"), lambda x: 0 * x[0])
        found.interpolate(solution.potential)
        assert gathered(found) == approx(gathered(cellwise(mesh, means)), 1e-6)


@every_formulation
@both_solvers
@pytest.mark.parametrize("poor", [1e2, 1e-3, 5.8e-18])
def test_nested_and_floating_conductors_in_series(degree, formulation, options, poor):
    sigma = [COPPER, poor, np.sqrt(poor), COPPER, np.sqrt(poor), poor, poor, COPPER]
    mesh = build(*box(8, 3, 3), "scattered-ghosted")
    resistances = 1 / (8 * np.array(sigma))
    current = 1 / resistances.sum()
    with si.PoissonProblem(
        mesh, layers(*sigma), ends(mesh), None, formulation, petsc_options=options, degree=degree
    ) as problem:
        solution = problem.solve()
        assert problem.bounds() == approx((current, current), 1e-7)
    assert solution.currents == approx({"a": current, "b": -current}, 1e-7)
    assert solution.power == approx(current, 1e-7)
    assert at(solution, 0.4) == approx(current * (resistances[4:].sum() + 0.1 / COPPER), 1e-7)
    last = ufl.conditional(ufl.real(ufl.SpatialCoordinate(mesh)[0]) > 7 / 8, solution.potential, 0)
    assert integral(mesh, last) == approx(current / COPPER / 128, 1e-7)
    assert norm(mesh, solution.flux / current - ufl.as_vector([1, 0, 0])) < 1e-7


@every_formulation
def test_a_conductivity_that_falls_smoothly_by_25_orders(formulation):
    sigma = 10 ** (8 - 25 * np.abs(np.linspace(-1, 1, 31)))
    mesh = build(*box(31, 3, 3))
    solution = si.PoissonProblem(mesh, layers(*sigma), ends(mesh), None, formulation).solve()
    assert solution.currents["a"] == approx(1 / np.mean(1 / sigma), 1e-7)
    assert at(solution, 0.5) == approx(0.5, 1e-7)


@every_formulation
@both_solvers
@pytest.mark.parametrize("resistance", [1e-25, 1e-3, 1e17])
def test_contacts_of_any_resistance(degree, formulation, options, resistance):
    mesh = unstructured("halves", partition="one-empty")
    boundaries = {
        "a": si.Potential(plane(mesh, 0, 0.0), 1.0, 3 * resistance),
        "sheet": si.Floating(plane(mesh, 0, 0.5), 0.0, resistance),
        "b": si.Potential(plane(mesh, 0, 1.0), 0.0, resistance),
    }
    problem = si.PoissonProblem(
        mesh, COPPER, boundaries, None, formulation, petsc_options=options, degree=degree
    )
    solution, current = problem.solve(), 1 / (6 * resistance + 1 / COPPER)
    assert solution.currents == approx({"a": current, "sheet": 0, "b": -current}, 1e-7)
    assert solution.potentials["sheet"] == approx(current * (2 * resistance + 0.5 / COPPER), 1e-7)


@every_formulation
@both_solvers
def test_every_entry_of_a_matrix_behind_a_guard(degree, formulation, options):
    """The guard's copper is grounded on one side only, so what passes it is of second order."""
    mesh, poor = build(*box(6, 2, 2), "slabs-ghosted"), 1e-17
    boundaries = ends(mesh) | {"guard": si.Potential(plane(mesh, 0, 0.5), 0.0, 1 / COPPER)}
    sigma = layers(COPPER, poor, COPPER, COPPER, poor, COPPER)
    problem = si.PoissonProblem(
        mesh, sigma, boundaries, None, formulation, petsc_options=options, degree=degree
    )
    g = 6 * poor
    expected = np.array([[g, -g, 0], [-g, 2 * g, -g], [0, -g, g]])
    assert problem.conductance_matrix(["a", "guard", "b"]) == approx(expected, 1e-7)

    side = dolfinx.mesh.locate_entities(mesh, 2, lambda x: (x[1] == 0) & (abs(x[0] - 0.5) < 0.2))
    boundaries["guard"] = si.Potential(side, 0.0)
    matrices = [
        si.PoissonProblem(
            mesh, layers(*[COPPER, each, COPPER, COPPER, each, COPPER]), boundaries, None,
            formulation, petsc_options=options,
        degree=degree).conductance_matrix(["a", "b"])
        for each in (poor, poor * 1e15)
    ]  # fmt: skip
    assert matrices[0] == approx(matrices[0].T, 1e-7)
    assert matrices[0] == approx(matrices[1] * [[1e-15, 1e-30], [1e-30, 1e-15]], 1e-6)


@every_formulation
def test_a_large_current_that_stays_in_a_conductor_does_not_hide_its_leak(degree, formulation):
    mesh, poor = build(*box(4, 4, 2)), 1e-17

    def side(y):
        return dolfinx.mesh.locate_entities(
            mesh, 2, lambda x: (x[1] == y) & (abs(x[0] - 0.375) < 0.13)
        )

    feeds = {"in": si.Floating(side(0), 1e-3), "out": si.Floating(side(1), -1e-3)}
    floats = si.PoissonProblem(
        mesh, layers(poor, COPPER, poor, poor), ends(mesh) | feeds, None, formulation, degree=degree
    )
    assert floats.solve().potentials["in"] == approx(2 / 3, 1e-7)
    with pytest.raises(RuntimeError, match="cancel so nearly"):
        floats.solve({"in": 1e-3 * (1 + 1e-11)})
    held = si.PoissonProblem(
        mesh,
        layers(COPPER, COPPER, poor, poor),
        ends(mesh) | feeds,
        None,
        formulation,
        degree=degree,
    )
    assert held.solve().currents["a"] == approx(2 * poor, 1e-7)


@every_formulation
def test_a_source_and_a_flux_in_a_body_that_no_potential_reaches(degree, formulation):
    mesh, poor = unstructured("halves"), 1e-17
    boundaries = {
        "in": si.Flux(plane(mesh, 0, 0.0), 0.3),
        "out": si.Floating(plane(mesh, 0, 1.0), -0.3),
    }
    solution = si.PoissonProblem(
        mesh, layers(COPPER, poor), boundaries, None, formulation, degree=degree
    ).solve()
    assert solution.potentials == approx({"in": 0.0375 / poor, "out": -0.1125 / poor}, 1e-7)
    ground = {"ground": si.Potential(plane(mesh, 0, 1.0))}
    heated = si.PoissonProblem(
        mesh, layers(COPPER, poor), ground, layers(2.0, 0.0), formulation, degree=degree
    )
    assert at(heated.solve(), 0.2) == approx(0.5 / poor, 1e-7)


@every_formulation
def test_many_islands(degree, formulation):
    found = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        mesh = unstructured(size=0.15, comm=comm)
        count = mesh.topology.index_map(3).size_global
        sigma = cellwise(mesh, np.where(np.random.default_rng(0).random(count) < 0.04, 1e8, 1e-17))
        solution = si.PoissonProblem(
            mesh, sigma, ends(mesh), None, formulation, degree=degree
        ).solve()
        assert solution.currents == approx({"a": solution.power, "b": -solution.power}, 1e-7)
        found.append(solution.power)
    assert found[0] == approx(found[1], 1e-7)


@every_formulation
@both_solvers
def test_zero_conductivity_insulates_and_takes_the_limit_of_the_potential(
    degree, formulation, options
):
    mesh = build(*box(4, 2, 2), "one-empty")
    problem = si.PoissonProblem(
        mesh,
        layers(2.0, 0, COPPER, 0),
        ends(mesh),
        None,
        formulation,
        petsc_options=options,
        degree=degree,
    )
    solution = problem.solve()
    assert (solution.currents, solution.power) == ({"a": 0, "b": 0}, 0)
    assert not gathered(solution.flux).any()
    assert at(solution, 0.1, 0.6) == approx([1, 0.5], 1e-9)
    assert integral(mesh, solution.potential) == approx((1 + 0.75 + 0.5 + 0.25) / 4, 1e-9)
    assert problem.bounds() == (0, 0)

    problem.update(coefficient=lambda x: 3.0 * (x[1] < 0.5))
    solution = problem.solve()
    assert solution.currents == approx({"a": 1.5, "b": -1.5}, 1e-9)
    assert not si.Probe(mesh, [0.3, 0.6, 0.2])(solution.flux).any()


@every_formulation
def test_no_current_can_be_fed_through_zero_conductivity(degree, formulation):
    mesh = unstructured("halves")
    ground, left = si.Potential(plane(mesh, 0, 1.0)), plane(mesh, 0, 0.0)
    for sigma, feed, source, cause in [
        (layers(1, 0), si.Floating(left, 2.0), None, "current of 2 .* cut off"),
        (layers(0, 1), si.Floating(left, 2.0), None, "current of 2 .* cut off"),
        (layers(1, 0), si.Flux(left, 2.0), None, "current of 2 .* cut off"),
        (layers(0, 1), si.Flux(left, 2.0), None, "whose conductivity is zero"),
        (layers(0, 1), si.Floating(left), 1.0, "whose conductivity is zero"),
        (0.0, si.Floating(left), None, "zero everywhere"),
        ((1, 0, 1), si.Floating(left), None, "not positive definite"),
    ]:
        with pytest.raises(ValueError, match=cause):
            si.PoissonProblem(
                mesh, sigma, {"g": ground, "f": feed}, source, formulation, degree=degree
            ).solve()


@pytest.mark.parametrize("formulation", ["vp", "dvp"])
def test_vector_potentials_say_that_they_cannot(formulation):
    mesh = unstructured("halves", 0.5)
    with pytest.warns(UserWarning, match="contrast of 1e.20"):
        si.PoissonProblem(mesh, layers(1, 1e-20), ends(mesh), None, formulation)
    with pytest.raises(ValueError, match="conductivity of zero"):
        si.PoissonProblem(mesh, layers(1, 0), ends(mesh), None, formulation)


def test_extreme_anisotropy_and_a_weak_solver_are_not_silent():
    mesh = unstructured("halves", 0.25)
    with pytest.warns(UserWarning, match="anisotropy"):
        si.PoissonProblem(mesh, (1, 1e-12, 1), ends(mesh))
    weak = {"ksp_type": "preonly", "pc_type": "jacobi"}
    with pytest.raises(RuntimeError, match=r"did not converge|overflows"):
        si.PoissonProblem(mesh, layers(1, 1e-20), ends(mesh), petsc_options=weak).solve()
