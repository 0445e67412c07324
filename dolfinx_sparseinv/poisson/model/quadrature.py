"""Quadrature of the energies of potentials and of fluxes, in cells that may be curved."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...elements.basis import Basis
from ...grid.local import LocalGrid
from ...grid.maps import metrics
from ...mass.coefficients import inverses
from .conductivity import Conductivity

#: Of the rule on curved cells and on the rings of a body of revolution, where none is exact.
CURVED_DEGREE = 8


class CellQuadrature(NamedTuple):
    """A rule on some cells, with their material.

    Attributes:
        cells: Their local numbers.
        points: Barycentric.
        weights: On the reference cell.
        metrics: The material as it acts on reference components, shape (cells, points or 1,
            dim, dim).
    """

    cells: Array
    points: Array
    weights: Array
    metrics: Array

    def currents(self, fields: Array) -> Array:
        """Return the weighted currents of fields of the shape (cells, points, dim)."""
        return np.einsum("...ij,...j->...i", self.metrics, fields) * self.weights[:, None]

    def gram(self, left: Basis, right: Basis) -> Array:
        """Return the energy of each pair of functions, shape (cells, left, right)."""
        tables = left.values(self.points), right.values(self.points)
        reference = np.einsum("q,qia,qjb->qabij", self.weights, *tables)
        if self.metrics.shape[1] == 1:
            reference = reference.sum(axis=0, keepdims=True)
        return np.tensordot(self.metrics, reference, axes=3)


def cell_quadrature(
    grid: LocalGrid, conductivity: Conductivity, cells: Array, degree: int | None, *, is_flux: bool
) -> CellQuadrature:
    """Return a rule of this degree on some cells, or the lumping rule if that is None."""
    cell = grid.cell
    points, weights, tensors = conductivity.rule(cell, cells, degree)
    jacobians = grid.maps.jacobians(points, cells)
    local = metrics(jacobians, inverses(tensors) if is_flux else tensors, is_flux=is_flux)
    local = local[..., : cell.dim, : cell.dim]
    if grid.revolution:  # a flux is then the current density times the circumference
        local = local * grid.revolution.at(points, cells)[..., None, None] ** (-1 if is_flux else 1)
    return CellQuadrature(cells, points, weights, local)


def cell_quadratures(
    grid: LocalGrid,
    conductivity: Conductivity,
    degree: int | None,
    *,
    is_flux: bool,
    count: int | None = None,
) -> Iterator[CellQuadrature]:
    """Yield rules for the first ``count`` cells in chunks. Some get `CURVED_DEGREE`."""
    for cells, is_curved in grid.maps.parts(count):
        rule = CURVED_DEGREE if degree and (is_curved or grid.revolution) else degree
        yield cell_quadrature(grid, conductivity, cells, rule, is_flux=is_flux)
