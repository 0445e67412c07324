"""The energies of potentials and of fluxes in each cell, which may be curved."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...elements.basis import Basis
from ...grid.local import LocalGrid
from ...grid.maps import metrics
from ...mass.coefficients import inverses
from ..conductivity import Conductivity

#: Of the rule on curved cells, where no rule is exact.
CURVED_DEGREE = 8


class Run(NamedTuple):
    """Some cells, a rule, and at its points their material on the reference components."""

    cells: Array
    points: Array
    weights: Array
    metrics: Array

    def currents(self, fields: Array) -> Array:
        """Those that fields at the points drive, times the weights."""
        return np.einsum("...ij,...j->...i", self.metrics, fields) * self.weights[:, None]

    def gram(self, left: Basis, right: Basis) -> Array:
        """The energy of each pair of functions in each cell."""
        tables = left.values(self.points), right.values(self.points)
        reference = np.einsum("q,qia,qjb->qabij", self.weights, *tables)
        if self.metrics.shape[1] == 1:
            reference = reference.sum(axis=0, keepdims=True)
        return np.tensordot(self.metrics, reference, axes=3)


def run_of(
    grid: LocalGrid, conductivity: Conductivity, cells: Array, degree: int | None, *, is_flux: bool
) -> Run:
    """Some cells, with a rule of this degree or else the lumping rule."""
    cell = grid.cell
    points, weights, tensors = conductivity.rule(cell, cells, degree)
    jacobians = grid.maps.jacobians(points, cells)
    local = metrics(jacobians, inverses(tensors) if is_flux else tensors, is_flux=is_flux)
    return Run(cells, points, weights, local[..., : cell.dim, : cell.dim])


def runs(
    grid: LocalGrid,
    conductivity: Conductivity,
    degree: int | None,
    *,
    is_flux: bool,
    count: int | None = None,
) -> Iterator[Run]:
    """`run_of` the first ``count`` cells, a part at a time. Curved ones get a finer rule."""
    for cells, is_curved in grid.maps.parts(count):
        rule = CURVED_DEGREE if degree and is_curved else degree
        yield run_of(grid, conductivity, cells, rule, is_flux=is_flux)
