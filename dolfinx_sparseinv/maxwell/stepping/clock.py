"""The time of a run."""

import math

from .state import State

#: Times closer than this part of a step are the same.
SAME_TIME = 1e-7


class Clock:
    """The present time, and the steps at ``origin + k * dt`` that have reached or passed it.

    Between two steps the fields are interpolated, since a shorter step would change the energy
    that leapfrog conserves.

    Attributes:
        t: The present time.
        dt: The time step.
    """

    def __init__(self, dt: float, state: State) -> None:
        self.dt, self.t, self._origin, self._steps = dt, 0.0, 0.0, 0
        state.add_shared(self, "t", "_origin", "_steps")

    @property
    def last_step(self) -> float:
        """The time that the steps have reached."""
        return self._origin + self._steps * self.dt

    @property
    def lag(self) -> float:
        """The part of a step by which the last one is ahead of the present time."""
        lag = self._steps - (self.t - self._origin) / self.dt
        return lag if lag > SAME_TIME else 0.0

    def after_steps(self, count: int) -> float:
        """Return the time that lies a number of whole steps after the present one."""
        return self._origin + (self._steps + count - self.lag) * self.dt

    def next_step(self) -> float:
        """Return the first time of a step that lies after the present time."""
        return self.last_step if self.lag else self._origin + (self._steps + 1) * self.dt

    def steps_to(self, t: float) -> tuple[int, bool]:
        """Return how many more steps reach a time, and whether the last of them passes it."""
        position = (t - self._origin) / self.dt
        target = math.ceil(position - SAME_TIME)
        return target - self._steps, target - position > SAME_TIME

    def tick(self) -> None:
        """Count a step, and move the present time to its end."""
        self._steps += 1
        self.t = self.last_step

    def restart(self, dt: float) -> None:
        """Let steps of this length start at the present time."""
        self.dt, self._origin, self._steps = dt, self.t, 0
