"""Periodic sides, as one of a solver's boundaries."""

from collections.abc import Mapping
from dataclasses import dataclass

from dolfinx.mesh import Mesh

from ...grid.local import LocalGrid
from ...grid.periodic import Periodic, grid_of
from ..model.model import Boundary, Part


@dataclass(eq=False)
class PeriodicBoundary(Periodic, Boundary):
    """A user's `Periodic`. It is in the grid, and so has no footprint and no terms."""

    kind = "periodic boundary"


def cells_of(mesh: Mesh, parts: Mapping[str, Part], degree: int) -> LocalGrid:
    """Return the cells of a model, joined along its periodic sides. Collective."""
    sides = {name: part for name, part in parts.items() if isinstance(part, Periodic)}
    return grid_of(mesh, sides, curved=degree > 1)
