"""Netgen's format."""

import re
from collections.abc import Iterator

import numpy as np

from ..arrays import collect
from ..listing import Listing
from ..pieces import Block
from ..raw import Damage, Refusal
from ..shapes import Layouts, laid_out
from ..source import Source
from ..tables import by_value
from ..text import Lines, counted_rows, decode, numbers, uncommented, whole

_SOLIDS = {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 13: "pyramid", 6: "prism"}
_SOLIDS |= {12: "prism", 15: "prism", 8: "hexahedron", 20: "hexahedron"}
_FACES = {3: "triangle", 6: "triangle", 4: "quadrangle", 8: "quadrangle"}
_LAYOUTS: Layouts = {
    "triangle": "12 02 01",
    "quadrangle": "01 23 03 12",
    "tetrahedron": "01 02 03 12 13 23",
    "pyramid": "01 23 03 12 04 14 24 34",
    ("prism", 12): "02 01 12 35 34 45",
    "prism": "01 02 12 03 14 25 34 35 45",
    "hexahedron": "01 23 03 12 45 67 47 56 04 15 26 37",
}

#: Old versions put the caption of a section before its keyword, with no ``#``.
_CAPTION = re.compile(rb"\n[ \t]*(?:surf1|surfid|surfnr|matnr|pnum|X)[ \t]+\w.*")


def _blocks(lines: Lines, shapes: dict[int, str], index: int, size: int) -> Iterator[Block]:
    """Elements whose lines have their index and their number of nodes in these columns."""
    heads = whole(lines.columns(0, size + 1))
    for count, rows in by_value(heads[:, size]):
        if count not in shapes:
            raise Refusal(f"it has Netgen elements of {count} nodes, which are not supported")
        nodes = whole(lines.select(rows).columns(size + 1, size + 1 + count)) - 1
        elements = laid_out(shapes[count], nodes, _LAYOUTS)
        yield Block(elements, {"netgen:index": heads[rows, index]})


def _segments(lines: Lines, keyword: str) -> Block:
    """The boundary of a plane mesh. The newest form counts its indices from 0."""
    if keyword.endswith("gi3"):
        nodes, tags = whole(lines.columns(0, 2)), whole(lines.columns(6, 7)) + 1
    else:
        nodes, tags = whole(lines.columns(2, 4)), whole(lines.columns(0, 1))
    return Block(laid_out("line", nodes - 1), {"netgen:index": tags[:, 0]})


def read(source: Source) -> Listing:
    """Read a Netgen file. The indices of materials and of boundary conditions are tags."""
    text, ending, _ = source.text().partition(b"\nendmesh")
    if not ending and not text.rstrip(b" \t").endswith(b"\n"):  # old versions write no endmesh
        raise Damage("it stops in the middle of a line")
    _, *parts = re.split(rb"\n([a-z]\w+)[ \t]*(?=\n)", _CAPTION.sub(b"", b"\n" + text) + b"\n")
    keywords = list(map(bytes.decode, parts[::2]))
    sections = dict(zip(keywords, parts[1::2], strict=True))
    if keywords.count("points") != 1:
        raise Damage("it has not one list of points")
    dim = 2 if uncommented(sections.get("dimension", b"")).strip() == b"2" else 3
    listing = Listing(counted_rows(numbers(uncommented(sections["points"])), 3, "points"))
    blocks: list[Block] = []
    for keyword, body in zip(keywords, parts[1::2], strict=True):
        if keyword in ("materials", "bcnames"):
            named = re.findall(rb"(?m)^[ \t]*(\d{1,9})[ \t]+(\S.*?)[ \t]*$", body)
            of = dim - (keyword == "bcnames")
            listing.names += [(of, int(tag), decode(name)) for tag, name in named]
        elif keyword.startswith(("volumeelements", "surfaceelements")) or (
            dim == 2 and keyword.startswith("edgesegments")
        ):
            lines = Lines.of(uncommented(body)).after_count(keyword)
            if keyword.startswith("edge"):
                blocks.append(_segments(lines, keyword))
            elif keyword.startswith("volume"):
                blocks += _blocks(lines, _SOLIDS, 0, 1)
            else:
                blocks += _blocks(lines, _FACES, 1, 4)
    collect(listing, [blocks], source.choice, source.host)
    if "curvedelements" in sections:
        listing.mark_as_curved(dim, np.arange(len(listing.tagged(dim)[0])))
    listing.join_namesakes(warn=False)  # to Netgen, a name is a region
    return listing
