"""Triangles in a plane, through every part of the package."""

import functools
import json

import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from meshes import COMM, PARTITIONS, arrays, boundary, build, ends, plane, unstructured
from scipy.spatial.transform import Rotation
from support import (
    FAMILIES,
    METHODS,
    approx,
    assert_passes_on,
    constant,
    dense,
    distance,
    function,
    gathered,
    integral,
    mass,
    norm,
    num_cells,
    order,
    random_tensors,
    space,
    step,
    times,
)

import dolfinx_sparseinv as si
from dolfinx_sparseinv.cli.main import main

FORMULATIONS = ["dsp", "mh", "sp", "vp", "dvp"]
TENSOR = np.array([[2.0, 0.5], [0.5, 1.0]])
TURN = Rotation.from_rotvec([0.9, -2.0, 0.4]).as_matrix()


@functools.cache
def square(partition="scattered-ghosted"):
    """With cells that turn either way."""
    points, cells = arrays("square", 0.2)
    return build(points, np.random.default_rng(0).permuted(cells, axis=1), partition)


def tilted(points):
    return points @ TURN[:2] + np.array([1.0, 2.0, 3.0])


def test_the_dual_grid():
    mesh = square()
    grid, edges = si.DualGrid(mesh), slice(mesh.topology.index_map(1).size_local)
    assert COMM.allreduce(
        grid.dual_volumes[: mesh.topology.index_map(0).size_local].sum()
    ) == approx(1, 1e-13)
    assert grid.face_vectors == approx(grid.edge_vectors[:, ::-1] * [1, -1], 1e-13)
    for primal, dual, terms in (
        (grid.edge_vectors, grid.dual_face_vectors, grid.edge_boundary_terms),
        (grid.face_vectors, grid.dual_edge_vectors, grid.face_boundary_terms),
    ):
        assert COMM.allreduce(primal[edges].T @ dual[edges]) == approx(np.eye(2), 0, 1e-13)
        # The paper's identity on each dual cell, boundary included.
        moments = np.zeros((mesh.topology.index_map(0).size_global, 2, 2))
        names = mesh.topology.index_map(0).local_to_global(grid.edge_vertices[edges].ravel())
        shares = np.einsum("ei,evj->evij", primal[edges] / 2, (dual[:, None] + terms)[edges])
        np.add.at(moments, names, shares.reshape(-1, 2, 2))
        first, last = mesh.topology.index_map(0).local_range
        expected = grid.dual_volumes[: last - first, None, None] * np.eye(2)
        assert COMM.allreduce(moments)[first:last] == approx(expected, 0, 1e-13)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("partition", PARTITIONS[1:])
def test_matrices_equal_those_from_dolfinx(family, partition):
    mesh = square(partition)
    V = space(mesh, family)
    W = space(mesh, {"RT": "BDM", "N1curl": "N2curl"}[family])
    K = random_tensors(mesh)
    restriction = dolfinx.fem.petsc.interpolation_matrix(W, V)
    restriction.assemble()
    R, lumped = dense(restriction), dense(mass(W, K, scheme="vertex", degree=1))
    H = dense(si.assemble_inverse_mass(V, K, method="piecewise"))
    assert distance(H, R @ np.linalg.solve(lumped, R.T)) < 1e-12
    assert distance(dense(si.assemble_mass(V, K)), dense(mass(V, K))) < 1e-13


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("method", METHODS)
def test_each_method_is_definite_and_projects_constants_exactly(family, method):
    V = space(square(), family)
    assert np.linalg.eigvalsh(dense(si.assemble_inverse_mass(V, TENSOR, method=method)))[0] > 0
    projected = si.project((1, -2), V, TENSOR, method=method)
    assert distance(gathered(projected), gathered(function(V, constant([1, -2])))) < 1e-12


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_the_three_patch_tests(formulation):
    mesh = square()
    across = {"a": si.Potential(plane(mesh, 1, 0.0), 1.0), "b": si.Potential(plane(mesh, 1, 1.0))}
    for coefficient, boundaries, conductance in (
        ((3, 7), ends(mesh), 3),
        (step(100), ends(mesh), 200 / 101),
        (step(100), across, 50.5),
    ):
        solution = si.PoissonProblem(mesh, coefficient, boundaries, None, formulation).solve()
        assert [solution.currents["a"], solution.power] == approx([conductance] * 2, 1e-8)
        assert integral(mesh, solution.flux[int(boundaries is across)]) == approx(conductance, 1e-8)


