"""Every steady term with every other, on a bar whose potential is linear in each half."""

import itertools

import numpy as np
import pytest
from meshes import plane, small
from support import approx

import dolfinx_sparseinv as si

TERMS = [
    "contrast",
    "tensor",
    "impressed",
    "reaction",
    "contacts",
    "sheet",
    "flux",
    "floating",
    "points",
]


@pytest.mark.parametrize("formulation", ["dsp", "mh", "sp"])
@pytest.mark.parametrize("terms", [*itertools.combinations(TERMS, 2), TERMS], ids="+".join)
def test_terms_together_give_the_exact_potential(formulation, degree, terms):
    check_terms(formulation, degree, terms)


@pytest.mark.every_case
@pytest.mark.parametrize("terms", [("tensor", "contacts"), TERMS], ids="+".join)
def test_multigrid_stays_definite_on_scattered_cells(terms):
    check_terms("sp", 1, terms)


def check_terms(formulation, degree, terms):
    has, mesh = {term: term in terms for term in TERMS}, small(2)
    sigma = np.array([2.0, 2e9 if has["contrast"] else 5.0])
    g = np.array([0.7, -0.4]) * has["impressed"]
    z, fed = 0.3 * has["contacts"], 0.6 * has["sheet"]
    # From a potential of 4 at the left electrode, with a unit current into the bar.
    currents = np.array([1, 1 + fed])
    slopes, jumps = g - currents / sigma, z * currents * has["sheet"]
    sheet = 4 - z + slopes[0] / 2 - jumps[0]
    starts = np.array([4 - z, sheet - jumps[1] - slopes[1] / 2])
    right = starts[1] + slopes[1]

    def half(x):
        return (x[0] > 0.5).astype(int)

    def exact(x):
        return starts[half(x)] + slopes[half(x)] * x[0]

    def reaction(x):
        return has["reaction"] * (3.0 - half(x))

    last = plane(mesh, 0, 1.0)
    boundaries = {
        "a": si.Potential(plane(mesh, 0, 0.0), 4.0, z),
        "b": si.Potential(last, right - z * currents[1], z),
    }
    if has["flux"]:
        boundaries["b"] = si.Flux(last, -currents[1])
    if has["floating"]:
        name, current = ("a", 1.0) if has["flux"] and has["reaction"] else ("b", -currents[1])
        boundaries[name] = si.Floating(boundaries[name].facets, current, z)
    if has["sheet"]:
        boundaries["sheet"] = si.Floating(plane(mesh, 0, 0.5), fed, z)
    with si.PoissonProblem(
        mesh,
        lambda x: np.outer([1, 7 if has["tensor"] else 1], sigma[half(x)]),
        boundaries,
        (lambda x: reaction(x) * exact(x)) if has["reaction"] else None,
        formulation,
        degree=degree,
        reaction=reaction if has["reaction"] else None,
        impressed=(lambda x: np.outer([1, 0], g[half(x)])) if has["impressed"] else None,
    ) as problem:
        solution, points = problem.solve(), np.random.default_rng(0).uniform(size=(20, 2))
        assert solution.potential_at(points) == approx(exact(points.T), 0, 1e-6)
        assert solution.currents["a"] == approx(1, 1e-6)
        if has["points"]:  # by reciprocity with the same problem, driven by "a" alone
            well = si.PointSource((0.3, 0.4), 2.0)
            added = (
                problem.solve(source=[well, problem.source]).currents["a"] - solution.currents["a"]
            )
            values = dict.fromkeys(boundaries, 0.0) | {"a": 1.0}
            problem.impressed = None
            share = problem.solve(values, source=None).potential_at((0.3, 0.4))
            if not isinstance(boundaries["a"], si.Floating):
                assert added == approx(
                    -2 * share, 1e-6 if degree == 2 or not has["reaction"] else 0.3**2
                )
