"""A `Stiffness` as a circuit: a branch from a cell's first node to each other, and contacts."""

import numpy as np

from ..._collective import global_any
from ..._types import Array
from ...linalg.matrices import PETScStack, from_blocks
from ..model.circuit import Circuit
from ..model.ground import with_reaction_branches
from .matrix import Stiffness


def branch_ends(stiffness: Stiffness, on_nodes: Array, outside: Array) -> Array:
    """Return a value at both ends of each owned branch, from the nodes and beyond contacts."""
    nodes, contacts, joints = stiffness.nodes, stiffness.contacts, stiffness.joints
    in_cells = on_nodes[nodes.numbering.of_cells[: nodes.boundary.grid.num_cells]]
    pairs = (
        (in_cells[:, 1:], in_cells[:, :1]),
        (on_nodes[contacts.nodes[contacts.owned]], outside),
        (on_nodes[joints.nodes[joints.owned]], on_nodes[joints.beyond[joints.owned]]),
    )
    return np.vstack([np.stack(np.broadcast_arrays(*p), -1).reshape(-1, 2) for p in pairs])


def circuit_of(stiffness: Stiffness, sizes: Array, keep: PETScStack) -> Circuit:
    """Return a system as a circuit, given the trace of each cell's conductivity."""
    nodes, contacts, boundary = stiffness.nodes, stiffness.contacts, stiffness.nodes.boundary
    comm, cells = boundary.grid.comm, slice(boundary.grid.num_cells)
    sides, electrodes = contacts.sides[contacts.owned], contacts.electrodes()
    names = np.where(nodes.unknown >= 0, nodes.unknown, -1 - nodes.holders())
    outside = np.where(electrodes >= 0, electrodes, -1 - boundary.label[sides])
    ends = branch_ends(stiffness, names, outside[:, None])
    blocks = stiffness.of_cells[cells, 1:, 1:]
    rows: Array = np.arange(blocks[..., 0].size).reshape(blocks.shape[:2])
    first, count = comm.scan(rows.size) - rows.size, rows.size
    conductance = keep(from_blocks(comm, (count, count), rows, first + rows, blocks))
    strengths = sizes[cells].repeat(rows.shape[1])
    circuit = Circuit(nodes.num_unknowns, ends[:count], strengths, conductance, conductance.copy)
    joints = stiffness.joints
    blocks = np.concatenate([contacts.matrices[contacts.owned], joints.matrices[joints.owned]])
    if global_any(comm, len(blocks)):
        of_joints = boundary.joints.strengths[joints.sides[joints.owned]]
        strengths = np.append(contacts.strengths[contacts.owned], of_joints)
        circuit = circuit.with_branches(ends[count:], strengths, blocks, keep)
    if stiffness.masses is None:
        return circuit
    return with_reaction_branches(
        circuit, boundary, names[nodes.numbering.of_cells], stiffness.masses, keep
    )
