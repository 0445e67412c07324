"""Time stepping and cavity modes, against exact solutions and Nédélec elements."""

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from meshes import PARTITIONS, arrays, boundary, build, plane, unstructured
from support import (
    TENSOR,
    approx,
    constant,
    curl_curl,
    dense,
    distance,
    function,
    gathered,
    mass,
    norm,
    num_cells,
    order,
    space,
    sparse,
    step,
    unconstrained,
    zero_on,
)

import dolfinx_sparseinv as si

OMEGA = np.sqrt(2) * np.pi
EPSILON_0, MU_0 = 8.8541878188e-12, 1.25663706127e-6


def mode(x):
    return np.array([0 * x[0], 0 * x[0], np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])])


def rough(x):
    return np.sin(7 * x[[1, 2, 0]] + 3 * x**2)


def test_energy_and_divergence_hold_over_ten_thousand_steps():
    mesh = unstructured("halves")
    wave = si.MaxwellSolver(mesh, step(9.0), TENSOR, pec=plane(mesh, 1, 0.0))
    wave.set_fields(E=rough)
    start = wave.energy()
    wave.step(10_000)
    assert wave.energy() == approx(start, 1e-10)
    assert norm(mesh, ufl.div(wave.B)) < 1e-11 * norm(mesh, wave.B)
    assert wave.t == approx(10_000 * wave.dt, 1e-14)


@pytest.mark.parametrize("partition", PARTITIONS)
def test_steps_equal_verlet_with_the_assembled_inverse_and_dolfinx_matrices(partition):
    mesh = unstructured("halves", 0.45, partition)
    V, W, walls = space(mesh, "N1curl"), space(mesh, "RT"), plane(mesh, 2, 1.0)
    wave = si.MaxwellSolver(mesh, step(3.0), 2.0, pec=walls)
    wave.set_fields(E=rough, B=lambda x: np.cos(2 * x))
    free = unconstrained(V, walls)
    H = dense(si.assemble_inverse_mass(V, step(3.0), bcs=[zero_on(V, walls)]))[free][:, free]
    C, M = dense(si.exterior_derivative(V))[:, free], dense(mass(W)) / 2
    assert wave.dt_limit == approx(2 / np.sqrt(np.linalg.eigvals(H @ C.T @ M @ C).real.max()), 1e-9)
    e = gathered(function(V, rough)).real[free]
    b = gathered(function(W, lambda x: np.cos(2 * x))).real
    change = wave.dt / 2 * C @ e
    assert wave.energy() == approx(
        (e @ np.linalg.solve(H, e) + (b - change) @ M @ (b + change)) / 2, 1e-11
    )
    for _ in range(20):
        b = b - wave.dt / 2 * C @ e
        e = e + wave.dt * H @ C.T @ M @ b
        b = b - wave.dt / 2 * C @ e
    wave.step(20)
    assert distance(gathered(wave.E)[free], e) < 1e-11
    assert np.allclose(wave.B.x.array, function(W, b).x.array, atol=1e-11)


@pytest.mark.parametrize("conductivity", [1e-3, 1.0, 1e7])
def test_with_loss_the_energy_never_grows(conductivity):
    mesh = unstructured("halves")
    lossless = si.MaxwellSolver(mesh, EPSILON_0, MU_0, pec=plane(mesh, 1, 0.0))
    wave = si.MaxwellSolver(
        mesh,
        EPSILON_0,
        MU_0,
        lambda x: conductivity * (x[0] > 0.5),
        plane(mesh, 1, 0.0),
        plane(mesh, 0, 0.0),
        dt=0.9999 * lossless.dt_limit,
    )
    wave.set_fields(E=rough)
    energies = [wave.energy()]
    wave.run(300 * wave.dt, lambda wave: energies.append(wave.energy()))
    assert np.diff(energies).max() <= 1e-13 * energies[0]
    assert 0 < energies[-1] < 0.95 * energies[0]


@pytest.mark.one_rank
def test_a_mode_converges_to_the_exact_field_and_to_nedelec_leapfrog():
    cells, errors, gaps = [], [], []
    for size in (0.3, 0.16, 0.09):
        mesh = unstructured(size=size)
        wave = si.MaxwellSolver(mesh, pec=boundary(mesh), dt=size / 10)
        wave.set_fields(E=mode)
        V, steps = wave.E.function_space, round(1.2 / wave.dt)
        free, e = unconstrained(V, boundary(mesh)), gathered(wave.E).real
        wave.step(steps)
        x = ufl.SpatialCoordinate(mesh)
        shape = ufl.as_vector([0, 0, ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])])
        phase = fem.Constant(mesh, dolfinx.default_scalar_type(OMEGA * wave.t))
        electric = norm(mesh, wave.E - ufl.cos(phase) * shape)
        magnetic = norm(
            mesh,
            wave.B
            + ufl.sin(phase) * ufl.as_vector([shape[2].dx(1), -shape[2].dx(0), 0]) / float(OMEGA),
        )

        solve = scipy.sparse.linalg.factorized(sparse(mass(V))[free][:, free].tocsc())
        K = sparse(curl_curl(V))[free][:, free]
        rate = -wave.dt / 2 * solve(K @ e[free])
        for _ in range(steps):
            e[free] += wave.dt * rate
            rate -= wave.dt * solve(K @ e[free])
        cells.append(num_cells(mesh))
        errors.append([electric, magnetic])
        gaps.append(norm(mesh, wave.E - function(V, e)))
    orders = [order(each, cells) for each in (*np.transpose(errors), gaps)]
    print("orders of E, of B, and of the gap to Nédélec:", orders)
    assert min(orders) > 0.95


