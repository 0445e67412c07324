"""Ports, sheets and S-parameters, against the theory of transmission lines."""

import functools
import warnings

import dolfinx
import numpy as np
import pytest
from meshes import boundary, build, by_gmsh, plane, unstructured
from structures import bricks
from support import approx, assert_passes_on

import dolfinx_sparseinv as si

FREQUENCIES = np.linspace(0.1, 0.8, 15)
OMEGA = 2 * np.pi * FREQUENCIES


@functools.cache
def line(dim, size=0.1):
    """Plates at y = 0 and 0.1, from x = 0 to 1; and the line's impedance."""
    mesh = unstructured("plane line" if dim == 2 else "line", size, "slabs-ghosted")
    return mesh, np.union1d(plane(mesh, 1, 0.0), plane(mesh, 1, 0.1)), 0.1 if dim == 2 else 0.5


def section(impedance, delay):
    c, s = np.cos(OMEGA * delay), np.sin(OMEGA * delay)
    return np.moveaxis([[c, 1j * impedance * s], [1j * s / impedance, c]], 2, 0)


def shunt(admittance):
    return np.eye(2) + np.multiply.outer(admittance, [[0, 0], [1, 0]])


def scattering(chain, first, second):
    """Of power waves, from a chain matrix."""
    (a, b), (c, d) = np.moveaxis(chain, 0, 2)
    through = np.full(len(a), 2 * np.sqrt(first * second))
    S = [
        [a * second + b - (c * second + d) * first, through],
        [through, b - a * second + (d - c * second) * first],
    ]
    return np.moveaxis(S / (a * second + b + (c * second + d) * first), 2, 0)


def assert_lossless(S):
    assert abs(S - S.swapaxes(1, 2)).max() < 1e-3
    assert abs(S.conj().swapaxes(1, 2) @ S - np.eye(2)).max() < 1e-3


@pytest.mark.parametrize(("dim", "degree", "size"), [(2, 1, 0.012), (2, 2, 0.06), (3, 2, 0.1)])
def test_a_dielectric_step_between_unequal_ports(dim, degree, size):
    mesh, plates, Z = line(dim, size)
    ports = {
        "in": si.Port(plane(mesh, 0, 0.0), "+y", Z),
        "out": si.Port(plane(mesh, 0, 1.0), (0, 2), 0.8 * Z),
    }
    S = si.s_parameters(
        mesh, FREQUENCIES, ports, permittivity=lambda x: 1 + (x[0] > 0.5), pec=plates, degree=degree
    )
    error = abs(
        S - scattering(section(Z, 0.5) @ section(Z / 2**0.5, 0.5 * 2**0.5), Z, 0.8 * Z)
    ).max()
    print(error)
    assert error < 2e-3
    assert_lossless(S)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_mismatched_load_and_a_resonant_sheet(dim):
    mesh, plates, Z = line(dim)
    port, end = si.Port(plane(mesh, 0, 0.0), "-y", Z), plane(mesh, 0, 1.0)
    S = si.s_parameters(mesh, FREQUENCIES, [port, si.Impedance(end, 3.0)], pec=plates)
    print(error := abs(S[:, 0, 0] - 0.5 * np.exp(-2j * OMEGA)).max())
    assert error < 2e-3
    sheet = si.Impedance(plane(mesh, 0, 0.5), inductance=0.2, capacitance=0.6)
    S = si.s_parameters(mesh, FREQUENCIES, [port, sheet, si.Port(end, "-y", Z)], pec=plates)
    chain = section(Z, 0.5) @ shunt((1 / (0.2j * OMEGA) + 0.6j * OMEGA) / Z) @ section(Z, 0.5)
    print(error := abs(S - scattering(chain, Z, Z)).max())
    assert error < 2e-3
    assert_lossless(S)


