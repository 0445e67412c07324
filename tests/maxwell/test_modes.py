"""Resonances, against dense eigenvalues of DOLFINx's matrices and exact values."""

import dolfinx
import numpy as np
import pytest
import scipy.linalg
import ufl
from meshes import COMM, arrays, boundary, box, build, plane, unstructured
from support import (
    approx,
    assembled,
    cellwise,
    curl_curl,
    dense,
    distance,
    gathered,
    integral,
    num_cells,
    order,
    space,
    step,
    unconstrained,
    zero_on,
)

import dolfinx_sparseinv as si
from dolfinx_sparseinv.maxwell.analysis import modes as search

OMEGA = np.sqrt(2) * np.pi
EPSILON_0, MU_0 = 8.8541878188e-12, 1.25663706127e-6


@pytest.fixture(params=["as it chooses", "never factorised"])
def either_wave(request, monkeypatch):
    if request.param == "never factorised":
        monkeypatch.setattr(search, "_SMALL", {2: 0, 3: 0})


def dense_spectrum(mesh, permittivity, walls, static=1e-8):
    V = space(mesh, "N1curl")
    free = unconstrained(V, walls)
    H = dense(si.assemble_inverse_mass(V, permittivity, bcs=[zero_on(V, walls)]))[free][:, free]
    values = scipy.linalg.eigvalsh(dense(curl_curl(V))[free][:, free], np.linalg.inv(H))
    return values[values > static * values[-1]]


@pytest.mark.parametrize(("name", "conducting"), [("shell", True), ("torus", False), ("two", True)])
def test_modes_are_the_lowest_that_are_not_static_on_any_topology(name, conducting):
    mesh = unstructured(name, 0.4, "one-empty")
    walls = boundary(mesh) if conducting else np.empty(0, dtype=np.int32)
    frequencies, _ = si.cavity_modes(mesh, 6, step(3.0, 0.1), pec=walls)
    assert frequencies**2 == approx(dense_spectrum(mesh, step(3.0, 0.1), walls)[:6], 1e-9)


@pytest.mark.one_rank
def test_repeated_modes_all_appear_and_a_tiny_mesh_gives_all_it_has():
    for divisions, count in ((3, 12), (2, 25)):
        mesh = dolfinx.mesh.create_unit_cube(COMM, *[divisions] * 3)
        exact = dense_spectrum(mesh, 1.0, boundary(mesh))
        assert np.diff(exact[:count]).min() < 1e-9
        assert si.cavity_modes(mesh, count, pec=boundary(mesh))[0] ** 2 == approx(
            exact[:count], 1e-9
        )
    with pytest.raises(ValueError, match="only 25 modes"):
        si.cavity_modes(mesh, 26, pec=boundary(mesh))


def test_a_mode_rings_at_its_frequency_in_si_units():
    points, cells = arrays("cube", 0.3)
    mesh = build(points * [1e-3, 0.8e-3, 0.6e-3], cells)
    (omega,), (shape,) = si.cavity_modes(mesh, 1, EPSILON_0, MU_0, boundary(mesh))
    assert omega == approx(np.pi * 299792458e3 * np.hypot(1, 1 / 0.8), 0.03)
    assert EPSILON_0 * integral(mesh, ufl.inner(shape, shape)) == approx(1, 0.2)
    wave = si.MaxwellSolver(mesh, EPSILON_0, MU_0, pec=boundary(mesh))
    wave.set_fields(E=shape)
    wave.step(50)
    assert (
        distance(gathered(wave.E), np.cos(100 * np.arcsin(omega * wave.dt / 2)) * gathered(shape))
        < 1e-7
    )


@pytest.mark.one_rank
def test_the_frequency_converges_at_second_order():
    meshes = [dolfinx.mesh.create_unit_cube(COMM, n, n, n) for n in (3, 6, 9)]
    errors = [
        abs(si.cavity_modes(mesh, 1, pec=boundary(mesh))[0][0] / OMEGA - 1) for mesh in meshes
    ]
    print("frequency:", errors, order(errors, list(map(num_cells, meshes))))
    assert order(errors, list(map(num_cells, meshes))) > 1.9


