"""Medit's text format, as Mmg, FreeFEM and Gmsh write it. Gmsh reads too little of it."""

import re
from collections.abc import Mapping

import numpy as np

from ..arrays import collect
from ..listing import Listing
from ..pieces import Block
from ..raw import Array, Damage, Refusal
from ..shapes import Layouts, laid_out
from ..source import Source
from ..text import FORTRAN, counted_rows, numbers, uncommented, whole

#: For each keyword of elements: its number in binary files, its shape and its number of nodes.
ELEMENTS = {
    "Edges": (5, "line", 2),
    "Triangles": (6, "triangle", 3),
    "Quadrilaterals": (7, "quadrangle", 4),
    "Tetrahedra": (8, "tetrahedron", 4),
    "Prisms": (9, "prism", 6),
    "Hexahedra": (10, "hexahedron", 8),
    "Pyramids": (49, "pyramid", 5),
    "EdgesP2": (25, "line", 3),
    "TrianglesP2": (24, "triangle", 6),
    "QuadrilateralsQ2": (27, "quadrangle", 9),
    "TetrahedraP2": (30, "tetrahedron", 10),
    "HexahedraQ2": (33, "hexahedron", 27),
}
_LAYOUTS: Layouts = {
    "hexahedron": "01 12 23 03 45 56 67 47 04 15 26 37 0123 4567 0145 1256 2367 0347 01234567"
}
_SPELLINGS = {
    "tetrahedrons": "Tetrahedra",
    "pentahedra": "Prisms",
    "hexaedra": "Hexahedra",
    **{name.lower(): name for name in (*ELEMENTS, "Vertices", "Dimension")},
}

#: Hints to a mesher, and results.
_HARMLESS = re.compile(
    r"MeshVersionFormatted|Corners|Ridges|Normals|Tangents|Identifier|Geometry|BoundingBox|Time"
    r"|Iterations|AngleOfCornerBound|MeshSupportOfVertices|IdentityOfMeshSupport"
    r"|(Required|Parallel|Periodic|SubDomainFrom|(Normal|Tangent|[ID]?Sol)At|Fault_)\w+"
    r"|\w+On(Geometric|Support)\w+",
    re.IGNORECASE,
)


def listed(source: Source, points: Array, tables: Mapping[str, Array]) -> Listing:
    """The mesh, from rows of nodes that each end in a reference."""
    blocks = [
        Block(laid_out(ELEMENTS[name][1], table[:, :-1] - 1, _LAYOUTS), {"medit:ref": table[:, -1]})
        for name, table in tables.items()
    ]
    listing = Listing(points)
    collect(listing, [blocks], source.choice, source.host)
    return listing


def read(source: Source) -> Listing:
    """Read a Medit text file. References are tags."""
    text = re.sub(rb'"[^"\n]*"', b"", uncommented(source.text()))
    _, *parts = re.split(rb"(?<!\S)(?!(?i:nan|inf)\s)([A-Za-z]\w*)", text)
    sections: dict[str, list[bytes]] = {}
    for keyword, body in zip(map(bytes.decode, parts[::2]), parts[1::2], strict=True):
        if keyword.lower() == "end":
            break
        if keyword.lower() in _SPELLINGS:
            sections.setdefault(_SPELLINGS[keyword.lower()], []).append(body)
        elif not _HARMLESS.fullmatch(keyword) and body.split(maxsplit=1) != [b"0"]:
            if not body.strip():
                raise Damage(f"nothing follows the word {keyword!r}")
            raise Refusal(f"it has the Medit keyword {keyword}, which is not supported")
    else:
        if not text.rstrip(b" \t").endswith(b"\n"):
            raise Damage("it stops in the middle of a line")
    dims = numbers(b" ".join(sections.pop("Dimension", [b"3"])))
    vertices = sections.pop("Vertices", [])
    if set(dims) not in ({1}, {2}, {3}) or len(vertices) != 1:
        raise Damage("it needs one Dimension, of 1 to 3, and one list of Vertices")
    points = counted_rows(numbers(vertices[0].translate(FORTRAN)), int(dims[0]) + 1, "Vertices")
    tables = {
        name: np.vstack(
            [counted_rows(whole(numbers(body)), ELEMENTS[name][2] + 1, name) for body in bodies]
        )
        for name, bodies in sections.items()
    }
    return listed(source, points[:, :-1], tables)
