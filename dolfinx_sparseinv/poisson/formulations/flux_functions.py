"""The flux that users get, from the currents out of each cell."""

import numpy as np
from dolfinx import fem

from ..._types import Array
from ...elements.moments import outflow_basis
from ...grid.functions import shared_space
from ...grid.geometry import parity
from ...grid.maps import determinants
from ...grid.spaces import cell_function, flux_function, lagrange_function
from ...grid.transfer import Transfer
from ..model.boundary_facets import BoundaryFacets
from ..model.quadrature import CURVED_DEGREE


def first_order_flux(boundary: BoundaryFacets, outflow: Array) -> fem.Function:
    """Return the RT 1 flux, or in a body of revolution the mean current density of each ring."""
    grid, owned = boundary.grid, slice(boundary.grid.num_cells)
    if not grid.revolution:
        return flux_function(grid, outflow[owned], "flux", broken=boundary.has_sheets)
    arms = (grid.revolution.facet_centroids() - grid.cell.centroid) @ grid.cell_corners()
    means = np.einsum("cf,cfk->ck", outflow, arms) / grid.measures[:, None]
    return cell_function(grid, means[owned, : grid.mesh.geometry.dim], "flux")


def second_order_flux(boundary: BoundaryFacets, coefficients: Array) -> fem.Function:
    """Return the RT 2 flux with these coefficients of the `outflow_basis`.

    In a body of revolution that is the current density times the circumference. The result is
    then the DG1 field nearest to the current density.
    """
    grid, basis = boundary.grid, outflow_basis(boundary.grid.cell, 2)
    if not grid.revolution:
        broken = boundary.has_sheets or not grid.plane.is_oriented
        V = shared_space(grid.mesh, "RT", 2, broken=broken)
        signs = np.sign(grid.signed_volumes)
        if not grid.plane.is_oriented:  # DOLFINx takes each cell's own turn for positive
            signs = parity(grid.cell.orders)[grid.orders]
        return Transfer(grid, V, basis).function(coefficients * signs[:, None], "flux")
    points, weights = grid.cell.quadrature(CURVED_DEGREE)
    tests, corners = points.T * weights, np.empty((grid.num_cells, grid.cell.size, 3))
    for cells, _ in grid.maps.parts(grid.num_cells):
        jacobians = grid.maps.jacobians(points, cells)
        flows = np.tensordot(coefficients[cells], basis.values(points), (1, 1))
        moments = tests @ np.einsum("...a,...ak->...k", flows, jacobians[..., :2, :])
        sizes = np.abs(determinants(jacobians)) * grid.revolution.at(points, cells)
        corners[cells] = np.linalg.solve(tests * sizes[:, None] @ points, moments)
    return lagrange_function(grid, corners[..., : grid.mesh.geometry.dim], "flux", broken=True)
