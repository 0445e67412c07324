"""``sparseinv sweep``."""

import argparse
import io
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from .._progress import Progress, say
from .._types import Array
from ..io.tagged.meshdata import MeshData
from ..io.touchstone import touchstone
from ..maxwell.analysis.sweep import Column, PortSweep
from ..maxwell.boundaries.impedance import Impedance
from ..maxwell.boundaries.port import Port
from ..maxwell.media.layer import AbsorbingLayer
from . import output
from .common import EPSILON_0, MU_0, Report, coefficient, load, surface, surface_number, table


def _surfaces(data: MeshData, arguments: argparse.Namespace) -> dict[str, Any]:
    """The solver's arguments. The word ``boundary`` stands for what nothing else names."""
    boundaries: dict[Any, Any] = {}
    for number, (parts, ohms) in enumerate(arguments.port, start=1):
        boundaries[number] = Port(
            [surface(data, tag) for tag, _ in parts], [way for _, way in parts], ohms
        )
    tags = (
        [tag for parts, _ in arguments.port for tag, _ in parts]
        + arguments.pec
        + arguments.absorbing
    )
    tags += [tag for tag, _ in arguments.impedance]
    named = [surface(data, tag) for tag in tags if surface_number(data, tag) != "boundary"]

    def facets(tag: str) -> Array:
        found = surface(data, tag)
        return (
            np.setdiff1d(found, np.concatenate(named))
            if surface_number(data, tag) == "boundary"
            else found
        )

    for tag, elements in arguments.impedance:
        if tag in boundaries:
            raise ValueError(f"surface {tag!r} is given two impedances")
        boundaries[tag] = Impedance(facets(tag), *elements)
    walls = {"pec": arguments.pec, "absorbing": arguments.absorbing}
    return {"boundaries": boundaries} | {
        name: np.concatenate(list(map(facets, given))) for name, given in walls.items() if given
    }


def _parts(sweep: PortSweep, arguments: argparse.Namespace) -> list[dict[str, Any]]:
    return [
        {
            "resistance": port.resistance,
            "parts": [
                {"tag": tag, "direction": way, **part._asdict()}
                for (tag, way), part in zip(given, port.parts, strict=True)
            ],
        }
        for (given, _), port in zip(arguments.port, sweep.wave.ports.values(), strict=True)
    ]


def _decibels(S: Array) -> Array:
    return 20 * np.log10(np.maximum(np.abs(S), 1e-15))


def _signals(column: Column) -> str:
    ports, text = dict(enumerate(column.ports, start=1)), io.StringIO()
    kinds = {"incident": "V", "voltage": "V", "current": "A"}
    columns = {
        f"{kind} {k} ({unit})": getattr(port, kind)
        for k, port in ports.items()
        for kind, unit in kinds.items()
    }
    rows = np.column_stack([ports[1].times, *columns.values()])
    np.savetxt(text, rows, "%.9e", ",", header=",".join(["time (s)", *columns]), comments="")
    return text.getvalue()


def _save(
    scratch: Path, numbers: dict[str, Any], S: Array, driven: list[int], names: list[str]
) -> None:
    frequencies, count = np.array(numbers["frequencies"]), S.shape[1]
    resistances, remarks = numbers["resistances"], [f"sparseinv {__version__}"]
    kept = S
    if len(driven) < count:  # a file must be square, and zeros would pass for results
        kept, resistances = S[:, driven], [resistances[driven[0]]]
        remarks.append(
            f"The reflection of number {driven[0] + 1} of {count} ports, the others matched"
        )
    output.write_text(
        scratch / f"sweep.s{kept.shape[1]}p", touchstone(frequencies, kept, resistances, remarks)
    )
    output.write_text(scratch / "results.json", json.dumps(numbers, indent=2) + "\n")

    def draw(figure: Any) -> None:
        axes, levels = figure.add_subplot(), _decibels(S).reshape(len(S), -1)
        axes.plot(
            frequencies / 1e9,
            levels,
            ".-" if len(S) < 30 else "-",
            label=names if len(names) > 1 else names[0],
        )
        axes.set(xlabel="frequency (GHz)", ylabel="|S| (dB)", ylim=(max(levels.min() - 2, -80), 2))
        axes.grid(alpha=0.3)
        figure.legend(loc="outside right upper")

    output.plot(scratch / "s_parameters.png", draw, (7.5, 4.2))


def run(arguments: argparse.Namespace, progress: Progress) -> Report:
    """Drive the ports, and write the results if asked."""
    if not arguments.port:
        raise ValueError("nothing drives the structure: give --port")
    data = load(arguments, degree := arguments.degree or 2)
    options = _surfaces(data, arguments) | {"degree": degree, "method": arguments.method}
    options |= {
        "permittivity": coefficient(data, arguments.material, EPSILON_0),
        "permeability": MU_0,
        "edge_correction": arguments.edge_correction,
    }
    if arguments.conductivity:
        options["conductivity"] = coefficient(data, arguments.conductivity, 1.0, sparse=True)
    if arguments.layer and arguments.passive_layer:
        raise ValueError("give all volumes of the layer as --layer, or all as --passive-layer")
    if tags := arguments.layer or arguments.passive_layer:
        cells = np.concatenate([data.cells(tag) for tag in tags])
        options["layer"] = AbsorbingLayer(cells, passive=not arguments.layer)
    with output.folder(arguments.output) as scratch:
        progress.show("assembling")
        sweep = PortSweep(
            data.mesh, np.linspace(*arguments.band), checkpoint=arguments.checkpoint, **options
        )
        driven, ports, columns = sweep.driven(arguments.drive), _parts(sweep, arguments), []
        found = table(
            ("port", "surface", "direction", "length (m)", "width (m)", "resistance (ohm)"),
            *(
                (k, *part.values())
                for k, port in enumerate(ports, start=1)
                for part in port["parts"]
            ),
        )
        progress.clear()
        # Before the run, which a misread port would waste.
        say(data.mesh.comm, found + "\n", sys.stderr if arguments.json else sys.stdout)
        for column in sweep.settled(driven, arguments.tolerance, arguments.max_time, None):
            columns.append(column)
            if scratch is not None:
                output.write_text(scratch / f"signals_{column.driven + 1}.csv", _signals(column))
        S = sweep.matrix(columns)
        numbers: dict[str, Any] = {
            "frequencies": sweep.frequencies.tolist(),
            "s_real": S.real.tolist(),
            "s_imag": S.imag.tolist(),
        }
        numbers |= {"resistances": [port["resistance"] for port in ports], "ports": ports}
        numbers |= {"driven": [k + 1 for k in driven]}
        if data.mesh.topology.dim == 2:
            numbers["per_unit_depth"] = True
        comma = "," if len(ports) > 9 else ""
        names = [f"S{i + 1}{comma}{j + 1}" for i in range(len(ports)) for j in driven]
        if scratch is not None:
            _save(scratch, numbers, S, driven, names)
    headings = [f"{name} ({unit})" for name in names for unit in ("dB", "deg")]
    values = np.stack([_decibels(S), np.angle(S, deg=True)], axis=3).reshape(len(S), -1)
    rows = [
        (f"{f:.6g}", *(f"{x:.2f}" for x in row))
        for f, row in zip(sweep.frequencies, values, strict=True)
    ]
    return Report(numbers, table(("frequency (Hz)", *headings), *rows))
