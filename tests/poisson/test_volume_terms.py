"""Point sources, impressed fields and reactions, against exact solutions and DOLFINx."""

import warnings

import dolfinx
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from meshes import COMM, PARTITIONS, boundary, by_gmsh, ends, plane, small, unstructured
from support import (
    DIRECT,
    approx,
    assembled,
    function,
    gathered,
    integral,
    norm,
    num_cells,
    order,
    sparse,
    step,
)

import dolfinx_sparseinv as si

every_formulation = pytest.mark.parametrize("formulation", ["dsp", "mh", "sp"])


@every_formulation
@pytest.mark.parametrize("partition", PARTITIONS)
def test_a_point_counts_once_wherever_it_lies(formulation, degree, partition):
    mesh = small(3, partition)
    points = [(0.5, 0, 0), (0.5, 0.5, 0.5), (0.5, 0.3, 1), (0.2, 0.7, 0.4), (0.9, 0.1, 0.3)]
    wells = si.PointSource(points, [1, 2, 4, 8, -3])
    with si.PoissonProblem(
        mesh, 2.0, ends(mesh), [wells, 6.0], formulation, degree=degree
    ) as problem:
        currents = problem.solve({"a": 0}).currents
    # By reciprocity with the potential x, which every formulation has exactly.
    to_b = np.array(points)[:, 0] @ wells.strengths + 3
    assert currents == approx({"a": to_b - 18, "b": -to_b}, 1e-9)


@every_formulation
def test_a_point_against_the_fundamental_solution(formulation, degree):
    mesh, centre = unstructured(size=0.1 * degree), np.array([0.47, 0.52, 0.44])

    def exact(x):
        return 3 / (8 * np.pi * np.linalg.norm(x.T - centre, axis=1))

    # DOLFINx's users give points on one rank.
    well = si.PointSource(centre if COMM.rank == 0 else [], 3.0)
    walls = {"far": si.Potential(boundary(mesh), exact)}
    solution = si.PoissonProblem(mesh, 2.0, walls, well, formulation, degree=degree).solve()
    x = ufl.SpatialCoordinate(mesh) - ufl.as_vector(centre)
    r = ufl.sqrt(ufl.real(ufl.dot(x, x)))
    shell, dx = ufl.exp(-(((r - 0.4) / 0.08) ** 2)), ufl.dx(domain=mesh, degree=5)
    expected = integral(mesh, 3 / (8 * np.pi * r) * shell, dx)
    assert integral(mesh, solution.potential * shell, dx) == approx(expected, 0.02 / degree**2)
    assert solution.currents["far"] == approx(-3, 1e-9)


@every_formulation
@pytest.mark.filterwarnings("ignore:curved cells")
def test_a_dipole_in_a_conducting_ball(folder, formulation, degree):
    mesh = si.read_mesh(by_gmsh(folder / "a.msh", "ball", 0.09, 2), curved=True).mesh
    radius, height, gap = 0.6, 0.21, 1e-4
    dipole = si.PointSource(
        [(0, 0, height + gap / 2), (0, 0, height - gap / 2)], [1 / gap, -1 / gap]
    )
    potential = (
        si.PoissonProblem(mesh, 0.33, {}, dipole, formulation, degree=degree).solve().potential
    )
    x, ds = ufl.SpatialCoordinate(mesh), ufl.ds(domain=mesh, degree=6)
    cosine = x[2] / ufl.sqrt(ufl.real(ufl.dot(x, x)))
    legendre = [cosine, (3 * cosine**2 - 1) / 2, (5 * cosine**3 - 3 * cosine) / 2]
    # On the surface the series is the sum of (2 n + 1) (b / R)^(n - 1) P_n / (4 pi sigma R^2).
    found = [integral(mesh, potential * each, ds) for each in legendre]
    expected = (height / radius) ** np.arange(3) / 0.33
    print(formulation, degree, num_cells(mesh), (found - expected) / expected[0])
    # P1 has one gradient in a cell, so it misplaces a dipole by a part of the cell's size.
    slack = 0.09 / radius if (formulation, degree) == ("sp", 1) else 0.02 / degree
    assert found == approx(expected, 0, slack * expected[0])


