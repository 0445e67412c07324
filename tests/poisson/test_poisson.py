"""The formulations against exact solutions and against DOLFINx."""

import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from meshes import COMM, PARTITIONS, arrays, boundary, build, plane, unstructured
from support import (
    TENSOR,
    approx,
    assembled,
    cellwise,
    distance,
    function,
    gathered,
    integral,
    norm,
    num_cells,
    order,
    random_tensors,
    space,
    sparse,
    step,
    zero_on,
)

import dolfinx_sparseinv as si

FORMULATIONS = ["dsp", "mh", "sp", "vp", "dvp"]
EXACT_RESISTOR = 10.23409256 / 8


def between(mesh, axis=0, low=0.0, high=1.0):
    return {
        "a": si.Potential(plane(mesh, axis, low), 1.0),
        "b": si.Potential(plane(mesh, axis, high), 0.0),
    }


@pytest.mark.parametrize("contrast", [1.0, 100.0, 1e6, 1e-6])
@pytest.mark.parametrize(
    ("formulation", "method"),
    [(name, "hybrid") for name in FORMULATIONS] + [("dsp", "piecewise"), ("dvp", "piecewise")],
)
def test_series_and_parallel_patch_tests(formulation, method, contrast):
    mesh = unstructured("halves", 0.3)
    for axis, exact in ((0, 2 / (1 + 1 / contrast)), (1, (1 + contrast) / 2)):
        with si.PoissonProblem(
            mesh, step(contrast), between(mesh, axis), formulation=formulation, method=method
        ) as problem:
            solution = problem.solve()
        assert solution.currents == approx({"a": exact, "b": -exact}, 1e-8)
        assert solution.power == approx(exact, 1e-8)


def test_average_is_not_exact_across_a_jump():
    mesh = unstructured("halves", 0.3)
    solution = si.PoissonProblem(mesh, step(100.0), between(mesh), method="average").solve()
    assert abs(solution.power / (200 / 101) - 1) > 0.01


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("partition", PARTITIONS)
def test_fields_of_a_uniform_current(formulation, partition):
    mesh = unstructured(partition=partition)
    solution = si.PoissonProblem(mesh, (2, 3, 4), between(mesh), formulation=formulation).solve()
    exact = function(solution.potential.function_space, lambda x: 1 - x[0])
    assert np.allclose(solution.potential.x.array, exact.x.array, atol=1e-9)
    assert norm(mesh, solution.flux - ufl.as_vector([2, 0, 0])) < 1e-9


@pytest.mark.parametrize("formulation", FORMULATIONS[:3])
def test_a_linear_potential_gives_each_side_its_current(formulation):
    mesh, gradient = unstructured(partition="scattered-ghosted"), np.array([1.0, -2.0, 0.5])
    flux = -TENSOR @ gradient
    boundaries = {
        (axis, end): si.Potential(plane(mesh, axis, end), lambda x: gradient @ x)
        for axis in range(3)
        for end in (0, 1)
    }
    boundaries[2, 1] = si.Flux(plane(mesh, 2, 1), -flux[2])
    solution = si.PoissonProblem(mesh, TENSOR, boundaries, formulation=formulation).solve()
    for (axis, end), current in solution.currents.items():
        assert current == approx(flux[axis] * (1 - 2 * end), 1e-9, abs=1e-10)
        assert solution.potentials[axis, end] == approx(
            gradient.sum() / 2 + gradient[axis] * (end - 0.5), 1e-9, abs=1e-10
        )
    assert solution.power == approx(-flux @ gradient, 1e-9)


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize(("length", "conductivity"), [(1e-9, 1e-12), (1e4, 1e8)])
def test_units_and_a_common_offset_do_not_matter(formulation, length, conductivity):
    points, cells = arrays("cube", 0.2)
    mesh = build(points * length, cells)
    ends = [
        dolfinx.mesh.locate_entities(mesh, 2, lambda x, k=k: np.isclose(x[0] / length, k))
        for k in (0, 1)
    ]
    boundaries = {"a": si.Potential(ends[0], 1e4 + 1), "b": si.Potential(ends[1], 1e4)}
    solution = si.PoissonProblem(mesh, conductivity, boundaries, formulation=formulation).solve()
    assert solution.currents["a"] == approx(conductivity * length, 1e-8)


