"""Which arrays become tags, in DOLFINx's own files and in others."""

import json
from xml.etree import ElementTree

import dolfinx
import meshio
import numpy as np
import pytest
import writers
from meshes import COMM, plane, unstructured
from reading import BOX, VOLUMES, apart, assert_same, here, written
from support import approx, function, space
from writers import lines

import dolfinx_sparseinv as si
from dolfinx_sparseinv.cli.main import main
from dolfinx_sparseinv.io.formats.raw import Refusal

one_rank = pytest.mark.one_rank


def tags_on(mesh, name, dim, entities):
    """MeshTags from the entities of each value."""
    mesh.topology.create_connectivity(dim, 3)
    indices = np.concatenate(list(entities.values())).astype(np.int32)
    values = np.repeat(list(entities), list(map(len, entities.values()))).astype(np.int32)
    tags = dolfinx.mesh.meshtags(mesh, dim, np.sort(indices), values[np.argsort(indices)])
    tags.name = name
    return tags


def xdmf(path, mesh, *sets, with_mesh=True):
    with dolfinx.io.XDMFFile(mesh.comm, path, "w") as file:
        if with_mesh:
            file.write_mesh(mesh)
        for tags in sets:
            file.write_meshtags(tags, mesh.geometry)
    COMM.Barrier()
    return path


def across(mesh, name, axis, low, high):
    return tags_on(mesh, name, 2, {low: plane(mesh, axis, 0.0), high: plane(mesh, axis, 1.0)})


def is_side(data, tag, side):
    return np.array_equal(data.facets(tag), np.sort(data.facets(side)))


def test_facet_sets_that_dispute_a_number_must_be_chosen_from(folder):
    mesh = unstructured()
    edges = tags_on(mesh, "wires", 1, {1: [0] * (COMM.rank == 0)})
    path = xdmf(
        folder / "a.xdmf",
        mesh,
        across(mesh, "ends", 0, -1, 2),
        across(mesh, "walls", 1, 2, 3),
        edges,
    )
    with pytest.warns(UserWarning, match=r"tags \[2\] are left out"):
        data = si.read_mesh(path, COMM)
    assert is_side(data, "-1", "xmin") and is_side(data, 3, "ymax")
    with pytest.raises(ValueError, match="'ends' and 'walls' give it to different facets"):
        data.facets(2)
    assert is_side(si.read_mesh(path, COMM, tag_array="walls"), 2, "ymin")


def test_a_facet_file_and_negative_tags_in_the_command(folder, capsys):
    mesh = unstructured("halves")
    cells = np.arange(mesh.topology.index_map(3).size_local, dtype=np.int32)
    right = dolfinx.mesh.compute_midpoints(mesh, 3, cells)[:, 0] > 0.5
    halves = tags_on(mesh, "halves", 3, {-3: cells[~right], 0: cells[right]})
    words = [
        *("solve", xdmf(folder / "mesh.xdmf", mesh, halves), "--json"),
        *(
            "--facet-file",
            xdmf(folder / "f.xdmf", mesh, across(mesh, "f", 0, -1, 1), with_mesh=False),
        ),
        *("--material", "-3=1", "--material", "0=4", "--potential", "-1=1", "--potential=1=0"),
    ]
    assert main(list(map(str, words))) == 0
    assert json.loads(COMM.bcast(capsys.readouterr().out))["power"] == approx(1.6, 1e-8)


@pytest.mark.parametrize("family", ["DG", "Lagrange"])
def test_dolfinxs_vtk_output_from_any_number_of_ranks(folder, family):
    mesh = unstructured("halves", partition="scattered-ghosted")
    u = function(space(mesh, family), lambda x: 1 + (x[0] > 0.5))
    with dolfinx.io.VTKFile(mesh.comm, folder / "a.pvd", "w") as file:
        file.write_function(u, 0.0)
    COMM.Barrier()
    data = si.read_mesh(folder / "a.pvd", COMM)
    for dim in (0, 3):
        assert (
            data.mesh.topology.index_map(dim).size_global
            == mesh.topology.index_map(dim).size_global
        )
    assert list(data.sizes[3]) == ([1, 2] if family == "DG" else [0])


@one_rank
def test_a_facet_file_with_nodes_of_its_own(tmp_path):
    solids = meshio.Mesh(
        BOX.points, [("tetra", BOX.cells)], cell_data={"a": [BOX.tags], "b": [0 * BOX.tags]}
    )
    writers.write_apart(path := tmp_path / "cells.xdmf", solids, data_format="XML")
    writers.by_vtk(facets := tmp_path / "facets.vtu", BOX, cells=slice(0))
    assert_same(apart(path, "a, material", facets), BOX)
    writers.by_vtk(facets, BOX._replace(points=BOX.points + 1e-3), cells=slice(0))
    with pytest.raises(ValueError, match=r"facet file facets.vtu: .* where the mesh has none"):
        apart(path, None, facets)


