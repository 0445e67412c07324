"""Reading meshes and writing fields."""

import warnings

import mesh_files as files
import meshio
import numpy as np
import pytest
from mesh_files import CELLS, POINTS, TAGS
from meshes import COMM, PARTITIONS, unstructured
from support import approx, constant, function, launch, num_cells, space

import dolfinx_sparseinv as si


def written(folder, name, write):
    path = folder / "a folder" / name
    if COMM.rank == 0:
        path.parent.mkdir(exist_ok=True)
        write(path)
    COMM.Barrier()
    return path


def conductance(data, coefficient, first, second):
    boundaries = {
        "a": si.Potential(data.facets(first), 1.0),
        "b": si.Potential(data.facets(second), 0.0),
    }
    with si.PoissonProblem(data.mesh, coefficient, boundaries) as problem:
        return problem.solve().currents["a"]


@pytest.mark.parametrize("name", files.VARIANTS)
def test_every_variant_gives_one_conductance(folder, name):
    write, (left, right, *ends) = files.VARIANTS[name]
    path = written(folder, name, write)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        data = si.read_mesh(path, COMM)
    remarks = [str(each.message) for each in caught if each.category is UserWarning]
    assert ["straightened" in remark for remark in remarks] == [True] * (
        name in ("curved.msh", "windows.inp")
    )
    assert conductance(data, data.material({left: 1, right: 4}), *ends) == approx(
        files.CONDUCTANCE, 1e-9
    )


def test_tags_names_and_scale(folder):
    data = si.read_mesh(
        written(folder, "a.msh", files.VARIANTS["several_tags_41.msh"][0]), COMM, scale=1e-3
    )
    assert data.physical_groups["In let"] == (2, 11)
    assert data.sizes[3][9] == num_cells(data.mesh) == data.sizes[3][1] + data.sizes[3][2]
    assert set(data.facet_tags.find(11)) | set(data.facet_tags.find(12)) == set(data.facets("ends"))
    sigma = si.material(data.cell_tags, {1: 1, 2: 4})
    assert conductance(data, sigma, 11, 12) == approx(1.6e-3, 1e-9)
    for values, cause in [
        ({1: 1}, r"no material is given for volume 2 \(right\)"),
        ({9: 1, 2: 4}, "overlap"),
        (
            {"lead": 1},
            r"unknown volume tag 'lead'; the mesh has 1 \(Côté gauche\), 2 \(right\), 9 \(all\)",
        ),
    ]:
        with pytest.raises(ValueError, match=cause):
            data.material(values)


def test_a_file_with_no_groups_and_one_with_a_single_cell(folder):
    data = si.read_mesh(written(folder, "a.msh", lambda p: files.by_gmsh(p, groups=False)), COMM)
    assert conductance(data, data.material({0: 3}), "ymin", "YMAX") == approx(3, 1e-9)
    single = meshio.Mesh(np.eye(4)[:, :3], [("tetra", [[0, 1, 2, 3]])])
    data = si.read_mesh(written(folder, "one.vtu", single.write), COMM)
    assert COMM.allreduce(len(data.facets("boundary"))) == 4


def test_rival_tag_arrays_are_pointed_out_and_can_be_chosen(folder):
    mesh = meshio.Mesh(POINTS, [("tetra", CELLS)], cell_data={"a": [TAGS], "b": [TAGS + 4]})
    path = written(folder, "two.vtu", mesh.write)
    with pytest.warns(UserWarning, match="array 'a', not from 'b'"):
        assert list(si.read_mesh(path, COMM).sizes[3]) == [1, 2]
    assert list(si.read_mesh(path, COMM, tag_array="b").sizes[3]) == [5, 6]
    with pytest.raises(ValueError, match="no cell array 'c'; it has a, b"):
        si.read_mesh(path, COMM, tag_array="c")


def test_parts_that_touch_through_duplicated_nodes(folder):
    cells = CELLS + len(POINTS) * (TAGS[:, None] == 2)
    mesh = meshio.Mesh(np.vstack([POINTS, POINTS]), [("tetra", cells)])
    with pytest.warns(UserWarning, match=r"duplicated, such as \(0.5, .* no current"):
        data = si.read_mesh(written(folder, "apart.vtu", mesh.write), COMM)
    assert abs(conductance(data, 1.0, "xmin", "xmax")) < 1e-12


def with_cell(nodes, points=POINTS):
    return lambda p: files.msh(
        p, points=points, cells=np.vstack([CELLS, nodes]), tags=np.append(TAGS, TAGS[0])
    )


def cut(write, part):
    return lambda p: files.edited(write(p), lambda data: data[: int(part * len(data))])


def undercounted(data):
    count = len(CELLS) + len(files.FACETS)
    return data.replace(b"$Elements\n%d" % count, b"$Elements\n%d" % (count - 3))


def unknown_cell_type(path):
    files.by_meshio(path, "tag", binary=False)
    files.edited(path, lambda data: data.replace(b"10\n\n</DataArray>", b"99\n\n</DataArray>"))


