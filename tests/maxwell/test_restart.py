"""Saving and loading a run, and sweeps that are killed."""

import dataclasses
import json
import os
import re
import signal
import struct
import subprocess
import sys
import time

from mpi4py import MPI

import numpy as np
import pytest
import restarts
from meshes import COMM, PARTITIONS, build, by_gmsh, plane, small
from restarts import KINDS, arguments, begin, mesh_of, results, solver
from support import distance, environment_for_child, gathered, launch

import dolfinx_sparseinv as si
from dolfinx_sparseinv.maxwell.model.model import Medium
from dolfinx_sparseinv.maxwell.operator.layouts import dof_entries
from dolfinx_sparseinv.maxwell.stepping.term import Term

# The monitors are read long before the fields have died away, which is beside the point here.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

#: Some hundred steps, each with the rounding of blocks whose condition reaches 1e3.
ROUNDING = 1e-10


def assert_same(found, expected):
    for name, values in expected.items():
        assert found[name].shape == values.shape and distance(found[name], values) < ROUNDING, name


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dim", [2, 3])
def test_a_run_goes_on_in_another_numbering_and_partition(folder, dim, degree, kind):
    first = solver(mesh_of(dim, degree, 1), degree, kind)
    begin(first, kind)
    first.save(folder / "a.state")
    expected = results(first)
    second = solver(mesh_of(dim, degree, 2), degree, kind)
    second.step(3)  # what it holds must not matter
    second.load(folder / "a.state")
    assert second.t == restarts.SAVED_AT
    assert_same(results(second), expected)
    if COMM.size > 1:
        alone = solver(mesh_of(dim, degree, 3, MPI.COMM_SELF), degree, kind)
        alone.load(folder / "a.state")
        assert_same(results(alone), expected)


@pytest.mark.parametrize("kind", ["matched", "passive", "plane wave"])
@pytest.mark.parametrize("event", ["update", "set_fields"])
@pytest.mark.parametrize("dim", [2, 3])
def test_an_event_that_changes_nothing_leaves_the_run_as_it_is(dim, degree, kind, event):
    fields = []
    for is_disturbed in (False, True):
        wave = si.MaxwellSolver(mesh := mesh_of(dim, degree, 2), **arguments(mesh, degree, kind))
        wave.step(round(restarts.SAVED_AT / wave.dt))
        if is_disturbed:
            wave.update() if event == "update" else wave.set_fields(E=wave.E)
        wave.step(20)
        fields.append(gathered(wave.E))
    assert distance(*fields) < ROUNDING


@pytest.mark.parametrize("event", ["update", "set_fields"])
def test_a_pole_keeps_its_phase_through_an_event_between_two_steps(degree, event):
    """A uniform E in a lossless Lorentz medium of strength 1 is (1 + cos(w t)) / 2."""
    mesh, dt, omega = small(2), 0.01, 2 * np.pi * np.sqrt(2)
    pole = si.Lorentz(lambda x: x[0] > -1, 1.0, 0.0, 1.0)
    wave = si.MaxwellSolver(mesh, media=[pole], degree=degree, dt=dt)
    wave.set_fields(E=(0, 1))
    wave.run(10.1 * dt)
    wave.update() if event == "update" else wave.set_fields(B=0.0)
    for t in (0.3, 0.5):
        wave.run(t)
        exact = (1 + np.cos(omega * t)) / 2
        assert abs(si.Probe(mesh, (0.4, 0.3))(wave.E)[1] - exact) < (omega * dt) ** 2 / 2


@pytest.mark.every_case
@pytest.mark.parametrize("kind", ["matched", "passive"])
def test_an_update_carries_the_state_of_parts_that_a_rank_lacks(kind):
    fields = []
    for comm in (COMM, MPI.COMM_SELF):
        mesh = mesh_of(2, 1, PARTITIONS.index("slabs"), comm)
        layer = si.AbsorbingLayer(lambda x: x[0] > 3, passive=kind == "passive")
        sources = arguments(mesh, 1, kind)["sources"]
        # With the layer alone, nothing makes all ranks talk before its state is read.
        wave = si.MaxwellSolver(mesh, media=[layer], sources=sources, dt=0.2)
        wave.step(250)
        wave.update()
        wave.step(20)
        fields.append(si.Probe(mesh, [(0.37, 1.21), (4.13, 0.57), (-3.77, 3.41)])(wave.E))
    assert distance(*fields) < ROUNDING


