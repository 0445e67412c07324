"""The dual edges, as the branches of a network."""

import numpy as np
from petsc4py import PETSc

from ..._collective import sum_by
from ..._types import Array
from ...grid.neighbours import Halo
from ...linalg.matrices import from_rows
from ..model.boundary_facets import BoundaryFacets


class DualEdges:
    """A node for each cell and floating electrode, and a branch through each face.

    Attributes:
        halo: The layout of the nodes. The last rank's electrodes follow its cells.
        num_electrodes: How many floating electrodes this rank's cells touch.
        ground: One more node, after the ghosts, whose potential is zero.
        ends: The nodes behind and in front of each face that has a complete vertex. An insulated
            face has the ground at both.
    """

    def __init__(self, boundary: BoundaryFacets) -> None:
        grid, cells, faces = boundary.grid, boundary.grid.cells, boundary.facets
        self._num_faces = faces.num_owned
        floats = boundary.floating >= 0
        electrodes = cells.size_global + boundary.floating[floats]
        self.num_electrodes = len(np.unique(electrodes))
        here = boundary.num_electrodes_here()
        ghosts = np.union1d(cells.ghosts, electrodes[:0] if here else electrodes)
        self.halo = Halo(grid.comm, grid.num_cells + here, ghosts)
        self.ground = self.halo.size

        self.ends = np.full((faces.size, 2), self.ground, dtype=np.uint32)
        places = 2 * faces.of_cells + (grid.outward < 0)
        self.ends.ravel()[places] = self.halo.local_indices(cells.global_indices())[:, None]
        outside = places[boundary.cell[floats], boundary.local_facet[floats]] ^ 1
        self.ends.ravel()[outside] = self.halo.local_indices(electrodes)
        self.ends[faces.of_cells[boundary.insulated]] = self.ground

    def voltages(self, potentials: Array) -> Array:
        """Return the drop along each branch, from the potentials of the owned nodes."""
        at_ends = np.append(self.halo.extend(potentials), 0.0).take(self.ends)
        return at_ends[:, 0] - at_ends[:, 1]

    def outflow(self, fluxes: Array) -> Array:
        """Return the current out of each owned node, from that along each owned branch."""
        ends, fluxes = self.ends[: self._num_faces], fluxes[: self._num_faces]
        leaving, entering = (sum_by(ends[:, k], fluxes, self.ground + 1) for k in (0, 1))
        return self.halo.collect((leaving - entering)[:-1])

    def matrix(self) -> PETSc.Mat:
        """Return `voltages` as a matrix. The caller destroys it."""
        columns = np.append(self.halo.global_indices(), -1)[self.ends[: self._num_faces]]
        return from_rows(self.halo.comm, self.halo.num_owned, columns, np.array([1.0, -1.0]))
