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
from .contacts import Contacts, JointContacts
from .nodes import Nodes


def hat_stiffness(grid: LocalGrid, conductivity: Array) -> Array:
    """Return the P1 stiffness of each cell, shape (cells, vertices, vertices)."""
    return congruence(grid.gradients(), conductivity, grid.measures)


class Stiffness:
    """The sum of cells, contacts and joints. A node in an electrode keeps only a diagonal entry.

    Args:
        nodes: Of the cells.
        of_cells: The matrix of each cell.
        pinned: Whether each cell is tied to the ground, as in `NullSpace`.
        keep: Takes the PETSc objects.
        stiffest_contact: As in `Contacts`.
        masses: What a reaction adds to the matrix of each cell, or None.
        joints: Marks of the joints that count. By default the open ones do.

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
        stiffest_contact: Array | float = np.inf,
        masses: Array | None = None,
        joints: Array | None = None,
    ) -> None:
        self.nodes, self.of_cells, self.masses = nodes, of_cells, masses
        self.contacts = Contacts(nodes, of_cells, stiffest_contact)
        is_open = nodes.boundary.joints.is_open
        self.joints = JointContacts(nodes, is_open if joints is None else joints)
        self.spread: PETSc.Mat | None = None
        self._pinned = pinned
        self.matrix = self._assemble(self.joints.matrices, keep)

    def with_joints_within_ranks(self, keep: PETScStack) -> PETSc.Mat:
        """Return a like matrix, in which no joint couples the nodes of two ranks."""
        halo = self.nodes.numbering.halo
        owners = halo.owners(halo.global_indices()[self.joints.nodes])
        return self._assemble(self.joints.matrices * (owners[:, None] == owners[..., None]), keep)

    def _assemble(self, across_joints: Array, keep: PETScStack) -> PETSc.Mat:
        nodes, numbering, boundary = self.nodes, self.nodes.numbering, self.nodes.boundary
        pinned = self._pinned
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
        if global_any(comm, len(across_joints)):
            self.joints.add_to(matrix, across_joints)
        if has_floating:
            # Empty so far: rows of nodes in electrodes, and of electrodes that others cover.
            typical = comm.allreduce(entries.max(initial=0), op=max)
            filler = np.append(entries, np.full(boundary.num_electrodes_here(), typical))
            add_diagonal(matrix, filler * (diagonal(matrix) == 0))
        return row_by_row(matrix)
