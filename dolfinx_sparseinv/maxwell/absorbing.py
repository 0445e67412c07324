"""The first-order absorbing wall, as a surface admittance."""

from typing import Any

import numpy as np

from .._collective import anywhere
from .._types import Array
from ..grid.facets import mark_optional_facets
from ..grid.geometry import entity_vectors
from ..mass import local
from ..mass.coefficients import inverse
from .cavity import Cavity


def _geometric_mean(a: Array, b: Array) -> Array:
    """Of symmetric positive definite 2x2 matrices."""
    root_a, root_b = (np.sqrt(np.linalg.det(m))[:, None, None] for m in (a, b))
    mixed = a / root_a + b / root_b
    return mixed * np.sqrt(root_a * root_b / np.linalg.det(mixed)[:, None, None])


def absorbing_faces(cavity: Cavity, absorbing: Any) -> Array:
    """Whether each face of each cell absorbs."""
    stars = cavity.stars
    marks = mark_optional_facets(stars, absorbing, "absorbing")
    if anywhere(stars.comm, marks & ~stars.exterior):
        raise ValueError("absorbing lists facets that are not on the boundary")
    if anywhere(stars.comm, marks & cavity.walls):
        raise ValueError("a facet is in two boundaries, pec and absorbing")
    return marks


def surface_losses(cavity: Cavity, marks: Array) -> tuple[Array, Array]:
    """For each corner of each absorbing facet, its slots in that facet and their conductance.

    The admittance is the one that absorbs a plane wave at normal incidence: ``sqrt(eps / mu)``,
    or for tensors the geometric mean of their tangential parts.
    """
    stars, slots = cavity.stars, cavity.blocks.slots
    (cell, face), facets, size = np.nonzero(marks), stars.cell.facets, stars.cell.dim
    cell, face = np.repeat(cell, size), np.repeat(face, size)
    corner = facets[face, np.arange(len(face)) % size]
    here = stars.complete[stars.vertices.of_cells[cell, corner]]
    cell, face, corner = cell[here], face[here], corner[here]

    at = slots.at_corner[corner]
    in_face = (stars.cell.entities[1][at[..., 0]] != face[:, None, None]).all(axis=2)
    at = at[in_face].reshape(-1, size - 1, 2)
    pairs = slots.slot_of[slots.numbering.of_cells[cell[:, None], at[..., 0]], at[..., 1]]
    halves = np.tile(stars.plane.normal, (len(pairs), 2, 1))  # a triangle's slab has one edge more
    halves[:, : size - 1] = cavity.blocks.factors[pairs, local.P : local.P + 3]
    parallelogram = np.linalg.norm(np.cross(halves[:, 0], halves[:, 1]), axis=1)[:, None, None]

    # Both forms act on the two circulations. n x E is a sum of the half edges, turned.
    compliance = inverse(cavity.permittivity[cell])
    electric = np.linalg.inv(halves @ compliance @ halves.transpose(0, 2, 1))
    turned = halves[:, ::-1] * np.array([[1.0], [-1.0]]) / parallelogram
    magnetic = turned @ cavity.reluctivity[cell] @ turned.transpose(0, 2, 1)
    admittance = _geometric_mean(electric, magnetic)[:, : size - 1, : size - 1]
    points = stars.x[stars.vertices.of_cells[cell[:, None], facets[face]]]
    areas = np.linalg.norm(entity_vectors(points), axis=1)
    return pairs, admittance * (areas / size)[:, None, None]
