"""What `PoissonProblem.refine_until` gives its user."""

import dataclasses
from typing import Any

from dolfinx import fem

from ...grid.refinement import Lineage
from .adaptive import Pass


@dataclasses.dataclass(frozen=True)
class Refinement:
    """Bounds on the exact value for the geometry of the first mesh, not for what that approximates.

    Attributes:
        lower: A number for two terminals; for a list of them, a matrix.
        upper: Likewise.
        problem: The `PoissonProblem` on the last mesh. It has the first one's sources and boundary
            values, and takes Functions and expressions of either mesh.
        history: The ``cells``, ``lower``, ``upper`` and relative ``gap`` of each pass.
        indicators: Each cell's share of the last gap, as a DG0 Function.
        lineage: Carries values of the first mesh's cells and facets to the last.
    """

    lower: Any
    upper: Any
    problem: Any
    history: list[Pass]
    indicators: fem.Function
    lineage: Lineage = dataclasses.field(repr=False)


class ToleranceError(RuntimeError):
    """Refinement had to stop. The best bounds so far are true all the same.

    Attributes:
        result: The `Refinement`, whose ``lower``, ``upper``, ``problem`` and ``history`` it shares.
    """

    def __init__(self, message: str, result: Refinement) -> None:
        super().__init__(message)
        self.result, self.lower, self.upper = result, result.lower, result.upper
        self.problem, self.history = result.problem, result.history
