"""The de Rham complex."""

import itertools

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from meshes import COMM, PARTITIONS, arrays, boundary, build, plane, unstructured
from support import (
    COMPLEX,
    assembled,
    dense,
    distance,
    function,
    gathered,
    integral,
    mass,
    norm,
    num_cells,
    order,
    random_tensors,
    space,
    sparse,
    step,
    times,
    zero_on,
)

import dolfinx_sparseinv as si

COMPLEX_SPACES = ["Lagrange", "N1curl", "RT", "DG"]
DERIVATIVES = [ufl.grad, ufl.curl, ufl.div]


def spaces(mesh):
    return [space(mesh, family) for family in COMPLEX_SPACES]


def random_function(V, seed=0, essential=False):
    u = function(V, np.random.default_rng(seed).standard_normal(V.dofmap.index_map.size_global))
    if essential and not V.ufl_element().discontinuous:
        zero_on(V, boundary(V.mesh)).set(u.x.array)
        u.x.scatter_forward()
    return u


@pytest.mark.parametrize("partition", PARTITIONS)
def test_the_derivatives_are_ufls_and_form_a_complex(partition):
    mesh = unstructured(partition=partition)
    V = spaces(mesh)
    for degree, derivative in enumerate(DERIVATIVES):
        u = random_function(V[degree])
        du = times(si.exterior_derivative(V[degree]), u, V[degree + 1])
        assert norm(mesh, du - derivative(u)) < 1e-12 * norm(mesh, du)
    for essential in (False, True):
        d = [sparse(si.exterior_derivative(each, essential=essential)) for each in V[:3]]
        for first, second in itertools.pairwise(d):
            assert abs(second @ first).max() < 1e-14 * abs(second).max()


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("essential", [False, True])
def test_codifferential_and_laplacian_are_the_products_of_their_factors(degree, essential):
    mesh = unstructured("halves", 0.5, "scattered-ghosted")
    V, weight = spaces(mesh), function(space(mesh, "DG"), step(3.0))
    free = [gathered(random_function(each, 1, essential)) != 0 for each in V]
    M = dense(mass(V[degree], weight)) * free[degree]
    d = dense(si.exterior_derivative(V[degree - 1]))
    if degree == 1:
        H = np.diag(1 / dense(mass(V[0])).sum(axis=1) / 2)
    else:
        H = dense(
            si.assemble_inverse_mass(
                V[degree - 1], 2.0, bcs=[zero_on(V[degree - 1], boundary(mesh))] * essential
            )
        )
    delta = H * free[degree - 1] @ d.T @ M
    assert (
        distance(dense(si.codifferential(V[degree], weight, lower=2.0, essential=essential)), delta)
        < 1e-12
    )

    expected = M.T @ d @ delta + np.diag(~free[degree])
    if degree < 3:
        u, v = (
            DERIVATIVES[degree](each(V[degree])) for each in (ufl.TrialFunction, ufl.TestFunction)
        )
        expected += (
            5 * dense(assembled(ufl.inner(u, v) * ufl.dx)) * np.outer(free[degree], free[degree])
        )
    laplacian = dense(
        si.hodge_laplacian(V[degree], weight, lower=2.0, upper=5.0, essential=essential)
    )
    assert distance(laplacian, expected) < 1e-12
    assert distance(laplacian.T, laplacian) < 1e-13


