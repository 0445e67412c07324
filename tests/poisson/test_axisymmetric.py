"""Bodies of revolution, from their half sections."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import scipy.special
import ufl
from meshes import (
    PARTITIONS,
    arrays,
    at_radius,
    boundary,
    build,
    by_gmsh,
    ends,
    plane,
    quarters,
    unstructured,
)
from support import approx, function, integral, space

import dolfinx_sparseinv as si

every_formulation = pytest.mark.parametrize("formulation", ["dsp", "mh", "sp"])


def revolved(mesh, *arguments, **options):
    return si.PoissonProblem(mesh, *arguments, axisymmetric=True, **options)


def fan(radii, sectors=4):
    """A quarter disc of rings with these radii."""
    angles = np.linspace(0, np.pi / 2, sectors + 1)
    rays = np.column_stack([np.sin(angles[::-1]), np.sin(angles)])
    points = np.vstack([[0, 0], np.multiply.outer(radii, rays).reshape(-1, 2)])
    n = 1 + np.arange(len(points) - 1).reshape(len(radii), -1)
    parts = [
        (0 * n[0, 1:], n[0, :-1], n[0, 1:]),
        (n[:-1, :-1], n[1:, :-1], n[1:, 1:]),
        (n[:-1, :-1], n[1:, 1:], n[:-1, 1:]),
    ]
    return build(points, np.vstack([np.stack(each, -1).reshape(-1, 3) for each in parts]))


@every_formulation
@pytest.mark.parametrize("partition", PARTITIONS[1:])
@pytest.mark.parametrize("contrast", [5.0, 1e-14])
def test_a_stack_of_two_rods_is_exact(degree, formulation, partition, contrast):
    mesh = quarters(2, partition)
    sigma = function(space(mesh, "DG"), lambda x: np.where(x[1] < 0.5, 1.0, contrast))
    sides = {
        "feed": si.Floating(plane(mesh, 1, 0), 2 * np.pi, contact_resistance=0.25),
        "joint": si.Interface(plane(mesh, 1, 0.5), 1.0),
        "ground": si.Potential(plane(mesh, 1, 1)),
    }
    problem = revolved(mesh, sigma, sides, formulation=formulation, degree=degree)
    solution, ohms = problem.solve(), (1.75 + 0.5 / contrast) / np.pi
    assert solution.potentials["feed"] == approx(2 * np.pi * ohms, 1e-8)
    assert solution.currents["ground"] == approx(-2 * np.pi, 1e-8)
    # In sp, a jump that is lost in the rounding is found from the mean flux beside it.
    accuracy = 1e-8 if contrast > 1 or formulation != "sp" else 0.2**2
    assert solution.contact_powers == approx({"feed": np.pi, "joint": 4 * np.pi}, accuracy)
    assert solution.power_in(lambda x: (x[0] < 0.5) & (x[1] < 0.5)) == approx(np.pi / 2, 1e-8)
    points = [(0, 0.7), (0.03, 0.2), (0.9, 0.8)]
    assert solution.flux_at(points).ravel() == approx([0, 2] * 3, 0, 1e-7)
    assert solution.potential_at(points[0]) == approx(0.6 / contrast, 1e-8)
    assert problem.bounds("feed") == approx((1 / ohms, 1 / ohms), 1e-7)


@every_formulation
def test_all_terms_converge_with_a_tensor(degree, formulation):
    errors = []
    for size in (0.1, 0.05):
        mesh = unstructured("quarters", size)
        r, z = x = ufl.SpatialCoordinate(mesh)
        sigma, field = ufl.as_matrix([[2, 0], [0, 0.5]]), ufl.as_vector([r * z, 1 + z])
        u = ufl.cos(2 * r) * ufl.exp(z)
        flux, normal = -sigma * (ufl.grad(u) - field), ufl.FacetNormal(mesh)
        inflow = -ufl.dot(flux, normal)
        sides = {
            "floor": si.Potential(plane(mesh, 1, 0), u),
            "lid": si.Flux(plane(mesh, 1, 1), inflow),
            "wall": si.Potential(plane(mesh, 0, 1), u + 0.5 * (inflow - z), 0.5),
            "lamp": si.Flux(plane(mesh, 0, 1), z),
        }
        source = ufl.div(r * flux) / r + 3 * u
        options = {"degree": degree, "reaction": 3.0, "impressed": field}
        solution = revolved(mesh, np.diag([2, 0.5]), sides, source, formulation, **options).solve()
        miss = solution.flux - flux
        errors.append(integral(mesh, x[0] * ufl.dot(miss, miss), ufl.dx(mesh, degree=6)) ** 0.5)
        assert solution.currents["lamp"] == approx(np.pi, 1e-12)
        absorbed = integral(mesh, 2 * np.pi * r * (3 * solution.potential - source))
        assert sum(solution.currents.values()) == approx(absorbed, size**4)
        whole = solution.power_in(lambda x: x[0] < 2) + solution.contact_powers["wall"]
        assert whole == approx(solution.power, 1e-10)
    assert errors[0] / errors[1] > 0.85 * 2**degree
    assert solution.potential_at((0, 0.5)) == approx(np.exp(0.5), 4 * size**2)


@every_formulation
def test_a_fluid_at_rest_has_no_flux_and_a_mean_of_zero(degree, formulation):
    mesh = quarters(2)
    options = {"formulation": formulation, "degree": degree, "impressed": (0, -10)}
    solution = revolved(mesh, 1e-12, **options).solve()
    assert abs(solution.flux.x.array).max(initial=0) < 1e-19
    r = ufl.SpatialCoordinate(mesh)[0]
    assert integral(mesh, r * solution.potential) == approx(0, 0, 1e-10)
    assert np.diff(solution.potential_at([(0, 0.1), (0.7, 0.9)])) == approx(-8, 1e-8)


@every_formulation
@pytest.mark.parametrize("radius", [0.0, 0.31])
def test_a_point_source_is_a_point_or_a_ring(degree, formulation, radius):
    mesh = unstructured("quarters", 0.04)

    def exact(x):
        squares = (x[0] + radius) ** 2 + (x[1] - 0.42) ** 2
        return 3 * scipy.special.ellipk(4 * x[0] * radius / squares) / (2 * np.pi**2 * squares**0.5)

    walls = {"walls": si.Potential(boundary(mesh), exact)}  # the axis is in it, and is left out
    source, points = si.PointSource((radius, 0.42), 3.0), np.array([(0, 0.8), (0.7, 0.3)])
    solution = revolved(mesh, 1.0, walls, source, formulation, degree=degree).solve()
    assert solution.currents["walls"] == approx(-3, 1e-9)
    assert solution.potential_at(points) == approx(exact(points.T), (0.04 / 0.38) ** 2)


@every_formulation
@pytest.mark.parametrize("length", [1.0, 100.0])
def test_a_heated_wire_needs_no_short_cells(degree, formulation, length):
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (1, length)], (10, 4))
    sides = {"skin": si.Potential(plane(mesh, 0, 1))}
    solution = revolved(mesh, 1.0, sides, 4.0, formulation, degree=degree).solve()
    error = 1e-7 if degree == 2 else 3 * 0.1**2  # the exact potential is 1 - r²
    assert solution.potential_at([(0, length / 2), (0.5, length / 3)]) == approx([1, 0.75], error)
    assert solution.power == approx(2 * np.pi * length, error)


@every_formulation
def test_a_well_needs_no_thin_layers(degree, formulation):
    """Thiem's well of radius 0.1, on cells whose radii grow by a fifth and which are 10 high."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 48, 2)
    sides = {"well": si.Floating(plane(mesh, 0, 0), -1.0), "far": si.Potential(plane(mesh, 0, 1))}
    x = mesh.geometry.x
    x[:, 0], x[:, 1] = 0.1 * 1e4 ** x[:, 0], 20 * x[:, 1]
    solution = revolved(mesh, 1.0, sides, None, formulation, degree=degree).solve()
    found = [solution.potentials["well"], *solution.potential_at([(0.1, 3), (1, 7)])]
    assert found == approx(np.log([1e-4, 1e-4, 1e-3]) / (40 * np.pi), 0.2 ** (degree + 1) / 4)


