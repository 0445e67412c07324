"""The nodal form of a problem, as a coarse space for its cell and face forms."""

import numpy as np
from petsc4py import PETSc

from .._collective import anywhere
from .._types import Array
from ..grid import simplex
from ..grid.splitting import inner_sides, peak_vertices
from ..linalg.matrices import Keeper, from_rows
from .formulation import CONTRAST, Formulation
from .linear import LinearSystem


class NodalSpace:
    """Hat functions, cut apart between good conductors and joined again by springs.

    In the cell and face forms no current crosses an edge or a vertex, so good conductors that
    touch only there can be at different potentials. Continuous functions would miss those modes.

    Args:
        formulation: Whose problem it is.
        stiffness: That of the hat functions in each cell.
        keep: Takes the PETSc objects.

    Attributes:
        matrix: The system, for multigrid.
    """

    def __init__(self, formulation: Formulation, stiffness: Array, keep: Keeper) -> None:
        self._surfaces = surfaces = formulation.surfaces
        stars, nodes = surfaces.stars, surfaces.stars.vertices
        self._sides = np.zeros((0, 2), dtype=np.int32)
        if formulation.has_contrast or anywhere(stars.comm, surfaces.contact_sheets()):
            sizes = formulation.sizes()
            self._sides = inner_sides(surfaces.faces, sizes)
            held = (4 * surfaces.cell[:, None] + surfaces.corners)[surfaces.perfect]
            nodes = peak_vertices(stars, self._sides, sizes, CONTRAST, held)
        self._system = LinearSystem(surfaces, nodes, stiffness, formulation.bodies.grounded, keep)
        self._unknowns = self._system.unknown.astype(PETSc.IntType)[nodes.of_cells]
        self.matrix = self._system.matrix
        if nodes is not stars.vertices:
            self._add_springs(stiffness)

    def _on_sides(self, sides: Array) -> Array:
        return self._unknowns[sides[:, None] >> 2, simplex.ENTITIES[2][sides & 3]]

    def _add_springs(self, stiffness: Array) -> None:
        """Join the nodes that differ across a face, about as stiffly as its poorer cell is."""
        poor, good = self._sides[self._sides[:, 0] >> 2 < self._surfaces.stars.num_cells].T
        behind, in_front = self._on_sides(poor), self._on_sides(good)
        differ = behind != in_front
        cells, faces = np.divmod(poor[np.nonzero(differ)[0]], 4)
        roots = np.sqrt(3 * stiffness[cells, faces, faces])
        ends = np.column_stack([behind[differ], in_front[differ]])
        with Keeper() as keep:
            stretch = keep(self._rows(ends, np.outer(roots, [1, -1])))
            self.matrix.axpy(1.0, keep(stretch.transposeMatMult(stretch)))

    def _rows(self, columns: Array, values: Array | float) -> PETSc.Mat:
        return from_rows(self._system.comm, self._system.num_unknowns, columns, values)

    def _means(self, columns: Array) -> PETSc.Mat:
        """Rows that average some unknowns, and then one for each floating electrode."""
        width = columns.shape[1]
        electrodes = self._system.electrode_unknowns[: self._surfaces.num_electrodes_here(), None]
        columns = np.vstack([columns, electrodes.repeat(width, axis=1)], dtype=PETSc.IntType)
        return self._rows(columns, 1 / width)

    def to_cells(self) -> PETSc.Mat:
        """The matrix that gives the value at each cell's centre. The caller destroys it."""
        return self._means(self._unknowns[: self._surfaces.stars.num_cells])

    def to_faces(self, free: Array) -> PETSc.Mat:
        """The same for the free faces. The better conductor decides at a jump."""
        faces = self._surfaces.faces
        columns = simplex.vertices_of(
            faces.of_cells, self._unknowns, simplex.ENTITIES[2], faces.size
        )
        good = self._sides[:, 1]
        columns[faces.of_cells.ravel()[good]] = self._on_sides(good)
        columns[~free] = -1
        return self._means(columns[: faces.num_owned])
