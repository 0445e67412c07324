"""One solve of the dual scalar potential."""

import numpy as np

from ..._collective import sum_by
from ..._types import Array
from ...mass.blocks import VertexBlocks
from ..circuit import Drive
from ..electrodes.excitation import Excitation
from ..ground import reacting_cells
from .dual_edges import DualEdges


class DualState:
    """The `State` of the dual edges.

    Attributes:
        inputs: Each slot's voltage, or its share of a prescribed flux.
        outputs: The blocks times those.
        fluxes: Through the faces.
        side_rises: What an impressed field adds to the potential, from its cell to each side.
    """

    def __init__(
        self,
        blocks: VertexBlocks,
        dual_edges: DualEdges,
        reaction: Array | None,
        excitation: Excitation,
    ) -> None:
        self._blocks, self._dual_edges, self._excitation = blocks, dual_edges, excitation
        patches, dofs = excitation.patches, blocks.dofs
        grid, sides = patches.grid, (patches.cell, patches.face)
        inflow = sum_by(patches.cell, excitation.inflow, grid.cells.size)
        self._supplied = np.append(
            (excitation.load.injected[:, 0] + inflow)[: grid.num_cells],
            excitation.currents[: patches.num_electrodes_here()],
        )
        self.potentials = np.zeros(len(self._supplied))
        # Each vertex of a facet reads the potential where its boundary term ends.
        samples = (1 + np.eye(grid.cell.dim)) / grid.cell.size
        data = np.where(
            patches.flux[:, None], excitation.inflow[:, None] / len(samples), excitation.at(samples)
        )
        self._side_faces = patches.facets.of_cells[sides]
        side_dofs = dofs.dof_of[self._side_faces]
        here = side_dofs >= 0
        self.inputs = np.zeros(dofs.size)
        self.inputs[side_dofs[here]] = (-grid.outward[sides][:, None] * data)[here]
        self.outputs, self.fluxes = np.empty(dofs.size), np.empty(patches.facets.size)
        self._fixed, self.side_rises = np.flatnonzero(blocks.fixed), np.zeros(len(patches.cell))
        self._reacting = reacting_cells(patches, reaction)
        self._uptake = np.empty(0) if reaction is None else reaction[self._reacting, 0, 0]
        if excitation.load.impressed:
            self._impress(excitation.load.impressed.voltages())

    def _impress(self, voltages: Array) -> None:
        patches, dofs = self._excitation.patches, self._blocks.dofs
        self.side_rises = voltages[patches.cell, patches.face].mean(axis=1)
        voltages *= (patches.grid.outward * ~patches.insulated)[..., None]
        self.inputs += sum_by(dofs.dof_of[patches.facets.of_cells] + 1, voltages, dofs.size + 1)[1:]

    def correct(self, step: Array) -> None:
        """Add to the potentials."""
        self.potentials += step
        self.inputs += self._dual_edges.voltages(step).take(self._blocks.dofs.entities)

    def imbalance(self) -> tuple[Array, float]:
        """The residual, and the sum of the squares of its terms."""
        blocks, dofs, fixed = self._blocks, self._blocks.dofs, self._fixed
        self.outputs.fill(0)
        blocks.add_product(blocks.by_dof, self.inputs, blocks.by_dof, self.outputs)
        self.fluxes = dofs.sum(self.outputs)
        self.fluxes[dofs.entities[fixed]] = 0
        np.add.at(self.fluxes, dofs.entities[fixed], self.inputs[fixed])
        residual, currents = self._supplied - self._dual_edges.outflow(self.fluxes), self.currents()
        residual[self._reacting] -= currents[dofs.numbering.num_owned :]
        return residual, float(currents @ currents)

    def currents(self) -> Array:
        """Through the owned faces, and then to the ground."""
        absorbed = self._uptake * self.potentials[self._reacting]
        return np.append(self.fluxes[: self._blocks.dofs.numbering.num_owned], absorbed)

    def drive(self) -> Drive:
        """The load, and the prescribed potentials."""
        patches, held = self._excitation.patches, np.zeros(len(self.fluxes))
        held[self._side_faces] = self._excitation.means * patches.potential
        held = np.pad(held[: patches.facets.num_owned], (0, len(self._reacting)))
        return Drive(self._supplied, held, np.zeros(len(patches.names) + 1))
