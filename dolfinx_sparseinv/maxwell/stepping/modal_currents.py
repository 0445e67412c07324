"""Currents of fixed shapes, each through a resistor that sees the field along that shape.

Such a current follows the new E at once, but couples many blocks. So a step is first taken without
it. One small dense system then gives the currents, whose effects are known in advance and added.
"""

from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np

from ..._collective import global_sum, sum_by
from ..._types import Array
from ...linalg.rows import ThinRows
from ..operator import MaxwellOperator
from ..operator.inverse_mass import BlockInverse
from .leapfrog import Leapfrog
from .term import AddedMass, Term


class ModalResistor(Term):
    """The current ``I`` in ``V + R I = 2 V_incident``, where ``V`` is the work of ``I = 1`` on E.

    Args:
        load: What a unit current adds to the flux of each block dof in a unit time.
        resistance: ``R``.
    """

    def __init__(self, load: Array, resistance: float) -> None:
        self.load, self.resistance = load, resistance
        dofs = np.flatnonzero(load)[:, None]
        self.mass = AddedMass(dofs, np.zeros((len(dofs), 1, 1)))  # so that E is known there

    def incident(self) -> float:
        """Return that voltage in the middle of the step under way."""
        return 0.0

    def record(self, voltage: float) -> None:
        """Take the mean voltage over the step."""


class ModalCurrents:
    """Solves for the currents of all resistors, in all fields. Its methods are collective.

    Args:
        operator: The discretisation.
        leapfrog: Still at rest, with its implicit correction but no forces.
        resistors: Those of each field. They differ only in their incident voltages.
        weights: Returns those of the implicit correction in a list, which is empty without one.
    """

    def __init__(
        self,
        operator: MaxwellOperator,
        leapfrog: Leapfrog,
        resistors: Sequence[Sequence[ModalResistor]],
        weights: Callable[[], list[Array]],
    ) -> None:
        self._comm, self._resistors, width = operator.grid.comm, resistors, leapfrog.width
        self._shape = (-1,) if width == 1 else (-1, width)
        inverse = leapfrog.inverse
        assert isinstance(inverse, BlockInverse)
        self._vectors, self._weights = [leapfrog.values, leapfrog.a, leapfrog.d], weights
        self._vectors += [] if leapfrog.e is leapfrog.values else [leapfrog.e]
        loads, count = [each.load for each in resistors[0]], len(resistors[0])
        self._voltages = ThinRows.of_rows(
            sum_by(inverse.indices, load * operator.counted, inverse.size) for load in loads
        )
        responses = [self._response(leapfrog, inverse.indices, load) for load in loads]
        self._responses = [ThinRows.of_columns(each) for each in zip(*responses, strict=True)]

        coupling = np.zeros((count, count))
        for row, current in zip(coupling, np.eye(count), strict=True):
            self._responses[0].add_product(1.0, current, values := np.zeros(inverse.size))
            self._voltages.add_product(0.5, values, row)
        resistances = np.diag([each.resistance for each in resistors[0]])
        self._admittance = np.linalg.inv(resistances + global_sum(self._comm, coupling))
        self._means, self._incident = np.zeros((2, count, width))

    def _arrays(self) -> list[Array]:
        return [each.reshape(self._shape) for each in self._vectors + self._weights()]

    def _response(self, leapfrog: Leapfrog, rows: Array, load: Array) -> list[tuple[Array, Array]]:
        """Return the entries of each of `_arrays` that a unit current changes, and by how much."""
        leapfrog.d[leapfrog.width * rows] = leapfrog.dt * load
        leapfrog.advance()
        columns = [each if each.ndim == 1 else each[:, 0] for each in self._arrays()]
        response = [(np.flatnonzero(each), each[each != 0]) for each in columns]
        for each in columns:
            each.fill(0)
        return response

    def _add_half_of_voltages(self) -> None:
        e, means = self._vectors[0].reshape(self._shape), self._means.reshape(self._shape)
        self._voltages.add_product(0.5, e, means)

    def start(self) -> None:
        """Note the voltages before a step."""
        self._means.fill(0)
        self._add_half_of_voltages()

    def finish(self) -> None:
        """Add the currents to a step that has been taken without them."""
        self._add_half_of_voltages()
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, self._means)
        for field, resistors in enumerate(self._resistors):
            self._incident[:, field] = [each.incident() for each in resistors]
        currents = self._admittance @ (2 * self._incident - self._means)
        for response, array in zip(self._responses, self._arrays(), strict=True):
            response.add_product(1.0, currents.reshape(self._shape), array)
        for field, resistors in enumerate(self._resistors):
            for k, each in enumerate(resistors):
                each.record(2 * self._incident[k, field] - each.resistance * currents[k, field])
