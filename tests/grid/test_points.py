"""Points in curved cells, on true surfaces and between cells, and the values of fields there."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from coatings import coated_half_ring
from dolfinx import fem
from meshes import COMM, PARTITIONS, build, by_gmsh, small
from support import approx, cellwise, function

import dolfinx_sparseinv as si
from dolfinx_sparseinv._compat import geometry_dofmap
from dolfinx_sparseinv.grid.location import Location


@pytest.mark.parametrize("partition", PARTITIONS)
def test_a_point_in_a_thin_curved_coating_is_found_there(partition):
    mesh, rings = coated_half_ring(partition)
    angles = np.linspace(0.01, 3.13, 100)
    points = 1.003 * np.column_stack([np.cos(angles), np.sin(angles)])
    probe = si.Probe(mesh, points)
    assert (probe(cellwise(mesh, rings)) == 1).all()
    assert probe(function(fem.functionspace(mesh, ("P", 2, (2,))), lambda x: x[:2])) == approx(
        points, 0, 1e-12
    )


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("thickness", [1e-3, 1e-5])
def test_points_in_the_tips_of_thin_curved_cells_are_found(dim, thickness):
    def bend(x):
        along, up = 1.5 * x[:, 0], 1.2 * (x[:, 2:] - 0.5)
        rings = np.column_stack([np.cos(along), np.sin(along)]) * np.cos(up).prod(axis=1)[:, None]
        return np.hstack([rings, np.sin(up)]) * (1 + thickness * x[:, 1:2])

    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    box = create(MPI.COMM_SELF, *(5, 1, 5)[:dim])
    corners, cells = box.geometry.x[:, :dim], geometry_dofmap(box)
    rng = np.random.default_rng(0)
    weights = rng.dirichlet([0.3] * (dim + 1), 300)
    chosen = corners[cells[rng.integers(len(cells), size=len(weights))]]
    # A quadratic through the vertices and the middles of the edges, in barycentric coordinates.
    middles = (chosen[:, :, None] + chosen[:, None]) / 2
    nodes = bend(middles.reshape(-1, dim)).reshape(middles.shape)
    points = 2 * np.einsum("pi,pj,pijk->pk", weights, weights, nodes)
    points -= np.einsum("pi,piik->pk", weights, nodes)
    mesh = build(corners, cells, order=2, warp=bend)
    assert Location(mesh, np.pad(points, [(0, 0), (0, 3 - dim)])).found.all()


def test_every_point_of_gmshs_coarsest_shell_gets_its_own_value(folder):
    mesh = si.read_mesh(by_gmsh(folder / "a.msh", "shell", 0.3, 2), curved=True).mesh
    rng = np.random.default_rng(0)
    points = rng.normal(size=(3000, 3))
    points *= rng.uniform(0.31, 0.68, (3000, 1)) / np.linalg.norm(points, axis=1, keepdims=True)
    u = function(fem.functionspace(mesh, ("P", 2, (3,))), lambda x: x)
    assert si.Probe(mesh, points)(u) == approx(points, 0, 1e-10)


@pytest.mark.parametrize("geometry", [1, 2, 3])
@pytest.mark.parametrize("name", ["ball", "annulus"])
def test_the_true_surface_is_in_the_mesh_and_what_is_beyond_is_not(folder, name, geometry):
    size, (dim, radius) = 0.2, (3, 0.6) if name == "ball" else (2, 1.0)
    mesh = si.read_mesh(by_gmsh(folder / "a.msh", name, size, geometry), curved=True).mesh
    points = np.random.default_rng(0).normal(size=(300, dim))
    points *= radius / np.linalg.norm(points, axis=1, keepdims=True)
    u = function(fem.functionspace(mesh, ("P", geometry, (dim,))), lambda x: x[:dim])
    assert si.Probe(mesh, points)(u) == approx(
        points, 0, radius * (size / radius) ** (geometry + 1) / 2
    )
    beyond = np.pad(points, [(0, 0), (0, 3 - dim)]) * (1 + (size / radius) ** (geometry + 1))
    assert not Location(mesh, beyond, snap=True).found.any()


@pytest.mark.parametrize("dim", [2, 3])
def test_a_flat_wall_allows_only_rounding(dim):
    mesh = small(dim)
    assert si.Probe(mesh, (1 + 1e-7, 0.3, 0.4)[:dim])(ufl.SpatialCoordinate(mesh)[0]) == approx(
        1, 1e-12
    )
    with pytest.raises(ValueError, match="outside the mesh"):
        si.Probe(mesh, (1 + 1e-4, 0.3, 0.4)[:dim])


@pytest.mark.parametrize("geometry", [1, 2])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    ("family", "order", "shape"),
    [("P", 3, None), ("DG", 1, (2, 2)), ("N1curl", 2, None), ("BDM", 2, None), ("Regge", 1, None)],
)
def test_a_function_has_the_values_that_dolfinxs_expressions_give(
    family, order, shape, dim, geometry
):
    mesh = small(dim, order=geometry)
    u = fem.Function(
        fem.functionspace(mesh, basix.ufl.element(family, mesh.basix_cell(), order, shape=shape))
    )
    u.x.array[:] = np.random.default_rng(COMM.rank).normal(size=len(u.x.array))
    u.x.scatter_forward()
    probe = si.Probe(mesh, np.random.default_rng(0).uniform(0.3, 0.7, (6, dim)))
    assert probe(u) == approx(probe(2 * u) / 2, 1e-10, 1e-10)


def test_numpys_print_options_do_not_confuse_compiled_points():
    mesh = small(2)
    with np.printoptions(precision=1, threshold=3):
        for points in np.linspace(0.3, 0.301, 3)[:, None, None] * np.ones((9, 2)):
            assert si.Probe(mesh, points)(ufl.SpatialCoordinate(mesh)) == approx(points, 1e-12)


def test_cells_share_a_point_by_their_solid_angles():
    mesh = small(3)
    location = Location(
        mesh, np.array([(0.5, 0.5, 0.5), (0.5, 0, 0), (0.5, 0.3, 1), (0.5, 0.3, 0.4)])
    )
    cells, which, _ = location.holders
    is_left = cellwise_centres(mesh)[cells] < 0.5
    assert COMM.allreduce(np.bincount(which, location.shares() * is_left, 4)) == approx(0.5, 1e-9)


def cellwise_centres(mesh):
    V = fem.functionspace(mesh, ("DG", 0))
    return V.tabulate_dof_coordinates()[V.dofmap.list[:, 0], 0]


def test_points_are_found_far_from_the_origin():
    """As in a survey's map coordinates, where the rounding is a part in 1e9 of a cell."""
    corner = np.array([5e5, 5.3e6])
    mesh = build(
        corner + np.array([(0, 0), (0.1, 0), (0, 0.1), (0.1, 0.1)]),
        np.array([(0, 1, 2), (1, 2, 3)]),
    )
    along = np.linspace(0, 0.1, 50)
    assert Location(
        mesh, np.column_stack([corner[0] + along, corner[1] + 0.1 - along, 0 * along])
    ).found.all()