@pytest.mark.one_rank
@pytest.mark.parametrize(
    ("dim", "degree", "kind"),
    [
        (2, 2, "matched"),
        pytest.param(3, 2, "matched", marks=pytest.mark.study),
        pytest.param(3, 1, "passive", marks=pytest.mark.study),
    ],
    ids=str,
)
def test_saved_on_two_ranks_and_resumed_on_one_or_three(folder, dim, degree, kind):
    program = restarts.__file__, dim, degree, kind, folder / "a.state"
    for ranks, more in ((2, []), (1, [folder / "1.npz"]), (3, [folder / "3.npz"])):
        result = launch(ranks, *program, *more)
        assert result.returncode == 0, result.stderr
    for name in ("1.npz", "3.npz"):
        assert_same(np.load(folder / name), dict(np.load(folder / "a.state.unbroken.npz")))


def test_a_ring_down_that_is_resumed_ends_at_the_same_step(folder, degree):
    def make():
        current = si.Dipole((0.3, 0.4), (0, 1), si.Pulse(0.5, 1))
        return si.MaxwellSolver(small(2), conductivity=1.0, sources=current, degree=degree)

    first, second, saved = make(), make(), []

    def save_once(wave):
        if not saved and wave.t > 8:
            saved.append(wave.save(folder / "a.state"))

    first.ring_down(1e-9, callback=save_once, every=7)
    second.load(folder / "a.state")
    assert second.t < first.t - 5
    second.ring_down(1e-9)
    assert second.t == first.t


class _Charge(Term):
    """The time integral of the flux."""

    def attach(self, field, state):
        dofs = np.arange(len(field.operator.fixed))
        self._field, self._indices, self.current = field, field.indices(dofs), np.zeros(len(dofs))
        state.add_distributed(
            self, "current", lambda: dof_entries(field.operator, dofs, is_load=True)
        )

    def act(self, t, e):
        self.current += self._field.dt * self._field.d[self._indices]


@dataclasses.dataclass(eq=False)
class _Integrator(Medium):
    kind = "integrator"

    def terms(self, model, name):
        self.term = _Charge()
        return [self.term]


def test_a_new_medium_is_saved_and_reset_with_no_code_for_either(folder, degree):
    media = [_Integrator(), _Integrator()]
    first, second = (
        si.MaxwellSolver(small(2), media=each, sources=[(1, 2)], degree=degree) for each in media
    )
    first.step(9)
    first.save(folder / "a.state")
    second.load(folder / "a.state")
    largest = COMM.allreduce(abs(media[0].term.current).max(initial=0), op=max)
    assert largest > 0
    assert np.allclose(media[1].term.current, media[0].term.current, 0, 1e-13 * largest)
    second.reset()
    assert not media[1].term.current.any()


@pytest.fixture
def saved(folder):
    wave = solver(mesh_of(2, 1, 1), 1, "passive")
    wave.run(15.0)
    wave.save(folder / "a.state")
    return wave, folder / "a.state"


def _with(given, **changes):
    return dataclasses.replace(given, **changes)


OTHER_SET_UPS = {
    "the degree was 1, and is 2": lambda old: {"degree": 2},
    "the method": lambda old: {"method": "piecewise"},
    "the permittivity differs": lambda old: {"permittivity": lambda x: 1.0 + (abs(x).max(0) < 2)},
    "the permeability differs": lambda old: {"permeability": 1.001},
    "the conductivity differs": lambda old: {"conductivity": None},
    "the time step was": lambda old: {"dt": 0.01},
    "only the file has .*Debye": lambda old: {"media": old["media"][:2]},
    "only this solver has .*Drude": lambda old: {
        "media": [*old["media"], si.Drude(old["media"][1].cells, 0.1)]
    },
    "'damping' of .* was 0.02, and is 0.03": lambda old: {
        "media": [old["media"][0], _with(old["media"][1], damping=0.03), old["media"][2]]
    },
    "the location of .*Debye.* differs": lambda old: {
        "media": [*old["media"][:2], _with(old["media"][2], cells=lambda x: abs(x).max(0) < 0.7)]
    },
    "'resistance' of .*feed": lambda old: {
        "boundaries": old["boundaries"] | {"feed": _with(old["boundaries"]["feed"], resistance=2)}
    },
    "'waveform' of .*feed.* differs": lambda old: {
        "boundaries": old["boundaries"]
        | {"feed": _with(old["boundaries"]["feed"], waveform=np.sin)}
    },
    "the conducting facets differs": lambda old: {
        "pec": lambda x: np.isclose(x[0], 0) & (x[1] > 1.9)
    },
    "of .*dipole.* differs": lambda old: {"sources": _with(old["sources"][0], point=(0.3, 0.3))},
}


