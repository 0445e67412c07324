"""From a file to a `RawMesh`, or to the true reason why not."""

import errno
import importlib
import os
from pathlib import Path
from types import ModuleType

import numpy as np

from .arrays import ArrayChoice
from .limits import Limits, tells_of_no_memory
from .listing import Listing
from .pieces import matched_nodes
from .raw import Damage, Grid, RawMesh, Refusal
from .registry import format_of
from .source import Source

_PACKAGES = {"vtkmodules": "vtk"}


def _reader(module: str) -> ModuleType:
    """Import one of `readers`. Each needs its own libraries, which are slow to load or missing."""
    return importlib.import_module(f".readers.{module}", __package__)


def _reason(error: BaseException, name: str, scratch: Path, limits: Limits) -> str:
    detail = str(error).replace(f"{scratch}/", "")[:300]
    if isinstance(error, MemoryError) or tells_of_no_memory(detail):
        return limits.lack_of_memory()
    if isinstance(error, Refusal):
        return str(error)
    if isinstance(error, Damage):
        return f"it is a truncated or damaged {name} file ({detail})"
    if isinstance(error, ModuleNotFoundError) and error.name:
        package = _PACKAGES.get(module := error.name.partition(".")[0], module)
        return f"reading {name} needs the Python package {package}: pip install {package}"
    if isinstance(error, ImportError):
        return f"a library that reads {name} fails to load: {detail}"
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return (
            f"there is no room for a copy of it in {scratch.parent} ({os.strerror(error.errno)}); "
            "TMPDIR chooses another folder"
        )
    if isinstance(error, OSError) and error.errno:
        return detail
    return f"the reader of {name} failed on it ({type(error).__name__}: {detail})"


def _with_facets(mesh: RawMesh, listing: Listing) -> RawMesh:
    """The mesh with the facet tags of another file in place of its own."""
    dim = mesh.dim - 1
    facets, tags = listing.tagged(dim)
    if len(tags) == 0:
        raise Refusal("it has no tagged facets")
    facets = matched_nodes(listing.points, facets, mesh.points)
    replaced = ["the facet file's tags replace the mesh file's"] if len(mesh.facet_tags) else []
    return mesh._replace(
        facets=facets,
        facet_tags=tags,
        names=[each for each in mesh.names if each[0] != dim]
        + [each for each in listing.names if each[0] == dim],
        withheld=[each for each in mesh.withheld if each[0] != dim] + listing.withheld,
        warnings=mesh.warnings + listing.warnings + replaced,
    )


def load(
    path: Path, scratch: Path, limits: Limits, tag_array: str | None, facet_file: Path | None
) -> RawMesh:
    """Read a mesh. Raises nothing but a `Refusal`, whose cause is the first error."""
    choice = ArrayChoice(tag_array)

    def read(file: Path, host: RawMesh | None) -> RawMesh:
        name = "mesh"
        try:
            source = Source(file.resolve(), scratch, limits, choice, host)
            name, module, _ = format_of(source.data, source.path)
            with np.errstate(all="ignore"):  # coordinates that are not finite are refused later
                listing = _reader(module).read(source)
                return listing.finish() if host is None else _with_facets(host, listing)
        except Exception as error:
            where = "" if host is None else f"in the facet file {file.name}: "
            raise Refusal(where + _reason(error, name, scratch, limits)) from error

    mesh = read(path, None)
    mesh = mesh if facet_file is None else read(facet_file, mesh)
    choice.check()
    return mesh


def parallel_grids(
    path: Path,
    scratch: Path,
    limits: Limits,
    tag_array: str | None,
    facet_file: Path | None,
    fewest: int,
) -> list[Grid]:
    """Return the grids for DOLFINx to read, if this is plain XDMF of at least so many cells."""
    choice = ArrayChoice(tag_array)
    try:
        with path.open("rb") as file:
            if b"<Xdmf" not in file.read(999):
                return []
        plain_grids = _reader("xdmf_grids").plain_grids
        source = Source(path.resolve(), scratch, limits, choice, None)
        facets = Source(facet_file.resolve(), scratch, limits, choice, None) if facet_file else None
        with limits.distrusting_counts():
            return plain_grids(source, facets, fewest)
    except Exception:  # `load` will name any fault
        return []
