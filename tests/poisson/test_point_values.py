"""Potentials and fluxes at points, and sources at awkward ones."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from coatings import coated_half_ring
from meshes import (
    PARTITIONS,
    arrays,
    boundary,
    build,
    by_gmsh,
    ends,
    plane,
    small,
    unstructured,
)
from open_space import open_box
from structures import bricks
from support import approx, cellwise, num_cells, order, step

import dolfinx_sparseinv as si
from dolfinx_sparseinv._compat import geometry_dofmap
from dolfinx_sparseinv.grid.pull_back import collisions

every_formulation = pytest.mark.parametrize("formulation", ["dsp", "mh", "sp"])


@pytest.mark.parametrize("formulation", ["dsp", "mh"])
@pytest.mark.parametrize(
    ("name", "sizes", "geometry"),
    [
        ("square", (0.1, 0.05, 0.025), 1),
        ("square", (0.1, 0.05, 0.025), 2),
        ("cube", (0.2, 0.13, 0.08), 1),
    ],
)
@pytest.mark.filterwarnings("ignore:curved cells")
def test_potential_at_converges_one_order_above_the_potential(
    formulation, degree, name, sizes, geometry
):
    def exact(x):
        return np.exp(x[0]) * np.sin(2 * x[1])

    dim, rows = 2 if name == "square" else 3, []
    points = np.random.default_rng(0).uniform(0.2, 0.9, (400, dim))
    for mesh in (unstructured(name, size, order=geometry) for size in sizes):
        walls = {"all": si.Potential(boundary(mesh), exact)}
        solution = si.PoissonProblem(
            mesh, 2.0, walls, lambda x: 6 * exact(x), formulation, degree=degree
        ).solve()
        found = si.Probe(mesh, points)(solution.potential).real, solution.potential_at(points)
        rows.append([num_cells(mesh), *(np.linalg.norm(each - exact(points.T)) for each in found)])
    cells, *errors = np.transpose(rows)
    print(
        formulation, degree, name, geometry, orders := [order(each, cells, dim) for each in errors]
    )
    assert orders[1] > max(degree, orders[0]) + 0.75


@pytest.mark.parametrize(
    ("formulation", "degree"),
    [(name, 1) for name in ("dsp", "mh", "sp", "vp", "dvp")]
    + [(name, 2) for name in ("dsp", "mh", "sp")],
)
@pytest.mark.parametrize("partition", PARTITIONS[2:])
@pytest.mark.parametrize("dim", [2, 3])
def test_two_materials_in_series_are_exact_everywhere(formulation, degree, partition, dim):
    mesh, points = small(dim, partition), np.random.default_rng(0).uniform(size=(30, dim))
    points[:9, 0], points[:3, 1:] = [0, 0.5, 1] * 3, 1
    solution = si.PoissonProblem(
        mesh, step(4.0), ends(mesh), None, formulation, degree=degree
    ).solve()
    assert solution.potential_at(points) == approx(
        np.interp(points[:, 0], [0, 0.5, 1], [1, 0.2, 0]), 0, 1e-8
    )
    assert solution.flux_at(points) == approx(np.tile(1.6 * np.eye(dim)[0], (30, 1)), 0, 1e-7)
    assert np.shape(solution.potential_at(points[0])) == () and solution.flux_at(
        points[0]
    ).shape == (dim,)


@every_formulation
def test_the_potential_jumps_at_a_contact_and_is_harmonic_in_an_insulator(formulation, degree):
    mesh, points = small(3), np.array([(0.499, 0.3, 0.4), (0.501, 0.3, 0.4)])
    sheet = {"sheet": si.Floating(plane(mesh, 0, 0.5), 0.0, 0.5)}
    solution = si.PoissonProblem(
        mesh, 1.0, ends(mesh) | sheet, None, formulation, degree=degree
    ).solve()
    assert solution.potential_at(points) == approx([0.7505, 0.2495], 1e-8)
    solution = si.PoissonProblem(
        mesh, step(0.0), ends(mesh), None, formulation, degree=degree
    ).solve()
    assert solution.potential_at(points) == approx([1, 0.998], 1e-6)


@every_formulation
def test_the_nafems_plate(formulation, degree):
    """Benchmark T4, whose published temperature is 18.25 degrees, on cells a twelfth as wide."""
    mesh = build(*bricks([[0, 0.6], [0, 1]], 0.05))
    sides = {
        "hot": si.Potential(plane(mesh, 1, 0.0), 100.0),
        "cooled": si.Potential(np.union1d(plane(mesh, 0, 0.6), plane(mesh, 1, 1.0)), 0.0, 1 / 750),
    }
    solution = si.PoissonProblem(mesh, 52.0, sides, None, formulation, degree=degree).solve()
    print(formulation, degree, found := solution.potential_at((0.6, 0.2)))
    assert found == approx(18.25, (0.05 / 0.2) ** (degree + 1) / 2)


@every_formulation
@pytest.mark.parametrize(
    "centre", [(0.51, 0.52), (0.5, 0.52), (0.5, 0.5)], ids=["cell", "facet", "vertex"]
)
def test_a_dipole_keeps_its_moment_however_short_it_is(formulation, degree, centre):
    mesh = build(*bricks([[0, 0.5, 1], [0, 0.5, 1]], 0.04))
    x, y = centre
    k = np.pi * np.arange(1, 60)
    exact = 0.2 + 2 * np.sum(
        np.cos(k * y) * np.cos(k * 0.51) * np.cosh(k * x) * np.sinh(k * 0.2) / np.sinh(k)
    )
    with si.PoissonProblem(mesh, 1.0, ends(mesh), None, formulation, degree=degree) as problem:
        for length in (1e-2, 1e-7):
            dipole = si.PointSource(
                [(x + length / 2, y), (x - length / 2, y)], [1 / length, -1 / length]
            )
            # It may be misplaced by a part of a cell, at a distance of 0.3.
            assert problem.solve({"a": 0}, source=dipole).potential_at((0.8, 0.51)) == approx(
                exact, (0.04 / 0.3) ** degree
            )


@every_formulation
@pytest.mark.parametrize("air", [1e-10, 0.0])
def test_electrodes_under_air_read_the_ground_whichever_comes_first(formulation, degree, air):
    """On a half plane, a Wenner array reads ``2 ln(2) / (pi sigma)``."""
    points, cells = bricks([[-12, -1.5, -0.4, 1.5, 12], [-12, 0, 1]], 0.25)
    is_air, readings = points[cells].mean(axis=1)[:, 1] > 0, []
    for first in (is_air, ~is_air):
        mesh = build(points, cells[np.argsort(~first, kind="stable")])
        source = si.PointSource([(-1.5, 0), (1.5, 0)], [1, -1])
        problem = si.PoissonProblem(
            mesh, lambda x: np.where(x[1] > 0, air, 0.01), {}, source, formulation, degree=degree
        )
        readings.append(np.subtract(*problem.solve().potential_at([(-0.5, 0), (0.5, 0)])))
    assert readings[0] == approx(readings[1], 1e-6)
    # The walls are eight spacings away, and a cell is a quarter of one.
    assert readings[0] == approx(200 * np.log(2) / np.pi, 1 / 8**2 + 0.25 ** (degree + 1) / 2)


@every_formulation
def test_a_point_in_an_insulator_is_refused(formulation, degree):
    mesh = small(3)
    with pytest.raises(ValueError, match="whose conductivity is zero"):
        si.PoissonProblem(
            mesh,
            step(0.0),
            ends(mesh),
            si.PointSource((0.501, 0.3, 0.4)),
            formulation,
            degree=degree,
        ).solve()


def test_a_source_does_not_leak_into_a_body_that_it_only_touches(degree):
    points, cells = arrays("square", 0.3)
    points, numbers = np.unique(
        np.vstack([points, points + 1]).round(9), axis=0, return_inverse=True
    )
    mesh = build(points, numbers.ravel()[np.vstack([cells, cells + cells.max() + 1])])
    sides = {"own": si.Potential(plane(mesh, 0, 0.0)), "other": si.Potential(plane(mesh, 0, 2.0))}
    solution = si.PoissonProblem(
        mesh, 1.0, sides, si.PointSource((0.97, 0.98)), degree=degree
    ).solve()
    assert solution.currents == approx({"own": -1, "other": 0}, 0, 1e-9)


@pytest.mark.filterwarnings("ignore:curved cells", "ignore:.*accepts a volume")
@pytest.mark.parametrize("geometry", [1, 2])
def test_points_on_the_true_surface_survive_refinement(folder, degree, geometry):
    mesh = si.read_mesh(by_gmsh(folder / "a.msh", "annulus", 0.3, geometry), curved=True).mesh
    sides = {
        "core": si.Potential(lambda x: np.hypot(x[0], x[1]) < 0.6, 1.0),
        "top": si.Potential(lambda x: (x[1] > 0.5) & (np.hypot(x[0], x[1]) > 0.99)),
    }
    angles = np.linspace(3, 6.3, 20)
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    problem = si.PoissonProblem(mesh, 1.0, sides, si.PointSource(points, 0.1), degree=degree)
    solution = problem.refine_until(0.01).problem.solve()
    assert sum(solution.currents.values()) == approx(-2, 1e-8)
    assert solution.potential_at(points).min() > 0


@every_formulation
@pytest.mark.parametrize("air", [1e-12, 0.0])
@pytest.mark.parametrize("refines", [False, True])
@pytest.mark.filterwarnings("ignore:the point .* is in a poor conductor")
def test_electrodes_on_a_round_body_under_meshed_air(folder, formulation, degree, air, refines):
    """Between two on the rim of a disc, the potential is the logarithm of the distances over pi."""
    data = open_box(folder / "a.msh", 2, (1, 1.3, 1.6), 0.4, (0.1, 0.3), order=degree)
    angles = np.array([0.23, 2.71, 1.02, 1.9, 4.0, 5.5])
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    sigma, source = data.material({"body": 1}, otherwise=air), si.PointSource(points[:2], [1, -1])
    sides = {"a": si.Potential(data.facets("xmin")), "b": si.Potential(data.facets("xmax"))}
    problem = si.PoissonProblem(data.mesh, sigma, sides, source, formulation, degree=degree)
    if refines:  # for other electrodes, which are then taken away
        left, right = (
            lambda x, s=s: np.isclose(np.hypot(*x[:2]), 1) & (s * x[0] > 0.5) for s in (-1, 1)
        )
        problem.boundaries = {"a": si.Potential(left), "b": si.Potential(right)}
        problem.update()
        problem = problem.refine_until(0.003 / degree**2, "a").problem
        problem.boundaries = {}
        problem.update()
    solution = problem.solve()
    near, far = (np.linalg.norm(points[2:] - each, axis=1) for each in points[:2])
    found, exact = solution.potential_at(points[2:]), np.log(far / near) / np.pi
    # A cell is an eighth of the least distance from a source.
    assert np.diff(found) == approx(np.diff(exact), 0, (1 / 8) ** (degree + 1))
    assert np.linalg.norm(solution.flux_at(points[2:]), axis=1) == approx(
        np.linalg.norm(points[0] - points[1]) / (np.pi * near * far), 2 / 8**degree
    )


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_point_beside_a_round_conductor_is_moved_only_within_the_gap_and_with_a_warning(folder):
    data = open_box(folder / "a.msh", 2, (1, 1.3, 1.6), 0.4, (0.1, 0.3), order=1)
    sides = {"a": si.Potential(data.facets("xmin"), 1.0), "b": si.Potential(data.facets("xmax"))}
    sigma = data.material({"body": 1}, otherwise=1e-4)
    solution = si.PoissonProblem(data.mesh, sigma, sides, None, "sp").solve()
    x = np.vstack(data.mesh.comm.allgather(data.mesh.geometry.x))
    above_vertices = 1.001 * x[np.isclose(np.linalg.norm(x, axis=1), 1)]
    assert solution.potential_at(above_vertices) == approx(
        si.Probe(data.mesh, above_vertices)(solution.potential).real, 0, 1e-10
    )
    with pytest.warns(UserWarning, match="is taken on that surface"):
        solution.potential_at([np.cos(0.23), np.sin(0.23)])


@pytest.mark.filterwarnings("ignore:the point .* is in a poor conductor")
@pytest.mark.parametrize(("name", "geometry"), [("ellipse", 1), ("ellipse", 2), ("ball", 1)])
def test_no_point_of_a_conductors_true_surface_is_left_in_the_air(folder, name, geometry):
    axes, size = {"ellipse": ([1, 0.5], 0.25), "ball": ([1, 1, 1], 0.38)}[name]
    mesh = si.read_mesh(
        by_gmsh(folder / "a.msh", f"{name} in air", size, geometry), curved=True
    ).mesh
    sigma = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    corners = mesh.geometry.x[geometry_dofmap(mesh)[:, : len(axes) + 1], : len(axes)]
    sigma.x.array[:] = np.linalg.norm(corners / axes, axis=2).max(axis=1) < 1.001
    points = np.random.default_rng(0).normal(size=(1500, len(axes)))
    points *= axes / np.linalg.norm(points, axis=1, keepdims=True)
    skin = {"skin": si.Potential(boundary(mesh))}
    problem = si.PoissonProblem(mesh, sigma, skin, degree=geometry)
    # A current into the air would be refused, and its flux is zero.
    solution = problem.solve(source=si.PointSource(points, (-1.0) ** np.arange(len(points))))
    assert np.linalg.norm(solution.flux_at(points), axis=1).all()


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_point_in_a_thin_poor_coating_keeps_its_place():
    mesh, rings = coated_half_ring(thickness=0.004)
    inner, outer = (
        dolfinx.mesh.locate_entities_boundary(
            mesh, 1, lambda x, radius=radius: np.isclose(np.hypot(*x[:2]), radius)
        )
        for radius in (0.5, 1.5)
    )
    sides = {"in": si.Potential(inner, 1.0), "out": si.Potential(outer)}
    sigma = cellwise(mesh, np.where(rings == 1, 1e-9, 1.0))
    solution = si.PoissonProblem(mesh, sigma, sides, None, "sp", degree=2).solve()
    angles = np.linspace(0.01, 3.13, 40)
    middles = 1.002 * np.column_stack([np.cos(angles), np.sin(angles)])
    # A parabola misses an arc of 30 degrees by 1.5e-4, which is 0.04 of the coating.
    assert solution.potential_at(middles) == approx(0.5, 0, 0.05)


def test_bounds_point_out_a_potential_that_varies():
    mesh = small(2)
    sides = ends(mesh) | {"a": si.Potential(plane(mesh, 0, 0.0), lambda x: 1 + 5 * x[1])}
    with pytest.warns(UserWarning, match="each have one potential"):
        assert si.PoissonProblem(mesh, 1.0, sides).bounds() == approx((1, 1), 1e-8)


def test_a_tree_of_one_cell_takes_points_outside_it():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 100, 100)
    cell = np.array([19999], dtype=np.int32)
    tree = dolfinx.geometry.bb_tree(mesh, 2, padding=1e-3, entities=cell)
    points = np.vstack([np.full(3, 9.0), dolfinx.mesh.compute_midpoints(mesh, 2, cell)])
    assert np.ravel(collisions(tree, points)).tolist() == [19999, 1]
    assert np.size(collisions(tree, points[:1])) == 0


@pytest.mark.parametrize("dim", [2, 3])
def test_the_default_reads_a_heated_slab_on_stretched_cells(dim):
    create = dolfinx.mesh.create_rectangle if dim == 2 else dolfinx.mesh.create_box
    mesh = create(MPI.COMM_WORLD, [np.zeros(dim), np.array([1, 100, 100][:dim])], [10, 3, 3][:dim])
    wall = {"wall": si.Potential(lambda x: x[0] > 0.999)}
    solution = si.PoissonProblem(mesh, 1.0, wall, 2.0).solve()
    points = np.array([(0, 40, 55), (0.5, 10, 80)])[:, :dim]
    assert solution.potential_at(points) == approx([1, 0.75], 3 * 0.1**2)