@pytest.mark.parametrize("formulation", FORMULATIONS[:3])
def test_every_kind_of_boundary_and_extreme_contrast(formulation):
    mesh = square()
    left, middle, right = (plane(mesh, 0, x) for x in (0.0, 0.5, 1.0))

    def solve(coefficient, source=None, **boundaries):
        return si.PoissonProblem(mesh, coefficient, boundaries, source, formulation).solve()

    fed = solve(
        2, a=si.Flux(left, 3), sheet=si.Floating(middle, 1, 0.25), b=si.Potential(right, 0, 0.5)
    )
    # 4 A leave through 0.5 + 0.25; the sheet's two contacts carry 4 A and -3 A.
    assert [fed.potentials["sheet"], fed.potentials["a"]] == approx([4, 4 + 0.75 + 0.75], 1e-8)
    assert solve(step(1e25), a=si.Potential(left, 1), b=si.Floating(right, -1)).potentials[
        "b"
    ] == approx(0.5, 1e-7)
    assert solve(step(1e-20), **ends(mesh)).currents["a"] == approx(2e-20, 1e-7)
    assert solve(1, lambda x: 6 * x[1] ** 2, a=si.Potential(left)).currents["a"] == approx(-2, 1e-9)
    linear = solve(TENSOR, a=si.Potential(boundary(mesh), lambda x: x[0] - 2 * x[1]))
    assert norm(mesh, linear.flux + ufl.as_vector(TENSOR @ [1, -2])) < 1e-8


def test_the_power_of_a_source_converges_at_second_order():
    def error(size, formulation):
        mesh = unstructured("square", size)
        x, walls = ufl.SpatialCoordinate(mesh), {"all": si.Potential(boundary(mesh))}
        exact = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
        solution = si.PoissonProblem(mesh, 1.0, walls, 2 * np.pi**2 * exact, formulation).solve()
        return abs(solution.power / (np.pi**2 / 2) - 1), num_cells(mesh)

    for formulation in FORMULATIONS[:3]:
        errors, cells = zip(*(error(size, formulation) for size in (0.1, 0.03)), strict=True)
        assert errors[1] < 2e-3 and order(errors, cells, 2) > 1.7


def test_the_square_resistor():
    mesh = unstructured("plane resistor", 0.05)
    terminals = {
        "a": si.Potential(plane(mesh, 0, 1.0), 1.0),
        "b": si.Potential(plane(mesh, 0, 2.0)),
    }
    problem = si.PoissonProblem(mesh, 8.0, terminals)
    (lower, upper), conductance = problem.bounds(), problem.solve().power
    print(num_cells(mesh), [each / 10.23409256 - 1 for each in (lower, conductance, upper)])
    assert 1400 < num_cells(mesh) < 1600
    assert conductance == approx(10.23409256, 1.5e-4)
    assert lower < 10.23409256 < upper


def test_the_modes_of_the_l_shape_converge_with_none_spurious():
    dauge, errors = np.array([1.47562182, 3.53403137, np.pi**2, np.pi**2, 11.3894794]), []
    for size in (0.2, 0.05):
        mesh = unstructured("plane L", size)
        errors.append(abs(si.cavity_modes(mesh, 5, pec=boundary(mesh))[0] ** 2 / dauge - 1))
    print(num_cells(mesh), errors)
    assert np.all(errors[1] < errors[0]) and errors[1].max() < min(1e-3, errors[0].max() / 4)


def test_a_standing_wave_and_its_energy():
    mesh = unstructured("square", 0.05, "scattered-ghosted")
    wave, x = si.MaxwellSolver(mesh, 2.0, 0.5, pec=boundary(mesh)), ufl.SpatialCoordinate(mesh)
    shape = ufl.cos(np.pi * x[0]) * ufl.cos(np.pi * x[1])
    wave.set_fields(B=shape)
    start = wave.energy()
    assert start == approx(0.25, 0.01)
    wave.run(np.sqrt(2) / 4)
    curl = ufl.as_vector([shape.dx(1), -shape.dx(0)]) / (np.sqrt(2) * np.pi)
    assert norm(mesh, wave.E - curl) < 0.03 and norm(mesh, wave.B) < 0.01
    wave.run(np.sqrt(2) / 2)
    assert norm(mesh, wave.B + shape) < 0.03
    wave.step(2000)
    assert wave.energy() == approx(start, 1e-11)


