"""Elements, in terms that no format owns.

A table of elements lists their vertices in rows, each quadrangle's around it. Shorter rows are
padded with -1, so the dimension and the number of vertices tell the shape.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .raw import Array, Damage

#: In place of a further node: the element is straight there.
ABSENT = -2


class Shape(NamedTuple):
    """A reference cell.

    Attributes:
        name: As messages give it.
        corners: The coordinates of its vertices, shape (vertices, dim).
        facets: The vertices of each, counter-clockwise from outside, in the order of Abaqus.
        sizes: Its numbers of nodes up to the second order.
    """

    name: str
    corners: Array
    facets: list[list[int]]
    sizes: tuple[int, ...]

    @property
    def dim(self) -> int:
        """Its dimension."""
        return int(self.corners.shape[1])

    @property
    def size(self) -> int:
        """Its number of vertices."""
        return len(self.corners)

    @property
    def is_simplex(self) -> bool:
        """Whether it is a line, a triangle or a tetrahedron."""
        return self.size == self.dim + 1


def digits(words: str) -> list[list[int]]:
    """Return the digits of each word."""
    return [list(map(int, word)) for word in words.split()]


SHAPES = {
    name: Shape(name, np.array(digits(corners), dtype=float), digits(facets), sizes)
    for name, corners, facets, sizes in (
        ("line", "0 1", "0 1", (2, 3)),
        ("triangle", "00 10 01", "01 12 20", (3, 6)),
        ("quadrangle", "00 10 11 01", "01 12 23 30", (4, 6, 8, 9)),
        ("tetrahedron", "000 100 010 001", "021 013 123 203", (4, 10)),
        ("pyramid", "000 100 110 010 001", "0321 014 124 234 304", (5, 13, 14)),
        ("prism", "000 100 010 001 101 011", "021 345 0143 1254 2035", (6, 12, 15, 18)),
        (
            "hexahedron",
            "000 100 110 010 001 101 111 011",
            "0321 4567 0154 1265 2376 3047",
            (8, 20, 24, 27),
        ),
    )
}

SIMPLICES = ("point", "line", "triangle", "tetrahedron")

_ONLY_COUNTED = {"point": 0, "polygon": 2, "polyhedron": 3}

#: By shape, or by shape and number of nodes: for each node, the vertices whose mean it is. A layout
#: that names no vertex by itself lists the nodes that follow the vertices.
Layouts = Mapping[str | tuple[str, int], str]

#: The layouts that most formats share with VTK.
_USUAL: Layouts = {
    "line": "01",
    "triangle": "01 12 02",
    "quadrangle": "01 12 23 03 0123",
    ("quadrangle", 6): "01 23",
    "tetrahedron": "01 12 02 03 13 23",
    "pyramid": "01 12 23 03 04 14 24 34 0123",
    "prism": "01 12 02 34 45 35 03 14 25 0134 1245 0235",
    "hexahedron": "01 12 23 03 45 56 67 47 04 15 26 37 0347 1256 0145 2367 0123 4567 01234567",
}


class Elements(NamedTuple):
    """Elements of one kind.

    Attributes:
        shape: One of `SHAPES` by name; or a point, a polygon or a polyhedron, which only count.
        nodes: The rows of their nodes, vertices first.
        places: For each node after the vertices, their weights in it, if those are known.
    """

    shape: str
    nodes: Array
    places: Array | None = None

    @property
    def dim(self) -> int:
        """The dimension of their shape."""
        return SHAPES[self.shape].dim if self.shape in SHAPES else _ONLY_COUNTED[self.shape]


def counted(shape: str, count: int) -> Elements:
    """Points, polygons or polyhedra, whose nodes do not matter."""
    return Elements(shape, np.empty((count, 0), dtype=np.int64))


def laid_out(shape: str, nodes: Array, layouts: Layouts = _USUAL) -> Elements:
    """Elements whose nodes lie as a format's layouts say, or else as is usual."""
    count = nodes.shape[1]
    if shape == "polygon" and count in (3, 4):
        shape = shape_of(2, count).name
    if shape not in SHAPES:
        return counted(shape, len(nodes))
    if count < (size := SHAPES[shape].size):
        raise Damage(f"a {shape} has {count} nodes")
    keys = ((shape, count), shape)
    means = digits(next(each[key] for each in (layouts, _USUAL) for key in keys if key in each))
    if [0] not in means:
        means = [[vertex] for vertex in range(size)] + means
    further = [k for k in range(count) if k >= len(means) or len(means[k]) > 1]
    order = [means.index([vertex]) for vertex in range(size)] + further
    if order != list(range(count)):
        nodes = nodes[:, order]
    if not further or count > len(means) or count not in (*SHAPES[shape].sizes, len(means)):
        return Elements(shape, nodes)
    return Elements(shape, nodes, np.array([np.eye(size)[means[k]].mean(axis=0) for k in further]))


def with_places(shape: str, nodes: Array, reference: Array) -> Elements:
    """Elements whose nodes have these coordinates, on any affine image of the reference cell."""
    size = SHAPES[shape].size
    affine = np.column_stack([np.ones(len(reference)), reference[:, : SHAPES[shape].dim]])
    return Elements(shape, nodes, affine[size:] @ np.linalg.pinv(affine[:size]))


def shape_of(dim: int, size: int) -> Shape:
    """Return the shape with so many vertices."""
    return next(each for each in SHAPES.values() if (each.dim, each.size) == (dim, size))


def by_shape(table: Array, dim: int) -> Iterator[tuple[Shape, Array]]:
    """Each shape in a table of elements, and its rows."""
    sizes = np.count_nonzero(table >= 0, axis=1)
    for size in np.flatnonzero(np.bincount(sizes)):
        yield shape_of(dim, int(size)), np.flatnonzero(sizes == size)


def stacked(tables: Sequence[Array]) -> Array:
    """Join tables of elements into one, as wide as the widest."""
    width = max(table.shape[1] for table in tables)
    padded = (np.pad(t, [(0, 0), (0, width - t.shape[1])], constant_values=-1) for t in tables)
    return np.concatenate(list(padded))


def plural(shape: str) -> str:
    """Return the plural of a shape's name."""
    return f"{shape[:-2]}a" if shape.endswith("hedron") else f"{shape}s"
