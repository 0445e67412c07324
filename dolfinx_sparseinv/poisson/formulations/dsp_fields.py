"""What the currents of the dual cells give in each cell: its mean flux, and its power."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..._collective import sum_by
from ..._types import Array
from ...grid.spaces import cell_function
from ...mass.coefficients import inverse
from ...mass.layout import VertexLayout

#: Where series resistances take this many times a dual cell's own power, rounding hides that.
_HIDDEN = 1e8


class DualCellCurrents(NamedTuple):
    """The solution in each dof. The currents at a corner of a cell give one flux there.

    Attributes:
        layout: Of the blocks.
        inputs: The voltage of each dof, or its current if it is fixed.
        outputs: The other of the two.
        fixed: Whether each is.
    """

    layout: VertexLayout
    inputs: Array
    outputs: Array
    fixed: Array

    def _corner_fluxes(self) -> Array:
        """Return them, shape (corners, 3); in a body of revolution, times the circumference."""
        grid, dofs = self.layout.grid, self.layout.corners.corner_dofs
        missing, currents = 3 - grid.cell.dim, np.where(self.fixed, self.inputs, self.outputs)
        normals = np.broadcast_to(grid.plane.normal, (len(dofs), missing, 3))
        faces = np.concatenate([self.layout.primal_factors()[dofs, :3], normals], axis=1)
        through = np.pad(currents[dofs], [(0, 0), (0, missing)])
        return np.linalg.solve(faces, through[..., None])[..., 0]

    def mean_flux(self) -> fem.Function:
        """Return the mean of those in each cell. Collective.

        The currents through the faces alone would give a false flux along stretched cells.
        """
        grid, fluxes = self.layout.grid, self._corner_fluxes()
        parts = fluxes.T[: grid.mesh.geometry.dim]
        sums = np.column_stack([sum_by(grid.corner_cells, x, grid.cells.size) for x in parts])
        means = sums * (self.layout.corners.volumes / grid.measures)[:, None]
        return cell_function(grid, means[: grid.num_cells], "flux")

    def powers(self, conductivity: Array, resistors: Sequence[tuple[Array, Array]]) -> Array:
        """Return what each owned cell dissipates.

        A dual cell's power goes to its corners in proportion to that of their fluxes, which is all
        of it in a piecewise block.

        Args:
            conductivity: Of each cell.
            resistors: Pairs of some dofs and the resistances in series with them.
        """
        layout, grid, fluxes = self.layout, self.layout.grid, self._corner_fluxes()
        cells, count = grid.corner_cells, grid.vertices.size
        corners = np.einsum("ci,cij,cj->c", fluxes, inverse(conductivity)[cells], fluxes)
        corners *= layout.corners.volumes[cells]
        vertices = layout.block_of_dof[layout.corners.corner_dofs[:, 0]]
        if grid.revolution:
            corners /= grid.revolution.at_vertices(grid.x)[vertices]

        in_series = np.zeros(layout.size)
        for dofs, ohms in resistors:
            in_series[dofs] = ohms * self.outputs[dofs] ** 2
        whole = sum_by(layout.block_of_dof, self.inputs * self.outputs - in_series, count)
        sums = sum_by(vertices, corners, count)
        is_seen = _HIDDEN * sums > sum_by(layout.block_of_dof, in_series, count)
        scales = np.divide(whole, sums, out=np.ones(count), where=is_seen)
        return sum_by(cells, corners * scales[vertices], grid.cells.size)[: grid.num_cells]
