"""The distance from some vertices, along paths that stay within some cells."""

import numpy as np

from .._collective import global_any
from .._jit import kernel, subroutine
from .._types import Array
from .._vectors import Vector, add_scaled, between, cross, dot, reciprocal
from .local import LocalGrid

#: The part of a distance by which it may still change when the sweeps end.
_SETTLED = 1e-12


@subroutine
def _arrival(u: Vector, v: Vector, w: Vector, known: Vector, uses_w: float) -> float:
    """The distance at a vertex, of a plane front that is known at the ends of its edges.

    It is infinite unless the front comes from between those edges. With ``uses_w`` zero, ``w`` must
    be normal to the other two, and does not count.
    """
    duals, zero = reciprocal(u, v, w, 1.0), (0.0, 0.0, 0.0)
    ones = add_scaled(add_scaled(duals[0], 1.0, duals[1]), uses_w, duals[2])
    slope = add_scaled(
        add_scaled(zero, known[1] - known[0], duals[1]), uses_w * (known[2] - known[0]), duals[2]
    )
    a, b = dot(ones, ones), dot(ones, slope)
    rise = (b + np.sqrt(b * b - a * (dot(slope, slope) - 1))) / a
    back = add_scaled(add_scaled(zero, rise, ones), -1.0, slope)
    is_between = dot(back, duals[0]) >= 0 and dot(back, duals[1]) >= 0
    return known[0] + rise if is_between and uses_w * dot(back, duals[2]) >= 0 else np.inf


@kernel
def _relax(x: Array, corners: Array, cells: Array, distances: Array) -> None:
    """Lower the vertices' distances in place, until no cell offers a shorter way."""
    size, sweep, last_change = cells.shape[1], 0, 0
    changed = np.where(distances < np.inf, 0, -2)
    while last_change >= sweep:
        sweep += 1
        for row in range(len(cells)):
            cell, at, is_due = cells[row], corners[row], False
            for vertex in cell:
                is_due |= changed[vertex] >= sweep - 1
            for k in range(size if is_due else 0):
                vertex, best = cell[k], np.inf
                for i in range(size - 1):
                    p, q = (k + 1 + i) % size, (k + 1 + (i + 1) % (size - 1)) % size
                    u, v = between(x, at[k], at[p]), between(x, at[k], at[q])
                    known = distances[cell[p]], distances[cell[q]], distances[cell[p]]
                    best = min(
                        best,
                        known[0] + np.sqrt(dot(u, u)),
                        _arrival(u, v, cross(u, v, 1.0), known, 0.0),
                    )
                    if size == 4 and i == 0:
                        r = (k + 3) % size
                        known = known[0], known[1], distances[cell[r]]
                        best = min(best, _arrival(u, v, between(x, at[k], at[r]), known, 1.0))
                if best < distances[vertex] * (1 - _SETTLED):
                    distances[vertex], changed[vertex], last_change = best, sweep, sweep


def distances_from(grid: LocalGrid, sources: Array, within: Array) -> Array:
    """Solve the eikonal equation with linear elements. It is exact for a flat source. Collective.

    Args:
        grid: The cells.
        sources: Whether each vertex is at the distance zero.
        within: Whether paths may cross each cell.

    Returns:
        The distance of each vertex; infinite where no path leads.
    """
    distances, cells = np.where(sources, 0.0, np.inf), grid.vertices.of_cells[within]
    while True:  # once for each rank that the longest path crosses, and a few times more
        _relax(grid.points, grid.cell_points[within], cells, distances)
        shared = grid.vertices.halo.accumulate(distances.copy(), np.minimum)
        if not global_any(grid.comm, shared < distances * (1 - 10 * _SETTLED)):
            return shared
        distances = shared
