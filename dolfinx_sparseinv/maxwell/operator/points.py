"""Quadrature points at which boundaries, media and sources act on a field."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._types import Array


class Points(NamedTuple):
    """Lumping points of cells or of facets. The dofs at one point all lie in one block.

    Attributes:
        cells: The cell of each point.
        numbers: Which of that cell's points it is.
        dofs: The block dofs that give the field there, shape (points, dim).
        basis: The field there of a 1 in each of those dofs, shape (points, dim, 3).
        measures: The volume or the area that each point stands for.
        normals: On facets the unit normal out of the cell, shape (points, 3); else (points, 0).
    """

    cells: Array
    numbers: Array
    dofs: Array
    basis: Array
    measures: Array
    normals: Array

    @classmethod
    def joined(cls, sets: Sequence["Points"]) -> "Points":
        """Return several sets of points as one, which has no normals."""
        columns = [np.concatenate(each) for each in list(zip(*sets, strict=True))[:-1]]
        return cls._make([*columns, np.zeros((len(columns[0]), 0))])

    def take(self, rows: Array) -> "Points":
        """Return the points that an array of indices or a mask selects."""
        return Points(*(each[rows] for each in self))

    def read(self, values: Array) -> Array:
        """Return each point's entry of an array of the shape (cells, points or 1, ...)."""
        return values[self.cells, self.numbers if values.shape[1] > 1 else 0]

    def masses(self, tensors: Array) -> Array:
        """Return the lumped mass of a 3x3 tensor at each point, shape (points, dim, dim)."""
        return self.basis @ tensors @ self.basis.swapaxes(1, 2) * self.measures[:, None, None]

    def loads(self, vectors: Array) -> Array:
        """Return the lumped load of a vector at each point, shape (points, dim)."""
        return np.einsum("pij,pj,p->pi", self.basis, vectors, self.measures)
