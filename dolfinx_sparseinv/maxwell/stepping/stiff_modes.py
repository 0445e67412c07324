"""The few local modes of B, in a few bad cells, that would set the step of the whole mesh."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..._collective import global_sum, upper_quantile
from ..._types import Array
from ...linalg.matrices import PETScStack, apply, from_rows, scale
from ..operator.base import MaxwellOperator
from ..operator.cfl import cfl_limit

#: How many modes to try, as parts of the number of cells.
_TRIALS = (0.004, 0.012, 0.03, 0.06, 0.12)

#: About what each mode adds to a step, in cells; and what having any does, in steps.
_COST, _OVERHEAD = 3.0, 0.05

_BINS_PER_OCTAVE = 8


class StiffModes(NamedTuple):
    """Rows of ``U``, where ``K = U^T U``. Each is an eigenvector of its own cell's ``U H U^T``.

    Attributes:
        cells: The owned cell of each mode.
        values: Its eigenvalue.
        rows: Its entries, shape (modes, functions).
        columns: Their global unknowns, in the same shape.
    """

    cells: Array
    values: Array
    rows: Array
    columns: Array

    def matrix(self, operator: MaxwellOperator) -> PETSc.Mat:
        """Return the rows as a matrix on the free unknowns. The caller destroys it."""
        matrix = from_rows(operator.grid.comm, operator.halo.num_owned, self.columns, self.rows)
        return scale(matrix, columns=operator.inverse_diagonal() > 0)


def _threshold(operator: MaxwellOperator, values: Array, part: float) -> float:
    """Return the value that about this many exceed, as a part of the number of cells."""
    grid, ones = operator.grid, np.ones(len(values))
    return upper_quantile(grid.comm, values, ones, part * grid.cells.size_global, _BINS_PER_OCTAVE)


def _inverse_at_points(operator: MaxwellOperator) -> Array:
    """Return ``H`` between the dofs of each point, shape (owned cells, points, dim, dim)."""
    grid, layout = operator.grid, operator.blocks.layout
    points = operator.volume_points(np.arange(grid.cells.size))
    points = points.take(operator.counted[points.dofs[:, 0]])
    starts, entries = operator.blocks.dense_copy(layout.sizes > 0)
    block = layout.block_of_dof[points.dofs[:, 0], None, None]
    rows = points.dofs[:, :, None] - layout.offsets[block]
    result = np.zeros((grid.cells.size, len(operator.element.points), *2 * points.dofs.shape[1:]))
    places = starts[block] + rows * layout.sizes[block] + rows.swapaxes(1, 2)
    result[points.cells, points.numbers] = entries[places]
    return grid.cells.collect(result)


def _stiffest(operator: MaxwellOperator) -> StiffModes:
    """Return the modes of the stiffest cells, enough of them for all trials."""
    inverse, grid = _inverse_at_points(operator), operator.grid

    def couplings(cells: Array) -> tuple[Array, Array, Array]:
        factors, columns = operator.stiffness.factors(cells), operator.global_unknowns(cells)
        at_points = factors[..., operator.functions_at_points]
        weighted = (at_points.swapaxes(1, 2) @ inverse[cells]).swapaxes(1, 2)
        shape = (*factors.shape[:2], operator.functions_at_points.size)
        return weighted.reshape(shape) @ at_points.reshape(shape).swapaxes(1, 2), factors, columns

    sizes = np.empty(grid.num_cells)
    for cells, _ in grid.maps.parts(grid.num_cells):
        sizes[cells] = np.linalg.norm(couplings(cells)[0], axis=(1, 2))
    cells = np.flatnonzero(sizes > _threshold(operator, sizes, 1.5 * _TRIALS[-1]))
    matrices, factors, columns = couplings(cells)
    values, vectors = np.linalg.eigh(matrices)
    rows, count = vectors.swapaxes(1, 2) @ factors, values.shape[1]
    return StiffModes(
        cells.repeat(count),
        values.ravel(),
        rows.reshape(-1, rows.shape[2]),
        columns.repeat(count, axis=0),
    )


def _limit_without(operator: MaxwellOperator, modes: StiffModes, tolerance: float) -> float:
    """Return the CFL limit of the stiffness that is left without some modes."""
    with PETScStack() as keep:
        U = keep(modes.matrix(operator))

        def rest(e: Array) -> Array:
            return operator.apply_stiffness(e) - apply(U, apply(U, e), transpose=True)

        return cfl_limit(operator, rest, tolerance)


def choose_stiff_modes(
    operator: MaxwellOperator, limit: float, cost: float
) -> tuple[StiffModes | None, float]:
    """Return the modes that it pays best to treat implicitly, or None; and the CFL limit then.

    Args:
        operator: The discretisation.
        limit: Its CFL limit.
        cost: That of an explicit step, in steps of the bare operator.
    """
    candidates, best, most = _stiffest(operator), None, limit
    for part in _TRIALS:
        chosen = candidates.values > _threshold(operator, candidates.values, part)
        modes = StiffModes(*(each[chosen] for each in candidates))
        share = global_sum(operator.grid.comm, len(modes.cells)) / operator.grid.cells.size_global
        if share > 0.5:  # a small or a regular mesh, whose cells are all alike
            break
        progress = _limit_without(operator, modes, 1e-4) / (1 + (_OVERHEAD + _COST * share) / cost)
        if progress > 1.02 * most:
            best, most = modes, progress
    return best, limit if best is None else _limit_without(operator, best, 1e-7)
