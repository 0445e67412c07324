"""Waves in periodic cells: Bloch modes, plane waves through ports, and open monitors."""

import dolfinx
import lattices
import numpy as np
import pytest
import ufl
from dolfinx import fem
from lattices import HEXAGONAL, SKEW, Cell, in_cells
from meshes import COMM, PARTITIONS, boundary
from scipy.constants import c, epsilon_0, mu_0
from scipy.optimize import brentq, newton
from support import approx

import dolfinx_sparseinv as si

#: The dimension, and the polarisation.
KINDS = [(2, "in-plane"), (2, "out-of-plane"), (3, "in-plane")]
kinds = pytest.mark.parametrize(("dim", "polarization"), KINDS)


@kinds
@pytest.mark.parametrize("partition", PARTITIONS)
def test_an_empty_lattice_has_plane_waves(dim, polarization, degree, partition):
    n = {(2, 1): 20, (2, 2): 7, (3, 1): 8, (3, 2): 3}[dim, degree]
    cell = Cell((n,) * dim, SKEW, partition, order=degree, wave=0.02)
    k, copies = np.array([1.3, -0.7, 0.4])[:dim], dim - 1
    options = {"degree": degree, "polarization": polarization, "permittivity": 4.0}
    found = si.resonances(cell.mesh, 2 * copies, None, k, boundaries=cell.sides(), **options)
    exact = cell.wavenumbers(k)[:2].repeat(copies) / (4 * np.pi)
    assert found.frequencies == approx(exact, 0.01 if dim == 2 else 0.04)
    assert np.isinf(found.Q).all()
    points = np.array([[0.3, 0.4, 0.5], [0.85, 0.15, 0.2]])[:, :dim] @ cell.vectors
    for mode in found.modes[:copies]:
        here, there = np.reshape(si.Probe(cell.mesh, points)(mode), (2, -1))
        assert np.linalg.norm(here) ** -2 == approx(4 * np.linalg.det(cell.vectors), 0.15)
        assert there == approx(here * np.exp(-1j * k @ (points[1] - points[0])), 0, 0.1)


@kinds
@pytest.mark.parametrize("partition", PARTITIONS)
@pytest.mark.parametrize("loss", ["none", "metal", "tangent", "conductivity", "pole"])
def test_bloch_waves_are_the_modes_of_three_periods(dim, polarization, degree, loss, partition):
    """The cell is one cell long, or two; and no mirror turns the wave along k into its reverse."""
    found = {}
    for periods, turns in ((3, 0), (1, 0), (1, 1)):
        cell = Cell(
            (4 - dim, 3, 1)[:dim], SKEW, partition, order=degree, wave=0.03, periods=periods
        )
        walls = np.concatenate([cell.plane(1, 0), cell.plane(1, 1)])
        wall = si.Metal(walls, 1e7) if loss == "metal" else si.PEC(walls)
        options = {"degree": degree, "polarization": polarization, "edge_correction": False}
        options["permittivity"] = in_cells(cell, lambda s: 1 + 3 * (s[0] % 1) * s[1])
        lower = lambda x, cell=cell: cell.coordinates(x)[1] < 1 / 3  # noqa: E731
        if loss == "conductivity":
            options["conductivity"] = in_cells(cell, lambda s: 0.8 * (s[0] % 1 + s[1] < 0.8))
        media = {"tangent": si.LossTangent(lower, 1e-4), "pole": si.Lorentz(lower, 2.0, 1.0, 3.0)}
        sides = list(cell.sides([0, 2][: dim - 1]).values())
        options |= {"boundaries": [wall, *sides], "media": media.get(loss)}
        k = np.linalg.pinv(cell.vectors[::2])[:, 0] * 2 * np.pi / 3 * turns
        found[periods, turns] = si.resonances(
            cell.mesh, 4 if periods > 1 else 3, None, k, **options
        )
    whole, parts = found[3, 0], [found[1, 0], found[1, 1], found[1, 1]]
    frequencies = np.concatenate([each.frequencies for each in parts])
    Q = np.concatenate([each.Q for each in parts])
    order = np.argsort(frequencies * np.hypot(1, 0.5 / Q))[:4]  # the lowest in the complex plane
    order = order[np.argsort(frequencies[order])]
    assert whole.frequencies == approx(frequencies[order], 1e-6)
    assert approx(1 / Q[order], 1e-3) == 1 / whole.Q


