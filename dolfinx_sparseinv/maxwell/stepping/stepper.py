"""The whole time step, for one driven field or several side by side."""

import weakref
from collections.abc import Mapping, Sequence

import numpy as np

from ..._collective import global_any
from ..._types import Array
from ..operator import MaxwellOperator
from .conduction import Conduction, split_conductivity
from .driven_field import DrivenField
from .implicit_correction import ImplicitCorrection
from .leapfrog import Leapfrog, width_for
from .modal_currents import ModalCurrents, ModalResistor
from .term import AddedMass, Term
from .time_step import TimeStep

#: The terms of each boundary, medium and source, by its name.
Terms = Mapping[str, Sequence[Term]]


class Stepper:
    """Leapfrog whose blocks hold the terms' masses. All of its methods are collective.

    Args:
        operator: The discretisation.
        time_step: The step, and the modes that it treats implicitly.
        terms: Those of each field, of which there are at most four. The fields share the blocks,
            so they may differ only in their sources.

    Attributes:
        fields: One for each set of terms. They start at zero.
    """

    def __init__(
        self,
        operator: MaxwellOperator,
        time_step: TimeStep,
        terms: Sequence[Terms],
    ) -> None:
        self._operator, layout, dt = operator, operator.blocks.layout, time_step.dt
        conductivity, rates = operator.conductivity, np.zeros(len(layout.sizes))
        if conductivity is not None and global_any(operator.grid.comm, conductivity):
            is_altered = self._altered_blocks(terms[0], time_step)
            rates, points, tensors = split_conductivity(operator, conductivity, is_altered)
            terms = [
                {**each, "the conductivity": [Conduction(points, tensors, dt)]} for each in terms
            ]

        masses = _masses(terms[0])
        blocks = operator.blocks.altered(operator.fixed, 1 + rates * dt / 2, masses)
        width = width_for(len(terms))
        self._inverse = operator.block_inverse(blocks, self._blocks_of(masses), width)
        self._leapfrog = leapfrog = Leapfrog(self._inverse, dt)
        self._correction, self._count, stepper = None, len(terms), weakref.proxy(self)
        if time_step.stiff_modes is not None:
            self._correction = ImplicitCorrection(
                operator, time_step.stiff_modes, blocks, dt, time_step.explicit_limit, width
            )
            leapfrog.corrections.append(lambda: stepper._correct())
        self._modal, resistors = None, [_modal_resistors(each) for each in terms]
        if resistors[0]:
            self._modal = ModalCurrents(operator, leapfrog, resistors, lambda: stepper._weights())
            leapfrog.corrections.append(self._modal.finish)

        scales = 1 + rates[layout.block_of_dof] * dt / 2
        self.fields = [
            DrivenField(operator, leapfrog, number, each, scales, self._correction)
            for number, each in enumerate(terms)
        ]
        leapfrog.forces.append(operator.stiffness.product(width, self.fields[0].own_cells))
        leapfrog.forces += [field.constant_force() for field in self.fields]
        self._decay = None
        if rates.any():
            self._decay = np.ones(self._inverse.size)
            self._decay[self._inverse.indices] = 2 / scales - 1
            self._decay = self._decay.repeat(width)

    def _blocks_of(self, masses: Sequence[AddedMass]) -> Array:
        """Return whether each block gets any of some masses."""
        dofs = [np.empty(0, dtype=int), *(mass.dofs[:, 0] for mass in masses)]
        return self._operator.blocks.layout.any_in_block(np.concatenate(dofs))

    def _altered_blocks(self, terms: Terms, time_step: TimeStep) -> Array:
        """Return whether each block's flux holds more than the permittivity times its own E."""
        operator, grid = self._operator, self._operator.grid
        is_altered = self._blocks_of(_masses(terms))
        if any(term.is_incident for each in terms.values() for term in each):
            is_altered[:] = True
        if time_step.stiff_modes is not None:
            is_stiff = grid.cells.extend(
                np.isin(np.arange(grid.num_cells), time_step.stiff_modes.cells)
            )
            dofs = operator.dofs_at_points(np.flatnonzero(is_stiff))
            is_altered |= operator.blocks.layout.any_in_block(dofs[dofs >= 0])
        return is_altered

    def _correct(self) -> None:
        """Apply the implicit correction to all fields, and to their values in the block dofs."""
        assert self._correction is not None
        shape = -1, self._leapfrog.width
        self._correction.apply(self._leapfrog.e.reshape(shape), self._leapfrog.a.reshape(shape))
        if self._inverse.has_own_values:
            loads = np.zeros((self._operator.halo.num_owned, self._leapfrog.width))
            for number in range(self._count):
                loads[:, number] = self._correction.load(number)
            self._inverse.subtract_load(self._leapfrog.d, loads, self._leapfrog.values)

    def _weights(self) -> list[Array]:
        return [] if self._correction is None else [self._correction.weights]

    def step(self, t: float) -> None:
        """Go from ``t`` to ``t + dt``. If a user's function raises, the fields have not changed."""
        for field in self.fields:
            field.prepare(t)
        if self._decay is not None:
            self._leapfrog.d *= self._decay
        for field in self.fields:
            field.act(t)
        if self._modal is not None:
            self._modal.start()
        self._leapfrog.advance()

    def destroy(self) -> None:
        """Free the PETSc objects."""
        if self._correction is not None:
            self._correction.destroy()


def _modal_resistors(terms: Terms) -> list[ModalResistor]:
    return [term for each in terms.values() for term in each if isinstance(term, ModalResistor)]


def _masses(terms: Terms) -> list[AddedMass]:
    """Return the masses that some terms add on this rank."""
    masses = (term.mass for each in terms.values() for term in each)
    return [mass for mass in masses if mass is not None and len(mass.dofs)]
