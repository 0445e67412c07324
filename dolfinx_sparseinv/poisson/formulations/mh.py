"""The mixed-hybrid formulation: a potential on each face."""

from functools import cached_property

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..._collective import sum_by
from ..._types import Array, Options
from ...elements.moments import outflow_basis
from ...elements.placement import facet_placement
from ...grid.spaces import flux_function
from ...linalg.group_solver import GroupSolver, entries_within
from ...linalg.matrices import PETScStack
from ...linalg.prolongation import Prolongation
from ...mass.coefficients import inverse
from ...mass.primal import divergence_weights
from ..loads.excitation import Excitation
from ..loads.null_space import NullSpace
from ..model.impressed import Impressed
from ..model.sides import Sides
from ..solving.auxiliary_space import AuxiliarySpace
from ..solving.formulation import LocalSolution
from ..solving.line_smoother import AnisotropicLines
from ..stiffness.iterate import NodalIterate
from ..stiffness.matrix import Stiffness, hat_stiffness
from ..stiffness.nodes import Nodes
from .assembled import Assembled

#: What a factorisation costs, as in `AnisotropicLines.need_factorisation`.
_FACTORISATION = 140


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("cij,cj->ci", matrices, vectors)


class _FaceIterate(NodalIterate):
    """The potentials of the faces.

    Attributes:
        offsets: How far each cell's potential lies below its first face's when an impressed field
            drives no current, shape (cells, functions).
        eddies: What that field drives in each bubble that has no divergence and an energy of 1.
    """

    offsets: Array
    eddies: Array

    def _inflow(self, sides: Sides, chosen: Array) -> Array:
        """Return the current into each of some sides, which its own nodes give."""
        nodes = self._system.nodes.placement.on_facets[sides.local_facet[chosen]]
        return self.outflow[sides.cell[chosen, None], nodes].sum(axis=1)


