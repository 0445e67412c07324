"""Where electrodes touch, and so are one conductor whatever the user meant."""

import numpy as np

from ..._collective import first_location, global_any, warn
from ..._types import Array
from ...grid.splitting import cut_apart
from ..model.boundary_facets import BoundaryFacets
from .excitation import Excitation

#: How many pairs a message names.
_MOST_NAMED = 6


class Junctions:
    """The vertices that electrodes with no contact resistance share, with no joint between."""

    def __init__(self, boundary: BoundaryFacets) -> None:
        self._boundary = boundary
        self._vertices = vertices = cut_apart(boundary.grid, 0, boundary.jumps)
        perfect = boundary.perfect
        self._nodes = vertices.of_cells[boundary.cell[:, None], boundary.corners]
        first = np.full(vertices.size, len(boundary.names))
        np.minimum.at(first, self._nodes[perfect], boundary.label[perfect, None])
        self._first = vertices.halo.update(first)[self._nodes]
        self._meets = perfect[:, None] & (self._first != boundary.label[:, None])
        self._exist = global_any(boundary.grid.comm, self._meets)

    def shorts(self, potentials: Array) -> str:
        """Describe the electrodes that touch where one floats or these potentials differ."""
        if not self._exist:
            return ""
        boundary, grid = self._boundary, self._boundary.grid
        potentials = np.broadcast_to(potentials, self._nodes.shape)
        firsts = boundary.perfect[:, None] & ~self._meets
        levels = np.zeros(self._vertices.size)
        levels[self._nodes[firsts]] = potentials[firsts]
        gaps = np.abs(potentials - self._vertices.halo.update(levels)[self._nodes])
        largest = grid.comm.allreduce(np.abs(potentials[boundary.perfect]).max(initial=0), op=max)
        rounding = max(1e-10, 100 * float(np.finfo(grid.mesh.geometry.x.dtype).eps))
        floats = (boundary.floating[:, None] >= 0) | np.isin(self._first, boundary.floating_labels)
        sides, corners = np.nonzero(self._meets & (floats | (gaps > rounding * largest)))
        labels = np.column_stack([self._first[sides, corners], boundary.label[sides]])
        pairs = np.unique(np.vstack(grid.comm.allgather(np.unique(labels, axis=0))), axis=0)
        phrases = []
        for pair in pairs[:_MOST_NAMED]:
            here = (labels == pair).all(axis=1)
            where = first_location(grid.comm, boundary.points[sides[here], corners[here]])
            first, second = (boundary.names[label] for label in pair)
            phrases.append(f"{first!r} and {second!r} touch at {where}")
        more = len(pairs) - len(phrases)
        return ", ".join(phrases) + (f", and so do {more} more pairs" if more else "")

    def warn_of_shorts(self, excitation: Excitation) -> None:
        """Warn if the answer to this excitation depends on the cells at a junction."""
        if not self._exist:
            return
        try:
            with np.errstate(all="ignore"):
                potentials = excitation.at(np.eye(self._nodes.shape[1]))
        except ValueError:  # a potential with a pole at a vertex, which cells never read
            potentials = excitation.fitted[:, : self._nodes.shape[1]]
        if shorts := self.shorts(potentials):
            warn(
                f"the electrodes {shorts}. They share nodes and so are one conductor: the current "
                "between them, or a floating one's potential, depends on the size of the cells "
                "there. Join them into one boundary, part them, or give one a contact resistance"
            )
