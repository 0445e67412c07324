"""Every element with a sparse inverse mass, as one description each."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import basix
import numpy as np

from .._types import Array
from .simplex import Simplex

_FAMILIES = {
    "P": basix.ElementFamily.P,
    "DG": basix.ElementFamily.P,
    "N1curl": basix.ElementFamily.N1E,
    "N2curl": basix.ElementFamily.N2E,
    "RT": basix.ElementFamily.RT,
    "BDM": basix.ElementFamily.BDM,
}


class Element(NamedTuple):
    """A finite element, and the points at which its mass falls into small blocks.

    Attributes:
        cell: Its simplex.
        family: As DOLFINx names it.
        degree: As DOLFINx counts it.
        dim: That of the entities which carry its unknowns.
        points: Barycentric, for lumping.
        weights: Their parts of the cell.
        is_form: Whether it has one unknown on each entity: a Whitney form.
    """

    cell: Simplex
    family: str
    degree: int
    dim: int
    points: Array
    weights: Array
    is_form: bool = False

    @property
    def name(self) -> str:
        """For messages."""
        return f"{self.family}{' ' * (not self.is_scalar)}{self.degree}"

    @property
    def is_scalar(self) -> bool:
        """Whether its functions are numbers, and not vectors."""
        return self.family in ("P", "DG")

    @property
    def is_flux(self) -> bool:
        """Whether its unknowns are of the normal component."""
        return self.family in ("RT", "BDM")

    @property
    def is_summed(self) -> bool:
        """Whether each unknown is the sum of one slot at each of its vertices.

        Such an element has the paper's blocks, and no measure under which they are its mass.
        """
        return self.is_form and not self.is_scalar

    @property
    def derivative(self) -> Array:
        """A form's gradient, curl or divergence on the reference cell."""
        return self.cell.incidence[self.dim]

    def describes(self, element: basix.finite_element.FiniteElement) -> bool:
        """Whether a Basix element is this one, in any variant."""
        same = (element.family, element.degree) == (_FAMILIES[self.family], self.degree)
        return same and (element.discontinuous or not self.degree) == (self.family == "DG")


@cache
def catalogue(cell: Simplex) -> Sequence[Element]:
    """The elements on a cell."""
    vertices = np.eye(cell.size), np.full(cell.size, 1 / cell.size)
    return (
        Element(cell, "P", 1, 0, *vertices, is_form=True),
        Element(cell, "N1curl", 1, 1, *vertices, is_form=True),
        Element(cell, "RT", 1, cell.dim - 1, *vertices, is_form=True),
        Element(cell, "DG", 0, cell.dim, cell.centroid, np.ones(1), is_form=True),
        Element(cell, "DG", 1, cell.dim, *cell.quadrature(2)),
        Element(cell, "DG", 2, cell.dim, *cell.quadrature(4)),
        Element(cell, "N2curl", 1, 1, *vertices),
        Element(cell, "BDM", 1, cell.dim - 1, *vertices),
    )


def forms(cell: Simplex, family: str = "") -> list[Element]:
    """The Whitney forms, by dimension. On a triangle's edges they are RT if it is named."""
    unused = () if cell.dim == 3 else ("N1curl" if family == "RT" else "RT",)
    return [each for each in catalogue(cell) if each.is_form and each.family not in unused]


def edge_form(cell: Simplex) -> Element:
    """N1curl 1."""
    return forms(cell)[1]


def flux_form(cell: Simplex) -> Element:
    """RT 1."""
    return forms(cell, "RT")[-2]
