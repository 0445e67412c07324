"""Waves on triangles whose E is normal to their plane."""

import numpy as np
import pytest
from dolfinx import default_scalar_type, fem
from lattices import grid, with_inclusion
from meshes import PARTITIONS, boundary, build, plane, small, unstructured
from scipy.constants import c, epsilon_0, mu_0
from scipy.integrate import quad
from scipy.special import h2vp, hankel2, jv, jvp
from support import approx

import dolfinx_sparseinv as si

ACROSS = {"polarization": "out-of-plane"}


def rectangle(divisions, low, high, partition="slabs"):
    points, cells = grid(*divisions)
    return build(low + points * np.subtract(high, low), cells, partition)


def test_a_drum_converges_at_twice_the_degree(degree):
    errors, mu = [], np.diag([1.0, 4.0])
    for n in (8, 16):
        mesh = rectangle((n, n), (0, 0), (1, 1))
        omega, _ = si.cavity_modes(mesh, 2, 1.0, mu, boundary(mesh), degree=degree, **ACROSS)
        errors.append(np.abs(omega / np.pi - np.sqrt([1 / 4 + 1, 4 / 4 + 1])))
    assert np.log2(np.divide(*errors)).min() > 2 * degree - 0.2


@pytest.mark.parametrize("partition", PARTITIONS)
@pytest.mark.parametrize("order", [1, 2])
def test_the_fields_follow_faradays_law(order, degree, partition):
    mesh = small(2, partition, min(order, degree))
    wave = si.MaxwellSolver(mesh, 2.0, 3.0, degree=degree, dt=1e-6, **ACROSS)
    wave.set_fields(E=lambda x: 1 + 2 * x[0] - 3 * x[1])
    start, probe = wave.energy(), si.Probe(mesh, [[0.3, 0.6], [0.8, 0.5]])
    assert probe(wave.E) == approx([-0.2, 1.1], 1e-9)
    wave.step()
    assert probe(wave.B) / wave.t == approx(np.array([[3, 2], [3, 2]]), 1e-6)
    wave.E.x.array[:] *= 2
    assert wave.energy() == approx(4 * start, 1e-6)


def test_a_plane_in_space_has_the_same_modes(degree):
    points, cells = grid(4, 4)
    turn = np.linalg.qr(np.random.default_rng(1).standard_normal((3, 3)))[0]
    edges = np.diff(points[cells], axis=1)
    cells = np.where((np.linalg.det(edges) > 0)[:, None], cells, cells[:, ::-1])
    found = [
        si.resonances(mesh, 3, pec=boundary(mesh), conductivity=0.1, degree=degree, **ACROSS)
        for mesh in (build(points, cells), build(points @ turn[:2], cells))
    ]
    assert found[0].frequencies == approx(found[1].frequencies, 1e-7)
    assert approx(2 * np.pi * found[1].frequencies / 0.1, 1e-6) == found[1].Q


@pytest.mark.parametrize(
    "current", [2.0, (0, 0, 2.0), lambda x: 2 + 0 * x[0], lambda x, t: [0, 0, 2 + 0 * x[0]], "ufl"]
)
def test_a_current_is_a_scalar_or_along_the_normal(current, degree):
    mesh = small(2, "one-empty")
    sources = [2 * fem.Constant(mesh, default_scalar_type(1))] if current == "ufl" else current
    wave = si.MaxwellSolver(mesh, 4.0, sources=sources, degree=degree, **ACROSS)
    wave.run(3.0)
    assert si.Probe(mesh, [0.3, 0.6])(wave.E) == approx(-1.5, 1e-9)


