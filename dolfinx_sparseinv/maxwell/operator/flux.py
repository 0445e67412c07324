"""The space of the magnetic flux density B, which holds the curls of E."""

import copy
from functools import cached_property
from typing import Self

import numpy as np

from ..._types import Array
from ...elements.basis import lagrange, lattice
from ...elements.catalogue import Element, flux_form
from ...elements.nodal import edge_basis
from ...grid.functions import shared_space
from ...grid.local import LocalGrid
from ...grid.maps import determinants
from ...grid.spaces import check_conforming
from ...grid.transfer import Transfer, dual_basis
from ...mass.primal import divergence_weights
from .curl_kernels import flux_rule


class FluxSpace:
    """RT 1 or BDM 2; or DG0 or DG1 if B is normal to a plane. Making it is collective.

    B is held in all local cells by its reference components at the `nodes`, which is an array of
    the shape (cells, nodes, components).

    Args:
        grid: The cells.
        element: Of E.

    Attributes:
        V: The space in DOLFINx.
        nodes: Barycentric points that fix a field of the space in a cell.
        shape: That of an array which holds B.
    """

    def __init__(self, grid: LocalGrid, element: Element) -> None:
        cell, degree = grid.cell, element.degree
        self._grid, self._degree = grid, degree
        self._axes = element.curl_axes
        if cell.dim == 3 or element.is_scalar:
            check_conforming(grid, flux_form(cell))
            self.V = shared_space(grid.mesh, "RT" if degree == 1 else "BDM", degree)
            basis = dual_basis(self.V)
        else:
            self.V = shared_space(grid.mesh, "DG", degree - 1)
            basis = lagrange(cell, degree - 1)
        self._transfer = Transfer(grid, self.V, basis)
        self.nodes = lattice(cell, basis.degree)
        values = basis.values(self.nodes).swapaxes(0, 1)
        self.shape = (grid.cells.size, *values.shape[1:])
        self._to_nodes = values.reshape(len(basis), -1)
        self._from_nodes = np.linalg.pinv(self._to_nodes)
        curls = edge_basis(element).derivative("curl").values(self.nodes).swapaxes(0, 1)
        self._curl_at_nodes = curls.reshape(len(curls), -1)
        self._curl = self._curl_at_nodes @ self._from_nodes
        self._at_points = lagrange(cell, basis.degree).values(flux_rule(element)[0])[..., 0]

    def on(self, grid: LocalGrid) -> Self:
        """Return the same space on cells that have moved."""
        moved = copy.copy(self)
        moved._grid = grid
        vars(moved).pop("_scales", None)
        return moved

    @cached_property
    def _scales(self) -> Array | float:
        """What turns a coefficient in DOLFINx's space into a reference one, in each cell."""
        if self.shape[2] > 1:  # its Piola map is ours
            return 1.0
        return determinants(self._grid.maps.jacobians(self.nodes))

    @cached_property
    def _dolfinx_rows(self) -> tuple[Array, Array]:
        """Each local unknown of `V` as a few weighted entries of the cells' coefficients."""
        table = np.arange(self.shape[0] * len(self._to_nodes)).reshape(-1, len(self._to_nodes))
        return self._transfer.local_weights(table)

    def curl(self, e: Array) -> Array:
        """Return the curl of E, from each cell's unknowns of the shape (cells, functions)."""
        return (e @ self._curl_at_nodes).reshape(self.shape)

    def from_dolfinx(self, owned: Array) -> Array:
        """Return B from the owned unknowns of `V`. Collective."""
        coefficients = self._transfer.coefficients(owned) * self._scales
        return (coefficients @ self._to_nodes).reshape(self.shape)

    def to_dolfinx(self, b: Array | None, curl_of: Array | None = None) -> Array:
        """Return the local array of a Function of `V`, for B plus the `curl` of some unknowns."""
        coefficients = 0.0 if curl_of is None else curl_of @ self._curl
        if b is not None:
            coefficients += b.reshape(len(b), len(self._from_nodes)) @ self._from_nodes
        columns, weights = self._dolfinx_rows
        return np.einsum("ij,ij->i", np.take(coefficients / self._scales, columns), weights)

    def at_points(self, b: Array) -> Array:
        """Return some cells' B at the points of `flux_rule`, shape (cells, points, components)."""
        return self._at_points @ b

    def node_basis(self) -> Array:
        """Return the B of a 1 in each reference component, shape (cells, nodes, components, 3)."""
        jacobians = self._grid.maps.jacobians(self.nodes)
        basis = (jacobians / determinants(jacobians)[..., None, None])[..., self._axes, :]
        return np.broadcast_to(basis, (*self.shape, 3))

    def divergence_energy(self, b: Array, reluctivity: Array) -> float:
        """Return ``B . B / mu`` in the owned cells, of the part of B that `flux_rule` misses.

        That is the divergence of RT 1, which never changes and exerts no force.
        """
        grid = self._grid
        if self._degree > 1 or self.shape[2] == 1:
            return 0.0
        outflows = (np.einsum("cii->c", b[:, 1:]) - b[:, 0].sum(axis=1)) * grid.cell.volume
        return float(
            (outflows**2 * divergence_weights(grid, reluctivity[:, 0]))[: grid.num_cells].sum()
        )
