"""Connected parts of a distributed mesh."""

import numpy as np

from .._collective import anywhere
from .._jit import kernel
from .._types import Array
from .stars import Numbering, Stars


@kernel
def components(links: Array, count: int) -> Array:
    """The lowest node that each node is joined to, where each row of links joins its nodes."""
    root = np.arange(count)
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


def label_bodies(stars: Stars, through: Numbering) -> tuple[Array, int]:
    """The body of each cell, where cells that share such an entity are joined, and their count."""
    root = components(through.of_cells, through.size)
    pieces = np.flatnonzero(root == np.arange(through.size))
    names = through.halo.global_indices()[root]
    changed = stars.comm.size > 1
    while changed:  # once per rank that the longest body crosses
        lowest = names.copy()
        np.minimum.at(lowest, root, through.halo.accumulate(names.copy(), np.minimum))
        changed = anywhere(stars.comm, lowest[pieces] != names[pieces])
        names = lowest[root]
    known = np.unique(np.concatenate(stars.comm.allgather(np.unique(names[pieces]))))
    return np.searchsorted(known, names[through.of_cells[:, 0]]), len(known)


def cut_vertices(stars: Stars, cuts: Array) -> Numbering:
    """The vertices, with one copy for each part into which marked faces cut a star."""
    table = stars.vertices.of_cells
    on_cut = np.zeros(stars.vertices.size, dtype=bool)
    on_cut[table[(cuts.sum(axis=1, keepdims=True) - cuts) > 0]] = True
    cell, corner = np.nonzero((on_cut & stars.complete)[table])
    vertex = table[cell, corner].astype(np.int64)

    # Join each corner to its (vertex, face) pairs, unless the face is cut.
    others = (corner[:, None] + np.arange(1, 4)) % 4
    pairs = vertex[:, None] * stars.faces.size + stars.faces.of_cells[cell[:, None], others]
    pair_nodes = len(cell) + np.unique(pairs, return_inverse=True)[1].reshape(pairs.shape)
    own_nodes = np.arange(len(cell))[:, None]
    links = np.hstack([own_nodes, np.where(cuts[cell[:, None], others], own_nodes, pair_nodes)])
    part = components(links.astype(np.int32), 4 * len(cell))[: len(cell)]

    # All ranks order the parts of a star alike: by their lowest global cell.
    lowest = np.full(len(cell), stars.cells.size_global)
    np.minimum.at(lowest, part, stars.cells.global_indices()[cell])
    keys, index = np.unique(vertex * stars.cells.size_global + lowest[part], return_inverse=True)
    copies = np.zeros(table.shape, dtype=np.int64)
    copies[cell, corner] = index - np.searchsorted(keys, vertex * stars.cells.size_global)
    return stars.vertices.split(copies[: stars.num_cells])
