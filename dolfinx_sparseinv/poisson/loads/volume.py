"""All that drives a current within the cells."""

from math import comb

import numpy as np

from ..._collective import global_any, sum_by
from ..._types import Field
from ...mass import sampling
from ...mass.cell_arrays import as_field
from ..model.densities import SOURCE, amounts_of, source_moments
from ..model.impressed import Impressed
from ..points.reconstruction import Reconstruction
from ..points.source import PointSource, locate_source


def parts_of(source: Field) -> list[Field]:
    """Return the sources that one stands for. A list that has a `PointSource` is a sum."""
    if isinstance(source, list | tuple) and any(isinstance(s, PointSource) for s in source):
        return list(source)
    return [source]


class VolumeLoad:
    """The sources and the impressed field of one solve.

    Args:
        reconstruction: Of the formulation's potential.
        source: As in `PoissonProblem`.
        impressed: As in `PoissonProblem`.
        has_reaction: Whether the problem has one, whose rule the densities must then share.

    Attributes:
        injected: The current that enters each cell, times each of its Lagrange functions.
        gross: The size of those currents before any cancel.
        sampled: Whether any of it was integrated by quadrature.
        impressed: The field, or None.
        amounts: With a reaction, the densities' current at each point of its rule in the owned
            cells. None if there is none, or if anything else acts within the cells.
    """

    def __init__(
        self, reconstruction: Reconstruction, source: Field, impressed: Field, has_reaction: bool
    ) -> None:
        self._grid = grid = reconstruction.grid
        degree, self.sampled = reconstruction.degree, False
        self.injected = np.zeros((grid.cells.size, comb(degree + grid.cell.dim, degree)))
        self.gross = np.zeros(grid.cells.size)
        has_field = global_any(grid.comm, impressed is not None)
        self.impressed = Impressed(grid, impressed) if has_field else None
        parts, self.amounts = parts_of(source), None
        for part in parts:
            if isinstance(part, PointSource):
                self._add_points(part, reconstruction)
                continue
            density = as_field(grid, 0.0 if part is None else part, [()], SOURCE)
            amounts = amounts_of(grid, density, SOURCE) if has_reaction else None
            self.injected += (moments := source_moments(grid, density, degree, amounts))
            self.gross += np.abs(moments).sum(axis=1)
            self.sampled |= not (sampling.is_uniform(density) or sampling.is_cellwise(density))
            if len(parts) == 1 and not has_field:
                self.amounts = amounts

    def _add_points(self, source: PointSource, reconstruction: Reconstruction) -> None:
        grid, (located, strengths) = self._grid, locate_source(source, reconstruction)
        if not reconstruction.is_nodal:
            self.impressed = self.impressed or Impressed(grid, None)
        reconstruction.inject(located, strengths, self.injected, self.impressed)
        cells, which, _ = located.holders
        sizes = np.abs(strengths[which]) * located.shares
        self.gross += grid.cells.extend(sum_by(cells, sizes, grid.num_cells))
