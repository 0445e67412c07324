"""Bad input raises on every rank, though only one may see it; a rank left waiting would hang."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import COMM, arrays, boundary, build, plane, unstructured
from petsc4py import PETSc
from support import COMPLEX, on_one_rank, space, zero_on

import dolfinx_sparseinv as si
from dolfinx_sparseinv.linalg.matrices import check_index_range


@pytest.fixture(scope="module")
def mesh():
    return unstructured("halves", 0.5)


def in_one_corner(value):
    return lambda x: np.where(x.sum(axis=0) > 2.2, value, 1.0)


def test_cells_that_are_not_simplices():
    hexahedra = dolfinx.mesh.create_unit_cube(COMM, 3, 3, 3, dolfinx.mesh.CellType.hexahedron)
    squares = dolfinx.mesh.create_unit_square(COMM, 4, 4, dolfinx.mesh.CellType.quadrilateral)
    for other in (hexahedra, squares):
        for attempt in (si.DualGrid, si.PoissonProblem, si.MaxwellSolver):
            with pytest.raises(ValueError, match="must be tetrahedra"):
                attempt(other)
        with pytest.raises(ValueError, match="must be tetrahedra"):
            si.assemble_inverse_mass(space(other, "N1curl"))


@pytest.mark.parametrize(
    "element",
    [
        ("Lagrange", 2),
        ("N1curl", 2),
        ("RT", 3),
        ("BDM", 2),
        ("CR", 1),
        ("DG", 3),
        basix.ufl.element("DG", "tetrahedron", 0, shape=(3, 3), symmetry=True),
        basix.ufl.quadrature_element("tetrahedron", degree=1),
        basix.ufl.element("RT", "tetrahedron", 1, discontinuous=True),
        basix.ufl.mixed_element([basix.ufl.element("RT", "tetrahedron", 1)] * 2),
    ],
)
def test_another_element(mesh, element):
    with pytest.raises(
        ValueError,
        match=r"must be P1, N1curl 1, RT 1, DG0, DG1, DG2, .* N1curl 2 from si.element or RT 2",
    ):
        si.assemble_inverse_mass(fem.functionspace(mesh, element))


def with_extra_cell(corners):
    points, cells = arrays("cube", 0.5)
    return build(np.vstack([points, corners]), np.vstack([cells, len(points) + np.arange(4)]))


def test_a_flat_cell():
    mesh = with_extra_cell([[2, 0, 0.1], [3, 0, 0.2], [2, 1, 0.3], [3, 1, 0.4]])
    with pytest.raises(ValueError, match=r"zero volume\) at \(2.5, 0.5, 0.25\)"):
        si.assemble_inverse_mass(space(mesh, "RT"))


def test_a_coordinate_that_is_not_finite():
    with pytest.raises(ValueError, match=r"not finite: \(2, 0, nan\)"):
        si.DualGrid(with_extra_cell([[2, 0, 0], [3, 0, 0], [2, 1, 0], [2, 0, np.nan]]))


def test_a_tangled_mesh():
    points = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [0.2, 0.2, 0.5]])
    with pytest.raises(ValueError, match="tangled"):
        si.PoissonProblem(build(points, np.array([[0, 1, 2, 3], [0, 1, 2, 4]])))


def test_too_many_cells_around_a_node():
    count = 2001
    angles, k = 2 * np.pi * np.arange(count) / count, np.arange(count)
    points = np.vstack(
        [np.column_stack([np.cos(angles), np.sin(angles), 0 * k]), [[0, 0, 0], [0, 0, 1]]]
    )
    cells = np.column_stack([k, (k + 1) % count, 0 * k + count, 0 * k + count + 1])
    with pytest.raises(ValueError, match=r"2001 cells meet .* limit is 2000"):
        si.DualGrid(build(points, cells))


def test_a_matrix_too_large_for_the_index_type():
    largest = int(np.iinfo(PETSc.IntType).max)
    check_index_range(COMM, largest, largest)
    with pytest.raises(ValueError, match="too large"):
        check_index_range(COMM, 10, on_one_rank(largest + 1, 10))


@pytest.mark.parametrize(
    ("coefficient", "error", "cause"),
    [
        (0.0, ValueError, "not positive definite"),
        (in_one_corner(-1.0), ValueError, r"not positive definite at \("),
        (in_one_corner(np.nan), ValueError, r"not finite at \("),
        (np.inf, ValueError, "not finite"),
        ((1, 0, 1), ValueError, "not positive definite"),
        ([[1, 2, 0], [2, 1, 0], [0, 0, 1]], ValueError, "not positive definite"),
        (np.ones((3, 3)), ValueError, "not positive definite"),
        ([[1, 0.1, 0], [0, 1, 0], [0, 0, 1]], ValueError, "not symmetric"),
        (1 + 1j, ValueError, "complex"),
        (in_one_corner(1 + 1j), ValueError, "complex"),
        ((1, 2), ValueError, "shape"),
        (lambda x: x[:2], ValueError, "shape"),
        ("copper", TypeError, "numbers"),
        (None, TypeError, "numbers"),
        (lambda x: 1 // on_one_rank(0, 1), ZeroDivisionError, "zero"),
        (1e-320, ValueError, "overflow"),
    ],
)
def test_a_bad_coefficient(mesh, coefficient, error, cause):
    with pytest.raises(error, match=cause):
        si.assemble_inverse_mass(space(mesh, "N1curl"), coefficient)


@pytest.mark.skipif(not COMPLEX, reason="needs complex PETSc")
def test_a_complex_function_as_coefficient(mesh):
    sigma = fem.Function(space(mesh, "DG"))
    sigma.x.array[:] = 1 + 1j
    with pytest.raises(ValueError, match="the coefficient is complex"):
        si.PoissonProblem(mesh, sigma)


def test_bad_arguments_of_the_inverse(mesh):
    V = space(mesh, "RT")
    with pytest.raises(ValueError, match=r"unknown method 'lumped'.*hybrid, piecewise, average"):
        si.assemble_inverse_mass(V, method="lumped")
    with pytest.raises(ValueError, match="stabilization must be positive"):
        si.assemble_inverse_mass(V, stabilization=0)
    with pytest.raises(ValueError, match="another space"):
        si.assemble_inverse_mass(V, bcs=[zero_on(space(mesh, "N1curl"), boundary(mesh))])
    with pytest.raises(ValueError, match="another mesh"):
        si.assemble_inverse_mass(V, 1 + ufl.SpatialCoordinate(unstructured())[0])
    with pytest.raises(TypeError, match="FunctionSpace"):
        si.assemble_inverse_mass(mesh)


def test_bad_materials(mesh):
    cells = np.arange(mesh.topology.index_map(3).size_local, dtype=np.int32)
    right = dolfinx.mesh.compute_midpoints(mesh, 3, cells)[:, 0] > 0.5
    tags = dolfinx.mesh.meshtags(mesh, 3, cells, 1 + right.astype(np.int32))
    for values, cause in [
        ({1: 1, 2: 1, 9: 1}, r"unknown cell tag 9; the mesh has \[1, 2\]"),
        ({1: 1}, r"no material .* \[2\]"),
        ({1: 1, 2: -1}, "tag 2 is not positive"),
    ]:
        with pytest.raises(ValueError, match=cause):
            si.material(tags, values)
    with pytest.raises(ValueError, match="no tag"):
        si.material(dolfinx.mesh.meshtags(mesh, 3, cells[right], tags.values[right]), {2: 1})


def test_bad_boundaries(mesh):
    left, middle = plane(mesh, 0, 0.0), plane(mesh, 0, 0.5)
    for other, error, cause in [
        (si.Flux(boundary(mesh), 1), ValueError, "in two boundaries, 'a' and 'b'"),
        (si.Potential(plane(mesh, 0, 7.0), 1), ValueError, "'b' is empty"),
        (si.Potential(on_one_rank([10**6], []), 1), ValueError, "out of range"),
        (si.Potential(on_one_rank([0.5], []), 1), TypeError, "integer"),
        (si.Flux(middle, 1), ValueError, "'b' is a Flux inside"),
        (si.Potential(middle, 1, contact_resistance=-1), ValueError, "negative"),
        (si.Potential(middle, np.nan), ValueError, "'b' must be finite"),
        (si.Potential(middle, 1j), ValueError, "complex"),
        (si.Potential(middle, lambda x: x[1] * np.inf), ValueError, "'b' is not finite"),
        (si.Floating(middle, lambda x: x[0]), TypeError, "must be a number"),
        (1.0, TypeError, "must be a Potential"),
    ]:
        with pytest.raises(error, match=cause), np.errstate(all="ignore"):
            si.PoissonProblem(mesh, boundaries={"a": si.Potential(left, 0), "b": other}).solve()


def test_bad_requests_to_a_problem(mesh):
    boundaries = {"a": si.Potential(plane(mesh, 0, 0.0), 1), "j": si.Flux(plane(mesh, 0, 1.0), 1)}
    for word in ("formulation", "method"):
        with pytest.raises(ValueError, match=f"unknown {word}"):
            si.PoissonProblem(mesh, boundaries=boundaries, **{word: "fem"})
    with pytest.raises(ValueError, match=r"options.*nonsense"):
        si.PoissonProblem(mesh, boundaries=boundaries, petsc_options={"ksp_type": "nonsense"})
    problem = si.PoissonProblem(mesh, boundaries=boundaries)
    for attempt, cause in [
        (lambda: problem.conductance_matrix(["z"]), "unknown boundary 'z'"),
        (lambda: problem.conductance_matrix(["j"]), "is a Flux"),
        (lambda: problem.conductance_matrix(["a", "a"]), "twice"),
        (lambda: problem.solve({"z": 1}), "unknown boundary 'z'"),
        (lambda: problem.solve(source=in_one_corner(np.nan)), "source is not finite"),
        (lambda: problem.bounds("a"), "two terminals"),
    ]:
        with pytest.raises(ValueError, match=cause):
            attempt()
    problem.boundaries["a"].facets = plane(mesh, 1, 0.0)
    with pytest.raises(ValueError, match="only the values"):
        problem.solve()
