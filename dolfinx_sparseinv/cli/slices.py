"""The picture ``slice.png``."""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from .._types import Array
from ..grid.facets import mark_facets
from ..grid.local import LocalGrid
from ..grid.plane import plane_of
from ..io.probes import Slice, sample_slice
from .framing import Frame, frame_of, material_interfaces, outline
from .output import can_draw, plot

_STYLES = {
    "electrodes": {"colors": "red", "linewidths": 1.5},
    "materials": {"colors": "white", "linewidths": 0.8},
}


def _magnitude(image: Slice) -> Any:
    values = image.values.real
    return values if values.ndim == 2 else np.linalg.norm(values, axis=2)


def _best_plane(u: fem.Function, frame: Frame) -> tuple[str, float | None]:
    """Return the plane, of a few, on which a field varies most. Ties go to central, wide ones."""
    mesh = u.function_space.mesh
    if mesh.topology.dim == 2:
        return "xyz"[np.abs(plane_of(mesh).normal).argmax()], None
    low, high = frame.box
    best, best_score = ("z", (low[2] + high[2]) / 2), -1.0
    others = [low + fraction * (high - low) for fraction in (0.25, 0.75, 0.05, 0.95)]
    for point in np.array([frame.centre, *others]) + (high - low) / 1000:  # beside planes of faces
        for axis in np.argsort((high - low)[::-1], kind="stable"):
            plane = ("zyx"[axis], point[2 - axis])
            values = _magnitude(sample_slice(u, *plane, pixels=48, box=frame.box))
            values = values[np.isfinite(values)]
            if len(values) and np.ptp(values) > 1.25 * best_score:
                best, best_score = plane, np.ptp(values)
    return best


def _draw(
    images: Mapping[str, Slice],
    lines: Mapping[str, Array],
    title: str,
    grid: tuple[int, int],
    figure: Any,
) -> None:
    from matplotlib.collections import LineCollection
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
        for name, segments in lines.items():
            axes.add_collection(LineCollection(segments, **_STYLES[name]), autolim=False)
        axes.set(title=label, xlabel=f"{image.axes[0]} (m)", ylabel=f"{image.axes[1]} (m)")
        axes.ticklabel_format(scilimits=(-2, 4))
        figure.colorbar(shown, cax=axes.inset_axes((1.03, 0, 0.04, 1)))


def draw_slices(
    path: Path,
    pictured: Mapping[str, fem.Function],
    material: fem.Function,
    electrodes: Sequence[Any],
) -> None:
    """Some fields where the vectors among them are strong, with the electrodes' facets outlined."""
    if not can_draw(path.name):
        return
    grid = LocalGrid(material.function_space.mesh, curved=True)
    marks = [mark_facets(grid, facets, "an electrode") for facets in electrodes]
    frame = frame_of(grid, [u for u in pictured.values() if u.ufl_shape], marks)
    normal, position = _best_plane(next(iter(pictured.values())), frame)
    images = {
        name: sample_slice(u, normal, position, box=frame.box) for name, u in pictured.items()
    }
    kinds = {"materials": material_interfaces(grid, material)}
    kinds["electrodes"] = np.any([np.zeros_like(kinds["materials"]), *marks], axis=0)
    lines = {
        name: outline(grid, each, "xyz".index(normal), position) for name, each in kinds.items()
    }
    title = "" if position is None else f"{normal} = {position:.3g} m"
    rows, columns = -(-len(images) // 3), min(len(images), 3)
    plot(
        path,
        functools.partial(_draw, images, lines, title, (rows, columns)),
        (5.2 * columns, 4.2 * rows),
    )
