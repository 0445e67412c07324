"""Notice of changes to what a solver has read once."""

from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
import ufl.algorithms
from dolfinx import fem

from .._collective import warn
from .._types import Array, Field
from ..grid.local import LocalGrid
from . import sampling

#: How many entries of an array a quick check compares, and at how many cells a callable is tried.
_SAMPLED_ENTRIES, _SAMPLED_CELLS = 256, 2000


def _live_arrays(field: Field) -> list[Array]:
    """The arrays that a user can write into to change a field."""
    if isinstance(field, np.ndarray):
        return [field]
    if isinstance(field, tuple):
        return [array for part in field for array in _live_arrays(part)]
    if not isinstance(field, ufl.core.expr.Expr):
        return []
    arrays = [each.value for each in ufl.algorithms.extract_type(field, fem.Constant)]
    for u in ufl.algorithms.extract_type(field, fem.Function):
        arrays.append(u.x.array[: u.x.index_map.size_local * u.x.block_size])
    return arrays


def _reader(grid: LocalGrid, field: Field) -> Callable[[], Any]:
    """Return what reads a list, or a callable at some cells, into bytes that can be compared."""
    points = sampling.cell_points(grid, grid.cell.centroid, 1 + grid.num_cells // _SAMPLED_CELLS)

    def read() -> bytes | None:
        try:
            values = sampling.call(field, points, [()], "") if callable(field) else field
            return sampling.as_numbers(values, "").tobytes()
        except Exception:  # it may be made for all the centroids at once
            return None

    return read


class ChangeDetector:
    """The coordinates of a mesh and some named fields, as they were when they were read."""

    def __init__(self, grid: LocalGrid, fields: Mapping[str, Field]) -> None:
        self._comm = grid.comm
        self._names = ["the mesh", *fields]
        self._whole: list[tuple[int, Callable[[], Any], Any]] = []
        self._samples: list[tuple[int, Callable[[], Any], Any]] = []
        for index, field in enumerate([grid.mesh.geometry.x, *fields.values()]):
            for array in _live_arrays(field):
                # The stride leaves 1 on division by 3, and so meets every component in turn.
                some = array.reshape(-1)[:: 1 + 3 * (array.size // (3 * _SAMPLED_ENTRIES))]
                self._whole.append((1 << index, array.tobytes, array.tobytes()))
                self._samples.append((1 << index, some.tobytes, some.tobytes()))
            is_function = callable(field) and not isinstance(field, ufl.core.expr.Expr)
            if is_function or isinstance(field, list):
                read = _reader(grid, field)
                self._whole.append((1 << index, read, read()))

    def changes(self, *, thorough: bool) -> int:
        """Return a bit for each input that has changed on this rank.

        Unless thorough, it samples.
        """
        bits = 0
        for bit, read, before in self._whole if thorough else self._samples:
            if read() != before:
                bits |= bit
        return bits

    def report(self, bits: int) -> None:
        """Warn of the inputs whose bits from `changes` are set."""
        if names := [name for index, name in enumerate(self._names) if bits >> index & 1]:
            warn(
                f"{' and '.join(names)} changed in place, but the solver still has the values "
                "that it read before; call update() to take the change up"
            )

    def check(self) -> None:
        """Warn on every rank of what has changed on any."""
        self.report(self._comm.allreduce(self.changes(thorough=True), op=MPI.BOR))
