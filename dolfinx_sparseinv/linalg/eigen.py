"""The dominant eigenpairs of an operator, by SLEPc."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._types import Array
from .matrices import Keeper, vector


class _Action:
    def __init__(self, action: Callable[[Array], Array]) -> None:
        self._action = action

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        given = x.array_r
        result = self._action(np.array(given.real))
        if np.iscomplexobj(given):
            result = result + 1j * self._action(np.array(given.imag))
        y.array_w[:] = result


@contextlib.contextmanager
def dominant(
    comm: MPI.Comm,
    action: Callable[[Array], Array],
    start: Array,
    count: int,
    *,
    symmetric: bool,
    tolerance: float,
) -> Iterator[Any]:
    """An EPS that has found the ``count`` largest eigenvalues of a real operator."""
    try:
        from slepc4py import SLEPc
    except ImportError as error:
        raise ImportError("this needs slepc4py, from the same source as your petsc4py") from error

    with Keeper() as keep:
        size = (len(start), PETSc.DECIDE)
        matrix = keep(PETSc.Mat().createPython((size, size), _Action(action), comm=comm))
        matrix.setUp()
        eps = keep(SLEPc.EPS().create(comm))
        eps.setOptionsPrefix("sparseinv_inner_")
        eps.setOperators(matrix)
        eps.setProblemType(SLEPc.EPS.ProblemType.HEP if symmetric else SLEPc.EPS.ProblemType.NHEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
        count = min(count, matrix.getSize()[0])
        eps.setDimensions(count)
        eps.setTolerances(tolerance, 2000)
        eps.setInitialSpace(keep(vector(comm, start)))
        eps.solve()
        if eps.getConverged() < count:
            raise RuntimeError(
                f"the eigensolver did not converge: it found {eps.getConverged()} of {count} values"
            )
        yield eps


def orthonormaliser(gram: Array, tolerance: float) -> Array:
    """The combinations that are an orthonormal basis of vectors with this Gram matrix."""
    sizes, directions = np.linalg.eigh(gram)
    kept = sizes > tolerance * sizes.max(initial=0)
    return directions[:, kept] / np.sqrt(sizes[kept])