@pytest.mark.one_rank
@pytest.mark.study
def test_the_thick_l_shape():
    mesh = unstructured("L", 0.1)
    dauge = np.array([9.6397238, 11.3452262, 13.4036358, 15.1972519, 19.5093282])
    squares = si.cavity_modes(mesh, 5, pec=boundary(mesh))[0] ** 2
    print(num_cells(mesh), "cells:", squares / dauge - 1)
    assert num_cells(mesh) < 16_000
    assert squares == approx(dauge, 0.006)


@pytest.mark.filterwarnings("ignore:the search for modes")
@pytest.mark.parametrize("count", [1, 4])
def test_a_loop_with_a_large_capacitor_rings_far_below_its_size(either_wave, count):
    # A shorted coaxial line, whose open end is filled with a permittivity of a million.
    mesh = unstructured("coax", 0.45)
    walls = np.setdiff1d(boundary(mesh), plane(mesh, 2, 1.0))

    cells = dolfinx.fem.Function(space(mesh, "DG"))
    cells.interpolate(lambda x: np.where(x[2] > 0.75, 1e6, 1.0))
    exact = dense_spectrum(mesh, cells, walls, 1e-13)[:count]
    assert np.sqrt(exact[0]) < np.pi / 3 / 200
    assert si.cavity_modes(mesh, count, cells, pec=walls)[0] ** 2 == approx(exact, 1e-5)


def box_with_a_slit(width):
    """A conducting box with a slit that leads out to a magnetic wall, and its conducting facets."""
    x, y = [0, 0.5, 1, 1.5, 2], [-1, -0.5, 0, width, 0.5, 1]
    points = np.array([(a, b) for a in x for b in y], dtype=float)
    squares = [6 * i + j for i in range(4) for j in range(5) if i < 2 or j == 2]
    cells = np.array([np.add(k, half) for k in squares for half in ((0, 1, 7), (0, 6, 7))])
    used, cells = np.unique(cells, return_inverse=True)
    mesh = build(points[used], cells.reshape(-1, 3))
    return mesh, np.setdiff1d(boundary(mesh), plane(mesh, 0, 2.0))


@pytest.mark.filterwarnings("ignore:.*rounding can hide")
@pytest.mark.parametrize("count", [1, 3])
def test_a_narrow_gap_gives_one_mode_far_below_the_others(either_wave, count):
    mesh, walls = box_with_a_slit(1e-5)
    frequencies, _ = si.cavity_modes(mesh, count, pec=walls)
    # The loop's inductance is its area, and the capacitance the slit's length over its width. The
    # field spreads into the flat cell in front of the slit, which is half as long.
    assert 1 < 1 / (2e5 * frequencies[0] ** 2) < 1.5
    # The dense eigenvalue is known to the rounding of the largest, which is 1e12 times as large.
    assert frequencies[0] ** 2 == approx(dense_spectrum(mesh, 1.0, walls, 1e-14)[0], 1e-3)
    assert (frequencies[1:] > 1).all()


@pytest.mark.one_rank
@pytest.mark.every_case
@pytest.mark.filterwarnings("ignore:.*(rounding can hide|needs runs of)")
@pytest.mark.parametrize("near", [None, 1e-3])
def test_the_mode_of_a_gap_is_never_lost_with_the_gradients(either_wave, near):
    for width in np.geomspace(2e-6, 1e-4, 12):
        mesh, walls = box_with_a_slit(width)
        (frequency,), _ = si.cavity_modes(mesh, 1, pec=walls, near=near)
        assert 1 < width / 2 / frequency**2 < 1.5


@pytest.mark.filterwarnings("ignore:.*rounding can hide")
def test_the_mode_of_a_gap_is_found_at_degree_2():
    mesh, walls = box_with_a_slit(1e-3)
    (frequency,), _ = si.cavity_modes(mesh, 1, pec=walls, degree=2)
    assert 1 < 1e-3 / 2 / frequency**2 < 1.5


def test_a_spectrum_near_the_limit_of_rounding_gets_a_warning():
    mesh, walls = box_with_a_slit(1e-5)
    with pytest.warns(UserWarning, match="rounding can hide a mode below 5e-05 cycles"):
        si.cavity_modes(mesh, 1, pec=walls)


