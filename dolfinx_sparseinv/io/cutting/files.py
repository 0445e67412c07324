"""Cutting the cells and the tagged facets that a file lists."""

from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..._types import Array
from ..._vectors import Vector
from ...elements.basis import interpolated, lattice
from ...elements.simplex import SIMPLICES
from ...grid.keys import mix, row_keys
from ...grid.tables import ranges, row_numbers
from ..formats.raw import Curves, RawMesh
from ..formats.shapes import Shape, by_shape, plural, shape_of
from ..tagged.meshdata import Cut
from .simplices import (
    HALVES,
    are_proper,
    chunks,
    cut_cells,
    diagonals,
    quadrangles_of,
    vertex_ranks,
)
from .sites import Sites, degree_of_cell, shape_functions, straight_weights
from .warping import any_is_a_surface, are_warped


class _Children(NamedTuple):
    """Simplices: the rows of the cells that they lie in, and their nodes, vertices first."""

    parents: Array
    nodes: Array
    places: Array | None = None


class _Cutter:
    """Cuts the elements of one file, and collects the points that this adds."""

    def __init__(self, raw: RawMesh, normal: Vector) -> None:
        self._raw, self._normal, self._ranks = raw, normal, vertex_ranks(raw.points)
        self.points, self._count = [raw.points], len(raw.points)
        triangles = [np.empty((0, 3), dtype=np.int32)]
        if raw.dim == 3:
            for shape, rows in by_shape(raw.cells, 3):
                triangles += [raw.cells[rows[:, None], f] for f in shape.facets if len(f) == 3]
            triangles.append(raw.facets[(raw.facets[:, 3:] < 0).all(axis=1), :3])
        self._triangles = np.vstack(triangles)

    def halves(self, quadrangles: Array) -> Array:
        """Return the `diagonals`, but that of the file's own triangles where it has some there."""
        halves = diagonals(self._raw.points, self._ranks, quadrangles)
        is_near = np.zeros(len(self._ranks), dtype=bool)
        is_near[self._triangles] = True
        near = np.flatnonzero(is_near[quadrangles].sum(axis=1) >= 3)
        wanted = quadrangles[near][:, HALVES].reshape(-1, 3)
        numbers = row_numbers(np.sort(np.vstack([self._triangles, wanted]), axis=1))
        count = numbers[: len(self._triangles)].max(initial=-1)
        is_given = (numbers[len(self._triangles) :] <= count).reshape(-1, 2, 2).any(axis=2)
        is_told = is_given[:, 0] != is_given[:, 1]
        halves[near[is_told]] = is_given[is_told, 1]
        return halves

    def _numbered(self, sites: Sites, vertices: Array, x: Array, used: Array) -> Array:
        """Return the node at each used site of some cells. All but their vertices are new."""
        corners = sites.of(np.arange(sites.shape.size)[:, None], np.ones((1, 1)))[:, 0]
        used[:, corners] = False
        numbers = self._count - 1 + np.cumsum(used, dtype=np.int32).reshape(used.shape)
        numbers[:, corners] = vertices
        self.points.append(x[used])
        self._count += len(self.points[-1])
        return numbers

    def cut(self, sites: Sites, rows: Array, nodes: Array, weights: Array) -> Iterator[_Children]:
        """Cut the cells of some rows, given their nodes and the weights of those at the sites."""
        shape, cell = sites.shape, SIMPLICES[sites.shape.dim]
        vertices, places = nodes[:, : shape.size], lattice(cell, sites.degree)
        halves = self.halves(quadrangles_of(shape, vertices)).reshape(len(rows), -1)
        for part in chunks(sites, len(rows)):
            x = interpolated(weights, self._raw.points[nodes[part]])
            ranks = self._ranks[vertices[part]]
            cells, simplices = cut_cells(sites, x, self._normal, ranks, halves[part])
            entries = cells[:, None], sites.of(simplices, places)
            used = np.zeros(x.shape[:2], dtype=bool)
            used[entries] = True
            numbers = self._numbered(sites, vertices[part], x, used)
            yield _Children(rows[part][cells], numbers[entries], places[cell.size :])


