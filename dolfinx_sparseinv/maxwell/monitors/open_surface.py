"""A surface that encloses nothing, and through which the power counts along a given normal."""

from typing import Any

import numpy as np

from ..._collective import global_any
from ..._types import Array
from ...grid.facets import closure
from ...grid.splitting import patch_parts
from ..model.background import Background
from ..model.footprint import one_side
from ..model.model import Model
from ..model.vectors import vector_in_mesh
from ..stepping.driven_field import DrivenField
from .huygens import CellLayer, SharpSurface, is_driven

#: A facet whose normal has a smaller cosine with the given one has no side that it points to.
_GRAZING = 1e-3


def _senses(model: Model, marks: Array, normal: Any) -> Array:
    """Return 1 on the side of each marked facet that the normal leaves, -1 on the other, else 0."""
    grid, (cells, facets) = model.grid, np.nonzero(marks)
    normal = vector_in_mesh(grid, normal, "the monitor's normal")
    outward = -grid.gradients(cells)[np.arange(len(cells)), facets]
    cosines = outward @ normal / np.linalg.norm(outward, axis=1) / np.linalg.norm(normal)
    if where := grid.first_cell(cells[np.abs(cosines) < _GRAZING]):
        raise ValueError(
            f"the monitor's normal runs along its surface near {where}, and so picks no side"
        )
    senses = np.zeros(marks.shape)
    senses[cells, facets] = np.sign(cosines)

    # Around a ridge between two facets, the cells on one side must not be both ahead and behind.
    ridges = grid.entities(grid.cell.dim - 2)
    parts, is_complete = patch_parts(grid, ridges.dim, marks)
    sides, numbers = np.nonzero((grid.cell.entities[ridges.dim] != facets[:, None, None]).all(2))
    names, parts = (each[cells[sides], numbers] for each in (ridges.of_cells, parts))
    is_mixed = np.abs(np.bincount(parts, np.sign(cosines[sides]))) < np.bincount(parts)
    is_rim = np.bincount(names, np.where(grid.exterior[cells, facets], 2, 1)[sides])[names] <= 2
    if where := grid.first_cell(cells[sides][is_mixed[parts] & ~is_rim & is_complete[names]]):
        raise ValueError(
            f"the monitor's normal points to both sides of its surface, which bends near {where}; "
            "give one that crosses all of it one way, or use a monitor for each part"
        )
    return senses


def _corners_beside(model: Model, marks: Array, senses: Array) -> list[Array]:
    """Return whether each corner of each cell lies on the surface: from ahead, and from behind."""
    grid = model.grid
    parts, corners = patch_parts(grid, 0, marks)[0], []
    for sense in (-1, 1):
        cells, facets = np.nonzero(senses == sense)
        beside = np.isin(parts, parts[cells[:, None], grid.cell.facets[facets]])
        corners.append(grid.cells.update(beside))
    return corners


def open_surface(
    model: Model, field: DrivenField, marks: Array, normal: Any
) -> CellLayer | SharpSurface:
    """Return the cells on one side of some facets if no power ends in them, and else those facets.

    Those cells stand for the surface only if it parts them from the other side. Collective.
    """
    grid, regions, senses = model.grid, model.regions, _senses(model, marks, normal)
    ahead, behind = _corners_beside(model, marks, senses)
    walls = regions.sheets & ~regions.metal
    obstacles = model.lossy | regions.dispersive | regions.open | walls.any(axis=1)
    if field.incident is not None:  # its bodies are the sources
        is_metal = closure(regions.conductors, grid.vertices)[grid.vertices.of_cells].any(axis=1)
        obstacles |= Background.of(model, regions.open).differs(model) | is_metal
    if field.sources and not field.has_varying_source and not global_any(grid.comm, ahead & behind):
        for corners, sense in ((ahead, -1), (behind, 1)):
            cells = np.flatnonzero(corners.any(axis=1))
            is_there = not global_any(grid.comm, grid.exterior & (senses == -sense))
            if (
                is_there
                and not global_any(grid.comm, obstacles[cells])
                and not is_driven(field, cells)
            ):
                return CellLayer(-sense * corners.astype(np.float64), grid.num_cells)
    return SharpSurface(field.operator, marks, senses * one_side(grid, marks))
