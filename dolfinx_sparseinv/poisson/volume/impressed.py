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
    """The field in all cells, by its components along their reference axes.

    Attributes:
        points: Those of a rule.
        along: Shape (cells, points, axes).
    """

    def __init__(self, grid: LocalGrid, field: Field) -> None:
        self._cell = cell = grid.cell
        self.points, self._weights = cell.quadrature(RULE_DEGREE)
        self.along = np.zeros((grid.cells.size, len(self.points), cell.dim))
        if field is None:
            return
        field = as_field(grid, field, sampling.vector_shapes(grid.mesh), _WHAT)
        vectors = sampling.point_values(grid, field, self.points, _WHAT)
        with collective(grid.comm):
            vectors = sampling.real_part(vectors, _WHAT)
        if may_be_narrow(field):
            warn_if_narrow(grid, field, self._weights @ vectors[: grid.num_cells], _WHAT)
        for cells, _ in grid.maps.parts():
            axes = grid.maps.jacobians(self.points, cells)[..., : cell.dim, :]
            self.along[cells] = np.einsum("...ik,...k->...i", axes, vectors[cells])

    def work(self, fluxes: Basis) -> Array:
        """What the field does on each of some reference fluxes, in each cell."""
        table = fluxes.values(self.points) * (self._weights * self._cell.volume)[:, None, None]
        return np.tensordot(self.along, table, ((1, 2), (0, 2)))

    def fitted(self, degree: int) -> Array:
        """The nearest polynomials, on the `lattice`."""
        tests = interpolator(self._cell, degree, self.points)
        return (
            np.linalg.solve(tests.T * self._weights @ tests, tests.T * self._weights) @ self.along
        )

    def voltages(self) -> Array:
        """Along the half of each dual edge in each cell, for each vertex of its facet."""
        cell = self._cell
        means = cell.hat_mass() @ self.fitted(1)
        spans = cell.vertices[cell.facets] - cell.vertices[:, None]
        return np.einsum("cfvk,fvk->cfv", means[:, cell.facets], spans)
