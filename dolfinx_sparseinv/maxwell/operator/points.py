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
        dofs: The block dofs that give the field there, shape (points, n). Here n is the dimension
            of the cell or the facet.
        basis: The field there of a 1 in each of those dofs, shape (points, n, 3).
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
        width = max(each.dofs.shape[1] for each in sets)
        sets = [each._widened(width) for each in sets]
        columns = [np.concatenate(each) for each in list(zip(*sets, strict=True))[:-1]]
        return cls._make([*columns, np.zeros((len(columns[0]), 0))])

    def _widened(self, width: int) -> "Points":
        """Return them with this many dofs. Each added one repeats the last, with a zero basis."""
        padding = [(0, 0), (0, width - self.dofs.shape[1])]
        dofs, basis = np.pad(self.dofs, padding, "edge"), np.pad(self.basis, [*padding, (0, 0)])
        return self._replace(dofs=dofs, basis=basis)

    def take(self, rows: Array) -> "Points":
        """Return the points that an array of indices or a mask selects."""
        return Points(*(each[rows] for each in self))

    def read(self, values: Array) -> Array:
        """Return each point's entry of an array of the shape (cells, points or 1, ...)."""
        return values[self.cells, self.numbers if values.shape[1] > 1 else 0]

    def masses(self, tensors: Array) -> Array:
        """Return the lumped mass of a 3x3 tensor at each point, shape (points, n, n)."""
        return self.basis @ tensors @ self.basis.swapaxes(1, 2) * self.measures[:, None, None]

    def loads(self, vectors: Array) -> Array:
        """Return the lumped load of a vector at each point, shape (points, n)."""
        return np.einsum("pij,pj,p->pi", self.basis, vectors, self.measures)


#: Some points, and a tensor at each that is added to a material there.
Changes = tuple[Points, Array]
