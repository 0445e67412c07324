"""Elmer's folder of mesh.header, mesh.nodes, mesh.elements, mesh.boundary and mesh.names."""

import re
from collections.abc import Iterator

import numpy as np

from ..listing import Listing
from ..raw import Array, Damage, Refusal
from ..shapes import Elements, Layouts, laid_out
from ..source import Source
from ..tables import Labels, by_value
from ..text import FORTRAN, Lines, decode, whole

#: The hundreds of an element's type. The rest is its number of nodes.
_SHAPES = {1: "point", 2: "line", 3: "triangle", 4: "quadrangle", 5: "tetrahedron"}
_SHAPES |= {6: "pyramid", 7: "prism", 8: "hexahedron"}

_CUBIC_EDGES = "001 011 112 122 223 233 330 300"
_LAYOUTS: Layouts = {
    "hexahedron": "01 12 23 03 04 15 26 37 45 56 67 47 0145 1256 2367 0347 0123 4567 01234567",
    ("triangle", 10): "001 011 112 122 220 200 012",
    ("quadrangle", 12): _CUBIC_EDGES,
    ("quadrangle", 16): f"{_CUBIC_EDGES} 002 113 220 331",
}


def _lines(source: Source, part: str) -> Lines:
    if part == "boundary" and not source.has_companion("mesh.boundary"):
        return Lines.of(b"")  # the header tells whether any are missing
    if source.has_companion(f"mesh.{part}.bin") and not source.has_companion(f"mesh.{part}"):
        raise Refusal("it is a binary Elmer mesh; write it as text, with no -binary")
    return Lines.of(source.companion(f"mesh.{part}").text().translate(FORTRAN))


def _elements(lines: Lines, column: int, nodes: Labels) -> Iterator[tuple[Elements, Array]]:
    """The elements of each type, which stands in this column, and their tags."""
    heads = whole(lines.columns(0, column + 1))
    for kind, rows in by_value(heads[:, column]):
        if kind // 100 not in _SHAPES:
            raise Refusal(f"it has elements of Elmer's type {kind}, which is not supported")
        labels = whole(lines.select(rows).columns(column + 1, column + 1 + kind % 100))
        yield laid_out(_SHAPES[kind // 100], nodes.find(labels), _LAYOUTS), heads[rows, 1]


def _names(text: bytes, dim: int) -> Iterator[tuple[int, list[int], str]]:
    """The names of bodies, and after a comment that says so those of boundaries."""
    of = dim
    for line in map(decode, text.splitlines()):
        if heading := re.match(r"(?i)\s*!.*names for (bodies|boundaries)", line):
            of = dim - (heading[1].lower() == "boundaries")
        elif entry := re.fullmatch(r"\s*\$\s*(.*?)\s*=\s*((?:\d{1,9}\s+)*\d{1,9})\s*", line):
            yield of, list(map(int, entry[2].split())), entry[1]
        elif line.strip() and not line.lstrip().startswith("!"):
            raise Damage(f"mesh.names has the line {line.strip()[:40]!r}")


def read(source: Source) -> Listing:
    """Read the files of a folder. The numbers of bodies and of boundaries are tags."""
    declared = whole(_lines(source, "header").select(slice(1)).columns(0, 3)).ravel().tolist()
    lists = nodes, cells, facets = [_lines(source, p) for p in ("nodes", "elements", "boundary")]
    found = [len(each.starts) for each in lists]
    if found[:2] != declared[:2] or found[2] < declared[2]:
        raise Damage(f"it declares {declared} nodes, elements and boundaries, and has {found}")
    listing, labels = Listing(nodes.columns(2, 5)), Labels(whole(nodes.columns(0, 1))[:, 0])
    if surplus := found[2] - declared[2]:  # as Elmer does
        facets = facets.select(slice(declared[2]))
        listing.warnings.append(f"{surplus} more boundary elements than it declares are ignored")
    blocks = [
        (codim, *block)
        for codim, (lines, column) in enumerate([(cells, 2), (facets, 4)])
        for block in _elements(lines, column, labels)
    ]
    dim = max((elements.dim for codim, elements, _ in blocks if codim == 0), default=0)
    for codim, elements, tags in blocks:
        if elements.dim == dim - codim:
            listing.add(elements, tags)
        else:
            kind, strays = ("boundaries" if codim else "bodies"), np.unique(tags).tolist()
            listing.warnings.append(f"the {elements.shape}s of the {kind} {strays} are ignored")
    if source.has_companion("mesh.names"):
        names = list(_names(source.companion("mesh.names").text(), dim)) if dim > 1 else []
        for entry in sorted(names, key=lambda entry: len(entry[1]) > 1):  # unions take free numbers
            listing.name_union(*entry)
    return listing
