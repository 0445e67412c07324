"""Meshes that no rank holds whole: DOLFINx's own, refined ones, and XDMF read in parallel."""

import json
import warnings

from mpi4py import MPI

import basix.ufl
import dolfinx
import meshio
import numpy as np
import pytest
import solids
import ufl
from dolfinx.mesh import CellType, GhostMode
from meshes import COMM
from solids import bend, measure, mixed, read, simplices, unbent
from support import approx
from writers import write_apart

import dolfinx_sparseinv as si
from dolfinx_sparseinv._compat import create_mesh, geometry_dofmap, has_hdf5_filter
from dolfinx_sparseinv.cli.main import main
from dolfinx_sparseinv.io import reading

KINDS = {2: CellType.quadrilateral, 3: CellType.hexahedron}


def block(comm, kind, n, degree=1, **options):
    """A unit square or cube, bent if its degree is higher, with the tags of `solids.mixed`."""
    dim = 2 if kind.name in ("triangle", "quadrilateral") else 3
    make = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    mesh = make(comm, *[n] * dim, kind, **options)
    if degree > 1:
        variant = basix.LagrangeVariant.equispaced
        element = basix.ufl.element("P", kind.name, degree, variant, shape=(dim,))
        V = dolfinx.fem.functionspace(make(MPI.COMM_SELF, *[n] * dim, kind), element)
        cells, x = V.dofmap.list.astype(np.int64), bend(V.tabulate_dof_coordinates())[:, :dim]
        rows = slice(0 if comm.rank else None)
        owners = np.arange(len(cells))[rows] % max(comm.size - 1, 1)
        mesh = create_mesh(comm, cells[rows], x[rows].copy(), ufl.Mesh(element), owners)
    mesh.topology.create_connectivity(dim - 1, dim)
    tags = []
    for of, locate in (
        (dim, lambda x: x[0] > -1),
        (dim - 1, lambda x: np.isclose(np.sin(2 * np.pi * x[0]), 0)),
    ):
        entities = dolfinx.mesh.locate_entities(mesh, of, locate)
        entities = entities[entities < mesh.topology.index_map(of).size_local]
        x = dolfinx.mesh.compute_midpoints(mesh, of, entities)[:, 0]
        values = 1 + (x > 0.5) if of == dim else np.array([11, 13, 12])[(2 * x).round().astype(int)]
        tags.append(dolfinx.mesh.meshtags(mesh, of, entities, values.astype(np.int32)))
    return mesh, *tags


def assert_tagged(data):
    sizes = [measure(data, *each) for each in (("dx", 1), ("dx", 2), ("ds", 11), ("ds", 12))]
    assert sizes == approx([0.5, 0.5, 1, 1], 1e-10)
    assert np.array_equal(data.facets(12), np.sort(data.facets("xmax")))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    ("degree", "ghosts"), [(1, "none"), (1, "shared_facet"), (2, "none"), (3, "none")]
)
def test_a_dolfinx_mesh_is_cut_as_on_one_rank(dim, degree, ghosts):
    data, alone = (
        si.cut_into_simplices(
            *block(comm, KINDS[dim], 4, degree, ghost_mode=getattr(GhostMode, ghosts))
        )
        for comm in (COMM, MPI.COMM_SELF)
    )
    assert simplices(data.mesh) == simplices(alone.mesh) and data.sizes == alone.sizes
    assert list(data.cuts.values()) == [(4**dim, 4**dim * (2 if dim == 2 else 6))]
    assert data.sizes[dim - 1][13] == data.sizes[dim - 1][11] and (degree == 1 or unbent(data.mesh))
    assert_tagged(data)


def test_a_file_and_a_dolfinx_mesh_are_cut_alike_with_centres_too(folder):
    given = mixed(n=6, warp=0.27, only=True)
    cells = np.array([cell for _, cell in given.cells])[:, [0, 1, 3, 2, 4, 5, 7, 6]]
    rows = slice(0 if COMM.rank else None)
    element = basix.ufl.element("P", "hexahedron", 1, shape=(3,))
    owners = np.arange(len(cells))[rows] % COMM.size
    mesh = create_mesh(COMM, cells[rows].copy(), given.points[rows], ufl.Mesh(element), owners)
    data = si.cut_into_simplices(mesh)
    assert data.cuts["hexahedra"].simplices > 6 * len(cells)
    assert simplices(data.mesh) == simplices(read(folder / "a.msh", solids.by_gmsh, given).mesh)


