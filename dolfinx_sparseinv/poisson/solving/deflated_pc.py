"""The operator and the preconditioner of a `Deflation`."""

from petsc4py import PETSc

from ...grid.communicators import register_context
from ...linalg.matrices import PETScStack
from .deflation import Deflation
from .formulation import CircuitFormulation
from .preconditioner import wants_default


class _DeflatedPC:
    """The context of a PC that divides the islands' constants by their diagonal.

    The deviations are the potentials of the same circuit with each island pinned at its
    representative. No part of that circuit is isolated, so the ordinary preconditioner serves.

    Args:
        deflation: The unknowns.
        inner: The preconditioner of the circuit in which the representatives are pinned.
        keep: Takes the PETSc objects. It must not hold the KSP, which holds this context.
    """

    def __init__(self, deflation: Deflation, inner: PETSc.PC, keep: PETScStack) -> None:
        self._constants, self._diagonal = deflation.constants, deflation.diagonal
        self.inner = inner
        self._residual = keep(inner.getOperators()[0].createVecRight())
        register_context(self)

    def setUp(self, pc: PETSc.PC) -> None:
        """Build the inner preconditioner."""
        self.inner.setUp()

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe it for ``-ksp_view``."""
        self.inner.view(viewer)

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        """Apply Jacobi to the islands' constants, and the inner preconditioner to the rest."""
        constants, given = self._constants, residual.array_r
        self._residual.array_w[:] = given * ~constants
        self.inner.apply(self._residual, result)
        result.array[constants] = given[constants] / self._diagonal[constants]


def set_up(ksp: PETSc.KSP, deflation: Deflation, formulation: CircuitFormulation) -> None:
    """Stay matrix-free with the formulation's own preconditioner; assemble for any other."""
    keep = formulation.keep
    if not wants_default(ksp):
        ksp.setOperators(keep(deflation.matrix()))
        return
    ksp.setOperators(keep(deflation.operator()))
    inner = keep(PETSc.PC().create(ksp.comm))
    inner.setOptionsPrefix(ksp.getOptionsPrefix())
    inner.setType("python")
    formulation.precondition(inner, deflation.constants)
    ksp.getPC().setPythonContext(_DeflatedPC(deflation, inner, keep(PETScStack())))
