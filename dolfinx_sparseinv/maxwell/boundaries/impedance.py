"""A surface impedance of resistance, inductance and capacitance."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._collective import positive_number
from ...grid.facets import mark_some_facets
from ...grid.local import LocalGrid
from ..model.footprint import Footprint, one_side
from ..model.model import Boundary, Model
from ..stepping.auxiliary_current import Admittance, Branch, Load


@dataclass(eq=False)
class Impedance(Boundary):
    """A sheet on the boundary or inside the mesh, whose R, L and C are in parallel.

    Args:
        facets: As in `PEC`.
        resistance: Per square, or None to leave it out.
        inductance: Per square, or None.
        capacitance: Per square, or None.

    Example:
        >>> sheet = si.Impedance(bar.facets("xmax"), resistance=1.0)
        >>> wave = si.MaxwellSolver(bar.mesh, boundaries=[sheet])
        >>> wave.set_fields(E=(0, 0, 1))
        >>> start = wave.energy()
        >>> wave.run(1.0)
        >>> wave.energy() < start
        True
    """

    facets: Any
    resistance: float | None = None
    inductance: float | None = None
    capacitance: float | None = None

    kind = "impedance"

    def _admittance(self, name: str) -> Admittance:
        elements = {
            kind: getattr(self, kind) for kind in ("resistance", "inductance", "capacitance")
        }
        given = {
            kind: positive_number(f"the {kind} of {name}", value)
            for kind, value in elements.items()
            if value is not None
        }
        if not given:
            raise ValueError(f"{name} needs a resistance, an inductance or a capacitance")
        return Admittance(
            conductance=1 / given.get("resistance", np.inf),
            capacitance=given.get("capacitance", 0.0),
            branches=(Branch(inductance=given["inductance"]),) if "inductance" in given else (),
        )

    def footprint(self, grid: LocalGrid, name: str) -> Footprint:
        """Return its facets, through which a port's current may return."""
        marks = mark_some_facets(grid, self.facets, name)
        return Footprint(sheets=((name, marks),), conducting=marks)

    def loads(self, model: Model, name: str) -> list[Load]:
        """Return its surface current."""
        ((_, marks),) = model.regions.footprints[name].sheets
        points = model.operator.surface_points(one_side(model.grid, marks))
        return [Load(points, np.eye(3), self._admittance(name))]
