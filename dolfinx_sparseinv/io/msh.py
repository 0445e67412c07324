"""A mesh with its groups, in Gmsh's binary format 2.2. Each rank writes its own part."""

import itertools
from pathlib import Path

import dolfinx
import numpy as np

from .._collective import global_sum, warn
from .._compat import geometry_dofmap
from .._types import Array
from ..elements.basis import degree_of, nodes_of
from ..grid.local import global_indices
from ..grid.maps import is_inverted, turned_over
from ..grid.plane import simplex_of
from .staging import write_pieces
from .tagged.meshdata import MeshData

#: By dimension, Gmsh's numbers of the simplices of degree 1, 2 and 3.
_TYPES = {1: (1,), 2: (2, 9, 21), 3: (4, 11, 29)}


def can_write(data: MeshData) -> bool:
    """Whether the cells are at most cubic."""
    return degree_of(simplex_of(data.mesh), geometry_dofmap(data.mesh).shape[1]) <= 3


def _numbers(data: MeshData, dim: int) -> dict[int, int]:
    """The number of each tag in the file.

    To Gmsh, 0 is no group and a sign is an orientation. So those tags get unused numbers, unless 0
    only stands for the cells with no tag.
    """
    tags, grouped = list(data.sizes[dim]), set().union(*data.tag_sets[dim])
    unfit = [tag for tag in tags if tag < 0 or (tag == 0 and (0 in grouped or data.name(dim, 0)))]
    unused = (number for number in itertools.count(1) if number not in tags)
    return {tag: next(unused) if tag in unfit else tag for tag in tags}


def _name_lines(data: MeshData, file: str) -> list[str]:
    """Return the lines of ``$PhysicalNames``.

    A renumbered group with no name gets its old number.
    """
    lines, changes = [], []
    for dim in data.sizes:
        for tag, number in _numbers(data, dim).items():
            name = " ".join(data.name(dim, tag).replace('"', "'").splitlines())
            if number != tag:
                name = name or str(tag)
                kind = "volume" if dim == data.mesh.topology.dim else "surface"
                changes.append(f"{kind} {tag} is number {number}, named {name!r}")
            if name:
                lines.append(f'{dim} {number} "{name}"\n')
    if changes:
        warn(f"Gmsh has only positive tags, so in {file} {'; '.join(changes)}")
    return lines


def _listed(data: MeshData, dim: int, nodes: Array) -> Array:
    """A row for each tag of each owned entity: the tag, the number of its set, and the nodes."""
    numbers = _numbers(data, dim)
    sets = data.memberships[dim][: len(nodes)]
    rows = [np.empty((0, 2 + nodes.shape[1]), dtype=np.int64)]
    for number in np.unique(sets):
        own = nodes[sets == number]
        for tag in data.tag_sets[dim][number] or ([0] if dim == data.mesh.topology.dim else []):
            rows.append(np.hstack([np.tile([numbers[tag], number + 1], (len(own), 1)), own]))
    return np.vstack(rows)


def write_msh(path: Path, data: MeshData, scale: float) -> None:
    """Write coordinates that this scale takes back to the mesh's."""
    mesh, comm, cell = data.mesh, data.mesh.comm, simplex_of(data.mesh)
    node_map, topology = mesh.geometry.index_map(), mesh.topology
    table = 1 + global_indices(node_map)[geometry_dofmap(mesh)]
    facets = topology.connectivity(cell.dim, cell.dim - 1).array.reshape(-1, cell.size)
    corners = np.empty((len(data.memberships[cell.dim - 1]), cell.dim), dtype=np.int64)
    corners[facets] = table[:, cell.facets]
    inverted = is_inverted(mesh, cell)
    order = turned_over(cell, nodes_of(cell, degree_of(cell, table.shape[1])))
    table[inverted] = table[inverted][:, order]
    table = table[:, np.argsort(dolfinx.cpp.io.perm_gmsh(topology.cell_type, table.shape[1]))]
    blocks = {
        _TYPES[dim][degree - 1]: _listed(data, dim, nodes[: topology.index_map(dim).size_local])
        for dim, degree, nodes in (
            (cell.dim - 1, 1, corners),
            (cell.dim, degree_of(cell, table.shape[1]), table),
        )
    }
    points = np.empty(node_map.size_local, dtype=[("number", "=i4"), ("x", "=f8", 3)])
    points["number"] = 1 + np.arange(*node_map.local_range)
    points["x"] = mesh.geometry.x[: len(points)] / scale
    lines = _name_lines(data, path.name)
    counts = [global_sum(comm, len(rows)) for rows in blocks.values()]

    pieces: list[tuple[int, bytes]] = []
    end = 0

    def append(head: bytes, share: bytes = b"") -> None:
        nonlocal end
        if comm.rank == 0:
            pieces.append((end, head))
        pieces.append((end + len(head) + comm.scan(len(share)) - len(share), share))
        end += len(head) + global_sum(comm, len(share))

    append(b"$MeshFormat\n2.2 1 8\n" + np.int32(1).tobytes() + b"\n$EndMeshFormat\n")
    append(f"$PhysicalNames\n{len(lines)}\n{''.join(lines)}$EndPhysicalNames\n".encode())
    append(f"$Nodes\n{node_map.size_global}\n".encode(), points.tobytes())
    append(f"\n$EndNodes\n$Elements\n{sum(counts)}\n".encode())
    for (kind, rows), count, before in zip(blocks.items(), counts, (0, counts[0]), strict=True):
        if count:
            numbers = 1 + before + comm.scan(len(rows)) - len(rows) + np.arange(len(rows))
            head = np.array([kind, count, 2], dtype=np.int32)
            append(head.tobytes(), np.column_stack([numbers, rows]).astype(np.int32).tobytes())
    append(b"\n$EndElements\n")
    write_pieces(comm, path, pieces)
