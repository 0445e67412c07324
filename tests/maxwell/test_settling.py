"""Sweeps that stop while the structure still rings, against theory and full ring-downs."""

import dolfinx
import numpy as np
import pytest
from meshes import COMM, boundary, plane, unstructured
from support import approx

import dolfinx_sparseinv as si
from dolfinx_sparseinv.maxwell.analysis.pencil import matrix_pencil
from dolfinx_sparseinv.maxwell.stepping.fourier import dft

WIDTH, BAND = 0.1, np.linspace(0.2, 1, 81)


def rectangle(length, width, *counts):
    return dolfinx.mesh.create_rectangle(COMM, [[0, 0], [length, width]], counts)


def line(length, *ratios, per_length=6):
    """Plates whose ends have ports of these multiples of their impedance."""
    mesh = rectangle(length, WIDTH, int(per_length * length), 2)
    ports = [
        si.Port(plane(mesh, 0, x), "+y", WIDTH * r)
        for x, r in zip((0, length), ratios, strict=False)
    ]
    return mesh, [*ports, si.PEC(plane(mesh, 1, 0)), si.PEC(plane(mesh, 1, WIDTH))]


def assert_rings_down_alike(mesh, frequencies, boundaries, tolerance=1e-4, **options):
    """A ring-down to 1e-13 of the energy leaves an error of a few parts in a million."""
    S = si.s_parameters(mesh, frequencies, boundaries, drive=1, tolerance=tolerance, **options)
    full = si.s_parameters(mesh, frequencies, boundaries, drive=1, fraction=1e-13, **options)
    assert abs(S - full).max() < tolerance
    return S


@pytest.mark.one_rank
@pytest.mark.parametrize("seed", range(5))
def test_the_pencil_finds_random_poles_and_sums_their_tail(seed):
    random = np.random.default_rng(seed)
    rates = -(10 ** random.uniform(-2, 0, 4)) + 1j * random.uniform(0.2, 2.5, 4)
    amplitudes = random.normal(size=(4, 3, 2)) @ [1, 1j]
    signals = (np.exp(np.outer(np.arange(16_000) / 4, rates)) @ amplitudes).real
    fit = matrix_pencil(signals[:157:4], 1.0, 1e-12)
    assert np.sort_complex(fit.rates[fit.rates.imag > 0]) == approx(np.sort_complex(rates), 1e-6)
    direct = np.exp(-2j * np.pi * 0.3 * np.arange(1, 16_000 - 156) / 4) @ signals[157:]
    assert fit.transform(np.array([0.3]), 0.25)[0] == approx(direct, 1e-6)


@pytest.mark.parametrize("ratio", [1.002, pytest.param(3, marks=pytest.mark.study)])
def test_a_late_echo_is_waited_for_however_weak(ratio):
    mesh, boundaries = line(16, 1, per_length=5)
    load = si.Impedance(plane(mesh, 0, 16), ratio)
    S = assert_rings_down_alike(mesh, BAND / 2, [*boundaries, load])
    assert abs(S[0, 0, 0]) == approx((ratio - 1) / (ratio + 1), 0.1)


@pytest.mark.study
def test_a_cavity_with_a_q_of_100_000_takes_two_pulses():
    quality = 1e5
    mesh, boundaries = line(1, *2 * [4 * quality / np.pi], per_length=12)
    plates, dt = np.union1d(*(each.facets for each in boundaries[2:])), 0.004
    (omega,), _ = si.cavity_modes(mesh, 1, pec=plates, degree=2)
    peak = np.arcsin(omega * dt / 2) / (np.pi * dt)  # as leapfrog has it
    detunings = np.array([-1, 0, 2])
    frequencies = [0.4, *peak * (1 + detunings / (2 * quality)), 0.6]
    limit = 2 * si.Pulse(0.4, 0.6).duration
    S = si.s_parameters(mesh, frequencies, boundaries, drive=1, dt=dt, max_time=limit)
    assert S[1:-1, 1, 0] == approx(-1 / (1 + 1j * detunings), 0, 1e-3)


@pytest.mark.one_rank
def test_two_close_resonances_are_told_apart():
    mesh, boundaries = line(2, 100, 100)
    screen = si.Impedance(plane(mesh, 0, 1), capacitance=60.0)
    frequencies = np.append(np.linspace(0.245, 0.26, 200), 0.4)
    sizes = abs(assert_rings_down_alike(mesh, frequencies, [*boundaries, screen], max_time=1e5))[
        :, 1, 0
    ]
    assert np.count_nonzero((sizes[1:-1] > sizes[:-2]) & (sizes[1:-1] > sizes[2:])) == 2


