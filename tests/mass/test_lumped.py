"""The spaces whose inverse mass is exact under `lumped_measure`, against DOLFINx's assembly."""

import functools

import basix
import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import PARTITIONS, plane, small, unstructured
from support import (
    approx,
    assembled,
    assert_passes_on,
    dense,
    distance,
    function,
    gathered,
    integral,
    norm,
    random_tensors,
    times,
    zero_on,
)

import dolfinx_sparseinv as si

SPACES = [("P", 1), ("DG", 0), ("DG", 1), ("DG", 2)]
SPACES = [(*each, rank) for each in SPACES for rank in (0, 1)] + [("BDM", 1, 0), ("N2curl", 1, 0)]


@functools.cache
def mesh_of(dim, partition):
    return unstructured(*(("square", 0.3) if dim == 2 else ("cube", 1.0)), partition)


def lumped_mass(V, K, bcs=()):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return dense(assembled(ufl.inner(K * u, v) * si.lumped_measure(V), bcs))


def assert_inverse(V, K, bcs=()):
    H, operator = (
        make(V, K, bcs=bcs) for make in (si.assemble_inverse_mass, si.inverse_mass_operator)
    )
    matrix = dense(H)
    assert abs(matrix @ lumped_mass(V, K, bcs) - np.eye(len(matrix))).max() < 1e-11
    x, y = operator.createVecs()
    x.array[:] = (load := np.cos(np.arange(len(matrix))))[owned := slice(*x.getOwnershipRange())]
    operator.mult(x, y)
    assert y.array == approx((matrix @ load)[owned], 0, 1e-12 * abs(matrix).max())
    assert operator.getDiagonal().array == approx(np.diag(matrix)[owned], 1e-12)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("index", "space"), list(enumerate(SPACES)), ids=str)
def test_it_inverts_the_lumped_mass_of_a_coefficient_that_varies_in_cells(dim, index, space):
    mesh = mesh_of(dim, PARTITIONS[1 + (index + dim) % 3])
    V = fem.functionspace(mesh, (*space[:2], (dim,)) if space[2] else space[:2])
    weight = function(fem.functionspace(mesh, ("P", 1)), lambda x: 1 + x[0] + 2 * x[1])
    is_vector = space[2] or space[0] in ("BDM", "N2curl")
    assert_inverse(V, weight * random_tensors(mesh) if is_vector else weight)


@pytest.mark.parametrize("dim", [2, 3])
def test_constraints_of_facets_and_of_one_component(dim):
    mesh = mesh_of(dim, "scattered-ghosted")
    K, wall = random_tensors(mesh), plane(mesh, 0, 0.0)
    for family in ("BDM", "N2curl"):
        V = fem.functionspace(mesh, (family, 1))
        assert_inverse(V, K, [zero_on(V, wall)])
    V = fem.functionspace(mesh, ("P", 1, (dim,)))
    dofs = fem.locate_dofs_topological(V.sub(1), dim - 1, wall)
    assert_inverse(
        V, K, [fem.dirichletbc(fem.Constant(mesh, K.x.array.dtype.type(0)), dofs, V.sub(1))]
    )


def test_another_variant_and_a_callable_that_jumps_at_an_interface():
    mesh = mesh_of(2, "slabs")
    variant = {"lagrange_variant": basix.LagrangeVariant.equispaced}
    V = fem.functionspace(mesh, basix.ufl.element("BDM", "triangle", 1, **variant))

    def jump(x):
        return np.where(x[0] < 0.5, 1.0, 9.0)

    mass = lumped_mass(V, function(fem.functionspace(mesh, ("DG", 0)), jump))
    assert distance(dense(si.assemble_inverse_mass(V, jump)) @ mass, np.eye(len(mass))) < 1e-11


