"""The dual scalar potential: one unknown in each cell, and the face inverse as conductance."""

import numpy as np
from petsc4py import PETSc

from ..._types import Array, Options
from ...elements.catalogue import flux_form
from ...grid.facets import closure
from ...grid.spaces import flux_function
from ...linalg.group_solver import GroupSolver
from ...linalg.matrices import PETScStack, add_diagonal, diagonal
from ...mass.blocks import Conditions, Method, VertexBlocks
from ...mass.coefficients import inverse
from ...mass.layout import VertexLayout
from ..circuit import Circuit
from ..electrodes.excitation import Excitation
from ..electrodes.free_bodies import FreeBodies
from ..ground import grounded
from ..solving import preconditioner
from ..solving.auxiliary_space import AuxiliarySpace
from ..solving.flat_cells import FlatCells
from ..solving.protocol import CircuitFormulation, Outcome
from ..stiffness.matrix import hat_stiffness
from .dsp_operator import CellOperator
from .dsp_state import DualState
from .dual_edges import DualEdges

#: A contact or a cell that conducts this much better than what is in series with it is perfect.
_STIFFEST = 1e4

#: The time and the memory of a factorisation, as in `FlatCells.need_factorisation`.
_FACTORISATION = 1300, 6


class DualScalarPotential(CircuitFormulation):
    """``G^T H G u = f``, where ``G`` takes potentials to voltages along dual edges.

    The unknowns are the owned cells, then the floating electrodes.
    """

    name = "dsp"

    def _build(self) -> None:
        patches, grid, faces = self.patches, self.grid, self.patches.facets
        self.bodies = FreeBodies(patches, grid.facets, self.reaction)
        self._side_faces = faces.of_cells[patches.cell, patches.face]
        self._side_signs = grid.outward[patches.cell, patches.face]
        constrained = np.zeros(faces.size, dtype=bool)
        constrained[faces.of_cells[patches.insulated]] = True
        resistance = np.zeros(faces.size)
        resistance[self._side_faces] = grid.cell.dim * patches.resistance / patches.areas
        dofs = VertexLayout(grid, flux_form(grid.cell), faces)
        # An explicit block would couple the two sides of a sheet, or bodies that merely touch.
        cut = closure(patches.sheets, grid.vertices)
        cut |= dofs.falls_apart(closure(grid.exterior, grid.vertices))
        conditions = Conditions(constrained, resistance, cut)
        self._blocks = VertexBlocks(
            dofs, inverse(self.conductivity), Method(self.method), conditions
        )
        self._dual_edges = DualEdges(patches)
        self._matrix: PETSc.Mat | None = None

    def defaults(self) -> Options:
        """Sweeps and a nodal space."""
        return preconditioner.options(self.grid.comm, self.has_contrast)

    def matrix(self) -> PETSc.Mat:
        """The system as an AIJ matrix, which only other preconditioners than ours need."""
        if self._matrix is None:
            with PETScStack() as keep:
                conductance, voltage = (
                    keep(self._blocks.assemble()),
                    keep(self._dual_edges.matrix()),
                )
                product = keep(conductance.ptap(voltage))
                self._matrix = self.keep(product.duplicate(copy=True))  # lets the factors go
            add_diagonal(self._matrix, self._leak(diagonal(self._matrix)))
        return self._matrix

    def _leak(self, entries: Array, pins: Array | None = None) -> Array:
        """The reaction, and what grounds each free body and each pin, given the diagonal."""
        leak = np.zeros(len(entries)) if pins is None else entries * pins
        if self.reaction is not None:
            leak[: self.grid.num_cells] += self.reaction[: self.grid.num_cells, 0, 0]
        cells = np.flatnonzero(self.bodies.grounded[: self.grid.num_cells])
        # A body of one cell has no branch.
        alone = self.sizes()[cells] * self.grid.volumes[cells] ** (1 - 2 / self.grid.cell.dim)
        leak[cells] = np.where(entries[cells] > 0, entries[cells], alone)
        return leak

    def precondition(self, pc: PETSc.PC, pins: Array | None = None) -> None:
        """Sweeps and a nodal space, with no assembled matrix."""
        stiffness = hat_stiffness(self.grid, self.conductivity)
        flat = FlatCells(self.patches.facets, stiffness)
        if flat.need_factorisation(*_FACTORISATION):
            return self._factorise(pc, pins)
        operator = CellOperator(
            self._dual_edges, self._blocks, lambda entries: self._leak(entries, pins)
        )
        pc.setOperators(self.keep(operator.matrix()))
        keep = self.keep(PETScStack())
        if pins is not None:  # or a lone good cell would be an island, with no pin, of the nodes
            best = self._strengths()[self.patches.facets.of_cells]
            best = self.grid.cells.update((best * ~self.patches.insulated).max(axis=1))
            stiffness *= np.where(best > 0, _STIFFEST * best / self.sizes(), 1).clip(max=1)[
                :, None, None
            ]
        nodal = AuxiliarySpace(
            self, stiffness, keep, stiffest_contact=_STIFFEST, in_columns=flat.exist
        )
        transfer = nodal.to_cells()
        nodal.ground(transfer, pins)
        context = preconditioner.Additive(pc, nodal.matrix, transfer, keep, operator.sweeps())
        if flat.exist:
            count, entries = (
                self._dual_edges.halo.num_owned,
                operator.within(flat.of_cells[: self.grid.num_cells]),
            )
            context.groups = GroupSolver(self.grid.comm, count, entries, flat.owners, keep)
        pc.setPythonContext(context)

    def _strengths(self) -> Array:
        """The least of the conductivities in series across each face."""
        faces = self.patches.facets
        strengths = np.full(faces.size, np.inf)
        np.minimum.at(strengths, faces.of_cells.ravel(), self.sizes().repeat(self.grid.cell.size))
        np.minimum.at(strengths, self._side_faces, self.patches.contact_strengths)
        return strengths

    def circuit(self, keep: PETScStack) -> Circuit:
        """The dual edges."""
        patches, faces, dual_edges = self.patches, self.patches.facets, self._dual_edges
        ends = np.append(dual_edges.halo.global_indices(), -1)[dual_edges.ends]
        held = patches.potential
        ends[self._side_faces[held], 1 * (self._side_signs[held] > 0)] = -1 - patches.label[held]
        owned, blocks = slice(faces.num_owned), self._blocks
        operator, num_nodes = keep(blocks.operator()), dual_edges.halo.num_owned
        circuit = Circuit(
            num_nodes, ends[owned], self._strengths()[owned], operator, blocks.assemble
        )
        if self.reaction is None:
            return circuit
        return grounded(
            circuit, patches, dual_edges.halo.global_indices()[:, None], self.reaction, keep
        )

    def start(self, excitation: Excitation) -> DualState:
        """The state with zero in every cell."""
        return DualState(self._blocks, self._dual_edges, self.reaction, excitation)

    def outcome(self, excitation: Excitation, state: DualState) -> Outcome:
        """The cell potentials, and the fluxes."""
        patches, grid, blocks = self.patches, self.grid, self._blocks
        dofs, faces, potentials = blocks.dofs, patches.facets, state.potentials
        fluxes = faces.halo.update(state.fluxes)
        # A constrained slot puts out minus its voltage.
        outputs = state.outputs
        outputs[blocks.fixed] *= -1
        cells = grid.cells.extend(potentials[: grid.num_cells])
        beyond = outputs[dofs.dof_of[self._side_faces]].mean(axis=1)
        surface = cells[patches.cell] + state.side_rises - self._side_signs * beyond
        electrodes = excitation.means + patches.electrode_values(potentials)[patches.floating]
        outflow = (grid.outward * fluxes[faces.of_cells])[: grid.num_cells]
        return Outcome(
            potentials[: grid.num_cells, None],
            lambda: flux_function(grid, outflow, "flux", broken=patches.has_sheets),
            -self._side_signs * fluxes[self._side_faces],
            np.where(patches.flux, surface, electrodes),
            float(state.inputs[dofs.owned()] @ outputs[dofs.owned()]),
        )
