"""Dispersion. Each pole adds to the permittivity of its cells, and several may share them.

Frequencies and line widths are in cycles per unit time, and strengths in the permittivity's units.
"""

import abc
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._collective import finite_number, positive_number
from ..._types import Array
from ...grid.facets import mark_some_cells
from ...grid.local import LocalGrid
from ..model.footprint import Footprint
from ..model.model import Medium, Model
from ..stepping.auxiliary_current import Admittance, Branch, Load


class Pole(Medium, abc.ABC):
    """A medium whose polarisation current is that of one RLC branch, times a strength."""

    cells: Any
    strength: float | None

    @abc.abstractmethod
    def _branch(self, name: str) -> Branch:
        """Return the branch for a strength of 1."""

    def _strength(self, name: str) -> float | None:
        if self.strength is None:
            return None
        return positive_number(f"the strength of {name}", self.strength)

    def footprint(self, grid: LocalGrid, name: str) -> Footprint:
        """Return its cells."""
        return Footprint(dispersive=mark_some_cells(grid, self.cells, name))

    def susceptibility(self, own: Array, p: Array, name: str) -> Array:
        """Return the branch's charge for a unit voltage, times the strength over the cells' own."""
        (resistance, inductance, elastance), strength = self._branch(name), self._strength(name)
        shares = np.ones(len(own)) if strength is None else strength / own
        return np.outer(shares, 1 / (elastance + p * resistance + p**2 * inductance))

    def loads(self, model: Model, name: str) -> list[Load]:
        """Return its polarisation current."""
        marks, strength = model.regions.footprints[name].dispersive, self._strength(name)
        assert marks is not None
        points = model.operator.volume_points(np.flatnonzero(marks))
        own = points.read(model.operator.permittivity)
        tensors = own if strength is None else strength * np.eye(3)
        return [Load(points, tensors, Admittance(branches=(self._branch(name),)))]


def _oscillator(name: str, frequency: float, damping: float, elastance: float) -> Branch:
    """Return the branch of a damped mass, with or without a spring."""
    inertia = (2 * math.pi * positive_number(f"the frequency of {name}", frequency)) ** -2
    if finite_number(f"the damping of {name}", damping) < 0:
        raise ValueError(f"the damping of {name} must not be negative")
    return Branch(2 * math.pi * damping * inertia, inertia, elastance)


@dataclass(eq=False)
class Drude(Pole):
    """Free charges: ``-strength * frequency**2 / (f**2 - 1j * damping * f)``.

    Args:
        cells: Local cell indices, a pair ``(MeshTags, value)``, or a marker of their centres.
        frequency: The plasma frequency, in cycles per unit time.
        damping: The collision rate, in cycles per unit time.
        strength: The vacuum's permittivity, for a tabulated plasma frequency. By default the
            cells' own, so that the sum crosses zero at ``frequency``.

    Example:
        >>> plasma = si.Drude(lambda x: x[0] >= 0, frequency=0.1)
        >>> wave = si.MaxwellSolver(bar.mesh, degree=2, media=[plasma])
        >>> wave.set_fields(E=(0, 0, 1))
        >>> wave.run(5.0)  # half a plasma oscillation
        >>> print(f"{si.Probe(bar.mesh, [0.4, 0.5, 0.6])(wave.E)[2].real:.2f}")
        -1.00
    """

    cells: Any
    frequency: float
    damping: float = 0.0
    strength: float | None = None

    kind = "Drude pole"

    def _branch(self, name: str) -> Branch:
        return _oscillator(name, self.frequency, self.damping, 0.0)


@dataclass(eq=False)
class Lorentz(Pole):
    """A resonance: ``strength * frequency**2 / (frequency**2 - f**2 + 1j * damping * f)``.

    Args:
        cells: As in `Drude`.
        frequency: That of the resonance, in cycles per unit time.
        damping: The line's width, in cycles per unit time.
        strength: What it adds to the static permittivity; by default the cells' own.

    Example:
        >>> line = si.Lorentz(lambda x: x[0] >= 0, frequency=0.2, damping=0.2, strength=3.0)
        >>> wave = si.MaxwellSolver(bar.mesh, degree=2, media=[line])
        >>> wave.set_fields(E=(0, 0, 1))
        >>> wave.run(20.0)  # D stays, and the static permittivity is 4
        >>> print(f"{si.Probe(bar.mesh, [0.4, 0.5, 0.6])(wave.E)[2].real:.2f}")
        0.25
    """

    cells: Any
    frequency: float
    damping: float = 0.0
    strength: float | None = None

    kind = "Lorentz pole"

    def _branch(self, name: str) -> Branch:
        return _oscillator(name, self.frequency, self.damping, 1.0)


@dataclass(eq=False)
class Debye(Pole):
    """A relaxation: ``strength / (1 + 2j * pi * f * time)``.

    Args:
        cells: As in `Drude`.
        time: The relaxation time.
        strength: What it adds to the static permittivity; by default the cells' own.

    Example:
        >>> liquid = si.Debye(lambda x: x[0] >= 0, time=1.0)
        >>> wave = si.MaxwellSolver(bar.mesh, degree=2, media=[liquid])
        >>> wave.set_fields(E=(0, 0, 1))
        >>> wave.run(10.0)  # D stays, and the static permittivity is 2
        >>> print(f"{si.Probe(bar.mesh, [0.4, 0.5, 0.6])(wave.E)[2].real:.2f}")
        0.50
    """

    cells: Any
    time: float
    strength: float | None = None

    kind = "Debye pole"

    def _branch(self, name: str) -> Branch:
        return Branch(positive_number(f"the time of {name}", self.time), elastance=1.0)
