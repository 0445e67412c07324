"""The boundaries of ``sparseinv solve``, from its flags."""

import argparse

import numpy as np

from .._types import Array
from ..io.tagged.meshdata import MeshData
from ..poisson.model.boundaries import Boundary, Floating, Flux, Interface, Potential
from .common import periodic_sides, surface, surface_number, volumes_among


def boundaries_of(
    data: MeshData, arguments: argparse.Namespace, unit: float
) -> tuple[dict[str, Boundary], list[str]]:
    """Return the boundaries by their tags as typed, and the names of the matrix's terminals.

    ``unit`` is that of the materials, by which the resistances are divided.
    """
    boundaries: dict[str, Boundary] = {}
    electrodes: dict[int | str, str] = {}
    periodic = periodic_sides(data, arguments)
    seams = [side for each in periodic.values() for side in (each.facets, each.opposite)]
    resistances = {surface_number(data, tag): value / unit for tag, value in arguments.interface}
    if len(resistances) < len(arguments.interface):
        raise ValueError("a surface is given two resistances")

    def facets(tag: str) -> Array:
        if seams and volumes_among(data, [tag]):  # a volume goes on through a periodic side
            return np.setdiff1d(surface(data, tag), np.hstack(seams))
        return surface(data, tag)

    def add_electrode(kind: type, tag: str, value: float) -> None:
        if (number := surface_number(data, tag)) in electrodes:
            raise ValueError(f"surface {tag!r} is given two boundary conditions")
        electrodes[number] = tag
        boundaries[tag] = kind(facets(tag), value, resistances.get(number, 0.0))

    for kind, assignments in ((Potential, arguments.potential), (Floating, arguments.floating)):
        for tag, value in assignments:
            add_electrode(kind, tag, value)
    terminals = [] if arguments.matrix is None else arguments.matrix.split(",")
    for tag in terminals:
        if surface_number(data, tag) not in electrodes:
            add_electrode(Potential, tag, 0.0)

    fed = [surface_number(data, tag) for tag, _ in arguments.flux]
    for number, (tag, value) in zip(fed, arguments.flux, strict=True):
        # Only an electrode with a contact resistance shares its surface.
        if fed.count(number) > 1 or (number in electrodes) != (number in resistances):
            raise ValueError(f"surface {tag!r} is given two boundary conditions")
        boundaries[f"flux on {tag}" if number in electrodes else tag] = Flux(facets(tag), value)
    for tag, _ in arguments.interface:
        if (number := surface_number(data, tag)) not in electrodes:
            boundaries[tag] = Interface(facets(tag), resistances[number])
    return boundaries | periodic, [electrodes[surface_number(data, tag)] for tag in terminals]
