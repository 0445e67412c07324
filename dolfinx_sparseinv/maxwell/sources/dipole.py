"""A current at a point."""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from ..._collective import global_any, warn
from ...grid.location import Location, checked_points
from ..model.model import Model, Source
from ..model.vectors import electric_vector
from ..stepping.source import FixedCurrent
from ..stepping.term import Term
from ..stepping.waveforms import CheckedWaveform, Waveform


@dataclass(eq=False)
class Dipole(Source):
    """A short current, or Hertzian dipole. On triangles it is a line of them, per unit depth.

    Args:
        point: Anywhere in the mesh. The cells that meet there share it by their solid angles.
        moment: The current times its length, as a vector. With E out of the plane it is a line
            current, and may be a number.
        waveform: The callable of t that multiplies it.

    It holds the caller's arrays, not copies, so give each dipole of a loop its own.

    Example:
        >>> dipole = si.Dipole((0.4, 0.5, 0.6), (0, 0, 1), si.Pulse(0.1, 0.3))
        >>> wave = si.MaxwellSolver(bar.mesh, sources=[dipole])
        >>> wave.run(5.0)
        >>> wave.energy() > 0
        True
    """

    point: npt.ArrayLike
    moment: npt.ArrayLike
    waveform: Waveform

    kind = "dipole"

    def terms(self, model: Model, name: str) -> list[Term]:
        """Return the current, as a load on the cells that hold the point."""
        operator, grid = model.operator, model.grid
        point = checked_points(grid.mesh, np.ravel(self.point), f"the point of {name}")
        moment = electric_vector(operator, self.moment, f"the moment of {name}")
        location = Location(grid.mesh, point, snap=True, shifts=grid.neighbour_shifts())
        location.require_all(f"{name} at")
        cells, _, weights = location.holders
        if global_any(grid.comm, model.regions.layer[cells]):
            warn(f"{name} lies in the absorbing layer")
        # Each of the few cells around the point has it at a place of its own.
        values, _ = operator.tabulate(cells, np.take_along_axis(weights, grid.order[cells], axis=1))
        loads = np.zeros((grid.num_cells, len(operator.basis)))
        np.add.at(loads, cells, np.einsum("ccfk,k,c->cf", values, moment, location.shares()))
        waveform = CheckedWaveform(self.waveform, f"the waveform of {name}")
        return [FixedCurrent(operator.cell_loads(grid.cells.extend(loads)), waveform)]
