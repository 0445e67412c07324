"""``sparseinv solve --tolerance``."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from .._collective import warn
from ..io.msh import can_write, write_msh
from ..io.tagged.meshdata import MeshData
from ..poisson.accuracy.refinement import Refinement, ToleranceError
from ..poisson.problem import PoissonProblem
from . import output

GUARANTEE = (
    "The bounds are guaranteed for the geometry of the mesh as given, not for its CAD model."
)
_STRAIGHTENED = (
    "The bounds are guaranteed for the mesh with its curved cells straightened, not for the mesh "
    "as given, nor for its CAD model."
)


def refine(
    problem: PoissonProblem, arguments: argparse.Namespace, terminals: list[str]
) -> tuple[Refinement, str]:
    """The best bounds, and why they miss the tolerance if they do."""
    try:
        found = problem.refine_until(
            arguments.tolerance, terminals or None, arguments.max_cells, progress=True
        )
    except ToleranceError as error:
        return error.result, str(error).replace("max_cells", "--max-cells")
    return found, ""


def guarantee(data: MeshData) -> str:
    """Return the sentence that says which geometry the bounds on this mesh hold for."""
    return _STRAIGHTENED if data.is_straightened else GUARANTEE


def numbers_of(found: Refinement, data: MeshData, name: str, *, is_met: bool) -> dict[str, Any]:
    """Return the JSON keys of a refinement. The named value is the middle of its bounds."""
    bounds, is_matrix = np.array([found.lower, found.upper]), np.ndim(found.lower) > 0
    return {
        "matrix" if is_matrix else name: bounds.mean(axis=0).tolist(),
        "matrix_bounds" if is_matrix else "bounds": bounds.tolist(),
        "tolerance_met": is_met,
        "guarantee": guarantee(data),
        "passes": [
            {"cells": each.cells, "bounds": np.array(each[1:]).tolist()} for each in found.history
        ],
    }


def save(scratch: Path, found: Refinement, data: MeshData, scale: float, labels: list[str]) -> None:
    """Write ``mesh.msh`` and ``bounds.png``, which shows the diagonal entries with these labels."""
    if can_write(data):
        write_msh(scratch / "mesh.msh", data, scale)
    else:
        warn("mesh.msh is not written: the cells' degree is above 3")

    def draw(figure: Any) -> None:
        cells = [each.cells for each in found.history]
        *panels, gaps = figure.subplots(1, len(labels) + 1)
        for k, (axes, label) in enumerate(zip(panels, labels, strict=True)):
            lower, upper = np.transpose(
                [[np.atleast_2d(side)[k, k] for side in each[1:]] for each in found.history]
            )
            axes.fill_between(cells, lower, upper, alpha=0.25)
            axes.semilogx(cells, upper, "v-", cells, lower, "^-", color="tab:blue")
            axes.set_xlabel("cells")
            axes.set_title(label, parse_math=False)  # it has the name of a tag
        gaps.plot(cells, [each.gap or np.nan for each in found.history], "o-")
        gaps.set(xscale="log", xlabel="cells", title="relative gap")
        gaps.set_yscale("log" if found.history[0].gap else "linear")

    output.plot(scratch / "bounds.png", draw, (4.2 * (len(labels) + 1), 3.8))
