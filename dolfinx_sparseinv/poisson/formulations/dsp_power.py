"""The power of the dual cells, shared out among the cells."""

from collections.abc import Iterable

import numpy as np

from ..._collective import sum_by
from ..._types import Array
from ...mass.coefficients import inverse
from ...mass.layout import VertexLayout

#: Where series resistances take this many times a dual cell's own power, rounding hides that.
_HIDDEN = 1e8


def power_in_cells(
    layout: VertexLayout,
    conductivity: Array,
    inputs: Array,
    outputs: Array,
    fixed: Array,
    resistors: Iterable[tuple[Array, Array]],
) -> Array:
    """Return what each owned cell dissipates.

    The currents at a corner of a cell give one current density. A dual cell's power goes to its
    corners in proportion to the power of those, which is all of it in a piecewise block.

    Args:
        layout: Of the blocks.
        conductivity: Of each cell.
        inputs: The voltage of each dof, or its current if it is fixed.
        outputs: The other of the two.
        fixed: Whether each is.
        resistors: Pairs of some dofs and the resistances in series with them.
    """
    currents, series = np.where(fixed, inputs, outputs), np.zeros(layout.size)
    for places, ohms in resistors:
        series[places] = ohms
    grid, dofs, cells = layout.grid, layout.corners.corner_dofs, layout.grid.corner_cells
    faces = layout.primal_factors()[dofs, :3]
    normals = np.broadcast_to(grid.plane.normal, (len(faces), 3 - grid.cell.dim, 3))
    through = np.pad(currents[dofs], [(0, 0), (0, 3 - grid.cell.dim)])
    densities = np.linalg.solve(np.concatenate([faces, normals], axis=1), through[..., None])[
        ..., 0
    ]
    corners = np.einsum("ci,cij,cj->c", densities, inverse(conductivity)[cells], densities)
    corners *= layout.corners.volumes[cells]
    vertices, count = layout.block_of_dof[dofs[:, 0]], grid.vertices.size
    if grid.revolution:
        corners /= grid.revolution.at_vertices(grid.x)[vertices]

    in_series = sum_by(layout.block_of_dof, series * currents**2, count)
    whole = sum_by(layout.block_of_dof, inputs * outputs, count) - in_series
    sums = sum_by(vertices, corners, count)
    scales = np.divide(whole, sums, out=np.ones(count), where=_HIDDEN * sums > in_series)
    return sum_by(cells, corners * scales[vertices], grid.cells.size)[: grid.num_cells]
