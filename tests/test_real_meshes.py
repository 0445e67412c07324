"""Third-party meshes, against an independent NumPy prototype of the method."""

import json

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from meshes import COMM
from support import approx, distance, function, gathered, launch, norm

import dolfinx_sparseinv as si
from dolfinx_sparseinv.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize(
    ("formulation", "method", "picofarads"),
    [
        ("dsp", "hybrid", (1.223048, -0.465736, 2.453341)),
        ("dsp", "piecewise", (1.155875, -0.426821, 2.329037)),
        ("mh", "hybrid", (1.133066, -0.413999, 2.287260)),
        ("sp", "hybrid", (1.347634, -0.536524, 2.657659)),
    ],
)
def test_the_spheres(real_meshes, formulation, method, picofarads):
    data = si.read_mesh(real_meshes / "palace_spheres.msh", COMM, scale=0.01)
    boundaries = {
        "ground": si.Potential(data.facets("farfield"), 0.0),
        "a": si.Potential(data.facets("sphere_a"), 1.0),
        "b": si.Floating(data.facets("sphere_b")),
    }
    with si.PoissonProblem(
        data.mesh, 8.8541878188e-12, boundaries, None, formulation, method
    ) as problem:
        matrix, solution = problem.conductance_matrix(["a", "b"]), problem.solve()
    # The prototype's hybrid keeps the explicit block on flat dual cells.
    tolerance = 4e-4 if (formulation, method) == ("dsp", "hybrid") else 2e-6
    assert matrix[np.triu_indices(2)] * 1e12 == approx(picofarads, tolerance)
    assert solution.potentials["b"] == approx(-matrix[1, 0] / matrix[1, 1], 1e-8)


def test_the_curved_spheres(real_meshes):
    data = si.read_mesh(real_meshes / "palace_spheres.msh", COMM, scale=0.01, curved=True)
    boundaries = {
        name: si.Potential(data.facets(name)) for name in ("farfield", "sphere_a", "sphere_b")
    }
    with si.PoissonProblem(data.mesh, 8.8541878188, boundaries, degree=2) as problem:
        found = problem.conductance_matrix(["sphere_a"]).item(), *problem.bounds("sphere_a")
    print(found)
    assert found == approx((1.234834, 1.235356, 1.241369), 1e-4)


def test_the_curved_cylinder(real_meshes, capsys):
    words = ["--scale", "0.01", "--count", "4", "--material", "1=2.08", "--degree", "2", "--json"]
    assert main(["modes", str(real_meshes / "palace_cylinder_tet.msh"), *words]) == 0
    frequencies = json.loads(COMM.bcast(capsys.readouterr().out))["frequencies"]
    print(frequencies)
    assert frequencies == approx([2.903605e9, 2.922212e9, 2.922212e9, 3.468149e9], 2e-3)


@pytest.mark.study
@pytest.mark.one_rank
def test_the_waveguides_s_parameters_from_one_command(real_meshes):
    words = [
        "--scale",
        "1e-6",
        "--band",
        "2e9,32e9,6",
        "--pec",
        "13",
        "--absorbing",
        "4",
        "--drive",
        "1",
    ]
    words += ["--material", "air=1", "--material", "si=9.3,9.3,11.5", "--json"]
    words += [f"--port={k}:+y,{k + 4}:-y=56.02" for k in (5, 6, 7, 8)]
    result = launch(
        2, "-m", "dolfinx_sparseinv", "sweep", real_meshes / "palace_cpw_lumped_0.msh", *words
    )
    assert result.returncode == 0, result.stderr
    numbers = json.loads(result.stdout)
    S = (np.array(numbers["s_real"]) + 1j * np.array(numbers["s_imag"]))[..., 0]
    print(
        result.stderr,
        decibels := 20 * np.log10(abs(S[:, 0])),
        phases := np.angle(S[:, 1], deg=True),
    )
    assert decibels == approx([-17.44, -9.90, -21.30, -11.12, -10.88, -24.46], 0, 0.3)
    assert phases == approx([-24.8, -94.2, -164.5, 122.3, 54.6, -18.2], 0, 1)


