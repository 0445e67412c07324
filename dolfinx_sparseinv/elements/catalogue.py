"""Every element with a sparse inverse mass, as one description each."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import basix
import numpy as np

from .._types import Array
from .basis import lattice, places_in
from .simplex import SIMPLICES, Simplex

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
        dim: The lowest of the entities which carry its unknowns.
        points: Barycentric, for lumping.
        weights: Their parts of the cell.
        is_form: Whether it has one unknown on each entity: a Whitney form.
        has_bubbles: Whether it has one more function for each face than DOLFINx's element. A
            triangle is its own face.
    """

    cell: Simplex
    family: str
    degree: int
    dim: int
    points: Array
    weights: Array
    is_form: bool = False
    has_bubbles: bool = False

    @property
    def name(self) -> str:
        """Its family and degree, as messages give them."""
        name = f"{self.family}{'' if self.is_scalar else ' '}{self.degree}"
        return f"{name} from si.element" if self.has_bubbles else name

    @property
    def basix_family(self) -> basix.ElementFamily:
        """Basix's family of its functions, bubbles apart."""
        return _FAMILIES[self.family]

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
        """Whether each unknown is the sum of one dof at each of its vertices.

        Such an element has the paper's blocks, and no measure under which they are its mass.
        """
        return self.is_form and not self.is_scalar

    @property
    def axes(self) -> slice:
        """The reference axes of its field. A scalar on triangles is one along their normal."""
        return slice(2, 3) if self.is_scalar else slice(self.cell.dim)

    @property
    def curl_axes(self) -> slice:
        """Those of that field's curl."""
        return slice(2) if self.is_scalar else slice(2 * (self.cell.dim == 2), 3)

    @property
    def derivative(self) -> Array:
        """A form's gradient, curl or divergence on the reference cell."""
        return self.cell.incidence[self.dim]

    @property
    def facet_rule(self) -> tuple[Array, Array]:
        """The lumping points that lie in a facet, as its own, and their parts of it."""
        facet = SIMPLICES[self.cell.dim - 1]
        if np.count_nonzero(self.points[:, 0] == 0) > facet.size:
            return _second_order_rule(facet, facet.dim)
        return np.eye(facet.size), facet.centroid[0]

    @property
    def points_on_facets(self) -> Array:
        """The numbers of the lumping points in each facet, shape (facets, points)."""
        return places_in(self.points, self.cell.on_facets(self.facet_rule[0]))

    def __hash__(self) -> int:
        return id(self)

    def __eq__(self, other: object) -> bool:
        return self is other


def _second_order_rule(cell: Simplex, dim: int) -> tuple[Array, Array]:
    """The vertices and the centres of the entities of one dimension, exact for quadratics."""
    centres = np.eye(cell.size)[cell.entities[dim]].mean(axis=1)
    # The sum of the squares of the barycentric coordinates is the one quadratic left to match.
    inner = (1 - np.trace(cell.hat_mass())) / (1 - 1 / (dim + 1))
    weights = [(1 - inner) / cell.size] * cell.size + [inner / len(centres)] * len(centres)
    return np.vstack([np.eye(cell.size), centres]), np.array(weights)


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
        Element(cell, "DG", 2, cell.dim, *cell.quadrature(5)),
        Element(cell, "N2curl", 1, 1, *vertices),
        Element(cell, "BDM", 1, cell.dim - 1, *vertices),
        Element(cell, "N1curl", 2, 1, *_second_order_rule(cell, 2), has_bubbles=cell.dim == 3),
        Element(cell, "RT", 2, cell.dim - 1, *_second_order_rule(cell, cell.dim)),
    )


def lookup(cell: Simplex, family: str, degree: int) -> Element:
    """Return the element of the catalogue with this family and degree."""
    return next(each for each in catalogue(cell) if (each.family, each.degree) == (family, degree))


@cache
def lumped_lagrange(degree: int) -> Element:
    """Return P1 on triangles, or P2 with the bubble that makes its weights positive.

    The second is the element of Cohen, Joly, Roberts and Tordjman (2001).
    """
    cell = SIMPLICES[2]
    if degree == 1:
        return lookup(cell, "P", 1)
    points = np.vstack([lattice(cell, 2), cell.centroid])
    weights = np.repeat([1 / 20, 2 / 15, 9 / 20], [3, 3, 1])
    return Element(cell, "P", 2, 0, points, weights, has_bubbles=True)


def forms(cell: Simplex, family: str = "") -> list[Element]:
    """The Whitney forms, by dimension. On a triangle's edges they are RT if it is named."""
    unused = () if cell.dim == 3 else ("N1curl" if family == "RT" else "RT",)
    return [each for each in catalogue(cell) if each.is_form and each.family not in unused]


def edge_form(cell: Simplex) -> Element:
    """Return the description of N1curl 1."""
    return forms(cell)[1]


def flux_form(cell: Simplex) -> Element:
    """Return the description of RT 1."""
    return forms(cell, "RT")[-2]
