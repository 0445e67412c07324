"""All that drives a current within the cells."""

from math import comb

import numpy as np

from ..._collective import anywhere, sum_by
from ..._types import Array, Field
from ...elements.basis import interpolator
from ...grid.stars import Stars
from ...mass import sampling
from ...mass.cell_arrays import as_field
from .densities import SOURCE, source_moments
from .impressed import Impressed
from .points import PointSource, offset_fields


def parts_of(source: Field) -> list[Field]:
    """The sources that one stands for. A list that has a `PointSource` is a sum."""
    if isinstance(source, list | tuple) and any(isinstance(s, PointSource) for s in source):
        return list(source)
    return [source]


class Load:
    """The sources and the impressed field of one solve.

    Args:
        stars: The cells.
        source: As in `PoissonProblem`.
        impressed: As in `PoissonProblem`.
        degree: Of the potential.
        tensors: The conductivity of each cell if the potential jumps between cells, else None.

    Attributes:
        injected: The current that enters each cell, times each of its Lagrange functions.
        gross: The size of those currents before any cancel.
        sampled: Whether any of it was integrated by quadrature.
        impressed: The field, or None.
    """

    def __init__(
        self, stars: Stars, source: Field, impressed: Field, degree: int, tensors: Array | None
    ) -> None:
        self._stars, self._degree, self.sampled = stars, degree, False
        self.injected = np.zeros((stars.cells.size, comb(degree + stars.cell.dim, degree)))
        self.gross = np.zeros(stars.cells.size)
        has_field = anywhere(stars.comm, impressed is not None)
        self.impressed = Impressed(stars, impressed) if has_field else None
        for part in parts_of(source):
            if isinstance(part, PointSource):
                self._add_points(part, tensors)
            else:
                self._add_density(as_field(stars, 0.0 if part is None else part, [()], SOURCE))

    def _add_density(self, density: Field) -> None:
        self.injected += (moments := source_moments(self._stars, density, self._degree))
        self.gross += np.abs(moments).sum(axis=1)
        self.sampled |= not (sampling.is_uniform(density) or sampling.is_cellwise(density))

    def _add_points(self, source: PointSource, tensors: Array | None) -> None:
        stars, found = self._stars, source.located(self._stars)
        if tensors is not None:
            self.impressed = self.impressed or Impressed(stars, None)
        if len(found.cells) == 0:
            return
        places = found.places if tensors is None else stars.cell.centroid
        shares = interpolator(stars.cell, self._degree, places)
        np.add.at(self.injected, found.cells, shares * found.strengths[:, None])
        self.gross += sum_by(found.cells, np.abs(found.strengths), len(self.gross))
        if tensors is not None and self.impressed:
            fields = offset_fields(stars, found, self._degree, tensors, self.impressed.points)
            np.add.at(self.impressed.along, found.cells, fields)
