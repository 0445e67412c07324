"""Wave ports, against the modes of guides and lines. Light has speed 1 unless a test is in SI."""

import warnings

from mpi4py import MPI

import numpy as np
import pytest
from guides import (
    brick_guide,
    coupled_stripline_impedances,
    irises_by_mode_matching,
    propagation,
    round_guide,
    slab,
    strip,
    stripline_impedance,
)
from meshes import COMM, PARTITIONS, boundary, build, plane
from scipy.constants import c, epsilon_0, mu_0
from scipy.spatial.transform import Rotation
from scipy.special import jn_zeros, jnp_zeros
from structures import bricks
from support import approx, assert_passes_on

import dolfinx_sparseinv as si

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

#: A guide whose modes are TE10, TE20, TE01, TE11 and TM11.
GUIDE = [[0, 1], [0, 0.45], [0, 0.6]]
CUTOFFS = np.array([0.5, 1, 1 / 0.9, np.hypot(0.5, 1 / 0.9), np.hypot(0.5, 1 / 0.9)])
BAND = np.linspace(0.6, 0.9, 7)


def modes_of(mesh, port, **options):
    wave = si.MaxwellSolver(mesh, boundaries=[port], **{"degree": 2} | options)
    return [signals.mode for signals in wave.ports.values()]


def through(S, count):
    """The reflections, and the transmissions between the modes of two ports."""
    return S[:, :count, :count], S[:, count:, :count]


@pytest.mark.parametrize("partition", PARTITIONS)
def test_a_rectangular_guide_has_its_modes_in_order(partition):
    mesh, ends, walls = brick_guide(GUIDE, 0.12, partition)
    modes = modes_of(mesh, si.WavePort(ends[0], modes=5), pec=walls, permittivity=4.0)
    assert [mode.kind for mode in modes] == ["TE"] * 4 + ["TM"]
    assert [mode.cutoff for mode in modes] == approx(CUTOFFS / 2, 1e-3)
    cosines = np.sqrt(1 - (CUTOFFS / 2) ** 2)
    impedances = [mode.impedance([1.0])[0] for mode in modes]
    assert impedances == approx(cosines ** np.array([-1, -1, -1, -1, 1]) / 2, 1e-3)
    assert modes[0].propagation_constant([0.1, 1]) == approx(
        propagation(np.array([0.1, 1]), 0.5, 4), 1e-4
    )


@pytest.mark.parametrize("size", [3e-3, pytest.param(2e-3, marks=pytest.mark.study)])
@pytest.mark.many_steps
def test_a_dielectric_plug_in_wr90(size):
    frequencies, cutoff = np.linspace(8.2e9, 12.4e9, 15), c / (2 * 22.86e-3)
    mesh, ends, walls = brick_guide([[0, 22.86e-3], [0, 10.16e-3], [0, 0.01, 0.02, 0.03]], size)
    S = si.s_parameters(
        mesh,
        frequencies,
        [si.WavePort(end) for end in ends],
        pec=walls,
        permittivity=lambda x: epsilon_0 * np.where(abs(x[2] - 0.015) < 0.005, 2.1, 1),
        permeability=mu_0,
    )
    air, plug = (propagation(frequencies, cutoff, each) / c for each in (1, 2.1))
    r, t = slab(air, plug, air / plug, 0.01, 0.01)
    assert abs(S - np.moveaxis([[r, t], [t, r]], 2, 0)).max() < 1e-3