def grid(name, kind, rows, values, geometry):
    def item(table):
        text = lines("%r " * table.shape[1], table)
        return f'<DataItem Dimensions="{len(table)} {table.shape[1]}">{text}</DataItem>'

    geometry = geometry if isinstance(geometry, str) else f"<Geometry>{item(geometry)}</Geometry>"
    return (
        f'<Grid><Topology TopologyType="{kind}" BaseOffset="1">{item(rows + 1)}</Topology>'
        f'{geometry}<Attribute Name="{name}" Center="Cell">{item(values[:, None])}'
        "</Attribute></Grid>"
    )


@one_rank
def test_xdmf_of_legacy_fenics_of_pieces_and_of_namesakes(tmp_path):
    def document(*grids):
        (path := tmp_path / "a.xdmf").write_text(
            f"<!-- VTKFile --><Xdmf><Domain>{''.join(grids)}</Domain></Xdmf>"
        )
        return path

    shared = '<Geometry Reference="XML">/Xdmf/Domain//Grid[1]/Geometry</Geometry>'
    cells = grid("f", "Tetrahedron", BOX.cells, BOX.tags, BOX.points)
    facets = grid("f", "Triangle", BOX.facets, BOX.facet_tags, shared)
    assert_same(here(document(cells, facets), "f"), BOX)
    halves = [
        grid("f", "Tetrahedron", BOX.cells[k::2], BOX.tags[k::2], shared if k else BOX.points)
        for k in (0, 1)
    ]
    assert_same(here(document('<Grid GridType="Collection">', *halves, facets, "</Grid>")), BOX)
    with pytest.raises(Refusal, match="two different sets of surface tags named 'f'"):
        here(
            document(cells, facets, grid("f", "Triangle", BOX.facets[:3], BOX.tags[:3], shared)),
            "f",
        )
    with pytest.raises(Refusal, match="2 separate meshes"):
        here(document(cells, grid("g", "Tetrahedron", BOX.cells, BOX.tags, BOX.points + 9)))


@one_rank
@pytest.mark.parametrize(
    "name", ["abaqus.inp", "small.bdf", "medit.mesh", "text.msh", "exodus.exo"]
)
def test_an_array_that_is_not_there_is_refused(tmp_path, name):
    with pytest.raises(ValueError, match="no cell array 'zones'"):
        apart(written(tmp_path, name), "zones")


@one_rank
def test_gmshs_element_data_are_tags_if_chosen_and_whole(tmp_path):
    def view(name, values):
        rows = lines("%d %r", 1 + np.arange(len(values)), values)
        return f'$ElementData\n1\n"{name}"\n1\n0\n3\n0\n1\n{len(values)}\n{rows}$EndElementData\n'

    views = view("zone", np.sort(BOX.tags) - 100) + view("heat", BOX.tags / 7)
    path = written(tmp_path, "text.msh", change=lambda text: text + views)
    assert_same(apart(path, "zone"), BOX._replace(tags=BOX.tags - 100))
    with pytest.raises(ValueError, match="'heat' is not one whole number for each element"):
        apart(path, "heat")


@one_rank
def test_groups_of_one_name_are_not_merged_in_silence(tmp_path):
    first, second = (f"v{tag}" for tag in VOLUMES)
    path = written(tmp_path, "text.msh", change=lambda text: text.replace(second, first))
    with pytest.warns(UserWarning, match=f"are all named '{first}'"):
        assert len(si.read_mesh(path).cells(first)) == len(BOX.cells)
    path = written(tmp_path, "exodus.exo")
    path.write_bytes(path.read_bytes().replace(second.encode() + b"\0", first.encode() + b"\0"))
    with pytest.raises(ValueError, match="ambiguous"):
        si.read_mesh(path).cells(first)


def test_any_name_of_a_field_gives_valid_xml(folder):
    u = function(space(unstructured(), "DG"), lambda x: x[0])
    names = ["a\x01b", "<\"'&>\n", "\ud800\uffff", "é", 7]
    si.TimeSeries(folder / "a\x02.pvd").write(0.0, dict.fromkeys(names, u))
    frame = ElementTree.parse(folder / "a\x02.pvd").find(".//DataSet").get("file")
    found = [each.get("Name") for each in ElementTree.parse(folder / frame).find(".//CellData")]
    assert found == ["a\\x01b", names[1], "\\ud800\\uffff", "é", "7"]
