"""The command on periodic cells."""

import json

import lattices
import meshio
import numpy as np
import pytest
from meshes import COMM
from scipy.constants import c
from support import approx

from dolfinx_sparseinv.cli.arguments import parse
from dolfinx_sparseinv.cli.main import main

SIDES = ["--periodic", "1,2", "--periodic", "ymin, ymax"]


@pytest.fixture
def run(capsys, folder):
    """Runs a command on a disc of radius 0.2 in a unit square, whose sides are 1 to 4."""
    lattices.with_inclusion(folder / "cell.msh", 0.2, 0.1)

    def run(command, *words):
        capsys.readouterr()
        status = main(list(map(str, [command, folder / "cell.msh", *words])))
        return status, *COMM.bcast(tuple(capsys.readouterr()))

    return run


def test_homogenize_refines_and_writes_a_mesh_that_still_matches(run, folder):
    words = [*SIDES, "--scale", 1e-5, "--material", "1=1", "--material", "2=10", "--json"]
    status, out, _ = run("homogenize", *words, "--tolerance", 1e-5, "--output", folder / "out")
    found, fraction = json.loads(out), 0.04 * np.pi
    lower, upper = np.array(found["tensor_bounds"])
    assert status == 0 and found["tolerance_met"] and len(found["passes"]) > 1
    assert 0 < np.linalg.eigvalsh(upper - lower).min() < 1.3e-5
    rayleigh = 1 + 2 * fraction / (11 / 9 - fraction - 0.306 * 9 / 11 * fraction**4)
    assert found["tensor"] == approx(rayleigh * np.eye(2), 0, 2e-4)
    (folder / "out" / "mesh.msh").replace(folder / "cell.msh") if COMM.rank == 0 else None
    COMM.Barrier()
    assert json.loads(run("homogenize", *words)[1])["tensor"] == approx(
        np.array(found["tensor"]), 0, 1e-5
    )
    status, out, error = run("homogenize", *words[:-1], "--tolerance", 1e-9, "--max-cells", 10)
    assert status == 1 and "lower tensor" in out and "--max-cells is 10" in error


def test_solve_with_periodic_sides_is_a_layer_of_the_effective_medium(run, folder):
    materials = ["--material", "1=1", "--material", "2=10", "--json", "--tolerance", 1e-4]
    ends = ["--potential", "3=1", "--potential", "4=0", "--output", folder / "out"]
    layer = json.loads(run("solve", *SIDES[:2], *ends, *materials)[1])
    medium = json.loads(run("homogenize", *SIDES, *materials)[1])
    assert layer["conductance"] == approx(medium["tensor"][1][1], 1e-4)


@pytest.mark.parametrize("polarization", ["in-plane", "out-of-plane"])
def test_modes_takes_a_wavevector_in_radians_per_metre(polarization, run, folder):
    words = ["--scale", 1e-6, "--count", 2, "--wavevector", "-2e6,1e6", "--output", folder / "out"]
    status, out, _ = run("modes", *SIDES, *words, "--polarization", polarization, "--json")
    exact = 1e6 * np.hypot([2, 2 * np.pi - 2], 1) * c / (2 * np.pi)
    assert status == 0 and json.loads(out)["frequencies"] == approx(exact, 1e-4)
    assert "mode_2_imag" in meshio.read(folder / "out" / "fields.vtu").point_data


def test_in_modes_the_rest_of_the_boundary_conducts(run):
    words = ["--count", 1, "--wavevector", "1,0", "--polarization", "out-of-plane", "--json"]
    found = json.loads(run("modes", *SIDES[:2], *words)[1])
    assert found["frequencies"] == approx([np.hypot(1, np.pi) * c / (2 * np.pi)], 1e-4)


@pytest.mark.parametrize("polarization", ["in-plane", "out-of-plane"])
def test_a_plane_wave_crosses_an_empty_cell(polarization, run, folder):
    words = ["--wave-port", 3, "--wave-port", 4, "--band", "5e7,1e8,2", "--output", folder / "out"]
    status, out, _ = run("sweep", *SIDES[:2], *words, "--polarization", polarization, "--json")
    found = json.loads(out)
    S = np.array(found["s_real"]) + 1j * np.array(found["s_imag"])
    assert S[:, 1, 0] == approx(np.exp(-2j * np.pi * np.array([5e7, 1e8]) / c), 1e-3)
    assert status == 0 and found["resistances"] == approx([376.730] * 2, 1e-5)


@pytest.mark.every_case
@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["homogenize"], "in 2 independent directions"),
        (["homogenize", "--periodic", "1"], "the tags of two sides"),
        (["homogenize", "--periodic", "1,4"], "no translation maps the sides of boundary '1,4'"),
        (["homogenize", *SIDES, "--max-cells", 9], "--max-cells needs --tolerance"),
        (["modes", "--count", 1, "--wavevector", "1,0"], "needs Periodic"),
        (["modes", "--count", 1, *SIDES, "--pec", 1], "is periodic, and in pec too"),
    ],
)
def test_bad_input_is_named(words, message, run):
    status, _, error = run(*words)
    assert status == 2 and message in error


def test_released_abbreviations_keep_their_flags():
    assert parse(["modes", "a.msh", "--count", "1", "--pe", "1"])[0].pec == ["1"]
    assert parse(["solve", "a.msh", "--p", "1=2"])[0].potential == [("1", 2.0)]
