"""What must hold for any draw of several features at once."""

import numpy as np
import pytest
import ufl
from disguises import Disguise, random_tensor
from dolfinx import fem
from scipy.constants import c, epsilon_0, mu_0
from support import approx, distance, function, gathered

import dolfinx_sparseinv as si

seeds = pytest.mark.parametrize("seed", range(10))
formulations = pytest.mark.parametrize("formulation", ["dsp", "mh", "sp"])
dimensions = pytest.mark.parametrize("dim", [2, 3])
# The draws are not meant to be well resolved, nor their ports well made.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def is_curved(seed, degree):
    return degree == 2 and seed % 2 == 1


def electrodes_of(shape, rng, sigma=1.0):
    """Two terminals, perhaps with contacts and a floating sheet between them."""
    contacts = rng.uniform(0.05, 1, 3) * (rng.random(3) < 0.5) * shape.unit / sigma
    half = shape.plain(lambda x: (abs(x[0] - 1) < 1e-9) | ((abs(x[1]) < 1e-9) & (x[0] > 0.499)))
    electrodes = {
        "a": si.Potential(shape.side(0, 0), 1.0, contacts[0]),
        "b": si.Potential(half, 0.0, contacts[1]),
    }
    if rng.random() < 0.5:
        electrodes["b"].facets = shape.side(0, 1)
        electrodes["sheet"] = si.Floating(shape.side(0, 0.5), 0.0, contacts[2])
    return electrodes


def steady_answers(shape, seed, formulation, degree, sigma):
    rng, dim, L = np.random.default_rng(seed), shape.dim, shape.unit
    amperes, has = sigma * L ** (dim - 2), rng.random(6) < 0.6
    tensors = [sigma * random_tensor(rng, dim) * each for each in (1, rng.choice([1, 30, 1e6]))]
    boundaries = electrodes_of(shape, rng, sigma)
    if has[0]:
        boundaries["top"] = si.Flux(shape.side(1, 1), shape.plain(lambda x: sigma / L * x[0]))
    # One point lies between the materials, and one on a vertex of the boundary.
    points = np.vstack([rng.uniform(0.1, 0.9, (3, dim)), [0.5, 1, 1][:dim]])
    points[0, 0] = 0.5
    source = [si.PointSource(shape.place(points), amperes * rng.normal(size=4) * has[1])]
    source.append(shape.plain(lambda x: has[2] * sigma / L**2 * (1 + x[1])))
    gravity = shape.turn @ rng.normal(size=dim) / L
    with si.PoissonProblem(
        shape.mesh,
        shape.halves(*tensors),
        boundaries,
        source,
        formulation,
        degree=degree,
        reaction=shape.plain(lambda x: has[3] * sigma / L**2 * (1 + x[0])),
        impressed=gravity if has[4] else None,
    ) as problem:
        solution = problem.solve()
    probes = shape.place(np.vstack([rng.uniform(0, 1, (5, dim)), points[0]]))
    return [
        np.array([*solution.currents.values()]) / amperes,
        np.array([solution.power / amperes]),
        solution.potential_at(probes),
        solution.flux_at(probes) @ shape.turn * L / sigma,
    ]


@seeds
@formulations
@dimensions
def test_a_steady_answer_ignores_numbering_units_motion_and_ranks(seed, formulation, degree, dim):
    curved = is_curved(seed, degree)
    plain = steady_answers(Disguise(dim, curved), seed, formulation, degree, 1.0)
    other = steady_answers(Disguise(dim, curved, seed), seed, formulation, degree, 5.8e7)
    # The solver promises six digits at a high contrast.
    for found, expected in zip(other, plain, strict=True):
        assert distance(found, expected) < 1e-6


@seeds
@pytest.mark.parametrize(("formulation", "degree"), [("dsp", 2), ("mh", 2), ("sp", 1), ("sp", 2)])
@dimensions
def test_a_point_source_and_a_probe_are_reciprocal(seed, formulation, degree, dim):
    """At degree 1, ``dsp`` and ``mh`` are so only to their discretisation error."""
    rng, shape = np.random.default_rng(seed), Disguise(dim, is_curved(seed, degree), seed)
    sigma = shape.halves(random_tensor(rng, dim), random_tensor(rng, dim) * rng.choice([1, 1e3]))
    ground = {"ground": si.Potential(shape.side(0, 0), 0.0, shape.unit)}
    a, b = shape.place(rng.uniform(0, 1, (2, dim)))
    with si.PoissonProblem(shape.mesh, sigma, ground, None, formulation, degree=degree) as problem:
        there = problem.solve(source=si.PointSource(a)).potential_at(b)
        assert problem.solve(source=si.PointSource(b)).potential_at(a) == approx(there, 1e-7)


@seeds
@dimensions
def test_bounds_from_two_meshes_of_one_geometry_overlap(seed, degree, dim):
    found = []
    for size, disguise in ((1.0, None), (0.1 if dim == 2 else 0.3, seed)):
        rng = np.random.default_rng(seed)
        shape = Disguise(dim, is_curved(seed, degree), disguise, size)
        sigma = shape.halves(
            random_tensor(rng, dim), random_tensor(rng, dim) * rng.choice([1, 1e4])
        )
        with si.PoissonProblem(
            shape.mesh, sigma, electrodes_of(shape, rng), degree=degree
        ) as problem:
            found.append(np.array(problem.bounds()) / shape.unit ** (dim - 2))
    (coarse_low, coarse_high), (low, high) = found
    assert max(coarse_low, low) < min(coarse_high, high)
    assert high - low < coarse_high - coarse_low