def test_a_refusal_of_hexahedra_names_the_cure_which_checks_its_arguments():
    mesh, cell_tags, facet_tags = block(COMM, CellType.hexahedron, 4)
    with pytest.raises(ValueError, match="cut_into_simplices"):
        si.PoissonProblem(mesh)
    with pytest.raises(ValueError, match="cell_tags must have the dimension 3, not 2"):
        si.cut_into_simplices(mesh, facet_tags)
    with pytest.raises(ValueError, match="cell_tags belong to another mesh"):
        si.cut_into_simplices(block(COMM, CellType.hexahedron, 4)[0], cell_tags)
    mesh.geometry.x[np.isclose(mesh.geometry.x[:, 2], 1), 2] = 0.75
    with pytest.raises(ValueError, match=r"hexahedron at \(.*, 0.75\) is flat"):
        si.cut_into_simplices(mesh)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("order", "times"), [(1, 2), (2, 1), (3, 1)])
def test_refinement_keeps_curves_and_tags_and_gives_the_serial_mesh(folder, dim, order, times):
    coarse = read(folder / "a.msh", solids.by_gmsh, mixed(dim, seed=3), order, curved=True)
    data, alone = (
        si.read_mesh(folder / "a.msh", comm, curved=True, refine=times)
        for comm in (COMM, MPI.COMM_SELF)
    )
    assert data.sizes == {
        d: {t: n * 2 ** (d * times) for t, n in s.items()} for d, s in coarse.sizes.items()
    }
    assert data.physical_groups == coarse.physical_groups and (order == 1 or unbent(data.mesh))
    assert simplices(data.mesh, None) == simplices(alone.mesh, None)  # to the bit, for restarts
    assert measure(data, "ds", "everywhere") == approx(measure(coarse, "ds", "everywhere"), 1e-6)
    assert_tagged(data)


def test_one_cell_is_refined_onto_all_ranks_and_keeps_its_shape(folder, capsys):
    read(folder / "a.vtu", meshio.Mesh(np.eye(4, 3), [("tetra", [[0, 1, 2, 3]])]).write)
    counts = COMM.allgather(len(si.read_mesh(folder / "a.vtu", COMM, refine=4).cells(0)))
    assert sum(counts) == 8**4 and max(counts) < 1.15 * np.mean(counts)
    for times in "24":
        assert main(["info", str(folder / "a.vtu"), "--refine", times, "--json"]) == 0
    if COMM.rank == 0:
        first, second = map(json.loads, capsys.readouterr().out.splitlines())
        assert second["smallest_dihedral_angle"] == approx(first["smallest_dihedral_angle"], 1e-9)
    for times, cause in ((-1, "at least 0"), (20, "do not fit in the")):
        with pytest.raises(ValueError, match=cause):
            si.read_mesh(folder / "a.vtu", COMM, refine=times)


def test_triangles_in_space_are_refined_with_one_orientation(folder):
    given = mixed(2, 4, seed=0, warp=0.2)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    read(folder / "a.msh", solids.by_gmsh, given._replace(points=given.points @ turn))
    data = si.read_mesh(folder / "a.msh", COMM, refine=1)
    corners = data.mesh.geometry.x[geometry_dofmap(data.mesh)]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    assert abs(COMM.allreduce((normals @ turn[2]).sum())) == approx(2, 1e-12)


def test_info_says_what_was_cut_and_measures_curved_cells(folder, capsys):
    read(folder / "a.msh", solids.by_gmsh, mixed(), 2, curved=True)
    for more in ([], ["--json"]):
        assert main(["info", str(folder / "a.msh"), "--degree", "2", *more]) == 0
    if COMM.rank == 0:
        *text, numbers = capsys.readouterr().out.splitlines()
        assert "cut              4 prisms into 12 tetrahedra" in text
        numbers = json.loads(numbers)
        assert numbers["cut"]["pyramids"] == {"cells": 5, "simplices": 10}
        sizes = [group["size"] for group in numbers["volumes"] + numbers["surfaces"]]
        assert sizes == approx([0.5, 0.5, 1, 1], 1e-12)


def write_xdmf(path, mesh, *tags):
    with dolfinx.io.XDMFFile(mesh.comm, path, "w") as file:
        file.write_mesh(mesh)
        for number, each in enumerate(tags):
            each.name = f"tags{number}"
            file.write_meshtags(each, mesh.geometry)


