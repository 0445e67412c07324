"""Warnings of a port that is unlikely to be what the user means."""

import itertools
from collections.abc import Sequence

import numpy as np

from ..._collective import global_any, warn
from ..._types import Array
from ...grid.bodies import components, least_joined
from ...grid.facets import closure
from ...grid.local import LocalGrid
from ...grid.plane import bounding_box
from ..schemes.protocol import Points
from ..setup import Setup
from ..wavelengths import slowness
from .port_shapes import Shape

#: Beyond this part of a wavelength, a port is not lumped.
_LARGEST = 0.25


def _ends(grid: LocalGrid, points: Points, shape: Shape) -> tuple[Array, Array]:
    """The vertices of a part at which its field starts, and those at which it ends."""
    is_corner = points.numbers < grid.cell.size
    vertices = grid.vertices.of_cells[points.cells[is_corner], points.numbers[is_corner]]
    return vertices[shape.along[is_corner] < 0.1], vertices[shape.along[is_corner] > 0.9]


def _runs_along(points: Points, shape: Shape) -> Array:
    """Whether each slot of each point reads E in about the part's direction."""
    readings = np.linalg.pinv(points.frames, rcond=1e-8).swapaxes(1, 2)
    sizes = np.linalg.norm(readings, axis=2) * np.linalg.norm(shape.field, axis=1)[:, None]
    is_tangent = (
        sizes * np.linalg.norm(points.frames, axis=2)
        > 0.5 * np.linalg.norm(shape.field, axis=1)[:, None]
    )
    return is_tangent & (np.abs(np.einsum("pij,pj->pi", readings, shape.field)) > 0.9 * sizes)


def check_part(setup: Setup, points: Points, shape: Shape, what: str) -> None:
    """Warn of a part that is unlikely to be what the user means."""
    cavity, grid = setup.cavity, setup.cavity.grid
    conducts = closure(setup.conductors, grid.vertices)
    ends = [global_any(grid.comm, conducts[each]) for each in _ends(grid, points, shape)]
    # A conductor along a side also touches both ends, but it shorts the edges there.
    is_shorted = global_any(grid.comm, cavity.fixed[points.dofs] & _runs_along(points, shape))
    if not all(ends) or is_shorted:
        warn(f"{what} does not join two conductors along its direction")
    is_clear = closure(~setup.layer[:, None].repeat(grid.cell.size, 1), grid.vertices)
    if global_any(grid.comm, ~is_clear[np.concatenate(_ends(grid, points, shape))]):
        warn(f"{what} lies in the absorbing layer, where the fields are not the physical ones")
    highest = setup.band[1] if setup.band else 0.0
    slowest = grid.comm.allreduce(slowness(cavity)[points.cells].max(initial=0), op=max)
    # A ring has a second mode only once a whole wavelength fits around it.
    width = 0 if grid.cell.dim == 2 else shape.width * (_LARGEST if shape.is_ring else 1)
    size = max(shape.length, width) * highest * slowest
    if size > _LARGEST:
        warn(f"{what} is electrically large: {size:.2g} wavelengths at the frequency {highest:g}")


def check_senses(setup: Setup, parts: Sequence[tuple[Points, Shape]], what: str) -> None:
    """Warn if one part starts on the conductor on which another ends."""
    cavity, grid = setup.cavity, setup.cavity.grid
    x = np.vstack([cavity.positions(points) for points, _ in parts])
    low, high = bounding_box(grid.comm, x)
    # Only the conductors near the port count, since a line may be shorted further on.
    is_near = (np.abs(grid.x - (low + high) / 2) <= (high - low).max()).all(axis=1)
    cells, faces = np.nonzero(cavity.walls | (setup.conductors & ~setup.lossy[:, None]))
    corners = grid.vertices.of_cells[cells[:, None], grid.cell.facets[faces]]
    corners, halo = corners[is_near[corners].any(axis=1)], grid.vertices.halo
    labels = least_joined(halo, components(corners, halo.size), halo.global_indices())
    ends = []
    for points, shape in parts:
        start, end = (
            set(grid.comm.allreduce(np.unique(labels[each]).tolist()))
            for each in _ends(grid, points, shape)
        )
        ends.append((start - end, end - start))
    for (first, (start, _)), (second, (_, end)) in itertools.permutations(enumerate(ends, 1), 2):
        if start & end:
            warn(
                f"the parts of {what} have opposing senses: part {first} starts on the conductor "
                f"on which part {second} ends. Let all directions point away from the signal's "
                "conductor, or all toward it"
            )
            return