def solve_with_scipy(a, L, bcs):
    A = assembled(a, bcs)
    b = dolfinx.fem.petsc.assemble_vector(fem.form(L))
    dolfinx.fem.petsc.apply_lifting(b, [fem.form(a)], [bcs])
    b.ghostUpdate(addv=True, mode=True)
    dolfinx.fem.petsc.set_bc(b, bcs)
    return scipy.sparse.linalg.spsolve(
        sparse(A).tocsc(), np.concatenate(COMM.allgather(b.array.real))
    )


class Mixed:
    """Tensors, a source, and a boundary of each kind, for DOLFINx and for us."""

    def __init__(self, partition):
        self.mesh = mesh = unstructured(partition=partition)
        self.K, x = random_tensors(mesh), ufl.SpatialCoordinate(mesh)
        self.g, self.f, self.z = 1 + x[1] - 2 * x[2], 3 * x[0] * x[1] - 1, 0.3
        self.facets = [plane(mesh, 0, 0.0), plane(mesh, 0, 1.0), plane(mesh, 1, 0.0)]
        mesh.topology.create_connectivity(2, 3)
        indices = np.concatenate(self.facets)
        labels = np.repeat(np.arange(3, dtype=np.int32), list(map(len, self.facets)))
        tags = dolfinx.mesh.meshtags(mesh, 2, np.sort(indices), labels[np.argsort(indices)])
        self.ds = ufl.Measure("ds", mesh, subdomain_data=tags)

    def ours(self, formulation, source=None):
        boundaries = {
            "given": si.Potential(self.facets[0], lambda x: 1 + x[1] - 2 * x[2]),
            "contact": si.Potential(self.facets[1], 2.0, contact_resistance=self.z),
            "fed": si.Flux(self.facets[2], 0.7),
        }
        return si.PoissonProblem(
            self.mesh, self.K, boundaries, source or self.f, formulation, "piecewise"
        ).solve()

    def mixed(self, family, rule):
        mesh, n = self.mesh, ufl.FacetNormal(self.mesh)
        elements = [
            basix.ufl.element(family, "tetrahedron", 1),
            basix.ufl.element("DG", "tetrahedron", 0),
        ]
        W = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
        (q, u), (r, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        a = ufl.inner(ufl.inv(self.K) * q, r) * ufl.dx(metadata=rule)
        a += self.z * ufl.inner(ufl.dot(q, n), ufl.dot(r, n)) * self.ds(1, metadata=rule)
        a -= (ufl.inner(u, ufl.div(r)) + ufl.inner(ufl.div(q), v)) * ufl.dx
        L = -ufl.inner(self.g, ufl.dot(r, n)) * self.ds(0) - ufl.inner(2, ufl.dot(r, n)) * self.ds(
            1
        )
        L -= ufl.inner(self.f, v) * ufl.dx
        Q = W.sub(0).collapse()[0]
        walls = np.setdiff1d(boundary(mesh), np.concatenate(self.facets[:2])).astype(np.int32)
        inflow = function(Q, lambda x: np.outer([0, 0.7, 0], np.isclose(x[1], 0)))
        bc = fem.dirichletbc(inflow, fem.locate_dofs_topological((W.sub(0), Q), 2, walls), W.sub(0))
        return [part.collapse() for part in function(W, solve_with_scipy(a, L, [bc])).split()]


@pytest.mark.parametrize("partition", PARTITIONS[1:])
@pytest.mark.parametrize(
    ("formulation", "family", "rule"),
    [("mh", "RT", {}), ("dsp", "BDM", {"quadrature_rule": "vertex", "quadrature_degree": 1})],
)
def test_cell_formulations_equal_dolfinx_mixed_methods(formulation, family, rule, partition):
    case = Mixed(partition)
    flux, potential = case.mixed(family, rule)
    flux_rt = fem.Function(space(case.mesh, "RT"))
    flux_rt.interpolate(flux)
    power = integral(case.mesh, ufl.inner(ufl.inv(case.K) * flux, flux), ufl.dx(metadata=rule))
    outflow = ufl.dot(flux, ufl.FacetNormal(case.mesh))
    power += integral(case.mesh, case.z * outflow**2, case.ds(1, metadata=rule))
    for source in (None, lambda x: 3 * x[0] * x[1] - 1):
        solution = case.ours(formulation, source)
        assert norm(case.mesh, solution.potential - potential) < 1e-9
        assert distance(gathered(solution.flux), gathered(flux_rt)) < 1e-9
        assert solution.power == approx(power, 1e-9)
        currents = [-integral(case.mesh, outflow, case.ds(k)) for k in range(3)]
        assert list(solution.currents.values()) == approx(currents, 1e-9)


@pytest.mark.parametrize("partition", PARTITIONS[1:])
def test_sp_equals_dolfinx_p1(partition):
    case = Mixed(partition)
    V = space(case.mesh, "Lagrange")
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(case.K * ufl.grad(u), ufl.grad(v)) * ufl.dx + ufl.inner(u / case.z, v) * case.ds(
        1
    )
    L = (
        ufl.inner(case.f, v) * ufl.dx
        + ufl.inner(2 / case.z, v) * case.ds(1)
        + ufl.inner(0.7, v) * case.ds(2)
    )
    given = function(V, lambda x: 1 + x[1] - 2 * x[2])
    expected = solve_with_scipy(
        a, L, [fem.dirichletbc(given, fem.locate_dofs_topological(V, 2, case.facets[0]))]
    )
    for source in (None, lambda x: 3 * x[0] * x[1] - 1):
        solution = case.ours("sp", source)
        assert distance(gathered(solution.potential), expected) < 1e-9
        assert sum(solution.currents.values()) == approx(0.25, 1e-8)


@pytest.mark.parametrize("formulation", ["dsp", "mh"])
def test_each_cell_balances(formulation):
    mesh = unstructured(size=0.2)
    source = cellwise(mesh, np.random.default_rng(3).standard_normal(num_cells(mesh)))
    solution = si.PoissonProblem(mesh, step(1e3), between(mesh), source, formulation).solve()
    assert norm(mesh, ufl.div(solution.flux) - source) < 1e-6 * norm(mesh, source)


def manufactured(mesh, formulation):
    """FVCA6 test 1: the errors in cell potential and in flux."""

    def potential(x, sin=np.sin):
        return 1 + sin(np.pi * x[0]) * sin(np.pi * (x[1] + 1 / 2)) * sin(np.pi * (x[2] + 1 / 3))

    flux = -ufl.as_matrix(TENSOR.tolist()) * ufl.grad(
        potential(ufl.SpatialCoordinate(mesh), ufl.sin)
    )
    boundaries = {"all": si.Potential(boundary(mesh), potential)}
    solution = si.PoissonProblem(mesh, TENSOR, boundaries, ufl.div(flux), formulation).solve()
    at_centroids = function(space(mesh, "DG"), potential)
    return norm(mesh, solution.potential - at_centroids), norm(mesh, solution.flux - flux) / norm(
        mesh, flux
    )


@pytest.mark.parametrize("formulation", ["dsp", "mh"])
@pytest.mark.one_rank
def test_fvca6_converges(formulation):
    meshes = [unstructured(size=size) for size in (0.2, 0.12, 0.07)]
    potential, flux = np.transpose([manufactured(mesh, formulation) for mesh in meshes])
    cells = list(map(num_cells, meshes))
    print(f"orders of {formulation}: {order(potential, cells):.2f}, {order(flux, cells):.2f}")
    assert order(potential, cells) > 1.9
    assert order(flux, cells) > 0.97


@pytest.mark.one_rank
def test_on_a_graded_cube_dsp_converges_and_stays_close_to_raviart_thomas():
    """It cannot be below: RT x DG0 gives the nearest RT flux that has the right divergence."""
    errors = []
    for divisions in (4, 8, 16):
        mesh = dolfinx.mesh.create_unit_cube(COMM, *[divisions] * 3)
        mesh.geometry.x[:] = np.abs(mesh.geometry.x) ** 2.5
        errors.append([manufactured(mesh, formulation)[1] for formulation in ("dsp", "mh")])
    print("flux errors of dsp and mh:", errors)
    dsp, raviart_thomas = np.transpose(errors)
    assert np.all(dsp[1:] < 0.55 * dsp[:-1])
    assert np.all(dsp < 1.1 * raviart_thomas)


def test_the_square_resistor():
    errors = []
    for size in (0.25, 0.125):
        mesh = unstructured("resistor", size)
        problems = {
            name: si.PoissonProblem(mesh, 1.0, between(mesh, 0, 1, 2), formulation=name)
            for name in FORMULATIONS
        }
        errors.append(
            {name: problem.solve().power / EXACT_RESISTOR - 1 for name, problem in problems.items()}
        )
        bounds = np.array(problems["dsp"].bounds()) / EXACT_RESISTOR - 1
        assert bounds == approx([errors[-1]["mh"], errors[-1]["sp"]], 1e-6)
        assert errors[-1]["mh"] < errors[-1]["dsp"] < 0 < errors[-1]["sp"]
    print(errors)
    assert all(abs(errors[1][name]) < 0.6 * abs(errors[0][name]) for name in FORMULATIONS)
    assert abs(errors[1]["dsp"]) < 0.0015


@pytest.mark.parametrize("partition", PARTITIONS[1:])
def test_vp_equals_mh_around_a_hole_with_unsymmetric_electrodes(partition):
    mesh = unstructured("pierced", 0.25, partition)
    top = dolfinx.mesh.locate_entities_boundary(
        mesh, 2, lambda x: np.isclose(x[1], 1) & (x[2] > 0.4)
    )
    boundaries = between(mesh) | {"c": si.Potential(top, 0.3)}
    vp, mh = (
        si.PoissonProblem(mesh, random_tensors(mesh), boundaries, formulation=name).solve()
        for name in ("vp", "mh")
    )
    assert distance(gathered(vp.flux), gathered(mh.flux)) < 1e-8
    assert distance(gathered(vp.potential), gathered(mh.potential)) < 1e-8
    assert vp.currents == approx(mh.currents, 1e-8)


def test_dvp_equals_the_nodal_method_with_the_inverted_edge_inverse():
    mesh = unstructured("pierced", 0.3)
    V, Q, boundaries = space(mesh, "N1curl"), space(mesh, "Lagrange"), between(mesh)
    facets = np.sort(np.concatenate([item.facets for item in boundaries.values()]))
    H = sparse(si.assemble_inverse_mass(V, TENSOR, bcs=[zero_on(V, facets)])).toarray()
    G = sparse(si.exterior_derivative(Q)).toarray()
    stiffness, x = G.T @ np.linalg.solve(H, G), gathered(function(Q, lambda x: x[0])).real
    u, free = 1.0 * np.isclose(x, 0), ~np.isclose(x, 0) & ~np.isclose(x, 1)
    u[free] = -np.linalg.solve(stiffness[free][:, free], stiffness[free] @ u)
    solution = si.PoissonProblem(mesh, TENSOR, boundaries, formulation="dvp").solve()
    assert distance(gathered(solution.potential), u) < 1e-8
    assert solution.currents["a"] == approx(u @ stiffness @ u, 1e-8)


@pytest.mark.parametrize("formulation", ["vp", "dvp"])
def test_vector_potentials_refuse_what_they_cannot_express(formulation):
    mesh = unstructured("halves", 0.5)
    right, ground = plane(mesh, 0, 1.0), si.Potential(plane(mesh, 0, 0.0), 0.0)
    for other, source, cause in [
        (si.Flux(right, 1.0), None, "Flux"),
        (si.Floating(right), None, "Floating"),
        (si.Potential(right, lambda x: x[1]), None, "callable"),
        (si.Potential(right, 1.0, 0.1), None, "contact resistance"),
        (si.Potential(plane(mesh, 0, 0.5), 1.0), None, "interior"),
        (si.Potential(right, 1.0), 1.0, "source"),
    ]:
        with pytest.raises(ValueError, match=f'{cause}.*"{formulation}"|"{formulation}".*{cause}'):
            si.PoissonProblem(mesh, 1.0, {"a": ground, "b": other}, source, formulation).solve()
