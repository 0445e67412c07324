"""Cutting a distributed DOLFINx mesh, each rank its own cells."""

import basix
import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from ..._collective import collective, global_any, global_sum, warn
from ..._compat import geometry_dofmap, has_topology_of
from ..._types import Array
from ...elements.basis import interpolated, nodes_of, places_in
from ...elements.simplex import SIMPLICES
from ...grid.communicators import cached_comm
from ...grid.geometry import UP
from ...grid.keys import row_keys
from ...grid.maps import coordinate_element
from ...grid.plane import normal_of
from ..formats.shapes import Shape, plural, shape_of
from ..tagged.distribution import Subdivision, TaggedMesh, entity_table, subdivided, tagged
from ..tagged.hanging import check_conformity
from ..tagged.meshdata import Cut, MeshData
from .simplices import chunks, cut_cells, diagonals, quadrangles_of, vertex_ranks
from .sites import Sites, straight_weights
from .warping import any_is_a_surface, are_warped, flattening_remark


def _parent_facets(kind: basix.CellType, shape: Shape, order: Array, simplices: Array) -> Array:
    """Return DOLFINx's facet of the cell in which each facet of a simplex lies, or -1."""
    facets = basix.topology(kind)[shape.dim - 1]
    bits = [sum(1 << k for k, facet in enumerate(facets) if vertex in facet) for vertex in order]
    of_corners = np.array([*bits, 0], dtype=np.uint8)[simplices]
    common = np.bitwise_and.reduce(of_corners[:, SIMPLICES[shape.dim].facets], axis=2)
    return np.array([number.bit_length() - 1 for number in range(256)], dtype=np.int8)[common]


def _has_warped_surface(whole: TaggedMesh) -> bool:
    """Return whether a warped quadrangle is tagged, on the boundary, or between two volumes."""
    mesh = whole.mesh
    if mesh.topology.dim == 2:
        return False
    count, x = mesh.topology.index_map(3).size_local, mesh.geometry.x.astype(np.float64)
    facets = basix.topology(mesh.basix_cell())[2]
    chosen = [number for number, facet in enumerate(facets) if len(facet) == 4]
    around = np.array([facets[number] for number in chosen], dtype=int).reshape(-1, 4)
    sides = geometry_dofmap(mesh)[:count, around[:, [0, 1, 3, 2]]].reshape(-1, 4)
    centres = x[geometry_dofmap(mesh)[:count]].mean(axis=1)
    is_warped = are_warped(x, sides, centres.repeat(len(chosen), axis=0))
    if 2 in whole.memberships:
        sets = whole.memberships[2][entity_table(mesh, 2)[:, chosen]]
        if global_any(mesh.comm, sets.ravel()[is_warped]):
            return True
    labels = whole.memberships[3][:count].repeat(len(chosen))
    keys = row_keys(x)[sides].sum(axis=1)
    return any_is_a_surface(cached_comm(mesh.comm), keys, labels, is_warped)


def cut_mesh(
    whole: TaggedMesh, *, curved: bool, keep_warps: bool, cure: str
) -> tuple[TaggedMesh, dict[str, Cut], str]:
    """Cut a mesh into simplices on the same ranks. Collective.

    Args:
        whole: The mesh.
        curved: Whether curved cells stay so.
        keep_warps: Whether straight cells become curved simplices, if a surface is warped.
        cure: What tells the user how to ask for that.

    Returns:
        The simplices, what was cut, and a warning if a warped surface was flattened.
    """
    if (degree := coordinate_element(whole.mesh).degree) > 1 or not _has_warped_surface(whole):
        return *_cut(whole, degree if curved else 1), ""
    if keep_warps:
        try:
            return *_cut(whole, 2), ""
        except ValueError as error:  # flat halves may still serve
            cure = f"with them, {error}"
    return *_cut(whole, 1), flattening_remark(cure)