def dual_norm(mesh, error):
    """The norm of a functional on continuous linear fields in H^1."""
    W = fem.functionspace(
        mesh, ("Lagrange", 1, error.ufl_shape) if error.ufl_shape else ("Lagrange", 1)
    )
    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    A = sparse(assembled((ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u, v)) * ufl.dx))
    load = fem.Function(W)
    fem.assemble_vector(load.x.array, fem.form(ufl.inner(error, v) * ufl.dx(degree=3)))
    load.x.scatter_reverse(dolfinx.la.InsertMode.add)
    b = gathered(load).real
    return np.sqrt(b @ scipy.sparse.linalg.spsolve(A.tocsc(), b))


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.one_rank
def test_the_codifferential_of_a_smooth_field_converges(degree):
    def field(x, sin):
        bump = sin(np.pi * x[0]) * sin(np.pi * x[1]) * sin(np.pi * x[2])
        return bump if degree == 3 else [bump, bump * x[0], -2 * bump]

    meshes, errors = [unstructured(size=size) for size in (0.25, 0.14, 0.08)], []
    for mesh in meshes:
        V, symbolic = spaces(mesh), field(ufl.SpatialCoordinate(mesh), ufl.sin)
        exact = (
            -ufl.grad(symbolic)
            if degree == 3
            else (-1) ** degree * DERIVATIVES[3 - degree](ufl.as_vector(symbolic))
        )
        u = function(V[degree], lambda x: np.array(field(x, np.sin)))
        error = times(si.codifferential(V[degree]), u, V[degree - 1]) - exact
        errors.append([dual_norm(mesh, error), norm(mesh, error)])
    weak, strong = (order(each, list(map(num_cells, meshes))) for each in np.transpose(errors))
    print(f"degree {degree}: order {weak:.2f} in the dual of H1, {strong:.2f} in L2")
    assert weak > 0.95
    assert strong > 0.9 or degree < 3


@pytest.mark.parametrize(
    ("name", "betti"),
    [
        ("ball", [1, 0, 0, 0]),
        ("torus", [1, 1, 0, 0]),
        ("shell", [1, 0, 1, 0]),
        ("two", [2, 0, 0, 0]),
    ],
)
@pytest.mark.parametrize("essential", [False, True])
def test_harmonic_fields_number_as_betti_and_span_the_laplacians_kernel(name, betti, essential):
    mesh = unstructured(name, 0.35, "one-empty")
    for V, count in zip(spaces(mesh), betti[::-1] if essential else betti, strict=True):
        basis = np.array([gathered(h).real for h in si.harmonic_basis(V, essential=essential)])
        laplacian = dense(si.hodge_laplacian(V, essential=essential))
        values = np.linalg.eigvalsh(laplacian)
        assert len(basis) == count == np.count_nonzero(values < 1e-11 * values[-1])
        if count:
            assert np.allclose(basis @ dense(mass(V)) @ basis.T, np.eye(count), atol=1e-10)
            assert np.abs(laplacian @ basis.T).max() < 1e-9 * values[-1] * np.abs(basis).max()


def test_mixed_conditions_and_a_basis_that_no_partition_changes():
    values = []
    for mesh in (
        unstructured("pierced", partition="scattered-ghosted"),
        build(*arrays("pierced", 0.35), comm=MPI.COMM_SELF),
    ):
        ends = np.concatenate([plane(mesh, 0, 0.0), plane(mesh, 0, 1.0)])
        basis = si.harmonic_basis(space(mesh, "N1curl"), essential=ends)
        assert len(basis) == 2  # from end to end, and around the hole
        values.append(np.array([si.Probe(mesh, [0.7, 0.8, 0.4])(h) for h in basis]))
    assert distance(*values) < 1e-8


@pytest.mark.parametrize(
    ("file", "betti"), [("skfem_beams.msh", [1, 1, 0]), ("palace_spheres.msh", [1, 0, 2])]
)
@pytest.mark.filterwarnings("ignore:.*curved")
def test_betti_numbers_of_real_meshes(real_meshes, file, betti):
    mesh = si.read_mesh(real_meshes / file, COMM).mesh
    assert [len(si.harmonic_basis(V)) for V in spaces(mesh)[:3]] == betti


@pytest.mark.parametrize(
    ("degree", "name", "essential"),
    [(1, "torus", False), (2, "shell", False), (1, "shell", True), (2, "torus", True)],
)
def test_the_decomposition_returns_the_parts_that_a_field_was_built_from(degree, name, essential):
    mesh = unstructured(name, 0.3, "slabs-ghosted")
    V, K = spaces(mesh), random_tensors(mesh)
    M = dense(mass(V[degree], K))
    free = gathered(random_function(V[degree], 1, essential)) != 0
    exact = dense(si.exterior_derivative(V[degree - 1])) @ gathered(
        random_function(V[degree - 1], 2, essential)
    )
    load = dense(si.exterior_derivative(V[degree])).T @ gathered(random_function(V[degree + 1], 3))
    coexact = np.zeros_like(exact)
    coexact[free] = np.linalg.solve(M[free][:, free], load[free])
    (harmonic,) = map(gathered, si.harmonic_basis(V[degree], K, essential=essential))
    known = [
        part / np.sqrt(part @ M @ part) * (1 + 1j if COMPLEX else 1)
        for part in (exact, coexact, harmonic)
    ]

    parts = si.hodge_decomposition(function(V[degree], sum(known)), K, essential=essential)
    for part, expected in zip(parts, known, strict=True):
        assert distance(gathered(part), expected) < 1e-8
    for a, b in ((0, 1), (0, 2), (1, 2)):
        assert abs(integral(mesh, ufl.inner(K * parts[a], parts[b]))) < 1e-9


