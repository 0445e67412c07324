"""Periodic cells: a mesh whose opposite sides are one, and each of whose cells keeps its place."""

import copy
import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from .._collective import warn
from .._compat import geometry_dofmap
from .._types import Array
from . import tables
from .bodies import components, least_joined
from .facets import label_facets, mark_some_facets
from .local import LocalGrid
from .neighbours import fetch, halo_of
from .numbering import Numbering
from .plane import UNSYMMETRIC, bounding_box
from .seams import Seam, first_with_an_image


@dataclass(eq=False)
class Periodic:
    """Two sides of the mesh that are one: what leaves through either comes in through the other.

    A translation must map the one onto the other, node by node. Give a `Periodic` for each
    pair of sides. It is a boundary of `PoissonProblem` and of `MaxwellSolver` alike.

    Args:
        facets: One side: local facet indices, a pair ``(MeshTags, value)``, or a marker function.
        opposite: The other, in the same way.

    Example:
        A field along a ring drives a current around it.

        >>> ring = {"ends": si.Periodic(bar.facets("xmin"), bar.facets("xmax"))}
        >>> round(si.PoissonProblem(bar.mesh, 2.0, ring, impressed=(3, 0, 0)).solve().power, 6)
        18.0
    """

    facets: Any
    opposite: Any


class PeriodicGrid(LocalGrid):
    """A `LocalGrid` in which each entity of a `Seam` is one with its images.

    A period may be as short as one cell, which then has the same vertex at several corners.

    Args:
        unjoined: The cells as the mesh has them.
        seams: Their sides.

    Attributes:
        seams: As given.
    """

    def __init__(self, unjoined: LocalGrid, seams: list[Seam]) -> None:
        self._unjoined, self.seams = unjoined, seams
        self._joined: dict[int, tuple[int, Array]] = {}
        super().__init__(unjoined.mesh, curved=unjoined.keeps_curves)
        self.in_seams = self.marks_from_unjoined(np.any([s.sides[0] for s in seams], axis=0))

    @property
    def unjoined(self) -> LocalGrid:
        """The cells as the mesh has them."""
        return self._unjoined

    def moved(self) -> LocalGrid:
        """Return the same cells and numberings, if the sides still match where they are now."""
        grid = copy.copy(self)
        grid._unjoined = self._unjoined.moved()
        grid.seams = [seam.on(grid._unjoined) for seam in self.seams]
        return LocalGrid.moved(grid)

    def _join(self, dim: int) -> tuple[int, Array]:
        """Return how many entities this rank owns, and our number of each of the mesh's here."""
        if dim not in self._joined:
            comm, owned = self.comm, self._unjoined.entities(dim).num_owned
            pairs = np.vstack([seam.pairs(dim) for seam in self.seams])
            halo = halo_of(comm, owned, pairs)
            root, names = components(halo.local_indices(pairs), halo.size), halo.global_indices()
            firsts = least_joined(halo, root, names)[:owned]
            is_first = firsts == names[:owned]
            count = int(is_first.sum())
            numbers = comm.scan(count) - count + np.cumsum(is_first) - 1
            self._joined[dim] = count, fetch(comm, numbers, firsts)
        return self._joined[dim]

    def from_mesh(self, dim: int, indices: Array) -> Array:
        """Return our global numbers of entities, from the mesh's. Collective."""
        return fetch(self.comm, self._join(dim)[1], indices)

    def _global_table(self, dim: int) -> tuple[int, Array]:
        return self._join(dim)[0], self.from_mesh(dim, super()._global_table(dim)[1])

    def _corner_order(self, vertices: Array) -> Array:
        # Two images of one vertex come in the same order in every cell that has both.
        heights = self.mesh.geometry.x @ UNSYMMETRIC
        low, high = bounding_box(self.comm, heights)
        nodes = geometry_dofmap(self.mesh)[: self.num_cells, : self.cell.size]
        return tables.ascending_order(vertices + ((heights - low) / (2 * (high - low)))[nodes])

    def _more_cells(self) -> Array:
        return self._unjoined.cells.ghosts

    def _coordinates(self) -> tuple[Array, Array, Array]:
        count, table = super()._global_table(0)
        images = Numbering(self.cells, 0, count, self.ascending(0, table))
        points, vertices = images.halo.extend(self._unjoined.x[:count]), np.zeros(images.size, int)
        vertices[images.of_cells] = 1 + self.vertices.of_cells  # or 0, if no cell here has it
        # The lowest image stands for a vertex, whatever the partition.
        lowest, x = np.full(1 + self.vertices.size, np.inf), np.zeros((1 + self.vertices.size, 3))
        np.minimum.at(lowest, vertices, heights := (points * UNSYMMETRIC).sum(axis=1))
        is_lowest = heights == lowest[vertices]
        x[vertices[is_lowest]] = points[is_lowest]
        return self.vertices.halo.update(x[1:]), points, images.of_cells

    @property
    def translations(self) -> Array:
        """From each seam's first side to its second, shape (seams, 3)."""
        return np.array([seam.translation for seam in self.seams])

    def lattice(self) -> Array:
        """Return as many of the `translations` as are independent, such that they span the rest."""
        lengths = np.linalg.norm(self.translations, axis=1)
        for count in range(min(len(lengths), self.cell.dim), 1, -1):
            choices = np.array(list(itertools.combinations(range(len(lengths)), count)))
            volumes = np.linalg.svd(self.translations[choices], compute_uv=False).prod(axis=1)
            if (is_free := volumes > 1e-4 * lengths[choices].prod(axis=1)).any():
                return self.translations[choices[is_free][volumes[is_free].argmin()]]
        return self.translations[[lengths.argmin()]]

    def neighbour_shifts(self) -> Array:
        """Return the sums and differences of the `lattice`'s vectors."""
        lattice = self.lattice()
        steps = np.array(list(itertools.product((-1, 0, 1), repeat=len(lattice))))
        return steps[steps.any(axis=1)] @ lattice


def warn_of_cracks(grid: LocalGrid, unnamed: Array) -> None:
    """Point out facets of the boundary that no condition names, and that the next cell touches."""
    shifts = grid.neighbour_shifts()
    if shifts is not None and (where := first_with_an_image(grid, unnamed & grid.exterior, shifts)):
        warn(
            f"the facet at {where} meets the next cell of the lattice, but no Periodic joins it, "
            "so it acts as a crack. Give every pair of sides, with all of its pieces"
        )


def grid_of(mesh: Mesh, periodic: Mapping[str, Periodic], *, curved: bool) -> LocalGrid:
    """Return the cells of a mesh, joined along any periodic sides, given by name. Collective."""
    grid = LocalGrid(mesh, curved=curved)
    sides = {
        what: mark_some_facets(grid, facets, what)
        for name, each in periodic.items()
        for what, facets in ((name, each.facets), (f"the opposite side of {name}", each.opposite))
    }
    if not sides:
        return grid
    label_facets(grid, sides.items())  # refuses any overlap
    marks = np.reshape(list(sides.values()), (len(periodic), 2, *grid.exterior.shape))
    seams = [Seam(grid, each, name) for each, name in zip(marks, periodic, strict=True)]
    return PeriodicGrid(grid, seams)
