"""What `PoissonProblem.refine_until` gives its user."""

import dataclasses
from typing import Any

from dolfinx import fem

from ..._types import Array
from ...grid.refinement import ParentMap
from .adaptive import Pass


@dataclasses.dataclass(frozen=True)
class Refinement:
    """Bounds on the exact value for the geometry of the first mesh, not for what that approximates.

    Attributes:
        lower: The lower bound: a number for two terminals, or a matrix for a list of them.
        upper: The upper bound, in the same form.
        problem: The `PoissonProblem` on the last mesh. It has the first one's sources and boundary
            values, and takes Functions and expressions of either mesh.
        history: The ``cells``, ``lower``, ``upper`` and relative ``gap`` of each pass.
        indicators: Each cell's share of the last gap, as a DG0 Function.
        lineage: Carries values of the first mesh's cells and facets to the last.

    Example:
        >>> left = si.Potential(bar.facets("xmin"), 1.0)
        >>> right = si.Potential(bar.facets("xmax"), 0.0)
        >>> problem = si.PoissonProblem(bar.mesh, 2.0, {"left": left, "right": right})
        >>> found = problem.refine_until(1e-3)
        >>> len(found.history), round(found.upper, 4), round(found.problem.solve().power, 4)
        (1, 2.0, 2.0)
    """

    lower: Any
    upper: Any
    problem: Any
    history: list[Pass]
    indicators: fem.Function
    lineage: ParentMap = dataclasses.field(repr=False)


@dataclasses.dataclass(frozen=True)
class EffectiveTensor(Refinement):
    """The coefficient of the uniform medium that acts like a periodic one, between two bounds.

    For any mean field g, the exact ``g @ tensor @ g`` lies between those of `lower` and `upper`.
    So do the diagonal entries and the eigenvalues. It has the attributes of a `Refinement`; with no
    tolerance, its ``problem`` is the first one itself.

    Example:
        >>> sides = {a: si.Periodic(bar.facets(a + "min"), bar.facets(a + "max")) for a in "xyz"}
        >>> layers = bar.material({"copper": 1.0, "steel": 3.0})
        >>> found = si.PoissonProblem(bar.mesh, layers, sides).homogenize()
        >>> print(np.diag(found.lower).round(6), np.diag(found.upper).round(6))
        [1.5 2.  2. ] [1.5 2.  2. ]
    """

    @property
    def value(self) -> Array:
        """The middle of the bounds."""
        return (self.lower + self.upper) / 2


class ToleranceError(RuntimeError):
    """Refinement had to stop. The best bounds so far are true all the same.

    Attributes:
        result: The `Refinement`, whose ``lower``, ``upper``, ``problem`` and ``history`` it shares.

    Example:
        >>> film = si.Potential(bar.facets("zmax"), 1.0, contact_resistance=1.0)
        >>> ends = {"film": film, "ground": si.Potential(bar.facets("xmin"))}
        >>> try:
        ...     si.PoissonProblem(bar.mesh, 1.0, ends).refine_until(1e-9, max_cells=10)
        ... except si.ToleranceError as error:
        ...     print(0 < error.lower < error.upper)
        True
    """

    def __init__(self, message: str, result: Refinement) -> None:
        super().__init__(message)
        self.result, self.lower, self.upper = result, result.lower, result.upper
        self.problem, self.history = result.problem, result.history
