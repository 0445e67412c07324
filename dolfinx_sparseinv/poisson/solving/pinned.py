"""The operator and the preconditioner of a `Hierarchy`."""

from petsc4py import PETSc

from ...linalg.matrices import PETScStack
from .hierarchy import Hierarchy
from .preconditioner import wants_default
from .protocol import CircuitFormulation


class _Pinned:
    """The context of a PC that divides the islands' constants by their diagonal.

    The deviations are the potentials of the same circuit with each island's master grounded. No
    part of that circuit is isolated, so the ordinary preconditioner serves for them.

    Args:
        hierarchy: The unknowns.
        grounded: The preconditioner of the circuit in which the masters leak.
        keep: Takes the PETSc objects. It must not hold the KSP, which holds this context.
    """

    def __init__(self, hierarchy: Hierarchy, grounded: PETSc.PC, keep: PETScStack) -> None:
        self._constants, self._diagonal = hierarchy.constants, hierarchy.diagonal
        self.inner = grounded
        self._residual = keep(grounded.getOperators()[0].createVecRight())

    def setUp(self, pc: PETSc.PC) -> None:
        """Build the inner preconditioner."""
        self.inner.setUp()

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe it for ``-ksp_view``."""
        self.inner.view(viewer)

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        """Treat the two kinds of unknown apart."""
        constants, given = self._constants, residual.array_r
        self._residual.array_w[:] = given * ~constants
        self.inner.apply(self._residual, result)
        result.array[constants] = given[constants] / self._diagonal[constants]


def set_up(ksp: PETSc.KSP, hierarchy: Hierarchy, formulation: CircuitFormulation) -> None:
    """Stay matrix-free with the formulation's own preconditioner; assemble for any other."""
    keep = formulation.keep
    if not wants_default(ksp):
        ksp.setOperators(keep(hierarchy.matrix()))
        return
    ksp.setOperators(keep(hierarchy.operator()))
    inner = keep(PETSc.PC().create(ksp.comm))
    inner.setOptionsPrefix(ksp.getOptionsPrefix())
    inner.setType("python")
    formulation.precondition(inner, hierarchy.constants)
    ksp.getPC().setPythonContext(_Pinned(hierarchy, inner, keep(PETScStack())))
