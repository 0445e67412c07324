"""A file's content, and the other files that it names."""

import codecs
import gzip
import mmap
import tempfile
import zlib
from pathlib import Path
from typing import cast

from .arrays import ArrayChoice
from .limits import Limits, most_expanded
from .raw import Damage, RawMesh, Refusal

#: netCDF and HDF5 files may hold far more results than mesh, and are not loaded.
_CONTAINERS = (b"CDF", b"\x89HDF")


def _expanded(path: Path) -> bytes:
    most, parts = most_expanded(path.stat().st_size), []
    try:
        with gzip.open(path) as file:
            while part := file.read(2**24):
                parts.append(part)
                if sum(map(len, parts)) > most:
                    raise Refusal(
                        f"it expands to over {most // 2**20} MB, far more than a gzipped mesh of "
                        "its size; if it is one, decompress it first"
                    )
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise Refusal(f"it is a truncated or damaged gzip file ({error})") from None
    return b"".join(parts)


class Source:
    """One file to read.

    Attributes:
        path: Where it is.
        data: Its bytes, without compression and byte-order mark, and not in UTF-16.
        choice: The arrays that the user wants for tags.
        limits: What its reader may take.
        host: The mesh that it tags, if it is a facet file.
    """

    def __init__(
        self, path: Path, scratch: Path, limits: Limits, choice: ArrayChoice, host: RawMesh | None
    ) -> None:
        self.path, self.choice, self.host = path, choice, host
        self._scratch, self.limits = scratch, limits
        limits.allow(path.stat().st_size)
        with path.open("rb") as file:
            start = file.read(4)
            if start.startswith(_CONTAINERS):
                data = cast(bytes, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
            else:
                data = start if start.startswith(b"\x1f\x8b") else path.read_bytes()
        self._on_disk = data
        if start.startswith(b"\x1f\x8b"):
            limits.allow(len(data := _expanded(path)))
        if data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
            data = data.decode("utf-16", errors="replace").encode()
        self.data = data[3:] if data[:3] == codecs.BOM_UTF8 else data

    def text(self) -> bytes:
        """The content, with Unix line ends."""
        data = self.data[:]
        return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data

    def stored(self, suffix: str, data: bytes | None = None) -> str:
        """A file of the content, or of other data, alone in its folder and under a name of ours."""
        path = Path(tempfile.mkdtemp(dir=self._scratch), f"mesh{suffix}")
        data = self.data if data is None else data
        if data is self._on_disk:
            path.symlink_to(self.path)
        else:
            path.write_bytes(data)
        return str(path)

    def data_file(self, name: str) -> Path:
        """A file of arrays that this one points to."""
        path = self.path.parent / name
        if not _is_file(path):
            raise Refusal(f"its data file {name} is missing")
        self.limits.allow(path.stat().st_size)
        return path

    def has_companion(self, name: str) -> bool:
        """Whether there is a file of that name, relative to this one."""
        return _is_file(self.path.parent / name)

    def companion(self, name: str) -> "Source":
        """Another part of the same mesh, which must be in this file's folder or below."""
        if "\0" in name:
            raise Damage("a file's name has a null character")
        name = name.replace("\\", "/")
        path = (self.path.parent / name).resolve()
        if not path.is_relative_to(self.path.parent):
            raise Refusal(f"it includes {name}, which is outside its own folder")
        if not _is_file(path):
            raise Refusal(f"it needs the file {name}, which is missing")
        try:
            return Source(path, self._scratch, self.limits, self.choice, self.host)
        except Refusal as refusal:
            raise Refusal(f"in {name}: {refusal}") from None


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:  # the name is too long
        return False
