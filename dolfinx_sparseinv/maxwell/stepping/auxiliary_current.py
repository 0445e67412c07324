"""Currents that answer E through an admittance: sheets, ports, absorbing boundaries and poles.

Each inductance and capacitance is an auxiliary differential equation (ADE), stepped by the
midpoint rule.
"""

from typing import NamedTuple

import numpy as np

from ..._jit import streaming_kernel
from ..._types import Array
from ...linalg.matrices import summed_rows
from ...linalg.rows import Rows, add_rows
from ..operator.layouts import dof_entries
from ..operator.points import Points
from .field import WaveField
from .state import State
from .term import AddedMass, Store, Term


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


@streaming_kernel
def _step_branches(
    indices: Array, e: Array, conductance: float, branches: Array, states: Array, currents: Array
) -> None:
    """Step the states, shape (branches, 2, dofs), and write the known current in each dof.

    A state is a current and a charge, less the share of the E that ends their step.
    """
    for row in range(len(indices)):
        currents[row] = conductance * e[indices[row]]
    for branch in range(len(branches)):
        gain, inertia, elastance, dt = branches[branch]
        for row in range(len(indices)):
            driven = gain * e[indices[row]]
            current = states[branch, 0, row] + driven
            charge = states[branch, 1, row] + dt / 2 * driven
            mean = driven / 2 + gain * (inertia * current - elastance * charge)
            states[branch, 0, row] = 2 * mean - current if inertia else -driven
            states[branch, 1, row] = charge + dt * mean if elastance else 0.0
            currents[row] += mean + driven / 2


class AuxiliaryCurrent(Term):
    """The current ``Q Y E`` at some points, for one admittance ``Y`` and a tensor ``Q`` at each.

    Args:
        points: Of cells or of facets.
        tensors: Shape (points, 3, 3), or one for all.
        admittance: It is passive, so the step's limit stays the lossless one.
        dt: The time step.
    """

    def __init__(self, points: Points, tensors: Array, admittance: Admittance, dt: float) -> None:
        self._conductance, masses = admittance.conductance, points.masses(tensors)
        self._dofs, rows = np.unique(points.dofs, return_inverse=True)
        rows = rows.reshape(points.dofs.shape)
        self._matrix = Rows.of(*summed_rows(len(self._dofs), rows, rows, masses))
        resistance, inductance, elastance = np.reshape(admittance.branches, (-1, 3)).T
        gains = 1 / (2 * inductance / dt + resistance + elastance * dt / 2)
        self._branches = np.column_stack(
            [gains, 2 * inductance / dt, elastance, np.full(len(gains), dt)]
        )
        self._storing = np.column_stack([inductance, elastance])
        self._shares = np.outer(gains, [1, dt / 2])[..., None]
        self._states = np.zeros((len(gains), 2, len(self._dofs)))
        self._currents = np.zeros(len(self._dofs))
        self._gain = dt / 2 * (admittance.conductance + gains.sum())
        self._capacitance = self._gain + admittance.capacitance
        self.mass = AddedMass(points.dofs, self._capacitance * masses)
        self._roots = np.sqrt(np.append(self._storing, admittance.capacitance))
        if self._roots.any():
            sizes = np.sqrt(np.einsum("...ii->...i", tensors) * points.measures[:, None])
            np.add.at(roots := np.zeros((len(self._dofs), 3)), rows, points.basis * sizes[:, None])
            self.store = Store(self._dofs, roots)

    def attach(self, field: WaveField, state: State) -> None:
        """Find where its dofs lie in the field, and register the branches' states."""
        self._field, self._indices = field, field.indices(self._dofs).astype(np.uint32)
        if len(self._branches):
            state.add_distributed(self, "_states", lambda: dof_entries(field.operator, self._dofs))

    def act(self, t: float, e: Array) -> None:
        """Step the branches, and subtract the known current."""
        if len(indices := self._indices):
            _step_branches(
                indices, e, self._conductance, self._branches, self._states, self._currents
            )
            add_rows(*self._matrix, -self._field.dt, self._currents, indices, self._field.d)

    def _square(self, values: Array) -> float:
        """Return this rank's integral of ``v . Q v``, for values in the dofs."""
        return float(values * self._field.operator.counted[self._dofs] @ (self._matrix @ values))

    def energy(self) -> float:
        """Return twice the energy of the branches, less the gain's part of ``d . e``."""
        e = self._field.values[self._indices]
        states = (self._states + self._shares * e).reshape(self._storing.size, len(e))
        pairs = zip(self._storing.ravel(), states, strict=True)
        stored = sum(weight * self._square(values) for weight, values in pairs if weight)
        return stored - self._gain * self._square(e)

    def stored(self) -> Array:
        """Return the sum of the currents, the charges and E, each times the root of its element."""
        e = self._field.values[self._indices]
        states = self._states.reshape(self._storing.size, len(e))
        return self._roots[:-1] @ states + self._roots[-1] * e

    def rewind(self, e: Array, lag: float) -> None:
        """Go back along the slope of the next step, which stays bounded in a stiff branch."""
        e = e[self._indices]
        currents, charges = (self._states + self._shares * e).swapaxes(0, 1)
        gains, inertias, elastances, dt = self._branches.T[..., None]
        means = gains * (e + inertias * currents - elastances * charges)
        self._states[:, 0] -= lag * 2 * (means - currents) * (inertias > 0)
        self._states[:, 1] -= lag * dt * means * (elastances > 0)

    def suspend(self) -> None:
        """Turn the states into the branches' whole currents and charges."""
        is_free = ~self._field.operator.fixed[self._dofs]  # the others may hold a prescribed E
        self._states += self._shares * self._field.values[self._indices] * is_free

    def resume(self, t: float) -> None:
        """Take the new E's share out of the states, and add the mass times that E to the flux."""
        e = self._field.values[self._indices]
        self._states -= self._shares * e
        self._field.d[self._indices] += self._capacitance * (self._matrix @ e)
