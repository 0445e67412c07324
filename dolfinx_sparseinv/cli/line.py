"""``sparseinv line``."""

import argparse
import json

import numpy as np

from .._progress import Progress
from ..poisson.line import bounded_line
from . import output
from .common import Report, Surfaces, coefficient, load, table
from .tolerance import guarantee


def run(arguments: argparse.Namespace, progress: Progress) -> Report:
    """Bound the line's impedance, and write the numbers if asked."""
    data = load(arguments, degree=2)
    facets = Surfaces(data, arguments.signal + arguments.ground, arguments.pmc)
    if len(signals := {tag: facets(tag) for tag in arguments.signal}) < len(arguments.signal):
        raise ValueError("a surface is given as a signal twice")
    conductors = arguments.signal + arguments.ground
    materials = coefficient(data, arguments.material, 1.0, conductors=conductors), 1.0
    with output.folder(arguments.output) as scratch:
        progress.show("")
        line, shortfall = bounded_line(
            data.mesh,
            signals,
            facets.joined(arguments.ground),
            *materials,
            arguments.tolerance,
            max_cells=arguments.max_cells,
        )
        names = (
            "impedance",
            "impedance_bounds",
            "effective_permittivity",
            "inductance",
            "capacitance",
        )
        numbers = {name: np.array(getattr(line, name)).tolist() for name in names}
        numbers |= {"tolerance_met": not shortfall, "guarantee": guarantee(data)}
        if scratch is not None:
            output.write_text(scratch / "results.json", json.dumps(numbers, indent=2) + "\n")

    results = {
        "impedance (ohm)": line.impedance,
        "lower bound (ohm)": line.impedance_bounds.lower,
        "upper bound (ohm)": line.impedance_bounds.upper,
        "inductance (H/m)": line.inductance,
        "capacitance (F/m)": line.capacitance,
    }
    if len(signals) == 1:
        parts = [table(*results.items(), ("effective permittivity", line.effective_permittivity))]
    else:
        parts = [
            table(
                (title, *signals), *((tag, *row) for tag, row in zip(signals, matrix, strict=True))
            )
            for title, matrix in results.items()
        ]
        parts.append(
            table(("mode", "effective permittivity"), *enumerate(line.effective_permittivity, 1))
        )
    text = "\n\n".join([*parts, guarantee(data)])
    return Report(numbers, text, shortfall.replace("max_cells", "--max-cells"))
