"""Curved cells from files, and in probes, slices and VTU output."""

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import COMM, arrays, build, by_gmsh, small
from support import approx, function, integral
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import dolfinx_sparseinv as si


@pytest.mark.parametrize(
    ("name", "order", "tolerance"),
    [
        ("ball.msh", 2, 2e-3),
        ("ball.msh", 3, 4e-4),
        ("ball.inp", 2, 2e-3),
        ("ball.vtk", 2, 2e-3),
        ("annulus.msh", 4, 1e-6),
    ],
)
def test_a_file_keeps_its_shape(folder, name, order, tolerance):
    path = by_gmsh(folder / name, name.split(".")[0], 0.3, order)
    exact = 4 / 3 * np.pi * 1.2**3 if "ball" in name else 4 * 0.84 * np.pi
    data = si.read_mesh(path, scale=2, curved=True)
    assert integral(data.mesh, 1) == approx(exact, tolerance)
    with pytest.warns(UserWarning, match="straightened.*--degree 2"):
        straight = si.read_mesh(path, scale=2)
    assert straight.sizes == data.sizes and integral(straight.mesh, 1) != approx(
        exact, 3e-3 / order
    )


def test_a_cell_that_folds_is_refused_with_its_place(folder):
    if COMM.rank == 0:
        nodes = "1,0,0,0\n2,3,0,0\n3,0,3,0\n4,1.5,2,0\n5,1.5,1.5,0\n6,0,1.5,0\n"
        (folder / "a.inp").write_text(f"*Node\n{nodes}*Element,type=CPS6\n1,1,2,3,4,5,6\n")
    COMM.Barrier()
    with pytest.raises(ValueError, match=r"cell at \(1, 1, 0\) folds"):
        si.read_mesh(folder / "a.inp", curved=True)
    points, cells = arrays("cube", 1.0)

    def warp(x):
        return x + 0.6 * (np.arange(len(x)) == len(x) - 1)[:, None] * [1, -0.7, 0.9]

    with pytest.raises(ValueError, match=r"cell at \(.*\) folds"):
        si.MaxwellSolver(build(points, cells, order=2, warp=warp), degree=2)


def test_probes_and_slices_reach_the_curved_boundary(folder):
    mesh = si.read_mesh(by_gmsh(folder / "ball.msh", "ball", 0.4, 3), curved=True).mesh
    u = function(fem.functionspace(mesh, ("P", 3, (3,))), lambda x: x)
    points = np.random.default_rng(0).standard_normal((200, 3))
    points *= 0.597 / np.linalg.norm(points, axis=1, keepdims=True)
    assert si.Probe(mesh, points)(u) == approx(points, 0, 1e-6)
    assert np.isfinite(si.sample_slice(u, pixels=80).values).mean() == approx(np.pi / 4, 0.015)
    with pytest.raises(ValueError, match="outside"):
        si.Probe(mesh, points[0] * 1.02)


@pytest.mark.parametrize(("dim", "order"), [(2, 1), (2, 3), (3, 2), (3, 3)])
def test_vtk_finds_the_curved_cells_and_the_higher_order_field(folder, dim, order):
    mesh = small(dim, order=order)
    u = function(fem.functionspace(mesh, ("DG", 2)), lambda x: np.sin(4 * x[0]) * x[1])
    si.write_vtu(folder / "u.vtu", {"u": u})
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(folder / "u.vtu"))
    reader.Update()
    grid, points, values = reader.GetOutput(), [], []
    nodal = vtk_to_numpy(grid.GetPointData().GetArray("u"))
    for cell in map(grid.GetCell, range(grid.GetNumberOfCells())):
        point, weights = [0.0] * 3, [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), [0.2, 0.3, 0.15 * (dim - 2)], point, weights)
        points.append(point)
        values.append(nodal[list(map(cell.GetPointId, range(len(weights))))] @ weights)
    assert si.Probe(mesh, points)(u) == approx(values, 0, 1e-6)
    if order > 1:
        with pytest.warns(UserWarning, match="duplicated"):
            again = si.read_mesh(folder / "u.vtu", curved=True).mesh
        moments = [integral(each, ufl.SpatialCoordinate(each)[1]) for each in (again, mesh)]
        assert moments[0] == approx(moments[1], 1e-7)


def test_nodes_that_no_written_cell_uses_have_values_too(folder):
    mesh = build(*arrays("square", 0.3), order=2, warp=lambda x: x)
    si.write_vtu(
        folder / "u.vtu", {"u": function(fem.functionspace(mesh, ("P", 1)), lambda x: 300 + x[0])}
    )
    written = meshio.read(folder / "u.vtu")
    assert written.point_data["u"] == approx(300 + written.points[:, 0], 1e-12)


@pytest.mark.one_rank
def test_a_valid_cell_whose_vertices_are_inverted_is_read_if_it_stays_curved(folder):
    """The second triangle lies in a sagging edge of the first, with its apex below the chord."""
    points = [(0, 0), (2, 0), (1, -2), (1, -0.1), (1, -0.4), (1.5, -1), (0.5, -1)]
    points += [(1.5, -0.1), (0.5, -0.1)]
    cells = [("triangle6", [[0, 2, 1, 6, 5, 4], [0, 1, 3, 4, 7, 8]])]
    meshio.write(folder / "a.vtu", meshio.Mesh(np.pad(points, [(0, 0), (0, 1)]), cells))
    with pytest.raises(ValueError, match="once its curved cells are straightened"):
        si.read_mesh(folder / "a.vtu")
    mesh = si.read_mesh(folder / "a.vtu", curved=True).mesh
    walls = {"all": si.Potential(lambda x: x[0] > -1)}
    current = si.PoissonProblem(mesh, 1.0, walls, 1.0, degree=2).solve().currents["all"]
    assert current == approx(-integral(mesh, 1), 1e-9)