def test_concentric_spheres_are_enclosed(folder):
    mesh = si.read_mesh(by_gmsh(folder / "m.msh", "half rings", 0.4, 4), curved=True).mesh
    sides = {"core": si.Potential(at_radius(mesh, 1), 1.0), "out": si.Potential(at_radius(mesh, 2))}
    found = revolved(mesh, 1.0, sides, degree=2).refine_until(1e-4)
    assert found.lower < 8 * np.pi < found.upper < 1.0001 * found.lower
    sides["coat"] = si.Interface(at_radius(mesh, 1.5), 0.9)
    found = revolved(mesh, 1.0, sides, degree=2).refine_until(1e-6)
    assert found.lower < 4 * np.pi / 0.9 < found.upper


@pytest.mark.parametrize(("inner", "tolerance"), [(0.3, 1e-4), (1e-3, 2e-2)])
def test_a_coaxial_line_is_enclosed_in_every_pass(degree, inner, tolerance):
    points, cells = arrays("quarters", 0.5)
    mesh = build((points * [1 - inner, 0.1] + [inner, 0]) * 1e-3, cells)
    sides = {"wire": si.Potential(plane(mesh, 0, inner * 1e-3), 1.0)}
    sides["shield"] = si.Potential(plane(mesh, 0, 1e-3))
    found = revolved(mesh, 1e-11, sides, degree=degree).refine_until(tolerance)
    exact = 2 * np.pi * 1e-11 * 1e-4 / -np.log(inner)
    assert all(each.lower < exact < each.upper for each in found.history)


