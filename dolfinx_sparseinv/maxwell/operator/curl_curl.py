"""The stiffness ``K = C^T M C``, where ``C`` is the curl and ``M`` the mass of ``1 / mu``."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._simd import simd_batches
from ..._types import Array
from ...elements.catalogue import Element
from ...grid.local import LocalGrid
from ...grid.maps import determinants, metrics
from .curl_kernels import cold_lines, flux_rule, kernel_key, product_kernel, reference_curl
from .edge_correction import Scaling
from .points import Points

#: Adds a matrix times its first argument to its second.
Product = Callable[[Array, Array], None]


class CurlCurl:
    """The stiffness as a sum over the cells that this rank steps. Nothing here communicates.

    B is held by its *reference components*: three on a tetrahedron, and on a triangle one or two.

    Args:
        grid: The cells.
        element: Of E.
        reluctivity: Shape (cells, points or 1, 3, 3).
        scaling: How B counts at sharp edges.
        table: The unknowns of each stepped cell, shape (cells, functions).
        order: The stepped cells, with neighbours together.
    """

    def __init__(
        self,
        grid: LocalGrid,
        element: Element,
        reluctivity: Array,
        scaling: Scaling,
        table: Array,
        order: Array,
    ) -> None:
        self._grid, self._element, self._scaling = grid, element, scaling
        self._reluctivity = scaling.of_tensors(reluctivity)
        self._table, self._order = table, order
        self._points, self._weights = flux_rule(element)
        self._curl = reference_curl(element)
        self._axes = element.curl_axes
        self._varies = grid.maps.bent | (reluctivity != reluctivity[:, :1]).any(axis=(1, 2, 3))
        self._whole = self._packed(order)
        self._plain = self._product(self._whole, 1)

    def stepped(self, cells: Array) -> Array:
        """Return those of some cells that this rank steps, in the order of the kernels."""
        is_listed = np.zeros(self._grid.cells.size, dtype=bool)
        is_listed[cells] = True
        return self._order[is_listed[self._order]]

    def groups(self, cells: Array) -> list[Array]:
        """Split stepped cells into those with one metric, and those with one at each point."""
        groups = cells[~self._varies[cells]], cells[self._varies[cells]]
        return [group for group in groups if len(group)]

    def batched_table(self, cells: Array) -> Array:
        """Return the unknowns of some stepped cells, shape (batches, functions, lanes)."""
        return simd_batches(self._table[cells].astype(np.uint32))

    def metrics(self, cells: Array) -> Array:
        """Return ``M`` on the reference components, shape (cells, points or 1, n, n)."""
        tensors = self._reluctivity[cells, : None if self._varies[cells].any() else 1]
        jacobians = self._grid.maps.jacobians(self._points, cells)
        local = metrics(jacobians, tensors, is_flux=True)[..., self._axes, self._axes]
        return local * self._grid.cell.volume

    def _packed(self, cells: Array) -> list[tuple[Array, Array]]:
        """Return the table and the metrics of each group of cells, as the kernels take them."""
        rows, columns = np.triu_indices(self._curl.shape[1])
        return [
            (self.batched_table(group), simd_batches(self.metrics(group)[..., rows, columns]))
            for group in self.groups(cells)
        ]

    def product(self, width: int = 1, without: Array | None = None) -> Product:
        """Return what adds ``K x`` to ``y``, for 1 or 4 interleaved fields, less some cells."""
        if without is not None and len(without):
            return self._product(self._packed(self._order[~np.isin(self._order, without)]), width)
        return self._plain if width == 1 else self._product(self._whole, width)

    def _product(self, groups: list[tuple[Array, Array]], width: int) -> Product:
        size, degree = kernel_key(self._element)
        calls = [
            partial(
                product_kernel(size, degree, packed.shape[1] > 1, width > 1),
                table,
                packed,
                *cold_lines(table if degree > 1 else table[:1], width),
            )
            for table, packed in groups
        ]

        def add_product(x: Array, y: Array) -> None:
            for add in calls:
                add(x, y)

        return calls[0] if len(calls) == 1 else add_product

    def weighted_fields(self, fluxes: Array) -> Array:
        """Return ``M b``, from reference components of the shape (first cells, points, n)."""
        fields = np.empty_like(fluxes)
        for cells, _ in self._grid.maps.parts(len(fluxes)):
            local = self.metrics(cells)
            if local.shape[1] == 1:
                fields[cells] = fluxes[cells] @ local[:, 0]
            else:
                fields[cells] = np.einsum("cqij,cqj->cqi", local, fluxes[cells])
        return fields * self._weights[:, None]

    def forces(self, fields: Array) -> Array:
        """Return ``C^T`` times `weighted_fields`, shape (cells, functions)."""
        return np.tensordot(fields, self._curl, axes=2)

    def factors(self, cells: Array) -> Array:
        """Return independent rows ``U`` with ``K = U^T U``, shape (cells, rank, functions)."""
        left, sizes, right = np.linalg.svd(self._curl.reshape(-1, self._curl.shape[2]))
        rank = np.count_nonzero(sizes > 1e-8)
        span = (left[:, :rank] * sizes[:rank]).reshape(*self._curl.shape[:2], rank)
        reference = np.einsum("q,qai,qbj->qabij", self._weights, span, span)
        local = self.metrics(cells)
        if local.shape[1] == 1:
            reference = reference.sum(axis=0, keepdims=True)
        lower = np.linalg.cholesky(np.tensordot(local, reference, axes=3))
        return lower.swapaxes(1, 2) @ right[:rank]

    def flux_points(self, cells: Array) -> Points:
        """Return B's points in the stepped ones of some cells. They have no ``dofs``."""
        cells, (count, size, _) = self.stepped(cells), self._curl.shape
        jacobians = self._grid.maps.jacobians(self._points, cells)
        scales = determinants(jacobians)
        basis = (jacobians / scales[..., None, None])[..., self._axes, :]
        basis = np.broadcast_to(basis, (len(cells), count, size, 3)).reshape(-1, size, 3)
        volumes = np.abs(scales) * self._weights * self._grid.cell.volume
        return Points(
            cells=cells.repeat(count),
            numbers=np.tile(np.arange(count), len(cells)),
            dofs=np.empty((len(basis), 0), dtype=int),
            basis=self._scaling.of_vectors(cells.repeat(count), basis),
            measures=volumes.ravel(),
            normals=np.zeros((volumes.size, 0)),
        )
