"""Elements, in terms that no format owns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .raw import Array, Damage

SIMPLICES = ("point", "line", "triangle", "tetrahedron")

_DIMENSIONS = {
    **{shape: dim for dim, shape in enumerate(SIMPLICES)},
    **dict.fromkeys(["quadrangle", "polygon"], 2),
    **dict.fromkeys(["hexahedron", "prism", "pyramid", "polyhedron"], 3),
}

#: The edges of the nodes after the vertices, in the order that most formats share.
_USUAL_EDGES = ("01", "12", "02", "03", "13", "23")


class Elements(NamedTuple):
    """Elements of one kind.

    Attributes:
        shape: A simplex or another shape, by name.
        nodes: For a simplex the rows of its nodes, vertices first. Other shapes only count.
        places: The barycentric coordinates of the nodes after the vertices, if they are known.
    """

    shape: str
    nodes: Array
    places: Array | None = None

    @property
    def dim(self) -> int:
        """The dimension of their shape."""
        return _DIMENSIONS[self.shape]


def counted(shape: str, count: int) -> Elements:
    """Elements whose nodes do not matter."""
    return Elements(shape, np.empty((count, 0), dtype=np.int64))


def quadratic(shape: str, nodes: Array, edges: Sequence[str] = _USUAL_EDGES) -> Elements:
    """Elements that may have a node in the middle of each of these edges, and no other."""
    if shape not in SIMPLICES[1:]:
        return counted(shape, len(nodes))
    size = SIMPLICES.index(shape) + 1
    if nodes.shape[1] < size:
        raise Damage(f"a {shape} has {nodes.shape[1]} nodes")
    ends = [list(map(int, edge)) for edge in edges if int(max(edge)) < size]
    if nodes.shape[1] != size + len(ends) or not ends:
        return Elements(shape, nodes)
    return Elements(shape, nodes, np.eye(size)[ends].mean(axis=1))


def with_places(shape: str, nodes: Array, reference: Array) -> Elements:
    """Simplices whose nodes have these coordinates on the unit simplex."""
    further = reference[SIMPLICES.index(shape) + 1 :, : SIMPLICES.index(shape)]
    return Elements(shape, nodes, np.column_stack([1 - further.sum(axis=1), further]))


def plural(shape: str) -> str:
    """Return the plural of a shape's name."""
    return f"{shape[:-2]}a" if shape.endswith("hedron") else f"{shape}s"
