"""The correction of the energy at sharp edges of metal, after Egger, Rüde and Wohlmuth (2014).

Polynomials give a singular field too much energy, so in each cell with a vertex on the edge the
field counts a little differently. Fields that are smooth there are spared.

- A sheet seems wider than it is, by a fixed part of a cell. Its cells therefore get the materials
  that are equivalent to moving the rim inward by that part, like the rule of thirds in FDTD.
- At solid metal, the components that a smooth field lacks count less: E in the plane that halves
  the angle, and B across it.

Where a material ends at the edge, the field has another singularity or none, and is left alone.
``tools/calibrate_edges.py`` finds the numbers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._collective import global_any
from ..._types import Array
from ...grid.local import LocalGrid
from .sharp_edges import SharpEdges, sharp_edges

#: By dimension, how far a rim moves for E and for B, over its distance from the next vertices.
_SHIFTS = {2: (0.0985, 0.0985), 3: (0.0987, 0.071)}

#: By how much E and B count less at solid metal, for some angles of the field.
_ANGLES = (180.0, 225.0, 270.0, 315.0, 345.0, 540.0)
_ELECTRIC = (0.0, 0.0045, 0.0194, 0.048, 0.077, 0.288)
_MAGNETIC = (0.0, 0.0035, 0.0153, 0.051, 0.082, 0.294)

#: Metal that is thinner than this angle is a sheet.
_THIN = 9.3

#: A rim moves less where a cell would be left with under this part of its volume.
_LEAST_VOLUME = 0.31

#: Neighbouring cells are of two materials if these differ by more than this factor.
_CONTRAST = 1.25

#: An interface runs across a direction if the squared cosine of its normal with that exceeds this.
_ACROSS = 0.2


class Surroundings(NamedTuple):
    """What else there is beside the conductors and the materials.

    Attributes:
        loaded: Whether each facet of each cell carries a surface current, shape (cells, facets).
        media: For each dispersive medium, whether each cell is in it.
        metal: Whether each facet of each cell conducts almost perfectly, or False if none does.
    """

    loaded: Array
    media: Sequence[Array] = ()
    metal: Array | bool = False


class Scaling(NamedTuple):
    """A matrix ``S`` in a few cells, where a field ``u`` counts as ``S u``.

    Attributes:
        cells: In ascending order.
        matrices: Shape (cells, 3, 3).
    """

    cells: Array
    matrices: Array

    def of_tensors(self, tensors: Array) -> Array:
        """Return ``S^T T S``, for a material of the shape (all cells, points or 1, 3, 3)."""
        if not len(self.cells):
            return tensors
        scaled, matrices = tensors.copy(), self.matrices[:, None]
        scaled[self.cells] = matrices.swapaxes(2, 3) @ tensors[self.cells] @ matrices
        return scaled

    def of_vectors(self, cells: Array, vectors: Array) -> Array:
        """Return ``S u``, for vectors in some cells, of the shape (cells, n, 3)."""
        if not (is_scaled := np.isin(cells, self.cells)).any():
            return vectors
        scaled, rows = vectors.copy(), np.searchsorted(self.cells, cells[is_scaled])
        scaled[is_scaled] = vectors[is_scaled] @ self.matrices[rows].swapaxes(1, 2)
        return scaled


class EdgeCorrection(NamedTuple):
    """How E counts in the electric energy, and B in the magnetic one, in the same cells."""

    electric: Scaling
    magnetic: Scaling


NO_CORRECTION = EdgeCorrection(*2 * [Scaling(np.empty(0, dtype=int), np.empty((0, 3, 3)))])


def _outer(vectors: Array) -> Array:
    return vectors[:, :, None] * vectors[:, None]


def _means(groups: Array, values: Array, count: int, weights: Array | None = None) -> Array:
    """Return the weighted mean of the values in each of so many groups, or zero in an empty one."""
    weights = np.ones(len(groups)) if weights is None else weights
    shares = weights / np.bincount(groups, weights, count)[groups]
    np.add.at(means := np.zeros((count, *values.shape[1:])), groups, (values.T * shares).T)
    return means


class _Patches:
    """The cells around some edges' ends.

    Args:
        grid: All cells.
        edges: Those edges.
        labels: Of all corners.

    Attributes:
        cells: Those with a corner at an end, ascending.
        ends: Which end each of their corners is, or `count`; shape (cells, vertices).
        of_edges: Which end each of the edges has.
        count: The number of ends.
    """

    def __init__(self, grid: LocalGrid, edges: SharpEdges, labels: Array) -> None:
        distinct, self.of_edges = np.unique(edges.ends, return_inverse=True)
        self._grid, self.count, is_end = grid, len(distinct), np.isin(labels, distinct)
        self.cells = np.flatnonzero(is_end.any(axis=1))
        self.ends = np.where(is_end, np.searchsorted(distinct, labels), self.count)[self.cells]

    def at_ends(self, values: Array) -> Array:
        """Return the mean of the edges' values at each end, and a last row of zeros."""
        return _means(self.of_edges, values, self.count + 1)

    def shared(self, values: Array) -> Array:
        """Return a value in each local cell, as its owner has it in these. Collective."""
        everywhere = np.zeros((self._grid.cells.size, *values.shape[1:]))
        everywhere[self.cells] = values
        return self._grid.cells.update(everywhere)


def _interfaces(grid: LocalGrid, values: Sequence[Array]) -> Array:
    """Return whether any number of each cell jumps across each facet, shape (cells, facets)."""
    facets, jumps = grid.facets, np.zeros(grid.exterior.shape, dtype=bool)
    for each in values:
        np.maximum.at(most := np.zeros(facets.size), facets.of_cells, each[:, None])
        jumps |= most[facets.of_cells] > _CONTRAST * each[:, None]  # in the lesser cell
    return jumps


