"""XDMF, by meshio, which reads one grid at a time."""

import copy
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import meshio

from . import arrays
from .raw import Collector, RawMesh, Refusal


def _read_grid(grid: Any, geometry: Any, folder: Path, scratch: Path) -> Any:
    """Read a grid as a document of its own, with links to the files that it refers to."""
    alone = ElementTree.Element("Grid")
    for part in [geometry, *grid]:
        on_cells = part.tag == "Attribute" and part.get("Center") == "Cell"
        if (
            (part is geometry and len(alone) == 0)
            or part.tag in ("Topology", "Information")
            or on_cells
        ):
            alone.append(copy.deepcopy(part))
    for item in alone.iter("DataItem"):
        if item.get("Format", "XML") == "XML":
            item.set("Format", "XML")
            item.set("Precision", "8")  # left out, it would mean single precision
            continue
        name, colon, dataset = (item.text or "").strip().partition(":")
        if not (folder / name).is_file():
            raise Refusal(f"its data file {name} is missing")
        link = scratch / f"data{len(list(scratch.iterdir()))}"
        link.symlink_to((folder / name).resolve())
        item.text = f"{link}{colon}{dataset}"
    root = ElementTree.Element("Xdmf", Version="3.0")
    ElementTree.SubElement(root, "Domain").append(alone)
    ElementTree.ElementTree(root).write(scratch / "grid.xdmf")
    return meshio.xdmf.read(scratch / "grid.xdmf")


def read(data: bytes, folder: Path, scratch: Path, wanted: str | None) -> RawMesh:
    """Read the first grid, and the tags that DOLFINx writes as further grids on its nodes."""
    root = ElementTree.fromstring(data)
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    geometries = [grid.find("Geometry") for grid in grids if grid.find("Geometry") is not None]
    if not geometries:
        raise Refusal("it has no grid with a topology and a geometry")
    sources = {"".join(geometry.itertext()).strip() for geometry in geometries}  # type: ignore[union-attr]
    if len(sources) > 1:
        raise Refusal(f"it holds {len(sources)} separate meshes")
    try:
        meshes = [_read_grid(grid, geometries[0], folder, scratch) for grid in grids]
    except ModuleNotFoundError:
        raise Refusal("reading it needs h5py: pip install h5py") from None
    arrays.check_wanted(wanted, [name for mesh in meshes for name in mesh.cell_data])

    collector = Collector()
    taken: list[str] = []
    for mesh in meshes:
        is_solid = any(arrays.shape_of(block)[1] == 3 for block in mesh.cells)
        tagged = [name for name in mesh.cell_data if wanted in (None, name)]
        if is_solid and mesh is not meshes[0] and (taken or not tagged):
            if taken and tagged:
                collector.warnings.append(
                    f"volume tags are read from {taken[0]!r}, not from {tagged[0]!r}; "
                    "tag_array (--tag-array) chooses another"
                )
            continue
        taken += tagged * is_solid
        arrays.collect(collector, mesh, wanted if is_solid else None)
    return collector.finish(meshes[0].points)
