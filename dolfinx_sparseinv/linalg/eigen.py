"""The dominant eigenvector of an operator, by SLEPc."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._collective import global_sum
from .._types import Array
from .matrices import PETScStack, vector


class _Action:
    def __init__(self, action: Callable[[Array], Array]) -> None:
        self._action = action

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        given = x.array_r
        result = self._action(np.array(given.real))
        if np.iscomplexobj(given):
            result = result + 1j * self._action(np.array(given.imag))
        y.array_w[:] = result


def dominant(
    comm: MPI.Comm, action: Callable[[Array], Array], start: Array, tolerance: float
) -> Array:
    """Return the owned entries of a real operator's dominant eigenvector, which must be real."""
    try:
        from slepc4py import SLEPc
    except ImportError as error:
        raise ImportError("this needs slepc4py, from the same source as your petsc4py") from error

    with PETScStack() as keep:
        size = (len(start), PETSc.DECIDE)
        matrix = keep(PETSc.Mat().createPython((size, size), _Action(action), comm=comm))
        matrix.setUp()
        eps = keep(SLEPc.EPS().create(comm))
        eps.setOptionsPrefix("sparseinv_inner_")
        eps.setOperators(matrix)
        eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
        eps.setDimensions(1)
        eps.setTolerances(tolerance, 2000)
        eps.setInitialSpace(keep(vector(comm, start)))
        eps.solve()
        if not eps.getConverged():
            raise RuntimeError("the eigensolver did not converge")
        eps.getEigenvector(0, found := keep(vector(comm, start)))
        parts = found.array_r.real, found.array_r.imag
        return parts[np.argmax(global_sum(comm, np.linalg.norm(parts, axis=1)))].copy()