def test_reported_fields_are_second_order_in_time_and_run_ends_on_time():
    mesh = unstructured(size=0.5)

    def fields(dt):
        current = (mode, lambda t: np.cos(3 * t))
        wave = si.MaxwellSolver(
            mesh, conductivity=step(2.0), absorbing=plane(mesh, 0, 1.0), current=current, dt=dt
        )
        wave.set_fields(E=rough, B=(0, 1, 0))
        wave.run(0.2137)
        wave.run(0.7 + dt / 3)
        assert wave.t == 0.7 + dt / 3
        return wave

    def errors(dt):
        coarse, fine = fields(dt), fields(dt / 16)
        fine.run(coarse.t)
        gaps = [norm(mesh, coarse.E - fine.E), norm(mesh, coarse.B - fine.B)]
        return np.array([*gaps, abs(coarse.energy() - fine.energy())])

    assert np.all(errors(0.02) / errors(0.005) > 12)


def test_stopping_between_steps_does_not_disturb_the_run():
    mesh = unstructured()
    straight, halting = (si.MaxwellSolver(mesh, pec=boundary(mesh)) for _ in range(2))
    for wave in (straight, halting):
        wave.set_fields(E=mode)
    held, start, times = halting.E, halting.energy(), []
    straight.run(2.0, lambda wave: times.append(wave.t), every=5)
    for until in np.linspace(0.01, 2.0 - 3 * halting.dt, 131):
        halting.run(until)
    halting.step(3)
    assert distance(gathered(held), gathered(straight.E)) < 1e-10
    assert halting.energy() == approx(start, 1e-12)
    assert times == approx([*np.arange(5, 2 / straight.dt, 5) * straight.dt, 2.0], 1e-12)


@pytest.mark.parametrize("conductivity", [0.4, (0.7, 0.1, 0.4)])
@pytest.mark.one_rank
def test_a_lossy_cavity_decays_at_the_analytic_rate(conductivity):
    errors, periods = [], 3 * 2 * np.pi / np.sqrt(OMEGA**2 - 0.1**2)
    for size in (0.16, 0.08):
        mesh = unstructured(size=size)
        wave = si.MaxwellSolver(mesh, 2.0, 0.5, conductivity, pec=boundary(mesh))
        wave.set_fields(E=mode)
        start = wave.energy()
        wave.run(periods)
        errors.append(abs(np.log(start / wave.energy()) / periods / (0.4 / 2.0) - 1))
    print("errors in the rate of decay:", errors)
    assert errors[1] < min(0.01, errors[0])


def test_a_uniform_current_charges_an_open_box_uniformly():
    mesh, density = unstructured(partition="one-empty"), np.array([1.0, 2.0, -1.0])
    expected = gathered(function(space(mesh, "N1curl"), constant(-density * 0.5**2 / 2 / 4)))
    halves = [(density / 2, lambda t: t), (constant(density / 2), lambda t: t)]
    for current in ((density, lambda t: t), halves, lambda x, t: t * constant(density)(x)):
        wave = si.MaxwellSolver(mesh, 4.0, current=current, dt=0.025)
        wave.run(0.5)
        assert distance(gathered(wave.E), expected) < 1e-11
    for current in (
        function(space(mesh, "RT"), constant(density / 4)),
        lambda x, factor=0.25: factor * constant(density)(x),
    ):
        steady = si.MaxwellSolver(mesh, 4.0, current=current)
        steady.run(0.5)
        assert distance(gathered(steady.E), expected) < 1e-11


def pulse_in_a_guide(permittivity, start, until, places, ends_absorb=True):
    """A plane pulse between plates, and E_z over time at some places along it."""
    mesh = unstructured("guide", 0.06)
    plates, ends = (
        np.concatenate([plane(mesh, axis, at) for at in (0, far)])
        for axis, far in ((2, 0.15), (0, 6))
    )
    wave = si.MaxwellSolver(mesh, permittivity, pec=plates, absorbing=ends if ends_absorb else None)
    index = 1.0 if callable(permittivity) else np.sqrt(np.broadcast_to(permittivity, 3)[2])

    def shape(x):
        return np.exp(-(((x[0] - start) / 0.4) ** 2))

    wave.set_fields(E=lambda x: (0, 0, shape(x)), B=lambda x: (0, -index * shape(x), 0))
    across = np.random.default_rng(0).random((20, 2)) * 0.15
    probe, record = si.Probe(mesh, [[x, y, z] for x in places for y, z in across]), []
    wave.run(
        until,
        lambda wave: record.append(
            [wave.t, *probe(wave.E).real[:, 2].reshape(-1, 20).mean(axis=1)]
        ),
        every=4,
    )
    return np.array(record)


