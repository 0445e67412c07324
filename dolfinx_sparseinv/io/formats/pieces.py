"""Parts of one mesh that each have nodes of their own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .raw import Array, Damage, Refusal
from .shapes import Elements
from .tables import row_numbers

#: Nodes closer than this part of the mesh's extent are at one place.
COINCIDENT = 1e-10


class Block(NamedTuple):
    """Elements, and their arrays of data by name."""

    elements: Elements
    arrays: dict[str, Array]


class Piece(NamedTuple):
    """Nodes, and the elements on them."""

    points: Array
    blocks: list[Block]


def _place(point: Array) -> str:
    return "(" + ", ".join(f"{coordinate:.6g}" for coordinate in point) + ")"


def places(points: Array, tolerance: float = COINCIDENT) -> Array:
    """A number for each point, equal just where points coincide."""
    finite = points[np.isfinite(points).all(axis=1)]
    gap = tolerance * np.ptp(finite, axis=0).max() if len(finite) else 0.0
    levels = np.zeros(points.shape, dtype=np.int64)
    for axis, values in enumerate(points.T):
        order = np.argsort(values)
        levels[order[1:], axis] = np.cumsum(~(np.diff(values[order]) <= gap))
    return row_numbers(levels)


def joined(pieces: Sequence[Piece]) -> Piece:
    """Return several pieces as one, in which their nodes that coincide are merged."""
    if len(pieces) == 1:
        return pieces[0]
    if len({piece.points.shape[1] for piece in pieces}) != 1:
        raise Refusal("it has no piece, or pieces in spaces of different dimensions")
    points = np.vstack([piece.points for piece in pieces])
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    used = np.zeros(len(points), dtype=bool)
    for start, piece in zip(starts, pieces, strict=False):
        for nodes in (block.elements.nodes for block in piece.blocks):
            if nodes.size and not 0 <= nodes.min() <= nodes.max() < len(piece.points):
                raise Damage("an element names a node that does not exist")
            used[start + nodes] = True
    nodes = np.flatnonzero(used)
    spots, owners = places(points[nodes]), np.searchsorted(starts, nodes, side="right")
    first_visits = np.unique(spots * len(starts) + owners, return_index=True)[1]
    visitors, twins = np.bincount(spots[first_visits]), np.bincount(spots)
    if (unclear := ((visitors > 1) & (twins > visitors))[spots]).any():
        raise Refusal(
            f"a piece has several nodes at {_place(points[nodes[unclear][0]])}, where it meets "
            "another piece, so that it is not known which to join"
        )
    renumbered = np.arange(len(points))
    is_shared = visitors[spots] > 1
    renumbered[nodes[is_shared]] = nodes[np.unique(spots, return_index=True)[1]][spots[is_shared]]
    blocks = [
        Block(elements._replace(nodes=renumbered[start + elements.nodes]), arrays)
        for start, piece in zip(starts, pieces, strict=False)
        for elements, arrays in piece.blocks
    ]
    return Piece(points, blocks)


def matched_nodes(points: Array, table: Array, targets: Array) -> Array:
    """A table of elements on some points, renumbered to the target points at the same places."""
    points = np.pad(points[:, :3], [(0, 0), (0, 3 - points[:, :3].shape[1])])
    if np.array_equal(points, targets):
        return table
    nodes, renumbered = np.unique(table[table >= 0], return_inverse=True)
    for tolerance in (COINCIDENT, 1e-7):  # one of the files may be in single precision
        spots = places(np.vstack([targets, points[nodes]]), tolerance)
        theirs, ours = spots[: len(targets)], spots[len(targets) :]
        if (matches := np.bincount(theirs, minlength=len(spots))[ours]).all():
            break
    if (matches != 1).any():
        where, count = _place(points[nodes[matches != 1][0]]), matches[matches != 1][0]
        raise Refusal(f"it has a node at {where}, where the mesh has {count or 'none'}")
    target_at = np.empty(len(spots), dtype=np.int32)
    target_at[theirs] = np.arange(len(targets))
    table = table.copy()
    table[table >= 0] = target_at[ours][renumbered]
    return table