def by_all_ranks(path, **options):
    """Read with the parallel reader, on one rank too. Return the data, and whether it served."""
    with pytest.MonkeyPatch.context() as patch:
        cleaned, read_as_told, clean = [], reading._read, reading.clean
        patch.setattr(reading, "_CELLS_PER_RANK", 1)
        patch.setattr(reading, "clean", lambda *given: cleaned.append(1) or clean(*given))

        def first(request, in_parallel):
            patch.setattr(reading, "_read", read_as_told)
            return read_as_told(request, in_parallel=True)

        patch.setattr(reading, "_read", first)
        return si.read_mesh(path, COMM, **options), not COMM.bcast(cleaned)


def assert_as_on_one_rank(path, in_parallel=True, **options):
    with warnings.catch_warnings(record=True, action="always") as said:
        data, has_served = by_all_ranks(path, **options)
        alone = si.read_mesh(path, MPI.COMM_SELF, **options)
    messages = [str(each.message) for each in said if each.category is UserWarning]
    assert has_served == in_parallel and messages[: len(messages) // 2] * 2 == messages
    assert simplices(data.mesh) == simplices(alone.mesh)
    assert data.mesh.geometry.dim == alone.mesh.geometry.dim
    for name in ("sizes", "cuts", "is_straightened"):
        assert getattr(data, name) == getattr(alone, name)
    return data


@pytest.mark.parametrize("kind", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize(("degree", "curved"), [(1, True), (2, True), (2, False)])
def test_xdmf_is_read_in_parallel_as_on_one_rank(folder, kind, degree, curved):
    write_xdmf(folder / "a.xdmf", *block(COMM, getattr(CellType, kind), 6, degree))
    assert_tagged(assert_as_on_one_rank(folder / "a.xdmf", curved=curved))


def test_a_compression_that_dolfinx_lacks_is_left_to_one_rank(folder):
    given = mixed(n=4, only=True)
    if COMM.rank == 0:
        whole = meshio.Mesh(given.points, [("hexahedron", [each for _, each in given.cells])])
        write_apart(folder / "a.xdmf", whole, compression="lzf", compression_opts=None)
    COMM.Barrier()
    data = assert_as_on_one_rank(folder / "a.xdmf", in_parallel=False)
    assert data.cuts["hexahedra"].cells == len(given.cells)


def test_xdmf_with_several_sets_of_tags(folder):
    mesh, cells, facets = block(COMM, CellType.tetrahedron, 4)

    def shifted(tags, by):
        return dolfinx.mesh.meshtags(mesh, tags.dim, tags.indices, tags.values + by)

    write_xdmf(folder / "a.xdmf", mesh, cells, facets, shifted(facets, 10))
    assert set(assert_as_on_one_rank(folder / "a.xdmf", scale=1e-3).sizes[2]) == {
        11,
        12,
        13,
        21,
        22,
        23,
    }
    write_xdmf(folder / "b.xdmf", mesh, cells, shifted(cells, 5))
    assert_as_on_one_rank(folder / "b.xdmf", in_parallel=False)
    assert set(assert_as_on_one_rank(folder / "b.xdmf", tag_array="tags1").sizes[3]) == {6, 7}
    write_xdmf(folder / "c.xdmf", mesh)
    assert_as_on_one_rank(folder / "c.xdmf")


FAULTS = {
    None: None,
    "duplicate at": lambda cells, facets: (np.vstack([cells, cells[:1]]), facets),
    "does not exist": lambda cells, facets: (cells + 1, facets),
    "unused": lambda cells, facets: (cells[:-1], facets[:4]),
    "loose": lambda cells, facets: (cells, np.vstack([facets, [0, 1, 40, 41]])),
    "repeated": lambda cells, facets: (cells, np.vstack([facets, facets[:1]])),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_two_files_from_meshio_and_their_faults(folder, fault):
    given = mixed(n=4, only=True)
    tables = [np.array([each for _, each in listed]) for listed in (given.cells, given.facets)]
    tables = FAULTS[fault](*tables) if fault else tables
    compression = "gzip" if has_hdf5_filter(1) else None
    for kind, table in zip(("hexahedron", "quad"), tables, strict=True):
        tags = {"name_to_read": [1 + np.arange(len(table)) % 2]}
        if COMM.rank == 0:
            part = meshio.Mesh(given.points, [(kind, table)], cell_data=tags)
            write_apart(folder / f"{kind}.xdmf", part, compression=compression)
    COMM.Barrier()
    files = {"path": folder / "hexahedron.xdmf", "facet_file": folder / "quad.xdmf"}
    if fault in (None, "unused", "loose", "repeated"):
        assert_as_on_one_rank(**files, in_parallel=fault is None)
    else:
        with pytest.raises(ValueError, match=fault):
            by_all_ranks(**files)
