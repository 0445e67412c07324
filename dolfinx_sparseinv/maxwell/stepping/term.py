"""What a boundary, a medium or a source is to the time step."""

from typing import NamedTuple, Protocol

from ..._types import Array
from .field import WaveField
from .state import State


class AddedMass(NamedTuple):
    """Symmetric matrices, shape (points, n, n), on block dofs of the shape (points, n)."""

    dofs: Array
    matrices: Array


class Store(NamedTuple):
    """Where a term keeps energy of its own.

    Attributes:
        dofs: Some block dofs.
        roots: What turns the `Term.stored` numbers of a block's dofs into three components, whose
            squares add up to about the energy there. Shape (dofs, 3).
    """

    dofs: Array
    roots: Array


class Term:
    """A current in Ampere's law. Each method does nothing, unless a subclass needs it to.

    Under the midpoint rule, part of a current follows the new E at once. That part is its `mass`,
    which joins the blocks before they are inverted. The rest is known when the step begins, and
    `act` subtracts it from the flux. So a step needs no solve, and a passive term keeps it stable.

    No term may rely on being called before another. Methods are collective.

    Attributes:
        mass: What it adds to the permittivity's mass, or None.
        store: Where it can ring on while E is small, or None.
        is_body: Whether it answers an incident field too, which an absorbing layer does not.
        is_incident: Whether it is an `IncidentField`.
        lowest_frequency: That below which it does not absorb radiation as it should.
    """

    mass: AddedMass | None = None
    store: Store | None = None
    is_body = True
    is_incident = False
    lowest_frequency = 0.0

    def attach(self, field: WaveField, state: State) -> None:
        """Take the field to act on, and register the variables that change in time."""

    def prepare(self, t: float) -> None:
        """Call the user's functions for the step from this time.

        If one raises, no step is taken.
        """

    def act(self, t: float, e: Array) -> None:
        """Subtract ``dt`` times the known current from `WaveField.d`.

        Args:
            t: The time at which the step starts.
            e: E at that time, laid out as `WaveField.values`, with any incident field.
        """

    def share(self, e: Array) -> None:
        """Bring what users read up to date, given an ``e`` as in `act`, after the last step."""

    def review(self) -> None:
        """Warn of what only a run can show."""

    def energy(self) -> float:
        """Return twice this rank's stored energy, less any part of ``d . e`` that is no energy."""
        return 0.0

    def stored(self) -> Array:
        """Return a mixture of its variables in each dof of its `store`. This is not collective."""
        raise NotImplementedError("only a term with a store needs this")

    def before_setting(self, e: tuple[Array, Array], b: tuple[Array, Array]) -> None:
        """Drop any memory of fields that the user replaces.

        Args:
            e: The old and the new unknowns of E, the owned ones first.
            b: The old and the new B, as `FluxSpace` holds them.
        """

    def rewind(self, e: Array, lag: float) -> None:
        """Take the variables back by a part of a step, given an ``e`` as in `act` at its end."""

    def suspend(self) -> None:
        """Make the variables independent of E, which is about to jump."""

    def resume(self, t: float) -> None:
        """Go on from the new E at this time: undo `suspend`, and add `mass` times E to the flux."""


class IncidentField(Protocol):
    """A term that gives a field in advance, so that leapfrog steps only the scattered one.

    Attributes:
        delay: After which it passes the origin.
        intensity: Its mean power through a unit area, for a waveform of unit amplitude.
    """

    delay: float
    intensity: float

    def phasors(self, frequencies: Array, x: Array) -> Array:
        """Return its E and H at some points, shape (2, frequencies, points, 3)."""

    def light(self, masses: list[AddedMass]) -> None:
        """Take the masses of all bodies, in which a changing incident field drives a current."""

    def total(self) -> Array:
        """Return a copy of `WaveField.values`, with the incident field added."""
