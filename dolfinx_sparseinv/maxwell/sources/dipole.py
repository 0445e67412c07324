"""A current at a point."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from ..._collective import anywhere, warn
from ...grid.location import Location, checked_points
from ..setup import Setup
from .drive import Drive, Waveform, checked_vector


@dataclass(eq=False)
class Dipole:
    """A short current, to give as ``current``. On triangles it is a line of them, per unit depth.

    Attributes:
        point: Anywhere in the mesh. On a facet, an edge or a vertex, one of the cells takes it.
        moment: The current times its length, as a vector.
        waveform: The callable of t that multiplies it.
    """

    point: npt.ArrayLike
    moment: npt.ArrayLike
    waveform: Waveform

    def install(self, setup: Setup, name: Any) -> None:
        """For `MaxwellSolver`."""
        cavity, stars, what = setup.cavity, setup.cavity.stars, f"dipole {name!r}"
        point = checked_points(stars.mesh, np.ravel(self.point), f"the point of {what}")
        moment = checked_vector(stars, self.moment, f"the moment of {what}")
        (location := Location(stars.mesh, point, lenient=True)).require_all(f"{what} at")
        loads = np.zeros((stars.num_cells, len(cavity.basis)))
        for cell, reference in zip(location.cells, location.places, strict=True):  # one at most
            barycentric = np.append(1 - reference.sum(), reference)[stars.order[cell]]
            loads[cell] = cavity.vectors(cell[None], barycentric[None])[0][0, 0] @ moment
        if anywhere(stars.comm, setup.layer[location.cells]):
            warn(f"{what} lies in the absorbing layer")
        load = cavity.cell_loads(stars.cells.extend(loads))
        setup.drives.append(Drive.of(load, self.waveform, f"the waveform of {what}"))