def test_a_thin_wire_has_close_bounds_on_very_long_cells():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 60, 4)
    sides = ends(mesh)
    mesh.geometry.x[:, 0] = 1e-6 ** (1 - mesh.geometry.x[:, 0])
    lower, upper = revolved(mesh, 1.0, sides, degree=2).bounds()
    assert lower < 2 * np.pi / np.log(1e6) < upper < 1.001 * lower


def test_a_disc_on_a_large_body_is_enclosed():
    mesh, far = fan(2.0 ** np.arange(-1, 18)), 2.0**17
    sides = {"disc": si.Potential(lambda x: (x[1] == 0) & (x[0] < 1.1), 1.0)}
    sides["far"] = si.Potential(at_radius(mesh, far))
    found = revolved(mesh, 1.0, sides, degree=2).refine_until(1e-4)
    exact = 1 / (1 / 4 - 1 / (2 * np.pi * far))
    assert all(each.lower < exact < each.upper for each in found.history)
    solution = found.problem.solve()
    assert solution.potential_at((0, 2)) == approx(2 / np.pi * np.arctan(0.5), 2e-3)


@every_formulation
def test_a_rod_may_be_periodic_along_its_axis(degree, formulation):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 5, 4)
    sides = {"ends": si.Periodic(plane(mesh, 1, 0), plane(mesh, 1, 1))}
    sides["joint"] = si.Interface(plane(mesh, 1, 0.5), 1.0)
    problem = revolved(mesh, 1.0, sides, formulation=formulation, degree=degree, impressed=(0, 2))
    assert problem.solve().power == approx(2 * np.pi, 1e-8)


def test_an_update_keeps_the_axis():
    mesh = build(*arrays("quarters", 0.5))
    problem = revolved(mesh, 1.0, ends(mesh, 1))
    mesh.geometry.x[:, 0] += 1
    problem.update()
    assert problem.solve().power == approx(3 * np.pi, 1e-9)


def test_what_cannot_be_revolved_is_refused():
    points, cells = arrays("quarters", 0.5)
    mesh = build(points, cells)
    across = {"sides": si.Periodic(plane(mesh, 0, 0), plane(mesh, 0, 1))}
    for arguments, message in [
        ((build(points - [0.01, 0], cells),), "crosses the axis"),
        ((quarters(3),), "needs a mesh of triangles"),
        ((mesh, 1.0, ends(mesh)), "'a' lies on the axis"),
        ((mesh, 1.0, across), "only along its axis"),
        ((mesh, 1.0, ends(mesh, 1), None, "dvp"), "cannot express a body of revolution"),
    ]:
        with pytest.raises(ValueError, match=message):
            revolved(*arguments)
