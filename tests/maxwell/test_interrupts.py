"""Signals that arrive in the middle of a step."""

import contextlib
import dataclasses
import signal
import time

import numpy as np
import pytest
from meshes import COMM, small
from support import distance, gathered

import dolfinx_sparseinv as si
from dolfinx_sparseinv.maxwell.model.model import Medium
from dolfinx_sparseinv.maxwell.stepping.term import Term


class _Signalling(Term):
    def __init__(self, actions):
        self.actions, self.steps = actions, 0

    def act(self, t, e):
        self.steps += 1
        self.actions.pop(self.steps, lambda: None)()


@dataclasses.dataclass(eq=False)
class _Signaller(Medium):
    """Acts in given steps, after other terms have changed the flux and before E follows."""

    actions: dict = dataclasses.field(compare=False)

    kind = "signaller"

    def terms(self, model, name):
        return [_Signalling(self.actions)]


def solver(mesh, degree, actions):
    media = [si.Drude(lambda x: x[0] > 0.5, 1.0, 0.01), _Signaller(actions)]
    wave = si.MaxwellSolver(mesh, conductivity=0.1, media=media, degree=degree)
    wave.set_fields(E=lambda x: np.sin(3 * x[1::-1]))
    return wave


@contextlib.contextmanager
def handled(number, handler):
    before = signal.signal(number, handler)
    try:
        yield
        assert signal.getsignal(number) is handler
    finally:
        signal.signal(number, before)


def assert_alike(wave, unbroken):
    wave.run(unbroken.t)
    assert distance(*(gathered(each.E) for each in (wave, unbroken))) < 1e-12


CALLS = {
    "step": lambda wave: wave.step(40),
    "run": lambda wave: wave.run(40 * wave.dt),
    "ring_down": lambda wave: wave.ring_down(),
}


@pytest.mark.parametrize("call", CALLS)
def test_ctrl_c_stops_all_ranks_after_the_same_whole_step(degree, call):
    mesh, step = small(2), 3 + COMM.rank % 4
    unbroken = solver(mesh, degree, {})
    unbroken.step(50)
    wave = solver(mesh, degree, {step: lambda: signal.raise_signal(signal.SIGINT)})
    with handled(signal.SIGINT, signal.default_int_handler), pytest.raises(KeyboardInterrupt):
        CALLS[call](wave)
    assert len(set(COMM.allgather(wave.t))) == 1 and 0 < wave.t < 10 * wave.dt
    assert_alike(wave, unbroken)


@pytest.mark.parametrize("step", [3, 19])
def test_a_handler_may_save(folder, step):
    mesh, path = small(2), folder / "a.state"
    wave = solver(mesh, 2, {step: lambda: signal.raise_signal(signal.SIGUSR2)})
    with handled(signal.SIGUSR2, lambda *_: wave.save(path)):
        wave.step(20)
    wave.step(20)
    resumed = solver(mesh, 2, {})
    resumed.load(path)
    assert_alike(resumed, wave)


def test_a_second_ctrl_c_gets_through_and_the_half_step_is_not_used(folder):
    def hang():
        for _ in range(2):
            signal.raise_signal(signal.SIGINT)
            time.sleep(1.1)

    wave = solver(small(2), 1, {3: hang})
    with handled(signal.SIGINT, signal.default_int_handler), pytest.raises(KeyboardInterrupt):
        wave.step(9)
    assert wave.t == 2 * wave.dt
    for call in (wave.step, lambda: wave.save(folder / "a.state")):
        with pytest.raises(RuntimeError, match="second Ctrl-C"):
            call()
    wave.reset()
    wave.step()
    assert wave.energy() == 0


class _Stop(Exception):
    pass


@pytest.mark.parametrize("everywhere", [False, True])
def test_a_callbacks_error_reaches_all_ranks_and_the_run_can_go_on(everywhere):
    def stop(wave):
        if everywhere or COMM.rank == 0:
            raise _Stop("enough")

    wave, unbroken = (solver(mesh, 1, {}) for mesh in 2 * [small(2)])
    with pytest.raises(_Stop if everywhere else Exception, match="enough"):
        wave.run(1.0, stop, every=3)
    unbroken.step(9)
    assert_alike(wave, unbroken)
