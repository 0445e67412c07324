"""``sparseinv homogenize``."""

import argparse
import json

from .._progress import Progress
from ..linalg.matrices import PETScStack
from ..poisson.problem import PoissonProblem
from . import output, tolerance
from .common import Report, coefficient, load, periodic_sides, table


def run(arguments: argparse.Namespace, progress: Progress) -> Report:
    """Bound the effective tensor, and write the results if asked."""
    tolerance.check_limits(arguments)
    data = load(arguments, arguments.degree)
    material, sides = coefficient(data, arguments.material, 1.0), periodic_sides(data, arguments)
    axes = "xyz"[: data.mesh.geometry.dim]
    with output.folder(arguments.output) as scratch, PETScStack() as keep:
        problem = keep(PoissonProblem(data.mesh, material, sides, degree=arguments.degree))
        progress.show("solving for the bounds" if arguments.tolerance is None else "")
        found, shortfall = tolerance.best(problem.homogenize, arguments, arguments.tolerance)
        keep(found.problem)
        numbers = tolerance.numbers_of(found, data, "tensor", "tensor_bounds", not shortfall)
        if arguments.tolerance is None:
            del numbers["tolerance_met"]
        if scratch is not None:
            output.write_text(scratch / "results.json", json.dumps(numbers, indent=2) + "\n")
        if scratch is not None and arguments.tolerance is not None:
            labels = [2 * axis for axis in axes]
            tolerance.save(scratch, found, data.refined(found.lineage), arguments.scale, labels)

    titles = "effective tensor", "lower tensor", "upper tensor"
    parts = [
        table((title, *axes), *((axis, *row) for axis, row in zip(axes, tensor, strict=True)))
        for title, tensor in zip(
            titles, [numbers["tensor"], *numbers["tensor_bounds"]], strict=True
        )
    ]
    last = found.history[-1]
    heading = f"{last.cells} cells of degree {arguments.degree}; the relative gap is {last.gap:.2e}"
    return Report(numbers, "\n\n".join([heading, *parts, numbers["guarantee"]]), shortfall)
