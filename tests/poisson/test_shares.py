"""Where the energy is."""

import dolfinx
import numpy as np
import pytest
import ufl
from meshes import arrays, build, ends, plane, quarters
from support import approx, function, integral, random_tensors, space, step

import dolfinx_sparseinv as si


@pytest.mark.parametrize("formulation", ["dsp", "mh", "sp", "vp", "dvp"])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("method", ["hybrid", "piecewise"])
def test_a_layered_capacitor_has_exact_shares(formulation, dim, method):
    mesh = quarters(dim)
    solution = si.PoissonProblem(mesh, step(4.0), ends(mesh), None, formulation, method).solve()
    # Each rank lists its ghosts too, and the material is the same across y = 0.5.
    quarter = dolfinx.mesh.locate_entities(mesh, dim, lambda x: (x[:2] < 0.5001).all(axis=0))
    assert solution.power_in(quarter) == approx(0.4 * solution.power, 1e-8)
    assert solution.power_in(lambda x: x[0] > 0.5) == approx(0.2 * solution.power, 1e-8)
    assert solution.power_in([]) == 0


@pytest.mark.parametrize("formulation", ["dsp", "mh", "sp"])
@pytest.mark.parametrize(("dim", "axisymmetric"), [(2, False), (2, True), (3, False)])
@pytest.mark.parametrize("seed", range(4))
def test_the_parts_add_up_to_the_work_that_is_done(degree, formulation, dim, axisymmetric, seed):
    rng, mesh = np.random.default_rng(seed), quarters(dim)
    ohms = 10.0 ** rng.uniform(-3, 3, 4)
    sides = {
        "a": si.Potential(plane(mesh, 1, 0), 2.0, ohms[0]),
        "b": si.Floating(plane(mesh, 1, 1), 0.7, ohms[1]),
        "heater": si.Flux(plane(mesh, 0, 1), 0.3),
        "x": si.Interface(plane(mesh, 0, 0.5), ohms[2]),
        "y": si.Interface(plane(mesh, 1, 0.5), ohms[3]),
    }
    sigma = random_tensors(mesh, seed) if seed % 2 else 3.0
    options = {"degree": degree, "reaction": seed // 2, "axisymmetric": axisymmetric}
    solution = si.PoissonProblem(mesh, sigma, sides, None, formulation, **options).solve()
    work = sum(solution.potentials[name] * current for name, current in solution.currents.items())
    parts = [solution.power_in(lambda x, s=s: s * (x[0] + x[1] - 0.81) > 0) for s in (1, -1)]
    assert solution.power == approx(work, 1e-7)
    assert sum(parts) + sum(solution.contact_powers.values()) == approx(work, 1e-7)


def test_a_share_is_the_integral_of_the_flux(degree):
    mesh = quarters(3)
    sides = {
        "a": si.Potential(plane(mesh, 0, 0), 1.0),
        "b": si.Potential(plane(mesh, 1, 1), 0, 0.1),
    }
    solution = si.PoissonProblem(mesh, 2.0, sides, 1.0, "mh", degree=degree).solve()
    inside = function(space(mesh, "DG"), lambda x: 1.0 * (x[2] < 0.4))
    expected = integral(mesh, inside * ufl.dot(solution.flux, solution.flux) / 2)
    assert solution.power_in(lambda x: x[2] < 0.4) == approx(expected, 1e-8)


def test_refinement_goes_on_until_a_film_on_an_electrode_has_settled():
    """Its share grows toward the electrode's edge, on a scale that the bounds hardly need."""
    mesh = build(*arrays("quarters", 0.5))
    sides = ends(mesh) | {"a": si.Potential(lambda x: (x[0] == 0) & (x[1] < 0.51), 1.0, 1e-3)}
    problem = si.PoissonProblem(mesh, 1.0, sides, degree=2)

    def share(*arguments, **options):
        solution = problem.refine_until(*arguments, **options).problem.solve()
        return solution.contact_powers["a"] / solution.power

    assert share(1e-2, regions=[]) == approx(converged := share(1e-6), 0.02)
    assert share(1e-2) != approx(converged, 0.05)


def test_a_crack_that_stops_all_current_leaves_no_share_to_settle():
    mesh = quarters(2)
    sides = ends(mesh) | {"crack": si.Interface(plane(mesh, 0, 0.5), np.inf)}
    found = si.PoissonProblem(mesh, 1.0, sides).refine_until(1e-3, regions=[lambda x: x[0] < 0.5])
    assert [tuple(each[1:]) for each in found.history] == [(0, 0)]


def test_refinement_goes_on_until_a_small_share_has_settled():
    """Two electrodes lie along one end of a strip, whose far half has little of the energy."""
    points, cells = arrays("quarters", 0.5)
    mesh = build(points * [2, 1], cells)
    sides = {"a": si.Potential(lambda x: (x[0] == 0) & (x[1] < 0.51), 1.0, 0.5)}
    sides["b"] = si.Potential(lambda x: (x[0] == 0) & (x[1] > 0.49), 0.0, 0.5)
    problem = si.PoissonProblem(mesh, 1.0, sides)
    # By separation of variables, with the cosine series of the step between the electrodes.
    k = np.pi * np.arange(1, 100_000, 2)
    slopes = k * np.tanh(2 * k)
    amplitudes = 2 / k / (1 + slopes / 2)
    power = 0.5 - np.sum(4 / k**2 / (1 + slopes / 2))
    exact = amplitudes[0] ** 2 * np.pi * np.sinh(2 * np.pi) / (4 * np.cosh(2 * np.pi) ** 2) / power

    def far_half(x):
        return x[0] > 1

    def error(found):
        solution = found.problem.solve()
        return abs(solution.power_in(far_half) / solution.power / exact - 1)

    plain, watched = problem.refine_until(3e-3), problem.refine_until(3e-3, regions=[far_half])
    assert error(watched) < 1e-2 < error(plain)
    with pytest.warns(UserWarning, match="shares have not settled"):
        problem.refine_until(3e-3, max_cells=plain.history[-1].cells, regions=[far_half])
