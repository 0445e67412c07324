"""Conductivity and the absorbing boundary, stepped inside each dual cell."""

from typing import Any

import numpy as np

from .._collective import anywhere
from .._types import Array, Field
from ..grid import simplex
from ..grid.facets import mark_optional_facets
from ..mass import local
from ..mass.coefficients import cell_tensors, inverse
from . import kernels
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


def _surface_losses(cavity: Cavity, marks: Array) -> tuple[Array, Array]:
    """For each corner of each absorbing face, its two slots and their 2x2 conductance.

    The admittance is the one that absorbs a plane wave at normal incidence: ``sqrt(eps / mu)``,
    or for tensors the geometric mean of their tangential parts.
    """
    stars, slots = cavity.stars, cavity.blocks.slots
    cell, face = np.nonzero(marks)
    cell, face = np.repeat(cell, 3), np.repeat(face, 3)
    corner = simplex.ENTITIES[2][face, np.arange(len(face)) % 3]
    here = stars.complete[stars.vertices.of_cells[cell, corner]]
    cell, face, corner = cell[here], face[here], corner[here]

    at = slots.at_corner[corner]
    in_face = (simplex.ENTITIES[1][at[..., 0]] != face[:, None, None]).all(axis=2)
    at = at[in_face].reshape(-1, 2, 2)
    pairs = slots.slot_of[slots.numbering.of_cells[cell[:, None], at[..., 0]], at[..., 1]]
    halves = cavity.blocks.factors[pairs, local.P : local.P + 3]
    parallelogram = np.linalg.norm(np.cross(halves[:, 0], halves[:, 1]), axis=1)[:, None, None]

    # Both forms act on the two circulations. n x E is a sum of the half edges, turned.
    compliance = inverse(cavity.permittivity[cell])
    electric = np.linalg.inv(halves @ compliance @ halves.transpose(0, 2, 1))
    turned = halves[:, ::-1] * np.array([[1.0], [-1.0]]) / parallelogram
    magnetic = turned @ cavity.reluctivity[cell] @ turned.transpose(0, 2, 1)
    return pairs, _geometric_mean(electric, magnetic) * (2 * parallelogram / 3)


class Losses:
    """The midpoint rule for ``d' = -L_sigma B d`` in the dual cells that lose energy.

    ``B`` is the lossless block, so the step limit is the lossless one, and the energy can only
    fall. Where the conductivity is a multiple of the permittivity, ``L_sigma B`` is that number.
    """

    def __init__(self, cavity: Cavity, conductivity: Field, marks: Array, dt: float) -> None:
        stars, blocks, slots = cavity.stars, cavity.blocks, cavity.blocks.slots
        conductivity = 0.0 if conductivity is None else conductivity
        sigma = cell_tensors(stars, conductivity, "the conductivity", semidefinite=True)
        pairs, conductances = _surface_losses(cavity, marks)

        rate, coupled = self._rates(cavity, sigma)
        coupled |= slots.any_at_vertex(pairs.ravel())
        alone = np.flatnonzero(((rate > 0) & ~coupled)[slots.vertices])

        starts, loss = slots.dense_storage(coupled)
        local.add_corner_masses(slots.corners, sigma, blocks.factors, coupled, starts, loss)
        vertex = slots.vertices[pairs[:, 0]][:, None, None]
        rows = pairs[:, :, None] - slots.offsets[vertex]
        places = starts[vertex] + rows * slots.sizes[vertex] + rows.transpose(0, 2, 1)
        np.add.at(loss, places, conductances)
        inverse_mass = blocks.dense_copy(coupled)
        for size in np.unique(slots.sizes[coupled]):
            entries = starts[:-1][coupled & (slots.sizes == size), None, None]
            entries = entries + np.arange(size * size).reshape(size, size)
            loss[entries] = np.linalg.inv(
                np.eye(size) + dt / 2 * loss[entries] @ inverse_mass[entries]
            )

        self._slots = np.concatenate([np.flatnonzero(coupled[slots.vertices]), alone])
        self._offsets = np.cumsum(np.concatenate([[0], slots.sizes[coupled], np.ones_like(alone)]))
        self._matrices = np.concatenate([loss, 1 / (1 + dt / 2 * rate[slots.vertices[alone]])])
        self._before = np.zeros((len(self._slots), 2))

    @staticmethod
    def _rates(cavity: Cavity, sigma: Array) -> tuple[Array, Array]:
        """Conductivity over permittivity at each vertex, and where no one number is that."""
        stars, epsilon = cavity.stars, cavity.permittivity
        low, high = np.zeros((2, stars.vertices.size))
        if not sigma.any():
            return high, np.zeros(len(high), dtype=bool)
        ratio = np.einsum("cii->c", sigma) / np.einsum("cii->c", epsilon)
        misfit = np.abs(sigma - ratio[:, None, None] * epsilon).max(axis=(1, 2))
        aligned = misfit <= local.SAME_MATERIAL * sigma.max(axis=(1, 2))
        cells, starts = stars.corners >> 2, stars.offsets[:-1][stars.complete]
        low[stars.complete] = np.minimum.reduceat((ratio * aligned)[cells], starts)
        high[stars.complete] = np.maximum.reduceat(ratio[cells], starts)
        return high, high - low > local.SAME_MATERIAL * high

    def begin(self, d: Array) -> None:
        """Note the fluxes at the start of a step."""
        self._before[:, 0] = d[self._slots]

    def finish(self, d: Array) -> None:
        """Correct the fluxes of a lossless step, in place."""
        if len(self._slots):
            kernels.dissipate(self._slots, self._offsets, self._matrices, self._before, d)
