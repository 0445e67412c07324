"""Choices of sign and of basis that depend on the mesh alone, not on its partition."""

import numpy as np

from .._collective import global_sum
from .._types import Array
from ..grid.geometry import entity_vectors
from ..grid.local import LocalGrid
from ..grid.numbering import Numbering
from ..grid.plane import UNSYMMETRIC

_MIXING = np.array([[0.2, 1.3, -0.7], [-0.9, 0.4, 1.1], [0.6, -1.2, 0.3]])


def _in_unit_box(grid: LocalGrid, points: Array) -> Array:
    low, high = grid.bounds()
    return (points - low) / (high - low).max()


def _corners(grid: LocalGrid, numbering: Numbering) -> Array:
    """Return those of the owned entities. One on a periodic side starts at its vertex's ``x``."""
    owned = slice(numbering.num_owned)
    corners = grid.points[grid.points_of(numbering)[owned]]
    return corners + (grid.x[grid.vertices_of(numbering)[owned, :1]] - corners[:, :1])


def unsymmetric_field(grid: LocalGrid, points: Array) -> Array:
    """Return a fixed vector field with no symmetry at some points, shape (points, 3)."""
    return np.exp(_in_unit_box(grid, points) @ _MIXING)


def orientation(grid: LocalGrid, numbering: Numbering, fields: Array) -> Array:
    """Return the sign that aligns each column of edge or face values with `unsymmetric_field`."""
    corners = _corners(grid, numbering)
    probe = np.einsum(
        "ij,ij->i", entity_vectors(corners), unsymmetric_field(grid, corners.mean(axis=1))
    )
    return np.copysign(1, global_sum(grid.comm, probe @ fields))


def canonical_basis(grid: LocalGrid, numbering: Numbering, fields: Array) -> Array:
    """Rotate orthonormal columns so that they diagonalise a weight with no symmetry."""
    weight = np.exp(_in_unit_box(grid, _corners(grid, numbering).mean(axis=1)) @ UNSYMMETRIC)
    fields = fields @ np.linalg.eigh(global_sum(grid.comm, fields.T * weight @ fields))[1]
    return fields * orientation(grid, numbering, fields)
