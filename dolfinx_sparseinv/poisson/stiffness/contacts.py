"""Contact resistances: between nodes and their electrodes, and across joints."""

import numpy as np
from petsc4py import PETSc

from ..._types import Array
from ...linalg.matrices import PETScStack, from_blocks, from_rows
from .nodes import Nodes


def _add_branches(matrix: PETSc.Mat, inner: Array, outer: Array, conductances: Array) -> None:
    """Add groups of branches between global unknowns, of which -1 is a prescribed potential."""
    comm, rows = matrix.comm.tompi4py(), np.arange(inner.size).reshape(inner.shape)
    ends = np.stack(np.broadcast_arrays(inner, outer), axis=-1).reshape(-1, 2)
    first, shape = comm.scan(inner.size) - inner.size, (inner.size, inner.size)
    with PETScStack() as keep:
        jump = keep(from_rows(comm, matrix.getLocalSize()[1], ends, np.array([1.0, -1.0])))
        blocks = keep(from_blocks(comm, shape, rows, first + rows, conductances))
        matrix.axpy(1.0, keep(blocks.ptap(jump)))


class Contacts:
    """The sides with a contact resistance.

    Args:
        nodes: Of the cells.
        stiffness: The matrix of each cell.
        stiffest: The most that each side's contact conducts, as a multiple of its cell.

    Attributes:
        sides: Their numbers among the boundary's sides.
        owned: Those of owned cells, which come first.
        nodes: The nodes of each.
        strengths: Their `BoundaryFacets.contact_strengths`, under that limit.
        matrices: The conductance of each, on the drops from its nodes to its electrode.
    """

    def __init__(self, nodes: Nodes, stiffness: Array, stiffest: Array | float) -> None:
        self._nodes, boundary = nodes, nodes.boundary
        self.sides = sides = np.flatnonzero(boundary.resistance > 0)
        self.owned = slice(np.searchsorted(sides, boundary.owned.stop))
        self.nodes = nodes.of_sides[sides]
        cells, faces = boundary.cell[sides], boundary.local_facet[sides]
        conductances = boundary.areas[sides] / boundary.resistance[sides]
        most = (
            np.broadcast_to(stiffest, boundary.cell.shape)[sides] * stiffness[cells, faces, faces]
        )
        self.strengths = boundary.contact_strengths[sides] * np.minimum(most / conductances, 1)
        conductances = np.minimum(conductances, most)
        masses = boundary.masses(nodes.placement.side_degree, sides)
        self.matrices = conductances[:, None, None] * masses

    def electrodes(self) -> Array:
        """Return the global unknown beyond each owned contact, or -1 for a `Potential`."""
        return self._nodes.electrode_unknowns[self._nodes.boundary.floating[self.sides[self.owned]]]

    def add_to(self, matrix: PETSc.Mat) -> None:
        """Add their conductances to the system."""
        inner = self._nodes.unknown[self.nodes[self.owned]]
        _add_branches(matrix, inner, self.electrodes()[:, None], self.matrices[self.owned])


class JointContacts:
    """The conductances between the nodes on the two sides of some `Joints`.

    Args:
        nodes: Of the cells.
        chosen: Marks of the joints.

    Attributes:
        sides: Their numbers among the joints.
        owned: Those of owned cells, which come first.
        nodes: Those on the listed side of each.
        beyond: Those on its other side. At the rim of an interface they are the same.
        matrices: The conductance of each, on the jumps between them.
    """

    def __init__(self, nodes: Nodes, chosen: Array) -> None:
        self._unknown, joints = nodes.unknown, nodes.boundary.joints
        self.sides = sides = np.flatnonzero(chosen)
        self.owned = slice(np.searchsorted(sides, joints.owned.stop))
        self.nodes = nodes.on(joints.cell, joints.local_facet)[sides]
        self.beyond = nodes.on(*joints.beyond)[sides]
        masses = joints.masses(nodes.placement.side_degree, sides)
        self.matrices = (joints.areas[sides] / joints.resistance[sides])[:, None, None] * masses

    def jumps(self, values: Array) -> Array:
        """Return the drops across them, shape (joints, nodes), from values at all nodes."""
        return values[self.nodes] - values[self.beyond]

    def add_to(self, matrix: PETSc.Mat, matrices: Array) -> None:
        """Add a conductance for each to the system."""
        inner, outer = (self._unknown[each[self.owned]] for each in (self.nodes, self.beyond))
        _add_branches(matrix, inner, outer, matrices[self.owned])