@pytest.mark.parametrize(("degree", "size", "error"), [(1, 0.02, 1e-2), (2, 0.06, 1e-3)])
@pytest.mark.parametrize("local_steps", [False, True])
@pytest.mark.many_steps
def test_both_modes_of_two_plates_cross_a_slab_in_a_plane(degree, size, error, local_steps):
    mesh, ends, walls = brick_guide([[0, 1], [0, 0.3, 0.6, 0.9]], size, "scattered-ghosted")
    S = si.s_parameters(
        mesh,
        BAND,
        [si.WavePort(end, modes=2) for end in ends],
        pec=walls,
        permittivity=lambda x: 1 + (abs(x[1] - 0.45) < 0.15),
        degree=degree,
        local_steps=local_steps,
    )
    expected = np.zeros((len(BAND), 2, 2, 2, 2), dtype=complex)
    for mode, cutoff in enumerate([0, 0.5]):
        outside, inside = propagation(BAND, cutoff), propagation(BAND, cutoff, 2)
        r, t = slab(outside, inside, inside / outside / 2, 0.3, 0.3)
        expected[:, :, mode, :, mode] = np.moveaxis([[r, t], [t, r]], 2, 0)
    assert abs(S - expected.reshape(S.shape)).max() < error


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.many_steps
def test_a_turned_guide_passes_each_mode_with_its_own_sign(seed):
    turn = Rotation.random(random_state=seed).as_matrix()
    mesh, ends, walls = brick_guide(GUIDE, 0.13, PARTITIONS[seed], turn)
    frequencies = np.array([1.3, 1.4])
    S = si.s_parameters(mesh, frequencies, [si.WavePort(end, modes=5) for end in ends], pec=walls)
    passages = np.exp(-0.6 * propagation(frequencies[:, None], CUTOFFS))
    reflected, passed = through(S, 5)
    # The mesh has five cells in a wavelength.
    assert abs(reflected).max() < 0.01
    assert abs(passed - passages[:, None] * np.eye(5)).max() < 0.01


def test_a_direction_picks_the_sense_and_the_default_is_along_the_axes():
    mesh, ends, walls = brick_guide(GUIDE, 0.2)
    pulse, probe, fields = si.Pulse(0.6, 0.9), si.Probe(mesh, [0.5, 0.2, 0.01]), []
    for direction in (None, "+y", (0.1, -1, 0)):
        port = si.WavePort(ends[0], direction, waveform=pulse)
        wave = si.MaxwellSolver(mesh, boundaries=[port, si.WavePort(ends[1])], pec=walls, degree=2)
        wave.run(pulse.duration / 2 + 0.3)
        fields.append(probe(wave.E)[1].real / wave.ports[1].voltage[-1])
    assert fields == approx(np.array([1, 1, -1]) * np.sqrt(2 / 0.45), 0.05)


@pytest.mark.many_steps
def test_a_direction_picks_the_polarisation_in_a_round_guide(folder):
    mesh, ends, walls = round_guide(folder / "tube.msh", 1.0, 1.0, 0.45)
    modes = modes_of(mesh, si.WavePort(ends[0], modes=3), pec=walls)
    zeros = np.array([*jnp_zeros(1, 1).repeat(2), *jn_zeros(0, 1)]) / (2 * np.pi)
    assert [mode.cutoff for mode in modes] == approx(zeros, 1e-3)
    ports = [si.WavePort(ends[0], (np.cos(0.5), np.sin(0.5), 0)), si.WavePort(ends[1], modes=2)]
    S = si.s_parameters(mesh, [0.35], ports, pec=walls, drive=1)[0, :, 0]
    passage = np.exp(-propagation(0.35, zeros[0]))
    assert abs(S - passage * np.array([0, np.cos(0.5), np.sin(0.5)])).max() < 3e-3


@pytest.mark.many_steps
def test_a_coaxial_line_from_a_lumped_port_to_a_wave_port(folder):
    mesh, ends, walls = round_guide(folder / "coax.msh", 1.0, 1.0, 0.4, inner=0.4)
    Z, frequencies = np.log(2.5) / (2 * np.pi), np.array([0.02, 0.05])
    (mode,) = modes_of(mesh, si.WavePort(ends[1]), pec=walls)
    assert (mode.kind, mode.cutoff) == ("TEM", 0) and mode.impedance([1]) == approx([Z], 2e-3)
    for direction, sign in ((None, 1), ("-r", -1)):
        ports = [si.Port(ends[0], "+r", 2 * Z), si.WavePort(ends[1], direction)]
        S = si.s_parameters(mesh, frequencies, ports, pec=walls, drive=1)[..., 0]
        passage = sign * np.sqrt(8) / 3 * np.exp(-2j * np.pi * frequencies)
        assert abs(S - np.transpose([[-1 / 3] * 2, passage])).max() < 5e-3


