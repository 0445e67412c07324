"""The nodal form of a problem, as a coarse space for its cell and face forms."""

import numpy as np
from petsc4py import PETSc

from ..._collective import global_any
from ..._types import Array
from ...elements.basis import lattice, repeated_vertices
from ...elements.placement import lagrange_placement
from ...grid.neighbours import halo_of
from ...grid.numbering import Numbering
from ...grid.splitting import inner_sides, split_at_peaks
from ...grid.tables import vertices_of
from ...linalg.matrices import PETScStack, add_diagonal, diagonal, from_rows, row_by_row
from ...linalg.prolongation import Prolongation
from ...linalg.semi_coarsening import semi_coarsening
from ..model.contrast import CONTRAST
from ..stiffness.matrix import Stiffness
from ..stiffness.nodes import Nodes
from .formulation import CircuitFormulation


class AuxiliarySpace:
    """Hat functions, cut apart between good conductors and joined again by springs.

    In the cell and face forms no current crosses an edge or a vertex, so good conductors that
    touch only there can be at different potentials. Continuous functions would miss those modes.
    They jump across soft joints, and leave the small jumps of stiff ones to the smoother.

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
        stiffest_contact: Array | float = np.inf,
        vertices: Numbering | None = None,
        in_columns: bool = False,
    ) -> None:
        self._boundary = boundary = formulation.boundary
        grid, nodes = boundary.grid, vertices or boundary.grid.vertices
        self._sides: Array = np.zeros((0, 2), dtype=np.int32)
        soft, cuts = boundary.joints.is_soft, boundary.joints.cuts(boundary.joints.is_soft)
        may_part = global_any(grid.comm, boundary.contact_sheets() | cuts)
        if (may_part or formulation.has_contrast) and vertices is None:
            sizes = formulation.sizes()
            self._sides = inner_sides(boundary.facets, sizes)
            self._sides = self._sides[~cuts.ravel()[self._sides[:, 0]]]
            held = boundary.corners_of(boundary.perfect)
            nodes = split_at_peaks(grid, 0, self._sides, sizes, CONTRAST, held)
        system = Nodes(boundary, nodes, lagrange_placement(grid.cell, 1))
        pinned = formulation.null_space.pinned
        reaction_sums, shares = formulation.reaction_sums(), np.eye(grid.cell.size) / grid.cell.size
        masses = None if reaction_sums is None else np.multiply.outer(reaction_sums, shares)
        self.matrix = Stiffness(
            system, stiffness, pinned, keep, stiffest_contact, masses, joints=soft
        ).matrix

        electrodes = system.electrode_unknowns[: boundary.num_electrodes_here()]
        used = system.unknown >= 0
        self._halo = halo = halo_of(grid.comm, system.num_unknowns, system.unknown[used])
        unknown = np.full(nodes.size, halo.size, dtype=np.uint32)
        unknown[used] = halo.local_indices(system.unknown[used])
        self._unknowns = unknown.take(nodes.of_cells)
        self._electrodes = halo.local_indices(electrodes)
        self._cell = grid.cell
        if nodes is not (vertices or grid.vertices):
            self._add_springs(stiffness)
        if in_columns:
            self._semi_coarsen(keep)

    def _semi_coarsen(self, keep: PETScStack) -> None:
        """Merge the unknowns along each strongly coupled line into one."""
        (numbers, count), comm = semi_coarsening(self.matrix), self._halo.comm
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
        """Return the unknowns at the vertices of some sides, shape (sides, dim)."""
        cells, faces = np.divmod(sides, self._cell.size)
        return self._unknowns[cells[:, None], self._cell.facets[faces]]

    def _add_springs(self, stiffness: Array) -> None:
        """Join the nodes that differ across a face, about as stiffly as its poorer cell is."""
        size = self._cell.size
        poor, good = self._sides[self._sides[:, 0] < size * self._boundary.grid.num_cells].T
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

    def _means(self, columns: Array) -> Prolongation:
        """Return the prolongation that averages rows of unknowns, and copies the electrodes."""
        electrodes = self._electrodes.astype(np.uint32)[:, None].repeat(columns.shape[1], axis=1)
        return Prolongation(self._halo, np.vstack([columns, electrodes]))

    def ground(self, transfer: Prolongation, pinned_unknowns: Array | None) -> None:
        """Tie to the ground the nodes from which a prolongation fills the pinned unknowns."""
        if pinned_unknowns is not None:
            reached = np.empty(self._halo.num_owned, dtype=PETSc.ScalarType)
            transfer.transposed_product(pinned_unknowns.astype(PETSc.ScalarType), reached)
            add_diagonal(self.matrix, diagonal(self.matrix) * reached.real)
            row_by_row(self.matrix)

    def to_cells(self) -> Prolongation:
        """Return the prolongation to the centres of the owned cells."""
        return self._means(self._unknowns[: self._boundary.grid.num_cells])

    def _to_nodes(self, nodes: Nodes, columns: Array) -> Prolongation:
        columns[~nodes.free] = self._halo.size
        return self._means(columns[: nodes.numbering.num_owned])

    def to_faces(self, nodes: Nodes) -> Prolongation:
        """Return the prolongation to nodes on faces. The better conductor decides at a jump."""
        faces, degree = self._boundary.traces, nodes.placement.side_degree
        columns = vertices_of(faces.of_cells, self._unknowns, self._cell.facets, faces.size)
        columns[faces.of_cells.ravel()[self._sides]] = self._on_sides(self._sides[:, 1])[:, None]
        if degree:
            ends = repeated_vertices(lattice(self._boundary.simplex, degree), degree)
            columns = columns[:, ends].reshape(-1, degree)
        return self._to_nodes(nodes, columns)

    def to_lagrange(self, nodes: Nodes) -> Prolongation:
        """Return the prolongation to the nodes of P1 or P2."""
        ends = repeated_vertices(nodes.placement.points, nodes.placement.side_degree)
        table = nodes.numbering
        return self._to_nodes(nodes, vertices_of(table.of_cells, self._unknowns, ends, table.size))