@pytest.mark.parametrize("family", ["BDM", "N2curl"])
def test_a_lumped_load_gives_a_linear_field_back_up_to_the_boundary(family):
    V = fem.functionspace(mesh_of(2, "slabs"), (family, 1))
    x = ufl.SpatialCoordinate(V.mesh)
    form = ufl.inner(ufl.as_vector([1 + x[1], 3 * x[0]]), ufl.TestFunction(V)) * si.lumped_measure(
        V
    )
    load = fem.Function(V)
    fem.assemble_vector(load.x.array, fem.form(form))
    load.x.scatter_reverse(dolfinx.la.InsertMode.add)
    exact = function(V, lambda x: np.array([1 + x[1], 3 * x[0]]))
    assert distance(gathered(times(si.inverse_mass_operator(V), load)), gathered(exact)) < 1e-12


def test_what_has_no_measure_or_no_tensor_is_refused():
    mesh = mesh_of(2, "slabs")
    for family in ("RT", "N1curl"):
        with pytest.raises(ValueError, match=f"{family} 1 has no lumped measure"):
            si.lumped_measure(fem.functionspace(mesh, (family, 1)))
    with pytest.raises(ValueError, match="P1 space must be a scalar"):
        si.assemble_inverse_mass(fem.functionspace(mesh, ("P", 1)), (1, 2))


def second_order_space(mesh, name):
    is_own = name.endswith("own")
    element = (name.split()[0], 2) if is_own else si.element(name, mesh.basix_cell(), 2)
    return fem.functionspace(mesh, element)


SECOND_ORDER = [
    (2, "N1curl"),
    (2, "RT"),
    (2, "N1curl own"),
    (3, "N1curl"),
    (3, "RT"),
    (3, "RT own"),
]


@pytest.mark.parametrize(("dim", "name"), SECOND_ORDER)
@pytest.mark.parametrize("order", [1, 2, pytest.param(3, marks=pytest.mark.study)])
def test_degree_2_on_straight_and_curved_cells(dim, name, order):
    mesh = small(dim, PARTITIONS[1 + (order + len(name)) % 3], order)
    V = second_order_space(mesh, name)
    weight = function(fem.functionspace(mesh, ("P", 1)), lambda x: 1 + x[0] + 2 * x[1] ** 2)
    K = weight * random_tensors(mesh)
    assert_inverse(V, K, [zero_on(V, plane(mesh, 0, 0.0))])
    u = function(V, np.sin(np.arange(V.dofmap.index_map.size_global)))
    assert distance(gathered(si.project(u, V, K)), gathered(u)) < 1e-11


@pytest.mark.parametrize(("dim", "name"), SECOND_ORDER)
def test_degree_2_conforms_and_holds_the_linear_fields(dim, name):
    mesh = small(dim)
    V, x, n = second_order_space(mesh, name), ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    slope = np.cos(np.arange(dim**2)).reshape(dim, dim)
    exact = function(V, lambda x: slope @ x[:dim])
    assert norm(mesh, exact - ufl.as_matrix(slope.tolist()) * x) < 1e-13
    assert distance(gathered(si.project(lambda x: slope @ x[:dim], V)), gathered(exact)) < 1e-10
    jump = ufl.jump(function(V, np.sin(np.arange(V.dofmap.index_map.size_global))))
    across = ufl.dot(jump, n("+")) * n("+")
    kept = across if "RT" in name else jump - across
    assert integral(mesh, ufl.inner(kept, kept), ufl.dS) < 1e-24 * integral(
        mesh, ufl.inner(jump, jump), ufl.dS
    )


def test_a_lower_degree_on_curved_cells_and_a_blocked_space():
    mesh = small(2, "one-empty", 2)
    for element in (("BDM", 1), ("DG", 2, (2,))):
        assert_inverse(fem.functionspace(mesh, element), random_tensors(mesh))


def test_what_is_no_element_of_ours_is_refused():
    assert si.element("RT", "triangle", 1) == basix.ufl.element("RT", "triangle", 1)
    for arguments, cause in (
        (("BDM", "triangle", 2), "unknown family"),
        (("RT", "hexahedron", 2), "unknown cell"),
        (("RT", "triangle", 3), "1 or 2"),
    ):
        with pytest.raises(ValueError, match=cause):
            si.element(*arguments)


@pytest.mark.one_rank
@pytest.mark.study
@pytest.mark.parametrize("ranks", [2, 4])
def test_other_numbers_of_ranks(ranks):
    assert_passes_on(ranks, __file__)