def _cut(whole: TaggedMesh, degree: int) -> tuple[TaggedMesh, dict[str, Cut]]:
    """Return simplices of some geometric degree, and what was cut."""
    mesh, dim = whole.mesh, whole.mesh.topology.dim
    element, points = coordinate_element(mesh), mesh.geometry.x.astype(np.float64)
    corners = basix.geometry(element.cell_type)
    shape = shape_of(dim, len(corners))
    sites, order = Sites(shape, degree), places_in(corners, shape.corners)
    nodes = geometry_dofmap(mesh)[: mesh.topology.index_map(dim).size_local]
    vertices = nodes[:, order]
    if sites.degree == 1:
        x = interpolated(straight_weights(shape), points[vertices])
    else:
        weights = element.tabulate(0, sites.points().astype(element.dtype))[0, ..., 0]
        x = interpolated(weights, points[nodes])
    normal = UP if mesh.geometry.dim == dim else normal_of(mesh.comm, points)
    ranks = vertex_ranks(points)

    parents, simplices = [np.empty(0, dtype=np.int64)], [np.empty((0, dim + 1), dtype=np.int8)]
    with collective(mesh.comm):
        for part in chunks(sites, len(nodes)):
            own = vertices[part]
            halves = diagonals(points, ranks, quadrangles_of(shape, own)).reshape(len(own), -1)
            cells, children = cut_cells(sites, x[part], normal, ranks[own], halves)
            parents.append(part.start + cells)
            simplices.append(children)
    table = np.vstack(simplices)
    parts = Subdivision(
        np.append(order, shape.size)[sites.members],
        x,
        np.concatenate(parents),
        sites.of(table, nodes_of(SIMPLICES[dim], sites.degree)),
        _parent_facets(element.cell_type, shape, order, table),
    )
    cut = Cut(*global_sum(mesh.comm, np.array([len(nodes), len(table)])).tolist())
    return subdivided(whole, parts), {} if shape.is_simplex else {plural(shape.name): cut}


def _check_tags(mesh: Mesh, name: str, tags: MeshTags, dim: int) -> None:
    if not isinstance(tags, MeshTags):
        raise TypeError(f"{name} must be MeshTags or None, not {type(tags).__name__}")
    if not has_topology_of(mesh, tags):
        raise ValueError(f"{name} belong to another mesh")
    if tags.dim != dim:
        raise ValueError(f"{name} must have the dimension {dim}, not {tags.dim}")
    if not np.array_equal(tags.values, np.nan_to_num(tags.values).astype(np.int32)):
        raise ValueError(f"{name} must be whole numbers of at most 32 bits")


def cut_into_simplices(
    mesh: Mesh,
    cell_tags: MeshTags | None = None,
    facet_tags: MeshTags | None = None,
    *,
    keep_warps: bool = False,
) -> MeshData:
    """Cut a mesh of hexahedra into tetrahedra, or a plane one of quadrilaterals into triangles.

    The cut is that of `read_mesh`, and curved cells stay curved. Each rank cuts and keeps its own
    cells, so nothing is gathered. Collective.

    Args:
        mesh: With any ghost mode. Prisms and pyramids serve too, where DOLFINx has them.
        cell_tags: Of its cells.
        facet_tags: Of its facets.
        keep_warps: Whether straight cells become curved simplices, for degree 2, if the boundary or
            an interface has faces that are not flat. Else those are flattened, with a warning.

    Returns:
        The simplices, with the same tags.

    Raises:
        ValueError: With a location, for a hanging node or a cell that is too warped.

    Example:
        >>> from dolfinx.mesh import CellType, create_unit_cube
        >>> bricks = create_unit_cube(bar.mesh.comm, 4, 4, 4, CellType.hexahedron)
        >>> si.cut_into_simplices(bricks).cuts
        {'hexahedra': Cut(cells=64, simplices=384)}
    """
    if not isinstance(mesh, Mesh):
        raise TypeError(f"expected a dolfinx.mesh.Mesh, not {type(mesh).__name__}")
    if (dim := mesh.topology.dim) < 2:
        raise ValueError("the cells are lines; only those of two or three dimensions can be cut")
    given = {"cell_tags": (cell_tags, dim), "facet_tags": (facet_tags, dim - 1)}
    with collective(mesh.comm):
        for name, (tags, of) in given.items():
            if tags is not None:
                _check_tags(mesh, name, tags, of)
    whole = tagged(mesh, [each for each, _ in given.values() if each is not None])
    cure = "keep_warps=True keeps them for degree 2, unless a cell folds"
    simplices, cuts, remark = cut_mesh(whole, curved=True, keep_warps=keep_warps, cure=cure)
    if remark:
        warn(remark)
    check_conformity(simplices.mesh, "the mesh", strict=True)
    return MeshData(*simplices, [], is_straightened=bool(remark), cuts=cuts)
