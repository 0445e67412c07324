"""The few shapes of B, in a few bad cells, that would set the step of the whole mesh."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from .._collective import global_sum
from .._types import Array
from ..linalg.matrices import PETScStack, apply, from_rows, scale
from .limit import step_limit
from .schemes.protocol import Cavity

#: How many shapes to try, as parts of the number of cells.
_TRIALS = (0.004, 0.012, 0.03, 0.06, 0.12)

#: About what each shape adds to a step, in cells; and what having any does, in steps.
_COST, _OVERHEAD = 3.0, 0.05

_BINS_PER_OCTAVE, _OCTAVES = 8, 50


class Shapes(NamedTuple):
    """Rows of ``U``, turned so that each is an eigenvector of its own cell's ``U H U^T``."""

    cells: Array
    values: Array
    rows: Array
    columns: Array

    def matrix(self, cavity: Cavity) -> PETSc.Mat:
        """On the unknowns. The caller destroys it."""
        matrix = from_rows(cavity.grid.comm, cavity.halo.num_owned, self.columns, self.rows)
        return scale(matrix, columns=cavity.inverse_diagonal() > 0)


def _threshold(cavity: Cavity, values: Array, part: float) -> float:
    """The value that about this many exceed, as a part of the number of cells."""
    comm = cavity.grid.comm
    top = 1.0000137 * comm.allreduce(values.max(initial=0), op=max)
    bins = (-_BINS_PER_OCTAVE * np.log2(np.maximum(values / top, 2.0**-_OCTAVES))).astype(np.int64)
    counts = np.cumsum(
        global_sum(comm, np.bincount(bins, minlength=_BINS_PER_OCTAVE * _OCTAVES + 1))
    )
    last = np.searchsorted(counts, part * cavity.grid.cells.size_global)
    return float(top * 2 ** (-(last + 1) / _BINS_PER_OCTAVE))


def _inverse_at_points(cavity: Cavity) -> Array:
    """The entries of ``H`` between the slots of each point of each owned cell."""
    grid, layout = cavity.grid, cavity.blocks.layout
    points = cavity.volume_points(np.arange(grid.cells.size))
    points = points.take(cavity.counted[points.dofs[:, 0]])
    starts, entries = cavity.blocks.dense_copy(layout.sizes > 0)
    block = layout.block_of_dof[points.dofs[:, 0], None, None]
    rows = points.dofs[:, :, None] - layout.offsets[block]
    result = np.zeros((grid.cells.size, len(cavity.element.points), *2 * [grid.cell.dim]))
    places = starts[block] + rows * layout.sizes[block] + rows.swapaxes(1, 2)
    result[points.cells, points.numbers] = entries[places]
    return grid.cells.collect(result)


def _stiffest(cavity: Cavity) -> Shapes:
    """Enough for all trials."""
    inverse, grid = _inverse_at_points(cavity), cavity.grid

    def couplings(cells: Array) -> tuple[Array, Array, Array]:
        factors, columns = cavity.factors(cells), cavity.columns(cells)
        at_points = factors[..., cavity.functions_at_points]
        weighted = (at_points.swapaxes(1, 2) @ inverse[cells]).swapaxes(1, 2)
        shape = (*factors.shape[:2], cavity.functions_at_points.size)
        return weighted.reshape(shape) @ at_points.reshape(shape).swapaxes(1, 2), factors, columns

    sizes = np.empty(grid.num_cells)
    for cells, _ in grid.maps.parts(grid.num_cells):
        sizes[cells] = np.linalg.norm(couplings(cells)[0], axis=(1, 2))
    cells = np.flatnonzero(sizes > _threshold(cavity, sizes, 1.5 * _TRIALS[-1]))
    matrices, factors, columns = couplings(cells)
    values, vectors = np.linalg.eigh(matrices)
    rows, count = vectors.swapaxes(1, 2) @ factors, values.shape[1]
    return Shapes(
        cells.repeat(count),
        values.ravel(),
        rows.reshape(-1, rows.shape[2]),
        columns.repeat(count, axis=0),
    )


def _limit_without(cavity: Cavity, shapes: Shapes, tolerance: float) -> float:
    with PETScStack() as keep:
        U = keep(shapes.matrix(cavity))

        def rest(e: Array) -> Array:
            return cavity.stiffness_times(e) - apply(U, apply(U, e), transpose=True)

        return step_limit(cavity, rest, tolerance)


def stiff_shapes(cavity: Cavity, limit: float) -> tuple[Shapes | None, float]:
    """Those that it pays best to take out of the explicit step, if any; and the limit then."""
    candidates, best, most = _stiffest(cavity), None, limit
    for part in _TRIALS:
        chosen = candidates.values > _threshold(cavity, candidates.values, part)
        shapes = Shapes(*(each[chosen] for each in candidates))
        share = global_sum(cavity.grid.comm, len(shapes.cells)) / cavity.grid.cells.size_global
        if share > 0.5:  # a small or a regular mesh, whose cells are all alike
            break
        progress = _limit_without(cavity, shapes, 1e-4) / (1 + _OVERHEAD + _COST * share)
        if progress > 1.02 * most:
            best, most = shapes, progress
    return best, limit if best is None else _limit_without(cavity, best, 1e-7)
