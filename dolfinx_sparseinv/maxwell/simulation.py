"""A run: a model's field in time, with its clock, its monitors and its whole state."""

import os
from collections.abc import Mapping, Sequence

from dolfinx import fem

from .._collective import warn
from .._types import Array
from ..io.state_file import read_state, write_state
from .model.model import Model, Part
from .signature import check_signature, signature
from .stepping.clock import Clock
from .stepping.growth import GrowthCheck
from .stepping.imbalance import Imbalance, continued_part
from .stepping.monitor import Monitor
from .stepping.ring_down import RingDown
from .stepping.state import State
from .stepping.stepper import Stepper


class Simulation:
    """What `MaxwellSolver` runs, in arrays and with checked arguments. Methods are collective.

    Args:
        model: What is stepped.
        time: A Constant that is kept at the time at which currents are read, or None.
        drives: For each field that is stepped side by side, the parts that stand in for the
            model's. They differ only in their waveforms.

    Attributes:
        model: The present one.
        fields: One for each drive.
        field: The first, which is the one that can be set and read.
        clock: The time.
        ring_down: Follows the field's energy.
        growth: A check on each field, if a part can feed it.
        monitors: What watches the field.
        state: The variables of all of these.
        has_set_fields: Whether fields have been set since the time 0.
        steps_taken: By this object, whatever was reset or loaded.
    """

    def __init__(
        self, model: Model, time: fem.Constant | None, drives: Sequence[Mapping[str, Part]] = ({},)
    ) -> None:
        self._time, self._drives, self.state = time, drives, State(model.grid.comm)
        self.clock = Clock(model.dt, self.state.child("clock"))
        self.ring_down = RingDown(self.state.child("ring-down"))
        self.monitors: list[Monitor] = []
        self.has_set_fields, self._previous_energy, self.steps_taken = False, 0.0, 0
        self.state.add_shared(self, "has_set_fields", "_previous_energy")
        self._adopt(model, self._stepper_of(model))

    def _stepper_of(self, model: Model) -> Stepper:
        terms = [model.terms(drive) for drive in self._drives]
        return Stepper(model.operator, model.time_step, terms)

    def _adopt(self, model: Model, stepper: Stepper) -> None:
        self.model, self._stepper, self.fields = model, stepper, stepper.fields
        self.field, self.growth = self.fields[0], list[GrowthCheck]()
        for number, field in enumerate(self.fields):
            suffix, checks = f" {number + 1}" if number else "", State(model.grid.comm)
            self.state.children |= {f"field{suffix}": field.state, f"growth{suffix}": checks}
            if not all(part.is_passive for part in model.parts.values()):
                self.growth.append(GrowthCheck(field, checks))

    def _replace(self, model: Model, stepper: Stepper) -> None:
        """Go over to another stepper, whose terms take the variables of the present ones."""
        self.model.operator.vertex_keys = model.operator.vertex_keys  # the mesh may have moved
        for new, old in zip(stepper.fields, self.fields, strict=True):
            new.state.child("parts").take_over(old.state.child("parts"))
        self._stepper.destroy()
        self._adopt(model, stepper)

    def add_monitor(self, monitor: Monitor) -> None:
        """Let a monitor watch the run, and make its variables part of the state."""
        self.monitors.append(monitor)
        monitor.attach(self.state.child(f"monitor {len(self.monitors)}"))

    def advance(self, t: float) -> None:
        """Take the steps that reach a time, and make that the present one."""
        count, passes = self.clock.steps_to(t)
        for _ in range(count - 1 if passes else count):
            self._step()
        if passes and count > 0:  # the fields at t lie between those before and after this step
            energy, e = self.field.energy(), self.field.unknowns().copy()
            self._step()
            self._previous_energy = energy
            self.field.set_previous(e)
        self.clock.t = t

    def _step(self) -> None:
        start = self.clock.last_step
        if self._time is not None:
            self._time.value = start + self.clock.dt / 2
        for monitor in self.monitors:
            monitor.before_step(start)
        self._stepper.step(start)
        self.field.set_previous(None)
        for monitor in self.monitors:
            monitor.after_step(start)
        self.clock.tick()
        self.steps_taken += 1
        self.ring_down.after_step(self.field)
        for growth in self.growth:
            growth.after_step(self.clock.t)

    def energy(self) -> float:
        """Return the discrete energy at the present time."""
        now = self.field.energy()
        return now + self.clock.lag * (self._previous_energy - now)

    def share(self) -> None:
        """Let each rank read the fields, the ports and the monitors on its own."""
        for field in self.fields:
            field.share()
        for monitor in self.monitors:
            monitor.share()
        if self._time is not None:
            self._time.value = self.clock.t

    def _resume(self, e: Array, b: Array | None, imbalance: Imbalance | None = None) -> None:
        """Let the steps start at the present time, from fields as `WaveField.resume` takes them."""
        self.field.resume_at(self.clock.t, e[: self.model.operator.halo.num_owned], b, imbalance)
        self.clock.restart(self.model.dt)
        for growth in self.growth:
            growth.restart(self.clock.t)
        self.field.share()

    def set_fields(self, e: Array | None, b: Array | None, *, is_new_b: bool) -> None:
        """Set E, B or both at the present time.

        Args:
            e: The owned unknowns of E, or None to keep it.
            b: B as `FluxSpace` holds it, or None to keep it.
            is_new_b: Whether that is another B, and not the present one with changes.
        """
        field, t = self.field, self.clock.t
        old_e, old_b = field.electric(self.clock.lag), field.magnetic(self.clock.lag)
        for monitor in self.monitors:
            monitor.before_jump(t)
        new_e, new_b = old_e if e is None else e, old_b if b is None else b
        field.before_setting((old_e, new_e), (old_b, new_b))
        imbalance = field.suspend_at(self.clock.lag, continued_part(field.operator, old_e, new_e))
        if is_new_b:
            field.forget_decay()
        self.has_set_fields = True
        self.state.child("ring-down").reset()
        self._resume(new_e, new_b, imbalance)
        for monitor in self.monitors:
            monitor.after_jump(t, field.electric(0) - old_e, None if b is None else b - old_b)

    def update(self, model: Model) -> None:
        """Go on with another model on the same cells. If that fails, nothing has changed."""
        stepper, lag, dt = self._stepper_of(model), self.clock.lag, self.clock.dt
        e, b = self.field.electric(lag), self.field.magnetic(lag)
        imbalance = self.field.suspend_at(lag)
        self._replace(model, stepper)
        self._resume(e, b, imbalance)
        for monitor in self.monitors:
            monitor.after_update(bool(lag) or dt != model.dt)
        if lag and self.growth:
            warn(
                "an update between two steps disturbs the waves in a matched layer, by up to a "
                "percent or so; call it after step(), or from a callback"
            )

    def reset(self) -> None:
        """Go back to the time 0, with no fields and no records."""
        self.state.reset()
        self._resume(self.field.unknowns().copy(), None)
        for monitor in self.monitors:
            monitor.after_restore()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state, and what identifies its set-up."""
        for monitor in self.monitors:
            monitor.flush()
        step, t = self.model.time_step, self.clock.last_step  # which may be ahead of the clock
        setup = {
            "signature": signature(self.model, self.field, self.monitors, t, step.dt),
            "time_step": {
                "dt": step.dt,
                "limit": step.limit,
                "explicit_limit": step.explicit_limit,
            },
            "t": t,
        }
        write_state(self.model.grid.comm, path, setup, self.state.snapshot())

    def load(self, path: str | os.PathLike[str]) -> None:
        """Take the state of a file. If that is refused, nothing has changed."""
        setup, snapshot = read_state(self.model.grid.comm, path)
        present = signature(
            self.model, self.field, self.monitors, setup["t"], setup["time_step"]["dt"]
        )
        check_signature(path, setup["signature"], present)
        if name := self.state.first_misfit(snapshot):
            raise ValueError(f"{path} was saved with another set-up: {name!r} does not fit")
        # The eigensolver's last digits depend on the partition, and the steps must not.
        if any(getattr(self.model.time_step, key) != x for key, x in setup["time_step"].items()):
            model = self.model.with_time_step(self.model.time_step._replace(**setup["time_step"]))
            self._replace(model, self._stepper_of(model))
        self.state.restore(snapshot)
        self.clock.dt = self.model.dt
        for field in self.fields:
            field.refresh()
        for monitor in self.monitors:
            monitor.after_restore()

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._stepper.destroy()