def test_duality_gives_the_other_polarisation():
    frequencies, _ = si.cavity_modes(unstructured("square", 0.05), 2, permeability=4.0)
    assert frequencies == approx(np.pi * np.sqrt([2, 5]) / 2, 0.005)


def test_a_sheet_of_current_radiates_into_absorbing_ends_and_losses_damp():
    mesh = unstructured("strip", 0.03)
    walls = np.union1d(plane(mesh, 1, 0.0), plane(mesh, 1, 0.15))
    outlets = np.union1d(plane(mesh, 0, 0.0), plane(mesh, 0, 6.0))
    sheet = (lambda x: (0, np.exp(-((x[0] - 3) ** 2) / 0.04)), lambda t: np.exp(-((t - 3) ** 2)))
    wave = si.MaxwellSolver(mesh, 4.0, pec=walls, absorbing=outlets, current=sheet)
    wave.run(6.0)
    assert si.Probe(mesh, (4.5, 0.07))(wave.E)[1].real == approx(
        -np.sqrt(0.04 * np.pi / 1.16) / 4, 0.02
    )
    peak = norm(mesh, wave.B)
    wave.run(13.0)
    assert norm(mesh, wave.B) < 1e-3 * peak
    lossy = si.MaxwellSolver(
        square(), TENSOR, conductivity=lambda x: 0.3 * TENSOR + np.diag([1e-6, 0])
    )
    lossy.set_fields(E=(1, 2))
    start = lossy.energy()
    lossy.run(0.01)
    assert lossy.energy() / start == approx(np.exp(-0.006), 1e-3)


def test_the_betti_numbers_of_an_annulus_and_the_two_complexes():
    mesh = unstructured("annulus", 0.25, "one-empty")
    spaces = [space(mesh, family) for family in ("Lagrange", "N1curl", "RT", "DG")]
    for essential, numbers in ((False, [1, 1, 1, 0]), (True, [0, 1, 1, 1])):
        assert [len(si.harmonic_basis(V, essential=essential)) for V in spaces] == numbers
        spectra = [
            np.linalg.eigvalsh(dense(si.hodge_laplacian(V, essential=essential))) for V in spaces
        ]
        assert [np.count_nonzero(each < 1e-12 * each[-1]) for each in spectra] == numbers
    nodal, edge, flux, cell = spaces
    u, swirl, burst = (
        function(V, f)
        for V, f in zip(
            spaces,
            (lambda x: x[0] * x[1], lambda x: np.array([-x[1], x[0]]), lambda x: x[:2]),
            strict=False,
        )
    )
    for v, target, derivative in ((u, edge, ufl.grad(u)), (swirl, cell, 2), (burst, cell, 2)):
        assert (
            norm(mesh, times(si.exterior_derivative(v.function_space), v, target) - derivative)
            < 1e-12
        )
    for v in (swirl, burst):
        parts = si.hodge_decomposition(v)
        assert sum(norm(mesh, part) ** 2 for part in parts) == approx(norm(mesh, v) ** 2, 1e-9)
    rotated = function(flux, lambda x: np.array([-x[1], x[0]]))
    curl = times(si.codifferential(flux, essential=True), rotated, nodal)
    assert si.Probe(mesh, (-0.65, 0))(curl) == approx(2, 0.2)


@pytest.mark.parametrize("oriented", [True, False])
def test_a_tilted_plane_in_space_gives_the_planes_answers(oriented):
    points, cells = arrays("square", 0.2)
    cells = cells[:, ::-1] if oriented else np.random.default_rng(0).permuted(cells, axis=1)
    mesh, flat = build(tilted(points), cells, "one-empty"), square()
    sides = {
        x: dolfinx.mesh.locate_entities(
            mesh, 1, lambda p, x=x: np.isclose((p.T - [1, 2, 3]) @ TURN[0], x)
        )
        for x in (0, 1)
    }
    K = TURN.T @ np.array([[2, 0.5, 0.3], [0.5, 1, 0], [0.3, 0, 5]]) @ TURN
    ours = si.PoissonProblem(mesh, K, {x: si.Potential(sides[x], 1 - x) for x in sides}).solve()
    theirs = si.PoissonProblem(flat, TENSOR, ends(flat)).solve()
    assert ours.power == approx(theirs.power, 1e-9)
    point = np.array([0.31, 0.62])
    assert si.Probe(mesh, tilted(point))(ours.flux) == approx(
        si.Probe(flat, point)(theirs.flux) @ TURN[:2], 1e-7
    )
    assert si.cavity_modes(mesh, 2, K)[0] == approx(si.cavity_modes(flat, 2, TENSOR)[0], 1e-9)
    wave = si.MaxwellSolver(mesh)
    wave.set_fields(E=TURN[1], B=1.0)
    assert si.Probe(mesh, tilted(point))(wave.E) == approx(TURN[1], 1e-9)
    if oriented:
        assert norm(mesh, si.project(TURN[0], space(mesh, "RT")) - ufl.as_vector(TURN[0])) < 1e-12
    else:
        with pytest.raises(ValueError, match="turn the same way"):
            si.assemble_inverse_mass(space(mesh, "RT"))


