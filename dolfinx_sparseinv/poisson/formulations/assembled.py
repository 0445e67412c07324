"""What the formulations share that add up a matrix on each cell."""

import numpy as np
from petsc4py import PETSc

from ..._types import Array, Options
from ...linalg.matrices import PETScStack
from ...linalg.prolongation import Prolongation
from ...linalg.solver import Solver
from ..loads.excitation import Excitation
from ..model.circuit import Circuit
from ..solving import preconditioner
from ..solving.auxiliary_space import AuxiliarySpace
from ..solving.formulation import CircuitFormulation, LocalSolution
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

    def _coarse_space(self, keep: PETScStack) -> tuple[AuxiliarySpace, Prolongation]:
        """Return the auxiliary P1 space, and its prolongation to the unknowns."""
        raise ValueError("this formulation has no preconditioner of the type python")

    def _sweeps(
        self, pc: PETSc.PC, pinned_unknowns: Array | None, width: int
    ) -> preconditioner.Multiplicative:
        """Return the preconditioner whose Gauss-Seidel takes ``width`` unknowns at a time."""
        pc.setOperators(self._pinned_matrix(pinned_unknowns))
        nodal, transfer = self._coarse_space(keep := self.keep(PETScStack()))
        nodal.ground(transfer, pinned_unknowns)
        labels = np.arange(self.system.nodes.num_unknowns, dtype=np.int32) // width
        return preconditioner.Multiplicative(pc, nodal.matrix, transfer, keep, labels)

    def precondition(self, pc: PETSc.PC, pinned_unknowns: Array | None = None) -> None:
        """Give a PC the matrix, and Gauss-Seidel with an auxiliary P1 space."""
        pc.setPythonContext(self._sweeps(pc, pinned_unknowns, 1))

    def _unknowns(self, quadratics: Array) -> Array:
        """Return the owned unknowns of a potential that is a quadratic form in each owned cell."""
        nodes, boundary = self.system.nodes, self.boundary
        points, numbering = nodes.placement.points, nodes.numbering
        values = np.zeros(numbering.size)
        in_cells = np.tensordot(quadratics, points[:, :, None] * points[:, None], ((1, 2), (1, 2)))
        values[numbering.of_cells] = self.grid.cells.extend(in_cells)
        numbering.halo.update(values)
        means = boundary.totals(values[nodes.of_sides].mean(axis=1)) / boundary.totals(
            np.ones(len(boundary.areas))
        )
        electrodes = means[boundary.floating_labels][: boundary.num_electrodes_here()]
        return np.append((values * nodes.free)[: numbering.num_owned], electrodes)

    def solve(self, excitation: Excitation, solver: Solver) -> LocalSolution:
        """Solve with the KSP that was set up, from the excitation's guess if it has one."""
        iterate = self.start(excitation)
        if excitation.guess is not None and not self.null_space.free.any():
            iterate.correct(self._unknowns(excitation.guess))
        solver.solve_and_refine(iterate.residual_and_scale, iterate.correct)
        return self.local_solution(excitation, iterate)
