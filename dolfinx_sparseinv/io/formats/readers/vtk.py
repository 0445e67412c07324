"""VTK's legacy format, by VTK."""

import re

from vtkmodules.vtkIOLegacy import vtkDataSetReader

from ..listing import Listing
from ..raw import Damage
from ..source import Source
from . import by_vtk

_ATTRIBUTES = ("Scalars", "ColorScalars", "Vectors", "Normals", "Tensors", "TCoords", "Fields")


def _joined_sections(data: bytes) -> bytes:
    """Drop a CELL_DATA or POINT_DATA that repeats the last, as pyGIMLi writes and VTK refuses."""
    previous = None

    def once(match: re.Match[bytes]) -> bytes:
        nonlocal previous
        is_repeated, previous = match[1].upper().split() == previous, match[1].upper().split()
        return b"" if is_repeated else match[0]

    return re.sub(rb"\n[ \t]*((?i:CELL|POINT)_(?i:DATA) +\d+)[ \t\r]*(?=\n)", once, data)


def read(source: Source) -> Listing:
    """Read any kind of data set, with all its arrays."""
    is_binary = re.match(rb"(?i)\s*.*\n.*\n\s*BINARY", source.data)
    data = (source.data if is_binary else source.text()).lstrip()
    reader = vtkDataSetReader()
    reader.SetFileName(source.stored(".vtk", _joined_sections(data)))
    for kind in _ATTRIBUTES:
        getattr(reader, f"ReadAll{kind}On")()
    with by_vtk.complaints_raised(source):
        reader.Update()
    if reader.GetOutput() is None:
        raise Damage("it has no data set")
    return by_vtk.listed(source, [reader.GetOutput()])
