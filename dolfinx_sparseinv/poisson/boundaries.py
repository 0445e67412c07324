"""The boundary conditions that users state."""

from dataclasses import dataclass
from typing import Any, TypeAlias

from .._types import Field


@dataclass(eq=False)
class Potential:
    """An electrode at a given potential, on the boundary or inside the mesh.

    Attributes:
        facets: Local facet indices, a pair ``(MeshTags, value)``, or a marker function of x. That
            chooses the facets whose vertices it accepts, on the boundary or in flat inner sheets.
        value: A number, a Constant, a Function, a UFL expression or a callable of x. It is read
            at each solve.
        contact_resistance: Resistance times area between the electrode and the domain.
    """

    facets: Any
    value: Field = 0.0
    contact_resistance: float = 0.0


@dataclass(eq=False)
class Flux:
    """A given current density into the domain, on its boundary.

    Attributes:
        facets: As in `Potential`.
        value: As in `Potential`. An expression may hold the `FacetNormal`, which points out.
    """

    facets: Any
    value: Field = 0.0


@dataclass(eq=False)
class Floating:
    """An electrode of unknown potential, on the boundary or inside the mesh.

    Attributes:
        facets: As in `Potential`.
        current: Total current into the domain, a number or a Constant. It is read at each solve.
        contact_resistance: Resistance times area between the electrode and the domain.
    """

    facets: Any
    current: Field = 0.0
    contact_resistance: float = 0.0


Boundary: TypeAlias = Potential | Flux | Floating