@pytest.mark.parametrize("partition", ["slabs", "scattered-ghosted"])
@pytest.mark.study
def test_a_striplines_first_mode_is_that_of_the_strip_though_its_plates_are_apart(partition):
    mesh, ends, _ = brick_guide([[-2.5, -0.5, 0.5, 2.5], [-0.5, 0, 0.5], [0, 0.8]], 0.2, partition)
    plates = np.concatenate([plane(mesh, 1, -0.5), plane(mesh, 1, 0.5)])
    metal = [si.PEC(plates), si.PEC(strip(1, 0, 0, -0.5, 0.5))]
    wave = si.MaxwellSolver(mesh, boundaries=[si.WavePort(ends[0], modes=2), *metal], degree=2)
    impedances = [each.mode.impedance([1])[0] for each in wave.ports.values()]
    assert impedances == approx([stripline_impedance(1, 1), 1 / 5], 0.01)
    S = si.s_parameters(mesh, [0.03], [*map(si.WavePort, ends), *metal], drive=1)[0, :, 0]
    assert abs(S - [0, np.exp(-2j * np.pi * 0.03 * 0.8)]).max() < 3e-3


@pytest.mark.many_steps
def test_two_strips_have_a_common_and_a_differential_mode():
    cuts = [[-2.5, -1.2, -0.2, 0.2, 1.2, 2.5], [-0.5, 0, 0.5], [0, 0.4]]
    mesh, ends, walls = brick_guide(cuts, 0.13)
    strips = [si.PEC(strip(1, 0, 0, *span)) for span in ((-1.2, -0.2), (0.2, 1.2))]
    wave = si.MaxwellSolver(
        mesh, pec=walls, boundaries=[si.WavePort(ends[0], modes=2), *strips], degree=2
    )
    impedances = [wave.ports[key].mode.impedance([1])[0] for key in (1, (1, 2))]
    assert impedances == approx(coupled_stripline_impedances(1, 0.4, 1) * [0.5, 2], 0.01)


@pytest.mark.many_steps
def test_a_microstrip_is_matched_and_as_slow_as_its_cross_section_says():
    cuts = [[-3, -1, 1, 3], [0, 1, 3], [0, 2]]
    section, (floor, lid), sides = brick_guide(cuts[:2], 0.3)
    trace, ground = strip(1, 1, 0, -1, 1), np.concatenate([floor, lid, sides])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the callable is known only by samples
        line = si.transmission_line(
            section, trace, ground, lambda x: 1 + 3.0 * (x[1] < 1), tolerance=1e-3
        )
    mesh, ends, walls = brick_guide(cuts, 0.45)
    options = {"pec": walls, "permittivity": lambda x: 1 + 3.0 * (x[1] < 1)}
    wave = si.MaxwellSolver(
        mesh, boundaries=[si.WavePort(ends[0]), si.PEC(trace)], degree=2, **options
    )
    assert wave.ports[1].mode.kind == "quasi-TEM"
    assert wave.ports[1].mode.impedance([1]) * mu_0 * c == approx([line.impedance], 0.01)
    ports = [si.WavePort(ends[0], "-y"), si.WavePort(ends[1])]
    S = si.s_parameters(mesh, [0.02], [*ports, si.PEC(trace)], drive=1, **options)[0, :, 0]
    assert (
        abs(S - [0, np.exp(-2j * np.pi * 0.04 * np.sqrt(line.effective_permittivity))]).max() < 0.01
    )


@pytest.mark.many_steps
def test_a_band_through_the_cut_off_has_a_decaying_field_below_it():
    mesh, ends, walls = brick_guide(GUIDE, 0.15)
    frequencies = np.array([0.2, 0.4, 0.48, 0.52, 0.7])
    with pytest.warns(UserWarning, match="mode 1 of wave port . has its cut-off at .* 0.5"):
        S = si.s_parameters(mesh, frequencies, list(map(si.WavePort, ends)), pec=walls)
    assert abs(S[:, 0, 0]).max() < 2e-3
    assert abs(S[:, 1, 0] - np.exp(-0.6 * propagation(frequencies, 0.5))).max() < 2e-3


