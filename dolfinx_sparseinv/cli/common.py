"""What the subcommands share."""

import argparse
from collections.abc import Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

from .._types import Field
from ..io.reading import read_mesh
from ..io.tagged.meshdata import MeshData

#: CODATA 2022, in F/m and H/m.
EPSILON_0, MU_0 = 8.8541878188e-12, 1.25663706127e-6


class Report(NamedTuple):
    """A result for programs, and for people; and how it falls short of what was asked."""

    numbers: dict[str, Any]
    text: str
    shortfall: str = ""


def table(*rows: Sequence[Any]) -> str:
    """Aligned columns: the first to the left, the others to the right."""
    cells = [
        [f"{item:.7g}" if isinstance(item, float) else str(item) for item in row] for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in cells
    )


def load(arguments: argparse.Namespace, degree: int = 1) -> MeshData:
    """The mesh that the arguments name."""
    return read_mesh(
        arguments.mesh,
        MPI.COMM_WORLD,
        arguments.scale,
        tag_array=arguments.tag_array,
        facet_file=arguments.facet_file,
        curved=degree > 1,
        refine=arguments.refine,
    )


def coefficient(
    data: MeshData,
    materials: Sequence[tuple[str, list[float]]],
    unit: float,
    *,
    sparse: bool = False,
) -> Field:
    """Values times a unit, as a Function: 1 if there are none, or if ``sparse`` 0 where none is."""
    values: dict[int | str, Any] = {}
    for tag, entries in materials:
        if tag in values:
            raise ValueError(f"volume {tag!r} is given a material twice")
        if len(entries) == 2 and data.mesh.geometry.dim == 3:
            raise ValueError(f"the material of {tag!r} needs one number or three, not two")
        entries = entries[: data.mesh.geometry.dim]  # nothing flows across a plane
        values[tag] = unit * entries[0] if len(entries) == 1 else [unit * each for each in entries]
    if sparse:
        return data.material(values, otherwise=0.0)
    return data.material(values or dict.fromkeys(data.sizes[data.mesh.topology.dim], unit))


def surface_number(data: MeshData, tag: str) -> int | str:
    """Return the number or the word that a surface's tag stands for, however it is typed."""
    return data.resolve(data.mesh.topology.dim - 1, tag)


def surface(data: MeshData, tag: str) -> Any:
    """The facets of a surface that has some."""
    if data.sizes[data.mesh.topology.dim - 1].get(surface_number(data, tag)) == 0:  # type: ignore[arg-type]
        raise ValueError(f"surface {tag!r} is empty: the file names it but gives it no facet")
    return data.facets(tag)