def _straight(raw: RawMesh, cutter: _Cutter, is_wanted: Array) -> Iterator[_Children]:
    """Cut some cells by their vertices alone."""
    for shape, rows in by_shape(raw.cells, raw.dim):
        if len(rows := rows[is_wanted[rows]]) == 0:
            continue
        vertices = raw.cells[rows, : shape.size]
        if shape.is_simplex:
            yield _Children(rows, vertices)
        else:
            yield from cutter.cut(Sites(shape, 1), rows, vertices, straight_weights(shape))


def _curved(raw: RawMesh, cutter: _Cutter, is_wanted: Array) -> Iterator[_Children]:
    """Cut those of some cells that have further nodes."""
    for rows, further, places in _joined(raw.curves):
        assert places is not None
        shape, kept = shape_of(raw.dim, places.shape[1]), is_wanted[rows]
        rows, nodes = rows[kept], np.hstack([raw.cells[rows, : shape.size], further])[kept]
        if shape.is_simplex:
            yield _Children(rows, nodes, places)
            continue
        sites = Sites(shape, max(degree_of_cell(shape, places), 2))
        vertices = nodes[:, : shape.size]
        twins = (vertices[:, :, None] == vertices[:, None]).argmax(axis=2).astype(np.int32)
        patterns = row_numbers(twins)
        for pattern in range(patterns.max(initial=-1) + 1):
            chosen = np.flatnonzero(patterns == pattern)
            weights = shape_functions(shape, places, sites.points(twins[chosen[0]].tolist()))
            yield from cutter.cut(sites, rows[chosen], nodes[chosen], weights)


def _joined(curves: list[Curves]) -> Iterator[Curves]:
    """Join the blocks of one kind, of which Gmsh has one for each entity."""
    kinds: dict[object, list[Curves]] = {}
    for block in curves:
        kind = None if block[2] is None else (block[2].shape, block[2].tobytes())
        kinds.setdefault(kind, []).append(block)
    for blocks in kinds.values():
        rows, nodes, places = zip(*blocks, strict=True)
        yield np.concatenate(rows), np.concatenate(nodes), places[0]


def _runs(counts: Array, chosen: Array) -> tuple[Array, Array]:
    """List the members of some consecutive runs: which choice each is of, and its position."""
    starts, lengths = (np.cumsum(counts) - counts)[chosen], counts[chosen]
    return np.arange(len(chosen)).repeat(lengths), ranges(starts, lengths)


def _inherited(tags: Array, counts: Array) -> Array:
    """Return pairs of a row and a tag, once each row has become so many."""
    which, rows = _runs(counts, tags[:, 0])
    return np.column_stack([rows.astype(np.int32), tags[which, 1]])


def _cut_facets(raw: RawMesh, cutter: _Cutter) -> RawMesh:
    if raw.facets.shape[1] < 4:
        return raw
    is_whole = raw.facets[:, 3] < 0
    pairs, quadrangles = raw.facets[:, HALVES[0]], raw.facets[~is_whole]
    corners = HALVES[cutter.halves(quadrangles)]
    pairs[~is_whole] = np.take_along_axis(quadrangles[:, None], corners, axis=2)
    is_kept = np.where(is_whole[:, None], [True, False], are_proper(pairs))
    tags = _inherited(raw.facet_tags, is_kept.sum(axis=1))
    return raw._replace(facets=pairs[is_kept], facet_tags=tags)


def _first_listings(raw: RawMesh) -> Array:
    """Return the first row with the vertices of each cell. A simplex stands for itself."""
    numbers = row_numbers(np.sort(raw.cells, axis=1))
    firsts = np.flatnonzero(np.diff(np.maximum.accumulate(numbers), prepend=-1))
    return np.where(raw.cells[:, raw.dim + 1] < 0, np.arange(len(numbers)), firsts[numbers])


