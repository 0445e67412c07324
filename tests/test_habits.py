"""What a user of DOLFINx has at hand: Functions, expressions, tags, markers and arrays."""

import warnings

import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import PARTITIONS, boundary, ends, plane, small
from open_space import open_box
from support import TENSOR, approx, dense, distance, function, gathered, space, step

import dolfinx_sparseinv as si
from dolfinx_sparseinv.grid.facets import mark_facets
from dolfinx_sparseinv.grid.local import LocalGrid


def cubic(x):
    return 1 + x[0] * x[1] - 2 * x[1] ** 3


def centres(mesh, ghosts):
    cells = mesh.topology.index_map(dim := mesh.topology.dim)
    mesh.topology.create_connectivity(dim, dim)
    listed = np.arange(cells.size_local + ghosts * cells.num_ghosts, dtype=np.int32)
    return dolfinx.mesh.compute_midpoints(mesh, dim, listed).reshape(-1, 3).T


def tags_of(mesh):
    """1 and 2 on the ends, and 3 across the middle."""
    parts = [plane(mesh, 0, x) for x in (0.0, 1.0, 0.5)]
    facets, values = np.concatenate(parts), np.repeat([1, 2, 3], list(map(len, parts)))
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    ascending = np.argsort(facets)
    return dolfinx.mesh.meshtags(
        mesh, mesh.topology.dim - 1, facets[ascending], values[ascending].astype(np.int32)
    )


@pytest.mark.parametrize("formulation", ["dsp", "mh", "sp"])
@pytest.mark.parametrize(("dim", "partition"), list(zip((2, 3, 3, 2), PARTITIONS, strict=True)))
def test_boundary_values_as_functions_and_expressions(formulation, degree, dim, partition):
    mesh = small(dim, partition)
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    boundaries = {"a": si.Potential(plane(mesh, 0, 0.0)), "b": si.Flux(plane(mesh, 1, 0.0))}
    problem = si.PoissonProblem(mesh, 1.0, boundaries, None, formulation, degree=degree)
    expected = gathered(problem.solve({"a": cubic, "b": lambda x: -x[0]}).potential)
    u = function(fem.functionspace(mesh, ("Lagrange", 3)), cubic)
    for value in (u, cubic(x)):
        found = problem.solve({"a": value, "b": ufl.dot(ufl.grad(value), n)})
        assert distance(gathered(found.potential), expected) < 1e-9


def test_an_expression_of_constants_is_a_number():
    mesh = small(3)
    level = fem.Constant(mesh, dolfinx.default_scalar_type(3))
    boundaries = {
        "a": si.Potential(plane(mesh, 0, 0.0), 2 * level),
        "b": si.Floating(plane(mesh, 0, 1.0), level**2),
    }
    assert si.PoissonProblem(mesh, 1.0, boundaries).solve().potentials == approx(
        {"a": 6, "b": 15}, 1e-9
    )


@pytest.mark.parametrize("partition", PARTITIONS)
@pytest.mark.parametrize("dim", [2, 3])
def test_facets_by_tags_and_by_markers(partition, dim):
    tags = tags_of(mesh := small(dim, partition))
    markers = [lambda x, at=at: np.isclose(x[0], at) for at in (0, 1, 0.5)]
    for a, b, middle in (markers, [(tags, 1), (tags, [2]), (tags, np.int32(3))]):
        boundaries = {
            "a": si.Potential(a, 1),
            "b": si.Potential(b, 0),
            "c": si.Potential(middle, 2),
        }
        problem = si.PoissonProblem(mesh, 1.0, boundaries)
        assert problem.solve().currents == approx({"a": -2, "b": -4, "c": 6}, 1e-9)
        assert problem.refine_until(1e-6, "c").upper == approx(4, 1e-6)
    by_marker, listed = (
        si.cavity_modes(mesh, 2, pec=pec)[0] for pec in (lambda x: x[0] < 2, boundary(mesh))
    )
    assert by_marker == approx(listed, 1e-9)


@pytest.mark.parametrize("partition", PARTITIONS)
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.filterwarnings("ignore:near .* accepts a volume")
def test_a_marker_takes_sheets_but_neither_volumes_nor_shortcuts(partition, dim):
    grid = LocalGrid(mesh := small(dim, partition))
    walls = boundary(mesh)
    for marker, expected in [
        (
            lambda x: np.isclose(x[0], 0.5) | np.isclose(x[1], 0),
            [plane(mesh, 0, 0.5), plane(mesh, 1, 0.0)],
        ),
        (
            lambda x: x[0] < 0.501,
            [
                np.intersect1d(
                    walls, dolfinx.mesh.locate_entities(mesh, dim - 1, lambda x: x[0] < 0.501)
                )
            ],
        ),
    ]:
        assert (
            mark_facets(grid, marker, "") == mark_facets(grid, np.concatenate(expected), "")
        ).all()


