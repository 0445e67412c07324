"""The ``--tolerance`` of ``solve`` and ``homogenize``."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._collective import warn
from ..io.msh import can_write, write_msh
from ..io.tagged.meshdata import MeshData
from ..poisson.accuracy.refinement import Refinement, ToleranceError
from . import output

GUARANTEE = (
    "The bounds are guaranteed for the geometry of the mesh as given, not for its CAD model."
)
_STRAIGHTENED = (
    "The bounds are guaranteed for the mesh with its curved cells straightened, not for the mesh "
    "as given, nor for its CAD model."
)


def check_limits(arguments: argparse.Namespace) -> None:
    """Refuse a limit on a refinement that is not asked for."""
    if arguments.max_cells is not None and arguments.tolerance is None:
        raise ValueError("--max-cells needs --tolerance")


def best(
    refine: Callable[..., Refinement], arguments: argparse.Namespace, *given: Any
) -> tuple[Refinement, str]:
    """Return the best bounds that a problem's method finds, and why they miss any tolerance."""
    try:
        found = refine(*given, max_cells=arguments.max_cells, progress=True)
    except ToleranceError as error:
        return error.result, str(error).replace("max_cells", "--max-cells")
    return found, ""


def guarantee(data: MeshData) -> str:
    """Return the sentence that says which geometry the bounds on this mesh hold for."""
    return _STRAIGHTENED if data.is_straightened else GUARANTEE


def numbers_of(
    found: Refinement, data: MeshData, value_key: str, bounds_key: str, is_met: bool
) -> dict[str, Any]:
    """Return the JSON keys of a refinement. The value is the middle of its bounds."""
    bounds = np.array([found.lower, found.upper])
    return {
        value_key: bounds.mean(axis=0).tolist(),
        bounds_key: bounds.tolist(),
        "tolerance_met": is_met,
        "guarantee": guarantee(data),
        "passes": [
            {"cells": each.cells, "bounds": np.array(each[1:]).tolist()} for each in found.history
        ],
    }


def save(
    scratch: Path,
    found: Refinement,
    data: MeshData,
    scale: float,
    labels: list[str],
    unit: str = "",
) -> None:
    """Write ``mesh.msh`` and ``bounds.png``, which shows the diagonal entries with these labels."""
    if can_write(data):
        write_msh(scratch / "mesh.msh", data, scale)
    else:
        warn("mesh.msh is not written: the cells' degree is above 3")

    def draw(figure: Any) -> None:
        cells, counted = [each.cells for each in found.history], "cells"
        if cells[0] == cells[-1]:  # only the linear solver was tightened
            cells, counted = list(range(1, len(cells) + 1)), "pass"
        *panels, gaps = figure.subplots(1, len(labels) + 1)
        for k, (axes, label) in enumerate(zip(panels, labels, strict=True)):
            lower, upper = np.transpose(
                [[np.atleast_2d(side)[k, k] for side in each[1:]] for each in found.history]
            )
            if unit:  # a prefix on m² would be squared too
                size, name = (1.0, unit) if "²" in unit else output.prefixed(upper[-1], unit)
                lower, upper, label = lower / size, upper / size, f"{label} ({name})"
            axes.fill_between(cells, lower, upper, alpha=0.25)
            axes.plot(cells, upper, "v-", cells, lower, "^-", color="tab:blue")
            axes.legend(axes.lines, ["upper bound", "lower bound"])
            axes.ticklabel_format(axis="y", useOffset=False)
            axes.set_title(label, parse_math=False)  # it has the name of a tag
        gaps.plot(cells, [each.gap or np.nan for each in found.history], "o-")
        gaps.set_title("relative gap")
        for axes in figure.axes:
            axes.set(xscale="log" if cells[-1] > 30 * cells[0] else "linear", xlabel=counted)
            if axes.get_xscale() == "linear":
                axes.locator_params(axis="x", integer=True, nbins=5)
        gaps.set_yscale("log" if found.history[0].gap else "linear")

    output.plot(scratch / "bounds.png", draw, (4.2 * (len(labels) + 1), 3.8))
