"""Minimisation of an energy over the range of a matrix."""

import numpy as np
from petsc4py import PETSc

from .._types import Array, Options
from .matrices import PETScStack, add_diagonal, apply, diagonal, row_by_row
from .solver import Solver

#: Enough for a factorisation of a singular matrix to succeed. Iterative refinement undoes it.
_SHIFT = 1e-12


class Subspace:
    """The fields ``Z x``, with the energy of a matrix ``W``. ``Z`` need not have full rank.

    Attributes:
        matrix: ``Z^T W Z``, made definite.
    """

    def __init__(self, basis: PETSc.Mat, weight: PETSc.Mat) -> None:
        self._basis, self._weight = basis, weight
        self.matrix = weight.ptap(basis)
        entries = diagonal(self.matrix)
        largest = basis.comm.tompi4py().allreduce(entries.max(initial=0), op=max)
        add_diagonal(self.matrix, np.where(entries > 0, _SHIFT * entries, largest or 1.0))
        row_by_row(self.matrix)

    def minimise(self, solver: Solver, drive: Array, *, by_drive: bool) -> tuple[Array, Array]:
        """Return the ``x`` and ``Z x`` that leave ``drive - W Z x`` orthogonal to the subspace.

        The tolerance is relative to ``drive`` if ``by_drive``, else to ``W Z x``.
        """
        field = np.zeros_like(drive)

        def residual_and_scale() -> tuple[Array, float]:
            response = apply(self._weight, field)
            # The second is a floor for a drive that does no work, and leaves only its rounding.
            terms = np.abs(drive) if by_drive else np.abs(response) + 1e-4 * np.abs(drive)
            return apply(self._basis, drive - response, transpose=True), float(terms @ terms)

        def correct(step: Array) -> None:
            field[:] += apply(self._basis, step)

        return solver.solve_and_refine(residual_and_scale, correct)[0], field

    def destroy(self) -> None:
        """Free the matrix."""
        self.matrix.destroy()


class Fitter:
    """Weighted least squares on the range of a matrix, with a solver of its own."""

    def __init__(self, basis: PETSc.Mat, weight: PETSc.Mat, options: Options) -> None:
        self._keep = keep = PETScStack()
        self._weight = weight
        self._subspace = keep(Subspace(basis, weight))
        self._solver = keep(Solver(basis.comm.tompi4py(), {**options, "ksp_rtol": 1e-12}))
        self._solver.ksp.setOperators(self._subspace.matrix)

    def __call__(self, field: Array) -> tuple[Array, Array]:
        """Return the coefficients ``x`` and the field ``Z x`` that is nearest to a given one."""
        return self._subspace.minimise(self._solver, apply(self._weight, field), by_drive=True)

    def destroy(self) -> None:
        """Free the matrix and the solver."""
        self._keep.destroy()
