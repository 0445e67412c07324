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

    It adds to any other `Flux` on its facets, and to the current of an electrode that has a
    contact resistance there, as a heater adds to a cooling condition.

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


@dataclass(eq=False)
class Interface:
    """A joint inside the mesh: the potential jumps by its resistance times the current density.

    It stands for a thermal or an electrical contact, a membrane, an oxide or a sealing fault. It
    may end anywhere, branch, and meet electrodes. It has no entry in a solution's ``currents``.

    Args:
        facets: As in `Potential`. Those on the mesh's boundary are left out.
        resistance: Resistance times area, the inverse of a contact conductance. Zero is a perfect
            contact and ``inf`` a crack. A number, a Constant, an array with a value for each of
            the facets, or a Function, a UFL expression or a callable of x, which is read at their
            centres. It is read once, like the coefficient.

    Example:
        >>> joint = si.Interface(lambda x: np.isclose(x[0], 0.5), 3.0)
        >>> left, right = si.Potential(bar.facets("xmin"), 1.0), si.Potential(bar.facets("xmax"))
        >>> problem = si.PoissonProblem(bar.mesh, 1.0, {"a": left, "b": right, "joint": joint})
        >>> round(problem.solve().currents["a"], 9)
        0.25
    """

    facets: Any
    resistance: Field


Boundary: TypeAlias = Potential | Flux | Floating | Interface | Periodic
