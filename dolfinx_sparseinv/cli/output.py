"""The folder that ``--output`` fills."""

import contextlib
import functools
import importlib.util
import json
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from .._collective import collective
from ..grid.plane import bounding_box, plane_of
from ..io.probes import Slice, sample_slice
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


def _magnitude(image: Slice) -> Any:
    values = image.values.real
    return values if values.ndim == 2 else np.linalg.norm(values, axis=2)


def _best_plane(u: fem.Function) -> tuple[str, float | None]:
    """Of a few planes, the one on which the field varies most; ties go to central and wide ones."""
    mesh = u.function_space.mesh
    if mesh.topology.dim == 2:
        return "xyz"[np.abs(plane_of(mesh).normal).argmax()], None
    low, high = bounding_box(mesh.comm, mesh.geometry.x)
    best, best_score = ("z", (low[2] + high[2]) / 2), -1.0
    for fraction in (0.501, 0.251, 0.751, 0.051, 0.951):  # beside the usual planes of faces
        for axis in np.argsort((high - low)[::-1], kind="stable"):
            plane = ("zyx"[axis], (low + fraction * (high - low))[2 - axis])
            values = _magnitude(sample_slice(u, *plane, pixels=48))
            values = values[np.isfinite(values)]
            if len(values) and np.ptp(values) > 1.25 * best_score:
                best, best_score = plane, np.ptp(values)
    return best


def _draw(images: Mapping[str, Slice], title: str, grid: tuple[int, int], figure: Any) -> None:
    from matplotlib.colors import LogNorm

    figure.suptitle(title)
    for index, (label, image) in enumerate(images.items(), start=1):
        axes, values = figure.add_subplot(*grid, index), _magnitude(image)
        finite = np.append(values[np.isfinite(values)], [] if np.isfinite(values).any() else [0.0])
        low, high = finite.min(), finite.max()
        scale: dict[str, Any] = {}
        if image.values.ndim == 3:
            peaked = high > 30 * np.median(finite)
            scale = {"norm": LogNorm(max(low, high * 1e-4), high)} if peaked else {"vmin": 0}
        left, right, bottom, top = image.extent
        aspect = "equal" if 0.1 < (right - left) / (top - bottom) < 10 else "auto"
        shown = axes.imshow(values, origin="lower", extent=image.extent, aspect=aspect, **scale)
        axes.set(title=label, xlabel=f"{image.axes[0]} (m)", ylabel=f"{image.axes[1]} (m)")
        axes.ticklabel_format(scilimits=(-2, 4))
        figure.colorbar(shown, ax=axes, shrink=0.85)


def can_draw(name: str) -> bool:
    """Whether there is Matplotlib; if not, say that a picture is missing."""
    if importlib.util.find_spec("matplotlib") is None:
        warnings.warn(f"{name} is not drawn: pip install matplotlib", stacklevel=1)
        return False
    return True


def plot(path: Path, draw: Callable[[Any], None], inches: tuple[float, float]) -> None:
    """Let rank 0 draw on a figure, and save it."""
    with collective(MPI.COMM_WORLD):
        if can_draw(path.name) and MPI.COMM_WORLD.rank == 0:
            from matplotlib.figure import Figure

            draw(figure := Figure(figsize=inches, layout="constrained"))
            figure.savefig(path, dpi=110)


def write_text(path: Path, text: str) -> None:
    """From rank 0."""
    with collective(MPI.COMM_WORLD):
        if MPI.COMM_WORLD.rank == 0:
            path.write_text(text, encoding="utf-8")


def save(
    scratch: Path,
    numbers: Mapping[str, Any],
    fields: Mapping[str, fem.Function],
    pictured: Mapping[str, fem.Function],
) -> None:
    """Write ``fields.vtu``, ``results.json`` and ``slice.png``."""
    write_vtu(scratch / "fields.vtu", fields)
    write_text(scratch / "results.json", json.dumps(numbers, indent=2) + "\n")
    if can_draw("slice.png"):
        normal, position = _best_plane(next(iter(pictured.values())))
        images = {label: sample_slice(u, normal, position) for label, u in pictured.items()}
        title = "" if position is None else f"{normal} = {position:.3g} m"
        rows, columns = -(-len(images) // 3), min(len(images), 3)
        draw = functools.partial(_draw, images, title, (rows, columns))
        plot(scratch / "slice.png", draw, (5.2 * columns, 4.2 * rows))
