"""Boundaries, media and sources under one protocol, and the read-only model that they share."""

import abc
from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from ..._types import Array, Field
from ...grid.local import LocalGrid
from ..operator import MaxwellOperator
from ..stepping.term import Term
from ..stepping.time_step import TimeStep
from ..stepping.waveforms import band_of
from .footprint import Footprint, Regions


class Part(abc.ABC):
    """A boundary, a medium or a source, as a user states it. Its methods are for the solver.

    The solver first asks every part for its `footprint`, and builds the operator from their union.
    Then it asks each for its `terms`. No part changes what another sees, so their order is free.

    A part is a dataclass. Its fields identify it to a saved state, and a field ``waveform`` that
    holds a `Pulse` tells the others the band. All methods are collective.
    """

    #: What messages call it.
    kind: ClassVar[str]

    #: Whether a solver can have only one of its kind.
    is_unique: ClassVar[bool] = False

    def footprint(self, grid: LocalGrid, name: str) -> Footprint:
        """Return the cells and facets that it takes."""
        return Footprint()

    @abc.abstractmethod
    def terms(self, model: "Model", name: str) -> Sequence[Term]:
        """Return what it adds to the time step. Its footprint is in the model, under its name."""

    @property
    def is_passive(self) -> bool:
        """Whether it is known not to feed a field's growth. The energy is checked if any is not."""
        return True

    def sped_up(self, operator: MaxwellOperator, footprint: Footprint) -> MaxwellOperator:
        """Return the operator whose CFL limit it needs, a new one if its waves are faster."""
        return operator

    def susceptibility(self, own: Array, p: Array, name: str) -> Array:
        """Return what it adds to the permittivity of its dispersive cells, over their own.

        Args:
            own: The permittivity of some of those cells, as a number for each.
            p: Some values of ``i omega``.
            name: Its name in messages.

        Returns:
            Complex numbers, of the shape (cells, values of p).
        """
        return np.zeros((len(own), len(p)), dtype=complex)

    def fields_read_once(self) -> tuple[Field, ...]:
        """Return those of the user's fields whose later changes would go unseen."""
        return ()


class Boundary(Part):
    """A part that is given in ``boundaries``."""


class Medium(Part):
    """A part that is given in ``media``."""


class Source(Part):
    """A part that is given in ``sources``."""


class Model:
    """All that is known before the terms are made. Nothing in it changes afterwards.

    Attributes:
        operator: The discretisation.
        grid: Its cells.
        conductivity: Shape (cells, points or 1, 3, 3), or None.
        lossy: Whether each cell has a conductivity.
        parts: The boundaries, media and sources, by name.
        regions: Where they lie.
        time_step: With the modes that are treated implicitly.
        dt: Its length.
        band: The lowest and the highest frequency of the sources' pulses, or None.
    """

    def __init__(
        self,
        operator: MaxwellOperator,
        parts: Mapping[str, Part],
        regions: Regions,
        time_step: TimeStep,
    ) -> None:
        self.operator, self.grid, self.conductivity = operator, operator.grid, operator.conductivity
        self.parts, self.regions, self.time_step, self.dt = parts, regions, time_step, time_step.dt
        self.lossy = np.zeros(self.grid.cells.size, dtype=bool)
        if self.conductivity is not None:
            self.lossy = self.conductivity.any(axis=(1, 2, 3))
        self.band = band_of(getattr(part, "waveform", None) for part in parts.values())

    def with_time_step(self, time_step: TimeStep) -> "Model":
        """Return the same model with another step."""
        return Model(self.operator, self.parts, self.regions, time_step)

    def terms(self, drive: Mapping[str, Part]) -> dict[str, Sequence[Term]]:
        """Make every part's terms for one field, which may have parts of its own. Collective."""
        return {name: part.terms(self, name) for name, part in {**self.parts, **drive}.items()}
