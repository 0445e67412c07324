"""Boundaries, media and sources under one protocol, and the read-only model that they share."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from ..._types import Array, Field
from ...grid.local import LocalGrid
from ..operator import MaxwellOperator
from ..stepping.auxiliary_current import AuxiliaryCurrent, Load
from ..stepping.term import AddedMass, Term
from ..stepping.time_step import TimeStep, choose_time_step
from ..stepping.waveforms import band_of
from .fitting import Band
from .footprint import Footprint, Regions


class Part:
    """A boundary, a medium or a source, as a user states it. Its methods are for the solver.

    The solver first asks every part for its `footprint`, and builds the operator from their union.
    Then it asks each for its `terms`, which for most are just their `loads`. No part changes what
    another sees, so their order is free.

    A part is a dataclass. Its fields identify it to a saved state, and a field ``waveform`` that
    holds a `Pulse` tells the others the band. All methods are collective.
    """

    #: What messages call it.
    kind: ClassVar[str]

    #: Whether a solver can have only one of its kind.
    is_unique: ClassVar[bool] = False

    def within(self, band: Band | None, name: str) -> Self:
        """Return the part to step, given the band of the sources' pulses if they have one."""
        return self

    def footprint(self, grid: LocalGrid, name: str) -> Footprint:
        """Return the cells and facets that it takes."""
        return Footprint()

    def loads(self, model: "Model", name: str) -> Sequence[Load]:
        """Return the currents that answer E in it. Its footprint is in the model, by its name."""
        return []

    def terms(self, model: "Model", name: str) -> Sequence[Term]:
        """Return what it adds to the time step."""
        return [AuxiliaryCurrent(load, model.dt) for load in self.loads(model, name)]

    @property
    def is_passive(self) -> bool:
        """Whether it is known not to feed a field's growth. The energy is checked if any is not."""
        return True

    def sped_up(self, operator: MaxwellOperator, footprint: Footprint) -> MaxwellOperator:
        """Return the operator whose CFL limit it needs, a new one if its waves are faster."""
        return operator

    def added_mass(
        self, operator: MaxwellOperator, footprint: Footprint, name: str
    ) -> AddedMass | None:
        """Return a capacitance of its own that the CFL limit should count, as it lengthens it."""
        return None

    def lost_mass(self, name: str) -> float:
        """Return the part of its lossy cells' permittivity that the fastest waves do not see."""
        return 0.0

    def susceptibility(self, own: Array, p: Array, name: str) -> Array:
        """Return what it adds to the permittivity of its `Footprint.medium`, over their own.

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


def band_of_sources(parts: Mapping[str, Part]) -> Band | None:
    """Return the lowest and the highest frequency of all parts' pulses, if any has one."""
    return band_of(getattr(part, "waveform", None) for part in parts.values())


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
        band: The lowest and the highest frequency, by default of the sources' pulses; or None.
        memo: What a part has worked out from all this and would need again, by its name.
    """

    def __init__(
        self,
        operator: MaxwellOperator,
        parts: Mapping[str, Part],
        regions: Regions,
        time_step: TimeStep,
        band: Band | None = None,
    ) -> None:
        self.operator, self.grid, self.conductivity = operator, operator.grid, operator.conductivity
        self.parts, self.regions, self.time_step, self.dt = parts, regions, time_step, time_step.dt
        self.lossy = np.zeros(self.grid.cells.size, dtype=bool)
        if self.conductivity is not None:
            self.lossy = self.conductivity.any(axis=(1, 2, 3))
        self.band = band or band_of_sources(parts)
        self.memo: dict[str, Any] = {}

    def with_time_step(self, time_step: TimeStep) -> "Model":
        """Return the same model with another step."""
        model = Model(self.operator, self.parts, self.regions, time_step)
        model.memo = self.memo
        return model

    def terms(self, drive: Mapping[str, Part]) -> dict[str, Sequence[Term]]:
        """Make every part's terms for one field, which may have parts of its own. Collective."""
        return {name: part.terms(self, name) for name, part in {**self.parts, **drive}.items()}


def stepped_model(
    operator: MaxwellOperator,
    parts: Mapping[str, Part],
    regions: Regions,
    dt: float | None,
    local_steps: bool,
) -> Model:
    """Return a model with a step that is stable with all its parts. Collective."""
    plain, fastest, masses = operator, operator, []
    lost = np.zeros(operator.grid.cells.size)
    for name, part in parts.items():
        footprint = regions.footprints[name]
        fastest = part.sped_up(fastest, footprint)
        if (mass := part.added_mass(operator, footprint, name)) is not None:
            masses.append(mass)
        if footprint.lossy is not None:
            lost += part.lost_mass(name) * footprint.lossy
    if where := operator.grid.first_cell(lost >= 1):
        raise ValueError(f"the loss tangents at {where} add up to too much; use a conductivity")
    if masses:
        plain = operator.heavier(masses)
        fastest = plain if fastest is operator else fastest.heavier(masses)
    most_lost = operator.grid.comm.allreduce(lost.max(initial=0), op=max)
    time_step = choose_time_step(plain, fastest, dt, local_steps, most_lost)
    return Model(operator, parts, regions, time_step)