def _is_at_an_interface(grid: LocalGrid, edges: SharpEdges, labels: Array, jumps: Array) -> Array:
    """Return whether an interface at each end crosses the directions that the correction alters."""
    patches, is_solid = _Patches(grid, edges, labels), ~_is_rim(edges)[:, None, None]
    directions = patches.at_ends(_outer(edges.inward) + is_solid * _outer(edges.normals))
    is_in_facet = ~np.eye(grid.cell.size, dtype=bool)
    cells, corners, facets = np.nonzero(jumps[patches.cells, None] & is_in_facet)
    normals, ends = grid.gradients(patches.cells)[cells, facets], patches.ends[cells, corners]
    squares = np.einsum("pi,pij,pj->p", normals, directions[ends], normals)
    crossed = ends[squares > _ACROSS * np.einsum("pi,pi->p", normals, normals)]
    return np.isin(patches.of_edges, crossed)


def _is_rim(edges: SharpEdges) -> Array:
    return np.abs(edges.angles - 360) < _THIN


def _cuts(grid: LocalGrid, edges: SharpEdges, labels: Array) -> Array:
    """Return what solid metal takes from ``S``, for E and for B: shape (cells, 2, 3, 3)."""
    patches, across = _Patches(grid, edges, labels), _outer(edges.normals)
    a, b = (
        np.interp(edges.angles, _ANGLES, each)[:, None, None] for each in (_ELECTRIC, _MAGNETIC)
    )
    cuts = patches.at_ends(np.stack([a * (np.eye(3) - across), b * across], axis=1))
    counts = np.count_nonzero(patches.ends < patches.count, axis=1)
    return patches.shared(cuts[patches.ends].sum(axis=1) / counts[:, None, None, None])


def _reaches(grid: LocalGrid, patches: _Patches, tangents: Array) -> Array:
    """Return how far from the rim the other vertices around each end are, as a mean."""
    is_end = patches.shared(patches.ends < patches.count)[patches.cells] > 0
    cells, corners, others = np.nonzero(is_end[:, :, None] & ~is_end[:, None])
    x, ends = grid.cell_corners(patches.cells), patches.ends[cells, corners]
    offsets, across = x[cells, others] - x[cells, corners], np.eye(3) - _outer(tangents)
    distances = np.einsum("pi,pij,pj->p", offsets, patches.at_ends(across)[ends], offsets)
    # On a board that is thinner than a cell, equal weights give too little and volumes too much.
    weights = (np.sqrt(grid.volumes[patches.cells]) / np.maximum((~is_end).sum(axis=1), 1))[cells]
    return _means(ends, np.sqrt(distances.clip(min=0)), patches.count + 1, weights)


def _strains(grid: LocalGrid, rims: SharpEdges, labels: Array) -> Array:
    """Return the gradient of the rims' inward motion for a shift of 1, shape (cells, 3, 3)."""
    patches = _Patches(grid, rims, labels)
    inward, gradients = patches.at_ends(rims.inward), grid.gradients(patches.cells)
    # At a corner both sides move by the whole shift, unless it is very acute.
    squares = np.einsum("vi,vi->v", inward, inward).clip(min=0.25)
    moves = inward * (_reaches(grid, patches, rims.tangents) / squares)[:, None]
    while True:
        strains = patches.shared(moves[patches.ends].swapaxes(1, 2) @ gradients)
        shifts = np.reshape(_SHIFTS[grid.cell.dim], (2, 1, 1, 1))
        volumes = np.linalg.det(np.eye(3) + shifts * strains[patches.cells]).min(axis=0)
        if not global_any(grid.comm, is_crushed := volumes < _LEAST_VOLUME):
            return strains
        moves[np.unique(patches.ends[is_crushed])] *= 0.8


def edge_correction(
    grid: LocalGrid, pec: Array, materials: Sequence[Array], surroundings: Surroundings
) -> EdgeCorrection:
    """Return the correction at the `sharp_edges`. Collective.

    Args:
        grid: The cells.
        pec: Whether each facet of each cell conducts perfectly.
        materials: Tensors of the shape (cells, points or 1, 3, 3).
        surroundings: The other boundaries and media.
    """
    if not global_any(grid.comm, pec := pec | surroundings.metal):
        return NO_CORRECTION
    edges, labels = sharp_edges(grid, pec, surroundings.loaded)
    if not global_any(grid.comm, len(edges.ends)):
        return NO_CORRECTION
    means = [np.einsum("cqii->c", each) / each.shape[1] for each in materials]
    jumps = _interfaces(grid, [*means, *surroundings.media]) & ~pec
    edges = edges.take(~_is_at_an_interface(grid, edges, labels, jumps))
    is_rim = _is_rim(edges)
    strains = _strains(grid, edges.take(is_rim), labels)
    cuts = _cuts(grid, edges.take(~is_rim), labels)
    cells = np.flatnonzero(strains.any(axis=(1, 2)) | cuts.any(axis=(1, 2, 3)))
    maps = np.eye(3) + np.multiply.outer(_SHIFTS[grid.cell.dim], strains[cells])
    roots = np.sqrt(np.linalg.det(maps))[..., None, None]
    piolas = np.array([roots[0] * np.linalg.inv(maps[0]).swapaxes(1, 2), maps[1] / roots[1]])
    matrices = (np.eye(3) - cuts[cells].swapaxes(0, 1)) @ piolas
    return EdgeCorrection(*(Scaling(cells, each) for each in matrices))
