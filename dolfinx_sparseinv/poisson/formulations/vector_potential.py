"""The formulations whose current is a curl plus generators of a relative cohomology."""

import numpy as np
from petsc4py import PETSc

from ..._collective import global_any, global_sum, sum_by
from ..._types import Array, Options
from ...elements.catalogue import edge_form, flux_form
from ...grid.spaces import flux_function
from ...hodge.chain import Chain
from ...linalg.matrices import PETScStack, apply, from_cells, from_rows
from ...linalg.solver import RELAXATION, Solver, multigrid
from ...linalg.subspace import Fitter, Subspace
from ...mass.blocks import Conditions, Method, VertexBlocks
from ...mass.coefficients import inverse
from ...mass.layout import VertexLayout
from ...mass.primal import cell_masses
from ..loads.excitation import Excitation
from ..loads.junctions import Junctions
from ..loads.null_space import NullSpace
from ..model.circuit import Dissipation
from ..solving.formulation import Formulation, LocalSolution
from ..stiffness.matrix import hat_stiffness
from .sp import nodal_flux


def _with_columns(matrix: PETSc.Mat, extra: Array) -> PETSc.Mat:
    """Return a new matrix with dense columns after the last. The last rank owns them."""
    comm = matrix.comm.tompi4py()
    count, (_, owned), (_, width) = extra.shape[1], matrix.getLocalSize(), matrix.getSize()
    wider = owned + count if comm.rank == comm.size - 1 else owned
    with PETScStack() as keep:
        own = np.arange(*matrix.getOwnershipRangeColumn())[:, None]
        result = keep(matrix.matMult(keep(from_rows(comm, wider, own, 1.0)))).duplicate(copy=True)
        if count:
            columns = np.broadcast_to(width + np.arange(count), extra.shape)
            result.axpy(1.0, keep(from_rows(comm, wider, columns, extra)))
    return result


class _Solenoidal(Formulation):
    """Minimises the dissipation, less the electrodes' work, over currents with no divergence."""

    def _refuse(self, sides: Array, what: str) -> None:
        self.boundary.refuse(sides, f'{what}, which formulation "{self.name}" cannot express')

    def _check_boundaries(self) -> None:
        boundary = self.boundary
        if self.reaction is not None:
            raise ValueError(f'formulation "{self.name}" cannot express a reaction')
        if boundary.joints.names or self.grid.revolution:
            what = "a body of revolution" if self.grid.revolution else "an Interface"
            raise ValueError(f'formulation "{self.name}" cannot express {what}')
        self._refuse(boundary.flux, "is a Flux")
        self._refuse(boundary.floating >= 0, "is Floating")
        self._refuse(boundary.resistance > 0, "has a contact resistance")
        self._refuse(boundary.sheets[boundary.cell, boundary.local_facet], "is an interior surface")

    def _check_excitation(self, excitation: Excitation) -> None:
        self._refuse(excitation.varying, "has a callable potential, not a constant")
        if global_any(self.grid.comm, excitation.load.gross):
            raise ValueError(f'formulation "{self.name}" cannot express a source')
        impressed = excitation.load.impressed
        if global_any(self.grid.comm, impressed is not None and not impressed.is_zero()):
            raise ValueError(f'formulation "{self.name}" cannot express an impressed field')

    def _span(
        self, curl: PETSc.Mat, generators: Array, resistance: PETSc.Mat, gradient: PETSc.Mat
    ) -> None:
        """Set up the space of currents, as curls plus generators, and the fit of the potential."""
        keep, comm = self.keep, self.grid.comm
        self._resistance = resistance
        self._currents = keep(Subspace(keep(_with_columns(curl, generators)), resistance))
        # The voltages are a gradient; a fit with any weights gives the potential back.
        rows = np.arange(*gradient.getOwnershipRange())[:, None]
        self._integrate = keep(
            Fitter(gradient, keep(from_rows(comm, len(rows), rows, 1.0)), multigrid(comm))
        )

    def defaults(self) -> Options:
        """Return the options of Gauss-Seidel, which bears a singular matrix."""
        return RELAXATION

    def matrix(self) -> PETSc.Mat:
        """Return the curl-curl matrix, bordered by the generators."""
        return self._currents.matrix

    def _dissipation(self, power: float, matrices: Array, values: Array) -> Dissipation:
        """Return this rank's power, shared among the cells as their quadratic forms share it."""
        grid, owned = self.grid, slice(self.grid.num_cells)
        forms = np.einsum("ci,cij,cj->c", values[owned], matrices[owned], values[owned])
        whole, total = global_sum(grid.comm, np.array([power, forms.sum()]))
        in_cells = forms * (whole / (total or 1))
        return Dissipation(power, lambda: in_cells, np.zeros(len(self.boundary.cell)), np.zeros(0))

    def _flow(self, solver: Solver, drive: Array) -> tuple[Array, Array, float]:
        """Return the currents that these voltages drive, the free potentials, and the power."""
        _, currents = self._currents.minimise(solver, drive, by_drive=False)
        voltages = apply(self._resistance, currents)
        return currents, self._integrate(voltages - drive)[0], float(voltages @ currents)


