"""Partition-independent keys for an operator's dofs, unknowns and points."""

from typing import NamedTuple

import numpy as np

from ..._collective import global_any
from ..._types import Array
from ...elements.nodal import unknowns_of
from ...grid.keys import KeyedEntries, key_sum, mix
from ...grid.local import LocalGrid
from ...grid.tables import row_numbers
from .base import MaxwellOperator


class _DofKeys(NamedTuple):
    """How all block dofs change with the order of the vertices.

    Attributes:
        keys: Of each dof. The two that lie in a face share theirs.
        signs: What makes each read E away from its block's entity; 0 for those in a face.
        pairs: The two dofs in each face, shape (faces, 2).
        changes: From those to the same in the order of the vertices' keys, shape (faces, 2, 2).
        is_first: Whether each is the one dof that stands for its unknown.
    """

    keys: Array
    signs: Array
    pairs: Array
    changes: Array
    is_first: Array


def _require_distinct_ends(grid: LocalGrid) -> None:
    """Refuse a period so short that the keys of vertices cannot tell the edges apart."""
    if grid.is_periodic:
        ends = grid.vertices_of(grid.edges)
        is_loop = (ends[:, 0] == ends[:, 1]).any()
        if global_any(grid.comm, is_loop or row_numbers(ends).max(initial=-1) + 1 < len(ends)):
            raise ValueError(
                "a state can be saved only if each period is at least three cells long"
            )


def _dof_keys(operator: MaxwellOperator) -> _DofKeys:
    """Name each dof by the vertices of its block's entity, and the vertex to which it points."""
    grid, element, size = operator.grid, operator.element, len(operator.fixed)
    _require_distinct_ends(grid)
    entities = grid.cell.entities[1].tolist()
    if not element.is_summed:
        entities = [unknown.entity for unknown in unknowns_of(element)]
    keys, signs, is_first = np.zeros(size, np.uint64), np.zeros(size), np.ones(size, dtype=bool)
    partners, orders = np.full(size, -1), np.zeros((size, 3), dtype=np.int8)
    corner_keys, table = operator.vertex_keys[grid.vertices.of_cells], operator.dofs_at_points()
    for point, functions in enumerate(operator.functions_at_points):
        is_here = table[:, point, 0] >= 0
        corners, dofs = corner_keys[is_here], table[is_here, point]
        block = np.flatnonzero(element.points[point]).tolist()
        block_keys, in_face = mix(corners[:, block].sum(axis=1)), []
        for column, function in zip(dofs.T, functions, strict=True):
            others = set(entities[function]) - set(block)
            if element.is_scalar:
                keys[column], signs[column] = block_keys, 1.0
                continue
            if not others:
                in_face.append(column)
                continue
            other = others.pop()
            keys[column] = mix(block_keys + corners[:, other])
            signs[column] = -1.0 if len(block) == 1 and other < block[0] else 1.0
            if element.is_summed:
                is_first[column] = corners[:, block[0]] < corners[:, other]
        if in_face:
            first, second = in_face
            keys[first], partners[first] = block_keys, second
            orders[first] = np.argsort(corners[:, block], axis=1)
    # The dofs in a face are E along the edges from its first vertex to the other two.
    firsts = np.flatnonzero(partners >= 0)
    vertices = np.eye(3)[orders[firsts], 1:]
    pairs = np.column_stack([firsts, partners[firsts]])
    return _DofKeys(keys, signs, pairs, vertices[:, 1:] - vertices[:, :1], is_first)


def _entries(known: _DofKeys, indices: Array, counted: Array, is_load: bool) -> list[KeyedEntries]:
    """Return the groups of those dofs that have an index of 0 or more."""
    singles = np.flatnonzero((indices >= 0) & (known.signs != 0))
    is_listed = indices[known.pairs[:, 0]] >= 0
    pairs, changes = known.pairs[is_listed], known.changes[is_listed]
    if is_load:
        changes = np.linalg.inv(changes).swapaxes(1, 2)
    signs = known.signs[singles, None, None]
    return [
        KeyedEntries(known.keys[singles], indices[singles, None], signs, counted[singles]),
        KeyedEntries(known.keys[pairs[:, 0]], indices[pairs], changes, counted[pairs[:, 0]]),
    ]


def dof_entries(
    operator: MaxwellOperator, dofs: Array, indices: Array | None = None, *, is_load: bool = False
) -> list[KeyedEntries]:
    """Return the keyed entries of a vector that holds E, or a load, in some block dofs.

    Args:
        operator: The discretisation.
        dofs: All those of some lumping points.
        indices: Where each lies in the vector; by default they follow each other.
        is_load: Whether the entries are integrals against the basis, as a flux or a current is.
    """
    where = np.full(len(operator.fixed), -1)
    where[dofs] = np.arange(len(dofs)) if indices is None else indices
    return _entries(_dof_keys(operator), where, operator.counted, is_load)


def unknown_entries(
    operator: MaxwellOperator, unknowns: Array, indices: Array | None = None
) -> list[KeyedEntries]:
    """Return the keyed entries of a vector that holds some owned unknowns of E.

    Args:
        operator: The discretisation.
        unknowns: The owned ones among those of some cells.
        indices: Where each lies in the vector; by default they follow each other.
    """
    known, where = _dof_keys(operator), np.full(operator.halo.size, -1)
    where[unknowns] = np.arange(len(unknowns)) if indices is None else indices
    where = np.where(known.is_first, where[operator.unknown_of_dof], -1)
    return _entries(known, where, where >= 0, is_load=False)


def block_keys(operator: MaxwellOperator, dofs: Array) -> Array:
    """Return the key of the vertex or the face at which each of some block dofs lies."""
    corners = operator.vertex_keys[operator.grid.vertices.of_cells]
    sums = corners @ (operator.element.points > 0).T.astype(np.uint64)
    keys = np.zeros(len(operator.fixed) + 1, np.uint64)  # the last takes the dofs of other ranks
    keys[operator.dofs_at_points()] = sums[..., None]
    return mix(keys[dofs])


def cell_keys(operator: MaxwellOperator) -> Array:
    """Return a key for each local cell."""
    return mix(operator.vertex_keys[operator.grid.vertices.of_cells].sum(axis=1))


def facet_set_key(operator: MaxwellOperator, marks: Array) -> int:
    """Return one key for all ranks' facets, which are marked in the shape (cells, facets)."""
    grid = operator.grid
    corners = operator.vertex_keys[grid.facet_vertices(*np.nonzero(marks[: grid.num_cells]))]
    return key_sum(grid.comm, mix(corners.sum(axis=1)))


def point_keys(operator: MaxwellOperator, cells: Array, points: Array) -> Array:
    """Return a key for one barycentric point in each of some cells: the middle of an entity."""
    corners = operator.vertex_keys[operator.grid.vertices.of_cells[cells]]
    entities = np.where(points > 0, corners, np.uint64(0)).sum(axis=1)
    return mix(mix(corners.sum(axis=1)) + entities)


def flux_entries(operator: MaxwellOperator) -> list[KeyedEntries]:
    """Return the keyed entries of a flattened array that holds B, as `FluxSpace` lays it out."""
    count, nodes, size = operator.flux.shape
    cells = np.arange(count).repeat(nodes)
    keys = point_keys(operator, cells, np.tile(operator.flux.nodes, (count, 1)))
    indices = np.arange(len(cells) * size).reshape(-1, size)
    matrices = operator.flux.node_basis().reshape(-1, size, 3).swapaxes(1, 2)
    return [KeyedEntries(keys, indices, matrices, cells < operator.grid.num_cells)]
