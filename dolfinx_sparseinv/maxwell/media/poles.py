"""Dispersion. Each pole adds to the permittivity of its cells, and several may share them.

Frequencies and line widths are in cycles per unit time, and strengths in the permittivity's units.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from ..._collective import finite_number, positive_number
from ...grid.facets import mark_some_cells
from ..response import Admittance, Branch, Response
from ..setup import Setup


def _install(setup: Setup, what: str, cells: Any, strength: float | None, branch: Branch) -> None:
    cavity, marks = setup.cavity, mark_some_cells(setup.cavity.grid, cells, what)
    points = cavity.volume_points(np.flatnonzero(marks))
    tensors = points.read(cavity.permittivity)
    if strength is not None:
        strength = positive_number(f"the strength of {what}", strength)
        tensors = strength * np.eye(3)
    setup.poles.append((marks, strength, branch))
    setup.dispersive |= marks
    setup.responders.append(
        Response(cavity, points, tensors, Admittance(branches=(branch,)), setup.dt)
    )


def _oscillator(what: str, frequency: float, damping: float, elastance: float) -> Branch:
    inertia = (2 * math.pi * positive_number(f"the frequency of {what}", frequency)) ** -2
    if finite_number(f"the damping of {what}", damping) < 0:
        raise ValueError(f"the damping of {what} must not be negative")
    return Branch(2 * math.pi * damping * inertia, inertia, elastance)


@dataclass(eq=False)
class Drude:
    """Free charges: ``-strength * frequency**2 / (f**2 - 1j * damping * f)``.

    Attributes:
        cells: As in `AbsorbingLayer`.
        frequency: The plasma frequency, in cycles per unit time.
        damping: The collision rate, likewise.
        strength: The vacuum's permittivity, for a tabulated plasma frequency. By default the
            cells' own, so that the sum crosses zero at ``frequency``.
    """

    cells: npt.ArrayLike
    frequency: float
    damping: float = 0.0
    strength: float | None = None

    def install(self, setup: Setup, name: Any) -> None:
        """For `MaxwellSolver`."""
        what = f"Drude pole {name!r}"
        _install(
            setup,
            what,
            self.cells,
            self.strength,
            _oscillator(what, self.frequency, self.damping, 0.0),
        )


@dataclass(eq=False)
class Lorentz:
    """A resonance: ``strength * frequency**2 / (frequency**2 - f**2 + 1j * damping * f)``.

    Attributes:
        cells: As in `AbsorbingLayer`.
        frequency: In cycles per unit time.
        damping: The line's width, likewise.
        strength: What it adds to the static permittivity; by default the cells' own.
    """

    cells: npt.ArrayLike
    frequency: float
    damping: float = 0.0
    strength: float | None = None

    def install(self, setup: Setup, name: Any) -> None:
        """For `MaxwellSolver`."""
        what = f"Lorentz pole {name!r}"
        _install(
            setup,
            what,
            self.cells,
            self.strength,
            _oscillator(what, self.frequency, self.damping, 1.0),
        )


@dataclass(eq=False)
class Debye:
    """A relaxation: ``strength / (1 + 2j * pi * f * time)``.

    Attributes:
        cells: As in `AbsorbingLayer`.
        time: The relaxation time.
        strength: What it adds to the static permittivity; by default the cells' own.
    """

    cells: npt.ArrayLike
    time: float
    strength: float | None = None

    def install(self, setup: Setup, name: Any) -> None:
        """For `MaxwellSolver`."""
        what = f"Debye pole {name!r}"
        branch = Branch(positive_number(f"the time of {what}", self.time), elastance=1.0)
        _install(setup, what, self.cells, self.strength, branch)


POLES = (Drude, Lorentz, Debye)
