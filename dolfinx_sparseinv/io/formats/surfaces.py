"""Facets from what a file says of cells' sides, or of nodes."""

import numpy as np

from .listing import Listing
from .raw import Array
from .shapes import Elements, by_shape
from .tables import element_numbers


def sides(cells: Array, dim: int) -> Array:
    """The facets of a table of cells, shape (cells, facets, vertices). Some may be all padding."""
    groups = list(by_shape(cells, dim))
    facets = [shape.facets for shape, _ in groups] or [[[0] * dim]]
    width = max(len(facet) for each in facets for facet in each)
    result = np.full((len(cells), max(map(len, facets)), width), -1, dtype=cells.dtype)
    for shape, rows in groups:
        for k, facet in enumerate(shape.facets):
            result[rows, k, : len(facet)] = cells[rows[:, None], facet]
    return result


def all_sides(cells: Array, dim: int) -> Array:
    """The facets of a table of cells, as one table."""
    facets = sides(cells, dim)
    return facets[facets[..., 0] >= 0]


def _lie_in(table: Array, inside: Array) -> Array:
    """Return whether all vertices of each element are marked."""
    return np.append(inside, True)[table].all(axis=1)


def _spanned(listing: Listing, inside: Array) -> tuple[Array, Array]:
    """Each facet whose vertices are all inside, once, and whether it is on the boundary."""
    cells, dim = listing.tagged(listing.dim)[0], listing.dim
    facets = all_sides(cells[np.append(inside, False)[cells].sum(axis=1) >= dim], dim)
    facets = facets[_lie_in(facets, inside)]
    _, first, counts = np.unique(element_numbers(facets), return_index=True, return_counts=True)
    return facets[first], counts == 1


def _mask(listing: Listing, nodes: Array) -> Array:
    mask = np.zeros(len(listing.points) + 1, dtype=bool)
    mask[nodes] = True
    return mask[:-1]


def exterior(listing: Listing, nodes: Array) -> Array:
    """The facets on the mesh's boundary whose vertices are all among some nodes."""
    facets, is_outer = _spanned(listing, _mask(listing, nodes))
    return facets[is_outer]


def spanned_by(listing: Listing, nodes: Array, name: str) -> Array:
    """The surface that a set of nodes stands for. One of a volume or of a curve gives no facets.

    Next to an edge of the boundary, facets inside can have all their vertices on it. So a facet
    inside counts only if it has a vertex that no facet on the boundary accounts for.
    """
    cells, inside = listing.tagged(listing.dim)[0], _mask(listing, nodes)
    is_full = _lie_in(cells, inside)
    if is_full.all():
        return np.empty((0, listing.dim), dtype=np.int32)
    facets, is_outer = _spanned(listing, inside)
    pending = inside & _mask(listing, cells) & ~_mask(listing, facets[is_outer])
    if (pending & ~_mask(listing, cells[~is_full])).any():  # the set surrounds a node
        return facets[:0]
    facets = facets[is_outer | ~_lie_in(facets, ~pending)]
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
    """Tag a table of facets."""
    for shape, rows in by_shape(facets, listing.dim - 1):
        listing.add(Elements(shape.name, facets[rows, : shape.size]), tag)