@every_formulation
@pytest.mark.parametrize("contrast", [30.0, 1e5, 1e12])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_layered_column_is_at_rest(formulation, degree, contrast, dim):
    mesh = small(dim)
    boundaries = {"top": si.Potential(plane(mesh, 0, 0.0)), "floor": si.Flux(plane(mesh, 0, 1.0))}

    def weight(x):
        return np.outer(np.eye(dim)[0], np.where(x[0] < 0.5, 3.0, 7.0))

    problem = si.PoissonProblem(
        mesh, step(contrast), boundaries, None, formulation, impressed=weight, degree=degree
    )
    solution, x = problem.solve(), ufl.SpatialCoordinate(mesh)[0]
    # Ten nodes each round a potential of up to 5, and their functions have slopes of about 10.
    assert norm(mesh, solution.flux) < 1e-10 + 500 * np.finfo(float).eps * contrast
    assert solution.potentials["floor"] == approx(5.0, 1e-9)
    assert integral(mesh, solution.potential) == approx(2.0, 1e-9)
    assert problem.solve({"floor": 2.0}).currents["top"] == approx(-2.0, 1e-7)
    exact = ufl.max_value(3 * ufl.real(x), 7 * ufl.real(x) - 2)
    if degree == 1 and formulation != "sp":  # each cell has the mean
        exact = function(
            solution.potential.function_space, lambda x: np.maximum(3 * x[0], 7 * x[0] - 2)
        )
    assert norm(mesh, solution.potential - exact) < 1e-8
    points = np.random.default_rng(0).uniform(size=(20, dim))
    assert solution.potential_at(points) == approx(
        np.maximum(3 * points, 7 * points - 2)[:, 0], 0, 1e-8
    )


@every_formulation
def test_a_fluid_rests_in_curved_cells(formulation):
    mesh = small(3, order=2)
    walls = {"top": si.Potential(plane(mesh, 0, 0.0), lambda x: np.dot((1, 2, 3), x))}
    problem = si.PoissonProblem(
        mesh, (1, 5, 2), walls, None, formulation, degree=2, impressed=(1, 2, 3)
    )
    solution = problem.solve()
    assert norm(mesh, solution.flux) < 1e-10
    assert abs(solution.power) < 1e-20


@every_formulation
def test_an_impressed_field_drives_a_current_through_a_good_conductor(formulation, degree):
    mesh = small(3)
    problem = si.PoissonProblem(
        mesh, step(1e14), ends(mesh), None, formulation, impressed=(4, 0, 0), degree=degree
    )
    solution = problem.solve()
    assert solution.currents == approx({"a": 10.0, "b": -10.0}, 1e-7)
    assert solution.power == approx(50.0, 1e-7)


def by_dolfinx(mesh, formulation, degree, k, r, g, f):
    """The potential and the flux with no boundary data, from the textbook's forms."""

    def load(form):
        vector = fem.assemble_vector(fem.form(form))
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return np.concatenate(COMM.allgather(vector.array[: vector.index_map.size_local])).real

    if formulation == "sp":
        V = fem.functionspace(mesh, ("Lagrange", degree))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        A = assembled((ufl.inner(k * ufl.grad(u), ufl.grad(v)) + ufl.inner(r * u, v)) * ufl.dx)
        b = load((ufl.inner(k * g, ufl.grad(v)) + ufl.inner(f, v)) * ufl.dx)
        u = function(V, scipy.sparse.linalg.spsolve(sparse(A), b))
        return u, -k * (ufl.grad(u) - g)
    V, Q = fem.functionspace(mesh, ("RT", degree)), fem.functionspace(mesh, ("DG", degree - 1))
    j, w, u, v = (kind(space) for space in (V, Q) for kind in (ufl.TrialFunction, ufl.TestFunction))
    M, D, R = (
        sparse(assembled(ufl.inner(*pair) * ufl.dx))
        for pair in ((j / k, w), (ufl.div(j), v), (r * u, v))
    )
    b = np.append(load(ufl.inner(g, w) * ufl.dx), load(ufl.inner(f, v) * ufl.dx))
    x = scipy.sparse.linalg.spsolve(scipy.sparse.bmat([[M, -D.T], [D, R]], "csc"), b)
    return function(Q, x[M.shape[0] :]), function(V, x)