@pytest.mark.parametrize("polarization", ["in-plane", "out-of-plane"])
@pytest.mark.parametrize("phase", [0.02, 1.0, np.pi, 2 * np.pi - 0.05, 2 * np.pi])
def test_a_bragg_stack_has_its_bands(phase, polarization):
    period, cell = 4e-7, Cell((16, 1), np.diag([4e-7, 2e-8]))
    epsilon = in_cells(cell, lambda s: epsilon_0 * np.where(s[0] < 0.25, 9.0, 1.0))
    options = {"permittivity": epsilon, "permeability": mu_0, "polarization": polarization}
    found = si.resonances(
        cell.mesh, 2, None, (phase / period, 0), boundaries=cell.sides(), **options
    )
    turns = 2 * np.pi * found.frequencies * period / c * 0.75  # of each layer
    if phase == 2 * np.pi:  # the lowest band is static there, and the second gap is closed
        assert turns == approx([np.pi, np.pi], 1e-3)
    else:
        first = brentq(lambda a: np.cos(a) ** 2 - 5 / 3 * np.sin(a) ** 2 - np.cos(phase), 0, 1.5)
        assert turns == approx([first, np.pi - first], 1e-3)


#: From MPB 1.12 at a resolution of 512, for rods of radius 0.2 and permittivity 8.9 at k = X.
RODS = {
    "out-of-plane": [0.27471, 0.44252, 0.63596, 0.77224],
    "in-plane": [0.41756, 0.46169, 0.70122, 0.85499],
}


@pytest.mark.parametrize("polarization", RODS)
def test_a_square_lattice_of_rods(polarization, folder):
    data = lattices.with_inclusion(folder / "a.msh", 0.2, 0.07)
    options = {"permittivity": data.material({1: 1.0, 2: 8.9}), "polarization": polarization}
    found = si.resonances(
        data.mesh, 4, None, (np.pi, 0), boundaries=lattices.tagged_sides(data), **options
    )
    assert found.frequencies == approx(RODS[polarization], 2e-3)


@pytest.mark.filterwarnings("error")
def test_a_slab_over_a_layer_guides_one_wave_and_leaks_another():
    cell = Cell((2, 60), np.diag([0.1, 3.0]))
    epsilon = in_cells(cell, lambda s: np.where(s[1] < 0.1, 9.0, 1.0))
    options = {"permittivity": epsilon, "polarization": "out-of-plane"}
    options |= {"boundaries": cell.sides([0]), "media": si.AbsorbingLayer(lambda x: x[1] > 2)}
    for k, guess in ((12.0, 0.67), (1.0, 0.56 + 0.06j)):

        def mismatch(f, k=k):  # between the slab on its magnetic wall, and the air
            inside, outside = (np.sqrt((2 * np.pi * f * n) ** 2 - k**2 + 0j) for n in (3, 1))
            outside = outside if k < 2 * np.pi * f.real else -1j * np.abs(outside)
            return inside * np.tan(0.3 * inside) - 1j * outside

        exact = newton(mismatch, guess + 0j)
        found = si.resonances(cell.mesh, 1, exact.real, (k, 0), **options)
        assert found.frequencies * (1 + 0.5j / found.Q) == approx([exact], 1e-3)


@pytest.mark.many_steps
def test_the_eddies_of_a_drude_metal_do_not_drown_the_higher_bands():
    cell = Cell((8, 8))
    rod = si.Drude(lambda x: np.abs(x[:2] - 0.5).max(axis=0) < 0.25, 10.0, 0.05)
    lowest, near = (
        si.resonances(cell.mesh, count, near, (1, 0), boundaries=cell.sides(), media=rod)
        for count, near in ((3, None), (3, 0.55))
    )
    assert lowest.frequencies == approx(near.frequencies, 1e-6)


