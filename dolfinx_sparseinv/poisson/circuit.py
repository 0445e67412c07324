"""What a formulation shows of itself to be solved at extreme contrast."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from petsc4py import PETSc

from .._types import Array


class Circuit(NamedTuple):
    """A system ``G^T W G``, where ``G`` takes potentials to drops along branches.

    Attributes:
        num_nodes: How many unknown potentials this rank owns.
        ends: The two global nodes of each owned branch. An end in a `Potential` boundary is minus
            one, less that boundary's label. The ground of a reaction has the label after the last.
        strengths: The conductivity that limits each branch.
        conductance: ``W``, in whichever form is quickest to apply.
        assemble: Makes ``W`` as an AIJ matrix, which the caller destroys.
    """

    num_nodes: int
    ends: Array
    strengths: Array
    conductance: PETSc.Mat
    assemble: Callable[[], PETSc.Mat]


class Drive(NamedTuple):
    """An excitation of a `Circuit`.

    Attributes:
        load: The current fed into each owned node.
        held: For each owned branch with an end in a `Potential`, the potential there.
        fed: For each boundary and then the ground, what this rank feeds straight into it.
    """

    load: Array
    held: Array
    fed: Array


class State(Protocol):
    """The potentials of one solve, kept as drops along branches."""

    def correct(self, step: Array) -> None:
        """Add to the potentials. A branch with equal steps at its ends keeps its drop exactly."""

    def imbalance(self) -> tuple[Array, float]:
        """The current left over at each owned node, and the sum of the squares of its terms."""

    def currents(self) -> Array:
        """Along each owned branch, as of the last `imbalance`."""

    def drive(self) -> Drive:
        """What excites it."""
