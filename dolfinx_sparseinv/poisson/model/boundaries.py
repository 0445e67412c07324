"""The boundary conditions that users state."""

from dataclasses import dataclass
from typing import Any, TypeAlias

from ..._types import Field
from ...grid.periodic import Periodic


@dataclass(eq=False)
class Potential:
    """An electrode at a given potential: a Dirichlet condition, or with a contact a Robin one.

    Args:
        facets: Local facet indices, a pair ``(MeshTags, value)``, or a marker function of x. That
            chooses the facets whose vertices it accepts, on the boundary or in flat inner sheets.
        value: A number, a Constant, a Function, a UFL expression or a callable of x. It is read
            at each solve.
        contact_resistance: Resistance times area between the electrode and the domain.

    Example:
        A film of the same resistance as the bar halves its current.

        >>> left = si.Potential(bar.facets("xmin"), 1.0, contact_resistance=1.0)
        >>> ends = {"left": left, "right": si.Potential(bar.facets("xmax"))}
        >>> round(si.PoissonProblem(bar.mesh, 1.0, ends).solve().currents["left"], 9)
        0.5
    """

    facets: Any
    value: Field = 0.0
    contact_resistance: float = 0.0


@dataclass(eq=False)
class Flux:
    """A given current density into the domain, on its boundary: a Neumann condition.

    Args:
        facets: As in `Potential`.
        value: As in `Potential`. An expression may hold the `FacetNormal`, which points out.

    Example:
        >>> ends = {"in": si.Flux(bar.facets("xmin"), 3.0), "out": si.Potential(bar.facets("xmax"))}
        >>> round(si.PoissonProblem(bar.mesh, 2.0, ends).solve().potentials["in"], 9)
        1.5
    """

    facets: Any
    value: Field = 0.0


@dataclass(eq=False)
class Floating:
    """An electrode of unknown potential, on the boundary or inside the mesh.

    Args:
        facets: As in `Potential`.
        current: Total current into the domain, a number or a Constant. It is read at each solve.
        contact_resistance: Resistance times area between the electrode and the domain.

    Example:
        >>> feed = si.Floating(bar.facets("xmin"), current=3.0)
        >>> ends = {"feed": feed, "ground": si.Potential(bar.facets("xmax"))}
        >>> round(si.PoissonProblem(bar.mesh, 2.0, ends).solve().potentials["feed"], 9)
        1.5
    """

    facets: Any
    current: Field = 0.0
    contact_resistance: float = 0.0


Boundary: TypeAlias = Potential | Flux | Floating | Periodic
