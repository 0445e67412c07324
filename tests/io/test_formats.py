"""Each format gives back the mesh that was written in it, or a true reason."""

import codecs
import contextlib
import gzip
import resource
import subprocess
import sys
from pathlib import Path

import mesh_files
import numpy as np
import pytest
import writers
from reading import BOX, SURFACES, VOLUMES, apart, assert_same, group, here, written
from support import approx, launch
from writers import PARSED, WRITERS, lines, random_box

import dolfinx_sparseinv as si
from dolfinx_sparseinv.io.formats.raw import Damage, Refusal

pytestmark = pytest.mark.one_rank


@pytest.mark.parametrize("name", WRITERS)
def test_a_random_mesh_comes_back(tmp_path, name):
    for seed in range(6 if name in PARSED else 1):
        mesh = random_box(seed, 2 + seed % 2)
        raw = (here if name in PARSED else apart)(written(tmp_path, name, mesh))
        assert_same(raw, mesh)
        assert (raw.warnings, raw.curves) == ([], [])


@pytest.mark.parametrize("name", [name for name in PARSED if name != "medit.meshb"])
@pytest.mark.parametrize(
    "saved",
    [
        lambda data: codecs.BOM_UTF8 + data.replace(b"\n", b" \r\n"),
        lambda data: gzip.compress(data.decode().encode("utf-16")),
        # A blank line is a record in a UNV file.
        lambda data: b"\n" + data.replace(b"\n", b"\n" if b"  2411" in data else b"\n\n"),
    ],
)
def test_how_text_is_saved_does_not_matter(tmp_path, name, saved):
    path = written(tmp_path, name)
    path.write_bytes(saved(path.read_bytes()))
    assert_same(here(path), BOX)


@pytest.mark.parametrize("name", PARSED)
def test_seeded_damage_meets_a_check_of_the_parser(tmp_path, name):
    path, random = written(tmp_path, name), np.random.default_rng(1)
    sound, refused = path.read_bytes(), 0
    for _ in range(60):
        start = random.integers(len(sound))
        insert = [b"", b"-", b"9" * 12, b"\n", b" x", b".5", b"1e999"][random.integers(7)]
        path.write_bytes(sound[:start] + insert + sound[start + random.choice([0, 1, 30, 10**6]) :])
        try:
            here(path)
        except Refusal as refusal:
            assert isinstance(refusal.__cause__, Refusal | Damage), refusal
            refused += 1
    assert refused > 15


@pytest.mark.parametrize("name", ["gmsh.med", "exodus.exo", "raw.vtu", "text.vtk"])
def test_a_library_does_not_read_part_of_a_truncated_file(tmp_path, name):
    path = written(tmp_path, name)
    path.write_bytes(path.read_bytes()[:-60])
    with pytest.raises(ValueError, match="truncated"):
        apart(path)


