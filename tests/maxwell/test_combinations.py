"""Every source, medium, boundary and monitor with every other, on a line that has a closed form.

A wave between two plates starts near x = 0, crosses a slab from 1 to 1.5, and meets an end at 2.
Lengths are in centimetres, and all else is in SI units.
"""

import contextlib
import functools
import itertools

import numpy as np
import pytest
from meshes import build, plane
from scipy.constants import c, epsilon_0, mu_0
from structures import bricks
from support import approx

import dolfinx_sparseinv as si

CM, ETA = 0.01, mu_0 * c
F0 = c / (2 * CM)
FREQUENCIES, WIDTH, DEPTH = F0 * np.array([0.8, 1.0, 1.25]), 0.1 * CM, 2.0

SOURCES = ["port", "pair", "varying", "dipole", "plane wave", "initial field"]
MEDIA = ["dielectric", "magnetic", "lossy", "Debye", "Drude", "Lorentz", "sheet"]
ABSORBERS = ["absorbing", "matched", "passive"]
ENDS = ["pec", "magnetic wall", "impedance", "port", *ABSORBERS]
EVENTS = ["none", "local steps", "update", "reset", "stops"]


@functools.cache
def line(dim, degree, has_start, has_end):
    cuts = [-DEPTH] * has_start + [0, 0.3, 0.4, 1, 1.5, 2] + [2 + DEPTH] * has_end
    points, cells = bricks([cuts, [0, 0.1], [0, 0.1]][:dim], {1: 0.035, 2: 0.1}[degree])
    return build(points * CM, cells, "slabs-ghosted")


def medium_of(kind, mesh, end):
    """The solver's arguments, and the relative permittivity, permeability and sheet admittance."""
    x = FREQUENCIES / F0

    def inside(p):
        return (p[0] > CM) & (p[0] < end * CM)

    return {
        "dielectric": ({"permittivity": lambda p: epsilon_0 * (1 + inside(p))}, 2, 1, 0),
        "magnetic": ({"permeability": lambda p: mu_0 * (1 + inside(p))}, 1, 2, 0),
        "lossy": (
            {"conductivity": lambda p: 0.3 * 2 * np.pi * F0 * epsilon_0 * inside(p)},
            1 - 0.3j / x,
            1,
            0,
        ),
        "Debye": (
            {"dispersion": si.Debye(inside, 0.1 / (2 * np.pi * F0))},
            1 + 1 / (1 + 0.1j * x),
            1,
            0,
        ),
        "Drude": (
            {"dispersion": si.Drude(inside, 0.4 * F0, 0.3 * F0)},
            1 - 0.16 / (x**2 - 0.3j * x),
            1,
            0,
        ),
        "Lorentz": (
            {"dispersion": si.Lorentz(inside, 3 * F0, F0)},
            1 + 9 / (9 - x**2 + 1j * x),
            1,
            0,
        ),
        "sheet": (
            {"boundaries": [si.Impedance(plane(mesh, 0, CM), 2 * ETA, ETA / (2 * np.pi * F0))]},
            1,
            1,
            0.5 + 1 / (1j * x),
        ),
    }[kind]


def through(reflection, length, permittivity, permeability):
    """A reflection that is referred to the vacuum, as seen through a section of line."""
    index = np.sqrt(permittivity * permeability + 0j)
    step = (permeability / index - 1) / (permeability / index + 1)
    inner = (reflection - step) / (1 - step * reflection)
    inner = inner * np.exp(-4j * np.pi * FREQUENCIES / c * index * length)
    return (inner + step) / (1 + step * inner)


