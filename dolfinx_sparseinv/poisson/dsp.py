"""The dual scalar potential: one unknown in each cell, and the face inverse as conductance."""

import numpy as np
from petsc4py import PETSc

from .._collective import sum_by
from .._types import Array, Options
from ..grid.facets import closure
from ..grid.spaces import flux_function
from ..linalg.matrices import Keeper, add_diagonal
from ..linalg.solver import Solver
from ..mass.blocks import Blocks, Slots
from ..mass.coefficients import inverse
from . import preconditioner
from .cell_operator import CellOperator
from .excitation import Excitation
from .formulation import Formulation, Outcome
from .free_bodies import FreeBodies
from .linear import hat_stiffness
from .network import Network
from .nodal_space import NodalSpace

#: Where each vertex of a face reads the boundary potential: the end of its boundary term.
_SAMPLES = (1 + np.eye(3)) / 4


class DualScalarPotential(Formulation):
    """``G^T H G u = f``, where ``G`` takes potentials to voltages along dual edges.

    The unknowns are the owned cells, then the floating electrodes.
    """

    def _build(self) -> None:
        surfaces, stars, faces = self.surfaces, self.stars, self.surfaces.faces
        self.bodies = FreeBodies(surfaces, stars.faces)
        self._side_faces = faces.of_cells[surfaces.cell, surfaces.face]
        self._side_signs = stars.outward[surfaces.cell, surfaces.face]
        constrained = np.zeros(faces.size, dtype=bool)
        constrained[faces.of_cells[surfaces.insulated]] = True
        resistance = np.zeros(faces.size)
        resistance[self._side_faces] = 3 * surfaces.resistance / surfaces.areas
        slots = Slots(stars, faces)
        # An explicit block would couple the two sides of a sheet, or bodies that merely touch.
        cut = closure(surfaces.sheets, stars.vertices)
        cut |= slots.falls_apart(closure(stars.exterior, stars.vertices))
        self._blocks = Blocks(
            slots,
            inverse(self.conductivity),
            self.method,
            constrained=constrained,
            resistance=resistance,
            cut=cut,
        )
        self._network = Network(surfaces)
        self._operator = CellOperator(self._network, self._blocks, self.bodies.grounded)
        self._matrix: PETSc.Mat | None = None

    def defaults(self) -> Options:
        """Sweeps and a nodal space."""
        return preconditioner.options(self.has_contrast)

    def matrix(self) -> PETSc.Mat:
        """The system as an AIJ matrix, which only other preconditioners than ours need."""
        if self._matrix is None:
            with Keeper() as keep:
                conductance, voltage = keep(self._blocks.assemble()), keep(self._network.matrix())
                product = keep(conductance.ptap(voltage))
                self._matrix = self.keep(product.duplicate(copy=True))  # lets the factors go
            add_diagonal(self._matrix, self._operator.leak)
        return self._matrix

    def set_up(self, ksp: PETSc.KSP) -> None:
        """Stay matrix-free with the default preconditioner; assemble for any other."""
        if not preconditioner.wants_default(ksp):
            super().set_up(ksp)
            return
        ksp.setOperators(self.keep(self._operator.matrix()))
        keep = self.keep(Keeper())
        nodal = NodalSpace(self, hat_stiffness(self.surfaces, self.conductivity), keep)
        sweeps = self._operator.sweeps()
        ksp.getPC().setPythonContext(
            preconditioner.Additive(ksp, nodal.matrix, nodal.to_cells(), keep, sweeps)
        )

    def solve(self, excitation: Excitation, solver: Solver) -> Outcome:
        """Solve for the cell potentials."""
        surfaces, stars, blocks = self.surfaces, self.stars, self._blocks
        slots, faces = blocks.slots, surfaces.faces
        supplied = excitation.injected[:, 0] + sum_by(
            surfaces.cell, excitation.inflow, stars.cells.size
        )
        currents = excitation.currents[: surfaces.num_electrodes_here()]
        supplied = np.append(supplied[: stars.num_cells], currents)
        potentials = np.zeros(len(supplied))

        # A slot's input is its voltage, or its share of a prescribed flux.
        data = np.where(
            surfaces.flux[:, None], excitation.inflow[:, None] / 3, excitation.at(_SAMPLES)
        )
        side_slots = slots.slot_of[self._side_faces]
        here = side_slots >= 0
        inputs = np.zeros(slots.size)
        inputs[side_slots[here]] = (-self._side_signs[:, None] * data)[here]
        outputs, fluxes = np.empty(slots.size), np.empty(faces.size)
        fixed = np.flatnonzero(blocks.fixed)

        def imbalance() -> tuple[Array, float]:
            outputs.fill(0)
            blocks.add_product(blocks.by_slot, inputs, blocks.by_slot, outputs)
            fluxes[:] = slots.sum(outputs)
            fluxes[slots.entities[fixed]] = 0
            np.add.at(fluxes, slots.entities[fixed], inputs[fixed])
            owned = fluxes[: faces.num_owned]
            return supplied - self._network.outflow(fluxes), float(owned @ owned)

        def correct(step: Array) -> None:
            potentials[:] += step
            inputs[:] += self._network.voltages(step).take(slots.entities)

        solver.balance(imbalance, correct)

        faces.halo.update(fluxes)
        # A constrained slot puts out minus its voltage.
        outputs[fixed] *= -1
        cells = stars.cells.extend(potentials[: stars.num_cells])
        surface = cells[surfaces.cell] - self._side_signs * outputs[side_slots].mean(axis=1)
        electrodes = excitation.means + surfaces.electrode_values(potentials)[surfaces.floating]
        outflow = (stars.outward * fluxes[faces.of_cells])[: stars.num_cells]
        return Outcome(
            potentials[: stars.num_cells],
            lambda: flux_function(stars, outflow, "flux", broken=surfaces.has_sheets),
            -self._side_signs * fluxes[self._side_faces],
            np.where(surfaces.flux, surface, electrodes),
            float(inputs[slots.owned()] @ outputs[slots.owned()]),
        )