def with_a_post(x):
    return 1 + 3.0 * ((x[0] < 0.4) & (abs(x[1] - 0.45) < 0.15))


@pytest.mark.parametrize("rule", [{}, {"fraction": 1e-11}, {"drive": 2}])
@pytest.mark.many_steps
def test_a_higher_mode_that_is_not_listed_is_absorbed_all_the_same(rule):
    mesh, ends, walls = brick_guide([[0, 0.4, 1], [0, 0.3, 0.6, 0.9]], 0.1)
    options = {"pec": walls, "permittivity": with_a_post}
    whole = si.s_parameters(mesh, BAND, [si.WavePort(end, modes=2) for end in ends], **options)
    assert abs(whole.conj().swapaxes(1, 2) @ whole - np.eye(4)).max() < 1e-3
    with pytest.warns(UserWarning, match=r"% of the power leaves in mode 2 of wave port"):
        S = si.s_parameters(mesh, BAND, list(map(si.WavePort, ends)), **options, **rule)
    assert abs(S - whole[:, ::2, ::2][..., -S.shape[2] :]).max() < 5e-4


@pytest.mark.parametrize("degree", [1, 2])
def test_a_port_takes_the_energy_that_its_signals_say(degree):
    mesh, ends, walls = brick_guide(GUIDE, 0.22, "scattered-ghosted")
    ports = [si.WavePort(ends[0], modes=2, waveform=si.Pulse(0.6, 0.9), driven_mode=2)]
    wave = si.MaxwellSolver(
        mesh, pec=walls, boundaries=ports, degree=degree, local_steps=True, method="piecewise"
    )
    wave.step(round(4 / wave.dt))
    terms = wave.simulation.field.parts["wave port 1"]
    records = [term.signals for term in terms if hasattr(term, "signals")]
    assert not records[0].incident.any() and records[1].incident.any()
    assert wave.energy() == approx(wave.dt * sum(r.voltage @ r.current for r in records), 1e-9)


def lossy_guide(partition, comm=COMM):
    mesh, ends, walls = brick_guide(GUIDE, 0.25, partition, comm=comm)
    walls = si.Metal(walls, 1e5)
    ports = [si.WavePort(ends[0], waveform=si.Pulse(0.6, 0.9)), si.WavePort(ends[1], modes=2)]
    losses = si.LossTangent(lambda x: x[0] > -1, 0.02)
    return si.MaxwellSolver(
        mesh, boundaries=[*ports, walls], media=[losses], degree=2, local_steps=True
    )


@pytest.mark.parametrize("partition", PARTITIONS[1:])
def test_a_saved_run_goes_on_with_another_partition_and_gives_the_serial_answer(partition, folder):
    first = lossy_guide("slabs")
    second = lossy_guide(partition)
    serial = lossy_guide("slabs", MPI.COMM_SELF)
    first.run(4.0)
    first.save(folder / "run.state")
    second.load(folder / "run.state")
    second.run(7.0)
    serial.run(7.0)
    for key in (1, 2, (2, 2)):
        assert abs(second.ports[key].voltage - serial.ports[key].voltage).max() < 1e-5


@pytest.mark.many_steps
def test_a_sweep_that_drives_unlisted_modes_resumes_from_its_checkpoints(folder):
    mesh, ends, walls = brick_guide([[0, 0.4, 1], [0, 0.3, 0.6, 0.9]], 0.1)
    options = {"pec": walls, "permittivity": with_a_post, "checkpoint": folder / "saves"}
    with pytest.warns(UserWarning, match="leaves in mode 2"):
        first, second = (
            si.s_parameters(mesh, BAND, list(map(si.WavePort, ends)), **options) for _ in "12"
        )
    assert abs(first - second).max() < 1e-12