def run_and_compare(dim, degree, source, medium, start, end, event, *, fills=False):
    layers = [kind for kind in (start, end) if kind in ABSORBERS[1:]]
    start = layers[-1] if start in layers else start  # a solver has one layer
    start = "port" if source == "port" else start
    mesh = line(dim, degree, start in layers, end in layers)
    arguments, permittivity, permeability, sheet = medium_of(medium, mesh, 9 if fills else 1.5)
    arguments = {"permittivity": epsilon_0, "permeability": mu_0, "boundaries": []} | arguments
    ohms, pulse = ETA * (1 if dim == 3 else WIDTH), si.Pulse(0.7 * F0, 1.4 * F0)
    first, last, up = plane(mesh, 0, 0.0), plane(mesh, 0, 2 * CM), np.eye(dim)[1]
    pec = [plane(mesh, 1, 0.0), plane(mesh, 1, WIDTH), last[: None if end == "pec" else 0]]
    if absorbing := [
        facets for facets, kind in ((first, start), (last, end)) if kind == "absorbing"
    ]:
        arguments["absorbing"] = np.concatenate(absorbing)
    if start in layers or end in layers:
        is_passive = layers[-1] == "passive"
        arguments["layer"] = si.AbsorbingLayer(lambda p: abs(p[0] - CM) > CM, is_passive)
    if end == "impedance":
        arguments["boundaries"].append(si.Impedance(last, 3 * ETA))
    if end == "port":
        arguments["boundaries"].append(si.Port(last, "+y", ohms / 2))

    def slab(p):
        return np.outer(up, (p[0] > 0.3 * CM) & (p[0] < 0.4 * CM))

    def bump(p):
        return np.outer(up, np.exp(-(((p[0] / CM - 0.45) / 0.15) ** 2)))

    # The phasor, at x = 0, of the wave that each source sends to the right.
    k = 2 * np.pi * FREQUENCIES / c
    of_slab = -ETA * np.sin(0.05 * CM * k) / k * np.exp(0.35j * CM * k)
    if source == "port":
        arguments["boundaries"].append(si.Port(first, "+y", ohms, pulse))
        forward = 1 / WIDTH
    elif source == "pair":  # its waveform does not tell its band
        arguments["current"], forward = (slab, lambda t: pulse(t)), of_slab
    elif source == "varying":
        times = np.linspace(0, pulse.duration, 2000)
        spectrum = np.exp(-1j * c * np.outer(k, times)) @ pulse(times) * times[1]
        arguments["current"], forward = lambda p, t: slab(p) * pulse(t), of_slab * spectrum
    elif source == "dipole":
        arguments["current"] = si.Dipole((0.3 * CM, WIDTH / 3, WIDTH / 3)[:dim], up, pulse)
        forward = -ETA / (2 * WIDTH ** (dim - 1)) * np.exp(0.3j * CM * k)
    elif source == "plane wave":
        arguments["incident"], forward = si.PlaneWave(np.eye(dim)[0], up, pulse), 1.0
    else:
        forward = np.sqrt(np.pi) * 0.075 * CM / c * np.exp(0.45j * CM * k - (0.075 * CM * k) ** 2)

    wave = si.MaxwellSolver(
        mesh,
        pec=np.concatenate(pec),
        degree=degree,
        local_steps=event == "local steps",
        **arguments,
    )
    monitor = si.FieldMonitor(wave, FREQUENCIES)
    if event == "reset":
        wave.run(0.6 * pulse.duration)
        wave.reset()
    if source == "initial field":
        wave.set_fields(E=bump)
    if event == "update":  # while the wave is in the slab and the absorbers
        time = 1.7 * CM / c if source == "initial field" else 0.7 * pulse.duration
        wave.step(round(time / wave.dt))
        wave.update()
    for t in np.linspace(0.1, 1, 7 if event == "stops" else 0) * pulse.duration:
        wave.run(t)
    wave.run(pulse.duration + 40 * CM / c)

    reflection = {"pec": -1, "magnetic wall": 1, "impedance": 0.5, "port": -1 / 3}.get(end, 0)
    if fills:
        impedance = np.sqrt(permeability / permittivity + 0j)
        reflection = (impedance - 1) / (impedance + 1)
    else:
        reflection = through(through(reflection, CM / 2, 1, 1), CM / 2, permittivity, permeability)
    reflection = (2 * reflection - sheet * (1 + reflection)) / (2 + sheet * (1 + reflection))
    points = (
        np.random.default_rng(0).uniform([0.85, 0, 0], [0.95, 0.1, 0.1], (100, 3))[:, :dim] * CM
    )
    ahead = np.exp(-1j * np.outer(points[:, 0], k)).mean(axis=0) * (source != "plane wave")
    back = reflection * np.exp(1j * np.outer(points[:, 0] - 2 * CM, k)).mean(axis=0)
    probe = si.Probe(mesh, points)
    E = np.array([probe(monitor.E(n))[:, 1].mean() for n in range(3)])
    B = np.array([probe(monitor.B(n)).reshape(len(points), -1)[:, -1].mean() for n in range(3)])
    # Over the way there and back, the mesh's error in phase is about (k h)^2 / 24 of 15 radians at
    # degree 1, and less at degree 2. A wall or a passive layer adds the echo of a medium that it
    # cannot match, which gets a warning from 5 % on.
    slack = 0.02 + 0.03 * (fills and end != "matched")
    assert E / forward == approx(ahead + back, 0, slack)
    assert c * B / forward == approx(ahead - back, 0, slack)


