"""Connected parts of a distributed mesh."""

import numpy as np

from .._collective import global_any
from .._jit import kernel
from .._types import Array
from .local import LocalGrid
from .neighbours import Halo
from .numbering import Numbering


@kernel
def components(links: Array, count: int) -> Array:
    """The lowest node that each node is joined to, where each row of links joins its nodes."""
    root = np.arange(count, dtype=np.int32)
    for row in range(len(links)):
        for column in range(1, links.shape[1]):
            a, b = links[row, 0], links[row, column]
            while root[a] != a:
                root[a] = root[root[a]]
                a = root[a]
            while root[b] != b:
                root[b] = root[root[b]]
                b = root[b]
            root[max(a, b)] = min(a, b)
    for node in range(count):
        root[node] = root[root[node]]
    return root


def least_joined(halo: Halo, root: Array, values: Array) -> Array:
    """The least value among the nodes that each is joined to, given each rank's `components`."""
    values = values.copy()
    while True:  # once per rank that the longest body crosses
        np.minimum.at(values, root, values)
        values = values[root]
        shared = halo.accumulate(values.copy(), np.minimum)
        if not global_any(halo.comm, shared != values):
            return values
        values = shared


def label_bodies(grid: LocalGrid, through: Numbering) -> tuple[Array, int]:
    """The body of each cell, where cells that share such an entity are joined, and their count."""
    root, halo = components(through.of_cells, through.size), through.halo
    names = least_joined(halo, root, halo.global_indices()) if grid.comm.size > 1 else root
    pieces = np.flatnonzero(root == np.arange(through.size))
    known = np.unique(np.concatenate(grid.comm.allgather(np.unique(names[pieces]))))
    return np.searchsorted(known, names[through.of_cells[:, 0]]), len(known)