@pytest.mark.parametrize("formulation", ["mh", "sp"])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("partition", PARTITIONS[2:])
def test_all_terms_equal_dolfinx(formulation, degree, dim, partition):
    mesh = small(dim, partition)
    x = ufl.SpatialCoordinate(mesh)
    r, f, g = 5 + 20 * x[0], x[1] ** 2, ufl.as_vector([x[1], -2 * x[0], x[0]][:dim])
    walls = {"all": si.Potential(boundary(mesh))} if formulation == "mh" else {}
    ours = si.PoissonProblem(
        mesh, 2.0, walls, f, formulation, reaction=r, impressed=g, degree=degree
    ).solve()
    u, j = by_dolfinx(mesh, formulation, degree, 2.0, r, g, f)
    assert norm(mesh, ours.potential - u) < 1e-9 * norm(mesh, u)
    if formulation == "mh" or degree == 2:
        assert norm(mesh, ours.flux - j, 4) < 1e-9 * norm(mesh, j)
        assert ours.power == approx(integral(mesh, ufl.inner(j, j) / 2 + r * u**2), 1e-9)


@every_formulation
def test_a_heat_mode_decays_at_the_expected_order(formulation, degree):
    errors, cells, dt, steps = [], [], 0.01, 5
    for size in (0.12, 0.06):
        mesh = unstructured("square", size)
        x = ufl.SpatialCoordinate(mesh)
        u = mode = ufl.sin(np.pi * x[0]) * ufl.cos(np.pi * x[1])
        with si.PoissonProblem(
            mesh, 1.0, ends(mesh), None, formulation, reaction=1 / dt, degree=degree
        ) as heat:
            for _ in range(steps):
                u = heat.solve({"a": 0}, source=u / dt).potential
        exact = mode / (1 + 2 * np.pi**2 * dt) ** steps
        errors.append(norm(mesh, u - exact, 6))
        cells.append(num_cells(mesh))
    assert order(errors, cells, 2) == approx(degree + (formulation == "sp"), 0, 0.2)


@every_formulation
@pytest.mark.parametrize("reaction", [1e-20, 1e-9, 1e-4, 1.0, 1e9])
@pytest.mark.parametrize("options", [None, DIRECT], ids=["default", "direct"])
def test_a_reaction_alone_holds_a_body(formulation, degree, reaction, options):
    mesh = small(3)
    feed = {"in": si.Floating(plane(mesh, 0, 0.0), 2.0)}
    problem = si.PoissonProblem(
        mesh, 1.0, feed, 1.0, formulation, reaction=reaction, petsc_options=options, degree=degree
    )
    assert integral(mesh, problem.solve().potential) == approx(3 / reaction, 1e-7)


@every_formulation
@pytest.mark.parametrize("contrast", [1e5, 1e18])
def test_an_absorbing_conductor_behind_a_poor_one(formulation, degree, contrast):
    mesh = small(3)
    problem = si.PoissonProblem(
        mesh,
        step(contrast),
        {"a": ends(mesh)["a"]},
        None,
        formulation,
        reaction=lambda x: 4.0 * (x[0] > 0.5),
        degree=degree,
    )
    # Two conductances of 2 in series.
    assert problem.solve().currents["a"] == approx(1.0, 1e-7 + 1 / contrast)
    assert problem.conductance_matrix(["a"]) == approx(1.0, 1e-7 + 1 / contrast)


