"""Netgen's format, by meshio."""

import re
from pathlib import Path

import meshio

from . import arrays
from .raw import Collector, RawMesh, Refusal

_NAME_LISTS = {"materials": 3, "bcnames": 2}


def read(text: str, scratch: Path) -> RawMesh:
    """Read it from the sections that meshio knows, since it stops at any newer one."""
    if "endmesh" not in text:
        raise Refusal("it is truncated: it has no endmesh")
    _, *parts = re.split(r"^([a-z]\w+)[ \t]*$", text.partition("endmesh")[0], flags=re.MULTILINE)
    collector, kept = Collector(), []
    for keyword, body in zip(parts[::2], parts[1::2], strict=True):
        if re.fullmatch(r"mesh3d|dimension|points|volumeelements|surfaceelements\w*", keyword):
            kept.append(keyword + body.replace("\t", " "))
        elif keyword in _NAME_LISTS:  # meshio keeps one index of a name, and no name with a space
            named = re.findall(r"^[ \t]*(\d+)[ \t]+(\S.*?)[ \t]*$", body, flags=re.MULTILINE)
            collector.names += [(_NAME_LISTS[keyword], int(tag), name) for tag, name in named]
    (scratch / "mesh.vol").write_text("".join(kept), encoding="ascii", errors="replace")
    mesh = meshio.netgen.read(scratch / "mesh.vol")
    arrays.collect(collector, mesh, None)
    return collector.finish(mesh.points)
