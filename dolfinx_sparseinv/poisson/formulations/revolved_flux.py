"""The mixed-hybrid formulations of a body of revolution.

Their unknown is the current density times the circumference, which is a polynomial of one degree
more. RT lacks some of those, and on long cells makes up for them by large false currents. So these
take BDM, which has them all.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
from dolfinx import fem

from ..._types import Array
from ...elements.basis import Basis, interpolator
from ...elements.catalogue import lookup
from ...elements.moments import outflow_basis
from ...elements.simplex import Simplex
from ...grid.maps import determinants
from ...grid.spaces import lagrange_function
from ..model.impressed import Impressed
from ..model.quadrature import CURVED_DEGREE, cell_quadratures
from .second_order_flux import (
    DualScalarPotential2,
    Eliminated,
    MixedHybrid2,
    eliminated,
    loops_and_sources,
    rt_fluxes,
)


class RevolvedMixedHybrid(MixedHybrid2):
    """BDM 1 x DG0, hybridised with a linear potential on each edge."""

    degrees = (0, 1)

    def _basis(self) -> Basis:
        return outflow_basis(self.grid.cell, self.degrees[1], "BDM")

    def _eliminated(self) -> Iterator[Eliminated]:
        basis, (num_sources, num_nodes) = self._basis(), self._shares.shape[1:]
        combinations, size = loops_and_sources(num_nodes, num_sources), num_nodes + num_sources - 1
        # The bubble with no divergence gets an energy of 1, and the rest are made orthogonal to it.
        self._functions = np.tile(np.eye(len(basis)), (self.grid.cells.size, 1, 1))
        for chunk in cell_quadratures(self.grid, self.samples, CURVED_DEGREE, is_flux=True):
            masses, cells = chunk.gram(basis, basis), chunk.cells
            energies = np.einsum("cii->ci", masses)[:, size:, None]
            self._functions[cells, size:, :size] = -masses[:, size:, :size] / energies
            self._functions[cells, size:, size:] /= np.sqrt(energies)
            functions = self._functions[cells, :, :size] @ combinations
            yield cells, *eliminated(functions.swapaxes(1, 2) @ masses @ functions, num_nodes - 1)

    def _work(self, impressed: Impressed) -> Array:
        return np.einsum("ci,cij->cj", impressed.work(self._basis()), self._functions)

    def _flux(self, outflow: Array, inner: Array) -> fem.Function:
        """Return the field of the potential's degree that is nearest to the current density."""
        grid, (points, weights) = self.grid, self.grid.cell.quadrature(CURVED_DEGREE)
        assert grid.revolution
        given = np.hstack([outflow, inner])
        coefficients = np.einsum("cij,cj->ci", self._functions[..., : given.shape[1]], given)
        shapes = interpolator(grid.cell, self.degrees[0], points)
        values = self._basis().values(points)
        tests, fitted = shapes.T * weights, np.empty((grid.num_cells, shapes.shape[1], 3))
        for cells, _ in grid.maps.parts(grid.num_cells):
            jacobians = grid.maps.jacobians(points, cells)
            flows = np.tensordot(coefficients[cells], values, (1, 1))
            moments = tests @ np.einsum("...a,...ak->...k", flows, jacobians[..., :2, :])
            sizes = np.abs(determinants(jacobians)) * grid.revolution.at(points, cells)
            fitted[cells] = np.linalg.solve(tests * sizes[:, None] @ shapes, moments)
        return lagrange_function(grid, fitted[..., : grid.mesh.geometry.dim], "flux", broken=True)


class RevolvedMixedHybrid2(RevolvedMixedHybrid):
    """BDM 2 x DG 1, hybridised with a quadratic potential on each edge."""

    degrees = (1, 2)


@cache
def _duals(cell: Simplex) -> Array:
    """Return the fields that are dual to the `rt_fluxes` at the lumping points, weights and all."""
    values = rt_fluxes(cell).values(lookup(cell, "RT", 2).points)
    return np.linalg.inv(values.swapaxes(0, 1).reshape(values.shape[1], -1))


class ZeroOnTheAxis(DualScalarPotential2):
    """Lumped RT 2, whose flux vanishes on the axis, as a lower bound needs. It takes no source.

    The mass is infinite there, so the cells' matrices come from its inverse. A QR factorisation of
    that inverse's root keeps them positive on very long cells.
    """

    def _eliminated(self) -> Iterator[Eliminated]:
        size, duals = self.grid.cell.size, _duals(self.grid.cell)
        duals = np.roll(duals, size, axis=1).reshape(-1, self.grid.cell.dim, len(duals))
        for chunk in cell_quadratures(self.grid, self.samples, None, is_flux=False):
            roots = np.linalg.cholesky(chunk.metrics / chunk.weights[:, None, None])
            weighted = (roots.swapaxes(2, 3) @ duals).reshape(len(roots), -1, duals.shape[2])
            upper = np.linalg.qr(weighted, mode="r")  # the sources come first, and then the loops
            first, last = np.linalg.inv(upper[:, :size, :size]), upper[:, size:, size:]
            inner, shares = last.swapaxes(1, 2) @ last, -first @ upper[:, :size, size:]
            yield chunk.cells, inner, shares, first @ first.swapaxes(1, 2)
