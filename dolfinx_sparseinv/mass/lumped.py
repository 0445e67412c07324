"""The blocks of any element's lumped mass, from its description alone."""

import copy
from typing import NamedTuple

import numpy as np

from .._collective import sum_by
from .._types import Array
from ..elements.catalogue import Element
from ..elements.nodal import nodal_basis, unknowns_of
from ..grid.local import LocalGrid
from ..grid.maps import determinants, metrics
from ..grid.numbering import Numbering
from ..linalg import dense
from . import products
from .block_sum import BlockSum
from .layout import BlockLayout


class _Group(NamedTuple):
    """The functions and the lumping points of a cell that belong to the block of one entity."""

    dim: int
    entity: int
    functions: Array
    points: Array


def _groups(element: Element, width: int) -> list[_Group]:
    cell, everywhere = element.cell, np.arange(len(element.points))
    if element.family == "DG":
        return [_Group(cell.dim, 0, np.arange(len(nodal_basis(element)) * width), everywhere)]
    at = everywhere.repeat(width) if element.is_scalar else [u.point for u in unknowns_of(element)]
    groups = []
    for point in everywhere:
        vertices = np.flatnonzero(element.points[point]).tolist()
        entity = cell.entities[len(vertices) - 1].tolist().index(vertices)
        groups.append(_Group(len(vertices) - 1, entity, np.flatnonzero(at == point), point[None]))
    return groups


class Lumping:
    """A block for each entity in whose middle a lumping point lies, or for each cell of DG.

    Args:
        grid: The cells.
        element: Its description.
        numbering: Of its nodal functions, times ``width`` components if they are scalar.
        owned: Whether each block is on just one rank, or on all that have any of its unknowns.

    Attributes:
        layout: The rows of the blocks.
        dofs: The dof of each function of each cell; -1 if its block is not here.
        kinds: The dimension of each block's entity.
    """

    def __init__(
        self, grid: LocalGrid, element: Element, numbering: Numbering, *, owned: bool = False
    ) -> None:
        self.grid, self.element = grid, element
        self._width = numbering.of_cells.shape[1] // len(nodal_basis(element))
        self._groups = _groups(element, self._width)
        dims = sorted({group.dim for group in self._groups})
        here = [self._here(dim, owned) for dim in dims]
        firsts = dict(zip(dims, np.cumsum([0, *map(len, here)]), strict=False))
        blocks_of = np.empty((numbering.size, 1), dtype=np.int32)
        for dim, entity, functions, _ in self._groups:
            blocks = firsts[dim] + grid.entities(dim).of_cells[:, entity, None]
            blocks_of[numbering.of_cells[:, functions], 0] = blocks
        self.kinds = np.repeat(dims, list(map(len, here)))
        self.layout = BlockLayout(numbering, blocks_of, np.concatenate(here))
        self.dofs = self.layout.dof_of[:, 0].take(numbering.of_cells)

    def on(self, grid: LocalGrid) -> "Lumping":
        """Return the same blocks on a grid whose cells have moved."""
        lumping = copy.copy(self)
        lumping.grid = grid
        return lumping

    def _here(self, dim: int, owned: bool) -> Array:
        """Return whether this rank has the block of each entity of one dimension."""
        grid, entities = self.grid, self.grid.entities(dim)
        if dim == grid.cell.dim:
            return np.arange(entities.size) < entities.num_owned
        vertices = grid.vertices_of(entities)
        if owned:
            return vertices[:, 0] < grid.vertices.num_owned
        return grid.complete[vertices].any(axis=1)

    def masses(self, tensors: Array) -> tuple[Array, Array]:
        """The dense storage of the mass, from tensors or scalars at the points of all cells."""
        element, layout, maps = self.element, self.layout, self.grid.maps
        storage = layout.dense_storage(layout.sizes > 0)
        values = np.kron(nodal_basis(element).values(element.points), np.eye(self._width))
        weights, size = element.weights * element.cell.volume, values.shape[2]
        references = [
            np.einsum("q,qia,qjb->qabij", weights[points], own := values[points][:, functions], own)
            for _, _, functions, points in self._groups
        ]
        for cells, _ in maps.parts():
            jacobians = maps.jacobians(element.points, cells)
            if element.is_scalar:
                local = tensors[cells] * np.abs(determinants(jacobians))[..., None, None]
            else:
                local = metrics(jacobians, tensors[cells], is_flux=element.is_flux)
            local = np.broadcast_to(local, (len(cells), len(weights), *local.shape[2:]))
            for (_, _, functions, points), reference in zip(self._groups, references, strict=True):
                dofs = self.dofs[cells[:, None], functions]
                shares = np.tensordot(local[:, points, :size, :size], reference, axes=3)
                layout.add_shares(storage, dofs[dofs[:, 0] >= 0], shares[dofs[:, 0] >= 0])
        return storage

    def inverse(self, storage: tuple[Array, Array], fixed: Array, diagonal: float) -> BlockSum:
        """Invert a mass in place. The fixed dofs keep only this diagonal entry."""
        layout = self.layout
        dense.invert(layout.offsets, fixed, diagonal, layout.sizes > 0, *storage)
        return BlockSum(layout, np.zeros((0, products.WIDTH)), storage)

    @property
    def functions_at_points(self) -> Array:
        """The functions of a cell that are not zero at each lumping point."""
        return np.array([group.functions for group in self._groups])

    def basis_at_points(self, cells: Array) -> tuple[Array, Array]:
        """Return each dof's vector, shape (cells, points, n, 3), and each point's volume."""
        element, functions = self.element, self.functions_at_points
        values = nodal_basis(element).values(element.points)
        values = values[np.arange(len(functions))[:, None], functions]
        jacobians = self.grid.maps.jacobians(element.points, cells)
        sizes = determinants(jacobians)[..., None, None]
        if not element.is_flux:
            jacobians = np.cross(jacobians[..., [1, 2, 0], :], jacobians[..., [2, 0, 1], :])
        volumes = np.abs(sizes[..., 0, 0]) * element.weights * element.cell.volume
        return values @ (jacobians / sizes)[..., element.axes, :], volumes

    def loads(self, field: Array) -> Array:
        """The lumped load in each dof, of a field at the points of all cells."""
        element, dofs = self.element, self.dofs
        shares = np.empty(dofs.shape, dtype=field.dtype)
        values = nodal_basis(element).values(element.points)
        tests = (values * element.weights[:, None, None] * element.cell.volume).transpose(0, 2, 1)
        for cells, _ in self.grid.maps.parts():
            rows = self.grid.maps.jacobians(element.points, cells)
            sizes = determinants(rows)[..., None]
            if element.is_scalar:
                local = np.abs(sizes) * field[cells, :, None]
            else:
                if not element.is_flux:
                    rows = np.cross(rows[..., [1, 2, 0], :], rows[..., [2, 0, 1], :])
                local = np.sign(sizes) * np.einsum("...ij,...j->...i", rows, field[cells])
            shares[cells] = np.tensordot(local[..., : tests.shape[1]], tests, axes=2)
        return sum_by(dofs + 1, shares, self.layout.size + 1)[1:]
