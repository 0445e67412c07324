"""MFEM's conforming meshes."""

import itertools
import math
import re

import numpy as np

from ..listing import Listing
from ..raw import Array, Damage, Refusal
from ..shapes import SIMPLICES, Elements, quadratic
from ..source import Source
from ..tables import by_value, row_numbers, runs
from ..text import counted_rows, decode, numbers, whole

_SHAPES = (
    "point",
    "line",
    "triangle",
    "quadrangle",
    "tetrahedron",
    "hexahedron",
    "prism",
    "pyramid",
)
_SIZES = np.array([1, 2, 3, 4, 4, 8, 6, 5])
_EDGES = {2: ("01", "12", "20"), 3: ("01", "02", "03", "12", "13", "23")}
_SECTIONS = re.compile(
    rb"\n[ \t]*(dimension|elements|boundary|vertices|nodes|(?:bdr_)?attribute_sets|vertex_parents"
    rb"|mfem_\w*mesh_end)(?=\s)"
)
_SPACE = re.compile(
    rb"\s*FiniteElementSpace\s+FiniteElementCollection:\s*(\S+)\s+VDim:\s*([123])\s+Ordering:\s*([01])"
)

#: Continuous spaces, whose first unknowns are at the vertices.
_ORDERS = {"Linear": 1, "Quadratic": 2, "QuadraticPos": 2, "Cubic": 3}
_H1 = re.compile(r"H1(?:Pos|@\w)?_\dD_P([1-9]\d?)")


def _elements(body: bytes, what: str) -> list[tuple[str, Array]]:
    """For each shape, rows of an attribute, the shape's number and the vertices."""
    values = whole(numbers(body))
    tables: dict[int, list[Array]] = {}
    for table in runs(values[1:], lambda heads: 2 + _SIZES.take(heads[:, 1], mode="clip"), 2):
        for kind, rows in by_value(table[:, 1]):
            if not 0 <= kind < len(_SHAPES):
                raise Refusal(f"it has elements of MFEM's geometry {kind}, which is not supported")
            tables.setdefault(kind, []).append(table[rows])
    if values[:1].tolist() != [sum(len(table) for each in tables.values() for table in each)]:
        raise Damage(f"its list of {what} is not as long as it declares")
    return [(_SHAPES[kind], np.vstack(each)) for kind, each in tables.items()]


def _nodes(body: bytes) -> tuple[Array, int, bool]:
    """The coordinates of a curved mesh, its order, and whether they are at the edges' middles."""
    if not (space := _SPACE.match(body)):
        raise Refusal("its nodes are in a kind of space that is not supported")
    nodal = _H1.fullmatch(name := decode(space[1]))
    if not (order := int(nodal[1]) if nodal else _ORDERS.get(name)):
        raise Refusal(f"its nodes are in the space {name}, as if periodic, which is not supported")
    values, width = numbers(body[space.end() :]), int(space[2])
    if len(values) % width:
        raise Damage("its nodes are incomplete")
    points = values.reshape(-1, width) if space[3] == b"1" else values.reshape(width, -1).T
    return points, order, order == 2 and "Pos" not in name and "@P" not in name


def _with_midpoints(shape: str, cells: Array, first: int) -> Elements:
    """Add the nodes of the cells' edges, which MFEM numbers as the cells first meet them."""
    edges = _EDGES[cells.shape[1] - 1]
    ends = cells[:, [list(map(int, edge)) for edge in edges]].reshape(-1, 2)
    edge_of = row_numbers(np.sort(ends, axis=1))
    order = np.argsort(np.argsort(np.unique(edge_of, return_index=True)[1]))
    return quadratic(
        shape, np.hstack([cells, first + order[edge_of].reshape(len(cells), -1)]), edges
    )


def _further_nodes(cells: Array, order: int) -> int:
    """How many nodes Lagrange elements of an order have on these simplices, vertices aside."""
    count = 0
    for size in range(2, min(order, cells.shape[1]) + 1):
        subsets = list(itertools.combinations(range(cells.shape[1]), size))
        entities = row_numbers(np.sort(cells[:, subsets].reshape(-1, size), axis=1)).max() + 1
        count += int(entities) * math.comb(order - 1, size - 1)
    return count


def read(source: Source) -> Listing:
    """Read an MFEM file. Attributes are tags, and sets of them are names."""
    title, _, text = source.text().lstrip().partition(b"\n")
    _, *parts = _SECTIONS.split(b"\n" + re.sub(rb"(?m)^[ \t]*#.*", b"", text) + b"\n")
    sections = dict(zip(map(bytes.decode, parts[::2]), parts[1::2], strict=True))
    if not re.fullmatch(rb"MFEM mesh v1\.[0-3]\s*", title):
        raise Refusal(
            f"it is an {decode(title[:40]).strip()}; we read only MFEM's conforming meshes"
        )
    if "vertex_parents" in sections:
        raise Refusal("it is a nonconforming MFEM mesh (vertex_parents), which is not supported")
    if missing := {"elements", "boundary", "vertices"} - set(sections):
        raise Damage(f"it has no {min(missing)}")
    head, cells = numbers(sections["vertices"]), _elements(sections["elements"], "elements")
    if "nodes" in sections and len(head) == 1:
        points, order, has_midpoints = _nodes(sections["nodes"])
    elif len(head) >= 2 and head[1] in (1, 2, 3) and head[0] * head[1] == len(head) - 2:
        points, order, has_midpoints = head[2:].reshape(-1, int(head[1])), 1, False
    else:
        raise Damage("its list of vertices is not as long as it declares")

    listing, count = Listing(points), int(whole(head[:1])[0])
    for shape, table in cells:
        vertices, is_curved = table[:, 2:], order > 1 and len(cells) == 1 and shape in SIMPLICES[2:]
        if not 0 <= vertices.min() <= vertices.max() < count:
            raise Damage("an element names a node that does not exist")
        # Cut anywhere, a list of all x, then all y and all z would still give a mesh.
        if len(points) != count + (_further_nodes(vertices, order) if is_curved else 0) and (
            is_curved or order == 1
        ):
            raise Damage("its list of nodes does not fit its elements")
        if is_curved and has_midpoints:
            listing.add(_with_midpoints(shape, vertices, count), table[:, 0])
        else:
            rows = listing.add(quadratic(shape, vertices), table[:, 0])
            if is_curved:
                listing.mark_as_curved(SIMPLICES.index(shape), rows)
    dim = listing.dim
    for shape, table in _elements(sections["boundary"], "boundary elements"):
        listing.add(quadratic(shape, table[:, 2:]), table[:, 0])
    named = [(dim, "attribute_sets"), (dim - 1, "bdr_attribute_sets")] if dim > 1 else []
    for of, keyword in named:
        for name, members in re.findall(rb'"(.*)"([^"]*)', sections.get(keyword, b"")):
            tags = counted_rows(whole(numbers(members)), 1, keyword)
            listing.name_union(of, tags.ravel().tolist(), decode(name))
    if b"communication_groups" in text:
        listing.warnings.append("it is one rank's part of a parallel mesh")
    return listing
