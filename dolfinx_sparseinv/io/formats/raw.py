"""What reading a file gives: a mesh, or the reason why there is none."""

from typing import Any, NamedTuple

import numpy.typing as npt

Array = npt.NDArray[Any]

#: Cells of one shape and one higher order: their rows, their nodes beyond the vertices, and the
#: vertices' weights in those nodes. The last is None where only the vertices can be trusted.
Curves = tuple[Array, Array, Array | None]

#: A grid of XDMF for DOLFINx to read: its file, its name, its length, and its data's HDF5 filters.
Grid = tuple[str, str, int, set[int]]


class Refusal(Exception):
    """The reason, in a user's terms, why a file cannot be used."""


class Damage(Exception):
    """How a file breaks the rules of its own format."""


class RawMesh(NamedTuple):
    """Cells of two or three dimensions and their facets, in the tables that `shapes` describes.

    A cell or a facet may be listed several times, with other tags.

    Attributes:
        dim: That of the cells.
        points: Three coordinates for each node.
        cells: The vertices of each.
        facets: The vertices of each.
        cell_tags: Pairs of a row of ``cells`` and one of its tags.
        facet_tags: The same for ``facets``.
        curves: The further nodes of curved cells.
        names: A dimension, a tag and a name. A tag's first name is the one to show.
        withheld: A dimension, a name or a number, and why that cannot be used.
        warnings: What the user should know.
        unit: The metres in a unit of length, if the file says.
    """

    dim: int
    points: Array
    cells: Array
    facets: Array
    cell_tags: Array
    facet_tags: Array
    curves: list[Curves]
    names: list[tuple[int, int, str]]
    withheld: list[tuple[int, str, str]]
    warnings: list[str]
    unit: float | None
