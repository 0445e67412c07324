"""A current at a point."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from ..._collective import global_any, warn
from ...grid.location import Location, checked_points
from ..setup import Setup
from .drive import Drive, Waveform, checked_vector


@dataclass(eq=False)
class Dipole:
    """A short current, to give as ``current``. On triangles it is a line of them, per unit depth.

    Attributes:
        point: Anywhere in the mesh. The cells that meet there share it by their solid angles.
        moment: The current times its length, as a vector.
        waveform: The callable of t that multiplies it.
    """

    point: npt.ArrayLike
    moment: npt.ArrayLike
    waveform: Waveform

    def install(self, setup: Setup, name: Any) -> None:
        """For `MaxwellSolver`."""
        cavity, grid, what = setup.cavity, setup.cavity.grid, f"dipole {name!r}"
        point = checked_points(grid.mesh, np.ravel(self.point), f"the point of {what}")
        moment = checked_vector(grid, self.moment, f"the moment of {what}")
        (location := Location(grid.mesh, point, snap=True)).require_all(f"{what} at")
        cells, _, weights = location.holders
        loads = np.zeros((grid.num_cells, len(cavity.basis)))
        # Each of the few cells around the point has it at a place of its own.
        values = cavity.vectors(cells, np.take_along_axis(weights, grid.order[cells], axis=1))[0]
        loads[cells] = np.einsum("ccfk,k,c->cf", values, moment, location.shares())
        if global_any(grid.comm, setup.layer[cells]):
            warn(f"{what} lies in the absorbing layer")
        load = cavity.cell_loads(grid.cells.extend(loads))
        setup.drives.append(Drive.of(load, self.waveform, f"the waveform of {what}"))
