"""Straight cells on surfaces that are not flat: warped faces, and unlike meshes of one arc."""

import warnings

import dolfinx
import numpy as np
import pytest
import solids
from meshes import COMM
from solids import measure, mixed, read
from support import approx, integral

import dolfinx_sparseinv as si


def saddle(x, at):
    """Warp the plane x = at, and leave those half a unit from it. Its mean shift is 0.1."""
    x[:, 0] += 0.4 * x[:, 1] * x[:, 2] * np.isclose(x[:, 0], at)


@pytest.mark.parametrize(("at", "volumes"), [(1.0, [0.5, 0.6]), (0.5, [0.6, 0.4])])
def test_a_warped_surface_is_kept_at_degree_2_and_pointed_out_otherwise(folder, at, volumes):
    saddle((mesh := mixed(n=2, only=True)._replace(facets=[])).points, at)
    data = read(folder / "a.msh", solids.by_gmsh, mesh, curved=True)
    assert [measure(data, "dx", tag) for tag in (1, 2)] == approx(volumes, 1e-12)
    assert not data.is_straightened
    with pytest.warns(UserWarning, match="warped faces .* --degree 2"):
        assert si.read_mesh(folder / "a.msh", COMM).is_straightened


def test_warped_faces_within_a_volume_leave_the_cells_straight(folder):
    data = read(folder / "a.msh", solids.by_gmsh, mixed(n=10, warp=0.05), curved=True)
    assert data.mesh.ufl_domain().is_piecewise_linear_simplex_domain()


def test_a_warped_dolfinx_mesh_keeps_its_volume_on_request_and_through_xdmf(folder):
    mesh = dolfinx.mesh.create_unit_cube(COMM, 2, 18, 18, dolfinx.mesh.CellType.hexahedron)
    saddle(mesh.geometry.x, 1.0)
    with dolfinx.io.XDMFFile(COMM, folder / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
    for data in (
        si.cut_into_simplices(mesh, keep_warps=True),
        si.read_mesh(folder / "a.xdmf", COMM, curved=True),
    ):
        assert integral(data.mesh, 1.0) == approx(1.1, 1e-12)
    with pytest.warns(UserWarning, match="warped faces .* keep_warps"):
        assert si.cut_into_simplices(mesh).is_straightened
    with pytest.warns(UserWarning, match="a.xdmf: all warped faces"):
        assert si.read_mesh(folder / "a.xdmf", COMM).is_straightened


def rings(dim, counts, gap=0.0, turn=0.0):
    """Two quarter rings of quadrangles or hexahedra, which share the nodes that coincide."""
    corners = []
    for inner, count, start in zip((1, 2 + gap), counts, (0, turn), strict=True):
        unit = mixed(dim, 1, only=True)
        steps = unit.points[unit.cells[0][1]] + np.outer(range(count), [0, 1, 0])[:, None]
        radii, angles = inner + steps[..., 0], start + steps[..., 1] * np.pi / (2 * count)
        corners.append(np.stack([radii * np.cos(angles), radii * np.sin(angles), steps[..., 2]], 2))
    x, cells = np.unique(np.vstack(corners).reshape(-1, 3).round(12), axis=0, return_inverse=True)
    return solids.Mixed(dim, x, [(1, cell) for cell in cells.reshape(-1, 2**dim)], [])


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("counts", [(4, 12), (12, 4), (5, 7), (20, 26)])
def test_unlike_meshes_of_one_curved_surface_are_never_a_silent_crack(folder, dim, counts):
    with pytest.raises(ValueError, match="hanging node"):
        read(folder / "a.msh", solids.by_gmsh, rings(dim, counts))
    with pytest.raises((UserWarning, ValueError), match=r"unlike meshes|hanging node"):
        read(folder / "a.msh", solids.by_gmsh, rings(dim, counts, turn=0.013))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("counts", "gap"), [((8, 8), 1e-3), ((20, 26), 0.01)])
def test_a_true_gap_between_curved_bodies_is_no_crack(folder, dim, counts, gap):
    data = read(folder / "a.msh", solids.by_gmsh, rings(dim, counts, gap))
    assert sum(cut.cells for cut in data.cuts.values()) == sum(counts)


@pytest.mark.one_rank
def test_the_pyramids_that_gmsh_leaves_out_of_unv_are_missed(folder):
    solids.by_gmsh(folder / "a.unv", mixed(n=2))
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="file lacks"):
        si.read_mesh(folder / "a.unv", COMM)


def test_a_warp_counts_against_the_thickness_of_a_thin_cell(folder):
    saddle((mesh := mixed(n=2, only=True)).points, 1.0)
    mesh.points[:, 0] *= 1e-4
    data = read(folder / "a.msh", solids.by_gmsh, mesh, curved=True)
    assert measure(data, "dx", 2) == approx(0.6e-4, 1e-12)


def test_vertices_that_coincide_on_an_axis_are_named_as_the_cause():
    mesh = dolfinx.mesh.create_unit_square(COMM, 12, 12, dolfinx.mesh.CellType.quadrilateral)
    radii, angles = mesh.geometry.x[:, :2].T.copy()
    mesh.geometry.x[:, :2] = (radii * [np.cos(angles), np.sin(angles)]).T
    with pytest.raises(ValueError, match="two of its vertices coincide"):
        si.cut_into_simplices(mesh)
