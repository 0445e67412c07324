"""The boundary conditions that users state."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy.typing as npt

from .._types import Field


@dataclass(eq=False)
class Potential:
    """An electrode at a given potential, on the boundary or inside the mesh.

    Attributes:
        facets: Local facet indices.
        value: A number, a Constant or a callable of x. It is read at each solve.
        contact_resistance: Resistance times area between the electrode and the domain.
    """

    facets: npt.ArrayLike
    value: Field = 0.0
    contact_resistance: float = 0.0


@dataclass(eq=False)
class Flux:
    """A given current density into the domain, on its boundary.

    Attributes:
        facets: Local facet indices.
        value: A number, a Constant or a callable of x. It is read at each solve.
    """

    facets: npt.ArrayLike
    value: Field = 0.0


@dataclass(eq=False)
class Floating:
    """An electrode of unknown potential, on the boundary or inside the mesh.

    Attributes:
        facets: Local facet indices.
        current: Total current into the domain, a number or a Constant. It is read at each solve.
        contact_resistance: Resistance times area between the electrode and the domain.
    """

    facets: npt.ArrayLike
    current: Field = 0.0
    contact_resistance: float = 0.0


Boundary: TypeAlias = Potential | Flux | Floating
