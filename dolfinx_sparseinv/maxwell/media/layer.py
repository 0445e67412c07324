"""The absorbing layer, as a user states it."""

from dataclasses import dataclass
from typing import Any

from ..._collective import global_any
from ...grid.facets import mark_some_cells
from ...grid.local import LocalGrid
from ..model.footprint import Footprint
from ..model.matching import far_side_load
from ..model.model import Medium, Model
from ..operator import MaxwellOperator
from ..operator.points import Changes
from ..stepping.auxiliary_current import Load
from ..stepping.term import Term
from .passive_layer import passive_changes, passive_far_side, passive_terms
from .pml import pml_changes, pml_terms
from .pml_profile import Box, sped_up


@dataclass(eq=False)
class AbsorbingLayer(Medium):
    """Cells that absorb waves from any direction.

    By default it is a perfectly matched layer (PML). That surrounds the box of the other cells,
    which lies along the axes; a side may have no layer. Dielectrics and conductors may run straight
    through it. Half a wavelength is a good depth. A run in which it turns unstable raises.

    A passive layer cannot gain energy, may have any shape, and takes any medium. It reflects more
    at an angle, so give it a whole wavelength.

    The far side of either gets the first-order absorbing condition, even if a `PEC` lists it.

    Args:
        cells: All of the layer's: local cell indices, a pair ``(MeshTags, value)``, or a marker of
            their centres.
        passive: Whether it is the passive kind.

    Example:
        >>> layer = si.AbsorbingLayer(lambda x: abs(x[:2] - 0.5).max(axis=0) > 0.25)
        >>> dipole = si.Dipole((0.5, 0.5), (0, 1), si.Pulse(1.0, 2.0))
        >>> wave = si.MaxwellSolver(square, media=[layer], sources=[dipole])
        >>> wave.ring_down(1e-6)
        >>> wave.t < 2 * dipole.waveform.duration
        True
    """

    cells: Any
    passive: bool = False

    kind, is_unique = "the absorbing layer", True

    @property
    def is_passive(self) -> bool:
        """Whether it is the passive kind, since a PML can gain energy."""
        return bool(self.passive)

    def footprint(self, grid: LocalGrid, name: str) -> Footprint:
        """Return its cells, and the facets that end it."""
        marks = mark_some_cells(grid, self.cells, name)
        if not global_any(grid.comm, ~marks):
            raise ValueError(f"{name} has all cells of the mesh, and so surrounds none")
        far_side = passive_far_side(grid, marks) if self.passive else Box(grid, marks).far_side()
        return Footprint(layer=marks, far_side=far_side)

    def sped_up(self, operator: MaxwellOperator, footprint: Footprint) -> MaxwellOperator:
        """Return the operator with the materials that a PML's fastest waves see."""
        assert footprint.layer is not None
        return operator if self.passive else sped_up(operator, footprint.layer)

    def loads(self, model: Model, name: str) -> list[Load]:
        """Return the current of its far side."""
        return [far_side_load(model)]

    def terms(self, model: Model, name: str) -> list[Term]:
        """Return the layer's currents, and those of its far side."""
        return (passive_terms if self.passive else pml_terms)(model, model.regions.layer)


def harmonic_changes(
    layer: AbsorbingLayer, model: Model, p: complex, strength: float
) -> tuple[Changes, Changes]:
    """Return what a layer adds to both materials at one ``i omega``, with a factor on its rates."""
    changes = passive_changes if layer.passive else pml_changes
    return changes(model, model.regions.layer, p, strength)
