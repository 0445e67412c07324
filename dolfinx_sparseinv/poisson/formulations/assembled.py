"""What the formulations share that add up a matrix on each cell."""

import abc

import numpy as np
from petsc4py import PETSc

from ..._types import Array, Options
from ...linalg.matrices import PETScStack
from ...linalg.prolongation import Prolongation
from ..loads.excitation import Excitation
from ..model.circuit import Circuit
from ..solving import preconditioner
from ..solving.auxiliary_space import AuxiliarySpace
from ..solving.formulation import CircuitFormulation
from ..stiffness.branches import circuit_of
from ..stiffness.matrix import Stiffness


class Assembled(CircuitFormulation):
    """A formulation whose system is a `Stiffness`."""

    system: Stiffness

    def defaults(self) -> Options:
        """Return the options of Gauss-Seidel with an auxiliary P1 space."""
        return preconditioner.options(self.grid.comm, self.has_contrast)

    def matrix(self) -> PETSc.Mat:
        """Return the sum of the cells' matrices."""
        return self.system.matrix

    def reaction_sums(self) -> Array | None:
        """Return the sum of each cell's reaction matrix, after any static condensation."""
        return None if self.system.masses is None else self.system.masses.sum(axis=(1, 2))

    def circuit(self, keep: PETScStack) -> Circuit:
        """Return the system as branches between the nodes of each cell."""
        return circuit_of(self.system, self.sizes(), keep)

    @abc.abstractmethod
    def _coarse_space(self, keep: PETScStack) -> tuple[AuxiliarySpace, Prolongation]:
        """Return the auxiliary P1 space, and its prolongation to the unknowns."""

    def _on_owned_nodes(self, table: Array) -> Array:
        """Return the value of each owned node, from a table of the shape (cells, nodes)."""
        numbering = self.system.nodes.numbering
        values = np.zeros(numbering.size, dtype=table.dtype)
        values[numbering.of_cells] = table
        return values[: numbering.num_owned]

    def _sweeps(
        self, pc: PETSc.PC, pinned_unknowns: Array | None, groups: Array
    ) -> preconditioner.Multiplicative:
        """Return Gauss-Seidel with an auxiliary P1 space, for a PC that has its matrices.

        It solves together for neighbouring owned nodes that have the same number in ``groups``.
        """
        nodal, transfer = self._coarse_space(keep := self.keep(PETScStack()))
        nodal.ground(transfer, pinned_unknowns)
        is_first = np.ones(self.system.nodes.num_unknowns, dtype=bool)
        is_first[1 : len(groups)] = np.diff(groups)
        labels = np.cumsum(is_first, dtype=np.int32) - 1
        return preconditioner.Multiplicative(pc, nodal.matrix, transfer, keep, labels)

    def _unknowns(self, quadratics: Array) -> Array:
        """Return the owned unknowns of a potential that is a quadratic form in each owned cell."""
        nodes, boundary = self.system.nodes, self.boundary
        points, numbering = nodes.placement.points, nodes.numbering
        values = np.zeros(numbering.size)
        in_cells = np.tensordot(quadratics, points[:, :, None] * points[:, None], ((1, 2), (1, 2)))
        values[numbering.of_cells] = self.grid.cells.extend(in_cells)
        numbering.halo.update(values)
        counts = boundary.totals(np.ones(len(boundary.areas)))
        means = boundary.totals(values[nodes.of_sides].mean(axis=1)) / counts
        electrodes = means[boundary.floating_labels][: boundary.num_electrodes_here()]
        return np.append((values * nodes.free)[: numbering.num_owned], electrodes)

    def _from_cells(self, values: Array) -> Array:
        nodes = self.system.nodes
        return self._on_owned_nodes(values[:, None]) * nodes.free[: nodes.numbering.num_owned]

    def _guess(self, excitation: Excitation) -> Array | None:
        if excitation.guess is None:
            return super()._guess(excitation)
        return self._unknowns(excitation.guess)
