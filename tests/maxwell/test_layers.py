"""How little the absorbing layers reflect, and that they do not gain energy."""

import numpy as np
import pytest
from meshes import boundary, build, plane, unstructured
from open_space import open_box
from structures import KINDS, bricks, energies_after_a_click, gain, structure, tube
from support import approx, distance, gathered

import dolfinx_sparseinv as si
from dolfinx_sparseinv.grid.distance import distances_from
from dolfinx_sparseinv.grid.local import LocalGrid
from dolfinx_sparseinv.maxwell.media import pml_profile

study, one_rank = pytest.mark.study, pytest.mark.one_rank


def duct(dim, degree, depth):
    cuts = [[-depth, 0, 1.5, 1.5 + depth], [0, 0.5**0.5], [0, 0.12]]
    return build(*bricks(cuts[:dim], {1: 0.04, 2: 0.125}[degree]), "slabs-ghosted")


def ends(x):
    return abs(x[0] - 0.75) > 0.75


@one_rank
@pytest.mark.parametrize(
    ("passive", "angle", "most"),
    [(False, 0, 0.003), (False, 45, 0.015), (True, 0, 0.003), (True, 45, 0.025)],
)
@pytest.mark.parametrize(
    ("dim", "degree"), [(2, 1), (2, 2), pytest.param(3, 1, marks=study), (3, 2)]
)
def test_a_layer_reflects_little(dim, degree, passive, angle, most):
    """A mode between plates, which run into the layer, is a pair of plane waves at that angle."""
    mesh = duct(dim, degree, 1.0 if passive else 0.5)
    across, along = 2 * np.pi * np.sin(np.radians(angle)), 2 * np.pi * np.cos(np.radians(angle))
    walls = np.setdiff1d(
        boundary(mesh), np.union1d(plane(mesh, 2, 0.0), plane(mesh, 2, 0.12)) if dim == 3 else []
    )

    def sheet(x):
        return np.eye(dim)[:, 1:2] * np.cos(across * x[1]) * np.exp(-((x[0] - 0.3) ** 2) / 0.02)

    current = sheet, lambda t: np.sin(2 * np.pi * t) * (1 + np.tanh(t / 2 - 5)) / 2
    layer = si.AbsorbingLayer(ends, passive)
    wave = si.MaxwellSolver(mesh, pec=walls, current=current, layer=layer, degree=degree)
    points = np.random.default_rng(0).uniform([0.75, 0, 0], [1.5, 0.5**0.5, 0.12], (3000, 3))
    probe, samples = si.Probe(mesh, points[:, :dim]), []
    for t in (26, 26.25):
        wave.run(t)
        samples.append(probe(wave.E)[:, 1].real)
    waves = np.exp(np.outer(points[:, 0], [-1j * along, 1j * along])) * np.cos(
        across * points[:, 1:2]
    )
    # The third column is for the mesh's own wavenumber, which is a little off.
    waves = np.hstack([waves, waves[:, :1] * points[:, :1]])
    ahead, back, _ = np.linalg.lstsq(waves, samples[0] - 1j * samples[1])[0]
    print(dim, degree, passive, angle, reflection := abs(back / ahead))
    assert reflection < most


@one_rank
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("dim", "seed"),
    [(dim, seed) for dim in (2, 3) for seed in range(1)]
    + [pytest.param(dim, seed, marks=study) for dim in (2, 3) for seed in range(1, 20)],
)
def test_no_random_structure_gains_energy(degree, kind, dim, seed):
    energies = energies_after_a_click(structure(seed, kind, dim, degree), 100 if dim == 2 else 30)
    assert gain(energies) <= 1


@one_rank
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("seed", range(8))
def test_no_round_guide_gains_energy(degree, seed):
    assert gain(energies_after_a_click(tube(seed, degree), 30)) <= 1


