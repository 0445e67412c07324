"""The file of a saved solver state, which each rank writes and reads a part of.

Version 1 has, in this order and little-endian:

- a prefix: `_MAGIC`, the version, the lengths of the header and of the whole file, and the
  header's CRC-32;
- the header: a NumPy ``.npz`` archive of what all ranks share. Its entry ``index`` is JSON, with
  the set-up and with each table's name, rows, columns and checksum;
- the tables. Each is a 64-bit key for each row, and then the rows as doubles, in no set order.
"""

import io
import json
import os
import struct
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from mpi4py import MPI

import numpy as np

from .._collective import collective
from .._types import Array
from ..grid.keys import key_sum, mix, row_keys
from .staging import replaced_file, write_pieces

VERSION = 1

_MAGIC = b"SPARSEINV STATE\n"
_PREFIX = struct.Struct("<16sQQQQ")


class Table(NamedTuple):
    """This rank's part of a distributed table: keys, and rows of the shape (keys, columns)."""

    keys: Array
    rows: Array

    def checksum(self, comm: MPI.Comm) -> int:
        """Return a hash of all ranks' rows, which does not depend on their order. Collective."""
        return key_sum(comm, mix(self.keys + row_keys(self.rows)))


class Snapshot(NamedTuple):
    """A solver's state, apart from the solver.

    Attributes:
        shared: Named arrays that are the same on all ranks.
        tables: Named tables that are spread over them.
    """

    shared: dict[str, Array]
    tables: dict[str, Table]


def _common(comm: MPI.Comm, path: str | os.PathLike[str]) -> Path:
    """Return a path, which all ranks must have given alike. Collective."""
    with collective(comm):
        if (path := Path(path)).is_dir():
            raise IsADirectoryError(f"{path} is a folder; a state needs the name of a file")
    if len(paths := sorted(set(comm.allgather(path)))) > 1:
        raise ValueError(f"all ranks share one state file, but they name {paths[0]} and {paths[1]}")
    return path


def write_state(
    comm: MPI.Comm, path: str | os.PathLike[str], setup: Mapping[str, Any], snapshot: Snapshot
) -> None:
    """Write a snapshot and the JSON values that identify its set-up. Collective."""
    index, pieces, end = [], [], 0
    for name, table in snapshot.tables.items():
        counts, columns = comm.allgather(len(table.keys)), table.rows.shape[1]
        first, count = sum(counts[: comm.rank]), sum(counts)
        pieces.append((end + 8 * first, np.ascontiguousarray(table.keys, "<u8")))
        pieces.append(
            (end + 8 * (count + first * columns), np.ascontiguousarray(table.rows, "<f8"))
        )
        index.append((name, count, columns, table.checksum(comm)))
        end += 8 * count * (1 + columns)
    header = io.BytesIO()
    if comm.rank == 0:
        entries: dict[str, Any] = {f"shared/{name}": each for name, each in snapshot.shared.items()}
        np.savez(header, index=json.dumps({"setup": dict(setup), "tables": index}), **entries)
    start = _PREFIX.size + comm.bcast(len(header.getvalue()))
    placed: list[tuple[int, Any]] = [(start + at, data) for at, data in pieces if data.size]
    if comm.rank == 0:
        archive = header.getvalue()
        prefix = _PREFIX.pack(_MAGIC, VERSION, len(archive), start + end, zlib.crc32(archive))
        placed.append((0, prefix + archive))
    with replaced_file(comm, _common(comm, path)) as partial:
        write_pieces(comm, partial, placed, durable=True)


def _read_header(file: BinaryIO, path: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the index and the shared arrays, and leave the file at its first table."""
    prefix, size = file.read(_PREFIX.size), os.fstat(file.fileno()).st_size
    if not _MAGIC.startswith(prefix[: len(_MAGIC)]):
        raise ValueError(f"{path} is not a saved solver state")
    if len(prefix) < _PREFIX.size:
        raise ValueError(f"{path} is truncated: it has only {size} bytes")
    _, version, header_size, whole_size, checksum = _PREFIX.unpack(prefix)
    if version != VERSION:
        raise ValueError(f"{path} has the format version {version}; this release reads {VERSION}")
    if size < whole_size:
        raise ValueError(f"{path} is truncated: it has {size} of its {whole_size} bytes")
    if size > whole_size:
        raise ValueError(f"{path} is damaged: it has {size} bytes, and not {whole_size}")
    if zlib.crc32(header := file.read(min(header_size, size))) != checksum:
        raise ValueError(f"{path} is damaged: the checksum of its header is wrong")
    with np.load(io.BytesIO(header)) as archive:
        index, entries = json.loads(archive["index"].item()), dict(archive)
    del entries["index"]
    return index, {name.removeprefix("shared/"): each for name, each in entries.items()}


def _read_table(comm: MPI.Comm, file: BinaryIO, count: int, columns: int) -> Table:
    """Return this rank's share of the table that starts here, and leave the file at its end."""
    start = file.tell()
    first, last = (count * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    file.seek(start + 8 * first)
    keys = np.frombuffer(file.read(8 * (last - first)), "<u8")
    file.seek(start + 8 * (count + first * columns))
    rows = np.frombuffer(file.read(8 * len(keys) * columns), "<f8")
    file.seek(start + 8 * count * (1 + columns))
    return Table(keys, rows.reshape(len(keys), columns))


def read_state(comm: MPI.Comm, path: str | os.PathLike[str]) -> tuple[dict[str, Any], Snapshot]:
    """Return the set-up and the snapshot of a file that is whole. Collective."""
    path = _common(comm, path)
    with collective(comm), path.open("rb") as file:
        index, shared = _read_header(file, path)
        tables = {name: _read_table(comm, file, *shape) for name, *shape, _ in index["tables"]}
    for name, *_, checksum in index["tables"]:
        if tables[name].checksum(comm) != checksum:
            raise ValueError(f"{path} is damaged: the checksum of {name!r} is wrong")
    return index["setup"], Snapshot(shared, tables)
