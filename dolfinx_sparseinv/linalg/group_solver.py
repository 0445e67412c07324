"""Exact solves with the diagonal blocks of some groups of unknowns, which may span ranks."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._types import Array
from ..grid.neighbours import fetch, halo_of, send
from .matrices import PETScStack, diagonal, from_blocks, row_by_row, scale

#: Keeps a block definite whose weak couplings are lost in the rounding of its strong ones.
_SHIFT = 1e-14


def entries_within(matrix: PETSc.Mat, groups: Array) -> tuple[Array, Array, Array]:
    """Return the group, the global row and column, and the value of each entry inside a group."""
    offsets, columns, values = matrix.getValuesCSR()
    counts, first = np.diff(offsets), matrix.getOwnershipRange()[0]
    of_rows = groups.repeat(counts)
    kept = np.flatnonzero(of_rows >= 0)
    kept = kept[fetch(matrix.comm.tompi4py(), groups, columns[kept]) == of_rows[kept]]
    rows = first + np.arange(len(counts), dtype=columns.dtype).repeat(counts)[kept]
    return of_rows[kept], np.column_stack([rows, columns[kept]]), values.real[kept]


class GroupSolver:
    """Block Jacobi on groups of unknowns. Each group is sent to one rank, which factorises it.

    Args:
        comm: The communicator.
        num_owned: This rank's unknowns.
        entries: As from `entries_within`. Those at one place add up.
        owners: Gives the rank of each of some groups.
        keep: Takes the PETSc objects.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        num_owned: int,
        entries: tuple[Array, Array, Array],
        owners: Callable[[Array], Array],
        keep: PETScStack,
    ) -> None:
        ranks = owners(entries[0])
        pairs, values = (send(comm, ranks, each)[0] for each in entries[1:])
        self._halo = halo = halo_of(comm, num_owned, pairs[:, 0])
        pairs, used = halo.local_indices(pairs), np.zeros(halo.size, dtype=bool)
        used[pairs[:, 0]] = True
        self._used, pairs = np.flatnonzero(used), (np.cumsum(used) - 1)[pairs]
        shape = (len(self._used),) * 2
        blocks = pairs[:, :1], pairs[:, 1:], values[:, None, None]
        matrix = row_by_row(keep(from_blocks(MPI.COMM_SELF, shape, *blocks)))
        self._scale = 1 / np.sqrt(diagonal(matrix))  # PETSc's test of a pivot is absolute
        scale(matrix, self._scale, self._scale).shift(_SHIFT)
        self._load, self._solution = map(keep, matrix.createVecs())
        self._factor = keep(PETSc.PC().create(MPI.COMM_SELF))
        self._factor.setType("cholesky" if len(self._used) else "none")
        self._factor.setFactorOrdering("nd")
        self._factor.setFactorShift(PETSc.Mat.FactorShiftType.POSITIVE_DEFINITE)
        self._factor.setOperators(matrix)

    def add_solution(self, load: Array, result: Array) -> None:
        """Add each group's response to its part of a load."""
        self._load.array_w[:] = self._halo.extend(load).take(self._used) * self._scale
        self._factor.apply(self._load, self._solution)
        solution = np.zeros(self._halo.size, dtype=result.dtype)
        solution[self._used] = self._solution.array_r * self._scale
        result += self._halo.collect(solution)
