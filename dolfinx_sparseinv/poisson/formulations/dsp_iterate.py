"""The iterate of one solve for the dual scalar potential."""

import numpy as np

from ..._collective import sum_by
from ..._types import Array
from ...mass.blocks import VertexBlocks
from ..loads.excitation import Excitation
from ..model.circuit import RightHandSide
from ..model.ground import reacting_cells
from .dual_edges import DualEdges


class CellIterate:
    """The `Iterate` of the dual edges.

    Attributes:
        inputs: Each dof's voltage, or its share of a prescribed flux.
        outputs: The blocks times those.
        fluxes: Through the faces.
        side_rises: What an impressed field adds to the potential, from its cell to each side.
        passed_on: For each side with a contact resistance, the current that any `Flux` feeds in
            on its facet.
    """

    def __init__(
        self,
        blocks: VertexBlocks,
        dual_edges: DualEdges,
        reaction: Array | None,
        excitation: Excitation,
    ) -> None:
        self._blocks, self._dual_edges, self._excitation = blocks, dual_edges, excitation
        boundary, layout = excitation.boundary, blocks.layout
        grid, sides = boundary.grid, (boundary.cell, boundary.local_facet)
        # A Flux beside a contact is a current into its electrode, and a voltage in series.
        is_cooled = boundary.cooled_by >= 0
        inflow = sum_by(boundary.cell, excitation.inflow * ~is_cooled, grid.cells.size)
        self.passed_on = sum_by(boundary.cooled_by + 1, excitation.inflow, len(is_cooled) + 1)[1:]
        currents = excitation.currents + boundary.totals(self.passed_on)[boundary.floating_labels]
        self._supplied = np.append(
            (excitation.load.injected[:, 0] + inflow)[: grid.num_cells],
            currents[: boundary.num_electrodes_here()],
        )
        self.potentials = np.zeros(len(self._supplied))
        # Each vertex of a facet reads the potential where its boundary term ends.
        samples = (1 + np.eye(grid.cell.dim)) / grid.cell.size
        data = np.where(
            boundary.flux[:, None],
            (excitation.inflow * ~is_cooled)[:, None] * boundary.corner_shares(),
            excitation.at(samples)
            + (boundary.resistance * self.passed_on / boundary.areas)[:, None],
        )
        self._side_faces = boundary.facets.of_cells[sides]
        side_dofs = layout.dof_of[self._side_faces]
        data *= -grid.outward[sides][:, None]
        self.inputs = sum_by(side_dofs + 1, data, layout.size + 1)[1:]
        self.outputs, self.fluxes = np.empty(layout.size), np.empty(boundary.facets.size)
        self._fixed, self.side_rises = np.flatnonzero(blocks.fixed), np.zeros(len(boundary.cell))
        self._reacting = reacting_cells(boundary, reaction)
        self._reaction_sums = np.empty(0) if reaction is None else reaction[self._reacting, 0, 0]
        if excitation.load.impressed:
            self._impress(excitation.load.impressed.voltages())

    def _impress(self, voltages: Array) -> None:
        """Add an impressed field's `Impressed.voltages` to those of the dual edges."""
        boundary, layout = self._excitation.boundary, self._blocks.layout
        self.side_rises = voltages[boundary.cell, boundary.local_facet].mean(axis=1)
        voltages *= (boundary.grid.outward * ~boundary.insulated)[..., None]
        self.inputs += sum_by(
            layout.dof_of[boundary.facets.of_cells] + 1, voltages, layout.size + 1
        )[1:]

    def correct(self, step: Array) -> None:
        """Add a step to the potentials of the owned cells and electrodes."""
        self.potentials += step
        self.inputs += self._dual_edges.voltages(step).take(self._blocks.layout.entities)

    def residual_and_scale(self) -> tuple[Array, float]:
        """Return the residual of the owned unknowns, and the sum of the squares of its terms."""
        blocks, layout, fixed = self._blocks, self._blocks.layout, self._fixed
        self.outputs.fill(0)
        blocks.add_product(blocks.by_dof, self.inputs, blocks.by_dof, self.outputs)
        self.fluxes = layout.sum(self.outputs)
        self.fluxes[layout.entities[fixed]] = 0
        np.add.at(self.fluxes, layout.entities[fixed], self.inputs[fixed])
        residual, currents = self._supplied - self._dual_edges.outflow(self.fluxes), self.currents()
        residual[self._reacting] -= currents[layout.numbering.num_owned :]
        return residual, float(currents @ currents)

    def currents(self) -> Array:
        """Return the currents through the owned faces, and then those that the reaction takes."""
        absorbed = self._reaction_sums * self.potentials[self._reacting]
        return np.append(self.fluxes[: self._blocks.layout.numbering.num_owned], absorbed)

    def right_hand_side(self) -> RightHandSide:
        """Return the load and the prescribed potentials, as a circuit takes them."""
        boundary, held = self._excitation.boundary, np.zeros(len(self.fluxes))
        held[self._side_faces[boundary.potential]] = self._excitation.means[boundary.potential]
        held = np.pad(held[: boundary.facets.num_owned], (0, len(self._reacting)))
        fed = (self.passed_on * boundary.potential)[boundary.owned]
        fed = sum_by(boundary.label[boundary.owned], fed, len(boundary.names) + 1)
        return RightHandSide(self._supplied, held, fed)
