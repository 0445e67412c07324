"""From what a file lists to a checked mesh that DOLFINx can take."""

from typing import NamedTuple

import numpy as np

from .._collective import place
from .._types import Array
from ..grid import simplex
from ..grid.checks import check_sides, check_valence, checked_volumes
from .formats.raw import UNTAGGED, RawMesh

#: Nodes closer than this part of the mesh's extent are at one place.
_COINCIDENT = 1e-10

TagSets = list[tuple[int, ...]]


class CleanMesh(NamedTuple):
    """A mesh in which each cell and each face points into a list of sets of tags.

    Attributes:
        points: The nodes that cells use.
        cells: The nodes of each cell, ascending.
        memberships: For each cell its own set, then that of the face opposite each node.
        tag_sets: By dimension; the first set is the empty one.
        warnings: What the user should know.
        inner_faces: How many faces lie between two cells.
    """

    points: Array
    cells: Array
    memberships: Array
    tag_sets: dict[int, TagSets]
    warnings: list[str]
    inner_faces: int


def _row_numbers(rows: Array) -> Array:
    """A number for each row of non-negative integers, from 0, equal just where rows are."""
    keys = rows[:, 0].astype(np.int64)
    for column in rows.T[1:]:
        base = int(column.max(initial=0)) + 1
        if int(keys.max(initial=0)) * base > 2**62:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return np.unique(keys, return_inverse=True)[1]


def _tag_sets(entities: Array, tags: Array, count: int) -> tuple[Array, TagSets]:
    """The set of tags on each entity, as a number, and the sets."""
    numbers = np.zeros(count, dtype=np.int64)
    sets: TagSets = [()]
    order = np.argsort(tags, kind="stable")
    distinct, starts = np.unique(tags[order], return_index=True)
    for tag, members in zip(
        map(int, distinct), np.split(entities[order], starts[1:]), strict=False
    ):
        if tag != UNTAGGED:
            before, which = np.unique(numbers[members], return_inverse=True)
            numbers[members] = len(sets) + which
            sets += [(*sets[k], tag) for k in before]
    return numbers, sets


def _distinct_cells(points: Array, rows: Array, tags: Array) -> tuple[Array, Array]:
    """Each cell once, in the file's order, and the cell of each row."""
    numbers = _row_numbers(rows)
    listings = _row_numbers(np.column_stack([numbers, tags - UNTAGGED]))
    repeated = np.flatnonzero(np.bincount(listings)[listings] > 1)
    if len(repeated):
        raise ValueError(
            f"a cell is a duplicate at {place(points[rows[repeated[0]]].mean(axis=0))}"
        )
    first = np.unique(numbers, return_index=True)[1]
    order = np.argsort(first)
    return rows[first[order]], np.argsort(order)[numbers]


def _coincident_nodes(points: Array, candidates: Array) -> list[str]:
    grid = _COINCIDENT * np.ptp(points, axis=0).max()
    numbers = _row_numbers(
        np.rint((points[candidates] - points.min(axis=0)) / grid).astype(np.int64)
    )
    twins = candidates[np.bincount(numbers)[numbers] > 1]
    if len(twins) == 0:
        return []
    return [
        f"{len(twins)} nodes are duplicated, such as {place(points[twins[0]])}: parts that touch "
        "there are not joined, and no current passes between them"
    ]


def clean(raw: RawMesh, scale: float) -> CleanMesh:
    """Check a file's mesh, merge its repeated listings and drop its unused nodes."""
    for rows in (raw.cells, raw.facets):
        if len(rows) and not 0 <= rows[:, :-1].min() <= rows[:, :-1].max() < len(raw.points):
            raise ValueError("it is damaged: an element names a node that does not exist")
    # Unused nodes go last, so that triangles on them still have numbers.
    used = np.zeros(len(raw.points), dtype=bool)
    used[raw.cells[:, :4]] = True
    renumbered = np.argsort(np.argsort(~used, kind="stable")).astype(np.int32)
    points = np.ascontiguousarray(raw.points[used])

    rows = np.sort(renumbered[raw.cells[:, :4]], axis=1)
    checked_volumes(points, rows)
    cells, cell_of_row = _distinct_cells(points, rows, raw.cells[:, 4])
    check_valence(points, np.bincount(cells.ravel()))

    tagged = raw.facets[raw.facets[:, 3] != UNTAGGED]
    faces = cells[:, simplex.ENTITIES[2]].reshape(-1, 3)
    numbers = _row_numbers(np.vstack([faces, np.sort(renumbered[tagged[:, :3]], axis=1)]))
    cell_faces, triangles = numbers[: len(faces)].reshape(-1, 4), numbers[len(faces) :]
    outward = np.sign(checked_volumes(points, cells))[:, None] * simplex.INCIDENCE[2]
    check_sides(points, cells, cell_faces, outward)

    sharing = np.bincount(cell_faces.ravel(), minlength=numbers.max() + 1)
    warnings = raw.warnings + _coincident_nodes(
        points, np.unique(faces[sharing[cell_faces.ravel()] == 1])
    )
    loose = sharing[triangles] == 0
    if loose.any():
        warnings.append(
            f"{np.count_nonzero(loose)} triangles of the surfaces "
            f"{np.unique(tagged[loose, 3]).tolist()} are no faces of a tetrahedron, and are ignored"
        )
    on_cells, cell_sets = _tag_sets(cell_of_row, raw.cells[:, 4], len(cells))
    on_faces, facet_sets = _tag_sets(triangles[~loose], tagged[~loose, 3], len(sharing))
    memberships = np.column_stack([on_cells, on_faces[cell_faces]]).astype(np.int32)
    points = points * scale
    checked_volumes(points, cells)
    return CleanMesh(
        points,
        cells,
        memberships,
        {3: cell_sets, 2: facet_sets},
        warnings,
        int((sharing == 2).sum()),
    )