def test_a_higher_mode_of_an_uneven_line_is_pointed_out():
    mesh, ends, walls = brick_guide([[0, 0.4, 1], [0, 0.5]], 0.1)
    options = {"pec": walls, "permittivity": lambda x: 1.0 + (x[0] < 0.4)}
    with pytest.warns(UserWarning, match="higher mode travels at wave port 1 above .* 0.4"):
        modes_of(mesh, si.WavePort(ends[0], waveform=si.Pulse(0.1, 0.6)), **options)
    with pytest.raises(ValueError, match="only 1 of the 2 modes keep their shape"):
        modes_of(mesh, si.WavePort(ends[0], modes=2), **options)


@pytest.mark.parametrize(
    ("port", "options", "message"),
    [
        ({}, {"permittivity": lambda x: 1.0 + (x[0] < 0.5)}, "partly filled"),
        ({}, {"permittivity": (1, 2, 1)}, "partly filled or anisotropic"),
        ({}, {"conductivity": lambda x: 1.0 * (x[0] < 0.5)}, "partly filled"),
        ({}, {"pec": None}, "meets no conductor"),
        ({"direction": "+x"}, {}, r"first mode of wave port 1 \(TE\) has no E along"),
        ({"direction": "+z"}, {}, "not tangent"),
        ({"direction": "up"}, {}, "give a vector"),
        ({"modes": 0}, {}, "must be at least 1"),
        ({"modes": 5000}, {}, "too few facets"),
        ({"driven_mode": 2}, {}, "has no mode 2"),
        ({"facets": lambda x: np.isclose(x[2], 0.3)}, {}, "inside the mesh"),
        ({"facets": lambda x: np.isclose(x[2] % 0.6, 0)}, {}, "not flat"),
        ({"facets": lambda x: np.isclose(x[2], 0) & (abs(x[0] - 0.5) > 0.09)}, {}, "2 separate"),
        ({}, {"layer": si.AbsorbingLayer(lambda x: x[0] < 0.4, passive=True)}, "absorbing layer"),
    ],
)
def test_a_port_that_cannot_work_is_refused_by_its_cause(port, options, message):
    mesh, ends, walls = brick_guide([[0, 0.4, 0.6, 1], [0, 0.45], [0, 0.3, 0.6]], 0.3)
    with pytest.raises(ValueError, match=message):
        modes_of(mesh, si.WavePort(**{"facets": ends[0]} | port), **{"pec": walls} | options)


@pytest.mark.study
@pytest.mark.one_rank
@pytest.mark.parametrize("ranks", [2, 4])
def test_these_hold_on_other_numbers_of_ranks(ranks):
    assert_passes_on(ranks, __file__)


@pytest.mark.parametrize("size", [0.1, pytest.param(0.05, marks=pytest.mark.study)])
@pytest.mark.many_steps
def test_a_thick_iris_against_mode_matching(size):
    points, cells = bricks([[0, 0.25, 0.75, 1], [0, 0.1], [0, 0.4, 0.6, 1]], size)
    centres = points[cells].mean(axis=1)
    cells = cells[(abs(centres[:, 0] - 0.5) < 0.25) | (abs(centres[:, 2] - 0.5) > 0.1)]
    used, cells = np.unique(cells, return_inverse=True)
    mesh = build(points[used], cells.reshape(-1, 4))
    ends = [plane(mesh, 2, z) for z in (0, 1)]
    walls = np.setdiff1d(boundary(mesh), np.concatenate(ends))
    S = si.s_parameters(mesh, BAND, list(map(si.WavePort, ends)), pec=walls)[..., 0]
    exact = np.array([irises_by_mode_matching(f, 1, [0.5], [0.2]) for f in BAND])
    # The corrected edges leave an error of a little over first order.
    assert abs(S - exact * np.exp(-0.8 * propagation(BAND, 0.5))[:, None]).max() < size / 10


def pair_of_microstrips(seed):
    points, cells = bricks([[-5, -2, -1, 1, 2, 5], [0, 0.5, 3], [0, 1]], 0.5, seed)
    mesh = build(points, cells, PARTITIONS[seed])
    ends = [plane(mesh, 2, z) for z in (0, 1)]
    walls = np.setdiff1d(boundary(mesh), np.concatenate(ends))
    return mesh, ends, {"pec": walls, "permittivity": lambda x: 1 + 3.4 * (x[1] < 0.5), "degree": 2}