def test_an_inner_port_of_two_parts_sees_both_halves_of_the_line_in_parallel():
    mesh, plates, Z = line(3)
    halves = [
        dolfinx.mesh.locate_entities(
            mesh, 2, lambda x, z=z: np.isclose(x[0], 0.5) & (abs(x[2] - z) < 0.051)
        )
        for z in (0.05, 0.15)
    ]
    ends, pulse = np.union1d(plane(mesh, 0, 0.0), plane(mesh, 0, 1.0)), si.Pulse(0.1, 0.6)
    feed = {"feed": si.Port(halves, ["+y", (0, 1, 0)], Z, pulse)}
    wave = si.MaxwellSolver(mesh, pec=plates, absorbing=ends, boundaries=feed, degree=2)
    wave.ring_down()
    port = wave.ports["feed"]
    assert np.array(port.parts) == approx(np.array([[0.1, 0.1, 2 * Z]] * 2), 1e-12)
    assert port.incident == approx(pulse(port.times), 1e-12)
    assert port.voltage == approx(2 / 3 * port.incident, 0, 1e-3)
    assert port.current == approx(port.voltage / (Z / 2), 0, 1e-2)
    assert pulse.duration <= wave.t < 1.3 * pulse.duration


@pytest.mark.one_rank
def test_a_curved_coaxial_line_shows_its_impedance(folder):
    data = si.read_mesh(by_gmsh(folder / "coax.msh", "coax", 0.24, 2), curved=True)
    ends, Z = [data.facets("zmin"), data.facets("zmax")], np.log(2.5) / (2 * np.pi)
    ports = [si.Port(end, "+r", 0.2) for end in ends]
    metal = np.setdiff1d(data.facets("boundary"), np.concatenate(ends))
    with pytest.warns(UserWarning, match="electrically large"):
        S = si.s_parameters(data.mesh, [0.15, 0.25], ports, pec=metal, drive=1)[1, :, 0]
    found = 0.2 * np.sqrt(((1 + S[0]) ** 2 - S[1] ** 2) / ((1 - S[0]) ** 2 - S[1] ** 2))
    print(found / Z - 1)
    assert found == approx(Z, 2e-3)


@pytest.mark.parametrize("seed", range(3))
def test_passive_sheets_keep_the_step_and_never_raise_the_energy(degree, seed):
    mesh, plates, _ = line(2 + seed % 2)
    rng, dim = np.random.default_rng(seed), 2 + seed % 2
    sheets = [si.Impedance(plane(mesh, 0, x), *10 ** rng.uniform(-6, 4, 3)) for x in (0.5, 1.0)]
    limit = si.MaxwellSolver(mesh, pec=plates, degree=degree).dt_limit
    wave = si.MaxwellSolver(mesh, pec=plates, boundaries=sheets, dt=0.999 * limit, degree=degree)
    wave.set_fields(E=lambda x: np.sin(50 * x[:dim] + 30 * x[:dim][::-1]))
    energies = [wave.energy()]
    wave.run(wave.dt * 300, lambda wave: energies.append(wave.energy()), every=10)
    assert np.diff(energies).max() < 1e-11 * energies[0] and wave.dt_limit == limit


def test_the_pulse_covers_its_band_and_leaves_no_charge():
    for low, high in ((0.1, 1.0), (2e9, 32e9), (5.0, 5.0)):
        pulse = si.Pulse(low, high)
        t = np.linspace(-0.1, 1.1, 2001) * pulse.duration
        spectrum = abs(
            np.exp(-2j * np.pi * np.outer([0, low, (low + high) / 2, high, 3 * high], t)) @ pulse(t)
        )
        assert (
            spectrum[1:4].min() > 0.1 * spectrum[2] and spectrum[[0, 4]].max() < 1e-6 * spectrum[2]
        )
        assert pulse(0.0) == pulse(1.01 * pulse.duration) == 0