@pytest.mark.parametrize("cause", OTHER_SET_UPS)
def test_another_set_up_is_refused_by_name(saved, cause):
    wave, path = saved
    changes = OTHER_SET_UPS[cause](arguments(wave.mesh, 1, "passive"))
    other = solver(wave.mesh, changes.pop("degree", 1), "passive", **changes)
    with pytest.raises(ValueError, match=f"a.state was saved with another set-up: .*{cause}"):
        other.load(path)
    assert other.t == 0 and other.energy() == 0


def test_other_monitors_are_refused_by_name(saved):
    wave, path = saved
    other = si.MaxwellSolver(wave.mesh, **arguments(wave.mesh, 1, "passive"))
    with pytest.raises(ValueError, match=r"only the file has monitor 1"):
        other.load(path)
    si.FieldMonitor(other, [0.06, 0.1])
    with pytest.raises(ValueError, match="frequencies of monitor 1 differ"):
        other.load(path)


def driven_square(sources):
    wave = si.MaxwellSolver(small(2), conductivity=1.0, sources=sources)
    return wave, si.FieldMonitor(wave, [0.8])


@pytest.mark.parametrize("saved_at", [0.0, 3.0])
def test_a_dictionary_in_another_order_keeps_the_monitors_unit(folder, saved_at):
    pulses = {"a": si.Pulse(0.5, 1.5), "b": si.Pulse(0.6, 1.0)}
    sources = {k: si.Dipole((0.3, 0.3 + each.low / 2), (0, 1), each) for k, each in pulses.items()}
    spectra = []
    for order in ("ba", "ab"):
        wave, monitor = driven_square({key: sources[key] for key in order})
        if spectra:
            wave.load(folder / "a.state")
        else:
            wave.run(saved_at)
            wave.save(folder / "a.state")
        wave.run(20.0)
        spectra.append(si.Probe(wave.mesh, (0.6, 0.6))(monitor.E(0)))
    assert distance(*spectra) < ROUNDING


def test_a_plane_wave_is_the_unit_wherever_it_is_listed():
    mesh, sections = mesh_of(2, 1, 0), []
    lit = arguments(mesh, 1, "plane wave")["sources"]
    for sources in (lit, [si.Dipole((0.3, 0.2), (0, 1e-30), si.Pulse(0.05, 0.2)), *lit]):
        wave = solver(mesh, 1, "plane wave", sources=sources)
        wave.run(100.0)
        sections.append(wave.monitors[1].cross_section)
    assert distance(*sections) < 0.02  # the wider band retunes the layer, and samples more often


@pytest.mark.parametrize("delay", [40.0, 47.5, 61.0])
def test_one_short_pulse_in_a_long_run_tells_two_waveforms_apart(folder, delay):
    def pumped(second):
        bump = si.Pulse(5.0, 15.0)
        return driven_square(si.Dipole((0.3, 0.4), (0, 1), lambda t: bump(t) + bump(t - second)))[0]

    wave = pumped(50.0)
    wave.run(100.0)
    wave.save(folder / "a.state")
    pumped(50.0).load(folder / "a.state")
    with pytest.raises(ValueError, match="'waveform' of dipole 1 differs"):
        pumped(delay).load(folder / "a.state")


@pytest.mark.parametrize("second", [np.inf, 60.0])
def test_a_finished_ring_down_waits_only_for_a_source_that_comes_on_again(second):
    pulse = si.Pulse(0.5, 1.5)
    wave, _ = driven_square(
        si.Dipole((0.3, 0.4), (0, 1), lambda t: pulse(t) + pulse(max(t - second, -1.0)))
    )
    wave.ring_down(1e-4)
    ended = wave.t
    wave.ring_down(1e-4)
    assert ended < 60 and (wave.t == ended if second == np.inf else 60 < wave.t < 120)


