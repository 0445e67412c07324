"""Poisson problems at degree 2, on straight and curved cells."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from meshes import boundary, by_gmsh, ends, plane, small, unstructured
from support import (
    TENSOR,
    approx,
    assembled,
    distance,
    gathered,
    integral,
    norm,
    num_cells,
    order,
    random_tensors,
    sparse,
    zero_on,
)

import dolfinx_sparseinv as si

every_formulation = pytest.mark.parametrize("formulation", ["dsp", "mh", "sp"])


def load_of(form):
    load = fem.Function(form.arguments()[0].ufl_function_space())
    fem.assemble_vector(load.x.array, fem.form(form))
    load.x.scatter_reverse(dolfinx.la.InsertMode.add)
    return gathered(load).real


@pytest.mark.parametrize(("dim", "geometry"), [(2, 2), (3, 1)])
def test_dsp_is_the_system_of_the_sparse_inverse_and_mh_is_dolfinx_mixed_method(dim, geometry):
    mesh = small(dim, order=geometry)
    K, x, n = random_tensors(mesh), ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    V, Q = fem.functionspace(mesh, ("RT", 2)), fem.functionspace(mesh, ("DG", 1))
    q, r, v = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TestFunction(Q)
    held = np.union1d(plane(mesh, 0, 0.0), plane(mesh, 0, 1.0))
    bcs, source = [zero_on(V, np.setdiff1d(boundary(mesh), held))], 3 * x[0] * x[1]
    D = sparse(assembled(ufl.inner(ufl.div(q), v) * ufl.dx, bcs))
    free = abs(D).sum(axis=0).A1 > 0
    drive = load_of(-ufl.inner(x[1] * n, r) * ufl.ds) * free
    f = load_of(ufl.inner(source, v) * ufl.dx)
    mass = sparse(assembled(ufl.inner(ufl.inv(K) * q, r) * ufl.dx(degree=8), bcs))
    for formulation, H in (
        ("dsp", sparse(si.assemble_inverse_mass(V, ufl.inv(K), bcs=bcs)).toarray()),
        ("mh", np.linalg.inv(mass.toarray())),
    ):
        u = np.linalg.solve(D @ H @ D.T, f - D @ H @ drive)
        boundaries = {"ends": si.Potential(held, lambda x: x[1])}
        solution = si.PoissonProblem(mesh, K, boundaries, source, formulation, degree=2).solve()
        assert distance(gathered(solution.potential), u) < 1e-8
        assert distance(gathered(solution.flux), flux := H @ (drive + D.T @ u)) < 1e-8
        assert solution.power == approx(flux @ np.linalg.solve(H, flux), 1e-8)


@pytest.mark.parametrize(("dim", "geometry"), [(2, 2), (3, 1)])
def test_sp_is_dolfinx_p2(dim, geometry):
    """With the same rules, which on curved cells are of degree 8, and 5 for a callable."""
    mesh = small(dim, "one-empty", geometry)
    K, V, x = random_tensors(mesh), fem.functionspace(mesh, ("P", 2)), ufl.SpatialCoordinate(mesh)
    u, v, wall = ufl.TrialFunction(V), ufl.TestFunction(V), plane(mesh, 0, 0.0)
    form = ufl.inner(K * ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=8)
    A = sparse(assembled(form, [zero_on(V, wall)]))
    for source, dx in ((x[1], ufl.dx), (lambda x: x[1], ufl.dx(degree=5))):
        load = load_of(ufl.inner(x[1], v) * dx) * (A.diagonal() != 1)
        problem = si.PoissonProblem(mesh, K, {"a": si.Potential(wall)}, source, "sp", degree=2)
        assert (
            distance(gathered(problem.solve().potential), scipy.sparse.linalg.spsolve(A, load))
            < 1e-9
        )


@every_formulation
@pytest.mark.parametrize("dim", [2, 3])
def test_a_linear_flux_is_exact_with_every_kind_of_boundary(formulation, dim):
    mesh, K = small(dim), TENSOR[:dim, :dim]
    hessian = np.array([[1.0, 2, 0], [2, -2, 1], [0, 1, 0.5]])[:dim, :dim]

    def potential(x):
        return np.einsum("ip,ij,jp->p", x[:dim], hessian, x[:dim]) / 2

    def along_x(x):
        return -(K @ hessian @ x[:dim])[0]

    left, right = plane(mesh, 0, 0.0), plane(mesh, 0, 1.0)
    boundaries = {
        "fed": si.Flux(left, along_x),
        "contact": si.Potential(right, lambda x: potential(x) - 0.3 * along_x(x), 0.3),
        "held": si.Potential(np.setdiff1d(boundary(mesh), np.union1d(left, right)), potential),
    }
    problem = si.PoissonProblem(mesh, K, boundaries, -np.trace(K @ hessian), formulation, degree=2)
    solution, middle = problem.solve(), np.full((3, 1), 0.5)
    exact = -ufl.as_matrix((K @ hessian).tolist()) * ufl.SpatialCoordinate(mesh)
    assert norm(mesh, solution.flux - exact) < 1e-8
    middle[0] = 1
    assert solution.currents["contact"] == approx(-along_x(middle)[0], 1e-8)
    assert sum(solution.currents.values()) == approx(np.trace(K @ hessian), 1e-8)


@every_formulation
@pytest.mark.one_rank
def test_fvca6_converges_at_second_order_in_few_iterations(formulation):
    def potential(x, sin=np.sin):
        return 1 + sin(np.pi * x[0]) * sin(np.pi * (x[1] + 1 / 2)) * sin(np.pi * (x[2] + 1 / 3))

    rows = []
    for size in (0.2, 0.12, 0.08):
        mesh = unstructured(size=size)
        u = potential(ufl.SpatialCoordinate(mesh), ufl.sin)
        flux = -ufl.as_matrix(TENSOR.tolist()) * ufl.grad(u)
        walls = si.Potential(boundary(mesh), potential)
        solution = si.PoissonProblem(
            mesh, TENSOR, {"all": walls}, ufl.div(flux), formulation, degree=2
        ).solve()
        errors = norm(mesh, solution.potential - u, 5), norm(mesh, solution.flux - flux, 5)
        rows.append((num_cells(mesh), solution.iterations, *errors))
    cells, iterations, *errors = np.transpose(rows)
    print(formulation, iterations, [order(each, cells) for each in errors])
    assert min(order(each, cells) for each in errors) > 1.9
    assert iterations[-1] < min(60, 1.1 * iterations[1])


@every_formulation
def test_a_coefficient_that_varies_in_cells_is_followed(formulation):
    mesh = unstructured("square", 0.2)
    problem = si.PoissonProblem(
        mesh, lambda x: np.exp(x[0]), ends(mesh), None, formulation, degree=2
    )
    (lower, upper), exact = problem.bounds(), 1 / (1 - np.exp(-1))
    assert problem.solve().power == approx(exact, 3e-6)
    assert exact * (1 - 1e-5) < lower < exact * (1 + 1e-12) < upper < exact * (1 + 1e-5)


@every_formulation
def test_the_curved_cells_of_an_annulus(formulation, folder):
    data = si.read_mesh(by_gmsh(folder / "annulus.msh", "annulus", 0.15, 3), curved=True)
    mesh = data.mesh
    outer = dolfinx.mesh.locate_entities(data.mesh, 1, lambda x: np.hypot(*x[:2]) > 0.999)
    inner = np.setdiff1d(data.facets("boundary"), outer)
    exact = 2 * np.pi / np.arccosh((1 + 0.4**2 - 0.1**2) / 0.8)
    boundaries = {"inner": si.Floating(inner, exact), "outer": si.Potential(outer)}
    with si.PoissonProblem(mesh, 1.0, boundaries, None, formulation, degree=2) as problem:
        solution, (lower, upper) = problem.solve(), problem.bounds("inner")
    assert solution.potentials["inner"] == approx(1, 3e-4)
    assert exact * (1 - 3e-4) < lower < exact < upper < exact * (1 + 3e-4)
    assert integral(mesh, ufl.inner(solution.flux, solution.flux)) == approx(exact, 1e-3)
    boundaries["inner"] = si.Flux(inner, 1.0)
    fed = si.PoissonProblem(mesh, 1.0, boundaries, 2.0, formulation, degree=2).solve()
    assert -fed.currents["outer"] == approx(0.8 * np.pi + 2 * 0.84 * np.pi, 1e-5)
    with pytest.warns(UserWarning, match="straightened.*Degree 2"):
        si.PoissonProblem(mesh, 1.0, boundaries)


def test_a_sheet_with_a_contact_and_a_rim_gives_the_serial_answer_within_its_bounds():
    found = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        mesh = unstructured("fin", 0.5, "scattered-ghosted", comm)
        fin = dolfinx.mesh.locate_entities(
            mesh, 2, lambda x: np.isclose(x[2], 0.5) & (abs(x[:2] - 0.5).max(axis=0) < 0.3)
        )
        boundaries = {"fin": si.Potential(fin, 1, 2.0), "ground": si.Potential(plane(mesh, 2, 0.0))}
        found.append([si.PoissonProblem(mesh, 1.0, boundaries, degree=k).bounds() for k in (1, 2)])
    (lowest, highest), (lower, upper) = found[0]
    assert np.array(found[0]) == approx(np.array(found[1]), 1e-8)
    assert lowest < lower < upper < highest


def test_what_degree_2_cannot_do_is_refused():
    mesh = small(2)
    with pytest.raises(ValueError, match='"vp" has no degree 2'):
        si.PoissonProblem(mesh, formulation="vp", degree=2)
    for solver in (si.PoissonProblem, si.MaxwellSolver):
        with pytest.raises(ValueError, match="degree must be 1 or 2"):
            solver(mesh, degree=3)


def test_a_boundary_value_that_cannot_be_evaluated_in_cells_is_refused():
    mesh = small(2)
    sides = ends(mesh) | {"a": si.Flux(plane(mesh, 0, 0.0), 1 / ufl.FacetArea(mesh))}
    with pytest.raises(ValueError, match="holds FacetArea"):
        si.PoissonProblem(mesh, 1.0, sides).solve()