def test_what_is_no_port_is_refused_or_pointed_out():
    mesh, plates, Z = line(3)
    left = plane(mesh, 0, 0.0)
    for port, cause in (
        (si.Port(np.union1d(left, plane(mesh, 2, 0.0)), "+y"), "port 1 is not flat"),
        (si.Port(np.union1d(left, plane(mesh, 0, 1.0)), "+y"), "port 1 is not flat"),
        (si.Port(left, (1, 1, 0)), "not tangent"),
        (si.Port(left, "up"), "direction of port 1"),
        (si.Port(left, "+r"), "no whole ring"),
        (si.Port(left, "+y", 0), "must be positive"),
        (si.Port(left[:0], "+y"), "is empty"),
        (si.Port(plane(mesh, 1, 0.0), "+x"), "two boundaries, pec and port 1"),
        (si.Port([left], ["+y", "-y"]), "2 directions"),
        (si.Impedance(left), "needs a resistance"),
    ):
        with pytest.raises(ValueError, match=cause):
            si.MaxwellSolver(mesh, pec=plates, boundaries=[port])
    for port, pec, cause in (
        (si.Port(left, "+z"), plates, "does not join two conductors"),
        (si.Port(left, "+y"), plane(mesh, 1, 0.0), "does not join two conductors"),
        (si.Port(left, "+y", Z, si.Pulse(1, 2)), plates, "electrically large: 0.4 wavelengths"),
    ):
        with pytest.warns(UserWarning, match=cause):
            si.MaxwellSolver(mesh, pec=pec, boundaries=[port])


@pytest.mark.filterwarnings("ignore:.*electrically large")
def test_what_a_run_cannot_give_gets_a_message():
    mesh, plates, Z = line(2)
    port = si.Port(plane(mesh, 0, 0.0), "+y", Z)
    for frequencies, cause in (
        ([0, 1], "above zero"),
        ([1e-6, 1], "does not cover"),
        ([20], "cells in a wavelength"),
    ):
        with pytest.raises(ValueError, match=cause):
            si.s_parameters(mesh, frequencies, [port], pec=plates)
    nearly_open = [si.Port(port.facets, "+y", 1e4 * Z)]
    with pytest.raises(RuntimeError, match=r"rings too long.*would last until"):
        si.s_parameters(mesh, FREQUENCIES, nearly_open, pec=plates, fraction=1e-8)
    with pytest.warns(UserWarning, match=r"\|S\| reaches 1\.\d+.*passive"):
        si.s_parameters(
            mesh, FREQUENCIES * 1.07, [si.Port(port.facets, "+y", 30 * Z)], pec=plates, fraction=0.3
        )
    steady = si.MaxwellSolver(mesh, pec=boundary(mesh), current=(0, 1))
    with pytest.raises(RuntimeError, match="source has not ended"):
        steady.ring_down(max_time=3.0)


@pytest.mark.one_rank
@pytest.mark.study
@pytest.mark.parametrize("ranks", [2, 4])
def test_other_numbers_of_ranks(ranks):
    assert_passes_on(ranks, __file__)


@pytest.mark.parametrize("dim", [2, 3])
def test_parts_of_opposing_senses_get_a_warning(degree, dim):
    """A plate between two grounds, which is shorted to one of them at its far end."""
    mesh = build(*bricks([[0, 1], [0, 0.1, 0.2], [0, 0.1]][:dim], 0.1), "scattered-ghosted")
    below, above, short = (
        lambda x, end=end, side=side: (abs(x[0] - end) < 1e-9) & (side * (x[1] - 0.1) > -1e-9)
        for end, side in ((0, -1), (0, 1), (1, 1))
    )
    pec = np.concatenate(
        [plane(mesh, 1, y) for y in (0, 0.1, 0.2)]
        + [dolfinx.mesh.locate_entities(mesh, dim - 1, short)]
    )
    with warnings.catch_warnings(action="error"):
        si.MaxwellSolver(
            mesh, pec=pec, boundaries=si.Port([below, above], ["-y", "+y"]), degree=degree
        )
    with pytest.warns(UserWarning, match="parts of port 1 have opposing senses"):
        si.MaxwellSolver(mesh, pec=pec, boundaries=si.Port([below, above], "+y"), degree=degree)


def test_parts_of_unequal_shapes_get_a_warning():
    mesh = build(*bricks([[0, 1], [0, 0.1, 0.4]], 0.1))
    parts = [lambda x, s=s: (x[0] < 1e-9) & (s * (x[1] - 0.1) > -1e-9) for s in (-1, 1)]
    pec = np.concatenate([plane(mesh, 1, y) for y in (0, 0.1, 0.4)])
    with pytest.warns(UserWarning, match="parts of port 1 differ"):
        si.MaxwellSolver(mesh, pec=pec, boundaries=si.Port(parts, ["-y", "+y"]))
