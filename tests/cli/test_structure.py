"""The command's wave ports, losses and lines."""

import json

import meshio
import numpy as np
import pytest
import skrf
from guides import propagation, stripline_impedance
from meshes import COMM
from scipy.constants import c, mu_0
from structures import bricks
from support import approx

import dolfinx_sparseinv as si
from dolfinx_sparseinv.cli.arguments import parse
from dolfinx_sparseinv.cli.main import main


def write(path, points, cells, volumes=1, lines=None):
    """A Gmsh file whose cells have these tags, and whose given lines are surface 7."""
    if COMM.rank == 0:
        blocks = [("tetra" if cells.shape[1] == 4 else "triangle", cells)]
        tags = [np.broadcast_to(volumes, len(cells))]
        if lines is not None:
            blocks, tags = [*blocks, ("line", lines)], [*tags, np.full(len(lines), 7)]
        data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
        points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
        meshio.write(path, meshio.Mesh(points, blocks, cell_data=data), "gmsh22")
    COMM.Barrier()
    return str(path)


@pytest.fixture
def run(capsys):
    def run(*words):
        capsys.readouterr()
        return main(list(map(str, words))), *COMM.bcast(tuple(capsys.readouterr()))

    return run


@pytest.fixture
def guide(folder):
    """20 mm by 9 mm, and 12 mm long. Its halves along z are the volumes 1 and 2."""
    points, cells = bricks([[0, 20], [0, 9], [0, 6, 12]], 4)
    volumes = 1 + (points[cells, 2].mean(axis=1) > 6)
    return [write(folder / "guide.msh", points, cells, volumes), "--scale", 1e-3]


def test_a_guide_from_the_mesh_file_to_a_touchstone_file(run, guide, folder):
    ports = ["--wave-port", "zmin:-y=2", "--wave-port", "zmax", "--metal", "boundary=5.8e7"]
    status, text, errors = run(
        "sweep", *guide, "--band", "9e9,13e9,3", *ports, "--output", folder / "out"
    )
    assert status == 0 and "mode 2 of wave port 1 has its cut-off" in errors
    rows = [line.split() for line in text.splitlines()[1:4]]
    assert [row[:4] for row in rows] == [
        ["1", "zmin", "1", "TE"],
        ["2", "zmin", "2", "TE"],
        ["3", "zmax", "1", "TE"],
    ]
    assert [float(row[4]) for row in rows] == approx(c / np.array([0.04, 0.02, 0.04]), 2e-3)
    network = skrf.Network(folder / "out" / "sweep.s3p")
    numbers = json.loads((folder / "out" / "results.json").read_text())
    gamma = propagation(network.f, c / 0.04) / c
    assert network.s[:, 2, 0] == approx(-np.exp(-0.012 * gamma), 3e-3)
    assert network.z0[:, 0] == approx(2j * np.pi * network.f * mu_0 / gamma, 1e-3)
    assert network.z0 == approx(
        np.add(numbers["impedance_real"], 1j * np.array(numbers["impedance_imag"])), 1e-8
    )
    assert "own impedance" in (folder / "out" / "sweep.s3p").read_text()
    assert (folder / "out" / "port_modes.png").stat().st_size and numbers["driven"] == [1, 2, 3]


@pytest.mark.many_steps
def test_both_kinds_of_port_are_numbered_in_the_order_typed(run, guide):
    ports = ["--wave-port", "zmax", "--port", "zmin:+y=339", "--pec", "ymin", "--pec", "ymax"]
    status, text, _ = run("sweep", *guide, "--band", "1e9,1e9,1", *ports, "--json", "--drive", 2)
    numbers = json.loads(text)
    assert status == 0 and numbers["resistances"] == approx([0.45 * mu_0 * c, 339], 1e-9)
    assert [port.get("kind") for port in numbers["ports"]] == ["TEM", None]
    S = np.add(numbers["s_real"], 1j * np.array(numbers["s_imag"]))
    assert abs(S[0, :, 0]) == approx([np.sqrt(8) / 3, 1 / 3], 1e-3)


def test_the_q_and_the_energy_of_modes(run, guide, folder):
    losses = ["--loss-tangent", "2=1e-3", "--metal", "ymin=5.8e7", "--output", folder / "out"]
    status, text, _ = run("modes", *guide, "--count", 1, *losses)
    numbers = json.loads((folder / "out" / "results.json").read_text())
    assert status == 0 and "Q of metal 'ymin'" in text and "share of 2" in text
    frequency = c / 2 * np.hypot(1 / 0.02, 1 / 0.012)
    assert numbers["frequencies"] == approx([frequency], 2e-3)
    assert numbers["participation"] == {"1": approx([0.5], 0.01), "2": approx([0.5], 0.01)}
    walls = 2 * 0.009 * np.sqrt(np.pi * frequency * mu_0 * 5.8e7)
    assert numbers["quality"] == approx([1 / (1 / 2000 + 1 / walls)], 0.01)
    lossless = json.loads(run("modes", *guide, "--count", 1, "--json")[1])
    assert lossless["quality"] == [None]


def test_a_plane_of_symmetry_between_walls_of_metal(run, guide):
    words = "modes", *guide, "--count", 1, "--metal", "ymin=5.8e7", "--pmc", "zmax"
    status, text, _ = run(*words)
    assert status == 0 and "rest of the boundary conducts" in text
    assert float(text.splitlines()[1].split()[1]) == approx(c / 2 * np.hypot(50, 1 / 0.024), 1e-3)
    assert "has another condition" in run(*words, "--pmc", "ymin")[2]


