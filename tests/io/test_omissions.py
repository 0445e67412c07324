"""What a reader does not know is never dropped unseen, and a declared count is not believed."""

import subprocess
import sys

import numpy as np
import pytest
import solids
from reading import BOX, VOLUMES, apart, here, written
from solids import mixed
from writers import exodus_file, lines

pytestmark = pytest.mark.one_rank

SQUARE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], dtype=float)


def tags_of(raw):
    return np.unique(raw.cell_tags[:, 1]).tolist()


def test_exodus_sides_that_are_faces_of_plane_cells_are_pointed_out(tmp_path):
    block = (1, "plate", "TRI3", np.array([[0, 1, 2], [0, 2, 3]]))
    exodus_file(tmp_path / "a.e", SQUARE, [block], [(5, "top", [1], [1]), (6, "rim", [1], [3])])
    raw = apart(tmp_path / "a.e")
    assert len(raw.cells) == 2 and raw.facets.tolist() == [[0, 1]]
    assert "1 sides in the set top" in raw.warnings[0] and (1, "top") in [
        w[:2] for w in raw.withheld
    ]


@pytest.mark.parametrize(
    ("kind", "size"), [("TRI7", 7), ("QUAD5", 5), ("TETRA8", 8), ("PYRAMID", 14)]
)
def test_exodus_types_that_vtk_misreads_are_refused(tmp_path, kind, size):
    points, nodes = np.random.default_rng(0).random((2 * size, 3)), np.arange(2 * size)
    exodus_file(
        tmp_path / "a.e", points, [(1, "a", kind, nodes.reshape(2, -1))], [], [(1, "n", nodes)]
    )
    with pytest.raises(ValueError, match=f"element with {size} nodes, which VTK misreads"):
        apart(tmp_path / "a.e")


def test_nastran_cards_of_quadrangles_with_some_nodes_and_unknown_ones(tmp_path):
    points = np.vstack([SQUARE, [0.5, -0.1, 0]])
    grids = lines("GRID,%d,,%r,%r,%r", 1 + np.arange(5), points)
    (tmp_path / "a.bdf").write_text(f"{grids}CPLSTN8,1,7,1,2,3,4,5\nCNOVEL,2,7,1,2,3\nCONM2,3,1\n")
    raw = here(tmp_path / "a.bdf")
    assert raw.points[raw.curves[0][1][0], :2].tolist() == [
        [0.5, -0.1],
        [1, 0.5],
        [0.5, 1],
        [0, 0.5],
    ]
    assert raw.warnings == [
        "its cards CNOVEL are unknown; if they are elements, the mesh lacks them"
    ]


def xdmf(attributes, geometry='Format="XML">0 0 1 0 1 1 0 1'):
    return (
        f'<Xdmf><Domain><Grid><Geometry Origin="" Type="XY"><DataItem Dimensions="4 2" {geometry}'
        '</DataItem></Geometry><Topology Type="Triangle"><DataItem ItemType="" Dimensions="2 3">'
        "0 1 2 0 2 3</DataItem></Topology>"
        + "".join(f"<Attribute {each}><DataItem>3 4</DataItem></Attribute>" for each in attributes)
        + "</Grid></Domain></Xdmf>"
    )


def test_xdmf_attributes_are_read_or_pointed_out(tmp_path):
    given = ['Name="ids" Center="Cell" ItemType=""', 'Name="sides" Center="Face"', 'Name="u"']
    (tmp_path / "a.xmf").write_text(xdmf(given))
    raw = here(tmp_path / "a.xmf")
    assert tags_of(raw) == [3, 4] and len(raw.warnings) == 1 and "['sides']" in raw.warnings[0]


