"""Users' lists of facets and cells, as marks."""

from typing import Any

import numpy as np

from .._collective import anywhere, collective, warn
from .._types import Array
from ..elements.simplex import SIMPLICES
from .stars import Numbering, Stars, global_indices

_EMPTY = "is empty: it has no facet on any rank (is its tag in the mesh?)"


def _listed(stars: Stars, dim: int, given: Any, what: str, kind: str) -> Array:
    indices = global_indices(stars.mesh.topology.index_map(dim))
    with collective(stars.comm):
        local = np.asarray(given)
        if local.ndim != 1 or (local.size and local.dtype.kind not in "iu"):
            raise TypeError(f"{what} must be a one-dimensional array of integer {kind} indices")
        if local.size and (local.min() < 0 or local.max() >= len(indices)):
            raise ValueError(f"{what} has a {kind} index out of range for this mesh")
    return indices[local.astype(np.int64)]


def mark_facets(stars: Stars, facets: Any, what: str) -> Array:
    """Whether any rank lists each face of each cell. Ranks may list their ghosts or not."""
    faces = stars.facets
    return faces.halo.mark(_listed(stars, faces.dim, facets, what, "facet")).take(faces.of_cells)


def mark_some_cells(stars: Stars, cells: Any, what: str) -> Array:
    """Whether any rank lists each cell. A list that is empty on all ranks is an error."""
    marks = stars.cells.mark(_listed(stars, stars.cell.dim, cells, what, "cell"))
    if not anywhere(stars.comm, marks):
        raise ValueError(f"{what} {_EMPTY.replace('facet', 'cell')}")
    return marks


def mark_some_facets(stars: Stars, facets: Any, what: str) -> Array:
    """As `mark_facets`, but a list that is empty on all ranks is an error."""
    marks = mark_facets(stars, facets, what)
    if not anywhere(stars.comm, marks):
        raise ValueError(f"{what} {_EMPTY}")
    return marks


def mark_optional_facets(stars: Stars, facets: Any, what: str) -> Array:
    """As `mark_facets`, but None marks nothing and a list empty on all ranks gets a warning."""
    marks = mark_facets(stars, () if facets is None else facets, what)
    if anywhere(stars.comm, facets is not None) and not anywhere(stars.comm, marks):
        warn(f"{what} {_EMPTY}")
    return marks


def closure(marks: Array, numbering: Numbering) -> Array:
    """Whether each entity lies in a marked facet."""
    size = marks.shape[1]
    cells, faces = np.divmod(np.flatnonzero(marks), size)
    entities = SIMPLICES[size - 1].entities[numbering.dim]
    in_face = (entities[None] != np.arange(size)[:, None, None]).all(axis=2)
    inside = np.zeros(numbering.size, dtype=bool)
    inside[numbering.of_cells[cells][in_face[faces]]] = True
    return numbering.halo.update(inside)
