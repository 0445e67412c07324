"""Gmsh's own format, by Gmsh."""

import re
from typing import Any

from ..listing import Listing
from ..raw import Damage, Refusal
from ..source import Source
from ..text import decode
from . import by_gmsh

_HEADER = re.compile(rb"\$MeshFormat\s+(\d)\S*\s+([01])\s")
_PREAMBLE = re.compile(rb"(?s)(?>\s*\$Comments.*?\$EndComments)*+\s*")
_END = b"$EndElements"


def _section(data: bytes, name: bytes) -> memoryview:
    start = data.find(b"$" + name)
    end = data.find(b"$End" + name, start)
    return memoryview(data)[start + 1 + len(name) : end] if 0 <= start < end else memoryview(b"")


def _names(data: bytes) -> list[tuple[int, int, str]]:
    """Read the physical names from the file itself, since Gmsh omits those of empty groups."""
    found = re.findall(rb'(?m)^\s*([123])\s+(\d+)\s+"(.*)"', _section(data, b"PhysicalNames"))
    return [(int(dim), int(tag), decode(name)) for dim, tag, name in found]


def _declared_elements(data: bytes, version: int, binary: bool) -> int | None:
    """Return how many elements a file declares. Gmsh passes over any further ones."""
    section = _section(data, b"Elements")
    if version == 2 and not binary:
        return bytes(section).strip().count(b"\n")
    if version == 4 and binary:
        return None
    declared = re.match(rb"\s*(\d+)" if version == 2 else rb"\s*\d+\s+(\d+)", section)
    return int(declared[1]) if declared else -1


def _check_counts(data: bytes, version: int, binary: bool) -> None:
    """Refuse more nodes or elements than there are bytes for. Gmsh would make room for them."""
    for name in () if binary and version == 4 else (b"Nodes", b"Elements"):
        section = _section(data, name)
        declared = re.match(rb"\s*(\d{1,99})" if version == 2 else rb"\s*\d+\s+(\d{1,99})", section)
        if declared and int(declared[1]) > len(section):
            what = f"{int(declared[1])} {name.decode().lower()}"
            raise Damage(f"it declares {what}, and has {len(section)} bytes for them")


def _is_seam(gmsh: Any, dim: int, entity: int) -> bool:
    """Whether an entity only parts two partitions. It bears the tags of what it cuts through."""
    return bool(gmsh.model.getParent(dim, entity)[0] > dim)


def read(source: Source) -> Listing:
    """Read version 2 or 4."""
    preamble = _PREAMBLE.match(source.data)
    data = source.data[preamble.end() if preamble else 0 :]
    header = _HEADER.match(data)
    if header is None:
        raise Damage("its header is incomplete")
    version, binary = int(header[1]), header[2] == b"1"
    if version not in (2, 4):
        raise Refusal(f"it is in version {version} of Gmsh's format; we read 2 and 4")
    if not binary:
        data = re.sub(rb"\n\s*\n", b"\n", data.replace(b"\r\n", b"\n").replace(b"\r", b"\n"))
    if (end := data.rfind(_END) + len(_END)) < len(_END):
        raise Damage("the list of elements is missing or has no end")
    if not source.choice and data[end : end + 2] != b"\n":  # what follows are only results
        data = data[:end] + b"\n"
    _check_counts(data, version, binary)
    source.choice.grant("gmsh:physical")

    # Version 2 tags elements one by one, but Gmsh would spread a tag over its whole entity.
    gmsh = by_gmsh.opened(
        source,
        source.stored(".msh", data),
        SwitchElementTags=version == 2,
        PartitionCreateTopology=0,
    )
    if version == 2:
        parents = {each: gmsh.model.getParent(*each) for each in gmsh.model.getEntities()}
        owners = {each: (each if parent[0] < 0 else parent)[1] for each, parent in parents.items()}
        groups = {each: [abs(owner)] if owner else [] for each, owner in owners.items()}
    else:
        groups = by_gmsh.physical_groups(gmsh)
    groups = {each: [] if _is_seam(gmsh, *each) else tags for each, tags in groups.items()}
    listing, count = by_gmsh.listed(gmsh, source, groups, _names(data))
    if (declared := _declared_elements(data, version, binary)) not in (None, count):
        raise Damage(f"{count} of its {declared} elements can be read")
    present = {
        int(partition)
        for each in groups
        if each[0] == listing.dim and len(gmsh.model.mesh.getElementTypes(*each))
        for partition in gmsh.model.getPartitions(*each)
    }
    if 0 < len(present) < (partitions := gmsh.model.getNumberOfPartitions()):
        listing.warnings.append(
            f"it holds only {len(present)} of a mesh's {partitions} partitions; to have them "
            "all, save one file, with Mesh.PartitionSplitMeshFiles = 0"
        )
    listing.join_namesakes(warn=True)
    return listing
