"""Choices of sign and of basis that depend on the mesh alone, not on its partition."""

import numpy as np

from .._collective import total
from .._types import Array
from ..grid.geometry import entity_vectors
from ..grid.plane import UNSYMMETRIC
from ..grid.stars import Numbering, Stars

_SWIRL = np.array([[0.2, 1.3, -0.7], [-0.9, 0.4, 1.1], [0.6, -1.2, 0.3]])


def _geometry(stars: Stars, numbering: Numbering) -> tuple[Array, Array]:
    """The centres of the owned edges or faces, in the unit box, and their vectors."""
    points = stars.x[stars.vertices_of(numbering)[: numbering.num_owned]]
    low, high = stars.bounds()
    return (points.mean(axis=1) - low) / (high - low).max(), entity_vectors(points)


def orientation(stars: Stars, numbering: Numbering, fields: Array) -> Array:
    """For each column of edge or face values, the sign that aligns it with a fixed field."""
    centres, vectors = _geometry(stars, numbering)
    probe = np.einsum("ij,ij->i", vectors, np.exp(centres @ _SWIRL))
    return np.copysign(1, total(stars.comm, probe @ fields))


def canonical_basis(stars: Stars, numbering: Numbering, fields: Array) -> Array:
    """Rotate orthonormal columns so that they diagonalise a weight with no symmetry."""
    weight = np.exp(_geometry(stars, numbering)[0] @ UNSYMMETRIC)
    fields = fields @ np.linalg.eigh(total(stars.comm, fields.T * weight @ fields))[1]
    return fields * orientation(stars, numbering, fields)
