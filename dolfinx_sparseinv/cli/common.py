"""What the subcommands share."""

import argparse
from collections.abc import Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

from .._types import Field
from ..io.meshdata import MeshData
from ..io.reading import read_mesh

#: CODATA 2022, in F/m and H/m.
EPSILON_0, MU_0 = 8.8541878188e-12, 1.25663706127e-6


class Report(NamedTuple):
    """A result for programs, and for people."""

    numbers: dict[str, Any]
    text: str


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


def load(arguments: argparse.Namespace) -> MeshData:
    """The mesh that the arguments name."""
    return read_mesh(
        arguments.mesh,
        MPI.COMM_WORLD,
        arguments.scale,
        tag_array=arguments.tag_array,
        facet_file=arguments.facet_file,
    )


def coefficient(data: MeshData, materials: Sequence[tuple[str, list[float]]], unit: float) -> Field:
    """The ``--material`` values times a unit, as a Function; 1 everywhere if there are none."""
    values: dict[int | str, Any] = {}
    for tag, entries in materials:
        if tag in values:
            raise ValueError(f"volume {tag!r} is given a material twice")
        values[tag] = unit * entries[0] if len(entries) == 1 else [unit * each for each in entries]
    return data.material(values or dict.fromkeys(data.sizes[3], unit))


def surface(data: MeshData, tag: str) -> Any:
    """The facets of a surface that has some."""
    if data.sizes[2].get(data.resolve(2, tag)) == 0:  # type: ignore[arg-type]
        raise ValueError(f"surface {tag!r} is empty: the file names it but gives it no facet")
    return data.facets(tag)
