"""The `sparseinv` command, and the package as a first import."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import mesh_files
import meshio
import numpy as np
import pytest
from meshes import COMM
from support import approx, launch

import dolfinx_sparseinv
from dolfinx_sparseinv.cli.main import main

DRIVE = ["--potential", "in let=2", "--potential", "12=0"]
MATERIALS = ["--material", "1=1", "--material", "RIGHT=4,1,1"]


@pytest.fixture
def bar(folder):
    if COMM.rank == 0:
        mesh_files.VARIANTS["empty_groups.msh"][0](folder / "bar.msh")
    COMM.Barrier()
    return folder / "bar.msh"


@pytest.fixture
def run(capsys):
    def run(*words):
        status = main(list(map(str, words)))
        return status, *COMM.bcast(tuple(capsys.readouterr()))

    return run


def numbers(run, *words):
    status, out, error = run(*words, "--json")
    assert status == 0, error
    return json.loads(out)


@pytest.mark.parametrize("formulation", ["dsp", "mh", "sp", "vp", "dvp"])
def test_solve(run, bar, formulation):
    found = numbers(
        run,
        "solve",
        bar,
        *DRIVE,
        *MATERIALS,
        "--formulation",
        formulation,
        "--bounds",
        "--matrix",
        "11,out",
    )
    assert found["currents"] == approx({"in let": 3.2, "12": -3.2}, 1e-8)
    assert found["potentials"] == {"in let": 2, "12": 0}
    assert [found["power"], found["conductance"], *found["bounds"]] == approx(
        [6.4, 1.6, 1.6, 1.6], 1e-8
    )
    assert np.array(found["matrix"]) == approx(1.6 * np.array([[1, -1], [-1, 1]]), 1e-8)


def test_floating_flux_scale_and_capacitance(run, bar):
    fed = numbers(run, "solve", bar, "--flux", "xmin=3", "--floating", "xmax=-12", "--scale", 2)
    assert fed["potentials"] == approx({"xmin": 3, "xmax": -3}, 1e-8)
    plates = numbers(run, "solve", bar, *DRIVE, *MATERIALS, "--capacitance", "--scale", "1e-6")
    assert plates["capacitance"] == approx(1.6e-6 * 8.854188e-12, 1e-6)


def test_a_material_of_zero_insulates(run, bar):
    drive = ["--potential", "ymin=1", "--potential", "ymax=0"]
    found = numbers(run, "solve", bar, *drive, "--material", "1=0", "--material", "2=3")
    assert found["conductance"] == approx(1.5, 1e-8)


def test_tables(run, bar):
    out = run("solve", bar, *DRIVE)[1]
    assert "surface  potential (V)  current (A)\nin let               2            2\n" in out
    assert "conductance (S)  1" in out
    assert "Côté gauche" in run("info", bar)[1]


def test_info(run, bar):
    found = numbers(run, "info", bar, "--scale", 2)
    assert (
        found["nodes"] - found["edges"] + found["faces"] - found["tetrahedra"]
        == found["bodies"]
        == 1
    )
    assert found["extent"] == [[0, 0, 0], [2, 2, 2]]
    assert {each["name"]: each["size"] for each in found["surfaces"]} == approx(
        {"In let": 4, "out": 4, "nothing": 0}, 1e-12
    )
    assert [each["size"] for each in found["volumes"]] == approx([4, 4, 0], 1e-12)
    assert 0 < found["smallest_dihedral_angle"] < 70.5 < found["largest_dihedral_angle"] < 180


def test_output_is_right_and_a_failed_run_leaves_it_whole(run, bar):
    out = bar.with_name("my results")
    found = numbers(run, "solve", bar, *DRIVE, *MATERIALS, "--output", out)
    fields = meshio.read(out / "fields.vtu")
    x = fields.points[fields.cells_dict["tetra"], 0].mean(axis=1)
    assert np.allclose(
        fields.cell_data["potential"][0], np.where(x < 0.5, 2 - 3.2 * x, 0.8 * (1 - x))
    )
    assert np.allclose(fields.cell_data["current_density"][0], [3.2, 0, 0])
    assert np.allclose(fields.cell_data["material"][0][:, 0], np.where(x < 0.5, 1, 4))
    assert json.loads((out / "results.json").read_text()) == found

    def contents():
        return {file.name: file.read_bytes() for file in out.iterdir()}

    before = contents()
    assert before["slice.png"].startswith(b"\x89PNG")
    COMM.Barrier()
    assert run("solve", bar, *DRIVE, "--potential", "ymin=7", "--bounds", "--output", out)[0] == 2
    assert contents() == before


def test_modes_near_a_frequency(run, bar):
    lowest = numbers(run, "modes", bar, "--count", 5)["frequencies"]
    near = numbers(run, "modes", bar, "--count", 2, "--near", sum(lowest[3:]) / 2)
    assert near["frequencies"] == approx(lowest[3:], 1e-6)


def test_modes(run, bar):
    out = bar.with_name("modes")
    found = numbers(
        run,
        "modes",
        bar,
        "--count",
        2,
        "--scale",
        0.1,
        "--material",
        "1=4",
        "--material",
        "2=4",
        "--output",
        out,
    )
    assert found["frequencies"] == approx([299792458 / 0.1 / np.sqrt(2) / 2] * 2, 0.1)
    assert set(meshio.read(out / "fields.vtu").cell_data) == {"mode_1", "mode_2", "material"}


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (
            ["--potential", "lid=1"],
            "unknown surface tag 'lid'; the mesh has 11 (In let), 12 (out), 40 (nothing), xmin",
        ),
        (["--potential", "nothing=1"], "surface 'nothing' is empty"),
        (["--potential", "11=1,5"], "'1,5' is not a finite number"),
        (["--potential", "11=nan"], "'nan' is not a finite number"),
        (["--potential", "11"], "expected TAG=VALUE"),
        ([*DRIVE, "--material", "1=2"], "no material is given for volume 2 (right)"),
        ([*DRIVE, "--material", "1=2,5"], "one number or three"),
        ([*DRIVE, "--material", "1=-2"], "must be positive"),
        ([*DRIVE, "--floating", "out"], "two boundary conditions"),
        ([*DRIVE, "--flux", "xmin=1"], "is in two boundaries"),
        ([*DRIVE, "--scale", "0"], "scale must be positive"),
        ([*DRIVE, "--output", __file__], "cannot write into"),
        (["--flux", "11=1"], "imbalance is 1"),
        ([], "nothing drives"),
    ],
)
def test_refusals(run, bar, words, cause):
    status, out, error = run("solve", bar, *words)
    assert (status, out, error.count("\n")) == (2, "", 1)
    assert cause in error


def test_the_cylinders_modes(run, real_meshes):
    words = ["--scale", 0.01, "--count", 4, "--material", "1=2.08"]
    found = numbers(run, "modes", real_meshes / "palace_cylinder_tet.msh", *words)
    print(found)
    assert found["frequencies"] == approx([2.903605e9, 2.922212e9, 2.922212e9, 3.468149e9], 0.04)


@pytest.mark.one_rank
def test_two_ranks_speak_once_and_pass_petsc_options(folder):
    curved = mesh_files.by_gmsh(folder / "curved.msh", order=2)
    command = ["-m", "dolfinx_sparseinv", "solve", curved, *DRIVE, "--json"]
    good = launch(2, *command, "-ksp_type", "gmres", "-ksp_rtol", "1e-3")
    assert good.stderr.count("straightened") == 1
    assert json.loads(good.stdout)["iterations"] < 15
    stuck = launch(2, *command, "-ksp_max_it", "2")
    assert (stuck.returncode, stuck.stderr.count("did not converge")) == (1, 1)
    missing = launch(2, "-m", "dolfinx_sparseinv", "info", folder / "none.msh")
    assert (missing.returncode, missing.stderr.count("no such file")) == (2, 1)
    assert "Traceback" not in stuck.stderr + missing.stderr


@pytest.mark.one_rank
def test_help_loads_no_solver_and_the_package_can_be_the_first_import():
    result = launch(1, "-X", "importtime", "-m", "dolfinx_sparseinv", "solve", "--help")
    assert "sparseinv solve bar.msh" in result.stdout
    assert "numba" not in result.stderr
    assert launch(1, "-c", "import dolfinx_sparseinv, dolfinx").returncode == 0
    absent = launch(1, "-c", "import sys; sys.modules['dolfinx'] = None; import dolfinx_sparseinv")
    assert "conda-forge" in absent.stderr


USE_KERNELS = """
import dolfinx_sparseinv, numpy as np
from mpi4py import MPI
from dolfinx_sparseinv.grid.tables import ascending_order
kinds = [np.int32, np.int64, np.float64]
for kind in kinds[MPI.COMM_WORLD.rank:] + kinds:  # each rank compiles another signature first
    assert ascending_order(np.array([[7, 1, 9, 3]], dtype=kind)).tolist() == [[1, 3, 0, 2]]