def refusal(source, medium):
    if (source, medium) == ("plane wave", "magnetic"):
        return pytest.raises(ValueError, match="plane wave needs one permeability")
    return contextlib.nullcontext()


def pairs():
    """An orthogonal array: any two features meet in some row."""
    for i, j in itertools.product(range(7), repeat=2):
        columns = SOURCES, ABSORBERS, EVENTS
        source, start, event = (
            each[(i + k * j) % 7 % len(each)] for k, each in enumerate(columns, 1)
        )
        yield source, MEDIA[i], start, ENDS[j], event


# A field that was set rings in the highest modes of the mesh, far above the monitored ones.
@pytest.mark.filterwarnings("error::UserWarning", "ignore:the fields have not decayed")
@pytest.mark.parametrize(
    "dim", [2, pytest.param(3, marks=[pytest.mark.study, pytest.mark.one_rank])]
)
@pytest.mark.parametrize(("source", "medium", "start", "end", "event"), list(pairs()))
def test_any_two_features_give_the_closed_form(dim, degree, source, medium, start, end, event):
    with refusal(source, medium):
        run_and_compare(dim, degree, source, medium, start, end, event)


@pytest.mark.parametrize("end", ABSORBERS)
@pytest.mark.parametrize("medium", MEDIA[:-1])
def test_a_medium_that_runs_into_an_absorber(degree, medium, end):
    is_dispersive = medium in ("Debye", "Drude", "Lorentz")
    expectation = contextlib.nullcontext()
    if end == "matched" and is_dispersive:
        expectation = pytest.raises(ValueError, match=r"dispersive medium.*passive=True")
    with expectation:
        run_and_compare(2, degree, "port", medium, "port", end, "none", fills=True)


def test_an_absorbing_wall_says_what_it_cannot_match():
    mesh = line(2, 2, False, False)
    plasma = si.Drude(lambda x: x[0] > CM, 0.65 * F0)
    port = si.Port(plane(mesh, 0, 0.0), "+y", 1.0, si.Pulse(0.7 * F0, 1.4 * F0))
    plates = np.union1d(plane(mesh, 1, 0.0), plane(mesh, 1, WIDTH))
    # The indices are 0.37 at the lowest frequency and 0.79 in the middle.
    with pytest.warns(UserWarning, match="absorbing wall.*about 36% of a wave returns"):
        si.MaxwellSolver(
            mesh,
            epsilon_0,
            mu_0,
            None,
            plates,
            plane(mesh, 0, 2 * CM),
            boundaries=port,
            dispersion=plasma,
        )
