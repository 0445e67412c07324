"""What a monitor's surface encloses."""

from typing import NamedTuple

import numpy as np

from ..._collective import first_location, global_any, global_sum, sum_by
from ..._types import Array
from ...grid.bodies import label_bodies
from ...grid.facets import closure
from ...grid.geometry import entity_vectors
from ...grid.plane import WARP, bounding_box
from ..background import Background, background_of, is_other
from ..setup import Setup


class Ground(NamedTuple):
    """A conducting plane: a point of it, and its unit normal toward the fields."""

    point: Array
    normal: Array


class Enclosure:
    """A closed surface, or one that a flat ground plane closes.

    Attributes:
        inside: Whether each cell is.
        ground: That plane, or None.
        background: The medium outside.
        obstacles: Whether each cell holds or borders anything but that medium and the ground.
        no_far_field: Why there is no far field, or nothing.
    """

    background: Background

    def __init__(self, setup: Setup, marks: Array) -> None:
        self._setup, self._marks, grid = setup, marks, setup.cavity.grid
        comm, walls, owned = grid.comm, setup.cavity.walls, slice(grid.num_cells)
        self.ground = self._ground()
        cuts = (marks | walls) & ~grid.exterior
        regions, count = label_bodies(
            grid, grid.facets.split((cuts & (grid.outward < 0))[owned].astype(np.int64))
        )

        # A region is inside if its normals on the surface point away from what they enclose.
        cells, faces = np.nonzero(marks[owned])
        corners = grid.x[grid.vertices.of_cells[cells[:, None], grid.cell.facets[faces]]]
        origin = grid.bounds()[0] if self.ground is None else self.ground.point
        normals = entity_vectors(corners, grid.plane.normal) * grid.outward[cells, faces, None]
        moments = np.einsum("si,si->s", corners[:, 0] - origin, normals)
        volumes = global_sum(comm, sum_by(regions[cells], moments, count))
        self.inside, outside = volumes[regions] > 0, volumes[regions] < 0
        insides = sum_by(
            grid.facets.of_cells[marks], self.inside[np.nonzero(marks)[0]], grid.facets.size
        )
        if global_any(comm, insides[grid.facets.of_cells[cells, faces]] != 1):
            raise ValueError(
                "the monitor's surface must be one closed surface, with cells inside it"
            )
        if global_any(comm, marks & setup.layer[:, None] & self.inside[:, None]):
            raise ValueError("the monitor's surface runs through the absorbing layer")

        self.background, where = background_of(setup, outside | (marks & grid.exterior).any(axis=1))
        self.no_far_field = (
            f"one lossless medium outside its surface, and an isotropic one; see {where}"
            * bool(where)
        )
        places = grid.x[grid.vertices.of_cells]
        is_off = np.ones(walls.shape, dtype=bool)
        if self.ground is not None:
            is_off = self._is_off(self.ground, places)[:, grid.cell.facets].any(axis=2)
        conductors = (walls | setup.sheets) & is_off
        self.obstacles = (conductors | setup.sheets | (grid.exterior & (is_off | ~walls))).any(
            axis=1
        )
        self.obstacles |= is_other(setup, self.background) | setup.outlets
        magnetic = grid.exterior & setup.unclaimed()
        for kind, facets in (("magnetic walls", magnetic), ("conductors", conductors)):
            cells, faces = np.nonzero(facets & (outside & ~setup.layer)[:, None])
            corners = places[cells[:, None], grid.cell.facets[faces]]
            if where := first_location(comm, corners.mean(axis=1)):
                self.no_far_field = (
                    f"all {kind} inside its surface, but one lies outside, at {where}"
                )

    def _is_off(self, ground: Ground, x: Array) -> Array:
        size = np.ptp(self._setup.cavity.grid.bounds(), axis=0).max()
        return np.abs((x - ground.point) @ ground.normal) > 10 * WARP * size

    def _ground(self) -> Ground | None:
        """The plane of the conductor on which the surface's rim lies, if it has a rim."""
        grid, marks = self._setup.cavity.grid, self._marks
        comm, ridges = grid.comm, grid.entities(grid.cell.dim - 2)
        cells, faces = np.nonzero((marks & (grid.exterior | (grid.outward > 0)))[: grid.num_cells])
        in_face = (grid.cell.entities[ridges.dim][None] != faces[:, None, None]).all(axis=2)
        counts = ridges.halo.accumulate(
            np.bincount(ridges.of_cells[cells][in_face], minlength=ridges.size)
        )
        rim = counts % 2 == 1
        if not global_any(comm, rim):
            return None
        walls, places = self._setup.cavity.walls, grid.x[grid.vertices_of(ridges)]
        where = first_location(comm, places[rim & ~closure(walls, ridges)].mean(axis=1))
        cells, faces = np.nonzero(walls[: grid.num_cells])
        in_face = (grid.cell.entities[ridges.dim][None] != faces[:, None, None]).all(axis=2)
        touch = (rim[ridges.of_cells[cells]] & in_face).any(axis=1)
        corners = grid.x[grid.vertices.of_cells[cells[touch, None], grid.cell.facets[faces[touch]]]]
        normals = entity_vectors(corners, grid.plane.normal)
        if not where:
            normal = np.linalg.eigh(global_sum(comm, normals.T @ normals))[1][:, 2]
            point = global_sum(comm, corners.sum(axis=(0, 1))) / global_sum(
                comm, corners[..., 0].size
            )
            heights = (grid.x[closure(marks, grid.vertices)] - point) @ normal
            low, high = bounding_box(comm, heights)
            ground = Ground(point, normal * np.sign(low + high))
            where = first_location(comm, corners[self._is_off(ground, corners)])
            if not where and min(abs(low), abs(high)) < 1e-4 * (high - low):
                return ground
        at = f" at {where}" * bool(where)
        raise ValueError(f"the monitor's surface is open{at}, and no flat ground plane closes it")
