"""Connected parts of a distributed mesh."""

import numpy as np

from .._collective import global_any
from .._jit import kernel, subroutine
from .._types import Array
from .local import LocalGrid
from .neighbours import Halo
from .numbering import Numbering


@subroutine
def find_root(root: Array, node: int) -> int:
    """Return the root of a node's tree in a union-find forest, and halve the path to it."""
    while root[node] != node:
        root[node] = root[root[node]]
        node = root[node]
    return node


@kernel
def components(links: Array, count: int) -> Array:
    """Return the lowest node that each is joined to, where each row of links joins its nodes."""
    root = np.arange(count, dtype=np.int32)
    for row in range(len(links)):
        for column in range(1, links.shape[1]):
            a, b = find_root(root, links[row, 0]), find_root(root, links[row, column])
            root[max(a, b)] = min(a, b)
    for node in range(count):
        root[node] = root[root[node]]
    return root


def least_joined(halo: Halo, root: Array, values: Array) -> Array:
    """Return the least value in each node's part, from each rank's `components`. Collective."""
    values = values.copy()
    while True:  # once per rank that the longest body crosses
        np.minimum.at(values, root, values)
        values = values[root]
        shared = halo.accumulate(values.copy(), np.minimum)
        if not global_any(halo.comm, shared != values):
            return values
        values = shared


def label_bodies(grid: LocalGrid, through: Numbering) -> tuple[Array, int]:
    """Return each cell's body and their count, where cells that share such an entity join."""
    root, halo = components(through.of_cells, through.size), through.halo
    names = least_joined(halo, root, halo.global_indices()) if grid.comm.size > 1 else root
    pieces = np.flatnonzero(root == np.arange(through.size))
    known = np.unique(np.concatenate(grid.comm.allgather(np.unique(names[pieces]))))
    return np.searchsorted(known, names[through.of_cells[:, 0]]), len(known)
