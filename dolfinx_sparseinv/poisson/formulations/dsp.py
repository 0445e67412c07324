"""The dual scalar potential: one unknown in each cell, and the face inverse as conductance."""

import functools

import numpy as np
from dolfinx import fem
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
from ..loads.excitation import Excitation
from ..loads.null_space import NullSpace
from ..model.circuit import Circuit, Dissipation
from ..model.ground import with_reaction_branches
from ..model.sides import Sides
from ..solving import preconditioner
from ..solving.auxiliary_space import AuxiliarySpace
from ..solving.formulation import CircuitFormulation, LocalSolution
from ..solving.line_smoother import AnisotropicLines
from ..stiffness.matrix import hat_stiffness
from .dsp_fields import DualCellCurrents
from .dsp_iterate import CellIterate
from .dsp_operator import CellOperator
from .dual_edges import DualEdges

#: A contact or a cell that conducts this much better than what is in series with it is perfect.
_STIFFEST = 1e4

#: The time and the memory of a factorisation, as in `AnisotropicLines.need_factorisation`.
_FACTORISATION = 1300, 6


class DualScalarPotential(CircuitFormulation):
    """``G^T H G u = f``, where ``G`` takes potentials to voltages along dual edges.

    The unknowns are the owned cells, then the floating electrodes. A contact or a joint is a
    resistance in series with its dual edges. In a body of revolution each vertex's block is that
    of the plane times its circumference.
    """

    name = "dsp"

    def _build(self) -> None:
        boundary, grid, faces = self.boundary, self.grid, self.boundary.facets
        joints = boundary.joints
        self.null_space = NullSpace(boundary, boundary.facets_apart(joints.cracks), self.reaction)
        self._side_faces = self._faces_of(boundary)
        self._side_signs = grid.outward[boundary.cell, boundary.local_facet]
        constrained = np.zeros(faces.size, dtype=bool)
        constrained[faces.of_cells[boundary.insulated]] = True
        resistance = np.zeros(faces.size)
        for sides in (boundary, joints):
            in_series = grid.cell.dim * sides.resistance / sides.sizes
            np.add.at(resistance, self._faces_of(sides), in_series)
        layout = VertexLayout(grid, flux_form(grid.cell), faces)
        # An explicit block would couple the two sides of a sheet or a joint, or bodies that touch.
        cut = closure(boundary.sheets | boundary.jumps, grid.vertices)
        cut |= layout.falls_apart(closure(grid.exterior, grid.vertices))
        conditions = Conditions(constrained, resistance, cut)
        self._blocks = VertexBlocks(
            layout, inverse(self.conductivity), Method(self.method), conditions
        )
        if grid.revolution:
            self._blocks.weigh(grid.revolution.at_vertices(grid.x))
        self._dual_edges = DualEdges(boundary)
        self._matrix: PETSc.Mat | None = None

    def _faces_of(self, sides: Sides) -> Array:
        return self.boundary.facets.of_cells[sides.cell, sides.local_facet]

    def defaults(self) -> Options:
        """Return the options of Gauss-Seidel with an auxiliary P1 space."""
        return preconditioner.options(self.grid.comm, self.has_contrast)

    def matrix(self) -> PETSc.Mat:
        """Return the system as an AIJ matrix, which only other preconditioners than ours need."""
        if self._matrix is None:
            with PETScStack() as keep:
                conductance = keep(self._blocks.assemble())
                voltage = keep(self._dual_edges.matrix())
                product = keep(conductance.ptap(voltage))
                self._matrix = self.keep(product.duplicate(copy=True))  # lets the factors go
            add_diagonal(self._matrix, self._shift(diagonal(self._matrix)))
        return self._matrix

    def _shift(self, entries: Array, pinned_unknowns: Array | None = None) -> Array:
        """Return what the reaction and the pinned unknowns add to these diagonal entries."""
        shift = np.zeros(len(entries)) if pinned_unknowns is None else entries * pinned_unknowns
        if self.reaction is not None:
            shift[: self.grid.num_cells] += self.reaction[: self.grid.num_cells, 0, 0]
        cells = np.flatnonzero(self.null_space.pinned[: self.grid.num_cells])
        # A body of one cell has no branch.
        alone = self.sizes()[cells] * self.grid.volumes[cells] ** (1 - 2 / self.grid.cell.dim)
        shift[cells] = np.where(entries[cells] > 0, entries[cells], alone)
        return shift

    def precondition(self, pc: PETSc.PC, pinned_unknowns: Array | None = None) -> None:
        """Give a PC the matrix-free operator, and Gauss-Seidel with an auxiliary P1 space."""
        stiffness = hat_stiffness(self.grid, self.conductivity)
        lines = AnisotropicLines(self.boundary.facets, stiffness)
        if lines.need_factorisation(*_FACTORISATION):
            return self._factorise(pc, pinned_unknowns)
        operator = CellOperator(
            self._dual_edges, self._blocks, lambda entries: self._shift(entries, pinned_unknowns)
        )
        pc.setOperators(self.keep(operator.matrix()))
        keep = self.keep(PETScStack())
        if pinned_unknowns is not None:
            # Uncapped, a lone good cell would be an island of the nodes, with no pin.
            best = self._strengths()[self.boundary.facets.of_cells]
            best = self.grid.cells.update((best * ~self.boundary.insulated).max(axis=1))
            caps = np.where(best > 0, _STIFFEST * best / self.sizes(), 1).clip(max=1)
            stiffness *= caps[:, None, None]
        nodal = AuxiliarySpace(
            self, stiffness, keep, stiffest_contact=_STIFFEST, in_columns=lines.exist
        )
        transfer = nodal.to_cells()
        nodal.ground(transfer, pinned_unknowns)
        context = preconditioner.Additive(pc, nodal.matrix, transfer, keep, operator.sweeps())
        if lines.exist:
            count = self._dual_edges.halo.num_owned
            entries = operator.within(lines.of_cells[: self.grid.num_cells])
            context.groups = GroupSolver(self.grid.comm, count, entries, lines.owners, keep)
        pc.setPythonContext(context)

    def _strengths(self) -> Array:
        """Return the least of the conductivities in series across each face."""
        faces = self.boundary.facets
        strengths = np.full(faces.size, np.inf)
        np.minimum.at(strengths, faces.of_cells.ravel(), self.sizes().repeat(self.grid.cell.size))
        np.minimum.at(strengths, self._side_faces, self.boundary.contact_strengths)
        np.minimum.at(strengths, self._faces_of(joints := self.boundary.joints), joints.strengths)
        return strengths

    def circuit(self, keep: PETScStack) -> Circuit:
        """Return the system as a circuit whose branches are the dual edges."""
        boundary, faces, dual_edges = self.boundary, self.boundary.facets, self._dual_edges
        ends = np.append(dual_edges.halo.global_indices(), -1)[dual_edges.ends]
        held = boundary.potential
        ends[self._side_faces[held], 1 * (self._side_signs[held] > 0)] = -1 - boundary.label[held]
        owned, blocks = slice(faces.num_owned), self._blocks
        operator, num_nodes = keep(blocks.operator()), dual_edges.halo.num_owned
        circuit = Circuit(
            num_nodes, ends[owned], self._strengths()[owned], operator, blocks.assemble
        )
        if self.reaction is None:
            return circuit
        return with_reaction_branches(
            circuit, boundary, dual_edges.halo.global_indices()[:, None], self.reaction, keep
        )

    def _from_cells(self, values: Array) -> Array:
        return values[: self.grid.num_cells]

    def start(self, excitation: Excitation) -> CellIterate:
        """Return the iterate that is zero in every cell."""
        return CellIterate(self._blocks, self._dual_edges, self.reaction, excitation)

    def local_solution(self, excitation: Excitation, iterate: CellIterate) -> LocalSolution:
        """Return the potentials of the cells and the fluxes through the faces."""
        boundary, grid, blocks = self.boundary, self.grid, self._blocks
        layout, faces, potentials = blocks.layout, boundary.facets, iterate.potentials
        fluxes = faces.halo.update(iterate.fluxes)
        # A constrained dof puts out minus its voltage.
        outputs = iterate.outputs
        outputs[blocks.fixed] *= -1
        cells = grid.cells.extend(potentials[: grid.num_cells])
        beyond = (outputs[layout.dof_of[self._side_faces]] * boundary.corner_shares()).sum(axis=1)
        surface = cells[boundary.cell] + iterate.side_rises - self._side_signs * beyond
        electrodes = excitation.means + boundary.electrode_values(potentials)[boundary.floating]
        currents = -self._side_signs * fluxes[self._side_faces] - iterate.passed_on
        behind_contacts = electrodes - boundary.resistance * currents / boundary.areas
        surface = np.where(boundary.cooled_by < 0, surface, behind_contacts[boundary.cooled_by])
        dofs = DualCellCurrents(layout, iterate.inputs, outputs, blocks.fixed)

        def flux() -> fem.Function:
            outflow = (grid.outward * fluxes[faces.of_cells])[: grid.num_cells]
            return flux_function(grid, outflow, "flux", broken=boundary.has_sheets)

        return LocalSolution(
            potentials[: grid.num_cells, None],
            dofs.mean_flux if grid.revolution else flux,
            np.where(boundary.flux, excitation.inflow, currents),
            np.where(boundary.flux, surface, electrodes),
            self._dissipation(dofs, iterate.passed_on),
            mean_flux=dofs.mean_flux,
        )

    def _dissipation(self, solution: DualCellCurrents, passed_on: Array) -> Dissipation:
        boundary, (layout, inputs, outputs, _) = self.boundary, solution
        owned = layout.owned()
        bulk, losses, in_series = inputs[owned] @ outputs[owned], [], []
        inflow = (self._side_signs * passed_on)[:, None] * boundary.corner_shares()
        for sides, added in ((boundary, inflow), (boundary.joints, 0.0)):
            dofs = layout.dof_of[self._faces_of(sides)]
            ohms = (sides.resistance / sides.areas)[:, None] / sides.corner_shares() * (dofs >= 0)
            bulk -= (ohms * outputs[dofs] ** 2)[dofs < owned.stop].sum()
            losses.append((ohms * (outputs[dofs] + added) ** 2).sum(axis=1))
            in_series.append((dofs[ohms > 0], ohms[ohms > 0]))
        in_cells = functools.partial(solution.powers, self.conductivity, in_series)
        return Dissipation(float(bulk), in_cells, *losses)