class VectorPotential(_Solenoidal):
    """The current is the curl of an edge potential, or of a stream function. It equals ``mh``."""

    name = "vp"

    def _build(self) -> None:
        self._check_boundaries()
        grid, keep, faces = self.grid, self.keep, self.grid.facets
        self.null_space = NullSpace(self.boundary, faces)
        chain = Chain(grid, self.boundary.insulated)
        self._masses = masses = cell_masses(grid, flux_form(grid.cell), inverse(self.conductivity))
        free = ~self.boundary.insulated
        resistance = keep(from_cells(faces, masses * (free[:, :, None] & free[:, None, :])))
        gradient = keep(keep(chain.incidence(faces.dim)).transpose(PETSc.Mat()))
        curl = keep(chain.incidence(faces.dim - 1))
        self._span(curl, chain.generators(faces.dim), resistance, gradient)

    def solve(self, excitation: Excitation, solver: Solver) -> LocalSolution:
        """Solve for the edge potential and the generators' currents."""
        self._check_excitation(excitation)
        grid, boundary, faces = self.grid, self.boundary, self.grid.facets
        sides = boundary.cell, boundary.local_facet
        drive = sum_by(faces.of_cells[sides], -grid.outward[sides] * excitation.means, faces.size)
        fluxes, potential, power = self._flow(solver, drive[: faces.num_owned])
        outflow = grid.outward * (fluxes := faces.halo.extend(fluxes)[faces.of_cells])
        return LocalSolution(
            potential[:, None],
            lambda: flux_function(grid, outflow[: grid.num_cells], "flux", broken=False),
            -outflow[sides],
            excitation.means,
            self._dissipation(power, self._masses, fluxes),
        )


class DualVectorPotential(_Solenoidal):
    """The current through dual faces is the curl of a potential on dual edges."""

    name = "dvp"
    nodal = True
    degrees = (1, 1)

    def _build(self) -> None:
        self._check_boundaries()
        grid, boundary, keep = self.grid, self.boundary, self.keep
        if shorts := Junctions(boundary).shorts(1.0 + boundary.label[:, None]):
            raise ValueError(f'the electrodes {shorts}, which formulation "dvp" cannot express')
        self.null_space = NullSpace(boundary, grid.vertices)
        chain = Chain(grid, boundary.on_cells(boundary.potential))
        layout = VertexLayout(grid, edge_form(grid.cell), grid.edges)
        blocks = VertexBlocks(
            layout, self.conductivity, Method(self.method), Conditions(chain.fixed(1))
        )
        blocks.isolate_constraints(0.0)
        curl = keep(keep(chain.incidence(1)).transpose(PETSc.Mat()))
        self._span(curl, chain.generators(1), keep(blocks.assemble()), keep(chain.incidence(0)))
        self._held = chain.fixed(0)
        self._gradient = keep(Chain(grid, np.zeros_like(chain.marks)).incidence(0))

    def solve(self, excitation: Excitation, solver: Solver) -> LocalSolution:
        """Solve for the dual edge potential and the generators' currents."""
        self._check_excitation(excitation)
        grid, boundary, vertices = self.grid, self.boundary, self.grid.vertices
        owned = slice(vertices.num_owned)
        nodes = vertices.of_cells[boundary.cell[:, None], boundary.corners]
        given = np.zeros(vertices.size)
        given[nodes] = excitation.means[:, None]
        currents, lowering, power = self._flow(solver, -apply(self._gradient, given[owned]))
        potential = vertices.halo.extend(np.where(self._held[owned], given[owned], -lowering))
        supplied = vertices.halo.extend(-apply(self._gradient, currents, transpose=True))
        shares = np.bincount(nodes.ravel(), minlength=vertices.size)
        values, stiffness = potential[vertices.of_cells], hat_stiffness(grid, self.conductivity)
        return LocalSolution(
            values[: grid.num_cells],
            lambda: nodal_flux(grid, self.conductivity, values),
            (supplied[nodes] / shares[nodes]).sum(axis=1),
            excitation.means,
            self._dissipation(power, stiffness, values - values[:, :1]),
        )
