"""The one mechanism of losses, sheets and dispersion: a current that answers E where it is.

Under the midpoint rule, part of that current follows the new E at once. That *gain* joins the
blocks before they are inverted. The rest is known when the step begins. So the step needs no solve,
and since the elements are passive, its limit stays the lossless one.
"""

from typing import NamedTuple, Protocol

import numpy as np

from .._jit import streaming_kernel
from .._types import Array
from ..linalg.matrices import summed_rows
from ..linalg.rows import Rows, add_rows
from .schemes.protocol import Cavity, Fields, Points


class Branch(NamedTuple):
    """A resistance, an inductance and the inverse of a capacitance, in series."""

    resistance: float = 0.0
    inductance: float = 0.0
    elastance: float = 0.0


class Admittance(NamedTuple):
    """A conductance, a capacitance and any branches, in parallel."""

    conductance: float = 0.0
    capacitance: float = 0.0
    branches: tuple[Branch, ...] = ()


class Responder(Protocol):
    """What leapfrog asks of anything that answers the fields.

    Attributes:
        addition: Rows of slots, and the matrices that it adds to the mass there.
        is_body: Whether it answers an incident wave too, which an absorbing layer does not.
    """

    addition: tuple[Array, Array]
    is_body: bool

    def attach(self, fields: Fields) -> None:
        """Take the state that it acts on."""

    def act(self, e: Array) -> None:
        """Subtract from ``d`` what is known of this step's current, given the total E."""

    def energy(self) -> float:
        """Twice this rank's stored energy, less the part of ``d . e`` that is only the gain."""

    def memory(self) -> Array:
        """Its own state."""

    def resume(self, memory: Array | None) -> None:
        """Take up a state, or none, once the fields have been loaded."""


@streaming_kernel
def _currents(
    places: Array, e: Array, conductance: float, branches: Array, states: Array, result: Array
) -> None:
    """A state is a current and a charge, which lack the share of the E that ends their step."""
    for row in range(len(places)):
        result[row] = conductance * e[places[row]]
    for branch in range(len(branches)):
        gain, inertia, elastance, dt = branches[branch]
        for row in range(len(places)):
            driven = gain * e[places[row]]
            current, charge = (
                states[branch, 0, row] + driven,
                states[branch, 1, row] + dt / 2 * driven,
            )
            mean = driven / 2 + gain * (inertia * current - elastance * charge)
            states[branch, 0, row] = 2 * mean - current if inertia else -driven
            states[branch, 1, row] = charge + dt * mean if elastance else 0.0
            result[row] += mean + driven / 2


class Response:
    """The `Responder` whose current is ``Q Y E``: one admittance, and a tensor at each point."""

    is_body = True

    def __init__(
        self, cavity: Cavity, points: Points, tensors: Array, admittance: Admittance, dt: float
    ) -> None:
        self._conductance, self._dt, masses = admittance.conductance, dt, points.masses(tensors)
        self._dofs, rows = np.unique(points.dofs, return_inverse=True)
        rows = rows.reshape(points.dofs.shape)
        self._rows = Rows.of(*summed_rows(len(self._dofs), rows, rows, masses))
        self._counted = cavity.counted[self._dofs]
        resistance, inductance, elastance = np.reshape(admittance.branches, (-1, 3)).T
        gains = 1 / (2 * inductance / dt + resistance + elastance * dt / 2)
        self._branches = np.column_stack([gains, 2 * inductance / dt, elastance, 0 * gains + dt])
        self._storing = np.column_stack([inductance, elastance])
        self._shares = np.outer(gains, [1, dt / 2])[..., None]
        self._states, self._current = (
            np.zeros((len(gains), 2, len(self._dofs))),
            np.zeros(len(self._dofs)),
        )
        self._gain = dt / 2 * (admittance.conductance + gains.sum())
        self._added = self._gain + admittance.capacitance
        self.addition = points.dofs, self._added * masses

    def attach(self, fields: Fields) -> None:
        """Take the state that it acts on."""
        self._fields, self._places = fields, fields.places(self._dofs).astype(np.uint32)

    def act(self, e: Array) -> None:
        """Subtract the known current."""
        if len(places := self._places):
            _currents(places, e, self._conductance, self._branches, self._states, self._current)
            add_rows(*self._rows, -self._dt, self._current, places, self._fields.d)

    def _square(self, values: Array) -> float:
        return float(values * self._counted @ (self._rows @ values))

    def energy(self) -> float:
        """That of its inductances and elastances."""
        pairs = zip(
            self._storing.ravel(),
            self.memory().reshape(self._storing.size, len(self._dofs)),
            strict=True,
        )
        stored = sum(weight * self._square(values) for weight, values in pairs if weight)
        return stored - self._gain * self._square(self._fields.values[self._places])

    def memory(self) -> Array:
        """The current and the charge of each branch."""
        return self._states + self._shares * self._fields.values[self._places]

    def resume(self, memory: Array | None) -> None:
        """Add its part of the mass to ``d``."""
        e = self._fields.values[self._places]
        is_kept = memory is not None and memory.shape == self._states.shape
        self._states[:] = (memory if is_kept else 0) - self._shares * e
        self._fields.d[self._places] += self._added * (self._rows @ e)
