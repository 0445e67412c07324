"""``sparseinv solve --tolerance``, and the files that it writes."""

import itertools
import json

import gmsh
import mesh_files
import meshio
import numpy as np
import pytest
from meshes import COMM, by_gmsh
from structures import bricks
from support import approx, integral

import dolfinx_sparseinv as si
from dolfinx_sparseinv.cli.main import main


@pytest.fixture(params=[(2, 3), (3, 2)], ids=str)
def coax(folder, request):
    """Radii 1 and 3, with a dielectric up to 2; half a turn, and in space 1 high."""
    dim, order = request.param
    if COMM.rank == 0:
        gmsh.initialize(readConfigFiles=False)
        gmsh.option.setNumber("General.Terminal", 0)
        occ = gmsh.model.occ
        points = [occ.addPoint(r, 0, 0) for r in (1, 2, 3)]
        parts = [(1, occ.addLine(*points[k : k + 2])) for k in (0, 1)]
        parts = occ.extrude(parts, 0, 0, 1) if dim == 3 else parts
        occ.revolve([each for each in parts if each[0] == dim - 1], 0, 0, 0, 0, 0, 1, np.pi / 2)
        occ.removeAllDuplicates()
        occ.synchronize()

        def within(dim, r):
            return {
                tag
                for _, tag in gmsh.model.getEntitiesInBoundingBox(
                    -1, -1, -1, r + 0.1, r + 0.1, 2, dim
                )
            }

        outer = [
            tag
            for tag in within(dim - 1, 3)
            if np.hypot(*occ.getCenterOfMass(dim - 1, tag)[:2]) > 2.6
        ]
        gmsh.model.addPhysicalGroup(dim, list(within(dim, 2)), 1, "core")
        gmsh.model.addPhysicalGroup(dim, list(within(dim, 3) - within(dim, 2)), 2, "air gap")
        gmsh.model.addPhysicalGroup(dim, list(within(dim, 3)), 3, "all")
        gmsh.model.addPhysicalGroup(dim - 1, list(within(dim - 1, 1)), 7, "inner")
        gmsh.model.addPhysicalGroup(dim - 1, outer, 8, "outer")
        for name, value in {"MeshSizeMin": 0.8, "MeshSizeMax": 0.8, "ElementOrder": order}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(dim)
        gmsh.write(str(folder / "coax.msh"))
        gmsh.finalize()
    COMM.Barrier()
    return folder / "coax.msh", dim


def test_it_refines_and_writes_a_mesh_that_gives_the_same_bounds(coax, folder, capsys):
    path, dim = coax

    def run(mesh, *words):
        drive = ["--potential", "inner=1", "--potential", "outer=0", "--scale", "0.5"]
        status = main(
            ["solve", str(mesh), *drive, "--material", "core=2", "--material", "air gap=1", *words]
        )
        return status, *COMM.bcast(tuple(capsys.readouterr()))

    status, text, lines = run(path, "--tolerance", "2e-4", "--output", str(folder / "out"))
    numbers = json.loads((folder / "out" / "results.json").read_text())
    lower, upper = numbers["bounds"]
    exact = np.pi / 2 / (np.log(2) / 2 + np.log(1.5)) * 0.5 ** (dim - 2)
    assert status == 0 and "geometry of the mesh as given" in text
    assert lower < numbers["conductance"] < upper < lower * (1 + 2e-4) and lower == approx(
        exact, 1e-3
    )
    assert len(lines.splitlines()) == len(numbers["passes"]) > 1
    assert (folder / "out" / "bounds.png").stat().st_size
    assert meshio.read(folder / "out" / "fields.vtu").cell_data["indicator"][0].sum() == approx(
        upper / lower - 1, 0.3
    )

    first, last = (si.read_mesh(each, curved=True) for each in (path, folder / "out" / "mesh.msh"))
    assert last.physical_groups == first.physical_groups
    assert last.sizes[dim][3] == numbers["tetrahedra" if dim == 3 else "triangles"]
    assert integral(last.mesh, 1) == approx(integral(first.mesh, 1), 1e-12)
    again = json.loads(run(folder / "out" / "mesh.msh", "--degree", "2", "--bounds", "--json")[1])
    assert again["bounds"] == approx([lower, upper], 1e-4)

    status, text, lines = run(
        path, "--tolerance", "1e-9", "--max-cells", "10", "--matrix", "inner,outer", "--json"
    )
    low, high = np.array(json.loads(text)["matrix_bounds"])
    assert status == 1 and "was not met" in lines
    assert low[0, 1] < -upper < -lower < high[0, 1]


def test_the_guarantee_says_if_cells_were_straightened(folder, capsys, degree):
    path = by_gmsh(folder / "a.msh", "coax", 0.6, 2)
    words = ["solve", str(path), "--potential", "zmin=1", "--potential", "zmax=0", "--json"]
    for asked in (["--bounds"], ["--tolerance", "0.1"]):
        assert main([*words, *asked, "--degree", str(degree)]) == 0
        guarantee = json.loads(COMM.bcast(capsys.readouterr().out))["guarantee"]
        assert ("straightened" in guarantee) == (degree == 1)


@pytest.mark.one_rank
@pytest.mark.parametrize(("dim", "tags"), [(2, (-5, 0)), (3, (0, 1)), (3, (7, -7))])
def test_the_written_mesh_has_every_group_and_no_inverted_cell(folder, capsys, dim, tags):
    points, cells = bricks([[0, 1]] * dim, 0.5)
    sides = cells[:, list(itertools.combinations(range(dim + 1), dim))].reshape(-1, dim)
    ends = [sides[(points[sides, 0] == x).all(axis=1)] for x in (0, 1)]
    kinds = ["line", "triangle", "tetra"][dim - 2 :]
    data = {"tag": [np.full(len(cells), -3), np.repeat(tags, list(map(len, ends)))]}
    blocks = [(kinds[1], cells), (kinds[0], np.vstack(ends))]
    meshio.write(
        folder / "a.vtu",
        meshio.Mesh(np.pad(points, [(0, 0), (0, 3 - dim)]), blocks, cell_data=data),
    )
    drive = ["--potential", f"{tags[0]}=1", "--potential", f"{tags[1]}=0", "--material", "-3=2"]
    assert (
        main(
            ["solve", str(folder / "a.vtu"), *drive, "--tolerance", "0.1", "--output", str(folder)]
        )
        == 0
    )
    assert "only positive tags, so in mesh.msh" in capsys.readouterr().err
    assert main(["solve", str(folder / "mesh.msh"), *drive, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["conductance"] == approx(2, 1e-8)
    written = meshio.read(folder / "mesh.msh")
    corners = written.points[written.cells_dict[kinds[1]], :dim]
    assert (np.linalg.det(corners[:, 1:] - corners[:, :1]) > 0).all()


def test_dollars_in_a_name_stay_text(folder, capsys):
    if COMM.rank == 0:
        mesh_files.by_gmsh(
            folder / "a.msh", groups=False, more_groups=[(3, [1, 2], 1, ""), (2, [1], 2, "U$1_$2")]
        )
    COMM.Barrier()
    words = ["--potential", "xmax=0", "--matrix", "U$1_$2", "--tolerance", "0.1"]
    assert main(["solve", str(folder / "a.msh"), *words, "--output", str(folder)]) == 0
    assert (folder / "bounds.png").stat().st_size and "not drawn" not in capsys.readouterr().err
