"""From the further nodes that a file lists to DOLFINx's geometry of one degree."""

from mpi4py import MPI

import numpy as np

from .._types import Array
from .._vectors import Vector
from ..elements.basis import Basis, degree_of, lattice, nodes_of, places_in, repeated_vertices
from ..elements.simplex import SIMPLICES
from ..grid.geometry import signed_volumes
from ..grid.maps import CellMaps
from ..grid.plane import normal_of
from ..grid.tables import row_numbers
from .cutting.sites import degree_of_cell
from .formats.raw import RawMesh
from .formats.shapes import shape_of


def is_readable(raw: RawMesh) -> bool:
    """Whether the nodes of each curved cell fix its map."""
    return all(places is not None and _degree(raw.dim, places) for _, _, places in raw.curves)


def _degree(dim: int, places: Array) -> int:
    shape = shape_of(dim, places.shape[1])
    if shape.is_simplex:
        return degree_of(SIMPLICES[dim], shape.size + len(places))
    return degree_of_cell(shape, places)


def curved_nodes(
    raw: RawMesh,
    scale: float,
    straight: tuple[Array, Array, Vector],
    cell_of_row: Array,
    originals: Array,
) -> tuple[Array, Array, Array]:
    """All points, the nodes of each cell, and about its signed volume.

    The vertices keep their numbers.

    Args:
        raw: What the file lists.
        scale: Of its coordinates.
        straight: The vertices, the cells, and the normal of triangles.
        cell_of_row: The cell of each row of the file.
        originals: For each row, the file's numbers of its cell's vertices, in the cell's order.
    """
    (vertices, cells, normal), cell = straight, SIMPLICES[raw.dim]
    degree = max(degree_of(cell, cell.size + nodes.shape[1]) for _, nodes, _ in raw.curves)
    targets = nodes_of(cell, degree)
    # A node is named by the vertices whose mean it is, each as often as it counts.
    names = np.sort(cells[:, repeated_vertices(targets, degree)[cell.size :]], axis=2).reshape(
        -1, degree
    )
    firsts, further = np.unique(row_numbers(names), return_index=True, return_inverse=True)[1:]
    points = np.vstack([vertices, vertices[names[firsts]].mean(axis=1)])
    table = np.hstack([cells, len(vertices) + further.reshape(len(cells), -1)])

    for rows, nodes, places in raw.curves:
        assert places is not None
        given = np.vstack([np.eye(cell.size), places])
        basis = Basis.through(
            cell, degree_of(cell, len(given)), given, np.eye(len(given))[..., None]
        )
        for order in cell.orders:
            chosen = (originals[rows][:, order] == raw.cells[rows]).all(axis=1)
            x = scale * raw.points[np.hstack([raw.cells[rows[chosen]], nodes[chosen]])]
            weights = basis.values(targets[cell.size :, order])[..., 0]
            points[table[cell_of_row[rows[chosen]], cell.size :]] = x[:, :1] + weights @ (
                x - x[:, :1]
            )
    if cell.dim == 2:
        normal_of(MPI.COMM_SELF, points)  # refuses nodes off the plane
    on_lattice = table[:, places_in(targets, lattice(cell, degree))]
    maps = CellMaps(cell, points, on_lattice, normal, np.ones(len(cells), dtype=bool))
    maps.check(MPI.COMM_SELF)
    return points, table, signed_volumes(*maps.simplices(maps.bent), normal)
