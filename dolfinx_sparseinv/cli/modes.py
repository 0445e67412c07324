"""``sparseinv modes``."""

import argparse
from typing import Any

import numpy as np
from dolfinx import fem

from .._constants import EPSILON_0
from .._progress import Progress
from ..grid.functions import new_function
from ..io.tagged.meshdata import MeshData
from ..maxwell.analysis.resonance_results import Resonances
from ..maxwell.analysis.resonances import resonances
from ..maxwell.boundaries.metal import Metal
from . import output
from .common import Report, coefficient, load, table, volumes_among, volumes_by_name
from .slices import draw_slices
from .structure import solver_options

_MOST_PICTURES = 6

#: The options that make it more than a lossless cavity, and make degree 2 the default.
_BEYOND_CAVITIES = ["port", "absorbing", "impedance", "metal", "conductivity", "loss_tangent"]
_BEYOND_CAVITIES += ["layer", "passive_layer", "periodic", "polarization"]


def _finite(values: Any) -> list[float | None]:
    """Return numbers as JSON has them, where null stands for infinity."""
    return [value if np.isfinite(value) else None for value in values.tolist()]


def _numbers(data: MeshData, found: Resonances) -> dict[str, Any]:
    return {
        "frequencies": found.frequencies.tolist(),
        "quality": _finite(found.Q),
        "participation": {
            k: found.participation(cells).tolist() for k, cells in volumes_by_name(data).items()
        },
        "partial_quality": {name: _finite(each) for name, each in found.partial_Q.items()},
        "inductive_shares": {name: x.tolist() for name, x in found.inductive_shares.items()},
    }


def _text(found: Resonances, shares: dict[str, list[float]]) -> str:
    columns: dict[str, Any] = {"frequency (Hz)": found.frequencies.tolist()}
    qualities = {"Q": found.Q} if found.partial_Q else {}
    if len(found.partial_Q) > 1:
        qualities |= {f"Q of {name}": each for name, each in found.partial_Q.items()}
    columns |= {name: [f"{x:.5g}" for x in each] for name, each in qualities.items()}
    energies = [*(shares.items() if len(shares) > 1 else ()), *found.inductive_shares.items()]
    columns |= {f"share of {name}": [f"{x:.4g}" for x in each] for name, each in energies}
    numbers = range(1, len(found.frequencies) + 1)
    return table(("mode", *columns), *zip(numbers, *columns.values(), strict=True))


def _real_fields(found: Resonances) -> dict[str, fem.Function]:
    """Return the real and any imaginary parts, scaled to the relative permittivity."""
    fields = {}
    for mode in found.modes:
        values = mode.x.array * np.sqrt(EPSILON_0)
        for name, part in {mode.name: values.real, f"{mode.name}_imag": values.imag}.items():
            if name == mode.name or mode.function_space.mesh.comm.allreduce(int(part.any())):
                fields[name] = new_function(mode.function_space, name)
                fields[name].x.array[:] = part
    return fields


def run(arguments: argparse.Namespace, progress: Progress) -> Report:
    """Find the resonances, and write their fields if asked."""
    is_loaded = any(getattr(arguments, name) for name in _BEYOND_CAVITIES)
    degree = arguments.degree or 1 + is_loaded
    data = load(arguments, degree)
    for tag in volumes_among(data, [*arguments.pec, *(tag for tag, _ in arguments.metal)]):
        raise ValueError(f"{tag!r} is a volume, whose inside would resonate too; leave it unmeshed")
    options = solver_options(data, arguments, degree, rest_conducts=not arguments.pec)
    with output.folder(arguments.output) as scratch:
        progress.show("searching for modes")
        found = resonances(
            data.mesh, arguments.count, arguments.near, arguments.wavevector, **options
        )
        numbers = _numbers(data, found)
        if scratch is not None:
            progress.show(f"writing {arguments.output}")
            fields, relative = _real_fields(found), coefficient(data, arguments.material, 1.0)
            label = "|E|" if found.modes[0].ufl_shape else "Re E"
            pictured = {
                f"{label} of mode {k}, {output.with_prefix(frequency, 'Hz')}": fields[f"mode_{k}"]
                for k, frequency in enumerate(found.frequencies[:_MOST_PICTURES], start=1)
            }
            output.save(scratch, numbers, fields | {"material": relative})
            walls = [
                each.facets for each in options["boundaries"].values() if isinstance(each, Metal)
            ]
            walls += [options["pec"]] if "pec" in options else []
            draw_slices(scratch / "slice.png", pictured, relative, walls)
    text = _text(found, numbers["participation"])
    if "pec" in options and not arguments.pec and is_loaded:
        text += "\n\nThe rest of the boundary conducts perfectly; --pmc names a magnetic wall."
    return Report(numbers, text)