class MixedHybrid(Assembled):
    """RT 1 x DG0, with flux and cell potential eliminated in each cell.

    The geometric face matrix makes the elimination explicit. Its consistent term acts on the
    mean flux, and condenses to ``F K F^T / |c|`` with ``F`` the outward face vectors. Its
    stabilisation acts on the divergence alone, which the source gives.

    A cell's potential is ``_shares`` times that of its faces, plus ``_own`` times what its source
    injects and the reaction leaves. That current flows out by the same shares.
    """

    name = "mh"

    def _build(self) -> None:
        boundary, placement = self.boundary, facet_placement(self.grid.cell, self.degrees[1])
        self.null_space = NullSpace(
            boundary, boundary.facets_apart(boundary.joints.cracks), self.reaction
        )
        width = placement.on_facets.shape[1]
        nodes = Nodes(boundary, boundary.traces.times(width), placement)
        matrices, masses = self._condensed(), None
        if self.reaction is not None:
            self._passed = np.linalg.inv(np.eye(self._own.shape[1]) + self.reaction @ self._own)
            masses = self._shares.swapaxes(1, 2) @ self._passed @ self.reaction @ self._shares
        self.system = Stiffness(nodes, matrices, self.null_space.pinned, self.keep, masses=masses)

    def _condensed(self) -> Array:
        """Return each cell's matrix on the nodes of its faces, shape (cells, nodes, nodes)."""
        # A facet's vector is -dim |c| times the gradient of the opposite hat function.
        stiffness = hat_stiffness(self.grid, self.conductivity)
        stiffness *= self.grid.cell.dim**2
        size = self.grid.cell.size
        self._shares = np.broadcast_to(1 / size, (len(stiffness), 1, size))
        return stiffness

    @cached_property
    def _own(self) -> Array:
        return divergence_weights(self.grid, inverse(self.conductivity))[:, None, None]

    def _hat_stiffness(self) -> Array:
        if self.degrees[1]:
            return hat_stiffness(self.grid, self.conductivity)
        return self.system.of_cells / self.grid.cell.dim**2

    @cached_property
    def _lines(self) -> AnisotropicLines:
        return AnisotropicLines(self.boundary.facets, self._hat_stiffness())

    def _coarse_space(self, keep: PETScStack) -> tuple[AuxiliarySpace, Prolongation]:
        nodal = AuxiliarySpace(self, self._hat_stiffness(), keep, in_columns=self._lines.exist)
        return nodal, nodal.to_faces(self.system.nodes)

    def defaults(self) -> Options:
        """Return the options. On a small mesh nested dissection takes longer than it saves."""
        is_small = self.degrees[0] == 0 and self.grid.cells.size_global < 60_000
        return {**super().defaults(), "direct_mat_mumps_icntl_7": 2 if is_small else 7}

    def precondition(self, pc: PETSc.PC, pinned_unknowns: Array | None = None) -> None:
        """Give a PC block Gauss-Seidel on each face's unknowns, and a line smoother if needed."""
        nodes, lines = self.system.nodes, self._lines
        width = nodes.placement.on_facets.shape[1]
        if lines.need_factorisation(_FACTORISATION * width, width**2):
            return self._factorise(pc, pinned_unknowns)
        pc.setOperators(self._pinned(self.matrix(), pinned_unknowns))
        faces = self._on_owned_nodes(self._faces())
        context = self._sweeps(pc, pinned_unknowns, faces)
        if lines.exist:
            groups = np.full(nodes.num_unknowns, -1)
            groups[: nodes.numbering.num_owned] = lines.of_faces[faces]
            entries = entries_within(pc.getOperators()[1], groups)
            context.groups = GroupSolver(
                self.grid.comm, len(groups), entries, lines.owners, self.keep
            )
        pc.setPythonContext(context)

    def _faces(self) -> Array:
        """Return the face of each node of each cell. The two sides of a joint have the same."""
        width = self.system.nodes.placement.on_facets.shape[1]
        return self.boundary.facets.of_cells.repeat(width, axis=1)

    def _net_source(self, injected: Array, potential: Array) -> Array:
        """Return the source less the reaction, given the cell potentials without that source."""
        if self.reaction is None:
            return injected
        return _times(self._passed, injected - _times(self.reaction, potential))

    def _outflow(self, net: Array) -> Array:
        """Return the currents by which a net source leaves through the faces: (cells, nodes)."""
        return np.einsum("cij,ci->cj", self._shares, net)

    def _work(self, impressed: Impressed) -> Array:
        """Return the integral of an impressed field against the flux of each outflow."""
        return impressed.work(outflow_basis(self.grid.cell, self.degrees[0] + 1))

    def start(self, excitation: Excitation) -> _FaceIterate:
        """Return the iterate that is zero on every free face."""
        load, lifting = excitation.load, None
        offsets, at_rest = np.zeros((2, *load.injected.shape))
        eddies = offsets[:, :0]
        if load.impressed:
            work = self._work(load.impressed)
            _, sources, nodes = self._shares.shape
            lifting, offsets[:, 1:], eddies = np.split(work, [nodes, nodes + sources - 1], axis=1)
            at_rest = -_times(self._shares, lifting) - offsets
            offsets += lifting[:, :1]
        supplied = self._outflow(self._net_source(load.injected, at_rest))
        iterate = _FaceIterate(self.system, excitation, excitation.fitted, supplied, lifting)
        iterate.offsets, iterate.eddies = offsets, eddies
        return iterate

    def local_solution(self, excitation: Excitation, iterate: _FaceIterate) -> LocalSolution:
        """Recover each cell's potential and fluxes from the potentials of its faces."""
        first = iterate.values[self.system.nodes.numbering.of_cells[:, :1]]
        potential = first - iterate.offsets + _times(self._shares, iterate.drops)
        net = self._net_source(excitation.load.injected, potential)
        owned = slice(self.grid.num_cells)
        rise = _times(self._own, net) if net.any() else net
        within = np.einsum("ci,ci->c", rise, net) + np.square(iterate.eddies).sum(axis=1)

        def outflow() -> Array:
            return self._agreed(excitation, self._outflow(net) - iterate.outflow)

        return LocalSolution(
            (potential + rise)[owned],
            lambda: self._flux(outflow(), np.hstack([net[:, 1:], iterate.eddies])),
            iterate.side_currents(),
            iterate.side_potentials(),
            iterate.dissipation(within[owned]),
            outflow,
        )

    def _agreed(self, excitation: Excitation, outflow: Array) -> Array:
        """Return outflows on which the two cells of each face agree beyond the solver's tolerance.

        The better conductor gives way, since its rounding could be all of the other's current.
        """
        grid, boundary, nodes = self.grid, self.boundary, self.system.nodes.numbering
        shape = (len(outflow), *self.system.nodes.placement.on_facets.shape)
        if boundary.joints.names:
            nodes = boundary.facets.times(shape[2])
        table = nodes.of_cells
        sizes = np.broadcast_to(self.sizes()[:, None], table.shape)
        mismatch = sum_by(table, outflow, nodes.size) / sum_by(table, sizes, nodes.size)
        mismatch = (nodes.halo.update(mismatch)[table] * sizes).reshape(shape)
        outflow = outflow.reshape(shape) - mismatch * ~(grid.exterior | boundary.sheets)[..., None]
        outflow[boundary.insulated] = 0
        inflow = excitation.nodal_inflow * (boundary.cooled_by < 0)[:, None]
        np.subtract.at(outflow, (boundary.cell, boundary.local_facet), inflow)
        return outflow.reshape(table.shape)

    def _flux(self, outflow: Array, inner: Array) -> fem.Function:
        """Return the flux, from the coefficients of the functions on facets and of the others."""
        owned, broken = slice(self.grid.num_cells), self.boundary.has_sheets
        return flux_function(self.grid, outflow[owned], "flux", broken=broken)
