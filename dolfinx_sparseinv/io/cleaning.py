"""From what a file lists to a checked mesh that DOLFINx can take."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from .._collective import format_point
from .._types import Array
from .._vectors import Vector
from ..elements.basis import degree_of, nodes_of
from ..elements.simplex import SIMPLICES
from ..grid.checks import check_sides, check_valence, checked_volumes
from ..grid.geometry import UP, signed_volumes
from ..grid.maps import turned_over
from ..grid.plane import WARP, normal_of
from ..grid.tables import row_numbers
from .curving import curved_nodes, is_readable
from .cutting.files import as_curved, cut_file, has_warped_surface
from .cutting.warping import KEEP_WARPS, flattening_remark
from .formats.raw import RawMesh
from .tagged.distribution import TagSets
from .tagged.meshdata import Cut


class CleanMesh(NamedTuple):
    """A mesh in which each cell and each face points into a list of sets of tags.

    Attributes:
        points: The nodes that cells use; with two coordinates if triangles are level.
        cells: The nodes of each cell, in Basix's order if it is curved.
        memberships: Each cell's own set, then that of the facet opposite each node, ascending.
        tag_sets: By dimension; the first set is the empty one.
        warnings: What the user should know.
        inner_faces: How many faces lie between two cells.
        is_straightened: Whether the file has curved cells that are not kept.
        cuts: What became of the cells that were no simplices.
    """

    points: Array
    cells: Array
    memberships: Array
    tag_sets: dict[int, TagSets]
    warnings: list[str]
    inner_faces: int
    is_straightened: bool
    cuts: dict[str, Cut]


def load_kernels() -> None:
    """Load Numba's first kernels, which takes as long as a small file takes to read."""
    no_cells = np.empty((0, 4), dtype=np.int32)
    signed_volumes(np.empty((0, 3)), no_cells, UP)
    row_numbers(no_cells)


def _tag_sets(entities: Array, tags: Array, count: int) -> tuple[Array, TagSets]:
    """The set of tags on each entity, as a number, and the sets."""
    numbers = np.zeros(count, dtype=np.int32)
    sets: list[tuple[int, ...]] = [()]
    order = np.argsort(tags, kind="stable")
    distinct, starts = np.unique(tags[order], return_index=True)
    for tag, members in zip(
        map(int, distinct), np.split(entities[order], starts[1:]), strict=False
    ):
        before, which = np.unique(numbers[members], return_inverse=True)
        numbers[members] = len(sets) + which
        sets += [(*sets[k], tag) for k in before]
    return numbers, sets


def _distinct_cells(points: Array, rows: Array, tags: Array) -> tuple[Array, Array]:
    """Each cell once, in the file's order, and the cell of each row. Repeats need other tags."""
    numbers = row_numbers(rows)
    if numbers[-1] == len(rows) - 1:
        return rows, numbers
    untagged = np.setdiff1d(np.arange(len(rows)), tags[:, 0])
    listed = np.append(tags[:, 0], untagged)
    keys = numbers[listed].astype(np.int64) << 33
    keys += np.append(tags[:, 1].astype(np.int64) + 2**31 + 1, np.zeros_like(untagged))
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    if len(repeated := listed[first[counts > 1]]):
        raise ValueError(
            f"a cell is a duplicate at {format_point(points[rows[repeated.min()]].mean(axis=0))}"
        )
    return rows[np.unique(numbers, return_index=True)[1]], numbers


def straightening_remark(could_keep: bool) -> str:
    """Return the warning for curved cells that are not kept."""
    return "curved (higher-order) cells are straightened: only their vertices count. " + (
        "Degree 2 keeps them, with curved=True or --degree 2"
        if could_keep
        else "The way in which this file bends them is not supported"
    )


def _remarks(raw: RawMesh, scale: float, keeps_curves: bool) -> list[str]:
    remarks = list(raw.warnings)
    if raw.curves and not keeps_curves:
        remarks.append(straightening_remark(is_readable(raw)))
    if raw.unit is not None and scale == 1 and not np.isclose(raw.unit, 1):
        remarks.append(
            f"its unit of length is {raw.unit:.6g} m, but its coordinates are taken as they stand; "
            "scale (--scale) converts them"
        )
    return remarks


def _are_vertices(raw: RawMesh) -> Array:
    used = np.zeros(len(raw.points) + 1, dtype=bool)  # the last is the padding's
    used[raw.cells] = True
    return used[:-1]


@contextlib.contextmanager
def _blaming_straightening(is_straightened: bool, could_keep: bool) -> Iterator[None]:
    """Say of a refusal in the block that the cells may be sound as the file has them."""
    try:
        yield
    except ValueError as error:
        if not is_straightened:
            raise
        cure = (
            "curved=True or --degree 2 keeps them" if could_keep else "their kind is not supported"
        )
        raise ValueError(f"{error} once its curved cells are straightened; {cure}") from None


