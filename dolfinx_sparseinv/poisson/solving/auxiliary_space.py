"""The nodal form of a problem, as a coarse space for its cell and face forms."""

import numpy as np
from petsc4py import PETSc

from ..._collective import global_any
from ..._types import Array
from ...grid.neighbours import halo_of
from ...grid.numbering import Numbering
from ...grid.splitting import inner_sides, split_at_peaks
from ...grid.tables import vertices_of
from ...linalg.chains import chains
from ...linalg.matrices import PETScStack, add_diagonal, diagonal, from_rows, row_by_row
from ...linalg.means import Means
from ..conductivity import CONTRAST
from ..stiffness.matrix import Stiffness
from ..stiffness.nodes import Nodes, lagrange_placement
from .protocol import CircuitFormulation


class AuxiliarySpace:
    """Hat functions, cut apart between good conductors and joined again by springs.

    In the cell and face forms no current crosses an edge or a vertex, so good conductors that
    touch only there can be at different potentials. Continuous functions would miss those modes.

    Args:
        formulation: Whose problem it is.
        stiffness: That of the hat functions in each cell.
        keep: Takes the PETSc objects.
        stiffest_contact: As in `Stiffness`.
        vertices: Those of a continuous potential, which are not cut further.
        in_columns: Whether to merge the nodes that flat cells tie together. Multigrid would
            spend its first levels on that, and fill its matrices.

    Attributes:
        matrix: The system, for multigrid.
    """

    def __init__(
        self,
        formulation: CircuitFormulation,
        stiffness: Array,
        keep: PETScStack,
        *,
        stiffest_contact: float = np.inf,
        vertices: Numbering | None = None,
        in_columns: bool = False,
    ) -> None:
        self._patches = patches = formulation.patches
        grid, nodes = patches.grid, vertices or patches.grid.vertices
        self._sides: Array = np.zeros((0, 2), dtype=np.int32)
        may_part = formulation.has_contrast or global_any(grid.comm, patches.contact_sheets())
        if may_part and vertices is None:
            sizes = formulation.sizes()
            self._sides = inner_sides(patches.facets, sizes)
            held = (grid.cell.size * patches.cell[:, None] + patches.corners)[patches.perfect]
            nodes = split_at_peaks(grid, 0, self._sides, sizes, CONTRAST, held)
        system, grounded = (
            Nodes(patches, nodes, lagrange_placement(grid.cell, 1)),
            formulation.bodies.grounded,
        )
        uptake, shares = formulation.uptake(), np.eye(grid.cell.size) / grid.cell.size
        masses = None if uptake is None else np.multiply.outer(uptake, shares)
        self.matrix = Stiffness(system, stiffness, grounded, keep, stiffest_contact, masses).matrix

        electrodes = system.electrode_unknowns[: patches.num_electrodes_here()]
        used = system.unknown >= 0
        self._halo = halo = halo_of(grid.comm, system.num_unknowns, system.unknown[used])
        unknown = np.full(nodes.size, halo.size, dtype=np.uint32)
        unknown[used] = halo.local_indices(system.unknown[used])
        self._unknowns, self._electrodes = (
            unknown.take(nodes.of_cells),
            halo.local_indices(electrodes),
        )
        self._cell = grid.cell
        if nodes is not (vertices or grid.vertices):
            self._add_springs(stiffness)
        if in_columns:
            self._merge_chains(keep)

    def _merge_chains(self, keep: PETScStack) -> None:
        (numbers, count), comm = chains(self.matrix), self._halo.comm
        with PETScStack() as temporary:  # a product holds on to its factors
            merged = temporary(
                self.matrix.ptap(temporary(from_rows(comm, count, numbers[:, None], 1.0)))
            )
            self.matrix = row_by_row(keep(merged.duplicate(copy=True)))
        numbers = self._halo.extend(numbers)
        self._halo = halo = halo_of(comm, count, numbers)
        places = np.append(halo.local_indices(numbers), halo.size).astype(np.uint32)
        self._unknowns, self._electrodes = places[self._unknowns], places[self._electrodes]

    def _on_sides(self, sides: Array) -> Array:
        cells, faces = np.divmod(sides, self._cell.size)
        return self._unknowns[cells[:, None], self._cell.facets[faces]]

    def _add_springs(self, stiffness: Array) -> None:
        """Join the nodes that differ across a face, about as stiffly as its poorer cell is."""
        size = self._cell.size
        poor, good = self._sides[self._sides[:, 0] < size * self._patches.grid.num_cells].T
        behind, in_front = self._on_sides(poor), self._on_sides(good)
        differ = behind != in_front
        cells, faces = np.divmod(poor[np.nonzero(differ)[0]], size)
        roots = np.sqrt(self._cell.dim * stiffness[cells, faces, faces])
        ends = np.column_stack([behind[differ], in_front[differ]])
        halo, signed = self._halo, np.outer(roots, [1, -1])
        columns = np.append(halo.global_indices(), -1)[ends]
        with PETScStack() as keep:
            stretch = keep(from_rows(halo.comm, halo.num_owned, columns, signed))
            self.matrix.axpy(1.0, keep(stretch.transposeMatMult(stretch)))

    def _means(self, columns: Array) -> Means:
        """Rows that average some unknowns, and then one for each floating electrode."""
        electrodes = self._electrodes.astype(np.uint32)[:, None].repeat(columns.shape[1], axis=1)
        return Means(self._halo, np.vstack([columns, electrodes]))

    def ground(self, transfer: Means, pins: Array | None) -> None:
        """Let the nodes leak that some rows of a transfer average."""
        if pins is not None:
            reached = np.empty(self._halo.num_owned, dtype=PETSc.ScalarType)
            transfer.transposed_product(pins.astype(PETSc.ScalarType), reached)
            add_diagonal(self.matrix, diagonal(self.matrix) * reached.real)
            row_by_row(self.matrix)

    def to_cells(self) -> Means:
        """What gives the value at each cell's centre."""
        return self._means(self._unknowns[: self._patches.grid.num_cells])

    def _to_nodes(self, nodes: Nodes, columns: Array) -> Means:
        columns[~nodes.free] = self._halo.size
        return self._means(columns[: nodes.numbering.num_owned])

    def to_faces(self, nodes: Nodes) -> Means:
        """The same for the free nodes of faces. The better conductor decides at a jump."""
        faces, width = self._patches.facets, 1 if nodes.placement.side_degree else self._cell.dim
        columns = vertices_of(faces.of_cells, self._unknowns, self._cell.facets, faces.size)
        good = self._sides[:, 1]
        columns[faces.of_cells.ravel()[good]] = self._on_sides(good)
        return self._to_nodes(nodes, columns.reshape(-1, width))

    def to_quadratic(self, nodes: Nodes) -> Means:
        """The same for the free vertices and middles of edges."""
        ends, table = (
            np.vstack([self._cell.entities[0].repeat(2, 1), self._cell.entities[1]]),
            nodes.numbering,
        )
        return self._to_nodes(nodes, vertices_of(table.of_cells, self._unknowns, ends, table.size))
