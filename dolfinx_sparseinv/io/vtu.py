"""Fields for ParaView: one VTU file, into which each rank writes its own part.

DOLFINx's writers leave a file per rank or need ADIOS2.
"""

import base64
import itertools
import os
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from xml.sax.saxutils import quoteattr

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import Mesh

from .._collective import collective, finite_number
from .._types import Array, Field
from .expressions import as_function, mesh_of
from .sections import Sections, sections_of
from .staging import staged, write_pieces

_TYPES = {"float64": "Float64", "int64": "Int64", "uint8": "UInt8"}

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def _shown(name: object) -> str:
    """A name with Python's escapes for the characters that XML cannot hold."""
    return _NOT_IN_XML.sub(lambda match: ascii(match[0])[1:-1], str(name))


def _encoded(comm: MPI.Comm, array: Array) -> tuple[int, bytes, int]:
    """Where this rank's share of an array's base64 text starts, that share, and the whole length.

    A rank encodes the groups of three bytes that start in its own data.
    """
    header = np.uint64(comm.allreduce(array.nbytes)).tobytes()
    data = header + array.tobytes() if comm.rank == 0 else array.tobytes()
    sizes, heads = zip(*comm.allgather((len(data), data[:2])), strict=True)
    before, through = sum(sizes[: comm.rank]), sum(sizes[: comm.rank + 1])
    share = (data + b"".join(heads[comm.rank + 1 :])[: -through % 3])[-before % 3 :]
    return 4 * -(-before // 3), base64.b64encode(share), 4 * -(-sum(sizes) // 3)


def _write(comm: MPI.Comm, path: Path, sections: Sections) -> None:
    pieces: list[tuple[int, bytes]] = []
    end = 0

    def markup(text: str) -> None:
        nonlocal end
        if comm.rank == 0:
            pieces.append((end, text.encode()))
        end += len(text.encode())

    points = comm.allreduce(len(sections["Points"]["Points"]))
    cells = comm.allreduce(len(sections["Cells"]["types"]))
    markup(
        '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" '
        f'header_type="UInt64" byte_order="{sys.byteorder.title()}Endian">\n'
        f'<UnstructuredGrid><Piece NumberOfPoints="{points}" NumberOfCells="{cells}">\n'
    )
    for section, members in sections.items():
        markup(f"<{section}>\n")
        for name, array in members.items():
            kind = _TYPES[array.dtype.name]
            width = f' NumberOfComponents="{array.shape[1]}"' if array.shape[1] > 1 else ""
            markup(f'<DataArray type="{kind}" Name={quoteattr(name)}{width} format="binary">')
            start, share, length = _encoded(comm, array)
            pieces.append((end + start, share))
            end += length
            markup("</DataArray>\n")
        markup(f"</{section}>\n")
    markup("</Piece></UnstructuredGrid>\n</VTKFile>\n")
    write_pieces(comm, path, pieces)


def _mesh_of_all(fields: Mapping[str, Field]) -> Mesh:
    if not fields or not all(isinstance(u, ufl.core.expr.Expr) for u in fields.values()):
        raise TypeError("fields must be a dictionary of one or more Functions or UFL expressions")
    return mesh_of(*fields.values())


def write_vtu(path: str | os.PathLike[str], fields: Mapping[str, Field]) -> None:
    """Write fields on one mesh to one file, which appears whole or not at all.

    Continuous Functions are written at the vertices, and all others at cell centroids. If a cell
    is curved or a field is of higher order, each cell has its own nodes, with the fields at them.

    Args:
        path: The ``.vtu`` file, on a file system that all ranks share.
        fields: Functions or UFL expressions, by the name to show. A character that XML forbids is
            escaped.

    Example:
        >>> si.write_vtu("bar.vtu", {"conductivity": bar.material({"copper": 58, "steel": 1.4})})
    """
    mesh = _mesh_of_all(fields)
    mesh.topology.create_entity_permutations()
    shown = {_shown(name): as_function(mesh, u, 2) for name, u in fields.items()}
    if len(shown) < len(fields):
        raise ValueError(f"two of the fields {list(fields)} would have the same name in the file")
    sections = sections_of(mesh, shown)
    with staged(mesh.comm, Path(path).parent) as scratch:
        _write(mesh.comm, scratch / Path(path).name, sections)


class TimeSeries:
    """A ParaView time series, complete after every frame.

    Args:
        path: The ``.pvd`` file. Its frames are VTU files beside it.
        append: Whether to keep those frames of an existing series that are earlier than the first
            new one, as a resumed run needs. Otherwise the series starts afresh.

    Example:
        >>> series, wave = si.TimeSeries("run.pvd"), si.MaxwellSolver(bar.mesh, sources=[(0, 0, 1)])
        >>> wave.run(0.5, lambda wave: series.write(wave.t, {"E": wave.E}), every=10)
    """

    def __init__(self, path: str | os.PathLike[str], *, append: bool = False) -> None:
        self._path, self._appends = Path(path), append
        self._stem = _NOT_IN_XML.sub("_", self._path.stem)
        self._entries: list[str] = []

    def _entries_before(self, comm: MPI.Comm, t: float) -> list[str]:
        """Return the existing file's entries for times before this one. Collective."""
        entries = []
        with collective(comm):
            if comm.rank == 0 and self._path.exists():
                found = re.finditer(
                    r'<DataSet timestep="([^"]*)".*/>', self._path.read_text("utf-8")
                )
                entries = [
                    each[0] for each in itertools.takewhile(lambda m: float(m[1]) < t, found)
                ]
        return comm.bcast(entries)

    def write(self, t: float, fields: Mapping[str, Field]) -> None:
        """Add a frame.

        Args:
            t: Its time.
            fields: As in `write_vtu`.

        Example:
            >>> si.TimeSeries("run.pvd").write(0.0, {"x": ufl.SpatialCoordinate(bar.mesh)})
        """
        t = finite_number("t", t)
        if self._appends and not self._entries:
            self._entries = self._entries_before(_mesh_of_all(fields).comm, t)
        frame = f"{self._stem}_{len(self._entries):05d}.vtu"
        write_vtu(self._path.with_name(frame), fields)
        self._entries.append(f'<DataSet timestep="{t!r}" file={quoteattr(frame)}/>')
        lines = [
            '<VTKFile type="Collection"><Collection>',
            *self._entries,
            "</Collection></VTKFile>",
        ]
        comm = mesh_of(*fields.values()).comm
        with staged(comm, self._path.parent) as scratch, collective(comm):
            if comm.rank == 0:
                (scratch / self._path.name).write_text("\n".join(lines) + "\n", encoding="utf-8")