def _plane_normal(raw: RawMesh) -> Vector:
    try:
        normal = normal_of(MPI.COMM_SELF, raw.points[_are_vertices(raw)])
    except ValueError as error:
        raise ValueError(
            f"it is a surface mesh, with {len(raw.cells)} surface elements and no tetrahedra, and "
            f"{error} (in Gmsh, mesh in 3D and put the volumes in a physical group)"
        ) from None
    return UP if np.hypot(*normal[:2]) < WARP else normal


def clean(raw: RawMesh, scale: float, curved: bool = False) -> CleanMesh:
    """Cut a file's cells into simplices and check them; merge repeats, and drop unused nodes."""
    if raw.curves or not has_warped_surface(raw):
        return _cleaned(raw, scale, curved)
    why = KEEP_WARPS
    if curved:
        try:
            return _cleaned(as_curved(raw), scale, curved)
        except ValueError as error:  # flat halves may still serve
            why = f"with them, {error}"
    flat = _cleaned(raw, scale, curved)
    return flat._replace(warnings=[*flat.warnings, flattening_remark(why)], is_straightened=True)


def _cleaned(raw: RawMesh, scale: float, curved: bool) -> CleanMesh:
    cell, normal = SIMPLICES[raw.dim], UP if raw.dim == 3 else _plane_normal(raw)
    could_keep = is_readable(raw)
    keeps_curves = bool(curved and raw.curves and could_keep)
    is_straightened = bool(raw.curves) and not keeps_curves
    warnings = _remarks(raw, scale, keeps_curves)
    with _blaming_straightening(is_straightened, could_keep):
        raw, cuts = cut_file(raw, normal, curved=keeps_curves)
    # Unused nodes go last, so that triangles on them still have numbers.
    used = _are_vertices(raw)
    renumbered = np.argsort(np.argsort(~used, kind="stable")).astype(np.int32)
    points = np.ascontiguousarray(raw.points[used])

    rows = np.sort(renumbered[raw.cells], axis=1)
    volumes = checked_volumes(points, rows, normal)
    cells, cell_of_row = _distinct_cells(points, rows, raw.cell_tags)
    volumes = volumes if cells is rows else checked_volumes(points, cells, normal)
    check_valence(points, np.bincount(cells.ravel()))
    x, nodes = points * scale, cells
    if scale != 1:
        checked_volumes(x, cells, normal)
    if keeps_curves and raw.curves:
        originals = np.flatnonzero(used)[cells[cell_of_row]]
        x, nodes, volumes = curved_nodes(raw, scale, (x, cells, normal), cell_of_row, originals)

    listed, facet_tags = raw.facet_tags.T
    faces = cells.take(cell.facets.ravel(), axis=1).reshape(-1, cell.dim)
    tagged = np.sort(renumbered[raw.facets[listed]], axis=1)
    numbers = row_numbers(np.vstack([faces, tagged]))
    cell_faces, triangles = numbers[: len(faces)].reshape(-1, cell.size), numbers[len(faces) :]
    with _blaming_straightening(is_straightened, could_keep):
        check_sides(points, cells, cell_faces, (volumes > 0)[:, None] == (cell.incidence[-1] > 0))

    sharing = np.bincount(cell_faces.ravel(), minlength=numbers.max() + 1)
    loose = sharing[triangles] == 0
    if loose.any():
        what = "triangles of the surfaces" if cell.dim == 3 else "lines of the curves"
        warnings.append(
            f"{np.count_nonzero(loose)} {what} {np.unique(facet_tags[loose]).tolist()} are no "
            f"faces of a {cell.name}, and are ignored"
        )
    on_cells, cell_sets = _tag_sets(
        cell_of_row[raw.cell_tags[:, 0]], raw.cell_tags[:, 1], len(cells)
    )
    on_faces, facet_sets = _tag_sets(triangles[~loose], facet_tags[~loose], len(sharing))
    memberships = np.column_stack([on_cells, on_faces[cell_faces]])
    if normal == UP:
        x = np.ascontiguousarray(x[:, : cell.dim])
    else:  # DOLFINx needs all triangles in space to turn the same way
        order = turned_over(cell, nodes_of(cell, degree_of(cell, nodes.shape[1])))
        nodes[volumes < 0] = nodes[volumes < 0][:, order]
    return CleanMesh(
        x,
        nodes,
        memberships,
        {cell.dim: cell_sets, cell.dim - 1: facet_sets},
        warnings,
        int((sharing == 2).sum()),
        is_straightened,
        cuts,
    )