def test_a_curved_surface_and_what_has_no_meaning_are_refused():
    points, cells = arrays("square", 0.2)
    with pytest.raises(ValueError, match="curved surface in space"):
        si.PoissonProblem(build(np.column_stack([points, 1e-3 * points[:, 0] ** 2]), cells))
    with pytest.raises(ValueError, match="permeability must be a scalar"):
        si.MaxwellSolver(square(), permeability=(1, 2))
    with pytest.raises(ValueError, match=r"shape \(3, 3\)"):
        si.PoissonProblem(square(), np.eye(3))
    with pytest.raises(ValueError, match="outside the mesh"):
        si.Probe(square(), (0.5, 0.5, 0.1))


@pytest.mark.parametrize("name", ["level.msh", "upright.vtu", "two_coordinates.mesh"])
def test_the_command_says_that_results_are_per_unit_depth(folder, capsys, name):
    points, cells = arrays("square", 0.2)
    left = np.concatenate([cells[:, pair] for pair in ([0, 1], [1, 2], [0, 2])])
    left, tags = left[(points[left, 0] == 0).all(axis=1)], 1 + (points[cells, 0].mean(axis=1) > 0.5)
    stored = np.insert(points, 1 if "upright" in name else 2, 7.0, axis=1)
    if COMM.rank == 0:
        data = {key: [np.full(len(left), 5), tags] for key in ("gmsh:physical", "gmsh:geometrical")}
        mesh = meshio.Mesh(
            points if "two" in name else stored,
            [("line", left), ("triangle", cells)],
            cell_data=data,
        )
        mesh.write(folder / name, **{"file_format": "gmsh22"} if "msh" in name else {})
    COMM.Barrier()

    def run(*words):
        status = main([words[0], str(folder / name), *words[1:]])
        return status, *COMM.bcast(tuple(capsys.readouterr()))

    drive = [
        "--potential",
        "5=1",
        "--potential",
        "xmax=0",
        "--material",
        "1=1",
        "--material",
        "2=4,9,9",
    ]
    assert (
        "conductance (S/m)  1.6"
        in run("solve", *drive, "--scale", "1e-3", "--output", str(folder))[1]
    )
    assert json.loads((folder / "results.json").read_text())["per_unit_depth"]
    written = meshio.read(folder / "fields.vtu")
    assert written.cell_data["current_density"][0] == approx(
        np.tile([1600.0, 0, 0], (len(cells), 1)), 0, 1e-4
    )
    assert (folder / "slice.png").stat().st_size
    info = json.loads(run("info", "--json")[1])
    assert (
        info["nodes"] - info["edges"] + info["triangles"],
        info["surfaces"][0]["size"],
    ) == approx((1, 1), 1e-12)
    assert json.loads(run("modes", "--count", "1", "--json")[1])["frequencies"] == approx(
        [1.5e8], 0.01
    )
    assert "flat in" in run("solve", "--potential", "ymin=1" if "upright" in name else "zmin=1")[2]


def test_a_slice_shows_the_whole_plane():
    image = si.sample_slice(
        function(space(square(), "Lagrange"), lambda x: x[0] + 2 * x[1]), pixels=5
    )
    x, y = np.meshgrid(*[np.arange(0.1, 1, 0.2)] * 2)
    assert image.values == approx(x + 2 * y, 1e-12)


@pytest.mark.one_rank
@pytest.mark.study
@pytest.mark.parametrize("ranks", [2, 4])
def test_other_numbers_of_ranks(ranks):
    assert_passes_on(ranks, __file__)
