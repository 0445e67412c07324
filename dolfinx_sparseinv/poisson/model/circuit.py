"""What a formulation shows of itself to be solved at extreme contrast."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from petsc4py import PETSc

from ..._types import Array
from ...linalg.matrices import PETScStack, from_blocks, from_rows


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

    def with_branches(
        self, ends: Array, strengths: Array, blocks: Array, keep: PETScStack
    ) -> "Circuit":
        """Return the circuit with more groups of branches, which follow each rank's own.

        Args:
            ends: Of the new branches, group by group; shape (groups * n, 2).
            strengths: One for each group.
            blocks: The conductance of each group, shape (groups, n, n).
            keep: Takes the PETSc objects.
        """
        comm, before = self.conductance.comm.tompi4py(), len(self.ends)
        size = before + len(ends)
        first, rows = comm.scan(size) - size, np.arange(before, size).reshape(blocks.shape[:2])
        conductance: PETSc.Mat = keep(from_blocks(comm, (size, size), rows, first + rows, blocks))
        with PETScStack() as temporary:
            embedding = temporary(from_rows(comm, size, first + np.arange(before)[:, None], 1.0))
            conductance.axpy(1.0, temporary(temporary(self.assemble()).ptap(embedding)))
        strengths = np.append(self.strengths, strengths.repeat(blocks.shape[1]))
        ends = np.vstack([self.ends, ends])
        return Circuit(self.num_nodes, ends, strengths, conductance, conductance.copy)


class RightHandSide(NamedTuple):
    """What drives a `Circuit` in one solve.

    Attributes:
        load: The current fed into each owned node.
        held: For each owned branch with an end in a `Potential`, the potential there.
        fed: For each boundary and then the ground, what this rank feeds straight into it.
    """

    load: Array
    held: Array
    fed: Array


class Dissipation(NamedTuple):
    """Where one rank's part of the power is lost, the reaction apart.

    Attributes:
        bulk: In all its owned cells, or in the dual cells of its owned vertices.
        in_cells: Finds that in each owned cell.
        on_sides: In the contact resistance of each side; right on owned sides.
        on_joints: In each joint; right on owned ones.
    """

    bulk: float
    in_cells: Callable[[], Array]
    on_sides: Array
    on_joints: Array


class Iterate(Protocol):
    """The potentials during one solve. They are kept as drops, which hold more digits."""

    def correct(self, step: Array) -> None:
        """Add a step to the owned unknowns.

        A branch with equal steps at its ends keeps its drop.
        """

    def residual_and_scale(self) -> tuple[Array, float]:
        """Return the current left over at each owned node, and the sum of its terms' squares."""

    def currents(self) -> Array:
        """Return the current along each owned branch, as of the last `residual_and_scale`."""

    def right_hand_side(self) -> RightHandSide:
        """Return the currents and the potentials that drive this solve."""
