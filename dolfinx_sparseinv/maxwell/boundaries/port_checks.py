"""Warnings of a port that is unlikely to be what the user means. All are collective."""

import itertools
from collections.abc import Sequence

import numpy as np

from ..._collective import global_any, warn
from ..._types import Array
from ...grid.bodies import components, least_joined
from ...grid.facets import closure, vertices_of_cells
from ...grid.local import LocalGrid
from ...grid.plane import bounding_box
from ..model.model import Model
from ..operator.wavelengths import slowness
from .port_shapes import PortShape

#: Beyond this part of a wavelength, a port is not lumped.
_LARGEST = 0.25

#: By how much the shapes of a port's parts may differ.
_MOST_UNEQUAL = 1.25


def _ends(grid: LocalGrid, shape: PortShape) -> tuple[Array, Array]:
    """Return the vertices of a part at which its field starts, and those at which it ends."""
    points = shape.points
    is_corner = points.numbers < grid.cell.size
    vertices = grid.vertices.of_cells[points.cells[is_corner], points.numbers[is_corner]]
    return vertices[shape.along[is_corner] < 0.1], vertices[shape.along[is_corner] > 0.9]


def _runs_along(shape: PortShape) -> Array:
    """Return whether each dof of each point reads E in about the part's direction."""
    basis, strengths = shape.points.basis, np.linalg.norm(shape.field, axis=1)[:, None]
    readings = np.linalg.pinv(basis, rcond=1e-8).swapaxes(1, 2)
    sizes = np.linalg.norm(readings, axis=2)
    is_tangent = sizes * np.linalg.norm(basis, axis=2) > 0.5
    along = np.abs(np.einsum("pij,pj->pi", readings, shape.field))
    return is_tangent & (along > 0.9 * sizes * strengths)


def check_part(model: Model, shape: PortShape, what: str) -> None:
    """Warn of a part that joins no conductors, lies in the layer, or is not small."""
    operator, grid, regions = model.operator, model.grid, model.regions
    conducts = closure(regions.pec | regions.conducting | model.lossy[:, None], grid.vertices)
    ends = _ends(grid, shape)
    are_joined = [global_any(grid.comm, conducts[end]) for end in ends]
    # A conductor along a side also touches both ends, but it shorts the edges there.
    is_shorted = global_any(grid.comm, operator.fixed[shape.points.dofs] & _runs_along(shape))
    if not (all(are_joined) or shape.is_endless) or is_shorted:
        warn(f"{what} does not join two conductors along its direction")
    if global_any(grid.comm, ~vertices_of_cells(grid, ~regions.layer)[np.concatenate(ends)]):
        warn(f"{what} lies in the absorbing layer, where the fields are not the physical ones")
    highest = model.band[1] if model.band else 0.0
    slowest = grid.comm.allreduce(slowness(operator)[shape.points.cells].max(initial=0), op=max)
    # A ring has a second mode only once a whole wavelength fits around it.
    width = 0 if grid.cell.dim == 2 else shape.width * (_LARGEST if shape.is_ring else 1)
    size = max(shape.length, width) * highest * slowest
    if size > _LARGEST:
        warn(f"{what} is electrically large: {size:.2g} wavelengths at the frequency {highest:g}")


def check_parts_agree(model: Model, shapes: Sequence[PortShape], what: str) -> None:
    """Warn of parts of unlike shapes, or if one starts on the conductor on which another ends."""
    if len(shapes) == 1:
        return
    ratios = [shape.length / shape.width for shape in shapes]
    if max(ratios) > _MOST_UNEQUAL * min(ratios):
        warn(
            f"the parts of {what} differ in their length over their width, but share its "
            "current equally. A line that shares it otherwise loses power in the port"
        )
    grid, halo = model.grid, model.grid.vertices.halo
    x = np.vstack([model.operator.positions(shape.points) for shape in shapes])
    low, high = bounding_box(grid.comm, x)
    # Only the conductors near the port count, since a line may be shorted further on.
    is_near = (np.abs(grid.x - (low + high) / 2) <= (high - low).max()).all(axis=1)
    conducts = model.regions.pec | (model.regions.conducting & ~model.lossy[:, None])
    corners = grid.facet_vertices(*np.nonzero(conducts))
    corners = corners[is_near[corners].any(axis=1)]
    labels = least_joined(halo, components(corners, halo.size), halo.global_indices())
    ends = []
    for shape in shapes:
        start, end = (
            set(grid.comm.allreduce(np.unique(labels[each]).tolist()))
            for each in _ends(grid, shape)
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
