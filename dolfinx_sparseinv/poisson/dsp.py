"""The dual scalar potential: one unknown in each cell, and the face inverse as conductance."""

from typing import ClassVar

import numpy as np
from petsc4py import PETSc

from .._collective import sum_by
from .._types import Array, Options
from ..grid.facets import closure
from ..grid.spaces import flux_function
from ..linalg.matrices import Keeper, add_diagonal, apply, from_blocks, symmetric_operator, vector
from ..linalg.solver import Solver
from ..mass.blocks import Blocks, Slots
from ..mass.coefficients import inverse
from . import preconditioner
from .excitation import Excitation
from .formulation import Formulation, Outcome
from .free_bodies import FreeBodies
from .linear import hat_stiffness

#: Where each vertex of a face reads the boundary potential: the end of its boundary term.
_SAMPLES = (1 + np.eye(3)) / 4


class DualScalarPotential(Formulation):
    """``G^T H G u = f``, where ``G`` takes potentials to voltages along dual edges.

    The unknowns are the owned cells, then the floating electrodes.
    """

    defaults: ClassVar[Options] = preconditioner.AUXILIARY_SPACE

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
        self._signs = stars.outward * ~surfaces.insulated
        self._voltage = self.keep(self._voltage_matrix())
        self._diagonal = self._system_diagonal()
        self._leak = np.zeros(len(self._diagonal))
        self._leak[: stars.num_cells] = self.bodies.grounded[: stars.num_cells]
        self._leak *= self._diagonal
        self._matrix: PETSc.Mat | None = None

    def _voltage_matrix(self) -> PETSc.Mat:
        surfaces, stars, faces = self.surfaces, self.stars, self.surfaces.faces
        floats = surfaces.floating >= 0
        rows = np.full((np.count_nonzero(floats), 4), -1, dtype=np.int32)
        rows[:, 0] = self._side_faces[floats]
        signs = np.repeat(-self._side_signs[floats, None], 4, axis=1)
        columns = [
            stars.cells.global_indices(),
            stars.cells.size_global + surfaces.floating[floats],
        ]
        return from_blocks(
            stars.comm,
            (faces.num_owned, stars.num_cells + surfaces.num_electrodes_here()),
            np.vstack([np.where(surfaces.insulated, np.int32(-1), faces.of_cells), rows]),
            np.concatenate(columns)[:, None],
            np.vstack([self._signs, signs])[..., None],
        )

    def _system_diagonal(self) -> Array:
        """Exact for cells. An electrode's adds those of its cells, which is enough for Jacobi."""
        surfaces, stars, slots = self.surfaces, self.stars, self._blocks.slots
        signs = self._signs[:, slots.at_corner[:, :, 0]].reshape(-1, 3).take(stars.corners, axis=0)
        parts = self._blocks.quadratic_forms(stars.offsets, slots.corners.corner_slots, signs)
        cells = sum_by(stars.corners >> 2, parts, stars.cells.size)
        electrodes = surfaces.totals(cells[surfaces.cell])[surfaces.floating_labels]
        return np.append(cells[: stars.num_cells], electrodes[: surfaces.num_electrodes_here()])

    def matrix(self) -> PETSc.Mat:
        """The system as an AIJ matrix, which only other preconditioners than ours need."""
        if self._matrix is None:
            with Keeper() as keep:
                product = keep(keep(self._blocks.assemble()).ptap(self._voltage))
                self._matrix = self.keep(product.duplicate(copy=True))  # lets the factors go
            add_diagonal(self._matrix, self._leak)
        return self._matrix

    def _operator(self) -> PETSc.Mat:
        keep, voltage = self.keep, self._voltage
        conductance = keep(self._blocks.operator())
        voltages, fluxes = map(keep, conductance.createVecs())
        leak = keep(vector(self.stars.comm, self._leak))

        def action(x: PETSc.Vec, y: PETSc.Vec) -> None:
            voltage.mult(x, voltages)
            conductance.mult(voltages, fluxes)
            y.pointwiseMult(leak, x)
            voltage.multTransposeAdd(fluxes, y, y)

        return keep(symmetric_operator(self.stars.comm, action, self._diagonal + self._leak))

    def set_up(self, ksp: PETSc.KSP) -> None:
        """Stay matrix-free with the default preconditioner; assemble for any other."""
        if not preconditioner.wants_default(ksp):
            super().set_up(ksp)
            return
        ksp.setOperators(self._operator())
        stiffness = hat_stiffness(self.surfaces, self.conductivity)
        owned = slice(self.stars.num_cells)
        ksp.getPC().setPythonContext(
            preconditioner.WithJacobi(ksp, self, stiffness, lambda table: table[owned])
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
        outputs, fluxes = np.zeros(slots.size), np.zeros(faces.size)

        def imbalance() -> tuple[Array, float]:
            outputs[:] = blocks.apply(inputs)
            fluxes[:] = slots.sum(np.where(blocks.fixed, inputs, outputs))
            owned = fluxes[: faces.num_owned]
            return supplied - apply(self._voltage, owned, transpose=True), float(owned @ owned)

        def correct(step: Array) -> None:
            potentials[:] += step
            inputs[:] += faces.halo.extend(apply(self._voltage, step))[slots.entities]

        solver.balance(imbalance, correct)

        faces.halo.update(fluxes)
        # A constrained slot puts out minus its voltage.
        outputs[blocks.fixed] *= -1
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