def write_hdf5(path, statement):
    """In another process, since h5py fails beside DOLFINx's wheels."""
    code = (
        f"import h5py, numpy as np; file = h5py.File({str(path)!r}, 'w'); {statement}; file.close()"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_hyperslab_after_a_datasets_name_chooses_its_part(tmp_path):
    write_hdf5(tmp_path / "a.h5", f"file['x'] = np.arange(1, 4)[:, None, None] * {SQUARE.tolist()}")
    (tmp_path / "a.xdmf").write_text(xdmf([], 'Format="HDF">a.h5:/x|1 0 0:1 1 1:1 4 2:3 4 3'))
    assert np.array_equal(apart(tmp_path / "a.xdmf").points, 2 * SQUARE)


@pytest.mark.parametrize("name", ["zones", "q"])
def test_a_vtk_image_with_several_sections_of_cell_data(tmp_path, name):
    scalars = "CELL_DATA 2\nSCALARS {} double 1\nLOOKUP_TABLE default\n{}\n".format
    (tmp_path / "a.vtk").write_text(
        "# vtk DataFile Version 3.0\n\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 3 2 2\n"
        f"ORIGIN 0 0 0\nSPACING 1 1 1\n{scalars('rho', '100 100')}{scalars(name, '1 2')}"
    )
    raw = apart(tmp_path / "a.vtk")
    assert tags_of(raw) == [1, 2] and np.array_equal(raw.points[raw.cells[0, :4]], SQUARE)


def test_medit_with_no_dimension_has_three(tmp_path):
    points, cells = np.c_[BOX.points, 0 * BOX.points[:, 0]], np.c_[BOX.cells + 1, BOX.tags]
    (tmp_path / "a.mesh").write_text(
        f"MeshVersionFormatted 1\nVertices\n{len(points)}\n{lines('%r %r %r %d', points)}"
        f"Tetrahedra\n{len(cells)}\n{lines('%d %d %d %d %d', cells)}End\n"
    )
    assert tags_of(here(tmp_path / "a.mesh")) == VOLUMES


def test_an_elmer_name_may_stand_for_several_numbers_and_counts_are_checked(tmp_path):
    solids.elmer(folder := tmp_path / "bar", mixed())
    with (folder / "mesh.names").open("a") as names:
        names.write("$both ends = 11 12\n")
    raw = here(folder / "mesh.elements")
    assert raw.names[-1] == (2, 13, "both ends") and len(raw.facet_tags) == 2 * len(raw.facets)
    (folder / "mesh.boundary").unlink()
    with pytest.raises(Exception, match=r"damaged Elmer .* declares \[\d+, \d+, 8\]"):
        here(folder / "mesh.header")


def _binary_gmsh(path):
    data = written(path.parent, "binary.msh").read_bytes()
    start = data.index(b"$Nodes\n") + 7
    count = np.uint64(10**8).tobytes()
    path.write_bytes(
        data[: start + 8] + count + data[start + 16 : start + 44] + count + data[start + 52 :]
    )


def _hdf5(path):
    write_hdf5(path.with_suffix(".h5"), "file.create_dataset('x', (10**8, 2), 'f8', chunks=True)")
    path.write_text(xdmf([], 'Format="HDF">a.h5:/x'))


def _text(text):
    return lambda path: path.write_text(text)


_GMSH = "$MeshFormat\n{}\n$EndMeshFormat\n$Nodes\n{}\n$EndNodes\n$Elements\n0 0 0 0\n$EndElements\n"
_VTK = "# vtk DataFile Version 3.0\n\nASCII\nDATASET UNSTRUCTURED_GRID\n"
HUGE = {
    "nodes.msh": _text(_GMSH.format("4.1 0 8", "1 2000000000 1 9\n3 1 0 1\n1\n0 0 0")),
    "block.msh": _text(_GMSH.format("4.1 0 8", "1 1 1 1\n3 1 0 100000000\n1\n0 0 0")),
    "old.msh": _text(_GMSH.format("2.2 0 8", "100000000\n1 0 0 0")),
    "binary41.msh": _binary_gmsh,
    "points.vtk": _text(f"{_VTK}POINTS 100000000 double\n0 0 0\n"),
    "cells.vtk": _text(f"{_VTK}POINTS 1 double\n0 0 0\nCELLS 50000000 250000000\n1 0\n"),
    "a.vtu": _text(
        '<VTKFile type="UnstructuredGrid"><UnstructuredGrid><Piece NumberOfPoints="100000000" '
        'NumberOfCells="100000000"><Points><DataArray type="Float64" NumberOfComponents="3" '
        'format="ascii">0 0 0</DataArray></Points><Cells><DataArray type="Int64" Name="offsets" '
        'format="ascii">1</DataArray></Cells></Piece></UnstructuredGrid></VTKFile>'
    ),
    "a.xdmf": _hdf5,
}


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a limit on memory")
@pytest.mark.parametrize("name", HUGE)
def test_a_small_file_that_declares_a_huge_count_is_refused_for_that(tmp_path, name):
    HUGE[name](tmp_path / name)
    with pytest.raises(ValueError, match="it declares"):
        apart(tmp_path / name)
