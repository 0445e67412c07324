"""PETSc matrices from plain arrays, and their release."""

from typing import Any, Self, TypeVar

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._collective import collective
from .._jit import kernel
from .._simd import prefetch
from .._types import Array
from ..grid.numbering import Numbering
from ..grid.spaces import unrolled_indices
from ..grid.tables import group

_Object = TypeVar("_Object")


class PETScStack:
    """Destroys, in reverse order, the PETSc objects that pass through it."""

    def __init__(self) -> None:
        self._objects: list[Any] = []

    def __call__(self, petsc_object: _Object) -> _Object:
        """Take charge of an object and return it."""
        self._objects.append(petsc_object)
        return petsc_object

    def destroy(self) -> None:
        """Destroy all of them. Collective."""
        while self._objects:
            self._objects.pop().destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()


def check_index_range(comm: MPI.Comm, rows: int, entries: int) -> None:
    """Refuse a matrix whose global rows, or entries on one rank, PETSc cannot count."""
    limits = np.iinfo(PETSc.IntType)
    with collective(comm):
        if max(rows, entries) > limits.max:
            raise ValueError(
                f"a matrix of {rows} rows and up to {entries} entries on one rank is too large "
                f"for PETSc's {limits.bits}-bit indices; use more ranks or 64-bit indices"
            )


@kernel
def _split_columns(
    offsets: Array, columns: Array, values: Array, first: int, count: int
) -> tuple[Array, Array, Array]:
    """Move out the entries beyond a range of columns; pack and renumber the rest in place."""
    outside = 0
    for column in columns:
        outside += not 0 <= column - first < count
    far_offsets = np.zeros(len(offsets), dtype=offsets.dtype)
    far_columns = np.empty(outside, dtype=columns.dtype)
    far_values = np.empty(outside, dtype=values.dtype)
    near = far = 0
    for row in range(len(offsets) - 1):
        for entry in range(near + far, offsets[row + 1]):
            if 0 <= columns[entry] - first < count:
                columns[near], values[near] = columns[entry] - first, values[entry]
                near += 1
            else:
                far_columns[far], far_values[far] = columns[entry], values[entry]
                far += 1
        offsets[row + 1], far_offsets[row + 1] = near, far
    return far_offsets, far_columns, far_values


def from_csr(
    comm: MPI.Comm,
    num_columns: int,
    offsets: Array,
    columns: Array,
    values: Array,
    ghosts: Array | None = None,
) -> PETSc.Mat:
    """Return the AIJ matrix that lives in these CSR arrays, which it takes over.

    Columns are global, or local if these ghosts follow the owned ones. In each row the owned
    columns ascend, and so do the others.
    """
    offsets = offsets.astype(PETSc.IntType, copy=False)
    columns = columns[: offsets[-1]].astype(PETSc.IntType, copy=False)
    values = values[: offsets[-1]].astype(PETSc.ScalarType, copy=False)
    csr: tuple[Any, ...] = offsets, columns, values
    if comm.size > 1:
        first = comm.scan(num_columns) - num_columns if ghosts is None else 0
        far = _split_columns(offsets, columns, values, first, num_columns)
        if ghosts is not None:
            far[1][:] = ghosts[far[1] - num_columns]
        csr = (offsets, columns[: offsets[-1]], values[: offsets[-1]]), far
    size = (len(offsets) - 1, PETSc.DECIDE), (num_columns, PETSc.DECIDE)
    matrix = PETSc.Mat().createAIJWithArrays(size, csr, comm=comm)
    with PETScStack() as keep:
        # An axpy that widens the pattern never lets go of a matrix's Python attributes, where
        # petsc4py keeps the arrays. It does let go of composed objects.
        holder = keep(PETSc.Vec().create(MPI.COMM_SELF))
        holder.getDict().update(matrix.getDict())
        matrix.getDict().clear()
        matrix.compose("arrays", holder)
        if comm.size > 1:  # a caller can keep this block for longer than the matrix
            keep(matrix.getDiagonalBlock()).compose("arrays", holder)
    return matrix


