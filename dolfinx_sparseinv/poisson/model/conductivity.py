"""The coefficient of a Poisson problem, as it was read."""

from typing import NamedTuple

import numpy as np

from ..._types import Array, Field
from ...elements.catalogue import lookup
from ...elements.simplex import Simplex
from ...grid.local import LocalGrid
from ...mass.coefficients import cell_tensors, tensors_at
from ...mass.sampling import inset

#: A coefficient that varies more than this within a cell jumps there, and the centroid decides.
_MOST_VARIATION = 1e3


def _rules(cell: Simplex) -> list[tuple[Array, Array]]:
    """Return the points and weights of RT 2's lumping rule, and of a finer rule."""
    flux = lookup(cell, "RT", 2)
    return [(flux.points, flux.weights), cell.quadrature(5)]


class Rule(NamedTuple):
    """Barycentric points, their weights on the reference cell, and each cell's tensors there."""

    points: Array
    weights: Array
    tensors: Array


class Conductivity(NamedTuple):
    """The coefficient in all local cells, as 3x3 tensors.

    Attributes:
        cells: At the centroids.
        within: At the lumping points and then at those of a finer rule, if they differ there.
        insulators: Whether each cell's tensor only stands in for zero, or None.
    """

    cells: Array
    within: Array | None = None
    insulators: Array | None = None

    @classmethod
    def read(cls, grid: LocalGrid, coefficient: Field, degree: int) -> "Conductivity":
        """Sample a field. At degree 1 only the centroids count."""
        cells = cell_tensors(grid, coefficient, or_zero=True)
        if degree == 1:
            return cls(cells)
        points = inset(grid, np.vstack([points for points, _ in _rules(grid.cell)]))
        within = tensors_at(grid, coefficient, points, or_zero=True)
        if within.shape[1] == 1:
            return cls(cells)
        sizes = np.einsum("cqii->cq", within)
        jumps = sizes.max(axis=1) > _MOST_VARIATION * sizes.min(axis=1)
        within[jumps] = cells[jumps, None]
        return cls(cells, within)

    def filled(self, insulators: Array, stand_in: float) -> "Conductivity":
        """Return it with a tiny conductivity in the marked cells, in which it is zero."""
        tensors = stand_in * insulators[:, None, None] * np.eye(3)
        within = None if self.within is None else self.within + tensors[:, None]
        return Conductivity(self.cells + tensors, within, insulators)

    def rule(self, cell: Simplex, cells: Array, degree: int | None) -> Rule:
        """Return a quadrature rule with the tensors of some cells at its points.

        It is the lumping rule if the degree is None. Else it has that degree, unless the
        coefficient varies within cells and so is known only at the points of the finer rule.
        """
        (points, weights), finer = _rules(cell)
        columns = slice(len(points))
        if degree is not None:
            columns = slice(len(points), None)
            points, weights = cell.quadrature(degree) if self.within is None else finer
        tensors = self.cells[cells, None] if self.within is None else self.within[cells, columns]
        return Rule(points, weights * cell.volume, tensors)