@pytest.mark.parametrize("seed", range(4))
def test_an_uneven_mesh_does_not_mix_the_modes_of_a_weakly_coupled_pair(seed):
    mesh, ends, options = pair_of_microstrips(seed)
    strips = [si.PEC(strip(1, 0.5, 0, *span)) for span in ((-2, -1), (1, 2))]
    ports = [si.WavePort(end, modes=2) for end in ends]
    wave = si.MaxwellSolver(mesh, boundaries=[*ports, *strips], **options)
    impedances = [mu_0 * c * each.mode.impedance([1])[0] for each in wave.ports.values()]
    # From transmission_line. The port has two cells across a strip.
    assert impedances == approx([24.15, 94.4] * 2, 0.05)


def test_a_sheet_of_low_impedance_is_a_conductor_and_another_is_pointed_out():
    mesh, ends, options = pair_of_microstrips(0)
    trace, port = strip(1, 0.5, 0, 1, 2), si.WavePort(ends[0], waveform=si.Pulse(0.01, 0.02))
    perfect, film = (
        si.MaxwellSolver(mesh, boundaries=[port, each], edge_correction=False, **options).ports[1]
        for each in (si.PEC(trace), si.Impedance(trace, inductance=1e-3))
    )
    assert film.mode.impedance([0.01]) == approx(perfect.mode.impedance([0.01]), 1e-9)
    with (
        pytest.warns(UserWarning, match="conducts too little"),
        pytest.raises(ValueError, match="partly"),
    ):
        si.MaxwellSolver(mesh, boundaries=[port, si.Impedance(trace, 1.0)], **options)


def test_a_band_in_other_units_is_refused_or_pointed_out_before_the_run():
    mesh, ends, walls = brick_guide(GUIDE, 0.25)
    with pytest.raises(ValueError, match="far above the band"):
        si.s_parameters(mesh, BAND / 1e9, list(map(si.WavePort, ends)), pec=walls)
    mesh, ends, walls = brick_guide([[0, 0.2], [0, 0.5]], 0.1)
    with pytest.raises(UserWarning, match="the pulse alone takes"):
        si.s_parameters(mesh, BAND / 1e9, list(map(si.WavePort, ends)), pec=walls)


def ridged(cuts, size):
    points, cells = bricks(cuts, size)
    centres = points[cells].mean(axis=1)
    used, kept = np.unique(
        cells[(abs(centres[:, 0]) > 0.25) | (centres[:, 1] > 0.7)], return_inverse=True
    )
    return build(points[used], kept.reshape(-1, cells.shape[1]))


def test_the_edges_of_a_ridge_are_corrected_in_the_port_too():
    cuts = [[-1, -0.25, 0.25, 1], [0, 0.7, 1]]
    section, mesh = ridged(cuts, 0.03), ridged([*cuts, [0, 0.6]], 0.25)
    exact = si.resonances(section, 1, pec=boundary(section)).frequencies[0]
    port = plane(mesh, 2, 0)
    walls = np.setdiff1d(boundary(mesh), port)
    corrected, plain = (
        abs(
            modes_of(mesh, si.WavePort(port), pec=walls, edge_correction=each)[0].cutoff / exact - 1
        )
        for each in (True, False)
    )
    assert corrected < plain / 2


def test_a_port_without_a_pulse_is_matched_in_its_own_band():
    mesh, ends, walls = brick_guide(GUIDE, 0.2)
    with pytest.warns(UserWarning, match="knows no band"):
        si.MaxwellSolver(mesh, pec=walls, boundaries=si.WavePort(ends[0], waveform=np.sin))
    port = si.WavePort(ends[0], waveform=np.sin, band=(0.6, 0.7))
    signals = si.MaxwellSolver(mesh, pec=walls, boundaries=port).ports[1]
    assert signals.resistance == approx((1 - (0.5 / 0.65) ** 2) ** -0.5, 1e-3)