def test_a_waveform_that_changes_within_the_step_under_way_is_refused(folder):
    def driven_until(end):
        dipole = si.Dipole((0.3, 0.4), (0, 1), lambda t: np.sin(5 * t) * (t < end))
        return si.MaxwellSolver(small(2), sources=[dipole], dt=0.01)

    wave = driven_until(np.inf)
    wave.run(0.502)  # its last step has read the waveform at 0.505
    wave.save(folder / "a.state")
    driven_until(0.51).load(folder / "a.state")
    with pytest.raises(ValueError, match="'waveform'"):
        driven_until(0.502).load(folder / "a.state")
    with pytest.raises(IsADirectoryError, match="is a folder"):
        wave.save(folder)


def test_a_waveform_with_a_state_of_its_own_is_pointed_out(folder):
    rng = np.random.default_rng(0)
    wave, _ = driven_square(si.Dipole((0.3, 0.4), (0, 1), lambda t: rng.normal()))
    wave.step(3)
    for method in (wave.save, wave.load):
        with pytest.warns(UserWarning, match="two values for one time"):
            method(folder / "a.state")


def test_a_monitor_keeps_its_frequencies_if_the_callers_array_changes():
    frequencies = np.array([0.8])
    monitor = si.FieldMonitor(driven_square(None)[0], frequencies)
    frequencies *= 2
    assert monitor.frequencies == [0.8]


def test_a_series_goes_on_after_a_restart(folder):
    wave, _ = driven_square(None)
    for times in ([0.0, 1.0, 2.0], [2.0, 3.0]):  # the first job got beyond its last save
        series = si.TimeSeries(folder / "w.pvd", append=True)
        for t in times:
            series.write(t, {"E": wave.E})
    entries = re.findall(r'timestep="(.*)" file="(.*)"', (folder / "w.pvd").read_text())
    assert entries == [(f"{k}.0", f"w_0000{k}.vtu") for k in range(4)]


def test_a_link_is_saved_through_and_ranks_must_name_one_file(folder):
    if COMM.rank == 0:
        (folder / "link").symlink_to(folder / "scratch.state")
    COMM.Barrier()
    wave, _ = driven_square(None)
    wave.save(folder / "link")
    assert (folder / "link").is_symlink()
    wave.load(folder / "scratch.state")
    if COMM.size > 1:
        with pytest.raises(ValueError, match="all ranks share one state file"):
            wave.save(folder / f"{COMM.rank}.state")


def test_another_mesh_is_refused_by_name(folder):
    points, cells = np.array([[0, 0], [1, 0], [0, 1], [1, 1.0]]), np.array([[0, 1, 2], [1, 3, 2]])
    si.MaxwellSolver(build(points, cells)).save(folder / "a.state")
    others = {
        "it has 2 cells, not 1": build(points[:3], cells[:1]),
        "its coordinates": build(1.000001 * points, cells),
        "or its cells": build(points, np.array([[0, 1, 3], [0, 3, 2]])),
    }
    for cause, mesh in others.items():
        with pytest.raises(ValueError, match=f"saved on another mesh: .*{cause}"):
            si.MaxwellSolver(mesh).load(folder / "a.state")


def _replace(path, data):
    COMM.Barrier()
    if COMM.rank == 0:
        path.write_bytes(data)
    COMM.Barrier()


def test_a_file_that_is_not_whole_is_refused_and_changes_nothing(saved):
    wave, path = saved
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    wave.step(5)
    before = wave.t, wave.energy(), len(wave.ports["feed"].voltage)
    for length in (0, 7, 20, 40, 1000, len(whole) // 2, len(whole) - 1):
        _replace(path, whole[:length])
        with pytest.raises(ValueError, match=r"a\.state is truncated"):
            wave.load(path)
    for at in [24, 32, *rng.integers(40, 4000, 12), *rng.integers(40, len(whole), 12)]:
        _replace(path, whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :])
        with pytest.raises(ValueError, match=r"a\.state is (damaged|truncated)"):
            wave.load(path)
    others = {
        "is damaged": whole + b"\0",
        "is not a saved solver state": b"$MeshFormat\n4.1 0 8\n",
        "has the format version 2": whole[:16] + struct.pack("<Q", 2) + whole[24:],
    }
    for cause, data in others.items():
        _replace(path, data)
        with pytest.raises(ValueError, match=cause):
            wave.load(path)
    with pytest.raises(FileNotFoundError, match=r"b\.state"):
        wave.load(path.with_name("b.state"))
    assert (wave.t, wave.energy(), len(wave.ports["feed"].voltage)) == before


