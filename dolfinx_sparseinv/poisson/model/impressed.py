"""A field that drives a current beside the potential's gradient."""

import numpy as np

from ..._collective import collective
from ..._types import Array, Field
from ...elements.basis import Basis, interpolator
from ...grid.local import LocalGrid
from ...mass import sampling
from ...mass.cell_arrays import as_field
from ...mass.resolution import may_be_narrow, warn_if_narrow
from .densities import RULE_DEGREE

_WHAT = "the impressed field"


class Impressed:
    """The field by its components along the cells' reference axes, in the cells that have one.

    Args:
        grid: The cells.
        field: As the user gives it, or None for zero.

    Attributes:
        points: The barycentric points of a quadrature rule, at which it is known.
    """

    def __init__(self, grid: LocalGrid, field: Field) -> None:
        self._cell, self._count = grid.cell, grid.cells.size
        self.points, self._weights = grid.cell.quadrature(RULE_DEGREE)
        self._cells = np.arange(0 if field is None else self._count)
        self._along = np.empty((len(self._cells), len(self.points), grid.cell.dim))
        if field is None:
            return
        field = as_field(grid, field, sampling.vector_shapes(grid.mesh), _WHAT)
        vectors = sampling.point_values(grid, field, self.points, _WHAT)
        with collective(grid.comm):
            vectors = sampling.real_part(vectors, _WHAT)
        if may_be_narrow(field):
            warn_if_narrow(grid, field, self._weights @ vectors[: grid.num_cells], _WHAT)
        for cells, _ in grid.maps.parts():
            axes = grid.maps.jacobians(self.points, cells)[..., : grid.cell.dim, :]
            self._along[cells] = np.einsum("...ik,...k->...i", axes, vectors[cells])

    def is_zero(self) -> bool:
        """Return whether it vanishes on this rank."""
        return not self._along.any()

    def at(self, cells: Array) -> Array:
        """Return it in some cells, shape (cells, points, axes)."""
        values = np.zeros((len(cells), *self._along.shape[1:]))
        is_listed = np.isin(cells, self._cells)
        values[is_listed] = self._along[np.searchsorted(self._cells, cells[is_listed])]
        return values

    def add(self, cells: Array, values: Array) -> None:
        """Add a field in some distinct cells, in the shape of `at`."""
        joined = np.union1d(self._cells, cells)
        if len(joined) > len(self._cells):
            self._cells, self._along = joined, self.at(joined)
        self._along[np.searchsorted(joined, cells)] += values

    def _on_all_cells(self, rows: Array) -> Array:
        result = np.zeros((self._count, *rows.shape[1:]))
        result[self._cells] = rows
        return result

    def work(self, fluxes: Basis) -> Array:
        """Return its integral against some reference fluxes, shape (cells, functions)."""
        table = fluxes.values(self.points) * (self._weights * self._cell.volume)[:, None, None]
        return self._on_all_cells(np.tensordot(self._along, table, ((1, 2), (0, 2))))

    def fitted(self, degree: int) -> Array:
        """Return the nearest polynomials, on their `lattice`: shape (cells, nodes, axes)."""
        tests = interpolator(self._cell, degree, self.points)
        weighted = tests.T * self._weights
        return self._on_all_cells(np.linalg.solve(weighted @ tests, weighted) @ self._along)

    def voltages(self) -> Array:
        """Return its integral along each half of a dual edge, shape (cells, facets, vertices)."""
        cell = self._cell
        means = cell.hat_mass() @ self.fitted(1)
        spans = cell.vertices[cell.facets] - cell.vertices[:, None]
        return np.einsum("cfvk,fvk->cfv", means[:, cell.facets], spans)
