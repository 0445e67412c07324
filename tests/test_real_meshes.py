"""Third-party meshes, against DOLFINx's own forms and against published values."""

import json

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from meshes import COMM, boundary
from petsc4py import PETSc
from scipy.constants import epsilon_0, mu_0
from support import (
    approx,
    assembled,
    distance,
    function,
    gathered,
    launch,
    mass,
    norm,
    space,
    sparse,
    unconstrained,
)

import dolfinx_sparseinv as si
from dolfinx_sparseinv.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


#: In picofarads, from Palace's terminal-C.csv: order 3, on the curved cells.
PALACE = np.array([[1.237446, -0.477098], [-0.477098, 2.478413]])
SPHERES = "farfield", "sphere_a", "sphere_b"


def textbook_matrix(mesh, K, electrodes, family):
    """The conductances between electrodes from DOLFINx's forms: P1, or RT or BDM with DG0."""
    V = space(mesh, family)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    if family == "P":
        A = sparse(assembled(ufl.inner(K * ufl.grad(u), ufl.grad(v)) * ufl.dx))
        given = np.array([~unconstrained(V, each) for each in electrodes], dtype=float).T
        free = ~given.any(axis=1)
        given[free] = scipy.sparse.linalg.spsolve(A[free][:, free], -(A @ given)[free])
        return given.T @ A @ given
    rule = {"scheme": "vertex", "degree": 1} if family == "BDM" else {}
    free = unconstrained(V, np.setdiff1d(boundary(mesh), np.concatenate(electrodes)))
    M = sparse(mass(V, 1 / K, **rule))[free][:, free]
    D = sparse(assembled(ufl.inner(ufl.div(u), ufl.TestFunction(space(mesh, "DG"))) * ufl.dx))[
        :, free
    ]
    loads = []
    for facets in electrodes:
        tags = dolfinx.mesh.meshtags(mesh, 2, np.sort(facets), 1)
        form = ufl.inner(ufl.FacetNormal(mesh), v) * ufl.ds(1, subdomain_data=tags)
        loads.append(np.pad(fem.assemble_vector(fem.form(form)).array.real[free], (0, D.shape[0])))
    system = scipy.sparse.bmat([[M, D.T], [D, None]], "csr")
    A = PETSc.Mat().createAIJ(
        system.shape, csr=(system.indptr, system.indices, system.data), comm=mesh.comm
    )
    pc, (x, b), columns = PETSc.PC().create(mesh.comm), A.createVecs(), []
    pc.setOperators(A)
    pc.setType("lu")
    pc.setFactorSolverType("mumps")
    for load in loads:
        b.array[:] = load
        pc.apply(b, x)
        columns.append(x.array.real.copy())
    return np.array(loads) @ np.transpose(columns)


@pytest.mark.parametrize(("formulation", "family"), [("dsp", "BDM"), ("mh", "RT"), ("sp", "P")])
@pytest.mark.one_rank
def test_the_straightened_spheres_against_dolfinx(real_meshes, formulation, family):
    data = si.read_mesh(real_meshes / "palace_spheres.msh", COMM, scale=0.01)
    far, a, b = map(data.facets, SPHERES)
    boundaries = {"far": si.Potential(far), "a": si.Potential(a, 1.0), "b": si.Floating(b)}
    with si.PoissonProblem(data.mesh, 1.0, boundaries, None, formulation, "piecewise") as problem:
        matrix, solution = problem.conductance_matrix(["a", "b"]), problem.solve()
    print(formulation, 8.8541878188 * matrix)
    assert matrix == approx(textbook_matrix(data.mesh, 1.0, [far, a, b], family)[1:, 1:], 1e-8)
    assert solution.potentials["b"] == approx(-matrix[1, 0] / matrix[1, 1], 1e-8)


def test_the_spheres_against_palace(real_meshes, degree):
    """The default is no bound, but it beats the worst case of the middle of the bounds."""
    data = si.read_mesh(real_meshes / "palace_spheres.msh", COMM, scale=0.01, curved=degree > 1)
    boundaries = {name: si.Potential(data.facets(name)) for name in SPHERES}
    with si.PoissonProblem(data.mesh, 8.8541878188, boundaries, degree=degree) as problem:
        matrix, (lower, upper) = problem.conductance_matrix(SPHERES[1:]), problem.bounds("sphere_a")
    print(degree, matrix, lower, upper)
    assert lower < PALACE[0, 0] < upper
    scales = np.sqrt(np.outer(np.diag(PALACE), np.diag(PALACE)))
    assert (abs(matrix - PALACE) < scales * (upper / lower - 1) / 2).all()


@pytest.mark.parametrize(("cells", "tolerance"), [("tet", 2e-3), ("prism", 1e-3)])
def test_the_curved_cylinder(real_meshes, capsys, cells, tolerance):
    words = ["--scale", "0.01", "--count", "4", "--material", "1=2.08", "--degree", "2", "--json"]
    assert main(["modes", str(real_meshes / f"palace_cylinder_{cells}.msh"), *words]) == 0
    frequencies = json.loads(COMM.bcast(capsys.readouterr().out))["frequencies"]
    print(frequencies)
    assert frequencies == approx([2.903605e9, 2.922212e9, 2.922212e9, 3.468149e9], tolerance)