def test_a_save_that_fails_on_one_rank_leaves_the_older_file(saved, monkeypatch):
    wave, path = saved
    whole = path.read_bytes()

    def full(*_):
        raise OSError(28, "No space left on device")

    wave.step(5)
    if COMM.rank == COMM.size - 1:
        monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space left"):
        wave.save(path)
    COMM.Barrier()
    assert path.read_bytes() == whole and list(path.parent.iterdir()) == [path]


def test_a_sweep_takes_finished_ports_from_its_folder_and_refuses_another_band(folder, monkeypatch):
    mesh = small(2)
    ports = [si.Port(plane(mesh, 0, x), "+y", ohms) for x, ohms in ((0, 1.0), (1, 2.0))]
    parts = [*ports, si.PEC(plane(mesh, 1, 0)), si.PEC(plane(mesh, 1, 1))]
    unbroken = si.s_parameters(mesh, [0.2, 0.4], parts)
    si.s_parameters(mesh, [0.2, 0.4], parts, checkpoint=folder / "saves")
    with pytest.raises(ValueError, match=r"port_1\.state was saved with another set-up"):
        si.s_parameters(mesh, [0.2, 0.5], parts, checkpoint=folder / "saves")
    monkeypatch.delattr("dolfinx_sparseinv.maxwell.stepping.leapfrog.Leapfrog.advance")
    again = si.s_parameters(mesh, [0.2, 0.4], parts, checkpoint=folder / "saves")
    assert distance(again, unbroken) < ROUNDING


#: The command, but saving at every look, and slowly, so that kills land within writes too.
EAGER = """
import os, sys, time
from dolfinx_sparseinv.cli.main import main
from dolfinx_sparseinv.maxwell.analysis import checkpoints
checkpoints._SHORTEST = checkpoints._LONGEST = checkpoints._PAUSE = 0
fsync = os.fsync
os.fsync = lambda descriptor: (time.sleep(0.01), fsync(descriptor))
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.one_rank
@pytest.mark.parametrize("kills", [3, pytest.param(25, marks=pytest.mark.study)])
def test_a_sweep_that_is_killed_again_and_again_gives_the_same_result(folder, kills):
    words = ["sweep", by_gmsh(folder / "line.msh", "line", 0.1, 1), "--scale", "0.01", "--json"]
    words += ["--pec", "ymin", "--pec", "ymax", "--band", "2e9,14e9,7", "--material", "0=2"]
    words += ["--port", "xmin:+y=100", "--port", "xmax:-y=5"]
    unbroken = json.loads(launch(1, "-m", "dolfinx_sparseinv", *words).stdout)
    words, rng = [*words, "--checkpoint", saves := folder / "saves"], np.random.default_rng(kills)

    def stamps():
        return {path: path.stat().st_mtime_ns for path in saves.glob("*.state")}

    for kill in range(kills):
        command, before = [sys.executable, "-c", EAGER, *map(str, words)], stamps()
        with subprocess.Popen(command, env=environment_for_child()) as job:
            while stamps() == before and job.poll() is None:
                time.sleep(0.005)
            time.sleep(rng.uniform(0, 2 / kills))
            if kill % 2 == 0:  # while it writes
                while job.poll() is None and not any(saves.glob(".*")):
                    time.sleep(0.001)
            job.kill()
        assert job.returncode == -signal.SIGKILL
    result = launch(2, "-m", "dolfinx_sparseinv", *words)
    assert result.returncode == 0, result.stderr
    resumed = json.loads(result.stdout)
    for key in ("s_real", "s_imag"):
        assert np.allclose(resumed[key], unbroken[key], 0, 1e-7)
    assert sorted(path.name for path in saves.iterdir()) == ["port_1.state", "port_2.state"]
