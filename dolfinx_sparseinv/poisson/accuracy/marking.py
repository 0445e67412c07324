"""Which cells to refine, and how many a machine can hold."""

import contextlib
import os
from pathlib import Path

from mpi4py import MPI

import numpy as np

from ..._collective import global_sum, sum_by
from ..._types import Array

#: By degree, the peak bytes of a pass for each cell, with a margin.
_BYTES_PER_CELL = {1: 5e3, 2: 16e3}

_BINS_PER_OCTAVE, _OCTAVES = 16, 40


def largest(comm: MPI.Comm, indicators: Array, part: float) -> Array:
    """The cells whose indicators are the largest, and together this part of the sum."""
    top = comm.allreduce(indicators.max(initial=0), op=max) or 1.0
    octaves = -np.log2(np.maximum(indicators / top, 2.0**-_OCTAVES))
    bins = (_BINS_PER_OCTAVE * octaves).astype(np.int64)
    sums = np.cumsum(global_sum(comm, sum_by(bins, indicators, _BINS_PER_OCTAVE * _OCTAVES + 1)))
    return np.flatnonzero(bins <= np.searchsorted(sums, part * sums[-1]))


def affordable_cells(comm: MPI.Comm, degree: int) -> int:
    """As many as fit in the memory of the ranks' machines, or of their containers."""
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            memory = min(memory, int(Path("/sys/fs/cgroup", name).read_text()))
    machines = dict(comm.allgather((MPI.Get_processor_name(), memory)))
    return int(min(machines.values()) * len(machines) / _BYTES_PER_CELL[degree])