def test_a_dielectric_step_has_fresnels_amplitudes():
    t, before, behind = pulse_in_a_guide(step(4.0, at=3.0), 1.5, 4.2, [1.5, 3.8]).T
    print("Fresnel:", before[t > 2].min(), behind.max())
    assert before[t > 2].min() == approx(-1 / 3, 0.02)
    assert behind.max() == approx(2 / 3, 0.02)


@pytest.mark.parametrize(("permittivity", "until"), [(1.0, 4.0), ((1, 2, 4), 8.0)])
def test_the_absorbing_boundary_reflects_under_two_per_cent(permittivity, until):
    t, field = pulse_in_a_guide(permittivity, 4.5, until, [4.5]).T
    print("reflected:", np.abs(field[t > until / 2]).max())
    assert np.abs(field[t > until / 2]).max() < 0.02


@pytest.mark.one_rank
def test_a_magnetic_wall_reflects_it_all():
    t, field = pulse_in_a_guide(1.0, 4.5, 4.0, [4.5], ends_absorb=False).T
    assert field[t > 2].max() == approx(1, 0.02)


def test_nothing_crosses_a_conducting_sheet():
    mesh = unstructured("halves", 0.25, "slabs-ghosted")
    wave = si.MaxwellSolver(
        mesh, pec=plane(mesh, 0, 0.5), current=(lambda x: rough(x) * (x[0] < 0.5), np.sin)
    )
    wave.run(3.0)
    right = function(space(mesh, "DG"), lambda x: 1.0 * (x[0] > 0.5))
    assert norm(mesh, right * wave.E) < 1e-13 * norm(mesh, wave.E)


@pytest.mark.parametrize("partition", PARTITIONS)
def test_a_lossy_driven_run_gives_the_serial_answer(partition):
    numbers = []
    for mesh in (
        unstructured("halves", partition=partition),
        build(*arrays("halves", 0.35), comm=MPI.COMM_SELF),
    ):
        wave = si.MaxwellSolver(
            mesh,
            step(2.0),
            1.0,
            step(0.0),
            plane(mesh, 1, 0.0),
            plane(mesh, 0, 1.0),
            (rough, np.cos),
        )
        wave.run(1.0)
        numbers.append(
            [wave.dt, wave.energy(), *si.Probe(mesh, [0.5, 0.5, 0.5])(wave.E), norm(mesh, wave.B)]
        )
    assert numbers[0] == approx(numbers[1], 1e-8)


def test_a_time_series_holds_each_frame(folder):
    mesh = unstructured()
    wave = si.MaxwellSolver(mesh, current=(0, 0, -1), dt=0.05)
    series = si.TimeSeries(folder / "wave.pvd")
    wave.run(0.2, lambda wave: series.write(wave.t, {"E": wave.E}), every=2)
    assert 'timestep="0.1" file="wave_00000.vtu"' in (folder / "wave.pvd").read_text()
    assert np.allclose(meshio.read(folder / "wave_00001.vtu").cell_data["E"][0], [0, 0, 0.2])


def test_bad_input():
    mesh = unstructured("halves", 0.5)
    wave, left = si.MaxwellSolver(mesh), plane(mesh, 0, 0.0)
    for attempt, cause in [
        (lambda: si.MaxwellSolver(mesh, dt=1.001 * wave.dt_limit), "stability limit"),
        (lambda: si.MaxwellSolver(mesh, dt=0), "dt must be positive"),
        (lambda: si.MaxwellSolver(mesh, conductivity=-1), "conductivity is not positive"),
        (lambda: si.MaxwellSolver(mesh, permeability=0), "permeability is not positive"),
        (lambda: si.MaxwellSolver(mesh, pec=left, absorbing=left), "two boundaries"),
        (lambda: si.MaxwellSolver(mesh, absorbing=plane(mesh, 0, 0.5)), "not on the boundary"),
        (
            lambda: si.MaxwellSolver(mesh, current=(rough, lambda t: np.nan if t > 0.2 else 0)).run(
                1
            ),
            "waveform",
        ),
        (
            lambda: wave.set_fields(E=lambda x: np.where(x.sum(axis=0) > 2.5, np.nan, x)),
            "E is not finite",
        ),
        (lambda: wave.set_fields(B=1.0), "shape"),
        (lambda: wave.run(-1.0), "before the present"),
        (lambda: wave.step(-1), "at least 0"),
        (lambda: si.Probe(mesh, [2, 0, 0]), "outside"),
        (lambda: si.cavity_modes(mesh, 0), "at least 1"),
    ]:
        with pytest.raises(ValueError, match=cause):
            attempt()