if MPI.COMM_WORLD.rank == 0:
    print(len(ascending_order.stats.cache_hits))
"""


@pytest.mark.one_rank
def test_ranks_share_a_cold_cache_and_survive_one_that_cannot_be_written(folder):
    cold = {"NUMBA_CACHE_DIR": str(folder / "cache")}
    assert launch(3, "-c", USE_KERNELS, env=cold).returncode == 0
    assert launch(1, "-c", USE_KERNELS, env=cold).stdout.strip() == "3"

    # Permissions do not stop root, but a file in the place of each folder does.
    copy = folder / "dolfinx_sparseinv"
    shutil.copytree(
        Path(dolfinx_sparseinv.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__")
    )
    (copy / "grid" / "__pycache__").touch()
    nowhere = dict.fromkeys(
        ["NUMBA_CACHE_DIR", "XDG_CACHE_HOME"], os.path.join(os.devnull, "cache")
    )
    result = launch(3, "-c", USE_KERNELS, cwd=folder, env=nowhere)
    assert (result.returncode, result.stdout.strip()) == (0, "0"), result.stderr


#: Two kernels, which together take longer to compile than a user is left waiting.
SLOW_START = """
import numpy as np
from dolfinx_sparseinv import _jit
from dolfinx_sparseinv.grid.tables import ascending_order, row_numbers
_jit._PATIENCE = 0.2
row_numbers(ascending_order(np.array([[7, 1, 9, 3]])))
"""


@pytest.mark.one_rank
def test_compiling_is_announced_once_and_only_on_a_cold_cache(folder):
    cache = {"NUMBA_CACHE_DIR": str(folder / "cache")}
    cold, warm = (launch(ranks, "-c", SLOW_START, env=cache) for ranks in (2, 1))
    assert (cold.returncode, cold.stderr.count("compiling kernels")) == (0, 1)
    assert (warm.returncode, warm.stderr) == (0, "")


@pytest.mark.one_rank
@pytest.mark.parametrize(
    "breakage",
    ["del numba.extending.register_model", "del llvmlite.ir.IRBuilder.shuffle_vector"],
)
def test_a_numba_that_breaks_the_kernels_is_named(folder, breakage):
    program = f"""
