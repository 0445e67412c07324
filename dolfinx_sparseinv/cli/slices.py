"""The picture ``slice.png``."""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from .._types import Array
from ..grid.facets import mark_facets
from ..grid.local import LocalGrid
from ..grid.plane import plane_of
from ..io.probes import Slice, sample_slice
from .framing import Frame, frame_of, material_interfaces, outline
from .output import can_draw, plot, prefixed

_STYLES = {
    "electrodes": {"colors": "red", "linewidths": 2.5, "zorder": 3},
    "materials": {"colors": "white", "linewidths": 0.8},
}

#: A slice that is longer than this many times its height is not drawn to scale.
_MOST_STRETCH = 6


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
            if len(values) and values.std() > 1.25 * best_score:
                best, best_score = plane, values.std()
    return best


class _Layout(NamedTuple):
    """The rows and columns of panels, and the inches of the image in each."""

    rows: int
    columns: int
    width: float
    height: float

    @classmethod
    def of(cls, images: Mapping[str, Slice]) -> "_Layout":
        """Return that which some like images fill. Wide ones lie above each other."""
        left, right, bottom, top = next(iter(images.values())).extent
        ratio = np.clip((right - left) / (top - bottom), 1 / _MOST_STRETCH, _MOST_STRETCH)
        columns = min(len(images), 1 if ratio > 3 else 2 if ratio > 1.5 else 3)
        width = min(3.8 * np.sqrt(ratio), 8)
        return cls(-(-len(images) // columns), columns, width, width / ratio)


def _draw(
    images: Mapping[str, Slice],
    lines: Mapping[str, Array],
    plane: tuple[str, float | None],
    layout: _Layout,
    figure: Any,
) -> None:
    from matplotlib.collections import LineCollection
    from matplotlib.colors import LogNorm

    extent = np.array(next(iter(images.values())).extent)
    metres, unit = prefixed(np.ptp(extent.reshape(2, 2), axis=1).max(), "m")
    if plane[1] is not None:
        figure.suptitle(f"{plane[0]} = {plane[1] / metres:.3g} {unit}")
    for index, (label, image) in enumerate(images.items(), start=1):
        axes, values = figure.add_subplot(layout.rows, layout.columns, index), _magnitude(image)
        finite = np.append(values[np.isfinite(values)], [] if np.isfinite(values).any() else [0.0])
        low, high = finite.min(), finite.max()
        scale: dict[str, Any] = {}
        if image.values.ndim == 3:
            peaked = high > 30 * np.median(finite)
            scale = {"norm": LogNorm(max(low, high * 1e-4), high)} if peaked else {"vmin": 0}
        shown = axes.imshow(values, origin="lower", extent=extent / metres, aspect="auto", **scale)
        axes.set_box_aspect(layout.height / layout.width)
        for name, segments in lines.items():
            axes.add_collection(LineCollection(segments / metres, **_STYLES[name]), autolim=False)
        axes.set(
            title=label, xlabel=f"{image.axes[0]} ({unit})", ylabel=f"{image.axes[1]} ({unit})"
        )
        bar = axes.inset_axes((1 + 0.1 / layout.width, 0, 0.15 / layout.width, 1))
        figure.colorbar(shown, cax=bar)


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
    layout = _Layout.of(images)
    width = (layout.width + 1.6) * layout.columns
    height = (layout.height + 0.85) * layout.rows + 0.3 * (position is not None)
    plot(path, functools.partial(_draw, images, lines, (normal, position), layout), (width, height))
