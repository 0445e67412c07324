"""The assembled system."""

import numpy as np
from petsc4py import PETSc

from ..._collective import global_any, sum_by
from ..._types import Array
from ...grid.geometry import congruence
from ...grid.local import LocalGrid
from ...linalg.matrices import (
    PETScStack,
    add_diagonal,
    diagonal,
    from_cells,
    from_rows,
    row_by_row,
    vector,
)
from .contacts import Contacts
from .nodes import Nodes


def hat_stiffness(grid: LocalGrid, conductivity: Array) -> Array:
    """Return the P1 stiffness of each cell, shape (cells, vertices, vertices)."""
    return congruence(grid.gradients(), conductivity, grid.volumes)


class Stiffness:
    """The sum of cells and contacts. A node in an electrode keeps only a diagonal entry.

    Args:
        nodes: Of the cells.
        of_cells: The matrix of each cell.
        pinned: Whether each cell is tied to the ground, as in `NullSpace`.
        keep: Takes the PETSc objects.
        stiffest_contact: As in `Contacts`.
        masses: What a reaction adds to the matrix of each cell, or None.

    Attributes:
        spread: From unknowns to owned nodes, if any electrode floats.
        matrix: The system.
    """

    def __init__(
        self,
        nodes: Nodes,
        of_cells: Array,
        pinned: Array,
        keep: PETScStack,
        stiffest_contact: float = np.inf,
        masses: Array | None = None,
    ) -> None:
        self.nodes, self.of_cells, self.masses = nodes, of_cells, masses
        self.contacts = Contacts(nodes, of_cells, stiffest_contact)
        self.spread: PETSc.Mat | None = None
        self.matrix = row_by_row(self._assemble(pinned, keep))

    def _assemble(self, pinned: Array, keep: PETScStack) -> PETSc.Mat:
        nodes, numbering, boundary = self.nodes, self.nodes.numbering, self.nodes.boundary
        comm, owned = boundary.grid.comm, slice(numbering.num_owned)
        whole = self.of_cells if self.masses is None else self.of_cells + self.masses
        matrix = keep(from_cells(numbering, whole))
        shift = sum_by(numbering.of_cells[pinned, 0], self.of_cells[pinned, 0, 0], numbering.size)
        entries = diagonal(matrix) + shift[owned]
        held = numbering.halo.first + np.flatnonzero(nodes.unknown[owned] < 0)
        matrix.zeroRowsColumns(held.astype(PETSc.IntType))
        with PETScStack() as temporary:
            matrix.setDiagonal(temporary(vector(comm, entries)))

        has_floating = len(boundary.floating_labels) > 0
        if has_floating:
            self.spread = keep(from_rows(comm, nodes.num_unknowns, nodes.unknown[owned, None], 1.0))
            matrix = keep(matrix.ptap(self.spread))
        if global_any(comm, len(self.contacts.sides)):
            self.contacts.add_to(matrix)
        if has_floating:
            # Empty so far: rows of nodes in electrodes, and of electrodes that others cover.
            typical = comm.allreduce(entries.max(initial=0), op=max)
            filler = np.append(entries, np.full(boundary.num_electrodes_here(), typical))
            add_diagonal(matrix, filler * (diagonal(matrix) == 0))
        return matrix