@pytest.mark.parametrize("partition", PARTITIONS)
@pytest.mark.parametrize("ghosts", [False, True])
def test_fields_as_arrays_over_the_cells(partition, ghosts, degree):
    mesh = small(3, partition)
    values = step(4.0)(centres(mesh, ghosts))
    problem = si.PoissonProblem(mesh, values, ends(mesh), values, reaction=values, degree=degree)
    expected = si.PoissonProblem(
        mesh, step(4.0), ends(mesh), step(4.0), reaction=step(4.0), degree=degree
    )
    assert problem.solve().currents == approx(expected.solve().currents, 1e-9)
    ours, theirs = (
        dense(si.assemble_inverse_mass(space(mesh, "RT"), each))
        for each in (
            np.multiply.outer(values, TENSOR),
            lambda x: np.multiply.outer(TENSOR, step(4.0)(x)),
        )
    )
    assert distance(ours, theirs) < 1e-13


@pytest.mark.parametrize("formulation", ["dsp", "mh", "sp"])
def test_a_conditional_gives_each_cell_its_own_side(formulation, degree):
    mesh = small(3)
    jump = ufl.conditional(ufl.lt(ufl.real(ufl.SpatialCoordinate(mesh)[0]), 0.5), 1.0, 4.0)
    solution = si.PoissonProblem(mesh, jump, ends(mesh), None, formulation, degree=degree).solve()
    assert solution.currents["a"] == approx(1.6, 1e-9)


def test_bad_choices_are_named():
    mesh, other = small(3), small(2)
    tags, x = tags_of(mesh), ufl.SpatialCoordinate(mesh)

    def solve(facets, value=0.0, coefficient=1.0):
        si.PoissonProblem(mesh, coefficient, {"a": si.Potential(facets, value)}).solve()

    for given, cause in [
        ([(tags, 7)], r"names the tag 7; its tags are \[1, 2, 3\]"),
        ([(tags, "left")], "must have integers"),
        ([(tags_of(other), 1)], "dimension 1"),
        ([(tags_of(small(3, "slabs")), 1)], "another mesh"),
        ([lambda x: x[0]], "True or False"),
        ([lambda x: x[0] > 2], "is empty"),
        ([(tags, 1), x], "must be a scalar"),
        ([(tags, 1), ufl.SpatialCoordinate(other)[0]], "another mesh"),
        ([(tags, 1), 0.0, np.ones(1000)], "for each of the"),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            solve(*given)


@pytest.mark.parametrize("partition", PARTITIONS[2:])
def test_expressions_are_probed_sliced_and_written(folder, partition):
    mesh = small(3, partition)
    x, u = ufl.SpatialCoordinate(mesh), function(fem.functionspace(mesh, ("Lagrange", 3)), cubic)
    points = np.random.default_rng(0).uniform(size=(260, 3))
    found = si.Probe(mesh, points)(ufl.exp(5 * u) * ufl.grad(u)[0])
    assert found == approx(np.exp(5 * cubic(points.T)) * points[:, 1], 1e-9)

    across, up = np.meshgrid(*[0.2 + (np.arange(8) + 0.5) / 16] * 2)
    for field in (cubic(x), 1.0 * u + 0 * x[0]):
        image = si.sample_slice(field, pixels=8, box=[(0.2, 0.2, 0), (0.7, 0.7, 1)])
        assert distance(image.values, cubic([across, up])) < 1e-12

    si.write_vtu(folder / "a.vtu", {"slope": -ufl.grad(u), "height": x[2]})
    written = meshio.read(folder / "a.vtu")
    assert distance(written.point_data["slope"][:, 0], -written.points[:, 1]) < 1e-12
    assert distance(written.point_data["height"], written.points[:, 2]) < 1e-12


def test_a_marker_keeps_a_curved_surface_beside_flat_ones_and_points_out_a_solid(folder):
    data = open_box(folder / "a.msh", 2, (0.3, 0.42, 0.55), 0.2, (0.06, 0.09), half=True)
    grid = LocalGrid(data.mesh, curved=True)

    def radius(x):
        return np.hypot(x[0], x[1])

    with warnings.catch_warnings(action="error"):
        found = mark_facets(
            grid, lambda x: np.isclose(radius(x), 0.3) | np.isclose(x[0], 0.75), "it"
        )
    assert (
        found == mark_facets(grid, np.union1d(data.facets("skin"), data.facets("xmax")), "it")
    ).all()
    with pytest.warns(UserWarning, match="may have taken facets that cut across"):
        mark_facets(grid, lambda x: np.isclose(radius(x), 0.3) | np.isclose(x[1], 0), "it")
    with pytest.warns(UserWarning, match="marker of the rod accepts a volume"):
        mark_facets(grid, lambda x: radius(x) < 0.301, "the rod")
