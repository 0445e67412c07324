"""The absorbing layer, as a user states it."""

from dataclasses import dataclass
from typing import Any

from ..._collective import global_any
from ..._types import Array
from ...grid.facets import mark_some_cells
from ...grid.local import LocalGrid
from ..setup import Setup
from . import matched_layer, passive_layer
from .layer_profile import Box


@dataclass(eq=False)
class AbsorbingLayer:
    """Cells that absorb waves from any direction.

    By default it is a perfectly matched layer (PML). That surrounds the box of the other cells,
    which lies along the axes; a side may have no layer. Dielectrics and conductors may run straight
    through it. Half a wavelength is a good depth.

    A passive layer cannot gain energy, may have any shape, and takes any medium. It reflects more
    at an angle, so give it a whole wavelength.

    The far side of either gets the first-order absorbing condition, even if ``pec`` lists it.

    Attributes:
        cells: Local cell indices, a pair ``(MeshTags, value)``, or a marker of their centres.
        passive: Whether it is the passive kind.
    """

    cells: Any
    passive: bool = False

    def laid_out(self, grid: LocalGrid, walls: Array) -> tuple[Array, Array]:
        """For `MaxwellSolver`: whether each cell is in it, and the conducting facets that stay."""
        marks = mark_some_cells(grid, self.cells, "the absorbing layer")
        if not global_any(grid.comm, ~marks):
            raise ValueError("the absorbing layer has all cells of the mesh, and so surrounds none")
        far = passive_layer.far_side(grid, marks) if self.passive else Box(grid, marks).far_side()
        return marks, walls & ~far

    def install(self, setup: Setup, name: Any) -> None:
        """For `MaxwellSolver`."""
        marks = setup.cavity.lumped
        setup.layer |= marks
        setup.outlets |= marks
        (passive_layer if self.passive else matched_layer).install(setup, marks)