import llvmlite.ir, numba.extending, numpy as np
{breakage}
from dolfinx_sparseinv.mass.products import Packed
blocks = Packed(np.zeros(1, "u4"), np.zeros((0, 7)), np.zeros(1, int), *np.zeros((2, 0)))
blocks.diagonal(np.zeros(0, "u4"), 1)
"""
    result = launch(1, "-c", program, env={"NUMBA_CACHE_DIR": str(folder)})
    assert "ImportError: dolfinx_sparseinv cannot use Numba" in result.stderr.splitlines()[-1]


def test_a_traceback_is_shown_only_when_asked_for(run, bar):
    words = ["solve", bar, "--potential", "nowhere=1"]
    plain, traced = run(*words), run(*words, "--traceback")
    assert plain[0] == traced[0] == 2 and plain[2].count("\n") == 1
    assert "in resolve" in traced[2] and traced[2].endswith(plain[2])


@pytest.mark.parametrize("more", [[], ["--tolerance", "0.01"]])
def test_probes_are_in_metres(run, bar, more):
    words = ["solve", bar, "--scale", "1e-3", *DRIVE, *MATERIALS, *more]
    first, second = numbers(run, *words, "--probe", "2.5e-4,1e-3,0", "--probe", "-0,0,0")["probes"]
    assert first["point"] == [2.5e-4, 1e-3, 0] and second["potential"] == approx(2, 1e-8)
    assert first["potential"] == approx(1.2, 1e-6)
    assert first["current_density"] == approx([3200, 0, 0], 0, 1e-2)
    status, _, complaint = run(*words, "--probe", "0.25,1,0")
    assert status == 2 and "(0.25, 1, 0) is outside the mesh, which reaches" in complaint


@pytest.mark.one_rank
def test_a_closed_pipe_changes_neither_the_status_nor_the_files(bar, folder):
    words = ["solve", bar, "--potential", "xmin=1", "--potential", "xmax=0", "--tolerance", "1e-30"]
    reader, writer = os.pipe()
    os.close(reader)
    command = [
        sys.executable,
        "-m",
        "dolfinx_sparseinv",
        *words,
        "--max-cells",
        "9",
        "--output",
        folder / "out",
    ]
    assert subprocess.run(command, stdout=writer, stderr=writer, check=False).returncode == 1
    os.close(writer)
    assert not json.loads((folder / "out" / "results.json").read_text())["tolerance_met"]
