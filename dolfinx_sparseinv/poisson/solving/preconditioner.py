"""The default preconditioner of the cell and face formulations: Gauss-Seidel and a nodal space."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..._collective import sum_by
from ..._types import Array, Options
from ...grid.communicators import register_context
from ...linalg.block_gauss_seidel import BlockGaussSeidel
from ...linalg.gauss_seidel import GaussSeidel
from ...linalg.group_solver import GroupSolver
from ...linalg.matrices import PETScStack, from_blocks
from ...linalg.prolongation import Prolongation
from ...linalg.solver import factorisation, multigrid

_PREFIX, _DIRECT_PREFIX = "aux_", "direct_"

#: Of sweeps that are added to the correction; it gave the fewest iterations on Gmsh meshes.
_SWEEP_WEIGHT = 0.8


def options(comm: MPI.Comm, has_contrast: bool) -> Options:
    """Return the PETSc options that select this preconditioner."""
    inner = {_PREFIX: multigrid(comm, has_contrast), _DIRECT_PREFIX: factorisation("cholesky")}
    named = {prefix + name: inner[prefix][name] for prefix in inner for name in inner[prefix]}
    return {"pc_type": "python", **named}


def wants_default(ksp: PETSc.KSP) -> bool:
    """Return whether the user has chosen no other preconditioner."""
    return ksp.getPC().getType() == "python" and ksp.getPC().getPythonContext() is None


class _Context:
    """The context of a Python PC that holds another PC.

    Args:
        pc: Whose options it follows.
        matrix: Of the inner one.
        keep: Takes the PETSc objects. It must not hold the PC, which holds this context.
    """

    _prefix: str

    def __init__(self, pc: PETSc.PC, matrix: PETSc.Mat, keep: PETScStack) -> None:
        self.inner = keep(PETSc.PC().create(matrix.comm))
        self.inner.setOptionsPrefix((pc.getOptionsPrefix() or "") + self._prefix)
        self.inner.setOperators(matrix)
        register_context(self)

    def setUp(self, pc: PETSc.PC) -> None:
        """Build the inner preconditioner."""
        self.inner.setFromOptions()
        self.inner.setUp()

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe it for ``-ksp_view``."""
        self.inner.view(viewer)


class Direct(_Context):
    """A factorisation of the whole system."""

    _prefix = _DIRECT_PREFIX

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        """Solve with the factors."""
        self.inner.apply(residual, result)


class _Auxiliary(_Context):
    """A preconditioner with a multigrid correction in an auxiliary space.

    Attributes:
        groups: Of flat cells, whose exact solves are added to the correction; or None.
    """

    _prefix = _PREFIX

    def __init__(
        self, pc: PETSc.PC, matrix: PETSc.Mat, transfer: Prolongation, keep: PETScStack
    ) -> None:
        super().__init__(pc, matrix, keep)
        self._transfer = transfer
        self._residual, self._correction = map(keep, matrix.createVecs())
        self.groups: GroupSolver | None = None

    def _correct(self, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        self._transfer.transposed_product(residual.array_r, self._residual.array_w)
        self.inner.apply(self._residual, self._correction)
        self._transfer.add_product(self._correction.array_r, result.array_w)
        if self.groups is not None:
            self.groups.add_solution(residual.array_r, result.array_w)


class Additive(_Auxiliary):
    """The correction plus symmetric sweeps, which may be those of a sparser matrix."""

    def __init__(
        self,
        pc: PETSc.PC,
        matrix: PETSc.Mat,
        transfer: Prolongation,
        keep: PETScStack,
        sweeps: GaussSeidel,
    ) -> None:
        super().__init__(pc, matrix, transfer, keep)
        self._sweeps, self._scale = sweeps, np.sqrt(_SWEEP_WEIGHT) * sweeps.scale

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        """Add a symmetric Gauss-Seidel sweep and the auxiliary correction."""
        x = np.multiply(residual.array_r, self._scale, out=result.array_w)
        self._sweeps.subtract_lower(x, x)
        self._sweeps.subtract_upper(x, x)
        x *= self._scale
        self._correct(residual, result)


class Multiplicative(_Auxiliary):
    """The correction between a forward and a backward sweep of the PC's own matrix.

    Each rank sweeps its own rows, in groups. Half of a row's couplings to other ranks go on its
    diagonal, which keeps the whole positive definite on any partition.
    """

    def __init__(
        self,
        pc: PETSc.PC,
        matrix: PETSc.Mat,
        transfer: Prolongation,
        keep: PETScStack,
        labels: Array,
    ) -> None:
        super().__init__(pc, matrix, transfer, keep)
        system = pc.getOperators()[1]
        first, last = system.getOwnershipRange()
        offsets, columns, values = system.getValuesCSR()
        columns -= first
        far = np.flatnonzero((columns < 0) | (columns >= last - first))
        rows, halves = np.searchsorted(offsets, far, side="right") - 1, np.abs(values[far]) / 2
        csr = offsets, columns, np.ascontiguousarray(values.real)
        self._sweeps = BlockGaussSeidel(csr, sum_by(rows, halves, last - first), labels)

        # What the sweeps leave out of the system. It is zero on one rank.
        self._rest = keep(
            from_blocks(
                system.comm.tompi4py(),
                (last - first, last - first),
                rows[:, None],
                first + np.column_stack([rows, columns[far]]),
                np.column_stack([halves, -values.real[far]])[:, None],
            )
        )
        self._iterate, self._work = map(keep, system.createVecs())

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        """Sweep, correct, and sweep back."""
        iterate, work, is_parallel = self._iterate, self._work, pc.comm.size > 1
        self._sweeps.forward(residual.array_r, iterate.array_w, work.array_w)
        if is_parallel:
            self._rest.multAdd(iterate, work, work)
        self._correct(work, iterate)
        residual.copy(result)
        if is_parallel:
            self._rest.multAdd(iterate, result, result)
        self._sweeps.backward(iterate.array_r, result.array_w)