def test_a_reaction_is_read_once_and_updated():
    mesh = small(2)
    rate = fem.Constant(mesh, dolfinx.default_scalar_type(2))
    problem = si.PoissonProblem(mesh, 1.0, {}, 8.0, reaction=rate)
    rate.value = 4
    with pytest.warns(UserWarning, match="the reaction changed"):
        assert gathered(problem.solve().potential) == approx(4.0, 1e-9)
    problem.update()
    assert gathered(problem.solve().potential) == approx(2.0, 1e-9)
    problem.update(reaction=8.0)
    assert gathered(problem.solve().potential) == approx(1.0, 1e-9)


@pytest.mark.parametrize(
    ("given", "action", "cause"),
    [
        ({"reaction": 1.0}, "bounds", "do not cover a problem with a reaction"),
        ({"impressed": (1, 0, 0)}, "bounds", "do not cover a problem with an impressed"),
        ({"reaction": lambda x: x[0] - 0.5}, "solve", "reaction is negative"),
        ({"reaction": np.nan}, "solve", "reaction is not finite"),
        ({"impressed": 1.0}, "solve", "impressed field has the shape"),
        ({"reaction": 1.0, "formulation": "vp"}, "solve", "cannot express a reaction"),
        ({"impressed": (1, 0, 0), "formulation": "dvp"}, "solve", "cannot express an impressed"),
        ({"source": si.PointSource((0.5, 0.5, 0.5)), "formulation": "vp"}, "solve", "a source"),
        ({"source": si.PointSource((2, 0, 0))}, "solve", r"\(2, 0, 0\) is outside"),
        ({"source": si.PointSource((0, 0, 0), [1, 2])}, "solve", "1 points and 2 strengths"),
        ({"source": si.PointSource((0, 0, 0), np.inf)}, "solve", "must be finite"),
        ({"source": si.PointSource([])}, "solve", "no points"),
    ],
)
def test_what_is_refused(given, action, cause):
    mesh = small(3)
    with pytest.raises(ValueError, match=cause):
        getattr(si.PoissonProblem(mesh, 1.0, ends(mesh), **given), action)()


@every_formulation
def test_a_step_that_is_short_for_the_mesh_is_pointed_out(formulation):
    mesh = unstructured("square", 0.1)
    hot = {"hot": si.Potential(plane(mesh, 0, 0.0), 393.0)}
    with warnings.catch_warnings(action="error"):
        si.PoissonProblem(mesh, 1.0, hot, 293e2, formulation, degree=2, reaction=1e2).solve()
    with pytest.warns(UserWarning, match="exact one cannot pass 293: .*short for the mesh"):
        si.PoissonProblem(mesh, 1.0, hot, 293e5, formulation, degree=2, reaction=1e5).solve()


@pytest.mark.parametrize("term", ["flux", "contact", "impressed"])
@pytest.mark.parametrize("is_ufl", [False, True])
def test_a_term_that_the_mesh_cannot_see_is_pointed_out(term, is_ufl):
    mesh = small(3)

    def solve(waist):
        def beam(x, maths=np):
            return maths.exp(-((x[1] - 0.43) ** 2 + (x[2] - 0.52) ** 2) / waist**2)

        spot, side = beam(ufl.SpatialCoordinate(mesh), ufl) if is_ufl else beam, plane(mesh, 0, 0.0)
        field = ufl.as_vector([spot, 0, 0]) if is_ufl else lambda x: np.outer([1, 0, 0], beam(x))
        warm = 293 + spot if is_ufl else lambda x: 293 + beam(x)
        given = {"flux": si.Flux(side, spot), "contact": si.Potential(side, warm, 1.0)}
        boundaries = {"b": ends(mesh)["b"], "a": given.get(term, si.Potential(side))}
        si.PoissonProblem(
            mesh, 1.0, boundaries, impressed=field if term == "impressed" else None
        ).solve()

    with warnings.catch_warnings(action="error"):
        solve(0.5)
    with pytest.warns(UserWarning, match="too narrow for the mesh"):
        solve(0.04)
