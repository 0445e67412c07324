"""``sparseinv sweep``."""

import argparse
import io
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

import numpy as np

from .. import __version__
from .._progress import Progress, say
from .._types import Array
from ..io.touchstone import touchstone
from ..maxwell.analysis.sweep import Column, PortSweep
from ..maxwell.boundaries.port_signals import PortSignals
from ..maxwell.boundaries.wave_port import WavePort, modes_of
from . import output
from .common import Report, load, table
from .mode_pictures import draw_port_modes
from .structure import solver_options


def _ports(sweep: PortSweep, arguments: argparse.Namespace) -> list[dict[str, Any]]:
    """Describe each row of S: a lumped port, or one mode of a wave port."""
    ports, middle = [], [sweep.frequencies.mean()]
    for key, signals in sweep.wave.ports.items():
        number, mode = key if isinstance(key, tuple) else (key, 1)
        given = arguments.port[number - 1]
        if signals.mode is None:
            pairs = zip(given[0], signals.parts, strict=True)
            parts = [{"tag": tag, "direction": way, **part._asdict()} for (tag, way), part in pairs]
            ports.append({"resistance": signals.resistance, "parts": parts})
        else:
            found = {"tag": given.tag, "mode": mode, "kind": signals.mode.kind}
            found["cutoff"] = signals.mode.cutoff
            size = float(abs(signals.mode.impedance(middle)[0]))
            ports.append({"resistance": size, "parts": [], **found})
    return ports


def _port_tables(ports: list[dict[str, Any]], middle: float) -> str:
    numbered = list(enumerate(ports, start=1))
    lumped = [(k, *part.values()) for k, port in numbered for part in port["parts"]]
    modal = [
        (k, *(port[key] for key in ("tag", "mode", "kind", "cutoff", "resistance")))
        for k, port in numbered
        if "mode" in port
    ]
    headings = (
        ("direction", "length (m)", "width (m)", "resistance (ohm)"),
        ("mode", "kind", "cut-off (Hz)", f"impedance (ohm) at {middle:.4g} Hz"),
    )
    pairs = zip(headings, (lumped, modal), strict=True)
    return "\n\n".join(table(("port", "surface", *heads), *rows) for heads, rows in pairs if rows)


def _draw_modes(scratch: Path, sweep: PortSweep) -> None:
    model, modes = sweep.wave.simulation.model, {}
    for k, (name, number, is_listed, _, mode) in enumerate(sweep.references.channels, start=1):
        if is_listed and mode is not None:
            cutoff = f", cut-off {output.with_prefix(mode.cutoff, 'Hz')}" * (mode.cutoff > 0)
            title = f"port {k}: {mode.kind}{cutoff}"
            modes[title] = modes_of(cast(WavePort, model.parts[name]), model, name), number - 1
    if modes:
        draw_port_modes(scratch / "port_modes.png", modes)


def _decibels(S: Array) -> Array:
    return 20 * np.log10(np.maximum(np.abs(S), 1e-15))


def _signals(signals: list[PortSignals]) -> str:
    ports, text = dict(enumerate(signals, start=1)), io.StringIO()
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
    references, remarks = np.array(numbers["resistances"]), [f"sparseinv {__version__}"]
    if "impedance_real" in numbers:
        references = np.array(numbers["impedance_real"]) + 1j * np.array(numbers["impedance_imag"])
    kept = S
    if len(driven) < count:  # a file must be square, and zeros would pass for results
        kept, references = S[:, driven], references[..., driven]
        remarks.append(
            f"The reflection of number {driven[0] + 1} of {count} ports, the others matched"
        )
    output.write_text(
        scratch / f"sweep.s{kept.shape[1]}p", touchstone(frequencies, kept, references, remarks)
    )
    output.write_text(scratch / "results.json", json.dumps(numbers, indent=2) + "\n")

    def draw(figure: Any) -> None:
        hertz, unit = output.prefixed(frequencies.max(), "Hz")
        axes, levels = figure.add_subplot(), _decibels(S).reshape(len(S), -1)
        axes.plot(
            frequencies / hertz,
            levels,
            ".-" if len(S) < 30 else "-",
            label=names if len(names) > 1 else names[0],
        )
        axes.set(
            xlabel=f"frequency ({unit})", ylabel="|S| (dB)", ylim=(max(levels.min() - 2, -80), 2)
        )
        for number, line in enumerate(axes.lines):  # so that equal entries do not hide each other
            line.set_linestyle("-" if 2 * number < len(names) else (0, (4, 4)))
        axes.margins(x=0)
        axes.grid(alpha=0.3)
        figure.legend(loc="outside right upper")

    output.plot(scratch / "s_parameters.png", draw, (7.5, 4.2))


def run(arguments: argparse.Namespace, progress: Progress) -> Report:
    """Drive the ports, and write the results if asked."""
    if not arguments.port:
        raise ValueError("nothing drives the structure: give --port or --wave-port")
    data = load(arguments, degree := arguments.degree or 2)
    options = solver_options(data, arguments, degree)
    with output.folder(arguments.output) as scratch:
        progress.show("assembling")
        sweep = PortSweep(
            data.mesh, np.linspace(*arguments.band), checkpoint=arguments.checkpoint, **options
        )
        driven, ports = sweep.driven(arguments.drive), _ports(sweep, arguments)
        found = _port_tables(ports, sweep.frequencies.mean())
        progress.clear()
        # Before the run, which a misread port would waste.
        say(data.mesh.comm, found + "\n", sys.stderr if arguments.json else sys.stdout)
        if scratch is not None:
            _draw_modes(scratch, sweep)

        def drive(channels: list[int]) -> Iterator[Column]:
            for column in sweep.settled(channels, arguments.tolerance, arguments.max_time, None):
                if scratch is not None and column.driven < len(ports):
                    text = _signals(column.ports[: len(ports)])
                    output.write_text(scratch / f"signals_{column.driven + 1}.csv", text)
                yield column

        S = sweep.matrix(driven, drive, arguments.tolerance)
        numbers: dict[str, Any] = {
            "frequencies": sweep.frequencies.tolist(),
            "s_real": S.real.tolist(),
            "s_imag": S.imag.tolist(),
        }
        numbers |= {"resistances": [port["resistance"] for port in ports], "ports": ports}
        numbers |= {"driven": [k + 1 for k in driven]}
        if any("mode" in port for port in ports):
            Z = sweep.references.impedances[:, : len(ports)]
            numbers |= {"impedance_real": Z.real.tolist(), "impedance_imag": Z.imag.tolist()}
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