def test_a_field_with_one_part_or_none():
    mesh = unstructured("torus", 0.3)
    V = spaces(mesh)
    gradient = times(si.exterior_derivative(V[0]), random_function(V[0]), V[1])
    for u, index in ((gradient, 0), (si.harmonic_basis(V[1])[0], 2)):
        sizes = np.array([norm(mesh, part) for part in si.hodge_decomposition(u)]) / norm(mesh, u)
        assert np.allclose(sizes, np.eye(3)[index], atol=1e-9)
    assert all(norm(mesh, part) == 0 for part in si.hodge_decomposition(fem.Function(V[2])))


def lowest_eigenvalues(A, M, count):
    start = np.random.default_rng(0).random(A.shape[0])
    if M.nnz == M.shape[0]:  # DG0 on equal cells: a large matrix, but no mass to invert
        settings = {"A": A / M[0, 0], "which": "SA", "ncv": 50, "tol": 1e-9}
    else:
        settings = {"A": A, "M": M, "sigma": -1}
    return np.sort(scipy.sparse.linalg.eigsh(k=count + 3, v0=start, **settings)[0])[:count]


#: The first eigenvalues on the unit cube over pi^2, with natural conditions.
SPECTRA = [[0, 1, 1, 1, 2, 2, 2, 3], [1, 1, 1, 2, 2, 2, 2, 2, 2], [2, 2, 2, 3, 3, 3], [3, 6, 6, 6]]


@pytest.mark.parametrize("degree", range(4))
@pytest.mark.parametrize("essential", [False, True])
@pytest.mark.one_rank
@pytest.mark.study
def test_low_eigenvalues_converge_at_second_order_with_none_spurious(degree, essential):
    exact, errors = np.array(SPECTRA[3 - degree if essential else degree]), []
    for divisions in [(7, 14), (4, 8), (4, 8), (10, 20)][degree]:
        V = space(dolfinx.mesh.create_unit_cube(COMM, *[divisions] * 3), COMPLEX_SPACES[degree])
        free = gathered(random_function(V, 1, essential)) != 0
        A, M = (
            sparse(each)[free][:, free]
            for each in (si.hodge_laplacian(V, essential=essential), mass(V))
        )
        values = COMM.bcast(None if COMM.rank else lowest_eigenvalues(A, M, len(exact)))
        errors.append(np.abs(values / np.pi**2 - exact) / np.maximum(exact, 1))
    rate = np.log2(errors[0].max() / errors[1].max())
    print(f"degree {degree}, essential {essential}: error {errors[1].max():.3f}, order {rate:.2f}")
    assert errors[1].max() < 0.06
    assert rate > 1.7


def test_bad_input():
    mesh = unstructured("halves", 0.5)
    V = spaces(mesh)
    for attempt, cause in [
        (lambda: si.exterior_derivative(V[3]), "DG0"),
        (lambda: si.codifferential(V[0]), "P1"),
        (lambda: si.hodge_laplacian(fem.functionspace(mesh, ("Lagrange", 2))), "element must be"),
        (lambda: si.hodge_laplacian(V[1], lower=(1, 2, 3)), "must be a scalar"),
        (lambda: si.harmonic_basis(V[1], essential=plane(mesh, 0, 0.5)), "not on the boundary"),
        (lambda: si.hodge_decomposition(fem.Function(V[0])), "N1curl 1 or RT 1"),
        (lambda: si.project(1.0, V[1]), "shape"),
    ]:
        with pytest.raises(ValueError, match=cause):
            attempt()
