"""A field together with all terms that act on it."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from ..._collective import global_any, global_sum, sum_by
from ..._types import Array
from ..operator import MaxwellOperator
from .field import WaveField
from .imbalance import Imbalance
from .implicit_correction import ImplicitCorrection
from .leapfrog import Leapfrog
from .source import SourceTerm
from .state import State
from .term import IncidentField, Term


class DrivenField(WaveField):
    """A `WaveField` whose methods also reach its terms.

    Args:
        operator: The discretisation.
        leapfrog: Has the vectors.
        number: Which of its fields this is.
        parts: The terms of each boundary, medium and source, by its name.
        scales: For each block dof, the factor on the mass where the flux simply decays.
        correction: That of the stiffest modes, or None.

    Attributes:
        state: The variables of the fields, and below ``"parts"`` those of the terms.
        parts: As given.
        sources: The terms that drive it, by their parts' names, so that no list's order is saved.
        incident: The term that makes it a scattered field, or None.
        first_source: The number of the source whose waveform is the monitors' unit, or -1 while
            none has been on. It is the incident wave, or else the first listed that starts first.
    """

    def __init__(
        self,
        operator: MaxwellOperator,
        leapfrog: Leapfrog,
        number: int,
        parts: Mapping[str, Sequence[Term]],
        scales: Array,
        correction: ImplicitCorrection | None,
    ) -> None:
        self.state = State(operator.grid.comm)
        super().__init__(operator, leapfrog, number, self.state.child("fields"))
        self.parts, self._scales, self._correction = parts, scales, correction
        self._dof_indices = self.indices(np.arange(len(scales)))
        self._terms = [term for terms in parts.values() for term in terms]
        self.sources = [
            t for name in sorted(parts) for t in parts[name] if isinstance(t, SourceTerm)
        ]
        units = [t for t in self._terms if isinstance(t, SourceTerm) and t.waveform is not None]
        self._units = [self.sources.index(t) for t in [t for t in units if t.is_incident] or units]
        self.first_source = -1
        of_parts = self.state.child("parts")
        of_parts.add_shared(self, "first_source", "_units")
        for name, terms in parts.items():
            for index, term in enumerate(terms):
                term.attach(self._weak_self, of_parts.child(name).child(str(index)))
        self.incident = next((cast(IncidentField, t) for t in self._terms if t.is_incident), None)
        if self.incident is not None:
            self.incident.light([t.mass for t in self._terms if t.is_body and t.mass is not None])
        self._start_correction()

    @property
    def has_varying_source(self) -> bool:
        """Whether a source changes its shape in time, so that little is known of it in advance."""
        return any(source.waveform is None for source in self.sources)

    @property
    def lowest_frequency(self) -> float:
        """That below which some term does not absorb radiation as it should."""
        return max((term.lowest_frequency for term in self._terms), default=0.0)

    def _total(self) -> Array:
        return self.values if self.incident is None else self.incident.total()

    def prepare(self, t: float) -> None:
        """Let the terms call the user's functions for the step from this time."""
        for term in self._terms:
            term.prepare(t)

    def act(self, t: float) -> None:
        """Subtract all known currents of the step from this time."""
        e = self._total()
        for term in self._terms:
            term.act(t, e)
        if self.first_source < 0:
            self.first_source = next((k for k in self._units if self.sources[k].amplitude), -1)

    def _start_correction(self) -> None:
        if self._correction is not None:
            self._correction.restart(self._number, self.unknowns())

    def correction_load(self) -> Array | None:
        """Return the implicit correction's mass times E on the owned unknowns, if there is one."""
        return None if self._correction is None else self._correction.load(self._number)

    def _imbalance(self, factor: float) -> Imbalance | None:
        """Return a multiple of what currents have left in the flux beside E, if they can."""
        operator, masses = self.operator, [t.mass for t in self._terms if t.mass is not None]
        has_currents = global_any(operator.grid.comm, bool(masses) or (self._scales != 1).any())
        if not (operator.element.is_summed and has_currents):
            return None
        flux = self.d[self._dof_indices]
        for dofs, matrices in masses:
            added = np.einsum("pij,pj->pi", matrices, self.values[self.indices(dofs)])
            flux -= sum_by(dofs, added, len(flux))
        if (load := self.correction_load()) is not None:
            flux -= operator.halo.extend(load)[operator.unknown_of_dof]
        return Imbalance(operator, factor * flux / self._scales, factor * self.unknowns())

    def suspend_at(self, lag: float, continued: float = 1.0) -> Imbalance | None:
        """Make all variables independent of E and B, which are about to jump.

        Args:
            lag: That of the time from which the run is to go on.
            continued: The factor by which the present E lives on in the new one.

        Returns:
            What `resume_at` is to add to the new flux.
        """
        imbalance = self._imbalance(continued) if continued else None
        if lag:
            e = self._total()
            for term in self._terms:
                term.rewind(e, lag)
        self.suspend()
        for term in self._terms:
            term.suspend()
        return imbalance

    def before_setting(self, e: tuple[Array, Array], b: tuple[Array, Array]) -> None:
        """Pass the old and the new fields to `Term.before_setting`."""
        for term in self._terms:
            term.before_setting(e, b)

    def resume_at(self, t: float, e: Array, b: Array | None, imbalance: Imbalance | None) -> None:
        """Go on from both fields at a time. They are as in `WaveField.resume`."""
        self.resume(e, b, imbalance)
        self.d[self._dof_indices] *= self._scales
        for term in self._terms:
            term.resume(t)
        self.resume_prescribed()
        self._start_correction()
        if (load := self.correction_load()) is not None:
            load = self.operator.halo.extend(load)
            self.d[self._dof_indices] += load[self.operator.unknown_of_dof]

    def refresh(self) -> None:
        """Recompute what follows from the variables, once those have been restored."""
        super().refresh()
        self._start_correction()

    def share(self) -> None:
        """Let each rank read the fields and the terms' records on its own."""
        super().share()
        e = self._total()
        for term in self._terms:
            term.share(e)

    def review(self) -> None:
        """Let the terms warn of what only a run can show."""
        for term in self._terms:
            term.review()

    def energy(self) -> float:
        """Return the energy that a lossless step conserves."""
        operator, d = self.operator, self.d[self._dof_indices]
        e = self._inverse.dof_values(d, self._e, self.correction_load())
        electric = np.where(operator.counted & ~operator.fixed, d / self._scales, 0.0) @ e
        stored = sum(term.energy() for term in self._terms)
        return float(global_sum(operator.grid.comm, electric + self.magnetic_energy() + stored)) / 2
