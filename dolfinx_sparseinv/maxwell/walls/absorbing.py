"""The first-order absorbing wall, as a surface admittance."""

from typing import Any

import numpy as np

from ..._collective import global_any
from ..._types import Array
from ...grid.facets import mark_optional_facets
from ...grid.local import LocalGrid
from ...mass.coefficients import inverses
from ..media.matching import matched_permittivity
from ..schemes.protocol import Cavity, Points
from ..setup import Setup


def _geometric_mean(a: Array, b: Array) -> Array:
    """Of symmetric positive definite 2x2 matrices."""
    root_a, root_b = (np.sqrt(np.linalg.det(m))[:, None, None] for m in (a, b))
    mixed = a / root_a + b / root_b
    return mixed * np.sqrt(root_a * root_b / np.linalg.det(mixed)[:, None, None])


class Absorbing:
    """The facets of ``absorbing``."""

    def __init__(self, grid: LocalGrid, facets: Any) -> None:
        self._marks = mark_optional_facets(grid, facets, "absorbing")
        if global_any(grid.comm, self._marks & ~grid.exterior):
            raise ValueError("absorbing lists facets that are not on the boundary")

    def install(self, setup: Setup, name: Any) -> None:
        """Add their response."""
        if global_any(setup.cavity.grid.comm, self._marks):
            marks = setup.claim(self._marks, "absorbing")
            cells = marks.any(axis=1)
            is_bare = cells & ~setup.cavity.lumped  # no echo gets back through a layer
            permittivity = matched_permittivity(setup, cells, is_bare)
            setup.resistive.append(absorption(setup.cavity, marks, permittivity))
            setup.outlets |= cells


def absorption(cavity: Cavity, marks: Array, permittivity: Array) -> tuple[Points, Array]:
    """The admittance that absorbs a plane wave at normal incidence.

    It is ``sqrt(eps / mu)``, or for tensors the geometric mean of their tangential parts.
    """
    points = cavity.surface_points(marks)
    longest = np.linalg.norm(points.frames, axis=2).argmax(axis=1)
    first = points.frames[np.arange(len(longest)), longest]
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    jacobians = np.stack([first, np.cross(points.normals, first)], axis=1)
    turned = jacobians[:, ::-1] * np.array([[1.0], [-1.0]])
    compliance = inverses(points.read(permittivity))
    electric = np.linalg.inv(jacobians @ compliance @ jacobians.swapaxes(1, 2))
    magnetic = turned @ points.read(cavity.reluctivity) @ turned.swapaxes(1, 2)
    tensors = jacobians.swapaxes(1, 2) @ _geometric_mean(electric, magnetic) @ jacobians
    return points, tensors
