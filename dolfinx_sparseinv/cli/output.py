"""The folder that ``--output`` fills."""

import contextlib
import importlib.util
import json
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx import fem

from .._collective import collective
from ..io.staging import staged
from ..io.vtu import write_vtu


@contextlib.contextmanager
def folder(name: str | None) -> Iterator[Path | None]:
    """Where to write, if anywhere. Entered before the work, it fails early if it must."""
    if name is None:
        yield None
    else:
        with staged(MPI.COMM_WORLD, Path(name)) as scratch:
            yield scratch


def can_draw(name: str) -> bool:
    """Whether there is Matplotlib; if not, say that a picture is missing."""
    if importlib.util.find_spec("matplotlib") is None:
        warnings.warn(f"{name} is not drawn: pip install matplotlib", stacklevel=1)
        return False
    return True


@contextlib.contextmanager
def optional_picture(path: Path) -> Iterator[None]:
    """Turn a failure to draw into a warning, so that it does not cost a run its results."""
    try:
        yield
    except (ValueError, RuntimeError, OverflowError) as error:
        if MPI.COMM_WORLD.rank == 0:
            path.unlink(missing_ok=True)
        warnings.warn(f"{path.name} is not drawn: {error}", stacklevel=1)


def plot(path: Path, draw: Callable[[Any], None], inches: tuple[float, float]) -> None:
    """Let rank 0 draw on a figure, and save it."""
    with optional_picture(path), collective(MPI.COMM_WORLD):
        if can_draw(path.name) and MPI.COMM_WORLD.rank == 0:
            from matplotlib.figure import Figure

            draw(figure := Figure(figsize=inches, layout="constrained"))
            figure.savefig(path, dpi=110)


def prefixed(size: float, unit: str) -> tuple[float, str]:
    """Return the multiple of a unit in which a size is from 1 to 1000, and its name."""
    power = min(max(math.floor(math.log10(size or 1) / 3), -6), 5)
    return 1000.0**power, "afpnµm kMGTP"[power + 6].strip() + unit


def with_prefix(value: float, unit: str) -> str:
    """Return a value as a picture's title gives it, such as ``6.557 GHz``."""
    size, name = prefixed(value, unit)
    return f"{value / size:.4g} {name}"


def write_text(path: Path, text: str) -> None:
    """Let rank 0 write a text file. Collective."""
    with collective(MPI.COMM_WORLD):
        if MPI.COMM_WORLD.rank == 0:
            path.write_text(text, encoding="utf-8")


def save(scratch: Path, numbers: Mapping[str, Any], fields: Mapping[str, fem.Function]) -> None:
    """Write ``fields.vtu`` and ``results.json``."""
    write_vtu(scratch / "fields.vtu", fields)
    write_text(scratch / "results.json", json.dumps(numbers, indent=2) + "\n")
