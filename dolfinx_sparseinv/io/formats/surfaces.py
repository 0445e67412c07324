"""Facets from what a file says of cells' sides, or of nodes."""

import numpy as np

from .listing import Listing
from .raw import Array
from .shapes import SIMPLICES, Elements
from .tables import row_numbers


def sides(cells: Array) -> Array:
    """The vertices of the facet opposite each vertex of each cell."""
    size = cells.shape[1]
    return cells[:, [np.delete(np.arange(size), opposite) for opposite in range(size)]]


def _spanned(cells: Array, inside: Array) -> tuple[Array, Array]:
    """Each facet whose vertices are all inside, once, and whether it is on the boundary."""
    near = cells[inside[cells].sum(axis=1) >= cells.shape[1] - 1]
    facets = sides(near).reshape(-1, cells.shape[1] - 1)
    facets = np.sort(facets[inside[facets].all(axis=1)], axis=1)
    _, first, counts = np.unique(row_numbers(facets), return_index=True, return_counts=True)
    return facets[first], counts == 1


def _mask(listing: Listing, nodes: Array) -> Array:
    mask = np.zeros(len(listing.points), dtype=bool)
    mask[nodes] = True
    return mask


def exterior(listing: Listing, nodes: Array) -> Array:
    """The facets on the mesh's boundary whose vertices are all among some nodes."""
    facets, is_outer = _spanned(listing.tagged(listing.dim)[0], _mask(listing, nodes))
    return facets[is_outer]


def spanned_by(listing: Listing, nodes: Array, name: str) -> Array:
    """The surface that a set of nodes stands for. One of a volume or of a curve gives no facets.

    Next to an edge of the boundary, facets inside can have all their vertices on it. So a facet
    inside counts only if it has a vertex that no facet on the boundary accounts for.
    """
    cells, inside = listing.tagged(listing.dim)[0], _mask(listing, nodes)
    is_full = inside[cells].all(axis=1)
    if is_full.all():
        return np.empty((0, listing.dim), dtype=np.int32)
    facets, is_outer = _spanned(cells, inside)
    pending = inside & _mask(listing, cells) & ~_mask(listing, facets[is_outer])
    if (pending & ~_mask(listing, cells[~is_full])).any():  # the set surrounds a node
        return facets[:0]
    facets = facets[is_outer | pending[facets].any(axis=1)]
    if len(facets) and (strays := np.count_nonzero(pending & ~_mask(listing, facets))):
        listing.warnings.append(
            f"{strays} nodes of the set {name!r} are on none of its facets, and are ignored"
        )
    return facets


def has_vertices(listing: Listing, tag: int, nodes: Array) -> bool:
    """Whether a surface has just the vertices of a set of nodes, and so says the same exactly."""
    facets, pairs = listing.tagged(listing.dim - 1)
    vertices = _mask(listing, nodes) & _mask(listing, listing.tagged(listing.dim)[0])
    return np.array_equal(_mask(listing, facets[pairs[pairs[:, 1] == tag, 0]]), vertices)


def add_surface(listing: Listing, facets: Array, tag: int) -> None:
    """Tag facets that are given by their vertices."""
    listing.add(Elements(SIMPLICES[facets.shape[1] - 1], facets), tag)