@pytest.mark.many_steps
@pytest.mark.parametrize("passive", [False, True])
def test_a_line_current_radiates_hankels_wave(passive, degree):
    n, side = (40 if degree == 1 else 10), 2.0 if passive else 1.5
    mesh = rectangle((int(2 * side * n),) * 2, (-side, -side), (side, side))
    layer = si.AbsorbingLayer(lambda x: np.abs(x[:2]).max(axis=0) > 1, passive)
    line = si.Dipole((0.013, 0.02), 1.0, si.Pulse(0.7, 1.3))
    wave = si.MaxwellSolver(mesh, media=layer, sources=line, degree=degree, **ACROSS)
    fields, k = si.FieldMonitor(wave, [1.0]), 2 * np.pi
    around = si.SurfaceMonitor(wave, lambda x: np.isclose(np.abs(x[:2]).max(axis=0), 0.5), [1.0])
    wave.ring_down(1e-7)
    points, error = np.array([[0.7, 0.1], [-0.5, 0.6]]), 0.03 if passive or degree == 1 else 0.005
    exact = -k / 4 * hankel2(0, k * np.linalg.norm(points - line.point, axis=1))
    assert si.Probe(mesh, points)(fields.E()) == approx(exact, error)
    assert around.power == approx([k / 8], error)
    far = -np.sqrt(1j * k / (8 * np.pi)) * np.exp(1j * k * line.point[0])
    assert around.far_field([1, 0]) == approx([far], error)


def over_ground(x, y, height, f, ground):
    """E of one ampere above a half-space of a complex permittivity, by Sommerfeld's integral."""
    k = 2 * np.pi * f / c

    def reflected(s):  # with the wavenumber along the ground as k sin(s), and then as k cosh(s)
        sine, cosine = np.sin(s), np.cos(s)
        below = np.sqrt(ground - sine**2)
        wave = np.exp(-1j * k * cosine * (y + height)) * np.cos(k * x * sine)
        return (cosine - below) / (cosine + below) * wave

    travelling = quad(reflected, 0, np.pi / 2, complex_func=True)[0]
    decaying = quad(
        lambda t: 1j * reflected(np.pi / 2 + 1j * t), 0, 6, complex_func=True, limit=400
    )[0]
    direct = hankel2(0, k * np.hypot(x, y - height))
    return -np.pi * f * mu_0 / 2 * (direct + 2 / np.pi * (travelling + decaying))


@pytest.mark.many_steps
def test_a_line_current_over_lossy_ground():
    mesh, f = rectangle((60, 44), (-1.5, -1.0), (1.5, 1.2)), np.array([2e8, 3e8, 4e8])
    layer = si.AbsorbingLayer(lambda x: (np.abs(x[0]) > 1) | (np.abs(x[1] - 0.1) > 0.6))
    line = si.Dipole((0, 0.25), "+z", si.Pulse(1.5e8, 4.5e8))
    epsilon, sigma = lambda x: epsilon_0 * np.where(x[1] < 0, 6, 1), lambda x: 0.02 * (x[1] < 0)
    wave = si.MaxwellSolver(
        mesh, epsilon, mu_0, sigma, media=layer, sources=line, degree=2, **ACROSS
    )
    fields, points = si.FieldMonitor(wave, f), [(0.3, 0.05), (0.8, 0.25), (-0.4, 0.6)]
    wave.ring_down()
    for index, each in enumerate(f):
        ground = 6 + 0.02 / (2j * np.pi * each * epsilon_0)
        exact = [over_ground(*point, 0.25, each, ground) for point in points]
        assert si.Probe(mesh, points)(fields.E(index)) == approx(exact, 0.01)


@pytest.mark.many_steps
@pytest.mark.parametrize("body", ["conductor", "drude"])
def test_a_cylinder_scatters_as_its_series_says(body, folder):
    data = with_inclusion(folder / "a.msh", 0.3, 0.1, 5 * np.eye(2))
    k, n = 2 * np.pi, np.arange(-12, 13)[:, None]
    rim = lambda x: np.isclose(np.hypot(x[0], x[1]), 0.3)  # noqa: E731
    media = [si.AbsorbingLayer(lambda x: np.hypot(x[0], x[1]) > 0.8, passive=True)]
    media += [si.Drude(data.cells(2), 5 / k, 1 / k)] * (body == "drude")
    options = {"degree": 2, "sources": si.PlaneWave("+x", 1.0, si.Pulse(0.7, 1.3)), **ACROSS}
    wave = si.MaxwellSolver(
        data.mesh, pec=rim if body == "conductor" else None, media=media, **options
    )
    fields, points = si.FieldMonitor(wave, [1.0]), np.array([0.6, 0.5j, -0.45])
    wave.ring_down(1e-6)
    m = np.sqrt(1 - 25 / (k * (k - 1j)))
    slope = 1e12 if body == "conductor" else m * jvp(n, 0.3 * m * k) / jv(n, 0.3 * m * k)
    terms = (slope * jv(n, 0.3 * k) - jvp(n, 0.3 * k)) / (
        h2vp(n, 0.3 * k) - slope * hankel2(n, 0.3 * k)
    )
    exact = (
        terms * hankel2(n, k * np.abs(points)) * np.exp(1j * n * (np.angle(points) - np.pi / 2))
    ).sum(0)
    found = si.Probe(data.mesh, np.column_stack([points.real, points.imag]))(fields.E())
    assert found == approx(exact, 0, 0.015)