@pytest.mark.study
def test_guaranteed_capacitances_of_the_spheres_and_the_trace(real_meshes):
    data = si.read_mesh(real_meshes / "palace_spheres.msh", COMM, scale=0.01, curved=True)
    boundaries = {
        name: si.Potential(data.facets(name)) for name in ("sphere_a", "sphere_b", "farfield")
    }
    found = si.PoissonProblem(data.mesh, 8.8541878188, boundaries, degree=2).refine_until(
        1e-3, list(boundaries)[:2]
    )
    palace = np.array([[1.237446, -0.477098], [-0.477098, 2.478413]])
    assert np.all(found.lower < palace) and np.all(palace < found.upper + 1e-3)
    data = si.read_mesh(real_meshes / "palace_cpw_lumped_0.msh", COMM)
    permittivity = data.material({"air": 1, "si": (9.3, 9.3, 11.5)})
    found = two_terminal(data, permittivity, "trace", "farfield", degree=2).refine_until(1e-2)
    assert 44931.96 < found.lower < found.upper < 1.01 * found.lower < 61127.58


def two_terminal(data, coefficient, first, second, **arguments):
    boundaries = {
        "a": si.Potential(data.facets(first), 1.0),
        "b": si.Potential(data.facets(second), 0.0),
    }
    return si.PoissonProblem(data.mesh, coefficient, boundaries, **arguments)


def test_the_nested_cubes(real_meshes):
    data = si.read_mesh(real_meshes / "mfem_nested_cubes.msh", COMM)
    for method, expected in (("piecewise", 1.40982036), ("hybrid", 1.42314356)):
        problem = two_terminal(
            data, si.material(data.cell_tags, {1: 1, 2: 100}), 1, 2, method=method
        )
        assert problem.solve().currents["a"] == approx(expected, 1e-8)
    assert problem.bounds() == approx((1.38734332, 1.73228453), 1e-8)


def test_the_waveguide(real_meshes):
    data = si.read_mesh(real_meshes / "palace_cpw_lumped_0.msh", COMM)
    problem = two_terminal(
        data, data.material({"air": 1, "si": (9.3, 9.3, 11.5)}), "trace", "farfield"
    )
    lower, upper = problem.bounds()
    assert (lower, upper) == approx((44931.96, 61127.58), 2e-7)
    assert lower < problem.solve().power < upper


@pytest.mark.parametrize("formulation", ["dsp", "mh", "sp"])
def test_a_linear_potential_is_exact_on_slivers(real_meshes, formulation):
    data = si.read_mesh(real_meshes / "sfepy_cylinder_in_box.mesh", COMM)
    gradient = np.array([1.0, -2.0, 3.0])
    boundaries = {"all": si.Potential(data.facets("boundary"), lambda x: gradient @ x)}
    solution = si.PoissonProblem(data.mesh, 1.0, boundaries, None, formulation).solve()
    exact = function(solution.potential.function_space, lambda x: gradient @ x)
    assert distance(gathered(solution.potential), gathered(exact)) < 1e-8
    assert norm(data.mesh, solution.flux + ufl.as_vector(gradient)) < 1e-8 * norm(
        data.mesh, solution.flux
    )


@pytest.mark.parametrize(
    "name",
    [
        "palace_spheres.msh",
        "palace_cylinder_tet.msh",
        "palace_cpw_lumped_0.msh",
        "palace_fichera-tet.mesh",
        "mfem_nested_cubes.msh",
        "skfem_beams.msh",
        "sfepy_cylinder_in_box.mesh",
        "sfepy_unit_ball.mesh",
        "sfepy_cut-cylinder.vtk",
    ],
)
def test_each_mesh_solves_quickly_and_as_in_serial(real_meshes, name):
    powers = []
    for comm in (COMM, MPI.COMM_SELF):
        data = si.read_mesh(real_meshes / name, comm)
        boundaries = {
            "all": si.Potential(data.facets("boundary"), lambda x: x[0] ** 2 + x[1] * x[2])
        }
        solutions = [
            si.PoissonProblem(data.mesh, 1.0, boundaries, None, each).solve()
            for each in ("dsp", "mh", "sp")
        ]
        powers.append([solution.power for solution in solutions])
        print(name, [solution.iterations for solution in solutions])
        assert max(solution.iterations for solution in solutions) < 100
    assert powers[0] == approx(powers[1], 1e-9)
