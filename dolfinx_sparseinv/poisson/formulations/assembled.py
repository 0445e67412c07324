"""What the formulations share that add up a matrix on each cell."""

import abc

import numpy as np
from petsc4py import PETSc

from ..._types import Array, Options
from ...linalg.matrices import PETScStack
from ...linalg.means import Means
from ...linalg.solver import Solver
from ..circuit import Circuit
from ..electrodes.excitation import Excitation
from ..solving import preconditioner
from ..solving.auxiliary_space import AuxiliarySpace
from ..solving.protocol import CircuitFormulation, Outcome
from ..stiffness.branches import circuit_of
from ..stiffness.matrix import Stiffness


class Assembled(CircuitFormulation):
    """A formulation whose system is a `Stiffness`."""

    system: Stiffness

    def defaults(self) -> Options:
        """Sweeps and a nodal space."""
        return preconditioner.options(self.grid.comm, self.has_contrast)

    def matrix(self) -> PETSc.Mat:
        """The sum of the cells' matrices."""
        return self.system.matrix

    def uptake(self) -> Array | None:
        """As the nodes feel it."""
        return None if self.system.masses is None else self.system.masses.sum(axis=(1, 2))

    def circuit(self, keep: PETScStack) -> Circuit:
        """Branches between the nodes of each cell."""
        return circuit_of(self.system, self.sizes(), keep)

    @abc.abstractmethod
    def _coarse_space(self, keep: PETScStack) -> tuple[AuxiliarySpace, Means]:
        """Hat functions, and what takes them to the unknowns."""

    def _sweeps(
        self, pc: PETSc.PC, pins: Array | None, width: int
    ) -> preconditioner.Multiplicative:
        """Those of the assembled matrix, over ``width`` unknowns at a time, and a nodal space."""
        pc.setOperators(self._pinned_matrix(pins))
        nodal, transfer = self._coarse_space(keep := self.keep(PETScStack()))
        nodal.ground(transfer, pins)
        labels = np.arange(self.system.nodes.num_unknowns, dtype=np.int32) // width
        return preconditioner.Multiplicative(pc, nodal.matrix, transfer, keep, labels)

    def precondition(self, pc: PETSc.PC, pins: Array | None = None) -> None:
        """Sweeps and a nodal space."""
        pc.setPythonContext(self._sweeps(pc, pins, 1))

    def _unknowns(self, quadratics: Array) -> Array:
        """Those of a potential that is a quadratic form in each owned cell."""
        nodes, patches = self.system.nodes, self.patches
        points, numbering = nodes.placement.points, nodes.numbering
        values = np.zeros(numbering.size)
        in_cells = np.tensordot(quadratics, points[:, :, None] * points[:, None], ((1, 2), (1, 2)))
        values[numbering.of_cells] = self.grid.cells.extend(in_cells)
        numbering.halo.update(values)
        means = patches.totals(values[nodes.of_sides].mean(axis=1)) / patches.totals(
            np.ones(len(patches.areas))
        )
        electrodes = means[patches.floating_labels][: patches.num_electrodes_here()]
        return np.append((values * nodes.free)[: numbering.num_owned], electrodes)

    def solve(self, excitation: Excitation, solver: Solver) -> Outcome:
        """From the excitation's guess, if it has one."""
        state = self.start(excitation)
        if excitation.guess is not None and not self.bodies.free.any():
            state.correct(self._unknowns(excitation.guess))
        solver.balance(state.imbalance, state.correct)
        return self.outcome(excitation, state)
