"""``sparseinv sweep``, and the files that it writes."""

import json

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import skrf
from meshes import COMM, by_gmsh
from structures import bricks
from support import approx

import dolfinx_sparseinv as si
from dolfinx_sparseinv.cli.arguments import parse
from dolfinx_sparseinv.cli.main import main
from dolfinx_sparseinv.io.touchstone import touchstone

ETA, C = 376.730313, 299792458.0


@pytest.fixture
def sweep(folder, capsys):
    """On plates 1 mm apart, 2 mm wide and 10 mm long."""
    path = by_gmsh(folder / "line.msh", "line", 0.1, 1)

    def run(*words):
        plates = ["--pec", "ymin", "--pec", "ymax", "--scale", "0.01", "--band", "2e9,14e9,7"]
        return main(["sweep", str(path), *plates, *words]), *COMM.bcast(tuple(capsys.readouterr()))

    return run


def test_a_line_from_the_mesh_file_to_a_touchstone_file(sweep, folder):
    ports = ["--port", "xmin:+y=100", "--port", "xmax:-y"]
    status, text, _ = sweep(*ports, "--material", "0=2", "--output", str(folder / "out"))
    assert status == 0 and text.splitlines()[1].split() == [
        "1",
        "xmin",
        "+y",
        "0.001",
        "0.002",
        "100",
    ]
    network = skrf.Network(folder / "out" / "sweep.s2p")
    numbers = json.loads((folder / "out" / "results.json").read_text())
    assert network.f == approx(numbers["frequencies"], 1e-12) and network.z0[0] == approx(
        [100, 50], 0
    )
    assert network.s == approx(np.array(numbers["s_real"]) + 1j * np.array(numbers["s_imag"]), 1e-8)
    network.renormalize(ETA / 2 / np.sqrt(2))
    assert network.s[:, 1, 0] == approx(
        -np.exp(-2j * np.pi * network.f * 0.01 * np.sqrt(2) / C), 1e-3
    )
    signals = np.loadtxt(folder / "out" / "signals_2.csv", delimiter=",", skiprows=1)
    assert signals[:, 3] == approx(-signals[:, 2] / 100, 1e-8) and abs(signals[:, 4]).max() > 0.5
    assert (folder / "out" / "s_parameters.png").stat().st_size


def test_one_driven_port_a_lossy_filling_and_a_sheet(sweep):
    words = ["--port", f"xmin:y={ETA / 2}", "--impedance", "xmax=0,5e-9", "--conductivity", "0=0.1"]
    numbers = json.loads(sweep(*words, "--drive", "1", "--json")[1])
    p = 2j * np.pi * np.array(numbers["frequencies"])
    index = np.sqrt(1 + 0.1 * ETA * C / p)
    at_end = (5e-9 * p * index - ETA) / (5e-9 * p * index + ETA) * np.exp(-0.02 * p * index / C)
    seen = (1 + at_end) / (1 - at_end) / index
    S = np.array(numbers["s_real"]) + 1j * np.array(numbers["s_imag"])
    assert S[:, 0, 0] == approx((seen - 1) / (seen + 1), 0, 2e-3)


def test_a_looser_tolerance_ends_sooner_and_still_holds(sweep, folder):
    lengths, results = [], []
    for tolerance in ("0.3", "1e-7"):
        words = ["--port", "xmin:+y=20", "--material", "0=2", "--conductivity", "0=0.1", "--json"]
        numbers = json.loads(sweep(*words, "--tolerance", tolerance, "--output", str(folder))[1])
        results.append(np.array(numbers["s_real"]) + 1j * np.array(numbers["s_imag"]))
        lengths.append(len(np.loadtxt(folder / "signals_1.csv", delimiter=",", skiprows=1)))
        COMM.Barrier()
    assert lengths[0] < lengths[1] and results[0] == approx(results[1], 0, 0.3)


