"""Gmsh's format, by Gmsh."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from .raw import UNTAGGED, Collector, RawMesh, Refusal, decode

_HEADER = re.compile(rb"\$MeshFormat\s+(\d)\S*\s+([01])\s")


def _names(data: bytes) -> list[tuple[int, int, str]]:
    """Gmsh reports no name of an empty group, and none that is not UTF-8."""
    section = data.partition(b"$PhysicalNames")[2].partition(b"$EndPhysicalNames")[0]
    found = re.findall(rb'^\s*([23])\s+(\d+)\s+"(.*)"', section, re.MULTILINE)
    return [(int(dim), int(tag), decode(name)) for dim, tag, name in found]


def _declared_elements(data: bytes, version: int, binary: bool) -> int | None:
    """Gmsh stops at the count that a file declares, and passes over any further elements."""
    section = data.partition(b"$Elements")[2].partition(b"$EndElements")[0]
    if version == 2 and not binary:
        return len(re.findall(rb"^[ \t]*\S", section, re.MULTILINE)) - 1
    if version == 2 or not binary:
        return int(section.split(maxsplit=2)[0 if version == 2 else 1])
    return None


def _import_gmsh() -> Any:
    try:
        import gmsh
    except ImportError:
        raise Refusal("reading it needs Gmsh's Python module: pip install gmsh") from None
    except OSError as error:
        raise Refusal(f"Gmsh lacks a system library: {error}") from None
    return gmsh


def read(data: bytes, scratch: Path) -> RawMesh:
    """Read content that starts with ``$MeshFormat``, which Gmsh never takes for a script."""
    header = _HEADER.match(data)
    if header is None or header[1] not in b"24":
        raise Refusal("its Gmsh header is damaged, or of a version other than 2 and 4")
    version, binary = int(header[1]), header[2] == b"1"
    if not binary:
        data = re.sub(rb"\n\s*\n", b"\n", re.sub(rb"[ \t]*\r\n?", b"\n", data))
    if b"$EndElements" not in data:
        raise Refusal("it is truncated: the list of elements is missing or has no end")
    # A copy under our name, alone in its folder, has no option file beside it.
    path = scratch / "mesh.msh"
    path.write_bytes(data[: data.rindex(b"$EndElements")] + b"$EndElements\n")

    gmsh = _import_gmsh()
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    # Version 2 tags elements one by one, but Gmsh would spread a tag over its whole entity.
    gmsh.option.setNumber("Mesh.SwitchElementTags", version == 2)
    gmsh.merge(str(path))

    numbers, coordinates, _ = gmsh.model.mesh.getNodes()
    order = np.argsort(numbers)
    collector, count = Collector(), 0
    collector.names = _names(data)
    for dim, entity in gmsh.model.getEntities():
        if version == 2:
            tags = [abs(entity)] if entity else []
        else:
            tags = sorted({abs(tag) for tag in gmsh.model.getPhysicalGroupsForEntity(dim, entity)})
        for kind, elements, nodes in zip(*gmsh.model.mesh.getElements(dim, entity), strict=True):
            shape = gmsh.model.mesh.getElementProperties(kind)[0].split()[0].lower()
            rows = order[np.searchsorted(numbers, nodes, sorter=order)].reshape(len(elements), -1)
            count += len(elements)
            for tag in (tags if shape in ("tetrahedron", "triangle") else tags[:1]) or [UNTAGGED]:
                collector.add(shape, dim, rows, tag)
    declared = _declared_elements(data, version, binary)
    if declared not in (None, count):
        raise Refusal(f"it is damaged: {count} of its {declared} elements can be read")
    return collector.finish(coordinates.reshape(-1, 3))
