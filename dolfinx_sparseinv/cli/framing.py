"""Where a picture of a field should look, and the outlines on it."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem

from .._collective import global_sum
from .._types import Array
from ..grid.functions import evaluable, new_function, shared_space
from ..grid.local import LocalGrid
from ..grid.plane import bounding_box
from ..grid.splitting import interfaces
from ..mass.sampling import sample

#: The part of a field's square that may lie beyond each side of the core of a frame.
_OUTSIDE = 0.08

#: A frame that would show more than this part of an axis shows all of it.
_MOST = 0.6


class Frame(NamedTuple):
    """The two corners of a box, and the middle of the field in it."""

    box: Array
    centre: Array


def _quantiles(grid: LocalGrid, weights: Array, parts: Array) -> Array:
    """Along each axis, by bisection, where some parts of the owned cells' weights lie below."""
    centres = grid.centres(slice(grid.num_cells))
    low, high = (np.tile(corner, (len(parts), 1)) for corner in grid.bounds())
    wanted = parts[:, None] * global_sum(grid.comm, weights.sum())
    for _ in range(20):
        middle = (low + high) / 2
        below = (
            global_sum(grid.comm, np.array([weights @ (centres < row) for row in middle])) < wanted
        )
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return low


def _corners(grid: LocalGrid, marks: Array) -> Array:
    cells, faces = np.nonzero(marks[: grid.num_cells])
    return grid.facet_corners(cells, faces)


def frame_of(grid: LocalGrid, fields: list[fem.Function], electrodes: list[Array]) -> Frame:
    """Around the bulk of some vector fields, and around the electrodes that are small."""
    weights, whole = np.zeros(grid.num_cells), np.array(grid.bounds())
    for field in fields:
        means = new_function(shared_space(grid.mesh, "DG", 0, field.ufl_shape))
        means.interpolate(evaluable(field))
        values = sample(grid, means, grid.cell.centroid, [field.ufl_shape], field.name)
        squares = (np.abs(values[:, 0]) ** 2).sum(axis=1) * grid.volumes[: grid.num_cells]
        weights += squares / (global_sum(grid.comm, squares.sum()) or 1)
    if not global_sum(grid.comm, weights.sum()):
        return Frame(whole, whole.mean(axis=0))
    low, centre, high = _quantiles(grid, weights, np.array([_OUTSIDE, 0.5, 1 - _OUTSIDE]))
    for marks in electrodes:
        ends = np.array(bounding_box(grid.comm, _corners(grid, marks).reshape(-1, 3)))
        if np.ptp(ends, axis=0).max() < np.ptp(whole, axis=0).max() / 2:
            low, high = np.minimum(low, ends[0]), np.maximum(high, ends[1])
    margin = np.maximum((high - low) / 4, (high - low).max() / 8)
    box = np.clip([low - margin, high + margin], *whole)
    is_most = np.ptp(box, axis=0) > _MOST * np.ptp(whole, axis=0)
    return Frame(np.where(is_most | (np.ptp(box, axis=0) == 0), whole, box), centre)


def material_interfaces(grid: LocalGrid, material: fem.Function) -> Array:
    """Whether each facet of each cell has another material behind it, on one side of it."""
    values = sample(grid, material, grid.cell.centroid, [material.ufl_shape], "the material").real
    return interfaces(grid, grid.cells.extend(values)) & (grid.outward > 0)


def outline(grid: LocalGrid, marks: Array, axis: int, position: float | None) -> Array:
    """Return on rank 0 the segments in which a plane cuts some facets, in its own coordinates."""
    segments = corners = _corners(grid, marks)
    if position is not None:
        ends, heights = np.roll(corners, 1, axis=1), corners[..., axis] - position
        others = np.roll(heights, 1, axis=1)
        crossing = (heights > 0) != (others > 0)
        parts = heights[crossing] / (heights - others)[crossing]
        segments = corners[crossing] + parts[:, None] * (ends - corners)[crossing]
    pieces = grid.comm.gather(np.delete(segments.reshape(-1, 2, 3), axis, axis=2))
    return np.concatenate(pieces or [np.empty((0, 2, 2))])
