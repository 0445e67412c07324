"""Joints, cracks, and a heater on a cooled wall."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import (
    PARTITIONS,
    arrays,
    at_radius,
    build,
    by_gmsh,
    ends,
    plane,
    quarters,
    unstructured,
)
from support import approx, function, integral, norm, space, step

import dolfinx_sparseinv as si

every_formulation = pytest.mark.parametrize("formulation", ["dsp", "mh", "sp"])
every_dim = pytest.mark.parametrize("dim", [2, 3])


def joined(mesh, resistance):
    return ends(mesh) | {"joint": si.Interface(plane(mesh, 0, 0.5), resistance)}


def centres(mesh, facets):
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return dolfinx.mesh.compute_midpoints(mesh, mesh.topology.dim - 1, facets)


def point(dim, x, y):
    return (x, y, 0.4)[:dim]


@every_formulation
@every_dim
@pytest.mark.parametrize("resistance", [0, 1e-30, 1e-12, 1e-8, 1e-3, 2, 1e6, 1e20])
@pytest.mark.parametrize("partition", PARTITIONS[1:])
def test_two_bars_and_a_joint_are_in_series(degree, formulation, dim, resistance, partition):
    mesh = quarters(dim, partition)
    sigma = function(space(mesh, "DG"), step(5.0))
    problem = si.PoissonProblem(
        mesh, sigma, joined(mesh, resistance), formulation=formulation, degree=degree
    )
    solution, current = problem.solve(), 1 / (0.6 + resistance)
    # Beside a stiff joint, the solver leaves a residual of up to 1e-9 in the 2-norm.
    assert solution.currents == approx({"a": current, "b": -current}, 1e-8)
    assert solution.power == approx(current, 1e-8)
    assert solution.contact_powers == approx({"joint": resistance * current**2}, 1e-6)
    assert solution.power_in(lambda x: x[0] > 0.5) == approx(0.1 * current**2, 1e-6)
    assert norm(mesh, solution.flux - current * ufl.unit_vector(0, dim)) < 1e-8 * current
    found = solution.potential_at([point(dim, 0.49, 0.3), point(dim, 0.51, 0.3)])
    assert found == approx([1 - 0.49 * current, 0.098 * current], 1e-8)
    assert problem.bounds() == approx((current, current), 1e-7)


@every_formulation
@every_dim
@pytest.mark.parametrize("resistance", [1e-6, 0.3, 1e6, np.inf])
def test_a_jump_that_varies_along_a_joint_is_exact(degree, formulation, dim, resistance):
    """With no current across, each side has its own field along it. With one, the jump is R j."""
    mesh = quarters(dim)
    across, slope = (0.0, 3.0) if resistance == np.inf else (1 / (1 + resistance), 1.0)
    jump = 1.0 if resistance == np.inf else resistance * across
    options = {"formulation": formulation, "degree": degree}

    def exact(x, is_right):
        return -across * x[0] + (slope * x[1] - jump if is_right else x[1])

    wall = np.concatenate([plane(mesh, axis, end) for axis in (0, 1) for end in (0, 1)])
    is_right = centres(mesh, wall)[:, 0] > 0.5
    sides = {
        side: si.Potential(wall[is_right == side], lambda x, side=side: exact(x, side))
        for side in (False, True)
    }
    sides["joint"] = si.Interface(plane(mesh, 0, 0.5), resistance)
    solution = si.PoissonProblem(mesh, 1.0, sides, **options).solve()
    points = np.array([point(dim, 0.47, 0.3), point(dim, 0.53, 0.8)])
    expected = [exact(points[0], False), exact(points[1], True)]
    assert solution.potential_at(points) == approx(expected, 1e-8)
    assert solution.flux_at(points)[:, :2].ravel() == approx([across, -1, across, -slope], 0, 1e-8)


@every_formulation
def test_a_wave_along_a_joint_converges(degree, formulation):
    """U = cos(pi y) cosh(pi x) on the left; the right follows from the jump."""
    resistance, errors = 0.4, []
    slope = np.pi * np.sinh(np.pi / 2)
    level = np.cosh(np.pi / 2) + resistance * slope

    def right(x):
        s = np.pi * (x[0] - 0.5)
        return np.cos(np.pi * x[1]) * (level * np.cosh(s) + slope / np.pi * np.sinh(s))

    for count in (8, 16):
        mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, count, count)
        sides = {"in": si.Potential(plane(mesh, 0, 1), right)}
        sides["joint"] = si.Interface(plane(mesh, 0, 0.5), resistance)
        solution = si.PoissonProblem(mesh, 1.0, sides, None, formulation, degree=degree).solve()
        errors.append(abs(solution.contact_powers["joint"] / (resistance * slope**2 / 2) - 1))
    assert errors[1] < errors[0] / (3.3 if degree == 1 else 7)
    assert errors[1] < (np.pi / 16) ** (degree + 1)


@every_formulation
@every_dim
@pytest.mark.parametrize("form", ["array", "callable", "expression", "function", "tags"])
def test_each_facet_has_its_own_resistance(degree, formulation, dim, form):
    """A crack along the bar parts it into two that are in parallel, and the joint branches."""
    mesh = quarters(dim)
    facets, x = plane(mesh, 0, 0.5), ufl.SpatialCoordinate(mesh)
    values = np.where(centres(mesh, facets)[:, 1] < 0.5, 0.0, 3.0)
    resistance = {
        "callable": lambda x: 3.0 * (x[1] > 0.5),
        "expression": ufl.conditional(ufl.lt(ufl.real(x[1]), 0.5), 0.0, 3.0),
        "function": function(space(mesh, "DG"), lambda x: 3.0 * (x[1] > 0.5)),
    }.get(form, values)
    if form == "tags":
        facets = dolfinx.mesh.meshtags(mesh, dim - 1, facets, np.ones(len(facets), np.int32)), 1
    sides = ends(mesh) | {"joint": si.Interface(facets, resistance)}
    sides["crack"] = si.Interface(plane(mesh, 1, 0.5), np.inf)
    problem = si.PoissonProblem(mesh, 1.0, sides, formulation=formulation, degree=degree)
    solution = problem.solve()
    assert solution.currents["a"] == approx(0.625, 1e-9)
    assert solution.contact_powers == approx({"joint": 3 / 32, "crack": 0}, 1e-9)
    assert problem.bounds() == approx((0.625, 0.625), 1e-8)


@every_formulation
@every_dim
def test_a_crack_can_cut_a_body_off(degree, formulation, dim):
    mesh, options = quarters(dim), {"formulation": formulation, "degree": degree}
    problem = si.PoissonProblem(mesh, 1.0, joined(mesh, np.inf), **options)
    assert problem.solve().currents == approx({"a": 0, "b": 0}, 0, 1e-9)
    assert problem.bounds() == (0, 0)
    problem.boundaries["b"] = si.Flux(plane(mesh, 0, 1), 0.0)
    problem.update()
    found = problem.solve().potential_at([point(dim, 0.4, 0.2), point(dim, 0.6, 0.2)])
    assert found == approx([1, 0], 0, 1e-9)
    with pytest.raises(ValueError, match="do not balance"):
        problem.solve({"b": 1.0})


@every_formulation
@every_dim
@pytest.mark.parametrize("conductivity", [0.0, 1e-15, 1e15])
@pytest.mark.parametrize("resistance", [1e-15, 1.0, 1e15])
def test_joints_bear_extreme_contrast(degree, formulation, dim, conductivity, resistance):
    mesh = quarters(dim)
    sides = joined(mesh, resistance)
    sides["b"] = si.Floating(plane(mesh, 0, 1), -2.0, contact_resistance=0.25)
    if conductivity == 0:  # the upper half is a void
        sigma, expected = (lambda x: 1.0 * (x[1] < 0.5)), 4 * (1.25 + resistance)
    else:
        sigma, expected = step(conductivity), 2 * (0.75 + resistance + 0.5 / conductivity)
    solution = si.PoissonProblem(mesh, sigma, sides, None, formulation, degree=degree).solve()
    assert 1 - solution.potentials["b"] == approx(expected, 1e-8)
    assert solution.currents["a"] == approx(2, 1e-8)
    parts = solution.power_in(lambda x: x[0] < 2) + sum(solution.contact_powers.values())
    assert (solution.power, parts) == approx((2 * expected, 2 * expected), 1e-8)


@every_dim
def test_a_crack_that_ends_inside_is_enclosed(degree, dim):
    """A slit half across a square, by the conformal map of a strip with a thin diaphragm."""
    points, cells = arrays(*(("quarters", 0.25) if dim == 2 else ("quarter bars", 0.6)))
    stretch = np.interp(points[:, 0], [0, 0.5, 1], [-4, 0, 4])
    mesh = build(np.column_stack([stretch, points[:, 1:]]), cells)
    facets = plane(mesh, 0, 0)
    sides = {"a": si.Potential(plane(mesh, 0, -4), 1.0), "b": si.Potential(plane(mesh, 0, 4))}
    sides["slit"] = si.Interface(facets, np.where(centres(mesh, facets)[:, 1] < 0.5, np.inf, 0))
    tolerance = {2: (1e-2, 1e-4), 3: (0.1, 1e-2)}[dim][degree - 1]
    found = si.PoissonProblem(mesh, 1.0, sides, degree=degree).refine_until(tolerance)
    exact = 1 / (8 - 4 / np.pi * np.log(np.sin(np.pi / 4)))
    assert found.lower < exact < found.upper < found.lower * (1 + tolerance)
    assert found.problem.solve().power == approx(exact, tolerance)


@pytest.mark.study
def test_a_coated_sphere_is_enclosed(folder):
    mesh = si.read_mesh(by_gmsh(folder / "m.msh", "coated sphere", 0.5, 4), curved=True).mesh
    sides = {"core": si.Potential(at_radius(mesh, 1), 1.0), "out": si.Potential(at_radius(mesh, 2))}
    sides["coat"] = si.Interface(at_radius(mesh, 1.5), 0.9)
    found = si.PoissonProblem(mesh, 1.0, sides, degree=2).refine_until(1e-4)
    assert found.lower < np.pi / 2 / (0.5 + 0.4) < found.upper < 1.0001 * found.lower


@every_formulation
def test_electrodes_that_a_joint_parts_do_not_touch(degree, formulation):
    mesh = quarters(2)
    floor = plane(mesh, 1, 0)
    is_left = centres(mesh, floor)[:, 0] < 0.5
    sides = {"a": si.Potential(floor[is_left], 1.0), "b": si.Potential(floor[~is_left])}
    sides["joint"] = si.Interface(plane(mesh, 0, 0.5), 2.0)
    problem = si.PoissonProblem(mesh, 1.0, sides, formulation=formulation, degree=degree)
    # By separation of variables; the jump is expanded in the sines that vanish on the floor.
    k = np.pi * (np.arange(200_000) + 0.5)
    exact = 0.5 - np.sum(1 / k**2 / (1 + k * np.tanh(k / 2)))
    found = problem.refine_until(2e-3)
    assert found.lower < exact < found.upper
    assert found.problem.solve().currents == approx({"a": exact, "b": -exact}, 2e-3)


@every_dim
def test_a_laminate_with_joints_has_its_effective_tensor(degree, dim):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 3)
    mesh = mesh if dim == 2 else dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, 4, 3, 3)
    sides = {k: si.Periodic(plane(mesh, k, 0), plane(mesh, k, 1)) for k in range(dim)}
    sides["joint"] = si.Interface(plane(mesh, 0, 0.5), 0.4)
    sigma = function(space(mesh, "DG"), step(5.0))
    found = si.PoissonProblem(mesh, sigma, sides, degree=degree).homogenize()
    for tensor in (found.lower, found.upper):
        assert tensor.ravel() == approx(np.diag([1, 3, 3][:dim]).ravel(), 0, 1e-7)


@every_formulation
@every_dim
def test_iterations_hardly_depend_on_the_resistance(degree, formulation, dim):
    mesh = unstructured(*(("quarters", 0.025) if dim == 2 else ("quarter bars", 0.15)))

    def iterations(sides):
        sides["a"].value = lambda x: 1 + x[1]
        with si.PoissonProblem(mesh, 1.0, sides, None, formulation, degree=degree) as problem:
            return problem.solve().iterations

    counts = [iterations(joined(mesh, 10.0**k)) for k in range(-6, 7, 2)]
    assert max(counts) <= 1.5 * iterations(ends(mesh))


@every_formulation
@every_dim
@pytest.mark.parametrize("kind", [si.Potential, si.Floating])
@pytest.mark.parametrize("conductivity", [1.0, 1e12])
def test_a_heater_adds_to_a_cooling_condition(degree, formulation, dim, kind, conductivity):
    mesh, wall = quarters(dim), plane(quarters(dim), 0, 1)
    bar = 0.5 + 0.5 / conductivity
    surface = (3 + 5 / 2) / (1 / bar + 1 / 2)
    sides = {
        "heater": si.Flux(wall, 1.0),
        "air": kind(wall, 5.0 if kind is si.Potential else (5 - surface) / 2, 2.0),
        "sun": si.Flux(wall, lambda x: 2 + 0 * x[0]),
        "sink": si.Potential(plane(mesh, 0, 0)),
    }
    sigma, options = step(conductivity), {"formulation": formulation, "degree": degree}
    solution = si.PoissonProblem(mesh, sigma, sides, **options).solve()
    currents = {"heater": 1, "air": (5 - surface) / 2, "sun": 2, "sink": -surface / bar}
    assert solution.currents == approx(currents, 1e-8)
    assert solution.potentials == approx(
        {"heater": surface, "air": 5, "sun": surface, "sink": 0}, 1e-8
    )
    assert solution.contact_powers == approx({"air": (5 - surface) ** 2 / 2}, 1e-8)
    assert solution.power_in(lambda x: x[0] < 2) == approx(surface**2 / bar, 1e-8)
    assert integral(mesh, solution.flux[0]) == approx(-surface / bar, 1e-8)


@every_dim
def test_a_cooled_wall_passes_nothing_where_it_lies_on_a_void(degree, dim):
    mesh = quarters(dim)
    sides = ends(mesh) | {"b": si.Potential(plane(mesh, 0, 1), 0.0, 3.0)}

    def problem(air):
        sigma = function(space(mesh, "DG"), lambda x: np.where(x[1] < 0.5, 1.0, air))
        return si.PoissonProblem(mesh, sigma, sides, None, "sp", degree=degree)

    assert problem(0.0).bounds() == approx((0.125, 0.125), 1e-8)
    assert problem(0.0).solve().currents == approx({"a": 0.125, "b": -0.125}, 1e-8)
    with pytest.warns(UserWarning, match="only far poorer cells"):
        problem(1e-12)


def test_refinement_keeps_a_heater_on_a_cooled_wall():
    mesh = quarters(2)
    floor = plane(mesh, 1, 0)
    sides = {"air": si.Potential(floor, 1.0, 0.5), "sink": si.Potential(plane(mesh, 0, 0))}
    sides["heater"] = si.Flux(floor[centres(mesh, floor)[:, 0] > 0.5], 4.0)
    found = si.PoissonProblem(mesh, 1.0, sides).refine_until(5e-3)
    currents = found.problem.solve().currents
    assert len(found.history) > 1
    assert (currents["heater"], currents["air"] + currents["sink"]) == approx((2, -2), 1e-9)


def test_a_changed_resistance_needs_an_update():
    mesh = quarters(2)
    resistance = fem.Constant(mesh, dolfinx.default_scalar_type(1))
    problem = si.PoissonProblem(mesh, 1.0, joined(mesh, resistance))
    resistance.value = 3
    with pytest.warns(UserWarning, match="the resistance of 'joint' changed in place"):
        assert problem.solve().power == approx(0.5, 1e-9)
    problem.update()
    assert problem.solve().power == approx(0.25, 1e-9)
    problem.boundaries["joint"].resistance = 4.0
    with pytest.raises(ValueError, match="need update"):
        problem.solve()


def test_a_refined_problem_takes_up_changes_on_the_first_mesh():
    mesh = quarters(2)
    sigma, resistance = (fem.Constant(mesh, dolfinx.default_scalar_type(1)) for _ in range(2))
    sides = joined(mesh, resistance * function(space(mesh, "DG"), step(1.0)))
    sides["film"] = si.Potential(plane(mesh, 1, 0), 0.0, 2.0)
    refined = si.PoissonProblem(mesh, sigma, sides).refine_until(1e-3).problem
    assert refined.mesh is not mesh
    sigma.value, resistance.value = 2, 9
    with pytest.warns(UserWarning, match="the coefficient and the resistance of 'joint' changed"):
        refined.solve()
    del refined.boundaries["film"]
    refined.update()
    assert refined.solve().power == approx(1 / 9.5, 1e-9)


def test_bounds_warn_of_a_resistance_that_varies_within_facets():
    problem = si.PoissonProblem(mesh := quarters(2), 1.0, joined(mesh, lambda x: 1 + x[1]))
    with pytest.warns(UserWarning, match="varies within facets"):
        problem.bounds()


@pytest.mark.parametrize(
    ("resistance", "message"),
    [
        (-1.0, "zero, positive or infinite"),
        (np.nan, "zero, positive or infinite"),
        (lambda x: x[1] - 0.5, "zero, positive or infinite"),
        (np.ones(1000), "a real number for each"),
        (1j, "is complex"),
        ("thin", "made of numbers"),
        (None, "made of numbers"),
        (lambda x: x, "must be a scalar"),
    ],
)
def test_a_bad_resistance_is_refused(resistance, message):
    with pytest.raises((ValueError, TypeError), match=message):
        si.PoissonProblem(mesh := quarters(2), 1.0, joined(mesh, resistance))


def test_misplaced_interfaces_are_refused():
    mesh = quarters(2)
    sides, middle = joined(mesh, 1.0), plane(mesh, 0, 0.5)
    for extra, message in [
        (si.Interface(plane(mesh, 1, 0), 1.0), "no facet inside"),
        (si.Interface(middle, 1.0), "in two boundaries"),
        (si.Floating(middle), "in two boundaries"),
        (si.Flux(middle), "Flux inside"),
        (si.Flux(plane(mesh, 0, 0)), "in two boundaries, 'a' and 'extra'"),
    ]:
        with pytest.raises(ValueError, match=message):
            si.PoissonProblem(mesh, 1.0, sides | {"extra": extra})
    with pytest.raises(ValueError, match="is an Interface"):
        si.PoissonProblem(mesh, 1.0, sides).bounds("joint")
    with pytest.raises(ValueError, match="cannot express an Interface"):
        si.PoissonProblem(mesh, 1.0, sides, formulation="vp")