@pytest.mark.parametrize("passive", [False, True])
@pytest.mark.parametrize("slant", [0, 0.6])
@pytest.mark.filterwarnings("ignore:the absorbing layer is thin")
def test_a_line_is_absorbed_far_below_the_layers_band_and_in_a_wedge(passive, slant):
    points, cells = bricks([[0, 0.5, 1.5], [0, 0.2]], 0.1)
    points[:, 0] += slant * passive * (points[:, 0] - 0.5).clip(min=0) * points[:, 1] / 0.2
    mesh = build(points, cells)
    feed, band = plane(mesh, 0, 0.0), [0.005, 0.02, 0.1] if not slant else [0.7, 1.5]
    layer = si.AbsorbingLayer(lambda x: x[0] > 0.5, passive)
    S = si.s_parameters(
        mesh, band, si.Port(feed, "+y", 0.2), pec=np.setdiff1d(boundary(mesh), feed), layer=layer
    )
    assert abs(S).max() < 0.01


def test_lossy_plates_in_the_matched_layer_get_a_warning():
    mesh = duct(2, 2, 0.5)
    plates = si.Impedance(np.union1d(plane(mesh, 1, 0.0), plane(mesh, 1, 0.5**0.5)), 0.01)
    with pytest.warns(UserWarning, match="an impedance lies in the matched layer"):
        si.MaxwellSolver(mesh, boundaries=[plates], layer=si.AbsorbingLayer(ends), degree=2)


def test_a_guide_that_narrows_in_the_matched_layer_gets_a_warning():
    points, cells = bricks([[0, 0.5, 1, 1.5], [0, 0.1, 0.2]], 0.1)
    centres = points[cells].mean(axis=1)
    mesh = build(points, cells[(centres[:, 0] < 1) | (centres[:, 1] < 0.1)])
    layer = si.AbsorbingLayer(lambda x: x[0] > 0.5)
    with pytest.warns(UserWarning, match="a wall runs across the depth"):
        si.MaxwellSolver(mesh, pec=boundary(mesh), layer=layer, degree=2)


def test_an_update_between_steps_is_pointed_out():
    dipole, layer = si.Dipole((0.7, 0.3), (1, 1), si.Pulse(0.5, 1.5)), si.AbsorbingLayer(ends)
    wave = si.MaxwellSolver(duct(2, 2, 0.5), current=dipole, layer=layer, degree=2, dt=0.008)
    monitor = si.FieldMonitor(wave, [1.0])
    wave.run(500.5 * wave.dt)
    with pytest.warns(UserWarning, match="an update between two steps"):
        wave.update()
    wave.run(12.0)
    with pytest.warns(UserWarning, match="moved the steps"):
        monitor.E(0)


def test_a_port_in_the_layer_gets_a_warning():
    mesh = duct(2, 2, 0.5)
    plates = np.union1d(plane(mesh, 1, 0.0), plane(mesh, 1, 0.5**0.5))
    ports = [si.Port(plane(mesh, 0, x), "+y") for x in (0.0, 2.0)]
    with pytest.warns(UserWarning, match="port 2 lies in the absorbing layer"):
        si.MaxwellSolver(
            mesh, pec=plates, boundaries=ports, layer=si.AbsorbingLayer(ends), degree=2
        )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(5))
def test_the_passive_layer_loses_energy_at_every_look(degree, kind, seed):
    energies = energies_after_a_click(structure(seed, kind, 2, degree), 3, passive=True)
    assert np.diff(energies).max() < 0


@pytest.fixture(scope="module")
def plates():
    mesh = duct(2, 2, 0.5)
    dipole = si.Dipole((0.7, 0.3), (1, 1), si.Pulse(0.5, 1.5))
    return {"mesh": mesh, "pec": boundary(mesh), "current": dipole, "degree": 2}


def test_a_layer_that_is_unstable_raises_and_names_the_passive_one(plates, monkeypatch):
    monkeypatch.setattr(pml_profile, "_STRENGTH", -1.0)
    with pytest.raises(RuntimeError, match=r"energy grows without a source.*passive=True"):
        si.MaxwellSolver(layer=si.AbsorbingLayer(ends), **plates).run(100)


def test_a_layer_that_feeds_slowly_gets_a_warning(plates, monkeypatch):
    mesh = build(*bricks([[0, 1.5, 1.9, 2], [0, 0.7]], 0.125))
    plates = plates | {"mesh": mesh, "pec": np.union1d(boundary(mesh), plane(mesh, 0, 1.9))}
    monkeypatch.setattr(pml_profile, "_STRENGTH", -0.02)
    with pytest.warns(UserWarning, match=r"energy has risen.*passive=True"):
        si.MaxwellSolver(layer=si.AbsorbingLayer(ends), **plates).run(120)


