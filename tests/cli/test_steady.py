"""Joints, bodies of revolution, shares and meshed conductors in ``sparseinv solve``."""

import json

import gmsh
import numpy as np
import pytest
import scipy.constants
import scipy.special
from meshes import COMM
from support import approx

import dolfinx_sparseinv as si
from dolfinx_sparseinv.cli.main import main


def rectangles(path, volumes, lines, size):
    """Write named rectangles (x, y, width, height), and named lines (x, y, width) along x."""
    if COMM.rank == 0:
        gmsh.initialize(readConfigFiles=False)
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        occ = gmsh.model.occ
        parts = [(2, occ.addRectangle(x, y, 0, *sides)) for x, y, *sides in volumes.values()]
        for x, y, width in lines.values():
            parts.append((1, occ.addLine(occ.addPoint(x, y, 0), occ.addPoint(x + width, y, 0))))
        pieces = occ.fragment(parts[:1], parts[1:])[1]
        occ.synchronize()
        for number, (name, own) in enumerate(zip(volumes | lines, pieces, strict=True), start=1):
            gmsh.model.addPhysicalGroup(own[0][0], [tag for _, tag in own], number, name)
        gmsh.model.mesh.generate(2)
        gmsh.write(str(path))
        gmsh.finalize()
    COMM.Barrier()
    return str(path)


@pytest.fixture
def stack(folder):
    layers = {"oxide": (0, 0, 2, 1), "nitride": (0, 1, 2, 2), "gate": (0, 3, 2, 1)}
    return rectangles(folder / "stack.msh", layers, {"film": (0, 1, 2)}, 0.7)


@pytest.fixture
def run(capsys):
    def run(*words, status=0):
        assert main([*map(str, words), "--json"]) == status
        out, errors = COMM.bcast(tuple(capsys.readouterr()))
        return errors if status else json.loads(out)

    return run


@pytest.mark.parametrize("extra", [[], ["--tolerance", "1e-6"], ["--formulation", "sp"]], ids=str)
@pytest.mark.parametrize("axisymmetric", [False, True])
def test_a_layered_capacitor_has_exact_shares(stack, run, folder, axisymmetric, extra):
    words = ["--scale", 1e-9, "--capacitance", "--material", "oxide=4", "--material", "nitride=8"]
    words += ["--potential", "gate=1", "--potential", "ymin=0", "--interface", "film=0.125e-9"]
    words += ["--axisymmetric"] * axisymmetric + ["--output", folder / "out", "--probe", "0,2e-9"]
    found = run("solve", stack, *words, *extra)
    area = np.pi * 4e-18 if axisymmetric else 2e-9
    assert found["capacitance"] == approx(scipy.constants.epsilon_0 * area / 0.625e-9, 1e-6)
    shares = {"oxide": 0.4, "nitride": 0.4, "gate": 0, "film": 0.2}
    assert found["participation"] == approx(shares, 1e-8, 1e-12)
    assert found["probes"][0]["potential"] == approx(0.8, 1e-8)
    assert ("per_unit_depth" in found) != axisymmetric


def test_an_electrode_takes_a_contact_resistance_and_a_flux_beside_it(stack, run):
    words = ["--potential", "ymax=20", "--interface", "ymax=2", "--flux", "ymax=3"]
    found = run("solve", stack, *words, "--interface", "film=inf", "--potential", "ymin=0")
    assert found["potentials"] == approx({"ymax": 20, "flux on ymax": 26, "ymin": 0}, 1e-9)
    assert found["participation"]["ymax"] == approx(1, 1e-9)


def test_heat_has_its_own_words(stack, folder, capsys):
    words = ["--potential", "ymin=80", "--potential", "ymax=20", "--interface", "ymax=2"]
    more = ["--physics", "heat", "--tolerance", "1e-6", "--output", str(folder / "out")]
    assert main(["solve", stack, *words, *more]) == 0
    text = " ".join(COMM.bcast(capsys.readouterr().out).split())
    assert "temperature heat flow (W/m) ymin 80 20 ymax 20 -20" in text
    assert "power" not in text and (folder / "out" / "bounds.png").exists()


@pytest.mark.one_rank
def test_an_example_replaces_no_file_of_the_users(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    assert main(["example", "section"]) == main(["example", "section"]) == 0
    assert set(si.read_mesh("section.msh").physical_groups) == {"board", "air", "strip"}
    (folder / "section.geo").write_text("mine")
    assert main(["example", "section"]) == main(["example", "nothing"]) == 2
    assert (folder / "section.geo").read_text() == "mine"
    assert "another section.geo is here" in capsys.readouterr().err


def test_a_volume_names_the_facets_around_it(stack):
    data = si.read_mesh(stack)
    sides = {"gate": si.Flux(np.intersect1d(data.facets("gate"), data.facets("boundary")), 1.0)}
    sides["floor"] = si.Potential(data.facets("ymin"))
    assert si.PoissonProblem(data.mesh, 1.0, sides).solve().currents["gate"] == approx(4, 1e-12)
    assert np.array_equal(np.intersect1d(data.facets("oxide"), data.facets(2)), data.facets("film"))
    assert not COMM.allreduce(len(np.intersect1d(data.facets("Gate"), data.facets("oxide"))))


def test_a_meshed_conductor_may_cross_a_periodic_side(stack, run):
    words = ["--potential", "gate=1", "--potential", "ymin=0", "--periodic", "xmin,xmax"]
    assert run("solve", stack, *words)["conductance"] == approx(2 / 3, 1e-9)
    line = run("line", stack, "--signal", "gate", "--ground", "ymin", "--material", "oxide=1",
               "--material", "nitride=1")  # fmt: skip
    assert line["capacitance"] == approx(scipy.constants.epsilon_0 * 2 / 3, 1e-4)


def test_a_coplanar_line_has_the_share_of_its_conformal_map(folder, run):
    """The half with x > 0, of a strip 2 wide between gaps of 1, on a substrate 400 deep."""
    volumes = {"air": (0, 0, 400, 400), "substrate": (0, -400, 400, 400)}
    path = rectangles(folder / "m.msh", volumes, {"strip": (0, 0, 1), "ground": (2, 0, 398)}, 100)
    words = ["--capacitance", "--material", "air=1", "--material", "substrate=11.45"]
    words += ["--potential", "strip=1", "--potential", "ground=0", "--tolerance", 1e-3]
    found = run("solve", path, *words)
    ratio = scipy.special.ellipk(0.25) / scipy.special.ellipk(0.75)
    assert found["capacitance"] == approx(scipy.constants.epsilon_0 * 12.45 * ratio, 1e-3)
    assert found["participation"] == approx({"air": 1 / 12.45, "substrate": 11.45 / 12.45}, 1e-3)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("solve --potential ymin=1 --interface film=-1", "zero, positive or infinite"),
        ("solve --potential ymin=1 --interface film=nan", "not a finite number"),
        ("solve --potential ymin=1 --interface ymax=1", "no facet inside"),
        ("solve --potential ymin=1 --interface film=1 --interface 4=2", "two resistances"),
        ("solve --potential ymin=1 --flux ymin=1", "two boundary conditions"),
        ("solve --potential xmin=1 --axisymmetric", "lies on the axis"),
        ("modes --count 1 --pec gate", "is a volume"),
    ],
)
def test_slips_are_named(stack, run, words, message):
    command, *rest = words.split()
    assert message in run(command, stack, *rest, status=2)
