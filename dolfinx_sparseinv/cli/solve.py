"""``sparseinv solve``."""

import argparse
import functools
from typing import Any, NamedTuple

import numpy as np

from .._collective import format_point, warn
from .._constants import EPSILON_0
from .._progress import Progress
from .._types import Array
from ..grid.location import Location, checked_points
from ..grid.plane import bounding_box, simplex_of
from ..io.tagged.meshdata import MeshData
from ..linalg.matrices import PETScStack
from ..poisson.model.boundaries import Floating, Potential
from ..poisson.problem import PoissonProblem
from ..poisson.solution import PoissonSolution
from . import output, tolerance
from .common import (
    Report,
    coefficient,
    load,
    table,
    volumes_by_name,
)
from .conditions import boundaries_of
from .slices import draw_slices


class _Words(NamedTuple):
    current: str
    current_unit: str
    flux: str
    flux_unit: str
    conductance: str
    conductance_unit: str
    potential: str = "potential (V)"
    per_depth: str = ""


_CONDUCTION = _Words("current", "A", "current_density", "A/m²", "conductance", "S")
_ELECTROSTATICS = _Words("charge", "C", "displacement", "C/m²", "capacitance", "F")
_OTHER_WORDS = {
    "heat": _Words("heat flow", "W", "heat_flux", "W/m²", "conductance", "W/K", "temperature"),
    "groundwater": _Words(
        "discharge", "m³/s", "darcy_flux", "m/s", "conductance", "m²/s", "head (m)"
    ),
}


def _text(numbers: dict[str, Any], terminals: list[str], words: _Words, heading: str) -> str:
    rows = [
        (name, numbers["potentials"][name], current)
        for name, current in numbers["currents"].items()
    ]
    current = f"{words.current} ({words.current_unit}{words.per_depth})"
    parts = [heading, table(("surface", words.potential, current), *rows)]
    unit = f"({words.conductance_unit}{words.per_depth})"
    totals = []
    if "energy" in numbers:
        totals.append((f"energy (J{words.per_depth})", numbers["energy"]))
    elif words.current_unit == "A":  # for heat or water it is no power
        totals.append((f"power (W{words.per_depth})", numbers["power"]))
    if words.conductance in numbers:
        totals.append((f"{words.conductance} {unit}", numbers[words.conductance]))
    if "bounds" in numbers:
        totals += zip(
            (f"lower bound {unit}", f"upper bound {unit}"), numbers["bounds"], strict=True
        )
    parts.append(table(*totals))
    if len(shares := numbers["participation"]) > 1:
        whole = {"A": "power", "C": "energy"}.get(words.current_unit, "resistance")
        parts.append(table(("part", f"share of the {whole} (not guaranteed)"), *shares.items()))
    elif terminals and not shares:
        parts.append(
            "For the fields and the shares of their energy, give a terminal a --potential."
        )
    if probes := numbers.get("probes"):
        label = f"{words.flux.replace('_', ' ')} ({words.flux_unit})"
        rows = [
            (format_point(p["point"]), p["potential"], format_point(p[words.flux])) for p in probes
        ]
        parts.append(table(("point (m)", words.potential, label), *rows))
    matrices = {f"{words.conductance} matrix": numbers.get("matrix", [])}
    matrices |= zip(
        ("lower bounds", "upper bounds"), numbers.get("matrix_bounds", ()), strict=False
    )
    for title, matrix in matrices.items() if terminals else ():
        lines = [(name, *row) for name, row in zip(terminals, matrix, strict=True)]
        parts.append(table((f"{title} {unit}", *terminals), *lines))
    parts += [numbers["guarantee"]] if "guarantee" in numbers else []
    return "\n\n".join(filter(None, parts))


def _numbers(
    solution: PoissonSolution, arguments: argparse.Namespace, words: _Words
) -> dict[str, Any]:
    numbers: dict[str, Any] = {
        "currents": solution.currents,
        "potentials": solution.potentials,
        "power": solution.power,
        "iterations": solution.iterations,
    }
    if arguments.axisymmetric:
        numbers["axisymmetric"] = True
    if words.per_depth:
        numbers["per_unit_depth"] = True
    if arguments.capacitance:
        numbers["energy"] = solution.power / 2
    return numbers


def _participation(solution: PoissonSolution, data: MeshData) -> dict[str, float]:
    """Return the shares of the volumes, the interfaces and the contacts, by their names."""
    if not solution.power:
        return {}
    volumes = volumes_by_name(data)
    if len(volumes) == 1:
        powers = dict.fromkeys(volumes, solution.power - sum(solution.contact_powers.values()))
    else:
        powers = {name: solution.power_in(cells) for name, cells in volumes.items()}
    for name, power in solution.contact_powers.items():
        powers[f"surface {name}" if name in volumes else name] = power
    return {name: power / solution.power for name, power in powers.items()}


