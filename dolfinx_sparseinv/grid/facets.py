"""Users' choices of facets and cells, as marks: by indices, by tags, or by a marker function."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from dolfinx.mesh import MeshTags

from .._collective import collective, first_location, global_any, warn
from .._compat import has_topology_of
from .._types import Array
from ..elements.simplex import SIMPLICES
from .local import LocalGrid, global_indices
from .neighbours import send
from .numbering import Numbering

_EMPTY = "is empty: it has no facet on any rank (is its tag in the mesh?)"


def is_tagged(given: Any) -> bool:
    """Return whether a choice of entities is MeshTags, or a pair of them and their values."""
    is_pair = isinstance(given, tuple | list) and len(given) == 2
    return isinstance(given[0] if is_pair else given, MeshTags)


def _tags_and_values(given: Any) -> tuple[MeshTags, Array]:
    tags, values = (given, given.values) if isinstance(given, MeshTags) else given
    return tags, np.asarray(values)


def _indices(given: Any) -> Array:
    if not is_tagged(given):
        return np.asarray(given)
    tags, values = _tags_and_values(given)
    return tags.indices[np.isin(tags.values, values)]


def fingerprint(given: Any) -> Any:
    """Return something that compares equal for as long as a choice of entities is the same."""
    return given if callable(given) else _indices(given).astype(np.int64).tobytes()


def _check_tags(grid: LocalGrid, dim: int, given: Any, what: str) -> None:
    tags, values = _tags_and_values(given)
    with collective(grid.comm):
        if tags.dim != dim:
            raise ValueError(f"{what} has tags of dimension {tags.dim}; they must have {dim}")
        if not has_topology_of(grid.mesh, tags):
            raise ValueError(f"{what} has the tags of another mesh")
        if values.size and values.dtype.kind not in "iu":
            raise TypeError(f"{what} must have integers beside its tags, not {values}")
    present, wanted = (
        set(grid.comm.allreduce(np.unique(v).tolist())) for v in (tags.values, values)
    )
    if missing := wanted - present:
        raise ValueError(f"{what} names the tag {min(missing)}; its tags are {sorted(present)}")


def _accepted(grid: LocalGrid, marker: Callable[[Array], Any], points: Array, what: str) -> Array:
    with collective(grid.comm):
        marks = np.asarray(marker(np.array(points.T, order="C")) if len(points) else False)
        if marks.dtype != bool or marks.shape not in [(), (len(points),)]:
            raise TypeError(f"the marker of {what} must return True or False for each point")
    return np.broadcast_to(marks, len(points))


def _by_marker(grid: LocalGrid, marker: Callable[[Array], Any], what: str) -> Array:
    """Mark the facets whose vertices a marker accepts, but none across a corner or a volume.

    Those on the boundary and in flat sheets come first. If there are none it has all, as on a
    curved surface inside or in a solid body there.
    """
    table = grid.vertices.of_cells
    faces = grid.facets
    is_accepted = _accepted(grid, marker, grid.x, what)
    marks = is_accepted[table][:, grid.cell.facets].all(axis=2)
    cells, sides = np.nonzero(marks & ~grid.exterior)
    corners = table[cells[:, None], grid.cell.facets[sides]]
    middles = grid.x[corners].mean(axis=1)
    beside = middles + (grid.x[table[cells, sides]] - middles) / 100
    # A marker of a volume also accepts what lies beside a facet.
    in_volume = _accepted(grid, marker, beside, what)
    is_sheet = _accepted(grid, marker, middles, what) & ~in_volume
    passed = faces.halo.update(
        np.bincount(faces.of_cells[cells, sides][is_sheet], minlength=faces.size)
    )
    chosen = marks & (grid.exterior | (passed[faces.of_cells] == 2))
    # A facet across a corner has all its vertices in chosen ones. Any other was meant too.
    is_covered = closure(chosen, grid.vertices)[corners]
    is_left = ~is_covered.all(axis=1)
    if not global_any(grid.comm, is_left & in_volume):
        chosen[cells[is_left], sides[is_left]] = True
        is_unsure = is_left & (is_covered.any(axis=1) | is_accepted[table[cells, sides]])
        doubt = "a curved surface, and may have taken facets that cut across it"
    elif not global_any(grid.comm, chosen):
        return marks
    else:
        is_unsure = is_left & in_volume & global_any(grid.comm, ~is_accepted)
        doubt = "a volume, of which only facets on the boundary and in flat sheets are taken"
    if where := first_location(grid.comm, middles[is_unsure]):
        warn(
            f"near {where} the marker of {what} accepts {doubt}. Give the facets as tags or "
            "indices; for a solid body, those of its surface"
        )
    return chosen


def _listed(grid: LocalGrid, dim: int, given: Any, what: str, kind: str) -> Array:
    """Return the global indices of entities that the user gives by local indices or by tags."""
    indices = global_indices(grid.mesh.topology.index_map(dim))
    if global_any(grid.comm, is_tagged(given)):
        _check_tags(grid, dim, given, what)
    with collective(grid.comm):
        local = _indices(given)
        if local.ndim != 1 or (local.size and local.dtype.kind not in "iu"):
            raise TypeError(
                f"{what} must be a one-dimensional array of integer {kind} indices, a pair "
                "(MeshTags, value), or a marker function"
            )
        if local.size and (local.min() < 0 or local.max() >= len(indices)):
            raise ValueError(f"{what} has a {kind} index out of range for this mesh")
    return indices[local.astype(np.int64)]


def mark_facets(grid: LocalGrid, facets: Any, what: str) -> Array:
    """Return marks, shape (cells, facets), of what any rank lists, with or without ghosts."""
    faces = grid.facets
    if callable(facets):
        marks = _by_marker(grid.unjoined, facets, what)
        return grid.marks_from_unjoined(marks) if grid.is_periodic else marks
    listed = grid.from_mesh(faces.dim, _listed(grid, faces.dim, facets, what, "facet"))
    return faces.halo.mark(listed).take(faces.of_cells)


def values_on_facets(grid: LocalGrid, facets: Any, values: Any, what: str) -> Array:
    """Return a table, shape (cells, facets), of the values of the facets that any rank lists."""
    faces, halo = grid.facets, grid.facets.halo
    if callable(facets):
        raise TypeError(f"{what} is an array, so its facets must be indices or tags, not a marker")
    listed = grid.from_mesh(faces.dim, _listed(grid, faces.dim, facets, what, "facet"))
    with collective(grid.comm):
        values = np.asarray(values)
        if values.shape != listed.shape or values.dtype.kind not in "iuf":
            raise ValueError(
                f"{what} must have a real number for each of this rank's {len(listed)} facets, not "
                f"the shape {values.shape} and the type {values.dtype}"
            )
    rows, _ = send(grid.comm, halo.owners(listed), np.column_stack([listed, values]).astype(float))
    places, table = rows[:, 0].astype(np.int64) - halo.first, np.zeros(faces.size)
    table[places] = rows[:, 1]
    if global_any(grid.comm, ~np.isclose(table[places], rows[:, 1], 1e-9, 0, equal_nan=True)):
        raise ValueError(f"{what} gives two values to one facet")
    return halo.update(table)[faces.of_cells]


def mark_cells(grid: LocalGrid, cells: Any, what: str) -> Array:
    """Mark the cells that any rank lists, or whose centre a marker accepts."""
    if callable(cells):
        return _accepted(grid, cells, grid.centres(), what).copy()
    return grid.cells.mark(_listed(grid, grid.cell.dim, cells, what, "cell"))


def mark_some_cells(grid: LocalGrid, cells: Any, what: str) -> Array:
    """Return `mark_cells`, but refuse a list that is empty on all ranks."""
    marks = mark_cells(grid, cells, what)
    if not global_any(grid.comm, marks):
        raise ValueError(f"{what} {_EMPTY.replace('facet', 'cell')}")
    return marks


def mark_some_facets(grid: LocalGrid, facets: Any, what: str) -> Array:
    """Return `mark_facets`, but refuse a list that is empty on all ranks."""
    marks = mark_facets(grid, facets, what)
    if not global_any(grid.comm, marks):
        raise ValueError(f"{what} {_EMPTY}")
    return marks


def mark_optional_facets(grid: LocalGrid, facets: Any, what: str) -> Array:
    """Return `mark_facets`. None marks nothing, and a list empty on all ranks gets a warning."""
    marks = mark_facets(grid, () if facets is None else facets, what)
    if global_any(grid.comm, facets is not None) and not global_any(grid.comm, marks):
        warn(f"{what} {_EMPTY}")
    return marks


def label_facets(grid: LocalGrid, boundaries: Iterable[tuple[str, Array]]) -> Array:
    """Return which boundary has each facet of each cell, or -1. Two may not share one. Collective.

    Args:
        grid: The cells. Its periodic sides take no boundary.
        boundaries: A name for messages, and marks of the shape (cells, facets), for each.
    """
    labels = np.full((grid.cells.size, grid.cell.size), -1, dtype=np.int32)
    names: list[str] = []
    for name, marks in boundaries:
        if grid.is_periodic:
            corners = grid.facet_corners(*np.nonzero(marks & grid.in_seams))
            if where := first_location(grid.comm, corners.mean(axis=1)):
                raise ValueError(f"the facet at {where} is periodic, and in {name} too")
        earlier = labels[marks]
        first = grid.comm.allreduce(int(earlier[earlier >= 0].min(initial=len(names))), op=min)
        if first < len(names):
            corners = grid.facet_corners(*np.nonzero(marks & (labels == first)))
            where = first_location(grid.comm, corners.mean(axis=1))
            raise ValueError(
                f"the facet at {where} is in two boundaries, {names[first]} and {name}"
            )
        labels[marks] = len(names)
        names.append(name)
    return labels


def closure(marks: Array, numbering: Numbering) -> Array:
    """Return whether each entity lies in a facet that is marked in the shape (cells, facets)."""
    size = marks.shape[1]
    cells, faces = np.divmod(np.flatnonzero(marks), size)
    entities = SIMPLICES[size - 1].entities[numbering.dim]
    in_face = (entities[None] != np.arange(size)[:, None, None]).all(axis=2)
    inside = np.zeros(numbering.size, dtype=bool)
    inside[numbering.of_cells[cells][in_face[faces]]] = True
    return numbering.halo.update(inside)


def vertices_of_cells(grid: LocalGrid, marks: Array) -> Array:
    """Return whether each vertex lies in a marked cell. Collective."""
    return closure(marks[:, None].repeat(grid.cell.size, axis=1), grid.vertices)