@pytest.mark.parametrize(("degree", "tolerance"), [(1, 1e-2), (2, 1e-4)])
def test_a_weak_and_narrow_line_of_a_medium_is_found(degree, tolerance):
    """Its energy lies in the polarisation, where neither the ports nor E tell of it."""
    mesh, boundaries = line(1, 1, 1, per_length=10 * (4 - degree))
    width, strength, dt = 5e-6, 1e-6, 0.004
    medium = si.Lorentz(lambda x: abs(x[0] - 0.5) < 0.1, 0.5, width, strength)
    peak = np.arctan(np.pi * 0.5 * dt) / (np.pi * dt)  # as the midpoint rule has it
    options = {"media": medium, "dt": dt, "degree": degree, "tolerance": tolerance, "drive": 1}
    S = si.s_parameters(mesh, [0.1, peak, 0.6], boundaries, **options)
    index = np.sqrt(1 - 0.5j * strength / width)
    cosine, sine = (f(0.2 * np.pi * index) for f in (np.cos, np.sin))
    exact = abs(2 / (2 * cosine + 1j * sine * (index + 1 / index)))
    assert abs(S[1, 1, 0]) == approx(exact, 0, 2 * tolerance) and exact < 0.97


@pytest.mark.one_rank
def test_slow_relaxations_are_followed_to_the_low_end_of_a_wide_band():
    mesh, boundaries = line(1, 1, 1)
    frequencies, times = np.geomspace(1e-3, 0.4, 9), 1 / (2 * np.pi * np.logspace(-3.5, 0.5, 5))
    media = [si.Debye(lambda x: x[0] > -1, time, 0.05) for time in times]
    S = si.s_parameters(mesh, frequencies, boundaries, media=media, drive=1)[:6, 1, 0]
    omega = 2 * np.pi * frequencies[:6]
    index = np.sqrt(1 + (0.05 / (1 + 1j * np.outer(omega, times))).sum(axis=1))
    cosine, sine = np.cos(omega * index), np.sin(omega * index)
    assert approx(2 / (2 * cosine + 1j * sine * (index + 1 / index)), 0, 1e-4) == S


def test_a_lossless_box_settles_to_a_tight_tolerance_and_tells_of_a_wide_ports_loss():
    mesh = rectangle(1, 0.8, 10, 8)
    gap = dolfinx.mesh.locate_entities(mesh, 1, lambda x: (abs(x[0] - 0.3) < 1e-9) & (x[1] < 0.21))
    wire = dolfinx.mesh.locate_entities(mesh, 1, lambda x: (abs(x[0] - 0.3) < 1e-9) & (x[1] > 0.19))
    walls, port = si.PEC(np.union1d(boundary(mesh), wire)), si.Port(gap, "+y", 0.2)
    with pytest.warns(UserWarning, match="4% of the power is lost"):
        tight, usual = (
            si.s_parameters(mesh, BAND / 2, [port, walls], tolerance=each, max_time=100)
            for each in (1e-7, 1e-4)
        )
    assert tight == approx(usual, 0, 1e-4)


@pytest.mark.one_rank
@pytest.mark.parametrize("count", [0, 1, 2, 777])
def test_the_transform_of_even_and_uneven_steps(count):
    random = np.random.default_rng(count)
    times = 3 + np.cumsum(np.where(np.arange(count) < 400, 0.01, 0.013))
    samples = random.normal(size=(count, 2))
    direct = np.exp(-2j * np.pi * np.outer(BAND, times)) @ samples
    assert dft(times, samples, BAND) == approx(direct, 0, 1e-10)