@pytest.mark.parametrize("words", [[], ["--no-edge-correction"]], ids=str)
def test_the_edge_correction_is_on_unless_it_is_turned_off(folder, capsys, words):
    """On an L, whose inner walls have the tag 7."""
    if COMM.rank == 0:
        points, cells = bricks([[0, 1, 2], [0, 1, 2], [0, 0.5]], 0.5, comm=MPI.COMM_SELF)
        cells = cells[(points[cells].mean(axis=1)[:, :2] < 1).any(axis=1)]
        sides = cells[:, [0, 1, 2, 0, 1, 3, 0, 2, 3, 1, 2, 3]].reshape(-1, 3)
        x, y, _ = points[sides].mean(axis=1).T
        sides = sides[(np.isclose(y, 1) & (x > 1)) | (np.isclose(x, 1) & (y > 1))]
        tags = {"tag": [np.ones(len(cells), int), np.full(len(sides), 7)]}
        blocks = [("tetra", cells), ("triangle", sides)]
        meshio.write(folder / "a.vtu", meshio.Mesh(points, blocks, cell_data=tags))
    COMM.Barrier()

    def numbers(command, *more):
        assert main([command, str(folder / "a.vtu"), "--degree=2", "--json", *more, *words]) == 0
        return json.loads(COMM.bcast(capsys.readouterr().out))

    data, options = si.read_mesh(folder / "a.vtu", COMM), {"edge_correction": not words}
    angular = si.cavity_modes(data.mesh, 1, pec=data.facets("boundary"), degree=2, **options)[0]
    assert numbers("modes", "--count=1")["frequencies"] == approx(angular * C / 2 / np.pi, 1e-7)
    found = numbers("sweep", "--band=3e7,3e7,1", "--pec=ymin", "--pec=7", f"--port=xmax:+y={ETA}")
    parts = [si.Port(data.facets("xmax"), "+y", 1.0), *map(si.PEC, map(data.facets, ("ymin", 7)))]
    S = si.s_parameters(data.mesh, [3e7 / C], parts, **options)
    assert found["s_imag"] == approx(S.imag, 0, 1e-5)


def test_an_abbreviation_keeps_its_meaning_when_flags_are_added():
    assert parse(["modes", "a.msh", "--count", "1", "--n", "5"])[0].near == 5
    words = ["sweep", "a.msh", "--band", "1,2,3", "--t", "tag", "--c", "1=2", "--tol", "0.5"]
    found = parse(words)[0]
    assert (found.tag_array, found.conductivity, found.tolerance) == ("tag", [("1", [2])], 0.5)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--port", "xmin"], "expected TAG:+y"),
        (["--port", "xmin:+x"], "not tangent"),
        (["--port", "xmin:+y", "--drive", "2"], "there are 1 ports"),
        (["--port", "xmin:+y", "--band", "3,2,5"], "LOW < HIGH"),
        (["--port", "xmin:+y", "--scale", "1"], "check its units"),
        (["--port", "xmin:+y", "--tolerance", "0"], "tolerance must be"),
        (["--port", "xmin:+y", "--tolerance", "2"], "tolerance must be below 1"),
        ([], "give --port"),
    ],
)
def test_bad_input_is_named(sweep, words, cause):
    status, _, errors = sweep(*words)
    assert status == 2 and cause in errors


@pytest.mark.one_rank
@pytest.mark.parametrize(
    "resistances", [[50], [75, 75], [50, 60], [50] * 3, [50, 60, 70, 80, 90]], ids=str
)
def test_scikit_rf_reads_each_entry_in_its_place(folder, resistances):
    count = len(resistances)
    S = np.random.default_rng(0).standard_normal((3, count, count, 2)) @ [1, 1j]
    (path := folder / f"a.s{count}p").write_text(
        touchstone(np.array([1.0, 2e9, 3e9]), S, np.array(resistances), ["é"])
    )
    network = skrf.Network(path)
    assert network.s == approx(S, 1e-8) and network.z0[1] == approx(resistances, 0)


@pytest.mark.parametrize("flag", ["--layer", "--passive-layer"])
def test_a_line_that_ends_in_a_layer(folder, capsys, flag):
    if COMM.rank == 0:
        points, cells = bricks([[0, 5, 25], [0, 1], [0, 1]], 1.0, comm=MPI.COMM_SELF)
        tags = 1 + (points[cells].mean(axis=1)[:, 0] > 5)
        meshio.write(
            folder / "a.vtu", meshio.Mesh(points, [("tetra", cells)], cell_data={"tag": [tags]})
        )
    COMM.Barrier()
    words = ["sweep", str(folder / "a.vtu"), "--scale", "1e-3", "--band", "15e9,30e9,4", "--json"]
    words += ["--pec", "ymin", "--pec", "ymax", "--pec", "xmax", "--port", f"xmin:+y={ETA}"]
    assert main([*words, flag, "2"]) == 0
    numbers = json.loads(COMM.bcast(capsys.readouterr().out))
    assert np.hypot(numbers["s_real"], numbers["s_imag"]).max() < 0.003
    assert main([*words, "--layer", "2", "--passive-layer", "1"]) == 2
