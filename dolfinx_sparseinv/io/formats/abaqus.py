"""Abaqus input, by meshio, whose element sets become tags."""

import re
from pathlib import Path

import meshio
import numpy as np

from .arrays import shape_of
from .raw import UNTAGGED, Collector, RawMesh, Refusal

_SET_NAME = re.compile(r',\s*elset\s*=\s*("[^"]*"|[^,\n]*)', re.IGNORECASE)

#: The physics and the options in an element's type do not change its nodes.
_TYPES = (
    (r"\w*C3D(4|6|8|10|15|20)\D*", r"C3D\1"),
    (r"(CPS|CPE|DS|S|M3D|SFM3D|DC2D)3\D*", "S3"),
    (r"(CPS|CPE|DS|M3D|SFM3D|DC2D)6\D*", "STRI65"),
)


def _plain_type(header: str) -> str:
    match = re.search(r"type\s*=\s*(\w+)", header, re.IGNORECASE)
    kind = match[1].upper() if match else ""
    for pattern, replacement in _TYPES:
        if found := re.fullmatch(pattern, kind):
            return found.expand(replacement)
    return kind


def _simplified(text: str) -> tuple[str, dict[str, list[str]]]:
    """The part of the input that meshio reads rightly, and the members of each set.

    meshio ends a list at a comment, forgets all but the last list of nodes or of a set, and
    misplaces the sets that ``*Element`` lines name. A member is ``set i`` or ``block i``.
    """
    text = re.sub(r"^[ \t]*\*\*.*\n?", "", text, flags=re.MULTILINE)
    nodes, keywords = [], []
    blocks: list[str] = []
    sets: list[str] = []
    members: dict[str, list[str]] = {}
    implicit: dict[str, list[str]] = {}
    for section in re.split(r"^[ \t]*\*", text, flags=re.MULTILINE)[1:]:
        header, _, body = section.partition("\n")
        keywords.append(keyword := header.partition(",")[0].strip().lower())
        named = _SET_NAME.search(header)
        name = named[1].strip().strip('"') if named else ""
        if keyword == "node":
            nodes.append(body)
        elif keyword == "element":
            implicit.setdefault(name, []).append(f"block {len(blocks)}")
            blocks.append(f"*ELEMENT, TYPE={_plain_type(header)}\n{body}\n")
        elif keyword == "elset" and re.match(r'\s*[A-Za-z_"]', body):
            known = {key.lower(): value for key, value in (implicit | members).items()}
            for other in filter(None, map(str.strip, re.split("[,\n]", body))):
                members.setdefault(name, []).extend(known[other.strip('"').lower()])
        elif keyword == "elset" and body.strip():
            members.setdefault(name, []).append(f"set {len(sets)}")
            option = ", GENERATE" if re.search(r",\s*generate", header, re.IGNORECASE) else ""
            sets.append(f"*ELSET, ELSET=set {len(sets)}{option}\n{body}\n")
    if "include" in keywords or max(keywords.count("part"), keywords.count("instance")) > 1:
        raise Refusal("it includes other files or has several parts; export it as one flat part")
    for name, parts in implicit.items():
        if name:
            members.setdefault(name, []).extend(parts)
    return "".join(["*NODE\n", *nodes, "\n", *blocks, *sets]), members


def read(text: str, scratch: Path) -> RawMesh:
    """Read it, numbering the sets from 1: those of ``*Elset`` first, in the file's order."""
    simple, members = _simplified(text)
    (scratch / "mesh.inp").write_text(simple, encoding="ascii", errors="replace")
    mesh = meshio.abaqus.read(scratch / "mesh.inp")
    collector = Collector()
    for k, block in enumerate(mesh.cells):
        shape, dim = shape_of(block)
        untagged = np.ones(len(block), dtype=bool)
        for tag, (name, parts) in enumerate(members.items(), start=1):
            chosen = np.full(len(block), f"block {k}" in parts)
            for part in set(parts) & set(mesh.cell_sets):
                chosen[mesh.cell_sets[part][k]] = True
            if chosen.any() and shape in ("tetrahedron", "triangle"):
                collector.add(shape, dim, block.data[chosen], tag)
                collector.names.append((dim, tag, name))
                untagged &= ~chosen
        collector.add(shape, dim, block.data[untagged], UNTAGGED)
    return collector.finish(mesh.points)