@seeds
@formulations
@dimensions
def test_a_uniform_temperature_stays_uniform(seed, formulation, degree, dim):
    rng, shape = np.random.default_rng(seed), Disguise(dim, seed % 2 == 1, seed)
    mesh, L, dt = shape.mesh, shape.unit, 10 ** rng.uniform(-4, 0) * shape.unit**2
    offset = (ufl.SpatialCoordinate(mesh) - ufl.as_vector(shape.place(np.full(dim, 0.4)))) / L
    square = ufl.real(ufl.dot(offset, offset))
    capacity = [
        ufl.conditional(square < 0.1, 4.0, 1.0),
        ufl.exp(-9 * square),
        function(fem.functionspace(mesh, ("P", 2)), shape.plain(lambda x: 2 + np.sin(5 * x[0]))),
        3.0,
    ][seed // 2 % 4]
    room = {"room": si.Potential(shape.side(0, 0), 293.0, rng.choice([0, L]))} if seed % 3 else {}
    sigma, u = shape.halves(np.eye(dim), random_tensor(rng, dim) * 400), 293.0
    with si.PoissonProblem(
        mesh, sigma, room, None, formulation, degree=degree, reaction=capacity / dt
    ) as heat:
        for _ in range(3):
            u = heat.solve(source=capacity * u / dt).potential
    assert gathered(u) == approx(293.0, 1e-7)


def passive_structure(shape, seed, degree, *, is_si, drive=None, dt=None):
    """A solver with two ports and a draw of all that is passive, and its units of time and ohms."""
    rng, dim, L = np.random.default_rng(seed), shape.dim, shape.unit
    epsilon, mu, second = (epsilon_0, mu_0, L / c) if is_si else (1.0, 1.0, L)
    eta, has = np.sqrt(mu / epsilon), rng.random(7) < 0.5
    ohms, pulse = eta * L ** (3 - dim), si.Pulse(0.2 / second, 1 / second)
    ports = [
        si.Port(
            shape.side(0, x),
            shape.turn[:, 1],
            ohms * rng.uniform(0.5, 2),
            pulse if x == drive else None,
        )
        for x in (0, 0.5)
    ]
    right, left = shape.plain(lambda x: x[0] > 0.5), shape.plain(lambda x: x[0] < 0.5)
    poles = [si.Drude(right, 0.3 / second, 0.1 / second), si.Debye(left, 0.2 * second, epsilon)]
    poles.append(si.Lorentz(right, 2 / second, 0.0, epsilon / 2))
    arguments = {
        "permittivity": shape.halves(*(epsilon * random_tensor(rng, dim) for _ in range(2))),
        "permeability": shape.plain(lambda x: mu * (1 + has[0] * (x[0] > 0.5))),
        "dispersion": [pole for pole in poles if rng.random() < 0.4],
        "pec": shape.side(1, 0),
    }
    if has[1]:
        arguments["conductivity"] = shape.halves(
            0 * np.eye(dim), random_tensor(rng, dim) / (eta * L)
        )
    if has[2]:
        arguments["absorbing"] = shape.side(1, 1)
    elif has[3]:
        ports.append(si.Impedance(shape.side(1, 1), eta, eta * second, second / eta))
    if has[4] or has[5]:
        ragged = shape.plain(lambda x: x[0] > 0.5 + 0.31 * has[4] * x[1] ** 2)
        arguments["layer"] = si.AbsorbingLayer(ragged, passive=True)
    local_steps = bool(has[6]) and dt is None  # which cells take them may follow the rounding
    wave = si.MaxwellSolver(
        shape.mesh,
        boundaries=ports,
        degree=degree,
        local_steps=local_steps,
        dt=dt and dt * second,
        **arguments,
    )
    return wave, second, ohms


@seeds
@dimensions
def test_a_passive_run_never_gains_energy(seed, degree, dim):
    shape = Disguise(dim, is_curved(seed, degree), seed)
    wave, _, _ = passive_structure(shape, seed, degree, is_si=True)
    rng = np.random.default_rng(seed)
    wave.E.x.array[:] = rng.normal(size=len(wave.E.x.array)) * shape.unit
    wave.B.x.array[:] = rng.normal(size=len(wave.B.x.array)) * shape.unit ** (2 * dim - 4) / c
    energies = [wave.energy()]
    wave.run(150 * wave.dt, lambda wave: energies.append(wave.energy()))
    assert np.diff(energies).max() < 1e-12 * energies[0]
    assert 0 < energies[-1] < energies[0]


@seeds
@dimensions
def test_signals_are_reciprocal_and_ignore_numbering_units_motion_and_ranks(seed, degree, dim):
    plain, other = (Disguise(dim, is_curved(seed, degree), each) for each in (None, seed))
    dt, received = 0.01 / degree, []
    for shape, drive in ((plain, 0), (other, 0), (other, 0.5)):
        wave, _, _ = passive_structure(
            shape, seed, degree, is_si=shape is other, drive=drive, dt=dt
        )
        wave.step(round(7 / dt))
        source, receiver = wave.ports.values() if drive == 0 else reversed(wave.ports.values())
        received.append(receiver.voltage * np.sqrt(source.resistance / receiver.resistance))
    assert abs(received[0]).max() > 0.01
    assert distance(received[1], received[0]) < 1e-7
    assert distance(received[2], received[1]) < 1e-10