SQUARE = np.vstack([POINTS, [[2, 0, 0], [3, 0, 0], [2, 1, 0], [3, 1, 0]]])
REFUSED = {
    "missing.msh": (lambda p: None, "no such file"),
    "empty.msh": (lambda p: p.write_text("\n"), "is empty"),
    "unknown.stl": (lambda p: p.write_text("some thing\n"), "format is unknown"),
    "mfem.mesh": (lambda p: p.write_text("MFEM mesh v1.0\n"), "MFEM"),
    "surface.msh": (lambda p: files.by_gmsh(p, dim=2), "surface mesh"),
    "pentagon.vtu": (
        meshio.Mesh(POINTS, [("polygon", [range(5)])]).write,
        "1 polygons beside 0 other cells",
    ),
    "flat.msh": (with_cell(len(POINTS) + np.arange(4), SQUARE), r"flat .* at \(2.5, 0.5, 0\)"),
    "duplicate.msh": (with_cell(CELLS[0, ::-1]), r"duplicate at \("),
    "nan.vtu": (
        lambda p: files.by_meshio(p, "t", np.vstack([[np.nan, 0, 1], POINTS[1:]])),
        r"not finite: \(nan, 0, 1\)",
    ),
    "no_node.vtu": (lambda p: files.by_meshio(p, "t", POINTS[:-1]), "does not exist"),
    "undercounted.msh": (lambda p: files.edited(files.msh(p), undercounted), "damaged"),
    "unknown_cell.vtu": (unknown_cell_type, "unknown type"),
    "no_data.xdmf": (
        lambda p: files.by_dolfinx(p).with_suffix(".h5").unlink(),
        "no_data.h5 is missing",
    ),
    **{
        f"cut_{name}": (cut(files.VARIANTS[name][0], 0.7), "truncated")
        for name in (
            "v41.msh",
            "v22_binary.msh",
            "binary.vtu",
            "binary.vtk",
            "medit.mesh",
            "netgen.vol",
            "meshio.xdmf",
        )
    },
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_file_is_refused_for_its_true_reason(folder, name):
    write, cause = REFUSED[name]
    with pytest.raises(ValueError, match=f"cannot read .*{name}: .*{cause}") as refusal:
        si.read_mesh(written(folder, name, write), COMM)
    assert "\n" not in str(refusal.value)


def test_gmsh_runs_neither_a_script_nor_an_option_file(folder):
    trace = folder / "trace"
    script = f'Printf("ran") > "{trace}";\n'
    with pytest.raises(ValueError, match="format is unknown"):
        si.read_mesh(written(folder, "script.msh", lambda p: p.write_text(script)), COMM)
    written(folder, "good.msh.opt", lambda p: p.write_text(script))
    assert num_cells(si.read_mesh(written(folder, "good.msh", files.msh), COMM).mesh) == len(CELLS)
    assert not trace.exists()


READ_ALL = """
import pathlib, sys, warnings
import dolfinx_sparseinv as si
from mpi4py import MPI
warnings.simplefilter("ignore")
for path in sorted(pathlib.Path(sys.argv[1]).glob("damaged*")):
    try:
        outcome = si.read_mesh(path, MPI.COMM_WORLD).mesh.topology.index_map(3).size_global
    except ValueError:
        outcome = "refused"
    assert len(set(MPI.COMM_WORLD.allgather(outcome))) == 1
    if MPI.COMM_WORLD.rank == 0:
        print(outcome)
"""


@pytest.mark.one_rank
@pytest.mark.study
def test_seeded_damage_never_hangs_or_crashes_two_ranks(folder):
    random = np.random.default_rng(2026)
    names = [
        "v41.msh",
        "v41 binary.MSH",
        "v22.msh",
        "v22_binary.msh",
        "dolfinx_text.xdmf",
        "binary.vtu",
        "binary.vtk",
        "gmsh.vtk",
        "medit.mesh",
        "by_hand.inp",
        "netgen.vol",
    ]
    for name in names:
        path = written(folder, name, files.VARIANTS[name][0])
        for trial in range(5):
            data = np.frombuffer(path.read_bytes(), dtype=np.uint8).copy()
            places = random.integers(len(data), size=3)
            data[places] = [data[places], data[places[::-1]], random.integers(256, size=3)][
                max(trial - 1, 0) % 3
            ]
            path.with_name(f"damaged{trial} {name}").write_bytes(
                data[: places[0] if trial in (0, 1, 4) else None]
            )
    result = launch(2, "-c", READ_ALL, path.parent)
    assert result.returncode == 0, result.stderr
    outcomes = result.stdout.split()
    assert len(outcomes) == 5 * len(names)
    assert outcomes.count("refused") > len(outcomes) / 2


@pytest.mark.parametrize("partition", PARTITIONS[1:])
def test_written_fields_read_back(folder, partition):
    mesh = unstructured(partition=partition)
    fields = {
        "nodal": function(space(mesh, "Lagrange"), lambda x: x[0] - 2 * x[2]),
        "cell & more": function(space(mesh, "DG"), lambda x: x[1]),
        "face": function(space(mesh, "RT"), lambda x: x + 1),
        "edge": function(space(mesh, "N1curl"), constant([1, 2, 3])),
    }
    si.write_vtu(folder / "fields.vtu", fields)
    result = meshio.read(folder / "fields.vtu")
    corners = result.points[result.cells_dict["tetra"]]
    volumes, centroids = np.linalg.det(corners[:, 1:] - corners[:, :1]) / 6, corners.mean(axis=1)
    assert volumes.min() > 0
    assert volumes.sum() == approx(1, 1e-12)
    assert np.allclose(result.point_data["nodal"], result.points @ [1, 0, -2])
    for name, expected in (
        ("cell & more", centroids[:, 1]),
        ("face", centroids + 1),
        ("edge", [1, 2, 3]),
    ):
        assert np.allclose(result.cell_data[name][0], expected)


def test_a_slice_has_the_values_inside_and_nan_in_a_hole():
    mesh = unstructured("pierced", partition="one-empty")
    image = si.sample_slice(function(space(mesh, "Lagrange"), lambda x: x[0] + 2 * x[1]), pixels=10)
    x, y = np.meshgrid(*[np.arange(0.05, 1, 0.1)] * 2)
    hole = (abs(x - 0.45) < 0.15) & (abs(y - 0.35) < 0.15)
    assert np.allclose(image.values, np.where(hole, np.nan, x + 2 * y), equal_nan=True)
