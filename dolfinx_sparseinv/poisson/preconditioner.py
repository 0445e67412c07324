"""The default preconditioner of the cell and face formulations."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from .._collective import sum_by
from .._types import Array, Options
from ..linalg.matrices import Keeper, from_rows
from ..linalg.solver import MULTIGRID
from .formulation import Formulation
from .linear import LinearSystem, vertex_nodes

_PREFIX = "aux_"

#: The options that select it.
AUXILIARY_SPACE: Options = {
    "pc_type": "python",
    **{_PREFIX + name: value for name, value in MULTIGRID.items()},
}


def wants_default(ksp: PETSc.KSP) -> bool:
    """Whether no other preconditioner has been chosen."""
    return ksp.getPC().getType() == "python" and ksp.getPC().getPythonContext() is None


class NodalSpace:
    """A correction by multigrid on the nodal formulation of the same problem.

    Args:
        ksp: Whose options it follows.
        formulation: Its unknowns are potentials at the centres of entities, then electrodes.
        stiffness: That of the hat functions in each cell.
        vertices_of: Picks, from a table of each cell's vertices, those of each owned entity.
    """

    def __init__(
        self,
        ksp: PETSc.KSP,
        formulation: Formulation,
        stiffness: Array,
        vertices_of: Callable[[Array], Array],
    ) -> None:
        # Not the formulation's keeper: that holds the KSP, which holds this, and would never go.
        self._keep = keep = formulation.keep(Keeper())
        surfaces, nodes = formulation.surfaces, vertex_nodes(formulation.surfaces)
        nodal = LinearSystem(surfaces, nodes, stiffness, formulation.bodies.grounded, keep)
        columns = vertices_of(nodal.unknown.astype(PETSc.IntType)[nodes.of_cells])
        electrodes = nodal.electrode_unknowns[: surfaces.num_electrodes_here(), None]
        width = columns.shape[1]
        columns = np.vstack([columns, np.repeat(electrodes, width, axis=1)], dtype=PETSc.IntType)
        self._transfer = keep(from_rows(nodal.comm, nodal.num_unknowns, columns, 1 / width))
        self._residual, self._correction = map(keep, nodal.matrix.createVecs())
        self._multigrid = keep(PETSc.PC().create(nodal.comm))
        self._multigrid.setOptionsPrefix((ksp.getOptionsPrefix() or "") + _PREFIX)
        self._multigrid.setOperators(nodal.matrix)

    def setUp(self, pc: PETSc.PC) -> None:
        """Build the multigrid hierarchy."""
        self._multigrid.setFromOptions()
        self._multigrid.setUp()

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe it for ``-ksp_view``."""
        self._multigrid.view(viewer)

    def _correct(self, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        self._transfer.multTranspose(residual, self._residual)
        self._multigrid.apply(self._residual, self._correction)
        self._transfer.multAdd(self._correction, result, result)


class WithJacobi(NodalSpace):
    """The context of a PC that adds Jacobi to it, and needs only the operator's diagonal."""

    def setUp(self, pc: PETSc.PC) -> None:
        """Invert the diagonal too."""
        super().setUp(pc)
        self._jacobi = self._keep(pc.getOperators()[1].getDiagonal())
        self._jacobi.reciprocal()

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        """Add the two corrections."""
        result.pointwiseMult(self._jacobi, residual)
        self._correct(residual, result)


class WithGaussSeidel(NodalSpace):
    """The context of a PC that puts it between a forward and a backward sweep.

    Each rank sweeps its own rows. Half of a row's couplings to other ranks go on its diagonal,
    which keeps the whole positive definite on any partition.
    """

    def setUp(self, pc: PETSc.PC) -> None:
        """Make the matrix to sweep too."""
        super().setUp(pc)
        self._matrix = self._swept = matrix = pc.getOperators()[1]
        self._added, self._work = map(self._keep, matrix.createVecs())
        self._added.zeroEntries()
        if matrix.comm.size > 1:
            offsets, columns, values = matrix.getValuesCSR()
            first, last = matrix.getOwnershipRange()
            far = np.flatnonzero((columns < first) | (columns >= last))
            rows = np.searchsorted(offsets, far, side="right") - 1
            self._added.array[:] = sum_by(rows, np.abs(values[far]) / 2, last - first)
            self._swept = self._keep(matrix.duplicate(copy=True))
            self._swept.setDiagonal(self._added, PETSc.InsertMode.ADD_VALUES)

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        """Sweep, correct, and sweep back."""
        kinds, work = PETSc.Mat.SORType, self._work
        self._swept.SOR(
            residual, result, sortype=kinds.LOCAL_FORWARD_SWEEP | kinds.ZERO_INITIAL_GUESS
        )
        self._matrix.mult(result, work)
        work.aypx(-1.0, residual)
        self._correct(work, result)
        work.pointwiseMult(self._added, result)
        work.axpy(1.0, residual)
        self._swept.SOR(work, result, sortype=kinds.LOCAL_BACKWARD_SWEEP)