def test_modes_of_one_frequency_are_orthonormal():
    cell = Cell((6, 6), HEXAGONAL)
    options = {"boundaries": cell.sides(), "polarization": "out-of-plane"}
    found = si.resonances(cell.mesh, 2, None, (0, 2 * np.pi / 3**0.5), **options)
    assert found.frequencies == approx([3**-0.5] * 2, 1e-3)
    u = np.array([each.x.array for each in found.modes])
    parts = [fem.Function(found.modes[0].function_space) for _ in range(4)]
    for part, values in zip(parts, [*u.real, *u.imag], strict=True):
        part.x.array[:] = values
    a, b, p, q = parts
    forms = [a * a + p * p, b * b + q * q, a * b + p * q, a * q - p * b]
    sums = [COMM.allreduce(fem.assemble_scalar(fem.form(each * ufl.dx))).real for each in forms]
    assert sums == approx([1, 1, 0, 0], 0, 0.01)


@kinds
@pytest.mark.parametrize("partition", PARTITIONS)
def test_a_wave_comes_round_again(dim, polarization, degree, partition):
    cell = Cell((40 // degree**2, 1, 1)[:dim], np.diag([1, 0.1, 0.1]), partition)
    options = {"degree": degree, "polarization": polarization}
    wave = si.MaxwellSolver(cell.mesh, boundaries=cell.sides(), **options)
    along_y = lambda x: np.outer(np.eye(dim)[1], np.sin(2 * np.pi * x[0]))  # noqa: E731
    if polarization == "out-of-plane":
        wave.set_fields(E=lambda x: -along_y(x)[1], B=along_y)
    else:
        wave.set_fields(E=along_y, B=lambda x: along_y(x)[1] if dim == 2 else along_y(x)[[0, 2, 1]])
    start, probe = wave.energy(), si.Probe(cell.mesh, [0.01, 0.05, 0.05][:dim])
    wave.run(1.26)
    assert wave.energy() == approx(start, 1e-11)
    assert np.sum(probe(wave.E)).real == approx(1 if polarization == "out-of-plane" else -1, 0.03)


def airy(frequencies, indices, thickness):
    """Reflection and transmission of power waves at a slab's two faces."""
    a, n, b = indices
    r, s = (a - n) / (a + n), (n - b) / (n + b)
    delay = np.exp(-2j * np.pi * frequencies * n * thickness)
    return np.array([r + s * delay**2, (1 + r) * (1 + s) * delay * np.sqrt(b / a)]) / (
        1 + r * s * delay**2
    )


def slab(dim, partition="slabs", substrate=1.0, across=1):
    """A cell that is periodic across its last axis, along which it has a slab from 1/3 to 2/3."""
    vectors = SKEW * [0.06, 0.06, 0] + np.diag([0, 0, 1]) if dim == 3 else np.diag([0.06, 1])
    cell = Cell((across, 2, 24)[3 - dim :] if dim == 3 else (across, 24), vectors, partition)
    epsilon = in_cells(cell, lambda s: np.array([1.0, 4.0, substrate])[(3 * s[-1]).astype(int)])
    return cell, list(cell.sides(range(dim - 1)).values()), epsilon


@kinds
@pytest.mark.parametrize("partition", PARTITIONS[1:])
@pytest.mark.parametrize("substrate", [1.0, 2.25])
def test_a_slab_follows_airys_formula(dim, polarization, substrate, partition):
    cell, sides, epsilon = slab(dim, partition, substrate)
    direction = (0.6, 0.8, 0) if dim == 3 else "-z" if polarization == "out-of-plane" else "-x"
    ports = [si.WavePort(cell.plane(dim - 1, end), direction) for end in (0, 1)]
    f = np.linspace(0.2, 0.6, 9)
    S = si.s_parameters(
        cell.mesh, f, ports + sides, permittivity=epsilon, polarization=polarization
    )
    leads = np.exp(-2j * np.pi * np.outer([2, 1 + substrate**0.5], f) / 3)
    assert approx(airy(f, (1, 2, substrate**0.5), 1 / 3) * leads, 0, 1e-3) == S[:, :, 0].T


@pytest.mark.many_steps
def test_a_birefringent_slab_turns_the_polarisation():
    cell, sides, _ = slab(3)
    inside = lambda x: np.abs(x[2] - 0.5) < 1 / 6  # noqa: E731
    epsilon = lambda x: np.array([1 + 3 * inside(x), 1 + 0 * x[0], 1 + 0 * x[0]])  # noqa: E731
    ports = [si.WavePort(cell.plane(2, end), (1, 1, 0), modes=2) for end in (0, 1)]
    f = np.array([0.3, 0.5])
    S = si.s_parameters(cell.mesh, f, ports + sides, permittivity=epsilon, drive=1)
    slow, fast = (airy(f, (1, n, 1), 1 / 3)[1] * np.exp(-4j * np.pi * f / 3) for n in (2, 1))
    # The second mode lies along x less its part along the first.
    assert approx(np.array([slow + fast, slow - fast]) / 2, 0, 1e-3) == S[:, 2:, 0].T


@pytest.mark.parametrize("partition", PARTITIONS[1:])
def test_plates_along_one_period_are_a_line_and_a_guide_may_feed_an_array(partition):
    cell = Cell((1, 2, 8), np.diag([0.3, 0.1, 1.0]), partition)
    plates = si.PEC(np.concatenate([cell.plane(1, 0), cell.plane(1, 1)]))
    ports = [si.WavePort(cell.plane(2, 0), waveform=si.Pulse(0.2, 0.4))]
    wave = si.MaxwellSolver(cell.mesh, boundaries=[*ports, plates, *cell.sides([0]).values()])
    assert wave.ports[1].mode.impedance([0.3]) == approx([1 / 3], 1e-9)

    # Thin plates of the period a, with E across them, reflect nothing at their open ends.
    cell = Cell((4, 16), np.diag([0.4, 2.0]), partition)
    walls = si.PEC(lambda x: np.isclose(np.abs(x[0] - 0.2), 0.1) & (x[1] < 1.01))
    feed = si.WavePort(lambda x: (x[1] == 0) & (np.abs(x[0] - 0.2) < 0.11))
    others = si.Absorbing(lambda x: (x[1] == 0) & (np.abs(x[0] - 0.2) > 0.09))
    boundaries = [si.WavePort(cell.plane(1, 1)), feed, walls, others, *cell.sides([0]).values()]
    S = si.s_parameters(cell.mesh, [0.3], boundaries)
    assert np.abs(S[0, :, 0]) ** 2 == approx([0, 0.5], 0, 1e-3)


@pytest.mark.parametrize("partition", PARTITIONS[1:])
def test_a_dipole_on_a_side_is_shared_by_the_cells_of_both(degree, partition):
    cell, energies = Cell((4, 4), partition=partition), []
    for shift, x in ((0.25, 0.25), (0, 0), (0, 1)):
        epsilon = in_cells(cell, lambda s, shift=shift: 1 + 3 * ((s[0] - shift) % 1 < 0.5))
        options = {"sources": si.Dipole((x, 0), "+x", np.sin), "degree": degree, "dt": 0.01}
        wave = si.MaxwellSolver(cell.mesh, epsilon, boundaries=cell.sides(), **options)
        wave.run(0.5)
        energies.append(wave.energy())
    assert energies[1:] == approx(energies[:1] * 2, 1e-10)


@pytest.mark.filterwarnings("error")
def test_a_lumped_port_may_fill_a_period_but_not_straddle_a_side():
    cell = Cell((4, 8), np.diag([0.2, 1.0]))
    others = [*cell.sides([0]).values(), *(si.WavePort(cell.plane(1, end)) for end in (0, 1))]
    sheet = si.Port(cell.plane(1, 0.5), "+x", 0.2 / 2)  # Wheeler's, between two half-spaces
    assert si.s_parameters(cell.mesh, [0.2], [sheet, *others])[0, 0, 0] == approx(0, 0, 1e-3)
    gap = si.Port(lambda x: np.isclose(x[1], 0.5) & (np.abs(x[0] - 0.1) > 0.04), "+x", 0.1)
    with pytest.raises(ValueError, match="port 1 crosses a periodic side"):
        si.s_parameters(cell.mesh, [0.2], [gap, *others])


def strips(partition="slabs"):
    """Conducting strips of half the period, across the middle of a cell and over its seam."""
    cell = Cell((16, 32), np.diag([1.0, 2.0]), partition)
    metal = si.PEC(lambda x: np.isclose(x[1], 1) & (np.abs(x[0] - 0.5) > 0.24))
    return cell, [metal, *cell.sides([0]).values()]


def test_a_grating_of_strips_has_weinsteins_transmission():
    cell, others = strips()
    f, n = np.array([0.3, 0.6, 0.9]), np.arange(1, 20001)[:, None]
    S = si.s_parameters(cell.mesh, f, [si.WavePort(cell.plane(1, end)) for end in (0, 1)] + others)
    theta = (np.arcsin(f / (2 * n - 1)) - np.arcsin(f / (2 * n))).sum(axis=0)
    assert np.abs(S[:, 1, 0]) == approx(np.cos(theta), 3e-3)


@pytest.mark.many_steps
@pytest.mark.parametrize("polarization", ["in-plane", "out-of-plane"])
def test_diffraction_orders_leave_through_more_modes_or_a_layer(polarization):
    cell, others = strips()
    f, options = [1.2, 1.4], {"polarization": polarization}
    ports = [si.WavePort(cell.plane(1, end), modes=3) for end in (0, 1)]
    S = si.s_parameters(cell.mesh, f, ports + others, **options)
    assert (np.abs(S) ** 2).sum(axis=1) == approx(np.ones((2, 6)), 1e-3)
    ports = [si.WavePort(cell.plane(1, end)) for end in (0, 1)]
    with pytest.warns(UserWarning, match="of the power leaves in"):
        assert si.s_parameters(cell.mesh, f, ports + others, **options) == approx(
            S[:, ::3, ::3], 0, 1e-3
        )

    cell = Cell((16, 48), np.diag([1.0, 3.0]))
    others = [others[0], *cell.sides([0]).values(), si.WavePort(cell.plane(1, 0))]
    with pytest.warns(UserWarning, match="of the power leaves in"):
        layer = si.AbsorbingLayer(lambda x: x[1] > 2)
        reflection = si.s_parameters(cell.mesh, f, others, media=layer, **options)
    assert reflection[:, 0, 0] == approx(S[:, 0, 0], 0, 3e-3)


@kinds
@pytest.mark.parametrize("partition", PARTITIONS[1:])
def test_an_open_monitor_has_the_transmitted_power(dim, polarization, partition):
    cell, sides, epsilon = slab(dim, partition, 2.25)
    f, up = np.array([0.3, 0.5]), np.eye(dim)[-1]
    ports = [si.WavePort(cell.plane(dim - 1, 0), waveform=si.Pulse(0.2, 0.6))]
    ports += [si.WavePort(cell.plane(dim - 1, 1))]
    options = {"degree": 2, "polarization": polarization}
    wave = si.MaxwellSolver(cell.mesh, epsilon, boundaries=ports + sides, **options)
    heights = [(1 / 6, up), (2 / 3, up), (5 / 6, -up), (1, up), (0, up)]
    monitors = [si.SurfaceMonitor(wave, cell.plane(dim - 1, z), f, normal=n) for z, n in heights]
    wave.ring_down()
    power = np.abs(airy(f, (1, 2, 1.5), 1 / 3)[1]) ** 2 / 2  # of one volt in a medium of 1 ohm
    for monitor, sense in zip(monitors, [1, 1, -1, 1, 1], strict=True):
        assert monitor.power == approx(sense * power, 1e-3 if monitor in monitors[:3] else 1e-2)
    with pytest.raises(ValueError, match="needs a closed surface"):
        monitors[0].far_field(up)


def test_an_open_monitor_with_a_rim_has_its_share():
    cell = Cell((8, 16), np.diag([0.5, 1.0]))
    ports = [
        si.WavePort(cell.plane(1, 0), waveform=si.Pulse(0.2, 0.6)),
        si.WavePort(cell.plane(1, 1)),
    ]
    wave = si.MaxwellSolver(cell.mesh, boundaries=[*ports, *cell.sides([0]).values()], degree=2)
    quarter = lambda x: np.isclose(x[1], 0.5) & (x[0] < 0.13)  # noqa: E731
    with pytest.raises(ValueError, match=r"meets a periodic side near .*give its normal"):
        si.SurfaceMonitor(wave, cell.plane(1, 0.5), [0.4])
    with pytest.raises(ValueError, match="runs along its surface"):
        si.SurfaceMonitor(wave, quarter, [0.4], normal="+x")
    monitor = si.SurfaceMonitor(wave, quarter, [0.4], normal=(1, 1))
    wave.ring_down()
    assert monitor.power == approx([1 / 8], 5e-3)


@pytest.mark.parametrize("partition", PARTITIONS[1:])
def test_a_bent_monitor_needs_a_normal_that_crosses_it_one_way(partition):
    cell = Cell((8, 16), np.diag([0.5, 1.0]), partition)
    ends = [cell.plane(1, end) for end in (0, 1)]
    ports = [si.WavePort(ends[0], waveform=si.Pulse(0.2, 0.6)), si.WavePort(ends[1])]
    wave = si.MaxwellSolver(cell.mesh, boundaries=[*ports, *cell.sides([0]).values()], degree=2)

    def line(axis, position, low, high):
        def marker(x):
            return np.isclose(x[axis], position) & (x[1 - axis] > low) & (x[1 - axis] < high)

        return dolfinx.mesh.locate_entities(cell.mesh, 1, marker)

    step = [line(1, 0.25, -1, 0.26), line(0, 0.25, 0.24, 0.51), line(1, 0.5, 0.24, 1)]
    with pytest.raises(ValueError, match="points to both sides of its surface"):
        si.SurfaceMonitor(wave, np.concatenate(step), [0.4], normal=(1, 1))
    monitor = si.SurfaceMonitor(wave, np.concatenate(step), [0.4], normal=(-1, 1))
    wave.ring_down()
    assert monitor.power == approx([0.5], 5e-3)


@pytest.mark.many_steps
def test_a_monitor_across_a_strip_with_corrected_edges_has_all_the_power():
    cell = Cell((4, 8, 4), np.diag([6.0, 8.0, 4.0]))
    strip = si.PEC(lambda x: np.isclose(x[2], 1) & (np.abs(x[1] - 4) < 1.01))
    ends = [cell.plane(0, end) for end in (0, 1)]
    ports = [si.WavePort(ends[0], waveform=si.Pulse(0.01, 0.04)), si.WavePort(ends[1])]
    wave = si.MaxwellSolver(cell.mesh, pec=cell.plane(2, 0), boundaries=[*ports, strip], degree=2)
    monitor = si.SurfaceMonitor(wave, cell.plane(0, 0.5), [0.02], "+x")
    wave.ring_down(1e-6)
    assert monitor.power == approx(0.5 / wave.ports[1].mode.impedance([0.02]).real, 2e-3)


@pytest.mark.parametrize("passive", [False, True])
def test_a_plane_wave_lights_a_periodic_slab(passive):
    cell = Cell((1, 96), np.array([[0.1, 0.0], [2.0, 8.0]]))  # it leans along its period
    epsilon = in_cells(cell, lambda s: np.where(np.abs(8 * s[1] - 4) < 1 / 6, 4.0, 1.0))
    options = {"boundaries": cell.sides([0]), "degree": 2, "polarization": "out-of-plane"}
    options["media"] = si.AbsorbingLayer(lambda x: np.abs(x[1] - 4) > 1, passive)
    wave = si.MaxwellSolver(
        cell.mesh, epsilon, sources=si.PlaneWave("+y", "+z", si.Pulse(0.3, 0.6)), **options
    )
    monitor = si.SurfaceMonitor(wave, cell.plane(1, 3.5 / 8), [0.45], normal="-y")
    behind = si.SurfaceMonitor(wave, cell.plane(1, 4.5 / 8), [0.45], normal="+y")
    wave.ring_down()
    assert behind.power == approx(0.05 * np.abs(airy(0.45, (1, 2, 1), 1 / 3)[1]) ** 2, 5e-3)
    assert monitor.power == approx(-behind.power, 5e-3)
    assert monitor.cross_section == approx(0.1 * np.abs(airy(0.45, (1, 2, 1), 1 / 3)[0]) ** 2, 5e-3)
    with pytest.raises(ValueError, match="at right angles to every period"):
        si.MaxwellSolver(
            cell.mesh, epsilon, sources=si.PlaneWave((1, 1), 1, si.Pulse(0.3, 0.6)), **options
        )


@kinds
def test_a_periodic_run_goes_on_from_another_partition(dim, polarization, degree, folder):
    def solver(partition, n=3):
        cell = Cell((n, 3, 3)[:dim], SKEW, partition)
        moment = "+z" if polarization == "out-of-plane" else "+x"
        dipole = si.Dipole([0.05, 0.04, 0.02][:dim], moment, si.Pulse(0.3, 0.6))
        options = {"degree": degree, "polarization": polarization, "sources": dipole}
        return si.MaxwellSolver(cell.mesh, conductivity=0.1, boundaries=cell.sides(), **options)

    first, second = solver("slabs"), solver("scattered-ghosted")
    first.run(first.dt * 80, lambda wave: wave.save(folder / "a.state"), every=80)
    second.load(folder / "a.state")
    values = []
    for wave in (first, second):
        wave.run(first.dt * 120)
        values.append(
            [wave.energy(), *np.ravel(si.Probe(wave.mesh, [0.7, 0.3, 0.4][:dim])(wave.E))]
        )
    assert values[0] == approx(values[1], 1e-9)
    with pytest.raises(ValueError, match="at least three cells long"):
        solver("slabs", 2).save(folder / "b.state")


def test_a_moved_mesh_must_keep_its_sides_matched():
    cell = Cell((4, 4))
    wave = si.MaxwellSolver(cell.mesh, boundaries=cell.sides())
    before, x = wave.dt, cell.mesh.geometry.x
    x *= 2
    wave.update()
    assert wave.dt == approx(2 * before, 1e-6)
    x[:, 1] += 0.05 * x[:, 0] * np.sin(np.pi * x[:, 1] / 2)
    with pytest.raises(ValueError, match="do not match"):
        wave.update()


@pytest.mark.every_case
@pytest.mark.parametrize(
    ("case", "message"),
    [
        (lambda c: {"wavevector": (1, 0)}, "needs Periodic boundaries"),
        (lambda c: {"wavevector": (1, 1), "boundaries": c.sides([0])}, r"the part \(0, 1, 0\)"),
        (lambda c: {"wavevector": (1, 0, 1), "boundaries": c.sides()}, r"the part \(0, 0, 1\)"),
        (lambda c: {"wavevector": 1.0, "boundaries": c.sides()}, "2 or 3 components"),
        (lambda c: {"wavevector": (1j, 0), "boundaries": c.sides()}, "is complex"),
        (lambda c: {"pec": boundary(c.mesh), "boundaries": c.sides()}, "periodic, and in pec"),
        (
            lambda c: {
                "wavevector": (1, 0),
                "near": 1,
                "boundaries": c.sides([0]) | {1: si.WavePort(c.plane(1, 0))},
            },
            "no modes with a wavevector",
        ),
    ],
)
def test_bad_searches_are_refused(case, message):
    cell = Cell((4, 4))
    with pytest.raises(ValueError, match=message):
        si.resonances(cell.mesh, 1, **case(cell))


@pytest.mark.every_case
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"permittivity": lambda x: 1.0 + (x[0] > 0.5)}, "in one isotropic medium"),
        ({"pec": lambda x: np.isclose(x[0], 0.5)}, "no plate along its period"),
        ({"port": lambda x: (x[1] == 0) & (x[0] < 0.6)}, "cover the whole end"),
        ({"port": lambda x: (x[1] == 0) & (abs(x[0] - 0.5) > 0.1)}, "a magnetic wall crosses"),
        ({"top": 14.5}, "more diffraction orders travel at wave port 1 above the frequency 1[23]"),
    ],
)
def test_ports_that_cannot_serve_are_refused(options, message):
    cell, options = Cell((64, 2), np.diag([1, 0.03])), dict(options)
    port, top = si.WavePort(options.pop("port", cell.plane(1, 0))), options.pop("top", 0.5)
    with pytest.raises(ValueError, match=message):
        si.s_parameters(cell.mesh, [top], [port, *cell.sides([0]).values()], **options)
