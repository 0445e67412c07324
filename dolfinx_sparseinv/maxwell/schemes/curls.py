"""B at degree 2: the space that holds the curls of E, and its lumped energy."""

import numpy as np

from ..._types import Array
from ...elements.basis import lagrange
from ...elements.catalogue import Element
from ...elements.nodal import nodal_basis
from ...grid.functions import shared_space
from ...grid.local import LocalGrid
from ...grid.maps import determinants, metrics
from ...grid.transfer import Transfer, dual_basis
from .curl_curl import reference_curl


class Curls:
    """Coefficients on each cell, of BDM 2 or on triangles of DG1 times the Jacobian.

    Attributes:
        V: That space.
        varies: Whether a cell's metric differs from point to point.
    """

    def __init__(self, grid: LocalGrid, element: Element, reluctivity: Array) -> None:
        self._grid, self._element, self._reluctivity = grid, element, reluctivity
        cell, self._scales = grid.cell, np.ones(1)
        if cell.dim == 3:
            basis = dual_basis(V := shared_space(grid.mesh, "BDM", 2))
        else:
            basis, V = lagrange(cell, 1), shared_space(grid.mesh, "DG", 1)
            self._scales = determinants(grid.maps.jacobians(np.eye(cell.size)))
        self.V, self._transfer = V, Transfer(grid, V, basis)
        self._axes = slice(0 if cell.dim == 3 else 2, 3)
        self._at_points = basis.values(element.points).transpose(1, 0, 2)
        points = cell.quadrature(4)[0]
        curls = nodal_basis(element).derivative("curl")
        ours, theirs = (
            each.values(points).swapaxes(0, 1).reshape(len(each), -1) for each in (basis, curls)
        )
        self._curl = theirs @ np.linalg.pinv(ours)
        self.varies = grid.maps.bent | (reluctivity != reluctivity[:, :1]).any(axis=(1, 2, 3))

    def metrics(self, cells: Array) -> Array:
        """The reluctivity on reference components, times the reference volume."""
        tensors = self._reluctivity[cells, : None if self.varies[cells].any() else 1]
        jacobians = self._grid.maps.jacobians(self._element.points, cells)
        local = metrics(jacobians, tensors, is_flux=True)[..., self._axes, self._axes]
        return local * self._grid.cell.volume

    def of(self, unknowns: Array) -> Array:
        """The curls of the cells' unknowns."""
        return unknowns @ self._curl

    def coefficients(self, owned: Array) -> Array:
        """From the space's owned unknowns."""
        return self._transfer.coefficients(owned) * self._scales

    def unknowns(self, b: Array) -> Array:
        """The array of a Function."""
        return self._transfer.values(b / self._scales)

    def at_points(self, b: Array) -> Array:
        """The reference components at the lumping points, from some cells' coefficients."""
        return np.tensordot(b, self._at_points, axes=1)

    def _weighted_fields(self, b: Array) -> Array:
        """``B / mu`` at the points of the owned cells, times their weights."""
        fields = self.at_points(b[: self._grid.num_cells])
        for cells, _ in self._grid.maps.parts(self._grid.num_cells):
            local = self.metrics(cells)
            if local.shape[1] == 1:
                fields[cells] = fields[cells] @ local[:, 0]
            else:
                fields[cells] = np.einsum("cqij,cqj->cqi", local, fields[cells])
        return fields * self._element.weights[:, None]

    def forces(self, b: Array) -> Array:
        """``C^T M b`` on the unknowns of each owned cell."""
        return np.tensordot(self._weighted_fields(b), reference_curl(self._element), axes=2)

    def product(self, a: Array, b: Array) -> float:
        """``a . M b`` over the owned cells."""
        return float(np.vdot(self.at_points(a[: self._grid.num_cells]), self._weighted_fields(b)))

    def factors(self, cells: Array) -> Array:
        """For some cells, independent rows whose square is their stiffness."""
        curl = reference_curl(self._element)
        left, sizes, right = np.linalg.svd(curl.reshape(-1, curl.shape[2]))
        rank = np.count_nonzero(sizes > 1e-8)
        span = (left[:, :rank] * sizes[:rank]).reshape(*curl.shape[:2], rank)
        reference = np.einsum("q,qai,qbj->qabij", self._element.weights, span, span)
        local = self.metrics(cells)
        reference = reference if local.shape[1] > 1 else reference.sum(axis=0, keepdims=True)
        return (
            np.linalg.cholesky(np.tensordot(local, reference, axes=3)).swapaxes(1, 2) @ right[:rank]
        )
