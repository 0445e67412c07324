"""Degree 1 as a coarse level, from whose modes a search at degree 2 can start."""

import numpy as np

from ..._types import Array
from ...grid.spaces import cell_function
from ..operator import FirstOrderOperator, FirstOrderOutOfPlane, MaxwellOperator


def coarse_operator(fine: MaxwellOperator) -> MaxwellOperator:
    """Return the operator of degree 1 on the same cells, with their mean materials. Collective."""
    grid, size = fine.grid, fine.grid.mesh.geometry.dim
    epsilon, nu = (
        each[: grid.num_cells].mean(axis=1) for each in (fine.permittivity, fine.reluctivity)
    )
    mu = np.linalg.inv(nu)[:, :size, :size] if fine.flux.shape[2] > 1 else 1 / nu[:, 0, 0]
    materials = epsilon[:, :size, :size], mu
    permittivity, permeability = (cell_function(grid, each, "material") for each in materials)
    kind = FirstOrderOutOfPlane if fine.is_out_of_plane else FirstOrderOperator
    return kind(grid, permittivity, permeability, "hybrid", fine.pec)


def fine_fluxes(coarse: MaxwellOperator, fine: MaxwellOperator, fields: Array) -> Array:
    """Return the electric flux on the fine unknowns, for each column of coarse E. Collective."""
    grid, points = fine.grid, fine.element.points
    circulations, epsilon = coarse.full_halo.extend(fields), fine.corrected_permittivity
    D = np.empty((fields.shape[1], grid.cells.size, len(points), 3))
    for cells, _ in grid.maps.parts():
        functions = coarse.tabulate(cells, points)[0] @ epsilon[cells]
        E = circulations[coarse.full_table[cells]].swapaxes(1, 2)[:, None] @ functions
        D[:, cells] = np.moveaxis(E, 2, 0)
    fluxes = np.zeros((fine.halo.num_owned, len(D)))
    fluxes[fine.unknown_of_dof] = np.transpose([fine.loads(each) * ~fine.fixed for each in D])
    return fluxes