@pytest.mark.parametrize("partition", PARTITIONS[1:])
def test_an_h_plane_guide_with_a_plasma_plug(partition):
    """It is a rectangular guide's TE10 wave, in its plane."""
    mesh, f = rectangle((36, 16), (0, 0), (1.5, 1), partition), np.linspace(0.65, 0.9, 4)
    walls = si.PEC(np.concatenate([plane(mesh, 1, 0), plane(mesh, 1, 1)]))
    plug = si.Drude(lambda x: np.abs(x[0] - 0.75) < 0.25, 1 / np.pi, 0.25 / np.pi)
    ports = [si.WavePort(plane(mesh, 0, x), "+z") for x in (0, 1.5)]
    S = si.s_parameters(mesh, f, [*ports, walls], media=plug, **ACROSS)
    omega = 2 * np.pi * f
    a = np.sqrt(omega**2 - np.pi**2)
    b = np.sqrt(a**2 - 4 * omega / (omega - 0.5j))
    r, delay = (a - b) / (a + b), np.exp(-0.5j * b)
    exact = np.array([r * (1 - delay**2), (1 - r**2) * delay]) / (1 - (r * delay) ** 2)
    assert approx(exact * np.exp(-1j * a), 0, 2e-3) == S[:, :, 0].T


def test_metal_walls_give_a_drum_its_q():
    mesh = rectangle((8, 8), (0, 0), (0.1, 0.1))
    options = {"permittivity": epsilon_0, "permeability": mu_0, **ACROSS}
    found = si.resonances(mesh, 1, boundaries=si.Metal(boundary(mesh), 5.8e7), **options)
    depth = (np.pi * found.frequencies[0] * mu_0 * 5.8e7) ** -0.5
    assert approx([0.05 / depth], 5e-3) == found.Q


@pytest.mark.parametrize("passive", [False, True])
def test_a_run_with_a_layer_and_local_steps_goes_on(passive, degree, folder):
    def solver(partition):
        mesh = unstructured("square", 0.06, partition)
        layer = si.AbsorbingLayer(lambda x: x[0] > 0.5, passive)
        line = si.Dipole((0.2, 0.4), 1.0, si.Pulse(1.0, 3.0))
        options = {"degree": degree, "local_steps": True, **ACROSS}
        return si.MaxwellSolver(mesh, conductivity=0.1, media=layer, sources=line, **options)

    with solver("slabs") as first, solver("scattered-ghosted") as second:
        first.run(1.5, lambda wave: wave.save(folder / "a.state"), every=10**6)
        second.load(folder / "a.state")
        first.run(2.0)
        second.run(2.0)
        assert second.energy() == approx(first.energy(), 1e-7)


@pytest.mark.every_case
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"polarization": "TM"}, "unknown polarization 'TM'; choose from in-plane, out-of-plane"),
        ({"permittivity": (1.0, 2.0)}, "the permittivity must be a scalar"),
        ({"conductivity": (1.0, 2.0)}, "the conductivity must be a scalar"),
        ({"sources": (1, 0, 0)}, "the current must be normal to that plane"),
        ({"sources": (1, 0)}, r"must be a scalar or \(3,\)"),
        ({"sources": si.Dipole((0.5, 0.5), "+x", np.sin)}, "must be normal to that plane"),
        ({"boundaries": si.Port(lambda x: x[0] == 0, "+y", 1.0)}, "use a WavePort"),
        (
            {"sources": si.Dipole((0.5, 0.5), "+z", np.sin), "polarization": "in-plane"},
            'or give polarization="out-of-plane"',
        ),
    ],
)
def test_what_does_not_fit_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        si.MaxwellSolver(small(2), **ACROSS | options)


def test_tetrahedra_have_no_plane():
    with pytest.raises(ValueError, match="needs a mesh of triangles"):
        si.MaxwellSolver(small(3), **ACROSS)
