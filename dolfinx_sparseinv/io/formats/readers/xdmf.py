"""XDMF 2 and 3. VTK's reader knows nothing of the tags that DOLFINx writes as further grids."""

import html
import re
from collections.abc import Iterator
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ..arrays import collect
from ..listing import Listing
from ..pieces import Block, Piece, joined
from ..raw import Array, Damage, Refusal
from ..shapes import laid_out
from ..source import Source
from ..tables import by_value, runs
from ..text import numbers, whole
from .xdmf_items import Document

#: How the name of a topology starts, with its shape and its least number of nodes.
_TOPOLOGIES = {
    "polyvertex": ("point", 1),
    "polyline": ("line", 2),
    "edge": ("line", 2),
    "polygon": ("polygon", 3),
    "tri": ("triangle", 3),
    "quad": ("quadrangle", 4),
    "tet": ("tetrahedron", 4),
    "pyr": ("pyramid", 5),
    "wedge": ("prism", 6),
    "hex": ("hexahedron", 8),
}

#: In a mixed topology. The first three are followed by their number of nodes.
_MIXED = {
    1: ("point", 0), 2: ("line", 0), 3: ("polygon", 0), 4: ("triangle", 3), 5: ("quadrangle", 4),
    6: ("tetrahedron", 4), 7: ("pyramid", 5), 8: ("prism", 6), 9: ("hexahedron", 8),
    34: ("line", 3), 35: ("quadrangle", 9), 36: ("triangle", 6), 37: ("quadrangle", 8),
    38: ("tetrahedron", 10), 39: ("pyramid", 13), 40: ("prism", 15), 41: ("prism", 18),
    48: ("hexahedron", 20), 49: ("hexahedron", 24), 50: ("hexahedron", 27),
}  # fmt: skip
_MIXED_SIZES = np.array([_MIXED.get(kind, ("", 0))[1] for kind in range(52)])


def _kind(element: Element, default: str = "") -> str:
    return element.get(f"{element.tag}Type", element.get("Type", default)).lower()


def _is_on_cells(attribute: Element) -> bool:
    return attribute.get("Center", "").lower() == "cell" and not attribute.get("ItemType")


def _mixed(values: Array) -> Iterator[tuple[str, Array, Array]]:
    """The shape, the nodes and the positions of the elements of each kind."""

    def length(headers: Array) -> Array:
        kinds = headers[:, 0]
        return np.where(kinds <= 3, 2 + headers[:, 1], 1 + _MIXED_SIZES.take(kinds, mode="clip"))

    tables: dict[int, list[tuple[Array, Array]]] = {}
    count = 0
    for table in runs(values, lambda headers: np.maximum(length(headers), 2), 2):
        tables.setdefault(table.shape[1], []).append((table, count + np.arange(len(table))))
        count += len(table)
        if unknown := set(np.unique(table[:, 0]).tolist()) - set(_MIXED):
            raise Refusal(f"it has cells of XDMF's type {min(unknown)}, which is not supported")
    for parts in tables.values():
        table, positions = map(np.concatenate, zip(*parts, strict=True))
        for kind, rows in by_value(table[:, 0]):
            yield _MIXED[kind][0], table[rows, 1 + (kind <= 3) :], positions[rows]


