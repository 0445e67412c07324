"""The lines of a line smoother: stretched cells whose strong couplings defeat Gauss-Seidel."""

import numpy as np

from ..._collective import global_any, global_sum, sum_by
from ..._jit import kernel
from ..._types import Array
from ...grid.bodies import components, least_joined
from ...grid.neighbours import halo_of
from ...grid.numbering import Numbering
from ...linalg.dense import invert_each

#: A facet is strong if its cell is this many times as long as it is high above the facet.
_FLAT = 8.0

#: The most cells in a group that one rank factorises.
_LARGEST_GROUP = 2000

#: Without help, a solve takes about this many iterations for each unit of that ratio.
_ITERATIONS = 10.0

#: By dimension, the most unknowns of a facet times the cells that are factorised as a whole.
_MOST_FACTORISED = {2: 2_000_000, 3: 400_000}


@kernel
def _flatness(stiffness: Array, resistances: Array) -> Array:
    """Return each cell's longest edge over its height above each facet, as its material sees."""
    result = np.empty(stiffness.shape[:2])
    for cell in range(len(stiffness)):
        r, longest = resistances[cell], 0.0
        for i in range(len(r)):
            longest = max(longest, r[i, i])
            for j in range(i):
                longest = max(longest, r[i, i] + r[j, j] - 2 * r[i, j])
        for i in range(stiffness.shape[1]):
            result[cell, i] = np.sqrt(min(longest * stiffness[cell, i, i], 1e16))
    return result


class AnisotropicLines:
    """Cells that strong facets join, on any ranks. In extruded layers they are the columns.

    Args:
        faces: The facets.
        stiffness: That of the hat functions in each cell.

    Attributes:
        exist: Whether enough groups are small enough to be worth solving one by one.
        of_faces: The group of each facet, which one of its facets names; or -1.
        of_cells: The same for each cell.
    """

    def __init__(self, faces: Numbering, stiffness: Array) -> None:
        self._faces, halo, comm = faces, faces.halo, faces.halo.comm
        self.of_faces, self.of_cells = np.full(faces.size, -1), np.full(len(stiffness), -1)
        self.exist, self._tangled = False, 0.0
        flatness = _flatness(stiffness, invert_each(stiffness[:, 1:, 1:]))
        cells = np.unique(np.flatnonzero(flatness > _FLAT) // flatness.shape[1])
        if not global_any(comm, len(cells)):
            return
        flatness, table = flatness[cells], faces.of_cells[cells]
        strongest = np.take_along_axis(table, flatness.argmax(axis=1)[:, None], axis=1)
        links = np.where(flatness > _FLAT, table, strongest)
        names = least_joined(halo, components(links, faces.size), halo.global_indices())

        groups, owned = halo_of(comm, faces.num_owned, names[links]), cells < faces.cells.num_owned
        places = groups.local_indices(names[links[:, 0]])
        sizes = groups.accumulate(sum_by(places, 1.0 * owned, groups.size))[places]
        small = (sizes > 1) & (sizes <= _LARGEST_GROUP)
        self.of_faces[links[small]] = names[links[small]]
        self.of_cells[cells[small]] = names[links[small, 0]]
        tangled = flatness[owned & (sizes > _LARGEST_GROUP)].max(axis=1)
        sums = np.count_nonzero(small), len(tangled), np.log(tangled).sum()
        grouped, count, logarithms = global_sum(comm, np.array(sums))
        self.exist = grouped > count / 10
        self._tangled = np.exp(logarithms / count) if count else 0.0

    def owners(self, groups: Array) -> Array:
        """Return the rank that solves each of some groups."""
        return self._faces.halo.owners(groups)

    def need_factorisation(self, cost: float, width: int) -> bool:
        """Return whether groups that are too large make a direct solver quicker, and it fits.

        Args:
            cost: That of the direct solver on 40,000 tetrahedra, in iterations.
            width: How much more memory it takes than that of ``mh`` at degree 1.
        """
        cells, dim = self._faces.cells.size_global, self._faces.dim + 1
        cost *= (cells / 40_000) ** 0.8 if dim == 3 else 0.2
        return cost < _ITERATIONS * self._tangled and cells * width <= _MOST_FACTORISED[dim]
