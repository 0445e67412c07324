"""What a reader fills in as it goes through a file."""

from collections import Counter
from collections.abc import Collection
from typing import Any

import numpy as np

from .raw import Array, Curves, Damage, RawMesh, Refusal
from .shapes import ABSENT, SHAPES, Elements, plural, stacked

KINDS = {1: "curve", 2: "surface", 3: "volume"}


class Listing:
    """Nodes, elements of each dimension with their tags, and a count of those of other shapes.

    The attributes are those of `RawMesh`.
    """

    def __init__(self, points: Array) -> None:
        self.points = np.asarray(points, dtype=np.float64)
        self.names: list[tuple[int, int, str]] = []
        self.withheld: list[tuple[int, str, str]] = []
        self.warnings: list[str] = []
        self.unit: float | None = None
        self._vertices = {dim: [np.empty((0, dim + 1), np.int32)] for dim in KINDS}
        self._tags = {dim: [np.empty((0, 2), np.int32)] for dim in KINDS}
        self._curves: dict[int, list[Curves]] = {dim: [] for dim in KINDS}
        self._sizes: Counter[int] = Counter()
        self._others: Counter[tuple[int, str]] = Counter()

    @property
    def dim(self) -> int:
        """The highest dimension of the elements so far."""
        return max([0, *+self._sizes, *(dim for dim, _ in +self._others)])

    def add(self, elements: Elements, tags: Any = None) -> Array:
        """Add elements, with one tag or one each. Return their rows, unless they only count."""
        dim, nodes = elements.dim, elements.nodes
        if elements.shape not in SHAPES or len(nodes) == 0:
            self._others[dim, elements.shape] += len(nodes)
            return np.empty(0, dtype=np.int64)
        size = SHAPES[elements.shape].size
        if elements.places is not None and (nodes[:, size:] == ABSENT).any():
            nodes = self._completed(nodes, elements.places)
        if nodes.min() < 0 or nodes.max() >= len(self.points):
            raise Damage("an element names a node that does not exist")
        rows = self._sizes[dim] + np.arange(len(nodes))
        self._sizes[dim] += len(nodes)
        self._vertices[dim].append(nodes[:, :size].astype(np.int32))
        if nodes.shape[1] > size:
            self._curves[dim].append((rows, nodes[:, size:].astype(np.int32), elements.places))
        if tags is not None:
            self.tag(dim, rows, tags)
        return rows

    def _completed(self, nodes: Array, places: Array) -> Array:
        """Make each absent node where a straight element has it, and return the full rows."""
        size, nodes = places.shape[1], nodes.copy()
        rows, columns = np.nonzero(nodes[:, size:] == ABSENT)
        corners = self.points.take(nodes[rows, :size], axis=0, mode="clip")
        nodes[rows, size + columns] = len(self.points) + np.arange(len(rows))
        self.points = np.vstack([self.points, np.einsum("nv,nvk->nk", places[columns], corners)])
        return nodes

    def mark_as_curved(self, dim: int, rows: Array) -> None:
        """Note that the file bends these cells in a way that is not read."""
        self._curves[dim].append((rows, np.empty((len(rows), 0), np.int32), None))

    def tag(self, dim: int, rows: Array, tags: Any) -> None:
        """Give distinct elements one tag, or one each."""
        if len(rows):
            if np.abs(tags).max() >= 2**31:
                raise Refusal(f"it has the tag {np.abs(tags).max()}, which needs over 32 bits")
            self._tags[dim].append(np.empty((len(rows), 2), np.int32))
            self._tags[dim][-1][:, 0], self._tags[dim][-1][:, 1] = rows, tags

    def tagged(self, dim: int) -> tuple[Array, Array]:
        """The vertices of all elements of a dimension, and the pairs of a row and a tag."""
        for parts in (self._vertices[dim], self._tags[dim]):
            if len(parts) > 1:
                parts[:] = [stacked(parts)]
        return self._vertices[dim][0], self._tags[dim][0]

    def free_tag(self, dim: int) -> int:
        """A number above all tags of a dimension."""
        named = (tag for each, tag, _ in self.names if each == dim)
        return 1 + max([int(self.tagged(dim)[1][:, 1].max(initial=0)), *named])

    def name_union(self, dim: int, tags: Collection[int], name: str) -> None:
        """Name a tag. A name for several gets one more tag, for them all."""
        tags = set(map(int, tags))
        if len(tags) != 1:
            pairs, union = self.tagged(dim)[1], self.free_tag(dim)
            self.tag(dim, np.unique(pairs[np.isin(pairs[:, 1], list(tags)), 0]), union)
            tags = {union}
        self.names.append((dim, tags.pop(), name))

    def join_namesakes(self, *, warn: bool) -> None:
        """Move a name that several tags bear to their union."""
        bearers: dict[tuple[int, str], set[int]] = {}
        for dim, tag, name in sorted(self.names, key=lambda entry: -entry[0]):
            bearers.setdefault((dim, name), set()).add(tag)
        former = len(self.names)  # they still keep their tags from being free
        for (dim, name), tags in bearers.items():
            self.name_union(dim, tags, name)
            if warn and len(tags) > 1 and dim >= self.dim - 1:
                self.warnings.append(
                    f"the {KINDS[dim]}s {sorted(tags)} are all named {name!r}, which stands for "
                    "them together"
                )
        del self.names[:former]

    def _count_others(self, dim: int) -> str:
        counts = ((shape, count) for (each, shape), count in self._others.items() if each == dim)
        return ", ".join(f"{count} {plural(shape)}" for shape, count in counts if count)

    def finish(self) -> RawMesh:
        """The mesh, if all its cells have shapes that we take."""
        dim = self.dim
        if dim < 2:
            found = f"only {self._sizes[1]} lines" if dim else "or stops before them"
            raise Refusal(f"it has no tetrahedra or triangles, nor other cells, {found}")
        if others := self._count_others(dim):
            raise Refusal(
                f"it has {others} beside {self._sizes[dim]} other cells; only "
                f"{', '.join(plural(name) for name in SHAPES if name != 'line')} are supported"
            )
        if not dim <= self.points.shape[1] <= 3:
            raise Refusal(f"its nodes have {self.points.shape[1]} coordinates")
        if others := self._count_others(dim - 1):
            self.warnings.append(f"{others} are no faces of a cell, and are ignored")
        (cells, cell_tags), (facets, facet_tags) = self.tagged(dim), self.tagged(dim - 1)
        return RawMesh(
            dim,
            np.pad(self.points, [(0, 0), (0, 3 - self.points.shape[1])]),
            cells,
            facets,
            cell_tags,
            facet_tags,
            self._curves[dim],
            [entry for entry in self.names if dim - 1 <= entry[0] <= dim],
            self.withheld,
            self.warnings,
            self.unit,
        )
