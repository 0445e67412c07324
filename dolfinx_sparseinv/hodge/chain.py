"""The cochain complex of a mesh, relative to part of its boundary."""

from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from .._collective import global_sum
from .._types import Array
from ..grid.facets import closure
from ..grid.local import LocalGrid
from ..grid.numbering import Numbering
from ..linalg.matrices import PETScStack, add_diagonal, apply, from_rows, row_by_row
from ..linalg.solver import RELAXATION, Solver

#: A random vector has about 1 along each harmonic direction, and this little only if there is none.
_VANISHED = 1e-8
_CLOSED = 1e-13


class Chain:
    """Incidence matrices between the entities that are not in some marked facets.

    Args:
        grid: The cells.
        marks: The facets of each cell on which cochains vanish.
        numberings: By dimension, those that replace the topology's.
    """

    def __init__(
        self, grid: LocalGrid, marks: Array, numberings: Mapping[int, Numbering] | None = None
    ) -> None:
        self.grid = grid
        self.marks = marks
        self._numberings = dict(numberings or {})

    def numbering(self, dim: int) -> Numbering:
        """Return the numbering of one dimension's entities."""
        return self._numberings.get(dim) or self.grid.entities(dim)

    def fixed(self, dim: int) -> Array:
        """Whether cochains vanish on each entity."""
        return closure(self.marks, self.numbering(dim))

    def incidence(self, dim: int) -> PETSc.Mat:
        """The coboundary from ``dim`` to ``dim + 1``; fixed entities have empty columns."""
        lower, upper = self.numbering(dim), self.numbering(dim + 1)
        names = np.where(self.fixed(dim), -1, lower.halo.global_indices())
        reference = self.grid.cell.incidence[dim]
        sides = np.nonzero(reference)[1].reshape(-1, dim + 2)
        columns = np.empty((upper.size, dim + 2), dtype=PETSc.IntType)
        columns[upper.of_cells] = names[lower.of_cells[:, sides]]
        signs = np.empty(columns.shape)
        if dim + 1 == self.grid.cell.dim:
            signs[upper.of_cells[:, 0]] = self.grid.outward
        else:
            signs[:] = reference[0, sides[0]]
        owned = slice(upper.num_owned)
        return from_rows(self.grid.comm, lower.num_owned, columns[owned], signs[owned])

    def generators(self, dim: int) -> Array:
        """Columns that are closed edge or face cochains, and a basis of the cohomology.

        They span the kernel of the Laplacian with unit weights, whose conditioning owes nothing
        to cell shapes or materials. Random vectors are projected on it until one vanishes.
        """
        comm, owned = self.grid.comm, self.numbering(dim).num_owned
        fixed = self.fixed(dim)[:owned]
        random = np.random.default_rng([dim, comm.rank])
        with PETScStack() as keep:
            up, down = keep(self.incidence(dim)), keep(self.incidence(dim - 1))
            laplacian = keep(up.transposeMatMult(up))
            laplacian.axpy(1.0, keep(down.matMult(keep(down.transpose(PETSc.Mat())))))
            add_diagonal(laplacian, fixed)
            solver = keep(Solver(comm, {**RELAXATION, "ksp_rtol": 1e-9}))
            solver.ksp.setOperators(row_by_row(laplacian))

            found: Array = np.empty((owned, 0))
            while True:
                field = _in_kernel(solver, random.standard_normal(owned) * ~fixed, found)
                if field is None:
                    return found
                found = np.column_stack([found, field * ~fixed])


def _in_kernel(solver: Solver, field: Array, found: Array) -> Array | None:
    """The part of a field in the kernel and orthogonal to those found, normalised, if any."""
    laplacian = solver.ksp.getOperators()[0]
    comm = laplacian.comm.tompi4py()
    for _ in range(6):
        field = field - found @ global_sum(comm, found.T @ field)
        residual = apply(laplacian, field)
        size, defect = np.sqrt(global_sum(comm, np.array([field @ field, residual @ residual])))
        if size < _VANISHED:
            return None
        if defect <= _CLOSED * size:
            return field / size
        solver.ksp.setTolerances(atol=_CLOSED * size / 10)
        field -= solver.solve(residual)
    raise RuntimeError("the search for harmonic fields did not converge")
