"""The perfect electric conductor."""

from dataclasses import dataclass
from typing import Any

from ...grid.facets import mark_optional_facets
from ...grid.local import LocalGrid
from ..model.footprint import Footprint
from ..model.model import Boundary


@dataclass(eq=False)
class PEC(Boundary):
    """A perfect electric conductor, ``n x E = 0``, on the boundary or as a sheet inside the mesh.

    Boundary facets that nothing names are perfect magnetic conductors (PMC).

    Args:
        facets: Local facet indices, a pair ``(MeshTags, value)``, or a marker of their vertices.

    Example:
        >>> wave = si.MaxwellSolver(bar.mesh, boundaries=[si.PEC(bar.facets("boundary"))])
        >>> wave.set_fields(E=(0, 0, 1))
        >>> print(si.Probe(bar.mesh, [0.0, 0.5, 0.5])(wave.E)[2].real.round(9) + 0)
        0.0
    """

    facets: Any

    kind = "pec"

    def footprint(self, grid: LocalGrid, name: str) -> Footprint:
        """Return its facets, whose unknowns the operator leaves out."""
        return Footprint(pec=mark_optional_facets(grid, self.facets, name))