@pytest.mark.parametrize(
    ("wavevector", "palace"),
    [
        ("0,0,0", [2.223256, 2.223256, 2.903862, 3.688035, 3.688035]),
        ("0,0,-40", [2.587291, 2.587291, 3.191179, 3.323161, 3.323236]),
    ],
)
def test_the_cylinder_with_periodic_ends(real_meshes, capsys, wavevector, palace):
    words = ["--scale", "0.01", "--count", "5", "--material", "1=2.08", "--loss-tangent", "1=4e-4"]
    words += ["--periodic", "2,3", "--wavevector", wavevector, "--json"]
    assert main(["modes", str(real_meshes / "palace_cylinder_tet.msh"), *words]) == 0
    found = json.loads(COMM.bcast(capsys.readouterr().out))
    assert found["frequencies"] == approx(1e9 * np.array(palace), 2e-3)
    assert found["quality"] == approx([2500] * 5, 1e-6)


def sheet_susceptibility(data):
    """What the grating's block adds to the static flux along y, as a thickness of vacuum."""
    V = fem.functionspace(data.mesh, ("Lagrange", 2))
    permittivity = data.material({1: 1.0, 2: 7.0})
    gradients = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V)))
    A = sparse(assembled(permittivity * gradients * ufl.dx))
    potential = V.tabulate_dof_coordinates()[:, 1].copy()
    free = (potential > 1e-9) & (potential < 0.01 - 1e-9)  # the sides are mirror planes
    potential[free] -= scipy.sparse.linalg.spsolve(A[free][:, free], (A @ potential)[free])
    return potential @ A @ potential / (0.04 * 0.01) - 0.08


@pytest.mark.study
@pytest.mark.one_rank
def test_palaces_grating_conserves_power_and_reflects_as_a_sheet(real_meshes):
    words = ["--scale", "0.01", "--material", "1=1", "--material", "2=7", "--band", "2e9,6e9,9"]
    words += ["--periodic", "1,2", "--periodic", "3,4"]
    words += ["--wave-port", "5:+y", "--wave-port", "6:+y"]
    path = real_meshes / "palace_grating.msh"
    result = launch(2, "-m", "dolfinx_sparseinv", "sweep", path, *words, "--drive", "1", "--json")
    found = json.loads(result.stdout)
    powers = np.square(found["s_real"]) + np.square(found["s_imag"])
    assert powers.sum(axis=1) == approx(np.ones((9, 1)), 1e-3)
    # Far below its first order it is a thin sheet, but for terms in the square of its thickness.
    k = 2 * np.pi * 2e9 * np.sqrt(epsilon_0 * mu_0)
    half = k * sheet_susceptibility(si.read_mesh(path, scale=0.01)) / 2
    assert powers[0, 0, 0] == approx(half**2 / (1 + half**2), (k * 0.005) ** 2)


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
    words += ["--no-edge-correction"]  # as Palace has none
    words += [f"--port={k}:+y,{k + 4}:-y=56.02" for k in (5, 6, 7, 8)]
    result = launch(
        2, "-m", "dolfinx_sparseinv", "sweep", real_meshes / "palace_cpw_lumped_0.msh", *words
    )
    assert result.returncode == 0, result.stderr
    numbers = json.loads(result.stdout)
    S = (np.array(numbers["s_real"]) + 1j * np.array(numbers["s_imag"]))[..., 0]
    print(
        result.stderr,
        20 * np.log10(abs(S[:, 0])),
        phases := np.angle(S[:, 1], deg=True),
    )
    # Palace's port-S.csv at commit b71a1987. The mesh has one cell across the trace, on which two
    # discretisations of the field at its rims differ by about 1 % in impedance and in delay.
    assert abs(S[:, 0]) == approx(
        10 ** (np.array([-17.02, -9.48, -20.52, -10.73, -10.26, -25.89]) / 20), 0, 0.025
    )
    assert phases == approx([-24.8, -93.8, -163.6, 123.2, 56.3, -16.2], 0, 3.6)


@pytest.mark.study
def test_guaranteed_capacitances_of_the_spheres_and_the_trace(real_meshes):
    data = si.read_mesh(real_meshes / "palace_spheres.msh", COMM, scale=0.01, curved=True)
    boundaries = {
        name: si.Potential(data.facets(name)) for name in ("sphere_a", "sphere_b", "farfield")
    }
    found = si.PoissonProblem(data.mesh, 8.8541878188, boundaries, degree=2).refine_until(
        1e-3, list(boundaries)[:2]
    )
    print(found.lower, found.upper)
    assert np.all(found.lower < PALACE) and np.all(found.upper > PALACE)
    data = si.read_mesh(real_meshes / "palace_cpw_lumped_0.msh", COMM)
    permittivity = data.material({"air": 1, "si": (9.3, 9.3, 11.5)})
    lower, upper = two_terminal(data, permittivity, "trace", "farfield").bounds()
    found = two_terminal(data, permittivity, "trace", "farfield", degree=2).refine_until(1e-2)
    assert lower < found.lower < found.upper < 1.01 * found.lower < upper