def _summary(shapes: Iterator[tuple[Shape, Array]], counts: Array) -> dict[str, Cut]:
    return {
        plural(shape.name): Cut(int(np.count_nonzero(counts[rows])), int(counts[rows].sum()))
        for shape, rows in shapes
        if not shape.is_simplex
    }


def has_warped_surface(raw: RawMesh) -> bool:
    """Return whether a warped quadrangle is tagged, on the boundary, or between two volumes."""
    if raw.dim == 2 or raw.cells.shape[1] == 4:
        return False
    firsts, labels = _first_listings(raw), np.zeros(len(raw.cells), dtype=np.uint64)
    np.add.at(labels, firsts[raw.cell_tags[:, 0]], mix(raw.cell_tags[:, 1].astype(np.uint64)))
    point_keys, sides = np.append(row_keys(raw.points), np.uint64(0)), []  # the last is padding's
    for shape, rows in by_shape(raw.cells, 3):
        rows = rows[firsts[rows] == rows]
        centres = np.add.reduce([raw.points[raw.cells[rows, k]] for k in range(shape.size)])
        for facet in (facet for facet in shape.facets if len(facet) == 4):
            quadrangles = raw.cells[rows[:, None], facet]
            marks = are_warped(raw.points, quadrangles, centres / shape.size)
            sides.append((point_keys[quadrangles].sum(axis=1), labels[rows], marks))
    keys, labels, marks = map(np.concatenate, zip(*sides, strict=True))
    tagged = point_keys[raw.facets[raw.facet_tags[:, 0]]].sum(axis=1)
    is_tagged = bool(np.isin(keys[marks], tagged).any())
    return is_tagged or any_is_a_surface(MPI.COMM_SELF, keys, labels, marks)


def as_curved(raw: RawMesh) -> RawMesh:
    """Return a straight mesh whose cells count as curved, so that their simplices follow them."""
    curves: list[Curves] = [
        (rows, np.empty((len(rows), 0), dtype=np.int32), np.empty((0, shape.size)))
        for shape, rows in by_shape(raw.cells, raw.dim)
        if not shape.is_simplex
    ]
    return raw._replace(curves=curves)


def cut_file(raw: RawMesh, normal: Vector, *, curved: bool) -> tuple[RawMesh, dict[str, Cut]]:
    """Return a file's mesh as simplices, and what was cut. It has curves only if asked to."""
    size = raw.dim + 1
    if raw.cells.shape[1] == size and raw.facets.shape[1] == raw.dim:
        return raw, {}
    cutter = _Cutter(raw, normal)
    if raw.cells.shape[1] == size:
        return _cut_facets(raw, cutter), {}
    firsts = _first_listings(raw)
    is_first = firsts == np.arange(len(firsts))
    parts = list(_curved(raw, cutter, is_first)) if curved else []
    is_left = is_first.copy()
    for part in parts:
        is_left[part.parents] = False
    parts += _straight(raw, cutter, is_left)

    # The simplices follow the file's order, and a cell that it lists again gets the same ones.
    parents = np.concatenate([part.parents for part in parts])
    order, counts = np.argsort(parents, kind="stable"), np.bincount(parents, minlength=len(firsts))
    listings, positions = _runs(counts, firsts)
    cells = np.concatenate([part.nodes[:, :size] for part in parts])[order[positions]]
    rows = np.empty(len(parents), dtype=np.int64)
    rows[order] = np.flatnonzero(is_first[listings])
    ends = np.cumsum([len(part.parents) for part in parts])
    curves = [
        (own, part.nodes[:, size:], part.places)
        for part, own in zip(parts, np.split(rows, ends), strict=False)
        if part.nodes.shape[1] > size
    ]
    simplices = _cut_facets(raw, cutter)._replace(
        points=np.vstack(cutter.points),
        cells=cells,
        cell_tags=_inherited(raw.cell_tags, counts[firsts]),
        curves=list(_joined(curves)),
    )
    return simplices, _summary(by_shape(raw.cells, raw.dim), counts)
