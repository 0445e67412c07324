"""What a monitor is to a run."""

from ..._types import Array
from .state import State


class Monitor:
    """Something that watches a field from the time 0.

    Methods are collective. Each does nothing, unless a subclass needs it to.
    """

    def attach(self, state: State) -> None:
        """Register the variables that change in time."""

    def settings(self) -> dict[str, object]:
        """Return the JSON values by which a saved state knows this monitor."""
        return {}

    def before_step(self, t: float) -> None:
        """Watch the field before a step from this time."""

    def after_step(self, t: float) -> None:
        """Watch the sources after a step from this time."""

    def before_jump(self, t: float) -> None:
        """Watch the field before it is set at this time."""

    def after_jump(self, t: float, e: Array, b: Array | None) -> None:
        """Take the jump of E, in the operator's `full_halo`, and that of B if it was set."""

    def after_update(self, has_moved_steps: bool) -> None:
        """Take up a new operator, which may have changed the times of the steps."""

    def flush(self) -> None:
        """Move into the registered variables whatever waits to be added to them."""

    def after_restore(self) -> None:
        """Drop what was derived from the variables, which have been reset or loaded."""

    def share(self) -> None:
        """Bring what users read up to date."""
