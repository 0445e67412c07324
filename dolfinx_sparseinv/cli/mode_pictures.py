"""The picture ``port_modes.png``."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from ..maxwell.boundaries.wave_port import PortModes
from . import output

_MOST_PICTURES = 12

#: Arrows along the longer side of a picture.
_ARROWS = 18

#: A picture is framed around where E is above this part of its peak.
_FAINT = 0.02


class _Sketch(NamedTuple):
    """The corners of each facet in the port's own axes, the mean E there, and those axes' names."""

    corners: Array
    E: Array
    axes: list[str]


def _sketch(port: PortModes, number: int) -> _Sketch:
    """Return one mode as rank 0 needs it. Collective."""
    section, axes, axes_of_E, modes, _ = port
    weights = section.areas[is_owned := section.areas.any(axis=1)]
    E = np.einsum("fq,fqi->fi", weights / weights.sum(axis=1)[:, None], modes[number].E[is_owned])
    corners = (section.corners()[is_owned] + section.centre) @ axes.T
    corners, E = (np.concatenate(section.comm.gather(x) or [x]) for x in (corners, E @ axes_of_E.T))
    names = [
        ("-" if axis.sum() < 0 else "") + "xyz"[np.abs(axis).argmax()]
        if np.abs(axis).max() > 0.999
        else "along (" + ", ".join(f"{x:.2f}" for x in axis) + ")"
        for axis in axes
    ]
    return _Sketch(corners, E, names)


def _draw(axes: Any, sketch: _Sketch) -> None:
    from matplotlib.collections import PolyCollection

    metres, unit = output.prefixed(np.ptp(sketch.corners, axis=(0, 1)).max(), "m")
    corners, centres = sketch.corners / metres, sketch.corners.mean(axis=1) / metres
    sizes = np.linalg.norm(sketch.E, axis=1)
    axes.set_xlabel(f"{sketch.axes[0]} ({unit})")
    if len(sketch.axes) == 1:
        order = np.argsort(centres[:, 0])
        axes.plot(centres[order, 0], sketch.E[order, 0] / sizes.max())
        axes.set(ylabel="E over its peak", ylim=(-1.1, 1.1))
        return
    axes.add_collection(PolyCollection(corners, array=sizes, clim=(0, None), edgecolors="face"))
    strong = np.flatnonzero(sizes > _FAINT * sizes.max())
    low, high = corners[strong].min(axis=(0, 1)), corners[strong].max(axis=(0, 1))
    spacing = (high - low).max() / _ARROWS
    shown = strong[np.unique(np.floor(centres[strong] / spacing), axis=0, return_index=True)[1]]
    arrows = 0.8 * spacing * sketch.E[shown] / sizes[shown, None]
    style = {"color": "white", "pivot": "middle", "scale_units": "xy", "scale": 1}
    axes.quiver(*centres[shown].T, *arrows.T, angles="xy", **style)
    axes.set(
        ylabel=f"{sketch.axes[1]} ({unit})",
        aspect="equal",
        xlim=(low[0], high[0]),
        ylim=(low[1], high[1]),
    )


def draw_port_modes(path: Path, modes: Mapping[str, tuple[PortModes, int]]) -> None:
    """Draw the E of some modes, each given by its port and its number from 0, under a title."""
    sketches = {title: _sketch(*mode) for title, mode in list(modes.items())[:_MOST_PICTURES]}
    rows, columns = -(-len(sketches) // 3), min(len(sketches), 3)

    def draw(figure: Any) -> None:
        for index, (title, sketch) in enumerate(sketches.items(), start=1):
            _draw(figure.add_subplot(rows, columns, index, title=title), sketch)

    shapes = [np.ptp(each.corners, axis=(0, 1)) for each in sketches.values() if each.corners.size]
    height = max((x[1] / x[0] if len(x) > 1 else 0.6 for x in shapes), default=0.6)
    width = 4.2 / max(np.sqrt(height), 1)
    output.plot(path, draw, ((width + 0.7) * columns, (width * min(height, 4) + 0.9) * rows))