def test_a_long_guide_has_a_crowd_above_its_cut_off(either_wave):
    mesh = unstructured("guide", 0.15)
    exact = dense_spectrum(mesh, 1.0, boundary(mesh))
    assert si.cavity_modes(mesh, 5, pec=boundary(mesh))[0] ** 2 == approx(exact[:5], 1e-8)


def test_equal_cavities_far_apart_repeat_every_mode(degree):
    points, cells = arrays("cube", 0.5)
    one = build(points, cells)
    three = build(
        np.vstack([points + 1000 * k for k in range(3)]),
        np.vstack([cells + len(points) * k for k in range(3)]),
    )
    alone = si.cavity_modes(one, 3, pec=boundary(one), degree=degree)[0]
    assert si.cavity_modes(three, 7, pec=boundary(three), degree=degree)[0] == approx(
        alone.repeat(3)[:7], 1e-8
    )


@pytest.mark.parametrize("near", [0.01, 1.1, 1.6, 2.5])
def test_the_modes_nearest_a_frequency(either_wave, near):
    mesh = unstructured("cube", 0.3, "scattered-ghosted")
    exact = np.sqrt(dense_spectrum(mesh, 1.0, boundary(mesh)))
    closest = np.sort(exact[np.argsort(abs(exact - 2 * np.pi * near))[:4]])
    assert si.cavity_modes(mesh, 4, pec=boundary(mesh), near=near)[0] == approx(closest, 1e-8)


def test_a_frequency_that_the_mesh_cannot_carry_is_refused():
    mesh = unstructured("cube", 0.5)
    for near, cause in ((1e3, "no mode of this mesh exceeds"), (-1.0, "near")):
        with pytest.raises(ValueError, match=cause):
            si.cavity_modes(mesh, 1, near=near)


@pytest.mark.parametrize("seed", range(40))
def test_any_band_of_a_small_mesh_at_any_contrast(seed):
    rng = np.random.default_rng(seed)
    mesh, permittivity = build(*box(*rng.integers(2, 4, 3))), step(10.0 ** rng.integers(0, 6))
    walls = boundary(mesh) if seed % 2 else plane(mesh, 0, 0.0)
    exact, count = np.sqrt(dense_spectrum(mesh, permittivity, walls, 1e-12)), rng.integers(1, 12)
    target = rng.choice([0, rng.uniform(0.9, 1), rng.uniform(0, 0.9)]) * exact[-1]
    near = target / (2 * np.pi) or None
    found = si.cavity_modes(mesh, count, permittivity, pec=walls, near=near)[0]
    assert found == approx(np.sort(exact[np.argsort(abs(exact - target))[:count]]), 1e-6)


def test_a_box_half_filled_with_a_permittivity_of_1000():
    mesh = build(*box(1, 1, 2))
    V = dolfinx.fem.functionspace(mesh, si.element("N1curl", "tetrahedron", 2))
    K = cellwise(mesh, np.repeat([1.0, 1000.0], 6))
    u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), si.lumped_measure(V)
    stiffness, mass = (
        dense(assembled(f * dx)) for f in (ufl.inner(ufl.curl(u), ufl.curl(v)), ufl.inner(K * u, v))
    )
    values = scipy.linalg.eigvalsh(stiffness, mass)
    assert si.cavity_modes(mesh, 5, K, degree=2)[0] ** 2 == approx(values[values > 1e-8][:5], 1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_a_start_from_degree_1_gives_the_modes_of_a_random_start(seed, either_wave, monkeypatch):
    rng, dim = np.random.default_rng(seed), 2 + seed % 2
    mesh = unstructured(*(("square", 0.06) if dim == 2 else ("cube", 0.25)), order=1 + seed // 4)
    contrast, radius, count = 10 ** rng.uniform(0, 2), rng.uniform(0.1, 0.4), rng.integers(1, 8)
    options = {
        "permittivity": lambda x: 1 + contrast * (np.linalg.norm(x[:dim] - 0.4, axis=0) < radius),
        "pec": boundary(mesh),
        "degree": 2,
    }
    found = []
    for least in (0, np.inf):
        monkeypatch.setattr(search, "_LARGE", least)
        found.append(si.cavity_modes(mesh, count, **options)[0])
    assert found[0] == approx(found[1], 1e-9)
