"""MFEM's conforming meshes."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..listing import Listing
from ..raw import Array, Damage, Refusal
from ..shapes import SHAPES, Layouts, digits, laid_out
from ..source import Source
from ..tables import by_value, element_numbers, runs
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

#: The edges, the quadrangles and the inside of each shape, in MFEM's order.
_LAYOUTS: Layouts = {
    "triangle": "01 12 02",
    "quadrangle": "01 12 23 03 0123",
    "tetrahedron": "01 02 03 12 13 23",
    "prism": "01 12 02 34 45 35 03 14 25 0134 1245 0235",
    "hexahedron": "01 12 23 03 45 56 67 47 04 15 26 37 0123 0145 1256 2367 0347 4567 01234567",
}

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


class _Block(NamedTuple):
    """The elements of one shape, and their positions in the file's list."""

    shape: str
    vertices: Array
    attributes: Array
    positions: Array


def _elements(body: bytes, what: str) -> list[_Block]:
    values, count = whole(numbers(body)), 0
    tables: dict[int, list[Array]] = {}
    for table in runs(values[1:], lambda heads: 2 + _SIZES.take(heads[:, 1], mode="clip"), 2):
        for kind, rows in by_value(table[:, 1]):
            if not 0 <= kind < len(_SHAPES):
                raise Refusal(f"it has elements of MFEM's geometry {kind}, which is not supported")
            tables.setdefault(kind, []).append(np.column_stack([table[rows], count + rows]))
        count += len(table)
    if values[:1].tolist() != [count]:
        raise Damage(f"its list of {what} is not as long as it declares")
    joined = ((_SHAPES[kind], np.vstack(each)) for kind, each in tables.items())
    return [_Block(shape, table[:, 2:-1], table[:, 0], table[:, -1]) for shape, table in joined]


class _Space(NamedTuple):
    """The order of the nodes, and whether they are the middles of edges, faces and cells."""

    order: int = 1
    has_midpoints: bool = False


def _nodes(body: bytes) -> tuple[Array, _Space]:
    """The coordinates of a curved mesh, and their space."""
    if not (space := _SPACE.match(body)):
        raise Refusal("its nodes are in a kind of space that is not supported")
    nodal = _H1.fullmatch(name := decode(space[1]))
    if not (order := int(nodal[1]) if nodal else _ORDERS.get(name)):
        raise Refusal(f"its nodes are in the space {name}, as if periodic, which is not supported")
    values, width = numbers(body[space.end() :]), int(space[2])
    if len(values) % width:
        raise Damage("its nodes are incomplete")
    points = values.reshape(-1, width) if space[3] == b"1" else values.reshape(width, -1).T
    return points, _Space(order, order == 2 and "Pos" not in name and "@P" not in name)


def _numbered(blocks: Sequence[_Block], size: int) -> tuple[list[Array], int]:
    """Number the edges, quadrangles or hexahedra, by their size, as the cells first meet them.

    Returns:
        Each block's table of these, and their count.
    """
    tables, turns = [], []
    for block in blocks:
        chosen = [each for each in digits(_LAYOUTS[block.shape]) if len(each) == size]
        tables.append(block.vertices[:, np.array(chosen, dtype=int).reshape(-1, size)])
        turns.append(block.positions.repeat(len(chosen)))
    order = np.argsort(np.concatenate(turns), kind="stable")
    entities = element_numbers(np.vstack([table.reshape(-1, size) for table in tables]))
    firsts = np.unique(entities[order], return_index=True)[1]
    parts = np.split(np.argsort(np.argsort(firsts))[entities], np.cumsum(list(map(len, turns))))
    return [part.reshape(t.shape[:2]) for part, t in zip(parts, tables, strict=False)], len(firsts)


def _with_midpoints(blocks: Sequence[_Block], first: int) -> list[Array]:
    """Return the nodes of each block at the second order, where the vertices are so many."""
    columns = [[block.vertices for block in blocks]]
    for size in (2, 4, 8):
        tables, count = _numbered(blocks, size)
        columns.append([first + table for table in tables])
        first += count
    return [np.hstack(each) for each in zip(*columns, strict=True)]


