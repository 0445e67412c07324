"""The first-order absorbing boundary condition."""

from dataclasses import dataclass
from typing import Any

from ..._collective import global_any
from ...grid.facets import mark_optional_facets
from ...grid.local import LocalGrid
from ..model.footprint import Footprint
from ..model.matching import matched_permittivity, warn_of_echoes, wave_admittance
from ..model.model import Boundary, Model
from ..stepping.auxiliary_current import Admittance, Load


@dataclass(eq=False)
class Absorbing(Boundary):
    """The first-order (Silver-Müller) absorbing condition: a surface admittance ``sqrt(eps / mu)``.

    It absorbs a wave that meets it head on, and reflects 17 % of one at 45 degrees. For waves from
    all directions, use an `AbsorbingLayer`.

    Args:
        facets: On the boundary, given as in `PEC`.

    Example:
        >>> ends = si.Absorbing(bar.facets("boundary"))
        >>> wave = si.MaxwellSolver(bar.mesh, boundaries=[ends])
        >>> wave.set_fields(E=(0, 0, 1))
        >>> start = wave.energy()
        >>> wave.run(2.0)
        >>> wave.energy() < start / 10
        True
    """

    facets: Any

    kind = "absorbing"

    def footprint(self, grid: LocalGrid, name: str) -> Footprint:
        """Return its facets."""
        marks = mark_optional_facets(grid, self.facets, name)
        if global_any(grid.comm, marks & ~grid.exterior):
            raise ValueError(f"{name} lists facets that are not on the boundary")
        return Footprint(absorbing=marks if global_any(grid.comm, marks) else None)

    def loads(self, model: Model, name: str) -> list[Load]:
        """Return the surface current that a wave of the adjoining medium would draw."""
        if (marks := model.regions.footprints[name].absorbing) is None:
            return []
        cells = marks.any(axis=1)
        warn_of_echoes(model, cells & ~model.regions.layer)  # no echo gets back through a layer
        points, tensors = wave_admittance(model.operator, marks, matched_permittivity(model, cells))
        return [Load(points, tensors, Admittance(1.0))]
