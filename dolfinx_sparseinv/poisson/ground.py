"""A reaction, as branches of a circuit that lead to the ground."""

import numpy as np
from petsc4py import PETSc

from .._collective import global_sum
from .._types import Array
from ..linalg.matrices import PETScStack, from_blocks, from_rows
from .circuit import Circuit
from .electrodes.patches import Patches

#: Weaker branches count as this part of the strongest, which bounds the number of levels.
_RANGE = 1e-20


def reacting_cells(patches: Patches, masses: Array | None) -> Array:
    """The owned cells that have such branches."""
    if masses is None:
        return np.empty(0, dtype=int)
    return np.flatnonzero(masses[: patches.grid.num_cells].any(axis=(1, 2)))


def grounded(
    circuit: Circuit, patches: Patches, nodes: Array, masses: Array, keep: PETScStack
) -> Circuit:
    """The circuit with one more branch from each node of each reacting cell.

    Args:
        circuit: Without them.
        patches: The boundaries.
        nodes: Those of each cell, as `Circuit.ends` names them.
        masses: The conductance of each cell's branches.
        keep: Takes the PETSc objects.
    """
    grid, comm, cells = patches.grid, patches.grid.comm, reacting_cells(patches, masses)
    nodes, masses, volumes = nodes[cells], masses[cells], grid.volumes[cells]
    strengths = (
        masses.sum(axis=(1, 2)) / volumes * global_sum(comm, volumes.sum()) ** (2 / grid.cell.dim)
    )
    strengths = strengths.clip(min=_RANGE * comm.allreduce(strengths.max(initial=0), op=max))
    added = np.column_stack([nodes.ravel(), np.full(nodes.size, -1 - len(patches.names))])
    before, size = len(circuit.ends), len(circuit.ends) + nodes.size
    first, rows = comm.scan(size) - size, np.arange(before, size).reshape(nodes.shape)
    conductance: PETSc.Mat = keep(from_blocks(comm, (size, size), rows, first + rows, masses))
    with PETScStack() as temporary:
        embedding = temporary(from_rows(comm, size, first + np.arange(before)[:, None], 1.0))
        conductance.axpy(1.0, temporary(temporary(circuit.assemble()).ptap(embedding)))
    strengths = np.append(circuit.strengths, strengths.repeat(nodes.shape[1]))
    return Circuit(
        circuit.num_nodes,
        np.vstack([circuit.ends, added]),
        strengths,
        conductance,
        conductance.copy,
    )