def _further_nodes(blocks: Sequence[_Block], order: int) -> int:
    """How many nodes Lagrange elements of an order have on these cells, vertices aside."""
    inner, in_triangle = order - 1, math.comb(order - 1, 2)
    count = sum(_numbered(blocks, 2**dim)[1] * inner**dim for dim in (1, 2, 3))
    triangles = [np.empty((0, 3), dtype=np.int64)]
    for shape, vertices, *_ in blocks:
        faces = [[0, 1, 2]] if shape == "triangle" else SHAPES[shape].facets
        triangles += [vertices[:, face] for face in faces if len(face) == 3]
        inside = {"tetrahedron": math.comb(inner, 3), "prism": in_triangle * inner}
        count += len(vertices) * inside.get(shape, 0)
    return count + in_triangle * len(np.unique(element_numbers(np.vstack(triangles))))


def _add_cells(listing: Listing, blocks: Sequence[_Block], count: int, space: _Space) -> None:
    """Add the cells, given the number of vertices and the space of the nodes."""
    if any(not 0 <= each.vertices.min() <= each.vertices.max() < count for each in blocks):
        raise Damage("an element names a node that does not exist")
    is_known = bool(blocks) and space.order > 1 and all(each.shape in _LAYOUTS for each in blocks)
    further = _further_nodes(blocks, space.order) if is_known else 0
    # Cut anywhere, a list of all x, then all y and all z would still give a mesh.
    if len(listing.points) != count + further and (is_known or space.order == 1):
        raise Damage("its list of nodes does not fit its elements")
    is_read = is_known and space.has_midpoints
    tables = _with_midpoints(blocks, count) if is_read else [each.vertices for each in blocks]
    for block, nodes in zip(blocks, tables, strict=True):
        elements = laid_out(block.shape, nodes, _LAYOUTS)
        rows = listing.add(elements, block.attributes)
        if space.order > 1 and not is_read and len(rows):
            listing.mark_as_curved(elements.dim, rows)


def _sets(body: bytes, keyword: str) -> Iterator[tuple[str, list[int]]]:
    """The name and the attributes of each set. A name that is one word needs no quotes."""
    _, *parts = re.split(rb'"(.*)"|(?<!\S)([^\s\d]\S*)', body)
    for quoted, word, members in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        attributes = counted_rows(whole(numbers(members)), 1, keyword)
        yield decode(word if quoted is None else quoted), attributes.ravel().tolist()


def read(source: Source) -> Listing:
    """Read an MFEM file. Attributes are tags, and sets of them are names."""
    title, _, text = source.text().lstrip().partition(b"\n")
    _, *parts = _SECTIONS.split(b"\n" + re.sub(rb"(?m)^[ \t]*#.*", b"", text) + b"\n")
    sections = dict(zip(map(bytes.decode, parts[::2]), parts[1::2], strict=True))
    if not re.fullmatch(rb"MFEM mesh v1\.[0-3]\s*", title):
        raise Refusal(
            f"it is an {decode(title[:40]).strip()}; we read only MFEM's conforming meshes, with "
            "no hanging nodes and no NURBS"
        )
    if "vertex_parents" in sections:
        raise Refusal("it is a nonconforming MFEM mesh (vertex_parents), with hanging nodes")
    if missing := {"elements", "boundary", "vertices"} - set(sections):
        raise Damage(f"it has no {min(missing)}")
    head, cells = numbers(sections["vertices"]), _elements(sections["elements"], "elements")
    if "nodes" in sections and len(head) == 1:
        points, space = _nodes(sections["nodes"])
    elif len(head) >= 2 and head[1] in (1, 2, 3) and head[0] * head[1] == len(head) - 2:
        points, space = head[2:].reshape(-1, int(head[1])), _Space()
    else:
        raise Damage("its list of vertices is not as long as it declares")

    listing = Listing(points)
    _add_cells(listing, cells, int(whole(head[:1])[0]), space)
    dim = listing.dim
    for block in _elements(sections["boundary"], "boundary elements"):
        listing.add(laid_out(block.shape, block.vertices), block.attributes)
    named = [(dim, "attribute_sets"), (dim - 1, "bdr_attribute_sets")] if dim > 1 else []
    for of, keyword in named:
        for name, attributes in _sets(sections.get(keyword, b""), keyword):
            listing.name_union(of, attributes, name)
    if b"communication_groups" in text:
        listing.warnings.append("it is one rank's part of a parallel mesh")
    return listing
