"""Semi-coarsening: the lines of unknowns that a matrix ties so firmly that they move as one."""

import numpy as np
from petsc4py import PETSc

from .._jit import kernel
from .._types import Array
from ..grid.bodies import components, least_joined
from ..grid.neighbours import fetch, halo_of

#: How many times as strong a link is as all that is no link, at either of its ends.
_FIRM = 100.0


@kernel
def _beyond_two(offsets: Array, sizes: Array) -> Array:
    """Return the sum of each CSR row without its two largest entries."""
    result = np.zeros(len(offsets) - 1)
    for row in range(len(result)):
        largest = second = 0.0
        for size in sizes[offsets[row] : offsets[row + 1]]:
            result[row] += min(size, second)
            largest, second = max(size, largest), max(second, min(size, largest))
    return result


def semi_coarsening(matrix: PETSc.Mat) -> tuple[Array, int]:
    """Return the global number of each owned row's line, and how many lines this rank owns."""
    comm, (offsets, columns, values) = matrix.comm.tompi4py(), matrix.getValuesCSR()
    count = len(offsets) - 1
    halo, rows = halo_of(comm, count, columns), np.arange(count).repeat(np.diff(offsets))
    columns = halo.local_indices(columns)
    weak = halo.extend(_beyond_two(offsets, np.abs(values) * (rows != columns)))
    firm = -values.real > _FIRM * np.maximum(weak[rows], weak[columns])
    root = components(np.column_stack([rows[firm], columns[firm]]).astype(np.int32), halo.size)
    firsts = least_joined(halo, root, halo.global_indices())[:count]
    is_first = firsts == halo.global_indices()[:count]
    owned = int(is_first.sum())
    return fetch(comm, comm.scan(owned) - owned + np.cumsum(is_first) - 1, firsts), owned
