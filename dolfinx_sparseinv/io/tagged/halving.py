"""Uniform refinement that gives the same cells on any number of ranks.

DOLFINx's own breaks ties between edges by their global numbers, and takes no curved cells.
"""

from functools import cache

from mpi4py import MPI

import numpy as np

from ..._collective import global_sum, machine_memory
from ..._compat import geometry_dofmap
from ..._types import Array
from ...elements.basis import Basis, interpolated, lattice, nodes_of, places_in, repeated_vertices
from ...elements.simplex import Simplex
from ...grid.maps import coordinate_element
from ...grid.plane import UNSYMMETRIC, simplex_of
from ...grid.refinement import FEWEST_CELLS
from .distribution import Subdivision, TaggedMesh, subdivided

#: A tetrahedron's pairs of opposite edges. The middles of one pair are joined.
_DIAGONALS = np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 3, 1, 2]])

#: How much more than the mean a rank may have.
_IMBALANCE = 1.1

#: At the least, the peak bytes for each cell while a mesh is built.
_BYTES_PER_CELL = 400


@cache
def _children(cell: Simplex) -> Array:
    """Return the barycentric vertices of the children: (diagonals, children, vertices, size)."""
    corners = [[(vertex, other) for other in range(cell.size)] for vertex in range(cell.size)]
    options = [[*corners, [(1, 2), (0, 2), (0, 1)]]]
    if cell.dim == 3:
        options = []
        for a, b, c, d in _DIAGONALS.tolist():
            ring = [(a, c), (c, b), (b, d), (d, a)]
            options.append(corners + [[(a, b), (c, d), ring[k - 1], ring[k]] for k in range(4)])
    return np.eye(cell.size)[options].mean(axis=3)


def _shortest_diagonals(corners: Array) -> Array:
    """Return the row of `_DIAGONALS` for each tetrahedron. It keeps the children's shape good."""
    a, b, c, d = (corners[:, each] - corners[:, :1] for each in _DIAGONALS.T)
    vectors = a + b - c - d
    # A slightly skew metric decides between equals, whatever the rounding.
    return ((vectors**2).sum(axis=2) + 1e-3 * (vectors * UNSYMMETRIC).sum(axis=2) ** 2).argmin(1)


def _halves(whole: TaggedMesh) -> Subdivision:
    mesh, cell = whole.mesh, simplex_of(whole.mesh)
    basis, children = Basis.of(coordinate_element(mesh)), _children(cell)
    x = mesh.geometry.x[geometry_dofmap(mesh)]
    sites = lattice(cell, 2 * basis.degree)
    nodes = places_in(sites, nodes_of(cell, basis.degree) @ children).astype(np.int16)
    # A child's facet lies opposite a vertex that has no weight in it.
    is_opposite = ~children[:, :, cell.facets].any(axis=3)
    facets = np.where(is_opposite.any(axis=3), is_opposite.argmax(axis=3), -1).astype(np.int8)
    chosen = _shortest_diagonals(x) if cell.dim == 3 else np.zeros(len(x), dtype=int)
    return Subdivision(
        repeated_vertices(sites, 2 * basis.degree),
        interpolated(basis.values(sites)[..., 0], x),
        np.arange(len(x), dtype=np.int32).repeat(2**cell.dim),
        nodes[chosen].reshape(-1, nodes.shape[2]),
        facets[chosen].reshape(-1, cell.size),
    )


def halved(whole: TaggedMesh, times: int) -> TaggedMesh:
    """Halve every edge of a mesh with no ghost cells, so many times. Collective."""
    comm, dim = whole.mesh.comm, whole.mesh.topology.dim
    count = whole.mesh.topology.index_map(dim).size_global
    needed = count * 2 ** (dim * min(times, 64)) * _BYTES_PER_CELL
    if times and needed > (room := machine_memory(comm)):
        raise ValueError(
            f"refining {count} cells {times} times makes {2**dim} times as many each time, which "
            f"do not fit in the {room / 2**30:.3g} GB of memory"
        )
    for _ in range(times):
        own = whole.mesh.topology.index_map(dim).size_local
        mean = global_sum(comm, own) / comm.size
        # So few cells had no true partition.
        is_poor = mean < FEWEST_CELLS or comm.allreduce(own, op=MPI.MAX) > _IMBALANCE * mean
        anew = comm.size > 1 and is_poor and 2**dim * mean >= FEWEST_CELLS
        whole = subdivided(whole, _halves(whole), anew=anew)
    return whole
