"""A lumped port, which drives, loads and measures."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._collective import global_sum, positive_number, sum_by
from ..._types import Array
from ...grid.facets import is_tagged, mark_some_facets
from ...grid.local import LocalGrid
from ..model.footprint import Footprint, one_side
from ..model.model import Boundary, Model
from ..operator.points import Points
from ..stepping.auxiliary_current import Admittance, AuxiliaryCurrent, Load
from ..stepping.source import FixedCurrent
from ..stepping.term import Term
from ..stepping.waveforms import CheckedWaveform, Waveform
from .port_checks import check_part, check_parts_agree
from .port_shapes import port_shape
from .port_signals import PortPart, PortProbe, PortSignals


def _is_list(given: Any) -> bool:
    """Return whether it lists several choices of facets or directions, and is not itself one."""
    if not isinstance(given, list | tuple) or is_tagged(given):
        return False
    return any(callable(x) or is_tagged(x) or np.ndim(x) or isinstance(x, str) for x in given)


@dataclass(eq=False)
class Port(Boundary):
    """A lumped port: a resistance across flat facets, with a voltage source in series.

    It may lie on the boundary or inside the mesh. What it records is in `MaxwellSolver.ports`.

    Args:
        facets: As in `PEC`; or a list of such choices, for parts in parallel.
        direction: Of E at a positive voltage: a vector, ``"+x"`` to ``"-z"``, or for a coaxial ring
            ``"+r"`` or ``"-r"``. Parts may have a list of them.
        resistance: Of the whole port. On triangles it is that of a unit depth.
        waveform: The incident voltage, as a callable of t; or None.

    Example:
        >>> plates = [si.PEC(bar.facets("zmin")), si.PEC(bar.facets("zmax"))]
        >>> feed = si.Port(bar.facets("xmin"), "+z", 1.0, si.Pulse(0.0, 0.2))
        >>> wave = si.MaxwellSolver(bar.mesh, boundaries=[feed, *plates])
        >>> wave.step(10)
        >>> len(wave.ports[1].voltage)
        10
    """

    facets: Any
    direction: Any
    resistance: float = 50.0
    waveform: Waveform | None = None

    kind = "port"

    def _parts(self, name: str) -> tuple[list[Any], list[Any]]:
        """Return the facets and the direction of each part."""
        facets = self.facets if _is_list(self.facets) else [self.facets]
        directions = [self.direction] * len(facets)
        if _is_list(self.direction) or np.ndim(self.direction) == 2:
            directions = self.direction
        if len(facets) != len(directions):
            raise ValueError(
                f"{name} has {len(facets)} lists of facets and {len(directions)} directions"
            )
        return list(facets), list(directions)

    def footprint(self, grid: LocalGrid, name: str) -> Footprint:
        """Return the facets of each part."""
        parts, sheets = self._parts(name)[0], []
        for number, facets in enumerate(parts, start=1):
            what = f"part {number} of {name}" if len(parts) > 1 else name
            sheets.append((what, mark_some_facets(grid, facets, what)))
        return Footprint(sheets=tuple(sheets))

    def _sheet(self, model: Model, name: str) -> tuple[Load, Array, PortSignals]:
        """Return its conductance, the current of one incident volt in each dof, and a record."""
        operator, sheets = model.operator, model.regions.footprints[name].sheets
        if operator.is_out_of_plane:
            raise ValueError(
                f"with E out of the plane, {name} has no length for a voltage; use a WavePort"
            )
        resistance = positive_number(f"the resistance of {name}", self.resistance)
        load, shapes, conductances = np.zeros(len(operator.fixed)), [], []
        for (what, marks), direction in zip(sheets, self._parts(name)[1], strict=True):
            points = operator.surface_points(one_side(model.grid, marks))
            shapes.append(shape := port_shape(operator, points, direction, what))
            check_part(model, shape, what)
            # Normalised by the same rule as the sheet, so that the port is exactly passive.
            squares = np.einsum("pi,pi->p", shape.field, shape.field) * points.measures
            square = global_sum(model.grid.comm, squares @ operator.counted[points.dofs[:, 0]])
            conductance = 1 / (len(sheets) * resistance * square)
            conductances.append(np.full(len(squares), conductance))
            load -= sum_by(points.dofs, points.loads(2 * conductance * shape.field), len(load))
        check_parts_agree(model, shapes, name)

        points = Points.joined([shape.points for shape in shapes])
        tensors = np.multiply.outer(np.concatenate(conductances), np.eye(3))
        parts = [PortPart(each.length, each.width, len(sheets) * resistance) for each in shapes]
        return Load(points, tensors, Admittance(1.0)), load, PortSignals(resistance, parts)

    def loads(self, model: Model, name: str) -> list[Load]:
        """Return its resistive sheet."""
        return [self._sheet(model, name)[0]]

    def terms(self, model: Model, name: str) -> list[Term]:
        """Return the Norton equivalent: a conductance and any source; and the probe."""
        sheet, load, signals = self._sheet(model, name)
        terms: list[Term] = [AuxiliaryCurrent(sheet, model.dt)]
        source = None
        if self.waveform is not None:
            source = FixedCurrent(load, CheckedWaveform(self.waveform, f"the waveform of {name}"))
            terms.append(source)
        weights = load * model.operator.counted * (-signals.resistance / 2)
        return [*terms, PortProbe(signals, weights, source)]
