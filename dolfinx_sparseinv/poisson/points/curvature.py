"""Quadratic potentials from linear ones, by the gradients of the cells around each vertex.

A linear potential has one gradient in a cell, so it would misplace a dipole by a part of the cell's
size. The mean gradients at the two ends of an edge tell how the potential bends along it.
"""

import numpy as np

from ..._collective import sum_by
from ..._types import Array
from ...elements.basis import lagrange, mass_of
from ...grid.splitting import cut_apart, interfaces
from ..model.boundary_facets import BoundaryFacets


class Curvature:
    """A linear map from the potential at the vertices of the owned cells to what bends it.

    That is a change at each vertex, and then a rise of the middle of each edge above its ends. The
    two together have no mean and no mean gradient in any cell. Gradients are never averaged across
    a sheet, a joint or a change of material. Its methods are collective.
    """

    def __init__(self, boundary: BoundaryFacets, tensors: Array) -> None:
        self._grid = grid = boundary.grid
        cuts = boundary.sheets | boundary.jumps | grid.exterior | interfaces(grid, tensors)
        self._vertices, cell = cut_apart(grid, 0, cuts), grid.cell
        self._table = self._vertices.of_cells[: grid.num_cells]
        self._counts = self._summed(np.arange(grid.num_cells), np.ones((*self._table.shape, 1)))
        slopes = lagrange(cell, 2).derivative("grad").values(cell.centroid)[0]
        arms = cell.vertices - cell.centroid[:, 1:]
        trends = (mass_of(cell, 2).sum(axis=0)[:, None] + slopes @ arms.T)[cell.size :]
        self._bubbles = np.hstack([-trends, np.eye(len(trends))])

    def _summed(self, cells: Array, vectors: Array) -> Array:
        """Sum vectors at the corners of some owned cells over all ranks: shape (vertices, n)."""
        parts = np.moveaxis(
            np.broadcast_to(vectors, (len(cells), self._table.shape[1], vectors.shape[2])), 2, 0
        )
        sums = [sum_by(self._table[cells], part, self._vertices.size) for part in parts]
        return self._vertices.halo.accumulate(np.column_stack(sums))

    def _sags(self, cells: Array) -> Array:
        """Return the map from vertex gradients to edge rises: (cells, edges, vertices, 3)."""
        grid, signs = self._grid, self._grid.cell.incidence[0]
        edges = signs @ grid.cell_corners(cells)
        return signs[:, :, None] * edges[:, :, None] / -8

    def around(self, cells: Array) -> Array:
        """Return the owned cells that share a vertex gradient with some cells of any rank."""
        is_shared = self._summed(cells, np.ones((1, 1, 1)))[:, 0] > 0
        return np.flatnonzero(is_shared[self._table].any(axis=1))

    def added(self, cells: Array, wider: Array, values: Array) -> Array:
        """Return the quadratic part in some cells, from the values in those `around` them."""
        gradients = np.einsum("ci,cik->ck", values, self._grid.gradients(wider))
        means = self._summed(wider, gradients[:, None]) / self._counts.clip(min=1)
        return (
            np.einsum("ceik,cik->ce", self._sags(cells), means[self._table[cells]]) @ self._bubbles
        )

    def transposed(self, cells: Array, wider: Array, currents: Array) -> Array:
        """Apply the transpose of `added` to currents of the shape (cells, nodes)."""
        moments = np.einsum("ceik,ce->cik", self._sags(cells), currents @ self._bubbles.T)
        means = self._summed(cells, moments) / self._counts.clip(min=1)
        return np.einsum("cjk,cik->ci", means[self._table[wider]], self._grid.gradients(wider))
