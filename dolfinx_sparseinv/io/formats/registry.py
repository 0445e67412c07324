"""The formats, told apart by content."""

import re
from pathlib import Path
from typing import NamedTuple

from .raw import Refusal


class Format(NamedTuple):
    """A name for messages, a module of `readers`, and a pattern for the start of a file."""

    name: str
    module: str
    signature: bytes


_COMMENTS = rb"\s*+(?:#[^\r\n]*+\s*+)*+"
_XML = rb"(?s)(?>\s+|<\?.*?\?>|<!--.*?-->|<!DOCTYPE[^\[>]*(?:\[.*?\])?\s*>)*+<"
_HDF5 = rb"\x89HDF"

FORMATS = (
    Format("Gmsh", "msh", rb"(?s)(?>\s*\$Comments.*?\$EndComments)*+\s*\$MeshFormat"),
    Format("XDMF", "xdmf", _XML + rb"Xdmf"),
    Format("VTU", "vtu", _XML + rb"VTKFile"),
    Format("VTK", "vtk", rb"(?i)\s*# vtk DataFile"),
    Format("Exodus II", "exodus", rb"(?s)CDF[\x01\x02\x05]|" + _HDF5 + rb".*?num_el_blk"),
    Format("MED", "med", rb"(?s)" + _HDF5 + rb".*?ENS_MAA"),
    Format("Medit", "medit", _COMMENTS + rb"MeshVersionFormatted"),
    Format("binary Medit", "meshb", rb"\x01\0\0\0[\x01-\x04]\0\0\0|\0\0\0\x01\0\0\0[\x01-\x04]"),
    Format("Abaqus", "abaqus", rb"(?i)\s*\*(?!KEYWORD)[*a-z]"),
    Format("Netgen", "netgen", _COMMENTS + rb"mesh3d"),
    Format("MFEM", "mfem", rb"\s*MFEM "),
    Format("DOLFIN XML", "dolfin", _XML + rb"dolfin"),
    Format("UNV", "unv", rb"\s*-1[ \t]*[\r\n]\s*\d+\s"),
    Format("COMSOL", "comsol", _COMMENTS.join([b"", b"0 ", rb"1\s", rb"\d+\s", rb"\d+ +\S"])),
    Format("TetGen", "tetgen", _COMMENTS + rb"\d+([ \t]+\d+){1,3}[ \t]*[#\r\n]\s*[#\d]"),
    Format("Nastran", "nastran", rb"(?is)(.{0,999999}?[\r\n])? *(BEGIN +BULK|GRID\*?[, \t]+\d)"),
)

#: Its files are bare numbers, so they are known by their names.
ELMER = Format("Elmer", "elmer", rb"mesh\.(header|nodes|elements|boundary|names)")

#: What people take for a mesh file that we read.
_LACKING = {
    "a pointer of Git LFS, not the file itself": rb"version https://git-lfs",
    "an archive or compressed by other than gzip": rb"PK\x03\x04|BZh\d|\xfd7zXZ|\x28\xb5\x2f\xfd",
    "a STEP geometry, which needs meshing": rb"\s*ISO-10303",
    "an IGES geometry, which needs meshing": rb".{72}S[ 0]{6}1",
    "a BREP geometry, which needs meshing": rb"\s*(DBRep_DrawableShape|CASCADE Topology)",
    "a Gmsh script, which needs meshing": rb"(?s).{0,999}?(SetFactory|Point|Box) ?\(",
    "a surface in STL": rb"(?si)\s*solid.{0,200}?facet|STL",
    "a surface in PLY, OFF or OBJ": rb"ply\s|OFF\s|" + _COMMENTS + rb"(mtllib|[ov]) ",
    "in Gmsh's version 1": rb"\s*\$NOD",
    "in COMSOL's binary format; export it as .mphtxt": rb"\0\0\0\0\x01\0\0\0",
    "in CGNS": rb"(?s).{0,9999}?(ADF Database|CGNSLibraryVersion)",
    "in VTKHDF": rb"(?s)" + _HDF5 + rb".*?VTKHDF",
    "HDF5 data; give the XDMF file that describes it": _HDF5,
    "in LS-DYNA's format": rb"(?i)(\s*\$.*)*+\s*\*KEYWORD",
    "in the format of Ansys Mechanical": rb"(?i)\s*(/COM|/PREP7|/BATCH|NBLOCK)",
    "in Fluent's format": rb"\s*\(\d+[ \"]",
    "in Gambit's format": rb"\s*CONTROL INFO",
    "in SU2's format": rb"(\s*%.*)*+\s*(NDIME|NZONE)",
    "in OpenFOAM's format": rb"(?s).{0,2000}?FoamFile",
    "in Tecplot's format": rb"(?i)#!TDV|\s*(TITLE|VARIABLES) *=",
}


def format_of(data: bytes, path: Path = Path()) -> Format:
    """The format of a file with this content."""
    is_named = re.fullmatch(ELMER.signature, bytes(path).rpartition(b"/")[2])
    if is_named and path.with_name("mesh.header").is_file():
        return ELMER
    if re.match(rb"\s*\Z", data):
        raise Refusal("it is empty")
    if known := next((each for each in FORMATS if re.match(each.signature, data)), None):
        return known
    names = ", ".join(each.name for each in (*FORMATS, ELMER) if "binary" not in each.name)
    lacking = (f"it is {what}" for what, pattern in _LACKING.items() if re.match(pattern, data))
    raise Refusal(f"{next(lacking, 'its format is unknown')}; the formats that we read are {names}")