@kernel
def _sum_rows(
    starts: Array,
    items: Array,
    height: int,
    columns: Array,
    values: Array,
    csr: tuple[Array, Array, Array],
) -> None:
    """CSR arrays from the rows of small dense blocks, grouped by the matrix row they add to."""
    offsets, out_columns, out_values = csr
    recent = np.zeros(1024, dtype=np.uint64)  # by hash, where a column was last put
    one, end = np.uint64(1), np.uint64(0)
    for row in range(len(starts) - 1):
        begin = end
        for index in range(starts[row], starts[row + 1]):
            later = items[min(index + 16, len(items) - 1)]
            prefetch(values, later * columns.shape[1])
            prefetch(columns, np.uint32(later) // np.uint32(height) * columns.shape[1])
            item = np.uint32(items[index])
            block = np.uint32(item // np.uint32(height))
            for j in range(columns.shape[1]):
                column = columns[block, j]
                if column < 0:
                    continue
                out_columns[end], out_values[end] = column, 0.0
                at = recent[column & 1023]
                at = at if (at >= begin) & (out_columns[at] == column) else end
                at = min(at, end)
                recent[column & 1023] = at
                out_values[at] += values[item, j]
                end += np.uint64(at == end)

        # Sort by insertion, and merge the few repeats that the hash has missed.
        for entry in range(begin, end):
            column, value, at = out_columns[entry], out_values[entry], np.uint64(entry)
            while at > begin and out_columns[at - one] > column:
                out_columns[at] = out_columns[at - one]
                out_values[at] = out_values[at - one]
                at -= one
            out_columns[at], out_values[at] = column, value
        repeats, end = end, begin
        for entry in range(begin, repeats):
            if end > begin and out_columns[end - one] == out_columns[entry]:
                out_values[end - one] += out_values[entry]
            else:
                out_columns[end], out_values[end] = out_columns[entry], out_values[entry]
                end += one
        offsets[row + 1] = end


def from_blocks(
    comm: MPI.Comm, shape: tuple[int, int], rows: Array, columns: Array, values: Array | float
) -> PETSc.Mat:
    """Return the sum of small dense blocks, as an AIJ matrix that the caller destroys.

    Args:
        comm: The communicator.
        shape: Owned rows and owned columns.
        rows: Local rows of each block; those that are not owned are skipped.
        columns: Global columns of each block; negative ones are skipped.
        values: The blocks, or what broadcasts to them.
    """
    check_index_range(comm, comm.allreduce(max(shape)), rows.size * columns.shape[1])
    return from_csr(comm, shape[1], *summed_rows(shape[0], rows, columns, values))


def summed_rows(
    count: int, rows: Array, columns: Array, values: Array | float
) -> tuple[Array, Array, Array]:
    """Return the CSR arrays of `from_blocks`. The last two may be longer than the offsets need."""
    blocks = np.broadcast_to(values, (*rows.shape, columns.shape[1]))
    if np.shape(values) == blocks.shape:
        blocks = np.asarray(values)
    flat = np.require(blocks, np.float64, ["C", "W"]).reshape(-1, columns.shape[1])
    starts, items = group(np.require(rows, np.int32, ["C", "W"]).ravel(), count)
    columns = np.require(columns, PETSc.IntType, ["C", "W"])
    most = len(items) * columns.shape[1]
    csr = np.zeros(count + 1, PETSc.IntType), np.empty(most, PETSc.IntType), np.empty(most)
    _sum_rows(starts, items, rows.shape[1], columns, flat, csr)
    return csr


def from_rows(comm: MPI.Comm, num_columns: int, columns: Array, values: Array | float) -> PETSc.Mat:
    """Return the matrix with global columns of the shape (owned rows, n); -1 is skipped."""
    rows = np.arange(len(columns), dtype=np.int32)[:, None]
    values = np.broadcast_to(values, columns.shape)[:, None]
    return from_blocks(comm, (len(columns), num_columns), rows, columns, values)


def from_cells(numbering: Numbering, matrices: Array) -> PETSc.Mat:
    """Return the sum of the cells' matrices, which have the shape (cells, n, n)."""
    halo, table = numbering.halo, numbering.of_cells
    columns = halo.global_indices().astype(PETSc.IntType).take(table)
    return from_blocks(halo.comm, (halo.num_owned, halo.num_owned), table, columns, matrices)


def row_by_row(matrix: PETSc.Mat) -> PETSc.Mat:
    """Keep Gauss-Seidel from inverting groups of like rows, which can be singular or too small."""
    matrix.setOption(PETSc.Mat.Option.USE_INODES, False)
    return matrix


def magnitudes(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return a new matrix of the absolute values of another's entries."""
    offsets, columns, values = matrix.getValuesCSR()
    comm = matrix.comm.tompi4py()
    return from_csr(comm, matrix.getLocalSize()[1], offsets, columns, np.abs(values))


def vector(comm: MPI.Comm, values: Array) -> PETSc.Vec:
    """Return a new Vec with these owned entries."""
    result = PETSc.Vec().createMPI((len(values), PETSc.DECIDE), comm=comm)
    result.array[:] = values
    return result


def apply(matrix: PETSc.Mat, values: Array, *, transpose: bool = False) -> Array:
    """Return a real matrix, or its transpose, times a vector. Both arrays hold owned entries."""
    with PETScStack() as keep:
        right, left = map(keep, matrix.createVecs())
        x, y = (left, right) if transpose else (right, left)
        x.array[:] = values
        (matrix.multTranspose if transpose else matrix.mult)(x, y)
        return y.array_r.copy() if np.iscomplexobj(values) else y.array_r.real.copy()


def diagonal(matrix: PETSc.Mat) -> Array:
    """Return the owned part of a real matrix's diagonal."""
    with PETScStack() as keep:
        return keep(matrix.getDiagonal()).array_r.real.copy()


def add_diagonal(matrix: PETSc.Mat, values: Array) -> None:
    """Add to the owned part of the diagonal, whether or not it is in the sparsity pattern."""
    comm = matrix.comm.tompi4py()
    columns = np.arange(*matrix.getOwnershipRange())[:, None]
    with PETScStack() as keep:
        matrix.axpy(1.0, keep(from_rows(comm, len(values), columns, values[:, None])))


def scale(matrix: PETSc.Mat, rows: Array | None = None, columns: Array | None = None) -> PETSc.Mat:
    """Multiply the owned rows and columns by these factors, in place."""
    with PETScStack() as keep:
        right, left = map(keep, matrix.createVecs())
        left.array[:] = 1 if rows is None else rows
        right.array[:] = 1 if columns is None else columns
        matrix.diagonalScale(left, right)
    return matrix


def with_local_maps(matrix: PETSc.Mat, rows: Any, columns: Any = None) -> PETSc.Mat:
    """Give a matrix the local-to-global maps of one or two of DOLFINx's spaces."""
    with PETScStack() as keep:
        maps = []
        for V in (rows, rows if columns is None else columns):
            indices = unrolled_indices(V).astype(PETSc.IntType)
            maps.append(keep(PETSc.LGMap().create(indices, comm=matrix.comm)))
        matrix.setLGMap(*maps)
    return matrix
