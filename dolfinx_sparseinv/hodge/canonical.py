"""Choices of sign and of basis that depend on the mesh alone, not on its partition."""

import numpy as np

from .._collective import total
from .._types import Array
from ..grid.geometry import entity_vectors
from ..grid.numbering import Numbering
from ..grid.plane import UNSYMMETRIC
from ..grid.stars import Stars

_SWIRL = np.array([[0.2, 1.3, -0.7], [-0.9, 0.4, 1.1], [0.6, -1.2, 0.3]])


def _in_unit_box(stars: Stars, points: Array) -> Array:
    low, high = stars.bounds()
    return (points - low) / (high - low).max()


def _corners(stars: Stars, numbering: Numbering) -> Array:
    return stars.x[stars.vertices_of(numbering)[: numbering.num_owned]]


def swirl(stars: Stars, points: Array) -> Array:
    """At some points, a fixed vector field with no symmetry."""
    return np.exp(_in_unit_box(stars, points) @ _SWIRL)


def orientation(stars: Stars, numbering: Numbering, fields: Array) -> Array:
    """For each column of edge or face values, the sign that aligns it with that field."""
    corners = _corners(stars, numbering)
    probe = np.einsum("ij,ij->i", entity_vectors(corners), swirl(stars, corners.mean(axis=1)))
    return np.copysign(1, total(stars.comm, probe @ fields))


def canonical_basis(stars: Stars, numbering: Numbering, fields: Array) -> Array:
    """Rotate orthonormal columns so that they diagonalise a weight with no symmetry."""
    weight = np.exp(_in_unit_box(stars, _corners(stars, numbering).mean(axis=1)) @ UNSYMMETRIC)
    fields = fields @ np.linalg.eigh(total(stars.comm, fields.T * weight @ fields))[1]
    return fields * orientation(stars, numbering, fields)
