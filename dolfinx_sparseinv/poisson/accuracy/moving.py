"""Boundaries on a mesh that was refined from theirs."""

import dataclasses
from typing import Any

import numpy as np

from ..._types import Array
from ...grid.local import LocalGrid
from ...grid.periodic import Periodic, PeriodicGrid
from ...grid.refinement import ParentMap
from ..model.boundaries import Flux, Interface
from ..model.boundary_facets import BoundaryFacets
from ..model.terminals import Boundaries


def _carried(lineage: ParentMap, grid: LocalGrid, table: Array) -> Array:
    """Return values on the last mesh's facets, or -1, from a table of the first one's cells."""
    facets = grid.ascending(grid.facets.dim, grid.topology_table(grid.facets.dim))
    values = np.full(facets.max(initial=0) + 1, -1, dtype=table.dtype)
    values[facets] = table[: grid.num_cells]
    return lineage.on_facets(values, -1)


def moved_boundaries(
    lineage: ParentMap, boundary: BoundaryFacets, boundaries: Boundaries
) -> Boundaries:
    """Return boundaries on a refined mesh, given their facets on the first one. Collective."""
    grid, joints, names = boundary.grid, boundary.joints, boundary.names + boundary.joints.names
    labels = _carried(lineage, grid, joints.labels + np.int32(len(boundary.names)))
    seams = iter(grid.seams if isinstance(grid, PeriodicGrid) else [])
    resistances = _carried(lineage, grid, joints.resistances) if joints.names else labels

    def facets(on: LocalGrid, marks: Array) -> Array:
        return np.flatnonzero(_carried(lineage, on, marks.astype(np.int8)) > 0).astype(np.int32)

    def moved(name: Any, item: Any) -> Any:
        if isinstance(item, Periodic):
            return Periodic(*(facets(grid.unjoined, side) for side in next(seams).sides))
        label = names.index(name)
        if isinstance(item, Flux):  # it may share its facets
            own = facets(grid, boundary.on_cells(boundary.label == label))
        else:
            own = np.flatnonzero(labels == label).astype(np.int32)
        if isinstance(item, Interface):
            return Interface(own, resistances[own])
        return dataclasses.replace(item, facets=own)

    return {name: moved(name, item) for name, item in boundaries.items()}
