"""A reaction, as branches of a circuit that lead to the ground."""

import numpy as np

from ..._collective import global_sum
from ..._types import Array
from ...linalg.matrices import PETScStack
from .boundary_facets import BoundaryFacets
from .circuit import Circuit

#: Weaker branches count as this part of the strongest, which bounds the number of levels.
_RANGE = 1e-20


def reacting_cells(boundary: BoundaryFacets, masses: Array | None) -> Array:
    """Return the owned cells whose reaction masses, shape (cells, n, n), are not zero."""
    if masses is None:
        return np.empty(0, dtype=int)
    return np.flatnonzero(masses[: boundary.grid.num_cells].any(axis=(1, 2)))


def with_reaction_branches(
    circuit: Circuit, boundary: BoundaryFacets, nodes: Array, masses: Array, keep: PETScStack
) -> Circuit:
    """Return a circuit with a branch to the ground from each node of each reacting cell.

    Args:
        circuit: Without them.
        boundary: The boundaries.
        nodes: Those of each cell, as `Circuit.ends` names them.
        masses: The conductance of each cell's branches.
        keep: Takes the PETSc objects.
    """
    grid, comm, cells = boundary.grid, boundary.grid.comm, reacting_cells(boundary, masses)
    nodes, masses, volume = nodes[cells], masses[cells], global_sum(comm, grid.volumes[cells].sum())
    strengths = masses.sum(axis=(1, 2)) / grid.measures[cells] * volume ** (2 / grid.cell.dim)
    strengths = strengths.clip(min=_RANGE * comm.allreduce(strengths.max(initial=0), op=max))
    added = np.column_stack([nodes.ravel(), np.full(nodes.size, -1 - len(boundary.names))])
    return circuit.with_branches(added, strengths, masses, keep)
