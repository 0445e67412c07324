"""Currents that answer E through an admittance: sheets, ports, absorbing boundaries and poles.

Each inductance and capacitance is an auxiliary differential equation (ADE), stepped by the
midpoint rule.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._jit import streaming_kernel
from ..._simd import aligned_zeros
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

    def impedance(self, p: Any) -> Any:
        """Return its value at ``p = i omega``, which may be an array."""
        return self.resistance + p * self.inductance + self.elastance / p


class Admittance(NamedTuple):
    """A conductance, a capacitance and any branches, in parallel."""

    conductance: float = 0.0
    capacitance: float = 0.0
    branches: tuple[Branch, ...] = ()

    def at(self, p: Any) -> Any:
        """Return its value at ``p = i omega``, which may be an array."""
        in_branches = (1 / branch.impedance(p) for branch in self.branches)
        return self.conductance + p * self.capacitance + sum(in_branches)


class Load(NamedTuple):
    """The current ``Q Y E`` at some points, for one admittance ``Y`` and a tensor ``Q`` at each.

    Attributes:
        points: Of cells or of facets.
        tensors: Shape (points, 3, 3), or one for all.
        admittance: It is passive, so the step's limit stays the lossless one.
    """

    points: Points
    tensors: Array
    admittance: Admittance


@streaming_kernel
def _step_branches(
    indices: Array, e: Array, conductance: float, branches: Array, states: Array, work: Array
) -> None:
    """Step the states, shape (branches, 2, dofs). ``work`` gets each dof's E and known current.

    A state is a current and a charge, less the share of the E that ends their step.
    """
    voltages, currents = work[0], work[1]
    for row in range(len(indices)):
        voltages[row] = e[indices[row]]
        currents[row] = conductance * voltages[row]
    for branch in range(len(branches)):
        gain, inertia, elastance, dt = branches[branch]
        flows, charges = states[branch, 0], states[branch, 1]
        if not inertia:  # a relaxation, whose current is no state
            for row in range(len(voltages)):
                driven = gain * voltages[row]
                charge = charges[row] + dt / 2 * driven
                mean = driven / 2 - gain * elastance * charge
                charges[row] = charge + dt * mean
                currents[row] += mean + driven / 2
            continue
        for row in range(len(voltages)):
            driven = gain * voltages[row]
            current, charge = flows[row] + driven, charges[row] + dt / 2 * driven
            mean = driven / 2 + gain * (inertia * current - elastance * charge)
            flows[row], charges[row] = 2 * mean - current, charge + dt * mean if elastance else 0.0
            currents[row] += mean + driven / 2


@streaming_kernel
def _scatter(values: Array, indices: Array, target: Array) -> None:
    for row in range(len(indices)):
        target[indices[row]] = values[row]


class AuxiliaryCurrent(Term):
    """Steps the current of a `Load`."""

    def __init__(self, load: Load, dt: float) -> None:
        points, tensors, admittance = load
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
        self._work = np.zeros((2, len(self._dofs)))
        # In a volume the blocks are full, and their dense product is quicker than sparse rows.
        self._in_blocks: AddedMass | None = None
        if points.dofs.shape[1] == 3:
            self._in_blocks = AddedMass(points.dofs, -dt * masses)
        self._gain = dt / 2 * (admittance.conductance + gains.sum())
        self._capacitance = self._gain + admittance.capacitance
        self.mass = AddedMass(points.dofs, self._capacitance * masses)
        self._roots = np.sqrt(np.append(self._storing, max(admittance.capacitance, 0)))
        if self._roots.any():
            sizes = np.sqrt(np.einsum("...ii->...i", tensors) * points.measures[:, None])
            np.add.at(roots := np.zeros((len(self._dofs), 3)), rows, points.basis * sizes[:, None])
            self.store = Store(self._dofs, roots)

    def attach(self, field: WaveField, state: State) -> None:
        """Find where its dofs lie in the field, and register the branches' states."""
        self._field, self._indices = field, field.indices(self._dofs).astype(np.uint32)
        self._add_blocks = None
        if self._in_blocks is not None:
            self._add_blocks, self._in_blocks = field.mass_product(*self._in_blocks), None
            self._spread = aligned_zeros(len(field.d))
        if len(self._branches):
            state.add_distributed(self, "_states", lambda: dof_entries(field.operator, self._dofs))

    def act(self, t: float, e: Array) -> None:
        """Step the branches, and subtract the known current."""
        if not len(indices := self._indices):
            return
        _step_branches(indices, e, self._conductance, self._branches, self._states, self._work)
        if self._add_blocks is None:
            add_rows(*self._matrix, -self._field.dt, self._work[1], indices, self._field.d)
        else:
            _scatter(self._work[1], indices, self._spread)
            self._add_blocks(self._spread, self._field.d)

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
