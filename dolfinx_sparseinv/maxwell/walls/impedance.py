"""A sheet of resistance, inductance and capacitance."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from ..._collective import positive_number
from ...grid.facets import mark_some_facets
from ..response import Admittance, Branch, Response
from ..setup import Setup


@dataclass(eq=False)
class Impedance:
    """A sheet on the boundary or inside the mesh, whose elements are in parallel.

    Attributes:
        facets: As in `Potential`.
        resistance: Per square, or None.
        inductance: Likewise.
        capacitance: Likewise.
    """

    facets: npt.ArrayLike
    resistance: float | None = None
    inductance: float | None = None
    capacitance: float | None = None

    def install(self, setup: Setup, name: Any) -> None:
        """For `MaxwellSolver`."""
        what, cavity = f"impedance {name!r}", setup.cavity
        resistance, inductance, capacitance = (
            0.0 if value is None else positive_number(f"the {kind} of {what}", value)
            for kind in ("resistance", "inductance", "capacitance")
            for value in [getattr(self, kind)]
        )
        if not (resistance or inductance or capacitance):
            raise ValueError(f"{what} needs a resistance, an inductance or a capacitance")
        marks = mark_some_facets(cavity.grid, self.facets, what)
        setup.conductors |= marks
        branches = (Branch(inductance=inductance),) * (inductance > 0)
        admittance = Admittance(resistance and 1 / resistance, capacitance, branches)
        points = cavity.surface_points(setup.claim(marks, what))
        setup.responders.append(Response(cavity, points, np.eye(3), admittance, setup.dt))
