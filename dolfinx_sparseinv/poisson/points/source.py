"""Currents that enter at points."""

import weakref
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import numpy.typing as npt

from ..._collective import collective
from ..._types import Array, Field
from ...grid.local import LocalGrid
from ...grid.location import checked_points
from ...mass.sampling import as_numbers, real_part
from .locating import Located
from .reconstruction import Reconstruction


@dataclass(eq=False)
class PointSource:
    """Wells or injected currents, to give as a ``source``. Two opposite ones make a dipole.

    Give all the points on every rank, or all on one and none on the others: each counts once.
    Both arguments are read at each solve.

    A point between materials feeds them in proportion to their conductivities.

    Args:
        points: One, or a row for each, anywhere in the mesh. On triangles each is a line.
        strengths: The total current into the domain at each; a number or a Constant for all.

    Example:
        >>> well = si.PointSource((0.3, 0.4, 0.5), 2.0)
        >>> walls = {"walls": si.Potential(bar.facets("boundary"))}
        >>> round(si.PoissonProblem(bar.mesh, 1.0, walls, well).solve().currents["walls"], 9)
        -2.0
    """

    points: npt.ArrayLike
    strengths: Field = 1.0
    _known: Any = field(default_factory=weakref.WeakKeyDictionary, init=False, repr=False)

    def _agreed(self, grid: LocalGrid) -> tuple[Array, Array]:
        """Return the points, shape (points, 3), and their strengths, alike on all ranks."""
        with collective(grid.comm):
            points = as_numbers(self.points, "the points of a PointSource").real
            points, what = np.atleast_2d(points), "the strengths of a PointSource"
            strengths = real_part(as_numbers(self.strengths, what), what)
            if points.size and strengths.shape not in [(), (1,), points.shape[:1]]:
                raise ValueError(
                    f"a PointSource has {len(points)} points and {strengths.size} strengths"
                )
            if not np.isfinite(strengths).all():
                raise ValueError(f"{what} must be finite")
        first = grid.comm.allreduce(grid.comm.rank if points.size else grid.comm.size, op=min)
        if first == grid.comm.size:
            raise ValueError("a PointSource has no points")
        theirs = grid.comm.bcast((points, strengths), root=first)
        rows = checked_points(grid.mesh, theirs[0], "the points of a PointSource")
        with collective(grid.comm):
            if points.size and not all(map(np.array_equal, theirs, (points, strengths))):
                raise ValueError(
                    "a PointSource differs between ranks; give each all of it, or none"
                )
        return rows, np.broadcast_to(theirs[1], len(rows))

    def _located(self, reconstruction: Reconstruction) -> tuple[Located, Array]:
        points, strengths = self._agreed(reconstruction.grid)
        if self._known.get(reconstruction, [None])[0] != points.tobytes():
            found = reconstruction.locate(points, is_source=True)
            self._known[reconstruction] = points.tobytes(), found
        return self._known[reconstruction][1], strengths


def locate_source(source: PointSource, reconstruction: Reconstruction) -> tuple[Located, Array]:
    """Return a source's points in their cells, and the strength of each. Collective."""
    return source._located(reconstruction)