def test_a_step_that_is_stable_without_the_layer_is_taken(plates):
    dt = 0.99 * si.MaxwellSolver(**plates).dt_limit
    with pytest.warns(UserWarning, match="reflects more unless dt is below"):
        wave = si.MaxwellSolver(layer=si.AbsorbingLayer(ends), dt=dt, **plates)
    wave.run(3.0)
    peak = wave.energy()
    wave.run(60.0)
    assert wave.energy() < 0.1 * peak


@pytest.mark.parametrize("passive", [False, True])
def test_an_update_while_waves_are_in_the_layer_changes_nothing(passive):
    mesh, fields = duct(2, 2, 0.5), []
    for updates in (False, True):
        dipole = si.Dipole((0.7, 0.3), (1, 1), si.Pulse(0.5, 1.5))
        layer = si.AbsorbingLayer(ends, passive)
        wave = si.MaxwellSolver(mesh, current=dipole, layer=layer, degree=2, dt=0.008)
        wave.step(500)
        if updates:
            wave.update()
        wave.step(300)
        fields.append(gathered(wave.E))
    assert distance(*fields) < 1e-10


@pytest.mark.parametrize("passive", [False, True])
def test_fields_that_replace_the_waves_in_a_layer_run_as_from_the_start(degree, passive):
    def bump(x):
        return (1 - 4 * (x[0] - 0.75) ** 2).clip(min=0) ** 4

    def fields_after(steps):
        wave.set_fields(E=(0, 0), B=bump)
        wave.step(steps)
        return gathered(wave.E)

    layer = si.AbsorbingLayer(ends, passive)
    wave = si.MaxwellSolver(duct(2, degree, 0.5), layer=layer, degree=degree)
    steps = round(1 / wave.dt)  # so that the bump is in the layer
    assert distance(fields_after(steps), fields_after(steps)) < 1e-10


def test_what_a_conductor_hides_does_not_change_the_layer():
    mesh, fields = build(*bricks([[-0.5, 0, 1.5, 2], [-0.2, 0, 0.7]], 0.125)), []
    for steel in (1.0, 1000.0):
        wave = si.MaxwellSolver(
            mesh,
            permeability=lambda x, steel=steel: np.where(x[1] < 0, steel, 1),
            pec=plane(mesh, 1, 0.0),
            current=si.Dipole((0.7, 0.3), (1, 1), si.Pulse(0.5, 1.5)),
            layer=si.AbsorbingLayer(ends),
            degree=2,
            dt=0.008,
        )
        wave.run(6.0)
        fields.append(gathered(wave.E))
    assert distance(*fields) < 1e-10


def test_a_round_passive_layer_takes_a_dipoles_power(folder):
    data = open_box(folder / "a.msh", 2, (0.3, 0.6, 1.2), 0.6, (0.1, 0.15))
    wave = si.MaxwellSolver(
        data.mesh,
        pec=data.facets("boundary"),
        current=si.Dipole((0.05, 0), (0, 1), si.Pulse(0.8, 1.6)),
        layer=si.AbsorbingLayer(lambda x: np.hypot(x[0], x[1]) > 0.6, passive=True),
        degree=2,
    )
    monitor = si.SurfaceMonitor(wave, data.facets("skin"), [1.0, 1.4])
    wave.ring_down(1e-7)
    assert monitor.power == approx(2 * np.pi * monitor.frequencies / 16, 0.025)


@pytest.mark.parametrize(("name", "size"), [("square", 0.1), ("cube", 0.2)])
def test_depths_are_exact_behind_a_flat_surface_and_converge_around_a_corner(name, size):
    grid = LocalGrid(unstructured(name, size, "scattered-ghosted"))
    everywhere, x = np.ones(grid.cells.size, dtype=bool), grid.x
    assert distances_from(grid, x[:, 0] < 1e-9, everywhere) == approx(x[:, 0], 0, 1e-9)
    radii = np.linalg.norm(x, axis=1)
    assert distances_from(grid, radii < 1e-9, everywhere) == approx(radii, 0, size)