def two_terminal(data, coefficient, first, second, **arguments):
    boundaries = {
        "a": si.Potential(data.facets(first), 1.0),
        "b": si.Potential(data.facets(second), 0.0),
    }
    return si.PoissonProblem(data.mesh, coefficient, boundaries, **arguments)


def test_the_nested_cubes(real_meshes):
    data, whole = (
        si.read_mesh(real_meshes / "mfem_nested_cubes.msh", comm) for comm in (COMM, MPI.COMM_SELF)
    )
    K, electrodes = whole.material({1: 1, 2: 100}), [whole.facets(1), whole.facets(2)]
    lower, lumped, upper = (
        textbook_matrix(whole.mesh, K, electrodes, each)[0, 0] for each in ("RT", "BDM", "P")
    )
    problem = two_terminal(data, data.material({1: 1, 2: 100}), 1, 2, method="piecewise")
    assert problem.solve().currents["a"] == approx(lumped, 1e-8)
    assert problem.bounds() == approx((lower, upper), 1e-8)


def test_the_waveguide(real_meshes):
    data, whole = (
        si.read_mesh(real_meshes / "palace_cpw_lumped_0.msh", comm)
        for comm in (COMM, MPI.COMM_SELF)
    )
    materials = {"air": 1, "si": (9.3, 9.3, 11.5)}
    problem = two_terminal(data, data.material(materials), "trace", "farfield")
    lower, upper = problem.bounds()
    electrodes = [whole.facets("trace"), whole.facets("farfield")]
    assert upper == approx(
        textbook_matrix(whole.mesh, whole.material(materials), electrodes, "P")[0, 0], 1e-8
    )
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


def palace_sweep(path, options):
    """The first column of S, from the command on two ranks."""
    words = "sweep", path, "--drive=1", "--json", *options.split()
    done = launch(2, "-m", "dolfinx_sparseinv", *words)
    numbers = json.loads(done.stdout)
    return np.add(numbers["s_real"], 1j * np.array(numbers["s_imag"]))[..., 0]


def polar(decibels, degrees):
    return 10 ** (np.array(decibels) / 20) * np.exp(1j * np.radians(degrees))


@pytest.mark.one_rank
@pytest.mark.study
def test_palaces_taper_between_two_guides(real_meshes):
    options = "--scale 0.01 --band 8e9,11e9,3 --wave-port 2 --wave-port 3 --pec 4"
    S = palace_sweep(real_meshes / "palace_adapter.msh", options)
    assert (
        abs(S[:, 0] - polar([-38.017, -40.301, -40.768], [-100.72, -107.25, -85.63])).max() < 2e-3
    )
    assert abs(np.angle(S[:, 1] / polar(0, [-119.04, -122.70, -81.74]), deg=True)).max() < 2


@pytest.mark.study
@pytest.mark.one_rank
def test_palaces_coplanar_lines_between_wave_ports(real_meshes):
    S = palace_sweep(
        real_meshes / "palace_cpw_wave_0.msh",
        "--scale 1e-6 --band 2e9,32e9,6 --material 1=1 --material 2=9.3,9.3,11.5 --pec 8 --pec 9 "
        "--pec 11 --absorbing 10 --no-edge-correction --wave-port 4 --wave-port 5 --wave-port 6 "
        "--wave-port 7",
    )
    decibels = [-23.04, -15.04, -24.78, -17.38, -16.67, -27.84]
    assert (
        abs(S[:, 0] - polar(decibels, [-112.0, 176.8, 108.9, -147.1, 145.0, -125.7])).max() < 0.03
    )
    # The trace is one cell wide. There our element's resonances lie 0.5 to 0.7 % below N1curl 2's.
    delays = np.array([23.86, 93.97, 164.21, 235.53, 305.24, 376.37])
    assert -np.unwrap(np.angle(S[:, 1], deg=True), period=360) == approx(delays, 0.007)


@pytest.mark.parametrize("near", [None, 3e9])
def test_the_q_of_palaces_cylinder(near, real_meshes):
    data = si.read_mesh(real_meshes / "palace_cylinder_prism.msh", scale=0.01, curved=True)
    found = si.resonances(
        data.mesh,
        4,
        near,
        permittivity=2.08 * epsilon_0,
        permeability=mu_0,
        boundaries=si.Impedance(data.facets("boundary"), 0.0184),
        media=si.LossTangent(data.cells(1), 4e-4),
    )
    assert approx([2049.7, 2072.3, 2072.3, 2007.7], 0.01) == found.Q