def _topology(document: Document, topology: Element) -> list[tuple[str, Array, Array]]:
    kind = _kind(topology)
    known = [value for start, value in _TOPOLOGIES.items() if kind.startswith(start)]
    if (not known and kind != "mixed") or topology.get("Order"):
        raise Refusal(f"it has a topology of the type {kind!r}, or reordered; it is not supported")
    values = whole(document.arrays(topology)[0])
    base = int(whole(numbers(topology.get("BaseOffset", "0").encode())).sum())
    if not known:
        return [(shape, nodes - base, rows) for shape, nodes, rows in _mixed(values.ravel())]
    ((shape, size),) = known
    stated = re.search(r"\d+", kind + " " + topology.get("NodesPerElement", ""))
    if values.ndim == 2 and values.shape[1] >= size:
        size = values.shape[1]
    elif stated:
        size = int(stated[0])
    if not size or values.size % size:
        raise Damage(f"a topology has {values.size} nodes, for elements of {size}")
    return [(shape, values.reshape(-1, size) - base, np.arange(values.size // size))]


def _points(document: Document, geometry: Element) -> Array:
    kind = _kind(geometry, "XYZ")
    if kind not in ("xyz", "xy", "x_y_z", "x_y"):
        raise Refusal(f"it has a geometry of the type {kind.upper()}, which is not supported")
    if numbers(geometry.get("Origin", "").encode()).any():
        raise Refusal("its geometry has an Origin, which is not supported")
    arrays, width = document.arrays(geometry), len(kind.replace("_", ""))
    if "_" in kind and len(arrays) == width and len({each.size for each in arrays}) == 1:
        return np.column_stack([each.ravel() for each in arrays])
    if arrays[0].ndim == 2 and arrays[0].shape[1] in (2, 3) and "_" not in kind:
        return arrays[0]
    if "_" in kind or arrays[0].size % width:
        raise Damage("its coordinates are incomplete")
    return arrays[0].reshape(-1, width)


class _Reader:
    """Walks the grids. Each gives a layer of cells or facets, unless it is part of another."""

    def __init__(self, source: Source, root: Element) -> None:
        self._source, self._document = source, Document(source, root)
        self.warnings: list[str] = []
        self.names: list[tuple[int, int, str]] = []

    def layers(self, parent: Element, depth: int = 0) -> list[Piece]:
        """Return the layers of the grids in a domain or a collection."""
        if depth > 20:
            raise Damage("its grids contain one another")
        kind = parent.get("CollectionType", "spatial").lower()
        grids = self._document.children(parent, "Grid")
        if kind == "temporal" and grids:
            shapes = {"".join(each.itertext()) for grid in grids for each in grid.iter("Geometry")}
            if len(shapes) > 1:
                self.warnings.append("its mesh is given at several times, and the first is read")
            grids = grids[:1]
        layers = []
        for grid in grids:
            style = grid.get("GridType", "Uniform").lower()
            if style not in ("uniform", "collection", "tree"):
                raise Refusal(f"it has a grid of the type {style!r}, which is not supported")
            layers += self._uniform(grid) if style == "uniform" else self.layers(grid, depth + 1)
        if parent.get("GridType", "").lower() != "collection" or len(layers) < 2:
            return layers
        if all(np.array_equal(each.points, layers[0].points) for each in layers):
            return [Piece(layers[0].points, [block for each in layers for block in each.blocks])]
        return [joined(layers)]

    def _uniform(self, grid: Element) -> list[Piece]:
        document, choice, host = self._document, self._source.choice, self._source.host
        topologies, geometries = (document.children(grid, tag) for tag in ("Topology", "Geometry"))
        attributes = {
            each.get("Name", ""): each
            for each in document.children(grid, "Attribute")
            if _is_on_cells(each)
        }
        if grid.find("Topology") is None:  # it borrows a mesh for its results
            attributes = {name: each for name, each in attributes.items() if choice.wants(name)}
        if not topologies or (not attributes and grid.find("Topology") is None):
            return []
        if len(geometries) > 1:
            raise Refusal(f"it holds {len(geometries)} separate meshes")
        if not geometries and host is None:
            raise Refusal("it has no coordinates; if it holds a mesh's tags, give it as facet file")
        points = host.points if host and not geometries else _points(document, geometries[0])
        parts = _topology(document, topologies[0])
        count = sum(len(rows) for _, _, rows in parts)
        arrays = {name: document.arrays(each)[0] for name, each in attributes.items()}
        if wrong := [name for name, values in arrays.items() if count and values.size % count]:
            raise Damage(f"its array {wrong[0]!r} has not one value for each cell")
        self._note(grid)
        blocks = [
            Block(
                laid_out(shape, nodes),
                {name: values.reshape(count, -1)[rows] for name, values in arrays.items()},
            )
            for shape, nodes, rows in parts
            if count
        ]
        return [Piece(points, blocks)]

    def _note(self, grid: Element) -> None:
        if sets := [each.get("Name", "") for each in grid.iter("Set")]:
            self.warnings.append(f"its sets {sets} are not read; give tags as an Attribute")
        unread = [
            each.get("Name", "")
            for each in self._document.children(grid, "Attribute")
            if (each.get("Center") or "node").lower() not in ("node", "grid")
            and not _is_on_cells(each)
        ]
        if unread:
            self.warnings.append(
                f"its attributes {unread} are no values on cells, and are not read"
            )
        # As meshio writes the names of Gmsh's groups.
        for information in grid.iterfind("Information"):
            pattern = r'<map key="([^"]*)" dim="([123])">(-?\d{1,9})<'
            for name, dim, tag in re.findall(pattern, information.text or ""):
                self.names.append((int(dim), int(tag), html.unescape(name)))


def read(source: Source) -> Listing:
    """Read one mesh, and the grids that tag it."""
    try:
        root = ElementTree.fromstring(source.data.lstrip())
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise Damage(error) from None
    reader = _Reader(source, root)
    layers = [layer for domain in root.iterfind("Domain") for layer in reader.layers(domain)]
    if not layers:
        raise Refusal("it has no grid with a topology and a geometry")
    others = [each for each in layers if not np.array_equal(each.points, layers[0].points, True)]
    if others:
        raise Refusal(f"it holds {1 + len({id(each.points) for each in others})} separate meshes")
    listing = Listing(layers[0].points)
    listing.warnings += dict.fromkeys(reader.warnings)
    collect(listing, [layer.blocks for layer in layers], source.choice, source.host)
    listing.names += reader.names
    listing.join_namesakes(warn=True)
    return listing
