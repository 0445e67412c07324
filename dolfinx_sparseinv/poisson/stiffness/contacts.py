"""Contact resistances between nodes and their electrodes."""

import numpy as np
from petsc4py import PETSc

from ..._types import Array
from ...elements.basis import interpolator
from ...linalg.matrices import PETScStack, from_blocks, from_rows
from .nodes import Nodes


class Contacts:
    """The sides with a contact resistance.

    Args:
        nodes: Of the cells.
        stiffness: The matrix of each cell.
        stiffest: The most that a contact conducts, as a multiple of its cell.

    Attributes:
        sides: Their numbers among the boundary's sides.
        owned: Those of owned cells, which come first.
        nodes: The nodes of each.
        matrices: The conductance of each, on the drops from its nodes to its electrode.
    """

    def __init__(self, nodes: Nodes, stiffness: Array, stiffest: float) -> None:
        self._nodes, boundary = nodes, nodes.boundary
        self.sides = sides = np.flatnonzero(boundary.resistance > 0)
        self.owned = slice(np.searchsorted(sides, boundary.owned.stop))
        self.nodes = nodes.of_sides[sides]
        cells, faces = boundary.cell[sides], boundary.local_facet[sides]
        conductances = boundary.areas[sides] / boundary.resistance[sides]
        conductances = np.minimum(conductances, stiffest * stiffness[cells, faces, faces])
        points, weights = boundary.rule
        values = interpolator(boundary.simplex, nodes.placement.side_degree, points)
        masses = np.einsum("sq,qi,qj->sij", weights[sides], values, values)
        self.matrices = conductances[:, None, None] * masses

    def electrodes(self) -> Array:
        """Return the global unknown beyond each owned contact, or -1 for a `Potential`."""
        return self._nodes.electrode_unknowns[self._nodes.boundary.floating[self.sides[self.owned]]]

    def add_to(self, matrix: PETSc.Mat) -> None:
        """Add their conductances to the system."""
        comm, inner = self._nodes.boundary.grid.comm, self._nodes.unknown[self.nodes[self.owned]]
        ends = np.column_stack([inner.ravel(), self.electrodes().repeat(inner.shape[1])])
        rows = np.arange(inner.size).reshape(inner.shape)
        first, shape = comm.scan(inner.size) - inner.size, (inner.size, inner.size)
        with PETScStack() as keep:
            jump = keep(from_rows(comm, self._nodes.num_unknowns, ends, np.array([1.0, -1.0])))
            contact = keep(from_blocks(comm, shape, rows, first + rows, self.matrices[self.owned]))
            matrix.axpy(1.0, keep(contact.ptap(jump)))