def test_quadratic_nodes_come_with_their_places(tmp_path):
    corners = np.array([[0, 0, 0], [2, 0, 0], [0, 4, 0], [1, 1, 6.0]])

    def nodes(edges):
        return np.vstack(
            [corners, *(corners[[int(a), int(b)]].mean(axis=0) for a, b in edges.split())]
        )

    usual, ten = nodes("01 12 02 03 13 23"), np.arange(10)
    deck = "*Node\n" + lines("%d, %r, %r, %r", ten + 1, usual) + "*Element, type=C3D10\n"
    grids = lines("GRID,%d,,%r,%r,%r", ten + 1, usual)
    texts = {
        "a.inp": deck + "1, 1, 2, 3, 4, 5, 6,\n7, 8, 9, 10\n",
        "a.bdf": grids + "CTETRA,1,1,1,2,3,4,5,6,+\n+,7,8,9,10\n",
        "a.mphtxt": "0 1\n1\n1 m\n1\n3 obj\n0 0 1\n4 Mesh\n4\n3\n10\n0\n"
        + lines("%r %r %r", nodes("01 02 12 03 13 23"))
        + "1\n4 tet2\n10\n1\n0 1 2 3 4 5 6 7 8 9\n0\n",
        "a.mesh": "MFEM mesh v1.0\nelements\n1\n1 4 0 1 2 3\nboundary\n0\nvertices\n4\nnodes\n"
        "FiniteElementSpace\nFiniteElementCollection: H1_3D_P2\nVDim: 3\nOrdering: 1\n"
        + lines("%r %r %r", nodes("01 02 03 12 13 23")),
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    mesh_files.by_gmsh(tmp_path / "cubic.msh", order=3)
    for path in tmp_path.iterdir():
        raw = apart(path)
        assert raw.curves
        for rows, further, places in raw.curves:
            assert raw.points[further] == approx(places @ raw.points[raw.cells[rows]], 0, 1e-9)


def test_a_plane_mesh_is_listed_with_lines_for_facets(tmp_path):
    (path := tmp_path / "square.mesh").write_text(
        "MeshVersionFormatted 2 Dimension 2 Vertices 4\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n"
        "Triangles 2\n1 2 3 5\n1 3 4 6\nEdges 1\n1 2 9\nEnd"
    )
    raw = here(path)
    assert (raw.dim, raw.facets.tolist(), raw.facet_tags.tolist()) == (2, [[0, 1]], [[0, 9]])
    assert raw.cell_tags.tolist() == [[0, 5], [1, 6]]


def test_mmgs_hints_are_skipped_and_unknown_elements_refused(tmp_path):
    hints = "RequiredTriangles\n1\n2\nRidges 0\nNormals\n1\n0 0 1\nNormalAtVertices\n1\n3 1\nEnd"
    assert_same(
        here(written(tmp_path, "medit.mesh", change=lambda t: t.replace("End", hints))), BOX
    )
    with pytest.raises(Refusal, match="keyword TetrahedraP3, which is not supported"):
        here(written(tmp_path, "medit.mesh", change=lambda t: t.replace("End", "TetrahedraP3 1 2")))


def test_selections_and_attribute_sets_are_names(tmp_path):
    selections = [("1st # part", 3, VOLUMES[:1]), ("ends", 2, np.array(SURFACES[:2]) - 1)]
    sets = f'attribute_sets\n1\n"1st # part" 1 {VOLUMES[0]}\n'
    sets += f'bdr_attribute_sets\n1\n"ends" 2 {SURFACES[0]} {SURFACES[1]}\n'
    for path in (
        written(tmp_path, "a.mphtxt", by=writers.comsol, selections=selections),
        written(tmp_path, "a.mesh", by=writers.mfem, sets=sets),
    ):
        assert_same(raw := here(path), BOX)
        assert group(raw, 3, "1st # part") == group(raw, 3, VOLUMES[0])
        assert group(raw, 2, "ends") == group(raw, 2, SURFACES[0]) | group(raw, 2, SURFACES[1])


def test_a_node_set_of_exodus_is_a_surface_apart_from_the_side_set_of_its_number(tmp_path):
    nodes = np.unique(BOX.facets[BOX.facet_tags == SURFACES[1]])
    node_sets = [(SURFACES[0], "far", nodes), (99, "all", np.arange(len(BOX.points)))]
    raw = apart(written(tmp_path, "a.exo", by=writers.exodus, node_sets=node_sets))
    assert_same(raw, BOX)
    assert group(raw, 2, "far") == group(raw, 2, SURFACES[1])
    assert "all" not in [name for _, _, name in raw.names]


def test_nastrans_local_coordinates_short_exponents_and_includes(tmp_path):
    (tmp_path / "systems.dat").write_text(
        "CORD2R,1,,1.,0.,0.,1.,1.,0.\n,1.,0.,1.\n"  # its x, y and z are the basic z, x and y
        "CORD2C  2       1       0.      0.      0.      0.      0.      1.      +C\n+C      1.\n"
        "CORD2S,3,,0.,0.,5.,0.,0.,6.,1.,0.,5.\n"
    )
    (path := tmp_path / "a.bdf").write_text(
        "BEGIN BULK\nINCLUDE 'sys\n   tems.dat'\nGRDSET,,1\nGRID,1,,1.,2.,3.\nGRID,2,2,2.,90.,1.\n"
        "GRID,3,3,2.,90.,180.\nGRID    4       0       2.5-1   -1.D+1  .3+1\nCTETRA,1,7,1,2,3,4\n"
    )
    assert here(path).points == approx(
        np.array([[3, 3, 1], [3, 1, 0], [-2, 0, 5], [0.25, -10, 3]]), 1e-14
    )


REFUSED = {
    "cord1.bdf": ("BEGIN BULK\nGRID,1,5,0.,0.,0.\nCORD1R,5,1,2,3\n", "system 5.*CORD1"),
    "copies.bdf": ("BEGIN BULK\nGRID,1,,0.,0.,0.\n=,*1,=,*1.\n", "replication"),
    "super.bdf": ("BEGIN BULK\nGRID,1\nBEGIN SUPER=1\nGRID,1\n", "superelements"),
    "nurbs.mesh": ("MFEM NURBS mesh v1.0\n", "NURBS"),
    "periodic.mesh": (
        "MFEM mesh v1.0\nelements\n0\nboundary\n0\nvertices\n4\nnodes\n"
        "FiniteElementSpace\nFiniteElementCollection: L2_T1_3D_P1\nVDim: 3\nOrdering: 1\n",
        "L2_T1_3D_P1",
    ),
    "solid.mphtxt": ("0 1\n1\n1 g\n1\n3 obj\n0 0 1\n5 Geom3\n", "Geom3"),
    "future.mphtxt": ("0 1\n1\n1 m\n1\n3 obj\n0 0 1\n4 Mesh\n16\n3\n1\n0 0 0\n", "version 16"),
    "alone.node": ("1 3 0 0\n1 0 0 0\n", "alone.ele, which is missing"),
    "old.unv": ("    -1\n    15\n1 0 0 8 0 0 0\n    -1\n", "dataset 15"),
    "blocks.vtm": ('<VTKFile type="vtkMultiBlockDataSet"></VTKFile>', "vtkMultiBlockDataSet"),
    "lost.pvtu": ('<VTKFile type="PUnstructuredGrid"><Piece Source="p0.vtu"/></VTKFile>', "p0.vtu"),
    "image.vtk": (
        "# vtk DataFile Version 3.0\n\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 251 251 251\n"
        "ORIGIN 0 0 0\nSPACING 1 1 1\n",
        "declares 15625000 cells",
    ),
    "interval.xml": (
        '<dolfin><mesh celltype="interval" dim="1"><vertices size="2"><vertex index="0" x="0"/>'
        '<vertex index="1" x="2"/></vertices><cells size="1"><interval index="0" v0="0" v1="1"/>'
        "</cells></mesh></dolfin>",
        "only 1 lines",
    ),
    "ring.bdf": ("BEGIN BULK\nGRID,1\nCQUADX8,1,1,1,1,1,1\n", "card CQUADX8"),
    "three.msh": ("$MeshFormat\n3 0 8\n$EndMeshFormat\n", "version 3"),
    "part.step": ("ISO-10303-21;\n", "STEP geometry"),
    "crash.k": ("*KEYWORD\n*NODE\n", "LS-DYNA"),
    "lfs.msh": ("version https://git-lfs.example/spec/v1\n", "Git LFS"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_we_lack_is_named_and_not_called_damage(tmp_path, name):
    (tmp_path / name).write_text(REFUSED[name][0])
    with pytest.raises(Refusal, match=REFUSED[name][1]) as refusal:
        here(tmp_path / name)
    assert "damaged" not in str(refusal.value)


def test_a_unv_files_unit_is_pointed_out_and_its_local_coordinates_refused(tmp_path):
    units = (
        "    -1\n   164\n         5  mm   2\n  1.0D+03  1.0D+03  1.0D+00\n  2.7315D+02\n    -1\n"
    )
    path = written(tmp_path, "gmsh.unv", change=lambda text: units + text)
    with pytest.warns(UserWarning, match="unit of length is 0.001 m"):
        si.read_mesh(path)
    system = "    -1\n  2420\n1\npart\n1 1 8\ncylinder\n1 0 0\n0 1 0\n0 0 1\n0 0 0\n    -1\n"
    path.write_text(system + path.read_text())
    with pytest.raises(ValueError, match="local coordinate system 1"):
        apart(path)


@pytest.mark.parametrize("name", ["gmsh.unv", "gmsh.med", "text.msh", "exodus.exo"])
def test_a_surface_may_have_the_number_of_a_volume(tmp_path, name):
    mesh = BOX._replace(
        facet_tags=np.where(BOX.facet_tags == SURFACES[0], VOLUMES[0], BOX.facet_tags)
    )
    assert_same(apart(written(tmp_path, name, mesh)), mesh)


def test_a_unv_group_of_nodes_is_a_surface(tmp_path):
    nodes = writers.labels(BOX.points)[np.unique(BOX.facets[BOX.facet_tags == SURFACES[0]])]
    members = "".join(f"7 {node} 0 0" + " \n"[k % 2] for k, node in enumerate(nodes))
    extra = f"    -1\n  2467\n0 0 0 0 0 0 0 {len(nodes)}\nfixed end\n{members}\n    -1\n"
    raw = here(written(tmp_path, "gmsh.unv", change=lambda text: text + extra))
    assert group(raw, 2, "fixed end") == group(raw, 2, SURFACES[0])


def test_one_of_a_meshs_partitions_is_pointed_out(tmp_path):
    writers.by_gmsh(tmp_path / "a.msh", BOX, 2, PartitionSplitMeshFiles=1)
    assert "only 1 of a mesh's 2 partitions" in apart(tmp_path / "a_1.msh").warnings[0]


@pytest.mark.study
def test_a_gzip_file_may_expand_only_so_far(tmp_path):
    (path := tmp_path / "bomb.msh.gz").write_bytes(gzip.compress(b" " * 2**24) * 1000)
    with pytest.raises(ValueError, match=r"expands to over \d+ MB"):
        apart(path)


LIMITED = """
import functools, resource, subprocess, sys
from pathlib import Path
from dolfinx_sparseinv.io.child import read_apart
limit = functools.partial(resource.setrlimit, int(sys.argv[2]), (int(sys.argv[3]),) * 2)
subprocess.Popen = functools.partial(subprocess.Popen, preexec_fn=limit)
read_apart(Path(sys.argv[1]), None, None, list)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a limit on memory")
@pytest.mark.parametrize(
    ("kind", "limit", "cause"),
    [
        (resource.RLIMIT_FSIZE, 1000, "no room for a copy of it in"),
        (resource.RLIMIT_AS, 2**27, "not enough memory"),
    ],
)
def test_a_full_disk_or_a_lack_of_memory_is_not_blamed_on_the_mesh(tmp_path, kind, limit, cause):
    path = written(tmp_path, "text.msh")
    path.write_bytes(gzip.compress(path.read_bytes()))
    complaint = launch(1, "-c", LIMITED, path, kind, limit).stderr.splitlines()[-1]
    assert cause in complaint
    assert "damaged" not in complaint


@pytest.mark.parametrize("largest_file", [1000, 10**6])
def test_a_reader_leaves_nothing_in_shared_memory(tmp_path, monkeypatch, largest_file):
    path, readers, start = written(tmp_path, "text.msh"), [], subprocess.Popen

    def started(*args, **options):
        readers.append(start(*args, **options))
        with contextlib.suppress(AttributeError):  # only Linux has it
            resource.prlimit(readers[-1].pid, resource.RLIMIT_FSIZE, (largest_file,) * 2)
        return readers[-1]

    monkeypatch.setattr(subprocess, "Popen", started)
    assert_same(apart(path), BOX)
    assert not list(Path("/dev/shm").glob(f"*_{readers[0].pid}_*"))
