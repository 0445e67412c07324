"""The XML of legacy DOLFIN."""

import re
from xml.parsers import expat

import numpy as np

from ..arrays import collect
from ..listing import Listing
from ..pieces import Block
from ..raw import Array, Damage, Refusal
from ..shapes import SHAPES, Elements, Layouts, digits, laid_out, shape_of
from ..source import Source
from ..tables import Labels
from ..text import decode, numbers, whole

_MARKERS = re.compile(
    rb"""(?s)(?:<data_entry\s+name\s*=\s*["']([^"']*)["']\s*>\s*)?(?:<mesh_?function\s*>\s*)?"""
    rb"<(mesh_value_collection|mesh_?function|array)\s([^>]*[^>/])>(.*?)</\2"
)

_SHAPES = {"interval": "line", "quadrilateral": "quadrangle"}
_SHAPES |= {name: name for name in ("triangle", "tetrahedron", "hexahedron")}
_LAYOUTS: Layouts = {"quadrangle": "0 1 3 2", "hexahedron": "0 1 3 2 4 5 7 6"}

#: In DOLFIN's order. Those of a simplex refer to its sorted vertices.
_FACETS = {
    "line": "1 0",
    "triangle": "12 02 01",
    "tetrahedron": "123 023 013 012",
    "quadrangle": "01 32 03 12",
    "hexahedron": "0123 4567 0154 3267 0374 1265",
}


def _content(source: Source) -> bytes:
    try:
        expat.ParserCreate().Parse(source.data.lstrip(), True)
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise Damage(error) from None
    return re.sub(rb"(?s)<!--.*?-->", b"", source.data)


def _values(text: bytes, name: str) -> list[bytes]:
    """Return all values of an XML attribute, wherever it stands."""
    word = name.encode()
    return re.findall(word + rb"(?<=\s" + word + rb""")\s*=\s*["']([^"']*)""", text)


def _table(text: bytes, *names: str) -> Array:
    columns = [numbers(b" ".join(_values(text, name))) for name in names]
    if len(set(map(len, columns))) > 1:
        raise Damage(f"not every entry has all of {', '.join(names)}")
    return np.column_stack(columns)


def _list(text: bytes, tag: str, *names: str) -> Array:
    """The rows of the vertices or the cells, in the order of their indices."""
    start, end = text.find(f"<{tag}".encode()), text.find(f"</{tag}".encode())
    table = _table(text[start:end] if 0 <= start < end else b"", "index", *names)
    rows = Labels(whole(table[:, 0])).find(np.arange(len(table)))
    if _values(text[start : start + 99], "size")[:1] != [b"%d" % len(table)] or (rows < 0).any():
        raise Damage(f"its list of {tag} is not as long as it declares")
    return table[rows, 1:]


def _markers(text: bytes, cells: Array, dim: int, listing: Listing) -> list[list[Block]]:
    """A layer for each set of values on cells or on facets."""
    shape, layers = shape_of(dim, cells.shape[1]), []
    if shape.name not in _FACETS or cells.min(initial=0) < 0:
        raise Refusal("it tags a mesh of DOLFIN's, whose cells are all of one shape")
    facets = np.array(digits(_FACETS[shape.name]))
    for entry, kind, header, body in _MARKERS.findall(text):
        header = b" " + header
        name = decode(next(iter(_values(header, "name")), entry)) or "markers"
        of = next(iter(numbers(b" ".join(_values(header, "dim")))), None)
        if kind == b"array" or (kind != b"mesh_value_collection" and of == dim - 1):
            reason = "it numbers its entities as one version of DOLFIN did"
            listing.warnings.append(f"the data {name!r} is not read: {reason}")
        elif of and of in (dim, dim - 1) and b'"bool"' not in header:
            is_function = kind != b"mesh_value_collection"
            keys = ("index", "index") if is_function else ("cell_index", "local_entity")
            table = _table(body, *keys, "value")
            owners, local = whole(table[:, :2]).T
            if ((owners < 0) | (owners >= len(cells))).any() or (
                of < dim and ((local < 0) | (local >= len(facets))).any()
            ):
                raise Damage(f"the values of {name!r} are on entities that do not exist")
            nodes = cells[owners]
            if of < dim:
                nodes = np.sort(nodes, axis=1) if shape.is_simplex else nodes
                nodes = np.take_along_axis(nodes, facets[local], axis=1)
            elements = Elements(shape_of(int(of), nodes.shape[1]).name, nodes)
            layers.append([Block(elements, {name: table[:, 2]})])
    return layers


def read(source: Source) -> Listing:
    """Read a mesh with its domains, or a facet file of values."""
    text, host = _content(source), source.host
    mesh = re.search(rb"<mesh\s[^>]*>", text)
    if mesh is None and host is None:
        raise Refusal("it holds no mesh; if it holds a mesh's tags, give it as facet file")
    if mesh is None and host is not None:
        listing, cells, dim, layers = Listing(host.points), host.cells, host.dim, []
    elif mesh is not None:
        kind, width = (decode(b"".join(_values(mesh[0], name))) for name in ("celltype", "dim"))
        if kind not in _SHAPES or width not in ("1", "2", "3"):
            raise Refusal(f"its cells are of the type {kind!r}, which is not supported")
        shape = SHAPES[_SHAPES[kind]]
        if b"higher_order" in text or re.search(rb"<mesh\s", text[mesh.end() :]):
            raise Refusal(
                "it has higher-order coordinates or several meshes, which is not supported"
            )
        listing = Listing(_list(text, "vertices", *"xyz"[: int(width)]))
        table = whole(_list(text, "cells", *(f"v{k}" for k in range(shape.size))))
        elements = laid_out(shape.name, table, _LAYOUTS)
        cells, dim, layers = elements.nodes, shape.dim, [[Block(elements, {})]]
        # As dolfin-convert writes them.
        for part in ("physical", "facet"):
            name = re.sub(r"(\.xml(\.gz)?)?$", rf"_{part}_region\1", source.path.name, count=1)
            if source.has_companion(name):
                text += _content(source.companion(name))
    collect(listing, layers + _markers(text, cells, dim, listing), source.choice, host)
    return listing
