"""COMSOL's text format, with meshes of versions 1, 2, 4 and 8."""

import re

import numpy as np

from ..listing import Listing
from ..raw import Array, Damage, Refusal
from ..shapes import Layouts, laid_out
from ..source import Source
from ..text import Lines, counted_rows, decode, numbers, uncommented, whole

_OBJECT = re.compile(rb"\n\s*0 0 1\s*(?:#.*\s*)*?\d+ ([A-Z]\w*)")
_TYPE = re.compile(rb"\n[ \t]*\d+ ([a-z]{3,}\d?)(?<!nan)(?<!inf)(?=\s)")
_SHAPES = {
    "vtx": "point",
    "edg": "line",
    "tri": "triangle",
    "quad": "quadrangle",
    "tet": "tetrahedron",
    "pyr": "pyramid",
    "prism": "prism",
    "hex": "hexahedron",
}

#: The vertices, and then the other nodes, go along x first, then along y and z.
_LAYOUTS: Layouts = {
    "triangle": "01 02 12",
    "tetrahedron": "01 02 12 03 13 23",
    "quadrangle": "0 1 3 2 01 03 0123 12 23",
    "pyramid": "0 1 3 2 4 01 03 0123 12 23 04 14 34 24",
    "prism": "01 02 12 03 0134 14 0235 1245 25 34 35 45",
    "hexahedron": "0 1 3 2 4 5 7 6 01 03 0123 12 23 04 0145 15 0347 01234567 1256 37 2367 26 "
    "45 47 4567 56 67",
}


def _vertices(text: bytes) -> tuple[int, Array, int, int]:
    """The version, the coordinates, the number of the first vertex, and how many types follow."""
    lines = Lines.of(text)
    values = lines.values
    if len(values) < 5 or values[1] not in (1, 2, 3):
        raise Damage("its mesh has no vertices")
    version, width = int(whole(values[:1])[0]), int(values[1])
    if version not in (1, 2, 4, 8):
        raise Refusal(f"its mesh has COMSOL's version {version}; we read 1, 2, 4 and 8")
    # Version 8 may describe the geometry first. The count of vertices is the one that fits.
    heads = np.array([2]) if version < 8 else lines.starts[(lines.counts == 1) & (lines.starts > 2)]
    starts = heads + 1 + (version < 8)
    fitting = starts[values[heads] * width == len(values) - 1 - starts]
    if len(fitting) == 0:
        raise Damage("its list of vertices is not as long as it declares")
    lowest, types = whole(np.array([values[3] if version < 8 else 0, values[-1]]))
    return version, values[fitting[0] : -1].reshape(-1, width), int(lowest), int(types)


def _elements(text: bytes, version: int) -> tuple[Array, Array]:
    """The nodes of the elements of one type, and their geometric entities if there are any."""
    lines = Lines.of(text)
    size, count = map(int, whole(np.append(lines.values, [0, 0])[:2]))
    end = position = 2 + size * count
    if size < 1 or count < 0 or end >= len(lines.values):
        raise Damage("a list of elements is shorter than it declares")
    if version < 4:  # a line of parameters for each element may follow
        parameters = int(whole(lines.values[end : end + 2])[-1])
        line = int(np.searchsorted(lines.starts, end + 2)) + parameters
        position = int(lines.starts[line]) if 0 <= line < len(lines.starts) else len(lines.values)
    rest = whole(lines.values[position:])
    if len(rest) == 0 or rest[0] not in (0, count) or len(rest) <= rest[0]:
        raise Damage("a list of geometric entities does not fit its elements")
    if version >= 4 and len(rest) > 1 + rest[0]:
        raise Damage("a list of elements is longer than it declares")
    return whole(lines.values[2:end]).reshape(count, size), rest[1 : 1 + rest[0]]


def _selection(text: bytes) -> tuple[str, int, Array]:
    """A name, a dimension and the entities."""
    lines = [line for line in text.split(b"\n", 1)[-1].splitlines() if uncommented(line).strip()]
    label = (
        re.fullmatch(rb"\s*(\d{1,9}) ?(.*?)(\s*# Label\s*)?", lines[1]) if len(lines) > 4 else None
    )
    if label is None:
        raise Damage("a selection is incomplete")
    values = whole(numbers(uncommented(b"\n".join(lines[3:]))))
    name = decode(label[2])[: int(label[1])].strip("\0 ")
    return name, int(values[0]), counted_rows(values[1:], 1, "selected entities").ravel()


def read(source: Source) -> Listing:
    """Read a COMSOL text file.

    Domains and boundaries have the numbers that COMSOL shows, from 1.
    """
    header, *parts = _OBJECT.split(source.text())
    kinds, bodies = list(map(decode, parts[::2])), parts[1::2]
    if other := next((kind for kind in kinds if kind not in ("Mesh", "Selection")), None):
        raise Refusal(f"it holds COMSOL's {other}; export the mesh alone")
    if kinds.count("Mesh") > 1:
        raise Refusal(f"it holds {kinds.count('Mesh')} separate meshes")
    if "Mesh" not in kinds or uncommented(header).split()[2:3] != [b"%d" % len(kinds)]:
        raise Damage(f"it has {len(kinds)} objects, which is not what it declares")
    head, *types = _TYPE.split(uncommented(bodies[kinds.index("Mesh")]) + b"\n")
    version, points, lowest, count = _vertices(head)
    if 2 * count != len(types):
        raise Damage(f"it has {len(types) // 2} of its {count} types of elements")
    listing, space = Listing(points), points.shape[1]
    for name, body in zip(map(decode, types[::2]), types[1::2], strict=True):
        if (shape := _SHAPES.get(name.removesuffix("2"))) is None:
            raise Refusal(f"it has elements of COMSOL's type {name!r}, which is not supported")
        nodes, entities = _elements(body, version)
        elements = laid_out(shape, nodes - lowest, _LAYOUTS)
        # The file counts all but domains from 0.
        listing.add(elements, entities + (elements.dim < space) if len(entities) else None)
    for kind, body in zip(kinds, bodies, strict=True):
        if kind == "Selection":
            name, dim, entities = _selection(body)
            if max(listing.dim - 1, 1) <= dim <= listing.dim:
                listing.name_union(dim, (entities + (dim < space)).tolist(), name)
    return listing
