"""The inverse mass matrices, assembled and matrix-free."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import COMM, PARTITIONS, arrays, boundary, box, build, plane, unstructured
from petsc4py import PETSc
from support import (
    COMPLEX,
    FAMILIES,
    METHODS,
    TENSOR,
    approx,
    assembled,
    cellwise,
    constant,
    dense,
    distance,
    function,
    gathered,
    launch,
    mass,
    num_cells,
    random_tensors,
    space,
    step,
    times,
    unconstrained,
    zero_on,
)

import dolfinx_sparseinv as si

# Some of the test meshes have flat dual cells, and the formulas must hold there too.
pytestmark = pytest.mark.filterwarnings("ignore:.*too flat or too anisotropic")

every_family = pytest.mark.parametrize("family", FAMILIES)
every_method = pytest.mark.parametrize("method", METHODS)
every_partition = pytest.mark.parametrize("partition", PARTITIONS)


def shares_a_vertex(V):
    """For each pair of unknowns, whether their edges or faces do."""
    touches = np.abs(dense(si.exterior_derivative(space(V.mesh, "Lagrange")))) > 0.1
    if V.ufl_element().family_name == "RT":
        touches = (np.abs(dense(si.exterior_derivative(space(V.mesh, "N1curl")))) > 0.1) @ touches
    return touches @ touches.T


@every_family
@every_method
def test_it_is_symmetric_positive_definite_and_exactly_preallocated(family, method):
    mesh = unstructured()
    H = si.assemble_inverse_mass(space(mesh, family), random_tensors(mesh), method=method)
    matrix, info = dense(H), H.getInfo()
    assert distance(matrix.T, matrix) < 1e-14
    assert np.linalg.eigvalsh(matrix)[0] > 0
    assert H.getType().endswith("aij")
    assert (
        info["nz_allocated"]
        <= info["nz_used"]
        == np.count_nonzero(shares_a_vertex(space(mesh, family)))
    )
    assert info["mallocs"] == 0


@every_family
@every_partition
@pytest.mark.parametrize("constrained", [False, True])
def test_piecewise_equals_the_lumped_inverse_of_the_full_linear_space(
    family, partition, constrained
):
    mesh = unstructured(size=0.5, partition=partition)
    K, V = random_tensors(mesh), space(mesh, family)
    W = space(mesh, {"RT": "BDM", "N1curl": "N2curl"}[family])
    B = dense(mass(W, K, metadata={"quadrature_rule": "vertex", "quadrature_degree": 1}))
    R = dolfinx.fem.petsc.interpolation_matrix(W, V)
    R.assemble()
    facets = plane(mesh, 0, 0.0) if constrained else np.empty(0, dtype=np.int32)
    free = unconstrained(W, facets)
    R = dense(R)[:, free]
    expected = R @ np.linalg.solve(B[free][:, free], R.T) + np.diag(~unconstrained(V, facets))
    H = si.assemble_inverse_mass(V, K, method="piecewise", bcs=[zero_on(V, facets)])
    assert distance(dense(H), expected) < 1e-12


@every_family
@pytest.mark.parametrize("stabilization", [1.0, 0.3])
def test_average_equals_the_formula_written_out(family, stabilization):
    points, cells = arrays("cube", 0.5)
    mesh = build(points, cells, comm=MPI.COMM_SELF)
    K, V, dim = random_tensors(mesh), space(mesh, family), FAMILIES.index(family) + 1
    # The unknowns of the three unit fields are the entity vectors, in DOLFINx's units.
    vectors = np.column_stack([function(V, constant(axis)).x.array.real for axis in np.eye(3)])
    vertices = mesh.topology.connectivity(3, 0).array.reshape(-1, 4)
    local = basix.topology(basix.CellType.tetrahedron)[dim]
    expected = np.zeros((len(vectors), len(vectors)))
    for vertex in range(len(points)):
        A, L, mean, total = np.zeros_like(vectors), np.zeros(len(vectors)), np.zeros((3, 3)), 0
        for cell, corner in np.argwhere(vertices == vertex):
            x = points[cells[mesh.topology.original_cell_index[cell]]]
            part = abs(np.linalg.det(x[1:] - x[0])) / 24
            tensor = K.x.array.real.reshape(-1, 3, 3)[K.function_space.dofmap.list[cell, 0]]
            dofs = V.dofmap.list[cell, [corner in entity for entity in local]]
            dual = part * np.linalg.inv(vectors[dofs] / (dim + 1)).T
            A[dofs] += dual
            L[dofs] += np.diag(dual @ tensor @ dual.T) / part
            mean, total = mean + part * tensor, total + part
        rows = np.flatnonzero(L)
        P = vectors[rows] / (dim + 1)
        Q = np.eye(len(rows)) - A[rows] @ P.T / total
        block = P @ np.linalg.inv(mean) @ P.T + 2 * stabilization * Q.T / L[rows] @ Q
        expected[np.ix_(rows, rows)] += block
    H = si.assemble_inverse_mass(V, K, method="average", stabilization=stabilization)
    assert distance(dense(H), expected) < 1e-12


@every_family
@every_method
def test_it_inverts_the_mass_on_constants_away_from_the_boundary(family, method):
    mesh = unstructured(size=0.2, partition="slabs-ghosted")
    V, dim = space(mesh, family), FAMILIES.index(family) + 1
    u = function(V, constant([1, -2, 3]))
    H = si.assemble_inverse_mass(V, TENSOR, method=method)
    result = times(H, times(mass(V, ufl.as_matrix(TENSOR.tolist())), u))
    inner = dolfinx.mesh.locate_entities(mesh, dim, lambda x: np.abs(x - 0.5).max(axis=0) < 0.499)
    mesh.topology.create_connectivity(dim, 3)
    dofs = fem.locate_dofs_topological(V, dim, inner)
    assert COMM.allreduce(len(dofs)) > 20
    assert np.allclose(result.x.array[dofs], u.x.array[dofs], atol=1e-13)


def fingerprint(mesh, family, method, scale=1.0):
    """Numbers that no renumbering changes."""
    V = space(mesh, family)
    facets = plane(mesh, 1, 0.0)
    K = step(30.0, 0.5 * scale)
    H = si.assemble_inverse_mass(V, K, method=method, bcs=[zero_on(V, facets)])
    free = unconstrained(V, facets)
    return np.linalg.eigvalsh(dense(H)[free][:, free]) * scale ** (1 if family == "N1curl" else -1)


@every_family
@every_method
@every_partition
def test_partition_numbering_reflection_and_scale_change_nothing(family, method, partition):
    points, cells = arrays("halves", 0.45)
    expected = fingerprint(build(points, cells, comm=MPI.COMM_SELF), family, method)
    random = np.random.default_rng(PARTITIONS.index(partition))
    names = random.permutation(len(points))
    shuffled = random.permuted(names[random.permutation(cells)], axis=1)
    mesh = build(1e-6 * points[np.argsort(names)], shuffled, partition)
    assert fingerprint(mesh, family, method, 1e-6) == approx(expected, 1e-10)


@pytest.mark.one_rank
@pytest.mark.parametrize("ranks", [2, 4])
@pytest.mark.study
def test_other_numbers_of_ranks(ranks):
    chosen = "(change_nothing and hybrid) or (lumped_inverse and True)"
    result = launch(ranks, "-m", "pytest", "-q", "-p", "no:cacheprovider", __file__, "-k", chosen)
    assert result.returncode == 0, result.stdout + result.stderr


@every_family
def test_a_single_cell_leaves_all_ranks_but_one_empty(family):
    points, cells = np.random.default_rng(1).random((4, 3)), np.array([[0, 1, 2, 3]])
    spectra = [
        np.linalg.eigvalsh(
            dense(si.assemble_inverse_mass(space(build(points, cells, comm=comm), family)))
        )
        for comm in (COMM, MPI.COMM_SELF)
    ]
    assert spectra[0] == approx(spectra[1], 1e-12)


@every_family
def test_hybrid_is_average_in_one_material_and_piecewise_in_many(family):
    mesh = build(*box(2, 2, 2))  # with no flat dual cell
    V = space(mesh, family)
    noise = cellwise(mesh, 1 + 1e-14 * np.random.default_rng(0).random(num_cells(mesh)))
    for K, same, other in (
        (noise, "average", "piecewise"),
        (random_tensors(mesh), "piecewise", "average"),
    ):
        matrices = {
            method: dense(si.assemble_inverse_mass(V, K, method=method)) for method in METHODS
        }
        assert distance(matrices["hybrid"], matrices[same]) < 1e-12
        assert distance(matrices["hybrid"], matrices[other]) > 1e-3


def test_every_form_of_a_coefficient_gives_one_matrix():
    mesh = unstructured("halves", 0.5, "one-empty")
    V, x = space(mesh, "N1curl"), ufl.SpatialCoordinate(mesh)
    count, scalar = num_cells(mesh), dolfinx.default_scalar_type
    cells = np.arange(len(V.dofmap.list), dtype=np.int32)
    right = dolfinx.mesh.compute_midpoints(mesh, 3, cells)[:, 0] > 0.5
    tags = dolfinx.mesh.meshtags(mesh, 3, cells, 3 + 4 * right.astype(np.int32))
    symmetric = fem.Function(
        fem.functionspace(
            mesh, basix.ufl.element("DG", "tetrahedron", 0, shape=(3, 3), symmetry=True)
        )
    )
    symmetric.x.array.reshape(-1, 6)[:] = 1.0
    groups = [
        [
            2,
            2.0,
            np.float32(2),
            (2, 2, 2),
            2 * np.eye(3),
            fem.Constant(mesh, scalar(2)),
            lambda x: 2.0,
            cellwise(mesh, np.full(count, 2.0)),
            si.material(tags, {3: 2, 7: 2}),
            ufl.as_ufl(2.0),
        ],
        [
            (1, 2, 3),
            np.diag([1, 2, 3]),
            constant([1, 2, 3]),
            lambda x: (1, 2 + 0 * x[0], 3),
            cellwise(mesh, np.tile([1.0, 2, 3], (count, 1))),
            fem.Constant(mesh, np.array([1, 2, 3], dtype=scalar)),
        ],
        [
            TENSOR,
            TENSOR.tolist(),
            ufl.as_matrix(TENSOR.tolist()),
            constant(TENSOR.ravel()),
            lambda x: TENSOR,
            lambda x: TENSOR[..., None] * np.ones(x.shape[1]),
            si.material(tags, {3: TENSOR, 7: TENSOR}),
        ],
        [1 + np.eye(3), symmetric + ufl.Identity(3)],
        [lambda x: 1 + x[0], 1 + x[0], function(space(mesh, "Lagrange"), lambda x: 1 + x[0])],
        [step(5.0), si.material(tags, {3: 1, 7: 5}), si.material(tags, {3: (1, 1, 1), 7: 5})],
    ]
    firsts = []
    for forms in groups:
        first, *others = (dense(si.assemble_inverse_mass(V, form)) for form in forms)
        assert max(distance(other, first) for other in others) < 1e-13
        firsts.append(first)
    assert distance(2 * firsts[0], dense(si.assemble_inverse_mass(V))) < 1e-14


def test_the_mesh_of_tags_is_not_searched_for_if_it_is_known(with_bar, monkeypatch):
    data = si.read_mesh("bar.msh")
    monkeypatch.delattr("gc.get_objects")
    assert si.material(data.cell_tags, {1: 2.0, 2: 3.0}).function_space.mesh is data.mesh


def test_a_material_serves_in_dolfinx_forms():
    mesh = unstructured("halves")
    cells = np.arange(mesh.topology.index_map(3).size_local, dtype=np.int32)
    right = dolfinx.mesh.compute_midpoints(mesh, 3, cells)[:, 0] > 0.5
    sigma = si.material(dolfinx.mesh.meshtags(mesh, 3, cells, right.astype(np.int32)), {0: 1, 1: 5})
    assert COMM.allreduce(fem.assemble_scalar(fem.form(sigma * ufl.dx))) == approx(3.0, 1e-13)


@every_family
@every_method
@every_partition
def test_the_operator_equals_the_matrix(family, method, partition):
    mesh = unstructured("halves", partition=partition)
    V = space(mesh, family)
    arguments = {"bcs": [zero_on(V, plane(mesh, 2, 0.0))], "method": method, "stabilization": 0.7}
    H = si.assemble_inverse_mass(V, step(10.0), **arguments)
    operator = si.inverse_mass_operator(V, step(10.0), **arguments)
    parts = np.random.default_rng(0).standard_normal((2, V.dofmap.index_map.size_global))
    u = function(V, parts[0] + 1j * parts[1] if COMPLEX else parts[0])
    expected = dense(H) @ gathered(u)
    assert distance(gathered(times(operator, u)), expected) < 1e-14
    transposed = fem.Function(V)
    operator.multTranspose(u.x.petsc_vec, transposed.x.petsc_vec)
    assert distance(gathered(transposed), expected) < 1e-14
    assert np.allclose(operator.getDiagonal().array, H.getDiagonal().array, rtol=1e-13, atol=0)


def test_the_operator_works_in_ksp_and_slepc():
    from slepc4py import SLEPc

    V = space(unstructured(), "N1curl")
    operator, matrix = si.inverse_mass_operator(V), dense(si.assemble_inverse_mass(V))
    b, x = function(V, lambda x: np.sin(x[::-1])), fem.Function(V)
    ksp = PETSc.KSP().create(COMM)
    ksp.setOperators(operator)
    ksp.setType("cg")
    ksp.getPC().setType("jacobi")
    ksp.setTolerances(rtol=1e-12)
    ksp.solve(b.x.petsc_vec, x.x.petsc_vec)
    assert distance(gathered(x), np.linalg.solve(matrix, gathered(b))) < 1e-9
    eps = SLEPc.EPS().create(COMM)
    eps.setOperators(operator)
    eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
    eps.solve()
    assert eps.getEigenvalue(0).real == approx(np.linalg.eigvalsh(matrix)[-1], 1e-8)


@pytest.mark.one_rank
def test_the_operator_allocates_no_array_per_product():
    import tracemalloc

    V = space(unstructured(size=0.1), "RT")
    operator = si.inverse_mass_operator(V)
    x, y = operator.createVecs()
    operator.mult(x, y)
    tracemalloc.start()
    operator.mult(x, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.array.nbytes / 10


@every_family
@every_partition
def test_the_primal_mass_equals_dolfinx(family, partition):
    mesh = unstructured(partition=partition)
    V, K = space(mesh, family), random_tensors(mesh)
    bcs = [zero_on(V, boundary(mesh))]
    form = ufl.inner(K * ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    assert distance(dense(si.assemble_mass(V, K)), dense(assembled(form))) < 1e-13
    assert distance(dense(si.assemble_mass(V, K, bcs=bcs)), dense(assembled(form, bcs))) < 1e-13


@every_family
def test_the_primal_stabilisation_spares_constants(family):
    V = space(unstructured(), family)
    plain, stiff = (dense(si.assemble_mass(V, TENSOR, stabilization=s)) for s in (1, 3))
    u = gathered(function(V, constant([1, 2, 3])))
    assert distance(stiff @ u, plain @ u) < 1e-12
    assert distance(stiff, plain) > 0.01
    assert np.linalg.eigvalsh(stiff - plain)[0] > -1e-12 * plain.max()


@every_family
@every_method
def test_project_is_exact_on_constants_up_to_the_boundary(family, method):
    mesh = unstructured(partition="one-empty")
    V, field = space(mesh, family), np.array([1, -2, 3]) * (1 + 2j if COMPLEX else 1)
    expected = gathered(function(V, constant(field)))
    K = TENSOR if method == "average" else random_tensors(mesh)
    for f in (field, constant(field), ufl.as_vector(field.tolist())):
        assert distance(gathered(si.project(f, V, K, method=method)), expected) < 1e-12


@pytest.mark.parametrize("family", ["Lagrange", *FAMILIES, "DG"])
def test_piecewise_projection_keeps_a_function_of_the_space(family):
    V = space(unstructured(partition="scattered-ghosted"), family)
    u = function(V, np.random.default_rng(0).random(V.dofmap.index_map.size_global))
    projected = si.project(u, V, step(7.0), method="piecewise")
    assert np.allclose(projected.x.array, u.x.array, atol=1e-12)
