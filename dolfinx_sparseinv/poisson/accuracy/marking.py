"""Which cells to refine, and how many a machine can hold."""

from mpi4py import MPI

import numpy as np

from ..._collective import global_sum, machine_memory, upper_quantile
from ..._types import Array

#: By degree, the peak bytes of a pass for each cell, with a margin.
_BYTES_PER_CELL = {1: 5e3, 2: 16e3}

_BINS_PER_OCTAVE = 16


def dorfler_marking(comm: MPI.Comm, indicators: Array, part: float) -> Array:
    """Return the cells with the largest indicators, which have this part of all ranks' sum."""
    amount = part * global_sum(comm, indicators.sum())
    if not amount:
        return np.arange(len(indicators))
    return np.flatnonzero(
        indicators > upper_quantile(comm, indicators, indicators, amount, _BINS_PER_OCTAVE)
    )


def affordable_cells(comm: MPI.Comm, degree: int) -> int:
    """Return how many cells fit in the memory of the ranks' machines or containers."""
    return int(machine_memory(comm) / _BYTES_PER_CELL[degree])
