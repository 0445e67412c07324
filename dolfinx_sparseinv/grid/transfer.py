"""From functions of the cells whose vertices ascend, to the unknowns of any space of DOLFINx."""

from functools import cache, reduce
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from .._types import Array
from ..elements.basis import Basis
from .functions import new_function
from .local import LocalGrid, global_indices
from .maps import order_numbers
from .numbering import Numbering
from .tables import group


def number_unknowns(grid: LocalGrid, V: fem.FunctionSpace) -> Numbering:
    """A space's unknowns on each cell: by the mesh's ascending entities, then those inside."""
    dofs, table = V.ufl_element().basix_element.entity_dofs, V.dofmap.list
    ascending = grid.unjoined.ascending
    parts = [
        np.stack([ascending(dim, table[:, each]) for each in np.array(dofs[dim]).T], axis=2)
        for dim in range(grid.cell.dim)
        if dofs[dim][0]
    ]
    parts = [part.reshape(grid.num_cells, part.shape[1] * part.shape[2]) for part in parts]
    local = np.hstack([*parts, table[: grid.num_cells, dofs[-1][0]]])
    index_map, carriers = V.dofmap.index_map, [dim for dim, each in enumerate(dofs) if each[0]]
    dim = carriers[0] if len(carriers) == 1 else -1
    return Numbering(grid.cells, dim, index_map.size_local, global_indices(index_map)[local])


def joined_unknowns(grid: LocalGrid, V: fem.FunctionSpace) -> Numbering:
    """The unknowns that a space would have on the grid's own entities, periodic ones included."""
    counts = [len(dofs[0]) for dofs in V.ufl_element().basix_element.entity_dofs]
    parts = [grid.entities(dim).times(count) for dim, count in enumerate(counts) if count]
    return reduce(Numbering.joined, parts)


def _columns(basis: Basis, element: Any) -> list[int]:
    """Basix's number of each column of `number_unknowns`."""
    cell, dofs = basis.cell, element.entity_dofs
    return [k for dim in range(cell.size) for e in cell.basix_numbers(dim) for k in dofs[dim][e]]


def dual_basis(V: fem.FunctionSpace) -> Basis:
    """The functions of a space's element, in the order of `number_unknowns`."""
    return _dual_basis(V.ufl_element())


@cache
def _dual_basis(element: Any) -> Basis:
    basis = Basis.of(element.basix_element)
    return basis.combined(np.eye(len(basis))[:, _columns(basis, element.basix_element)])


@cache
def _changes(basis: Basis, ufl_element: Any) -> Array:
    """Return the element's unknowns of each function, with its vertices in each of `orders`.

    They have the shape (orders, unknowns, functions).
    """
    cell, element = basis.cell, ufl_element.basix_element
    points = np.column_stack([1 - element.points.sum(axis=1), element.points])
    changes = []
    for order in cell.orders:
        values = basis.values(points[:, order])
        jacobian = np.vstack([-np.ones(cell.dim), np.eye(cell.dim)])[order[1:]]
        if element.map_type == basix.MapType.covariantPiola:
            values = values @ jacobian
        elif element.map_type == basix.MapType.contravariantPiola:
            values = values @ np.linalg.inv(jacobian).T * np.linalg.det(jacobian)
        readings = element.interpolation_matrix @ values.transpose(2, 0, 1).reshape(-1, len(basis))
        changes.append(readings[_columns(basis, element)])
    result, rounding = np.array(changes), 1000 * np.finfo(element.dtype).eps
    whole = np.rint(result)
    return np.where(np.abs(result - whole) < rounding, whole, result)


class Transfer:
    """Between coefficients of a basis on each cell, and a space that holds its functions.

    Attributes:
        numbering: From `number_unknowns`.
        local_rows: The row in that of each unknown that the space has on this rank.
    """

    def __init__(self, grid: LocalGrid, V: fem.FunctionSpace, basis: Basis) -> None:
        self.V, self._grid = V, grid
        self.numbering = number_unknowns(grid, V)
        self.local_rows = self.numbering.halo.local_indices(global_indices(V.dofmap.index_map))
        changes, element = _changes(basis, V.ufl_element()), V.ufl_element().basix_element
        own, shared = np.arange(len(changes)), np.zeros(len(changes), dtype=int)
        self._orders = grid.orders
        if grid.is_periodic:
            turns = grid.cells.extend(order_numbers(grid.cell, grid.mesh_places)).astype(int)
            kinds, self._orders = np.unique(turns * len(own) + grid.orders, return_inverse=True)
            shared, own = np.divmod(kinds, len(own))
        # DOLFINx orients the shared entities by the mesh's global numbers, not by the cell's order.
        count = element.dim - len(element.entity_dofs[-1][0])
        self._changes = np.concatenate([changes[shared, :count], changes[own, count:]], axis=1)

    def _by_order(self, matrices: Array, rows: Array) -> Array:
        result = np.empty((len(rows), matrices.shape[1], *rows.shape[2:]), dtype=rows.dtype)
        offsets, cells = group(self._orders, len(matrices))
        for chosen, matrix in zip(np.split(cells, offsets[1:-1]), matrices, strict=False):
            result[chosen] = np.moveaxis(np.tensordot(rows[chosen], matrix, (1, 1)), -1, 1)
        return result

    def values(self, coefficients: Array) -> Array:
        """The space's local array, from coefficients on all cells. It does not communicate."""
        values = np.empty((self.numbering.size, *coefficients.shape[2:]), coefficients.dtype)
        values[self.numbering.of_cells] = self._by_order(self._changes, coefficients)
        return values[self.local_rows].ravel()

    def function(self, coefficients: Array, name: str) -> fem.Function:
        """The Function with these coefficients on the owned cells."""
        u = new_function(self.V, name)
        u.x.array[:] = self.values(self._grid.cells.extend(coefficients[: self._grid.num_cells]))
        u.x.scatter_forward()
        return u

    def coefficients(self, owned: Array) -> Array:
        """Return the coefficients on all cells from the owned unknowns, if the basis spans them."""
        values = self.numbering.halo.extend(owned)[self.numbering.of_cells]
        return self._by_order(np.linalg.inv(self._changes), values)

    def local_weights(self, table: Array) -> tuple[Array, Array]:
        """Return those of `rows` that the space has on this rank, in its order."""
        columns, weights = self.rows(table)
        return columns[self.local_rows], weights[self.local_rows]

    def rows(self, table: Array) -> tuple[Array, Array]:
        """Return each unknown as entries of a table of cell coefficients, and their weights."""
        changes, count = self._changes, self._changes.shape[1]
        width = np.count_nonzero(changes, axis=2).max(initial=1)
        places = np.argsort(changes == 0, axis=2, kind="stable")[..., :width]
        first = np.empty(self.numbering.size, dtype=np.int64)
        first[self.numbering.of_cells.ravel()] = np.arange(self.numbering.of_cells.size)
        cells, rows = np.divmod(first, count)
        orders = self._orders[cells]
        weights = np.take_along_axis(changes, places, axis=2)[orders, rows]
        return table[cells[:, None], places[orders, rows]], weights
