"""VTK's XML formats, by VTK: a file of any number of pieces, or a list of such files."""

import re
from typing import Any
from xml.etree import ElementTree

from vtkmodules import vtkIOXML

from ..listing import Listing
from ..raw import Damage, Refusal
from ..source import Source
from ..text import decode
from . import by_vtk

_KIND = re.compile(rb"""(?s)(?><!--.*?-->|.)*?<VTKFile[^>]*?\stype\s*=\s*["'](\w+)""")
_DATA_SETS = ("UnstructuredGrid", "PolyData", "ImageData", "RectilinearGrid", "StructuredGrid")


def _pieces(source: Source, kind: str) -> list[Any]:
    """Return a file's pieces one by one, since VTK would append them without joining them."""
    if b"</VTKFile" not in source.data[-4096:]:  # VTK would make up the rest of appended data
        raise Damage(f"{source.path.name} has no end")
    reader = getattr(vtkIOXML, f"vtkXML{kind}Reader")()
    reader.SetFileName(source.stored(".xml", source.data.lstrip()))
    pieces = []
    with by_vtk.complaints_raised(source):
        reader.UpdateInformation()
        reader.GetPointDataArraySelection().DisableAllArrays()
        count = reader.GetNumberOfPieces() if kind in _DATA_SETS[:2] else 1
        for piece in range(count):
            reader.UpdatePiece(piece, count, 0)
            pieces.append(reader.GetOutput().NewInstance())
            pieces[-1].ShallowCopy(reader.GetOutput())
    return pieces


def _first_frame(root: ElementTree.Element, warnings: list[str]) -> list[str]:
    """The files of a collection's first time. DOLFINx lists a mesh again with each function."""
    entries = list(root.iter("DataSet"))
    times = [entry.get("timestep") for entry in entries]
    first = {
        (entry.get("group"), entry.get("part", k)): entry.get("file", "")
        for k, entry in enumerate(entries)
        if times[k] == times[0]
    }
    if len(first) < len(entries):
        names = ", ".join(first.values())
        warnings.append(f"of the {len(entries)} files in its series, only {names} is read")
    return list(first.values())


def _grids(source: Source, warnings: list[str], depth: int = 0) -> list[Any]:
    found = _KIND.match(source.data[: 2**16])
    if found is None or depth > 2:
        raise Damage(f"{source.path.name} is no data set")
    kind = decode(found[1])
    if kind in _DATA_SETS:
        return _pieces(source, kind)
    if kind != "Collection" and kind[1:] not in _DATA_SETS[:2]:
        raise Refusal(f"it is VTK's {kind}; save it as an unstructured grid (.vtu)")
    try:
        root = ElementTree.fromstring(source.data.lstrip())
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise Damage(error) from None
    if kind == "Collection":
        names = _first_frame(root, warnings)
    else:
        names = [piece.get("Source", "") for piece in root.iter("Piece")]
    return [grid for name in names for grid in _grids(source.companion(name), warnings, depth + 1)]


def read(source: Source) -> Listing:
    """Read a .vtu, a .pvtu or a .pvd file."""
    warnings: list[str] = []
    if not (grids := _grids(source, warnings)):
        raise Refusal("it lists no piece of a mesh")
    listing = by_vtk.listed(source, grids)
    listing.warnings += warnings
    return listing
