"""What a monitor's surface encloses. All functions here are collective."""

from typing import NamedTuple

import numpy as np

from ..._collective import first_location, global_any, global_sum, sum_by
from ..._types import Array
from ...grid.bodies import label_bodies
from ...grid.facets import closure
from ...grid.geometry import entity_vectors
from ...grid.local import LocalGrid
from ...grid.plane import WARP, bounding_box
from ..model.background import Background
from ..model.footprint import one_side
from ..model.model import Model

_GIVE_NORMAL = "; for the power through an open surface, give its normal"


class GroundPlane(NamedTuple):
    """A conducting plane: a point of it, and its unit normal toward the fields."""

    point: Array
    normal: Array

    def is_off(self, grid: LocalGrid, x: Array) -> Array:
        """Return whether points, of the shape (..., 3), lie off the plane."""
        size = np.ptp(grid.bounds(), axis=0).max()
        return np.abs((x - self.point) @ self.normal) > 10 * WARP * size


def _ridges_of(grid: LocalGrid, marks: Array) -> tuple[Array, Array, Array]:
    """Return the cell and the local number of each marked facet in owned cells, and its ridges.

    A *ridge* is an edge of a face, or in a plane a vertex. They have the shape (facets, dim).
    """
    ridges, (cells, facets) = grid.entities(grid.cell.dim - 2), np.nonzero(marks[: grid.num_cells])
    in_facet = (grid.cell.entities[ridges.dim][None] != facets[:, None, None]).all(axis=2)
    return cells, facets, ridges.of_cells[cells][in_facet].reshape(-1, grid.cell.dim)


def _ground_plane(grid: LocalGrid, marks: Array, pec: Array) -> GroundPlane | None:
    """Return the conducting plane on which a surface's rim lies, or None if it has no rim."""
    comm, ridges = grid.comm, grid.entities(grid.cell.dim - 2)
    counts = np.bincount(_ridges_of(grid, one_side(grid, marks))[2].ravel(), minlength=ridges.size)
    is_rim = ridges.halo.accumulate(counts) % 2 == 1
    if not global_any(comm, is_rim):
        return None

    def refusal(where: str) -> ValueError:
        at = f" at {where}" if where else ""
        return ValueError(
            f"the monitor's surface is open{at}, and no flat ground plane closes it{_GIVE_NORMAL}"
        )

    loose = grid.vertices_of(ridges)[is_rim & ~closure(pec, ridges)]
    if where := first_location(comm, grid.x[loose].mean(axis=1)):
        raise refusal(where)
    # Fit a plane to the conducting facets at the rim. The surface must lie on one side of it.
    cells, facets, their_ridges = _ridges_of(grid, pec)
    at_rim = is_rim[their_ridges].any(axis=1)
    corners = grid.facet_corners(cells[at_rim], facets[at_rim])
    normals = entity_vectors(corners, grid.plane.normal)
    normal = np.linalg.eigh(global_sum(comm, normals.T @ normals))[1][:, 2]
    point = global_sum(comm, corners.sum(axis=(0, 1))) / global_sum(comm, corners[..., 0].size)
    low, high = bounding_box(comm, (grid.x[closure(marks, grid.vertices)] - point) @ normal)
    ground = GroundPlane(point, normal * np.sign(low + high))
    where = first_location(comm, corners[ground.is_off(grid, corners)])
    if where or min(abs(low), abs(high)) >= 1e-4 * (high - low):
        raise refusal(where)
    return ground


def _sides(grid: LocalGrid, marks: Array, pec: Array, origin: Array) -> tuple[Array, Array]:
    """Return whether each cell is inside a closed surface, and whether it is outside.

    The surface and the conductors cut the mesh into regions. By the divergence theorem, the flux
    of ``x - origin`` out of a region through the surface is positive just if that encloses it. A
    region that does not touch the surface is neither inside nor outside.
    """
    owned, cuts = slice(grid.num_cells), (marks | pec) & ~grid.exterior
    copies = (cuts & (grid.outward < 0))[owned].astype(np.int64)
    regions, count = label_bodies(grid, grid.facets.split(copies))
    cells, facets = np.nonzero(marks[owned])
    corners = grid.facet_corners(cells, facets)
    normals = entity_vectors(corners, grid.plane.normal) * grid.outward[cells, facets, None]
    fluxes = np.einsum("si,si->s", corners[:, 0] - origin, normals)
    fluxes = global_sum(grid.comm, sum_by(regions[cells], fluxes, count))[regions]

    table = grid.facets.of_cells
    insides = sum_by(table[marks], (fluxes > 0)[np.nonzero(marks)[0]], grid.facets.size)
    if global_any(grid.comm, insides[table[cells, facets]] != 1):
        raise ValueError("the monitor's surface must be one closed surface, with cells inside it")
    return fluxes > 0, fluxes < 0


class Enclosure:
    """A closed surface, or one that a flat ground plane closes.

    Args:
        model: What lies in the mesh.
        marks: The surface's facets, shape (cells, facets).

    Attributes:
        inside: Whether each cell is.
        ground: That plane, or None.
        background: The medium outside.
        obstacles: Whether each cell holds or borders anything but that medium and the ground.
    """

    def __init__(self, model: Model, marks: Array) -> None:
        grid, regions = model.grid, model.regions
        if grid.is_periodic:
            ridges = grid.entities(grid.cell.dim - 2)
            is_shared = closure(marks, ridges) & closure(np.asarray(grid.in_seams), ridges)
            if where := grid.first_cell(is_shared[ridges.of_cells].any(axis=1)):
                raise ValueError(
                    f"the monitor's surface meets a periodic side near {where}. Keep a closed one "
                    f"within the cell{_GIVE_NORMAL}"
                )
        self.ground = ground = _ground_plane(grid, marks, regions.conductors)
        origin = grid.bounds()[0] if ground is None else ground.point
        self.inside, outside = _sides(grid, marks, regions.conductors, origin)
        if global_any(grid.comm, marks[regions.layer & self.inside]):
            raise ValueError("the monitor's surface runs through the absorbing layer")

        around = outside | (marks & grid.exterior).any(axis=1)
        self.background = Background.of(model, around)
        is_other = self.background.differs(model)
        is_off = np.ones(marks.shape, dtype=bool)
        if ground is not None:
            is_off = ground.is_off(grid, grid.points)[grid.cell_points]
            is_off = is_off[:, grid.cell.facets].any(axis=2)
        conductors = (regions.pec | regions.sheets) & is_off
        walls = conductors | (regions.sheets & ~regions.metal)
        walls |= grid.exterior & (is_off | ~regions.conductors)
        self.obstacles = walls.any(axis=1) | is_other | regions.open

        self._far_field_needs = "a mesh with no periodic sides" if grid.is_periodic else None
        if where := grid.first_cell(around & is_other):
            self._far_field_needs = (
                f"one lossless medium outside its surface, and an isotropic one; see {where}"
            )
        pmc = grid.exterior & regions.unnamed
        for kind, facets in (("magnetic walls", pmc), ("conductors", conductors)):
            corners = grid.facet_corners(*np.nonzero(facets & (outside & ~regions.layer)[:, None]))
            if where := first_location(grid.comm, corners.mean(axis=1)):
                self._far_field_needs = (
                    f"all {kind} inside its surface, but one lies outside, at {where}"
                )

    def require_free_space(self) -> None:
        """Refuse a far field if anything but the background and the ground lies outside."""
        if self._far_field_needs is not None:
            raise ValueError(f"a far field needs {self._far_field_needs}")