def test_a_mode_that_is_no_standing_wave_is_written_in_two_parts(run, guide, folder):
    words = ["--count", 1, "--near", 14e9, "--impedance", "zmax=30", "--output", folder / "out"]
    assert run("modes", *guide, *words)[0] == 0
    written = meshio.read(folder / "out" / "fields.vtu")
    assert {"mode_1", "mode_1_imag"} <= {*written.point_data, *written.cell_data}


def test_a_material_may_be_a_whole_tensor(run, guide):
    tensor = np.array([[2, 0.5, 0], [0.5, 3, -1], [0, -1, 4]])
    words = [x for k in "12" for x in ("--material", f"{k}=" + ",".join(map(str, tensor.ravel())))]
    drive = ["--potential", "zmin=1", "--potential", "zmax=0", "--json"]
    data = si.read_mesh(guide[0], scale=1e-3)
    ends = {end: si.Potential(data.facets(end), end == "zmin") for end in ("zmin", "zmax")}
    expected = si.PoissonProblem(data.mesh, tensor, ends).solve().power
    assert json.loads(run("solve", *guide, *drive, *words)[1])["conductance"] == approx(
        expected, 1e-9
    )
    for entries, cause in {
        "1,2,0,0,1,0,0,0,1": "symmetric",
        "1,0,0,1": "nine",
        "1,1,1,0,0,0": "row by row",
    }.items():
        status, _, errors = run("solve", *guide, *drive, *words[:3], f"2={entries}")
        assert status == 2 and cause in errors


def test_a_stripline_from_its_cross_section(run, folder):
    points, cells = bricks([[-4.5, -0.5, 0.5, 4.5], [-0.5, 0, 0.5]], 0.5)
    edges = np.unique(np.sort(cells[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2)), axis=0)
    lines = edges[(abs(points[edges]) < [0.501, 1e-9]).all(axis=(1, 2))]
    words = [
        "line",
        write(folder / "s.msh", points, cells, lines=lines),
        "--signal",
        7,
        "--ground",
        "boundary",
    ]
    status, text, _ = run(*words, "--material", "1=4", "--json")
    numbers, exact = json.loads(text), mu_0 * c / 2 * stripline_impedance(1, 1)
    lower, upper = numbers["impedance_bounds"]
    assert status == 0 and lower < exact < upper <= lower * (1 + 1e-4)
    assert numbers["effective_permittivity"] == approx(4, 1e-9)
    assert np.sqrt(numbers["inductance"] / numbers["capacitance"]) == approx(
        numbers["impedance"], 1e-9
    )
    status, text, errors = run(*words, "--max-cells", 300)
    assert status == 1 and "lower bound" in text and "--max-cells is 300" in errors
    status, text, _ = run(*words[:4], "--signal", "ymax", "--ground", "ymin", "--tolerance", 0.01)
    assert status == 0 and text.split()[:4] == ["impedance", "(ohm)", "7", "ymax"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("in", ("in", None, 1)),
        ("-3=2", ("-3", None, 2)),
        ("a:b:-Y = 3", ("a:b", "-Y", 3)),
        ("port 1:+r", ("port 1", "+r", 1)),
        *((each, None) for each in ("in=0", "in=", "in=1.5", "in=50ohm", "in=50", "in:+y=-1", "")),
    ],
)
def test_the_grammar_of_a_wave_port(text, expected):
    words = ["sweep", "m.msh", "--band", "1,2,3", "--wave-port", text]
    if expected is None:
        with pytest.raises(ValueError, match="MODES"):
            parse(words)
    else:
        assert parse(words)[0].port == [expected]


def test_the_new_flags_leave_released_abbreviations_alone():
    found = parse(["modes", "m.msh", "--co", "2", "--p", "a", "--me", "average"])[0]
    assert (found.count, found.pec, found.method) == (2, ["a"], "average")
    assert parse(["sweep", "m.msh", "--band", "1,2,3", "--l", "x"])[0].layer == ["x"]


@pytest.mark.parametrize("references", [75.0, [50, 75], [50, None], None, [[1 + 2j, 3], [4, 5j]]])
def test_a_touchstone_file_from_python_says_its_reference(references, folder):
    S = np.random.default_rng(0).normal(size=(2, 2, 2, 2)) @ [1, 1j]
    si.write_touchstone(path := folder / "a.s2p", [1e9, 2e9], S, references)
    COMM.Barrier()
    network, given = skrf.Network(path), np.array(references, dtype=complex)
    assert network.s == approx(S, 1e-8) and sorted(folder.iterdir()) == [path]
    assert network.z0 == approx(
        np.broadcast_to(np.nan_to_num(given.real, nan=50) + 1j * np.nan_to_num(given.imag), (2, 2)),
        1e-9,
    )
    assert ("own impedance" in path.read_text()) == (given.ndim == 2 or np.isnan(given).any())


@pytest.mark.parametrize(
    ("name", "frequencies", "shape", "resistances", "message"),
    [
        ("a.s3p", [1, 2], (2, 2, 2), 50, r"must end in \.s2p"),
        ("a.s2p", [1, 2], (2, 2, 1), 50, "drive all ports"),
        ("a.s2p", [2, 1], (2, 2, 2), 50, "must ascend"),
        ("a.s2p", [1, np.nan], (2, 2, 2), 50, "finite"),
        ("a.s2p", [1, 2], (2, 2, 2), [50] * 3, "each of the 2 ports"),
        ("a.s2p", [1, 2], (2, 2, 2), -50, "positive"),
    ],
)
def test_a_touchstone_file_that_would_mislead_is_refused(
    name, frequencies, shape, resistances, message, folder
):
    with pytest.raises(ValueError, match=message):
        si.write_touchstone(folder / name, frequencies, np.zeros(shape), resistances)
    assert not list(folder.iterdir())
