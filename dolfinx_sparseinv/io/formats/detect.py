"""The choice of a reader by a file's content; its name counts for nothing."""

import codecs
import contextlib
import gzip
import io
import re
from pathlib import Path
from typing import Any

from . import msh
from .raw import Collector, RawMesh, Refusal, decode

_SIGNATURES = {
    "Gmsh": rb"\$MeshFormat",
    "VTK": rb"(?i)# vtk DataFile",
    "VTU": rb"(?s)<.{0,999}VTKFile",
    "XDMF": rb"(?s)<.{0,999}Xdmf",
    "Medit": rb"(#[^\r\n]*+\s++)*+MeshVersionFormatted",
    "binary Medit": rb"\x01\0\0\0[\x01-\x04]\0\0\0",
    "Netgen": rb"(#[^\r\n]*+\s++)*+mesh3d",
    "Abaqus": rb"(?is)\*(\*|heading|node|part|preprint)",
    "MFEM": rb"MFEM ",
}


def content(path: Path) -> bytes:
    """A file's bytes, without compression, byte-order mark and leading space or Gmsh comments."""
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        data = gzip.decompress(data)
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16").encode()
    data = data.removeprefix(codecs.BOM_UTF8).lstrip()
    while data.startswith(b"$Comments") and b"$EndComments" in data:
        data = data.partition(b"$EndComments")[2].lstrip()
    return data


def format_of(data: bytes) -> str:
    """The name of the content's format."""
    if not data:
        raise Refusal("it is empty")
    name = next((name for name, pattern in _SIGNATURES.items() if re.match(pattern, data)), None)
    if name in (None, "MFEM"):
        found = (
            "it is in MFEM's format, which is not supported" if name else "its format is unknown"
        )
        raise Refusal(f"{found}; use Gmsh, XDMF, VTU, VTK, Medit, Abaqus or Netgen")
    return str(name)


def _text(data: bytes) -> str:
    return re.sub(r"\r\n?", "\n", decode(data))


def _medit(data: bytes) -> bytes:
    text = _text(data)
    if not re.search(r"(\bEnd\s*|\n)\Z", text[-200:]):
        raise Refusal("it is truncated: it stops in the middle of a line")
    # meshio rounds version 1 to single precision, and wants each count on a line of its own.
    text = re.sub(r"MeshVersionFormatted\s+\d", "MeshVersionFormatted 2", text)
    return re.sub(r"([A-Za-z]{5,})(?<!Formatted)\s+(\d+)[ \t]*\n", r"\1\n\2\n", text).encode()


def _vtk(data: bytes) -> bytes:
    return data if b"BINARY" in data[:600].upper() else _text(data).encode()


def _by_meshio(module: Any, path: Path, data: bytes, wanted: str | None) -> RawMesh:
    from . import arrays

    path.write_bytes(data)
    with contextlib.redirect_stderr(io.StringIO()) as complaints:
        mesh = module.read(str(path))
    if "cannot handle" in " ".join(complaints.getvalue().split()):  # and it has left them out
        raise Refusal(f"it has cells of an unknown type: {complaints.getvalue()}")
    arrays.check_wanted(wanted, list(mesh.cell_data))
    collector = Collector()
    arrays.collect(collector, mesh, wanted)
    return collector.finish(mesh.points)


def read(name: str, data: bytes, folder: Path, scratch: Path, wanted: str | None) -> RawMesh:
    """Read content of a known format."""
    if name == "Gmsh":
        return msh.read(data, scratch)
    import meshio

    from . import abaqus, netgen, xdmf

    if name == "Abaqus":
        return abaqus.read(_text(data), scratch)
    if name == "Netgen":
        return netgen.read(_text(data), scratch)
    if name == "XDMF":
        return xdmf.read(data, folder, scratch, wanted)
    module, suffix, prepare = {
        "VTK": (meshio.vtk, "vtk", _vtk),
        "VTU": (meshio.vtu, "vtu", bytes),
        "Medit": (meshio.medit, "mesh", _medit),
        "binary Medit": (meshio.medit, "meshb", bytes),
    }[name]
    return _by_meshio(module, scratch / f"mesh.{suffix}", prepare(data), wanted)  # type: ignore[operator]
