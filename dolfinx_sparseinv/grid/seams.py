"""Which entities of one side of a mesh a translation maps onto which of another."""

from mpi4py import MPI

import numpy as np

from .._collective import first_location, format_point, global_any
from .._types import Array
from .local import LocalGrid
from .neighbours import send
from .plane import UNSYMMETRIC, WARP, bounding_box
from .tables import ranges

_ADVICE = (
    "In Gmsh, ask for matching meshes with Periodic Surface {opposite} = {facets} Translate "
    "{x, y, z}, or Periodic Curve in a plane; from Python that is gmsh.model.mesh.setPeriodic"
)

#: By dimension, what messages call an entity that is no facet.
_ENTITIES = ("node", "edge")


def _near_pairs(comm: MPI.Intracomm, known: Array, asked: Array, reach: float) -> tuple[Array, ...]:
    """Pair points that are within some reach of each other along each axis. Collective.

    They meet on the rank that has their slab of space, so none holds more than its share.

    Args:
        comm: The communicator.
        known: Rows of three coordinates and a number.
        asked: Rows of the same kind.
        reach: The distance.

    Returns:
        The asked rows that came to this rank; and for each pair, its place among those and the
        number of its known point.
    """
    direction = np.append(UNSYMMETRIC, 0.0)
    low, high = bounding_box(comm, np.vstack([known, asked]) @ direction)
    slack = 2 * reach * direction.sum()

    def homes(heights: Array) -> Array:
        slabs = (heights - low) // max((high - low) / comm.size, 4 * slack)
        return slabs.clip(0, comm.size - 1).astype(int)

    below, above = (homes(known @ direction + offset) for offset in (-slack, slack))
    twice = below != above
    known = send(comm, np.append(below, above[twice]), np.vstack([known, known[twice]]))[0]
    asked = send(comm, homes(asked @ direction), asked)[0]

    known = known[np.argsort(known @ direction)]
    first, last = np.searchsorted(known @ direction, asked @ direction + [[-slack], [slack]])
    counts = last - first
    rows = np.arange(len(asked)).repeat(counts)
    near = known[ranges(first, counts)]
    is_near = np.abs(near - asked[rows])[:, :3].max(axis=1) <= reach
    return asked, rows[is_near], near[is_near, 3].astype(np.int64)


def first_with_an_image(grid: LocalGrid, marks: Array, vectors: Array) -> str:
    """Return where a marked facet lies onto which a vector maps another, or "". Collective."""
    corners = grid.facet_corners(*np.nonzero(marks[: grid.num_cells]))
    centres = np.pad(corners.mean(axis=1), [(0, 0), (0, 1)])
    images = (centres + np.pad(vectors, [(0, 0), (0, 1)])[:, None]).reshape(-1, 4)
    reach = WARP * np.linalg.norm(vectors, axis=1).min()
    if not global_any(grid.comm, len(centres)):
        return ""
    centres, rows, _ = _near_pairs(grid.comm, images, centres, reach)
    return first_location(grid.comm, centres[rows, :3])


class Seam:
    """Two sides of a mesh that a translation maps onto each other. Its methods are collective.

    Args:
        grid: The cells, with no sides joined.
        sides: Marks of each side's facets, shape (2, cells, facets).
        name: What messages call it.

    Attributes:
        translation: From the first side to the second.
    """

    def __init__(self, grid: LocalGrid, sides: Array, name: str) -> None:
        self._grid, self.sides, self.name = grid, sides, name
        self._listed = [np.divmod(np.flatnonzero(side), grid.cell.size) for side in sides]
        comm, corners = grid.comm, [grid.facet_corners(*each) for each in self._listed]
        inside = [cells[~grid.exterior[cells, facets]] for cells, facets in self._listed]
        if where := grid.first_cell(np.concatenate(inside)):
            raise ValueError(f"{name} has a facet inside the mesh, near {where}")
        boxes = np.array([bounding_box(comm, each.reshape(-1, 3)) for each in corners])
        shifts, edges = boxes[1] - boxes[0], corners[0] - np.roll(corners[0], 1, axis=1)
        shortest = comm.allreduce(np.linalg.norm(edges, axis=2).min(initial=np.inf), op=min)
        self._reach = min(WARP * np.abs(boxes - boxes[0, 0]).max(), shortest / 100)
        self._reach += 4 * np.finfo(grid.mesh.geometry.x.dtype).eps * np.abs(boxes).max()
        self.translation = shifts.mean(axis=0)
        # Two meshes of one round side have slightly different boxes.
        is_unlike = np.ptp(shifts, axis=0).max() > 0.1 * np.ptp(boxes[0], axis=0).max()
        if is_unlike or np.abs(self.translation).max() <= self._reach:
            first, second = (" to ".join(map(format_point, box)) for box in boxes)
            raise ValueError(
                f"no translation maps the sides of {name} onto each other: they reach from "
                f"{first}, and from {second}. Give each direction a Periodic of its own"
            )

    def on(self, grid: LocalGrid) -> "Seam":
        """Return the same sides on cells that have moved. They must still match."""
        seam = Seam(grid, self.sides, self.name)
        seam.pairs(grid.cell.dim - 1)
        return seam

    def _centres(self, cells: Array, facets: Array, dim: int) -> Array:
        """Return the centre and the global number of each entity in the owned cells' facets."""
        grid, listed = self._grid, self._grid.cell.entities[dim]
        entities, is_owned = grid.entities(dim), cells < grid.num_cells
        cells, facets = cells[is_owned], facets[is_owned]
        in_facet = (listed != facets[:, None, None]).all(axis=2)
        centres = grid.maps.positions(np.eye(grid.cell.size)[listed].mean(axis=1), cells)[in_facet]
        local, first = np.unique(entities.of_cells[cells][in_facet], return_index=True)
        return np.column_stack([centres[first], entities.halo.global_indices()[local]])

    def pairs(self, dim: int) -> Array:
        """Return the global numbers of entities that are each other's images, shape (pairs, 2).

        Each pair is on at least one rank, which need not have either entity.
        """
        comm, shift = self._grid.comm, np.append(self.translation, 0.0)
        what = "facet" if dim == self._grid.cell.dim - 1 else _ENTITIES[dim]
        first, second = (self._centres(*each, dim) for each in self._listed)
        for known, asked in ((first + shift, second), (second - shift, first)):
            asked, rows, partners = _near_pairs(comm, known, asked, self._reach)
            rows, partners = np.unique([rows, partners], axis=1)
            counts = np.bincount(rows, minlength=len(asked))
            if where := first_location(comm, asked[counts == 0, :3]):
                raise ValueError(
                    f"the sides of {self.name} do not match: the {what} at {where} has no image "
                    f"on the other, which lies {format_point(self.translation)} away. {_ADVICE}"
                )
            if where := first_location(comm, asked[counts > 1, :3]):
                raise ValueError(f"a crack in the mesh meets a side of {self.name} at {where}")
        return np.column_stack([asked[rows, 3].astype(np.int64), partners])