def test_a_low_band_on_a_small_structure_with_a_slow_decay():
    mesh, boundaries = line(1, 1, per_length=3)
    frequencies = np.linspace(4e-4, 0.04, 30)
    sheet = si.Impedance(plane(mesh, 0, 1), capacitance=300.0)
    S = si.s_parameters(mesh, frequencies, [*boundaries, sheet], max_time=500)[:, 0, 0]
    omega = 2 * np.pi * frequencies
    assert approx((1 - 300j * omega) / (1 + 300j * omega) * np.exp(-2j * omega), 0, 1e-4) == S


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
@pytest.mark.parametrize("length", [3, pytest.param(12, marks=pytest.mark.study)])
def test_a_guide_whose_cut_off_lies_in_the_band(length, tolerance):
    mesh = rectangle(length, 1, 4 * length, 4)
    half = dolfinx.mesh.locate_entities(mesh, 1, lambda x: (x[0] < 1e-9) & (x[1] < 0.51))
    end = plane(mesh, 0, length)
    walls = [si.PEC(np.setdiff1d(boundary(mesh), np.union1d(half, end))), si.Absorbing(end)]
    assert_rings_down_alike(
        mesh, BAND * 0.7, [si.Port(half, "+y", 0.5), *walls], tolerance, max_time=1e6
    )


@pytest.mark.parametrize(("count", "degree"), [(3, 1), (4, 2), (5, 2)])
def test_ports_side_by_side_give_the_columns_of_single_runs(folder, count, degree):
    mesh = unstructured("plane line", 0.05, "scattered-ghosted")
    mesh.topology.create_connectivity(1, 2)
    walls = dolfinx.mesh.compute_midpoints(mesh, 1, top := plane(mesh, 1, 0.1))[:, 0]
    ports = [si.Port(plane(mesh, 0, x), "+y", 0.1 + x / 5) for x in (0, 0.5, 1)]
    slots = [top[abs(walls - x) < 0.05] for x in (0.2, 0.8)][: count - 3]
    ports += [si.Port(slot, "+x", 0.3) for slot in slots]
    pec = np.setdiff1d(np.union1d(top, plane(mesh, 1, 0)), np.concatenate([top[:0], *slots]))
    options = {"pec": pec, "degree": degree, "conductivity": lambda x: 0.2 * (x[0] > 0.5)}
    S = si.s_parameters(mesh, BAND, ports, checkpoint=folder, **options)
    for port in (1, count - 1):
        alone = si.s_parameters(mesh, BAND, ports, drive=port, **options)
        assert S[..., port - 1] == approx(alone[..., 0], 0, 1e-8)
    assert approx(S.swapaxes(1, 2), 0, 2e-4) == S
    assert approx(si.s_parameters(mesh, BAND, ports, checkpoint=folder, **options), 0, 1e-8) == S


def test_what_cannot_settle_or_resume_says_why(folder):
    mesh, boundaries = line(8, 1, 3, per_length=5)
    with pytest.raises(RuntimeError, match=r"not settled by t = 2.*pulse lasts until"):
        si.s_parameters(mesh, BAND, boundaries, max_time=2)
    with pytest.raises(RuntimeError, match="echo is under way"):
        si.s_parameters(mesh, BAND, boundaries, max_time=12, checkpoint=folder)
    with pytest.raises(ValueError, match="only one of the two sweeps was given a fraction"):
        si.s_parameters(mesh, BAND, boundaries, fraction=1e-6, checkpoint=folder)
    for tolerance in (0, 1, np.nan):
        with pytest.raises(ValueError, match="tolerance must be"):
            si.s_parameters(mesh, BAND, boundaries, tolerance=tolerance)


def test_a_ports_spectrum_is_its_fourier_integral():
    mesh, (port, *plates) = line(1, 1, per_length=12)
    port.waveform = lambda t: np.exp(-((t - 4) ** 2))
    wave = si.MaxwellSolver(mesh, boundaries=[port, *plates], degree=2)
    with pytest.raises(ValueError, match="fewer than two steps"):
        wave.ports[1].spectrum(0.1)
    wave.run(5.0)
    with pytest.warns(UserWarning, match="not rung down"):
        wave.ports[1].spectrum(0.1)
    wave.run(11.0)
    with pytest.warns(UserWarning, match="weak at the frequency 2"):
        wave.ports[1].spectrum([0.1, 2])
    with pytest.raises(ValueError, match="does not resolve the frequency 1e"):
        wave.ports[1].spectrum(1e9)
    spectrum, omega = wave.ports[1].spectrum([0.1, 0.3]), np.array([0.2, 0.6]) * np.pi
    assert spectrum.incident == approx(np.sqrt(np.pi) * np.exp(-(omega**2) / 4 - 4j * omega), 1e-6)
    assert spectrum.impedance == approx(WIDTH / (1j * np.tan(omega)), 1e-3)