def _probe_points(data: MeshData, arguments: argparse.Namespace) -> Array:
    """Return the points of ``--probe``. One outside the mesh is refused before any work."""
    points = np.vstack([checked_points(data.mesh, each, "--probe") for each in arguments.probe])
    found = Location(data.mesh, points, snap=True).found
    if not found.all():
        low, high = bounding_box(data.mesh.comm, data.mesh.geometry.x)
        raise ValueError(
            f"--probe {format_point(arguments.probe[found.argmin()])} is outside the mesh, "
            "which reaches "
            f"from {format_point(low)} to {format_point(high)} metres"
        )
    return points


def _probes(solution: PoissonSolution, points: Array, words: _Words) -> list[dict[str, Any]]:
    potentials, fluxes = solution.potential_at(points), solution.flux_at(points)
    return [
        {"point": point[: len(flux)].tolist(), "potential": float(value), words.flux: flux.tolist()}
        for point, value, flux in zip(points, potentials, fluxes, strict=True)
    ]


def run(arguments: argparse.Namespace, progress: Progress) -> Report:
    """Solve, and write the results if asked."""
    if not (arguments.potential or arguments.floating or arguments.flux or arguments.matrix):
        raise ValueError("nothing drives the problem: give --potential, --floating or --flux")
    refines = arguments.tolerance is not None
    tolerance.check_limits(arguments)
    data = load(arguments, degree := arguments.degree or 1 + refines)
    words = _ELECTROSTATICS if arguments.capacitance else _CONDUCTION
    words, cell = _OTHER_WORDS.get(arguments.physics, words), simplex_of(data.mesh)
    words = words._replace(per_depth="/m" if cell.dim == 2 and not arguments.axisymmetric else "")
    unit = EPSILON_0 if arguments.capacitance else 1.0
    boundaries, terminals = boundaries_of(data, arguments, unit)
    conductors = [k for k, each in boundaries.items() if isinstance(each, Potential | Floating)]
    material = coefficient(data, arguments.material, unit, conductors=conductors)

    points = _probe_points(data, arguments) if arguments.probe else None
    progress.show("assembling")
    with output.folder(arguments.output) as scratch, PETScStack() as keep:
        options = {
            "formulation": arguments.formulation,
            "method": arguments.method,
            "degree": degree,
            "axisymmetric": arguments.axisymmetric,
        }
        problem, shortfall = keep(PoissonProblem(data.mesh, material, boundaries, **options)), ""
        if refines:
            progress.show("")
            regions = list(volumes_by_name(data).values())
            has_shares = len(regions) > 1 or arguments.interface
            refine = functools.partial(
                problem.refine_until, regions=regions if has_shares else None
            )
            found, shortfall = tolerance.best(
                refine, arguments, arguments.tolerance, terminals or None
            )
            problem, data = keep(found.problem), data.refined(found.lineage)
        count = data.mesh.topology.index_map(cell.dim).size_global
        progress.show("solving")
        numbers = _numbers(solution := problem.solve(), arguments, words)
        numbers["participation"] = _participation(solution, data)
        if (scratch is not None or points is not None) and terminals and not solution.power:
            warn("the fields are zero: --matrix drives nothing. Give an electrode a --potential")
        if points is not None:
            numbers["probes"] = _probes(solution, points, words)
        levels = {value.value for value in boundaries.values() if isinstance(value, Potential)}
        if len(levels) == 2 and not any(value for _, value in arguments.floating + arguments.flux):
            numbers[words.conductance] = solution.power / (max(levels) - min(levels)) ** 2
        if refines:
            keys = ("matrix", "matrix_bounds") if terminals else (words.conductance, "bounds")
            numbers |= tolerance.numbers_of(found, data, *keys, not shortfall)
            numbers[cell.plural] = count
        elif terminals:
            progress.show(f"solving for the {words.conductance} matrix")
            numbers["matrix"] = problem.conductance_matrix(terminals).tolist()
        if arguments.bounds and "bounds" not in numbers:
            progress.show("solving for the bounds")
            numbers["bounds"] = list(problem.bounds())
            numbers["guarantee"] = tolerance.guarantee(data)
        if scratch is not None:
            progress.show(f"writing {arguments.output}")
            fields = {"potential": solution.potential, words.flux: solution.flux}
            fields["material"] = coefficient(data, arguments.material, 1.0, conductors=conductors)
            if refines:
                fields["indicator"] = found.indicators
                labels = [f"{x}: {words.conductance}" for x in terminals] or [words.conductance]
                per = words.conductance_unit + words.per_depth
                tolerance.save(scratch, found, data, arguments.scale, labels, per)
            label = f"{words.flux.replace('_', ' ')} ({words.flux_unit})"
            pictured = {words.potential: solution.potential, label: solution.flux}
            output.save(scratch, numbers, fields)
            held = problem.boundaries.values()
            electrodes = [each.facets for each in held if isinstance(each, Potential | Floating)]
            draw_slices(scratch / "slice.png", pictured, fields["material"], electrodes)

    heading = f"{count} {cell.plural}, formulation {arguments.formulation}"
    heading += f"{' of degree 2' if degree > 1 else ''}, {solution.iterations} iterations"
    if cell.dim == 2:
        heading += "; results are "
        heading += (
            "for the whole body of revolution" if arguments.axisymmetric else "per unit depth"
        )
    return Report(numbers, _text(numbers, terminals, words, heading), shortfall)
