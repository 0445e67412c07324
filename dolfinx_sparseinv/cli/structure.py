"""The walls, the ports and the media that ``sweep`` and ``modes`` share."""

import argparse
from typing import Any

import numpy as np

from .._constants import EPSILON_0, MU_0
from ..io.tagged.meshdata import MeshData
from ..maxwell.boundaries.impedance import Impedance
from ..maxwell.boundaries.metal import Metal
from ..maxwell.boundaries.port import Port
from ..maxwell.boundaries.wave_port import WavePort
from ..maxwell.media.layer import AbsorbingLayer
from ..maxwell.media.loss_tangent import LossTangent
from .common import Surfaces, coefficient, periodic_sides, surface_number
from .values import WavePortFlag


def _walls(data: MeshData, arguments: argparse.Namespace, *, rest_conducts: bool) -> dict[str, Any]:
    """Return the solver's ``boundaries``, in which the ports have their numbers, and its walls."""
    tags = [*arguments.pec, *arguments.absorbing, *(t for pair in arguments.periodic for t in pair)]
    tags += [tag for tag, _ in arguments.impedance + arguments.metal]
    for port in arguments.port:
        tags += [port.tag] if isinstance(port, WavePortFlag) else [tag for tag, _ in port[0]]
    facets, boundaries = Surfaces(data, tags, arguments.pmc), dict[Any, Any]()
    for number, port in enumerate(arguments.port, start=1):
        if isinstance(port, WavePortFlag):
            boundaries[number] = WavePort(facets(port.tag), port.direction, port.modes)
        else:
            parts, ohms = port
            boundaries[number] = Port([facets(t) for t, _ in parts], [w for _, w in parts], ohms)
    sheets = [(tag, Impedance(facets(tag), *elements)) for tag, elements in arguments.impedance]
    for tag, sheet in [*sheets, *((tag, Metal(facets(tag), s)) for tag, s in arguments.metal)]:
        if boundaries.setdefault(tag, sheet) is not sheet:
            raise ValueError(f"surface {tag!r} is given two impedances")

    walls = {"pec": arguments.pec, "absorbing": arguments.absorbing}
    has_rest = all(surface_number(data, tag) != "boundary" for tag in tags + arguments.pmc)
    if rest_conducts and has_rest and data.mesh.comm.allreduce(len(facets("boundary"))):
        walls["pec"] = ["boundary"]
    boundaries |= periodic_sides(data, arguments)
    return {"boundaries": boundaries} | {k: facets.joined(x) for k, x in walls.items() if x}


def _media(data: MeshData, arguments: argparse.Namespace) -> dict[str, Any]:
    losses, numbers = {}, set()
    for tag, tangent in arguments.loss_tangent:
        if (number := data.resolve(data.mesh.topology.dim, tag)) in numbers:
            raise ValueError(f"volume {tag!r} is given two loss tangents")
        numbers.add(number)
        losses[tag] = LossTangent(data.cells(tag), tangent)
    options: dict[str, Any] = {"media": losses}
    if arguments.conductivity:
        options["conductivity"] = coefficient(data, arguments.conductivity, 1.0, sparse=True)
    if arguments.layer and arguments.passive_layer:
        raise ValueError("give all volumes of the layer as --layer, or all as --passive-layer")
    if tags := arguments.layer or arguments.passive_layer:
        cells = np.concatenate([data.cells(tag) for tag in tags])
        options["layer"] = AbsorbingLayer(cells, passive=not arguments.layer)
    return options


def solver_options(
    data: MeshData, arguments: argparse.Namespace, degree: int, *, rest_conducts: bool = False
) -> dict[str, Any]:
    """Return those of `MaxwellSolver`, in SI units. The unnamed boundary may conduct."""
    return {
        **_walls(data, arguments, rest_conducts=rest_conducts),
        "permittivity": coefficient(data, arguments.material, EPSILON_0, conductors=arguments.pec),
        "permeability": MU_0,
        **_media(data, arguments),
        "degree": degree,
        "method": arguments.method,
        "polarization": arguments.polarization or "in-plane",
        "edge_correction": arguments.edge_correction,
    }
