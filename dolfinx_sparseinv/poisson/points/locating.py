"""Where sources and probes lie among the materials."""

import functools
from typing import NamedTuple

import numpy as np

from ..._collective import format_point, warn
from ..._types import Array
from ...grid.local import LocalGrid
from ...grid.location import Holders, Location
from ...grid.splitting import inner_sides

#: Beside a conductor this much better, a point that may lie on its surface is taken to do so.
_BETTER = 100.0

#: A value is not read further than this part of a curved cell from where it was asked for.
_LONGEST_MOVE = 0.02

#: How many points a message names.
_MOST_NAMED = 6


class Located(NamedTuple):
    """Points in a rank's owned cells.

    Attributes:
        num_points: How many points there are on all ranks.
        holders: The cells that have them.
        shares: Each holder's part of its point. Good conductors take the most.
    """

    num_points: int
    holders: Holders
    shares: Array


class Locator:
    """Finds points, also those on the true surface of a curved conductor under meshed air.

    Args:
        grid: The cells.
        sizes: The conductivity of each; zero in an insulator.
        origin: That of the mesh which this one was refined from, or None. Its facets show better
            where a body is curved.
    """

    def __init__(self, grid: LocalGrid, sizes: Array, origin: "Locator | None") -> None:
        self._grid, self._sizes, self._origin = grid, sizes, origin

    @functools.cached_property
    def _surfaces(self) -> tuple[Array, Array]:
        """The owned cells that border a far poorer one, and DOLFINx's vertex opposite that."""
        grid = self._grid
        cells, faces = np.divmod(inner_sides(grid.facets, self._sizes).T, grid.cell.size)
        marks = np.zeros((grid.cells.size, grid.cell.size), dtype=bool)
        marks[cells[1], faces[1]] = self._sizes[cells[1]] > _BETTER * self._sizes[cells[0]]
        good, faces = np.nonzero(marks[: grid.num_cells])
        return good, grid.order[good, faces]

    def _best(self, location: Location) -> Array:
        """Return the highest conductivity at each point, over all ranks."""
        best = np.zeros(len(location.points))
        np.maximum.at(best, location.holders.which, self._sizes[location.holders.cells])
        return self._grid.comm.allreduce(best, op=np.maximum)

    def _location(self, points: Array, is_source: bool) -> Location:
        """Find points. Move those onto a good conductor that may lie on its true surface."""
        mesh, comm = self._grid.mesh, self._grid.comm
        if self._origin is not None:
            earlier = self._origin._location(points, is_source)
            moves = (earlier.positions != points).any(axis=1) | ~Location(mesh, points).found
            points = np.where(moves[:, None], earlier.on_refined(mesh), points)
        shifts = self._grid.neighbour_shifts()
        location = Location(mesh, points, snap=True, shifts=shifts)
        best, positions = self._best(location), location.positions.copy()
        is_poor = location.found & (
            _BETTER * best < comm.allreduce(self._sizes.max(initial=0), op=max)
        )
        if is_poor.any():
            holders = location.holders
            location.snap_onto(is_poor, *self._surfaces)
            # One that was on a conductor already keeps its place, as does one deep in a coating.
            stays = is_poor & (self._best(location) <= _BETTER * best)
            if not is_source:
                stays |= location.curved_distances(holders) > _LONGEST_MOVE
            if stays.any():
                positions = np.where(stays[:, None], positions, location.positions)
                location = Location(mesh, positions, shifts=shifts)
            if (moved := is_poor & ~stays).any():
                first, *others = map(format_point, points[moved][:_MOST_NAMED])
                others += [f"{more} more"] if (more := moved.sum() - 1 - len(others)) else []
                warn(
                    f"the point {first} is in a poor conductor, but "
                    "within the gap between the mesh of a far better one and its true curved "
                    "surface, and is taken on that surface. If it is meant to be off it, refine "
                    "the mesh there or read it with a Probe"
                    + (f". The same holds for {', '.join(others)}" if others else "")
                )
        return location

    def __call__(self, points: Array, *, is_source: bool) -> Located:
        """Find rows of three coordinates. One that is outside the mesh is refused. Collective."""
        location = self._location(points, is_source)
        location.require_all("the point source at" if is_source else "the point")
        cells, which, _ = location.holders
        strengths = np.where(self._best(location)[which] > 0, self._sizes[cells], 1.0)
        return Located(len(points), location.holders, location.shares(strengths))
