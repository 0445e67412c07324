"""What the subcommands share."""

import argparse
from collections.abc import Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from .._collective import global_any
from .._types import Array, Field
from ..grid.periodic import Periodic
from ..io.reading import read_mesh
from ..io.tagged.meshdata import MeshData
from ..mass.materials import checked_material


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
    conductors: Sequence[str] = (),
) -> Field:
    """Values times a unit, as a Function: 1 if there are none, or if ``sparse`` 0 where none is.

    A volume among the tags of the ``conductors`` needs none, since it has no field inside.
    """
    values: dict[int | str, Any] = {}
    for tag, entries in materials:
        if tag in values:
            raise ValueError(f"volume {tag!r} is given a material twice")
        count, dim = len(entries), data.mesh.geometry.dim
        if count in (2, 4) and dim == 3:
            raise ValueError(
                f"the material of {tag!r} needs one number or three, or nine for a tensor"
            )
        given = np.reshape(entries, {1: (), 4: (2, 2), 9: (3, 3)}.get(count, -1))
        given = given[(slice(dim),) * given.ndim]  # nothing flows across a plane
        values[tag] = unit * checked_material(data.mesh, given, f"the material of volume {tag!r}")
    if sparse:
        return data.material(values, otherwise=0.0)
    dim = data.mesh.topology.dim
    given_cells = np.concatenate([np.empty(0, dtype=int), *map(data.cells, values)])
    for tag in volumes_among(data, conductors) if values else ():
        if not global_any(data.mesh.comm, np.isin(data.cells(tag), given_cells)):
            values[data.resolve(dim, tag)] = max(values.values(), key=np.max)
    return data.material(values or dict.fromkeys(data.sizes[dim], unit))


def surface_number(data: MeshData, tag: str) -> int | str:
    """Return the number or the word that a surface's tag stands for, however it is typed."""
    return data.resolve(data.mesh.topology.dim - 1, tag)


def volumes_among(data: MeshData, tags: Sequence[str]) -> list[str]:
    """Return those of some surfaces' tags that name a volume, and so all facets around it."""
    return [tag for tag in tags if str(surface_number(data, tag)).startswith("volume")]


def volumes_by_name(data: MeshData) -> dict[str, Array]:
    """Return the cells of each volume that has some, by its name or else its number."""
    dim = data.mesh.topology.dim
    return {data.name(dim, k) or str(k): data.cells(k) for k, n in data.sizes[dim].items() if n}


def surface(data: MeshData, tag: str) -> Any:
    """The facets of a surface that has some."""
    if data.sizes[data.mesh.topology.dim - 1].get(surface_number(data, tag)) == 0:  # type: ignore[arg-type]
        raise ValueError(f"surface {tag!r} is empty: the file names it but gives it no facet")
    return data.facets(tag)


def periodic_sides(data: MeshData, arguments: argparse.Namespace) -> dict[str, Periodic]:
    """Return those of ``--periodic``, by their tags as typed."""
    return {
        f"{first},{second}": Periodic(surface(data, first), surface(data, second))
        for first, second in arguments.periodic
    }


class Surfaces:
    """Gives the facets of a tag. The word ``boundary`` stands for what no other tag names.

    Args:
        data: The mesh.
        tags: All that are given a condition.
        magnetic: Those that are to have none, and so be magnetic walls.
    """

    def __init__(self, data: MeshData, tags: Sequence[str], magnetic: Sequence[str]) -> None:
        def named(tags: Sequence[str]) -> Array:
            found = [surface(data, tag) for tag in tags if surface_number(data, tag) != "boundary"]
            return np.concatenate([np.empty(0, dtype=np.int32), *found])

        self._data, self._named = data, named([*tags, *magnetic])
        free = np.setdiff1d(data.facets("boundary"), named(tags)) if magnetic else self._named
        for tag in magnetic:
            if global_any(data.mesh.comm, ~np.isin(named([tag]), free)):
                raise ValueError(f"--pmc {tag} lies inside the mesh, or has another condition too")

    def __call__(self, tag: str) -> Array:
        """Return the facets of one tag."""
        facets, is_rest = surface(self._data, tag), surface_number(self._data, tag) == "boundary"
        return np.setdiff1d(facets, self._named) if is_rest else facets

    def joined(self, tags: Sequence[str]) -> Array:
        """Return the facets of several tags."""
        return np.concatenate(list(map(self, tags)))
