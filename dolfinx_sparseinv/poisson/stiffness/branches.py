"""A `Stiffness` as a circuit: a branch from a cell's first node to each other, and its contacts."""

import numpy as np

from ..._types import Array
from ...linalg.matrices import PETScStack, from_blocks
from ..circuit import Circuit
from ..ground import grounded
from .matrix import Stiffness


def branch_ends(stiffness: Stiffness, on_nodes: Array, outside: Array) -> Array:
    """A value at both ends of each owned branch, given also beyond each owned contact."""
    nodes, contacts = stiffness.nodes, stiffness.contacts
    in_cells = on_nodes[nodes.numbering.of_cells[: nodes.patches.grid.num_cells]]
    pairs = (in_cells[:, 1:], in_cells[:, :1]), (on_nodes[contacts.nodes[contacts.owned]], outside)
    return np.vstack([np.stack(np.broadcast_arrays(*p), -1).reshape(-1, 2) for p in pairs])


def circuit_of(stiffness: Stiffness, sizes: Array, keep: PETScStack) -> Circuit:
    """The circuit, given the size of each cell's conductivity."""
    nodes, contacts, patches = stiffness.nodes, stiffness.contacts, stiffness.nodes.patches
    comm, cells = patches.grid.comm, slice(patches.grid.num_cells)
    sides, electrodes = contacts.sides[contacts.owned], contacts.electrodes()
    names = np.where(nodes.unknown >= 0, nodes.unknown, -1 - nodes.holders())
    outside = np.where(electrodes >= 0, electrodes, -1 - patches.label[sides])
    ends = branch_ends(stiffness, names, outside[:, None])
    blocks = stiffness.of_cells[cells, 1:, 1:], contacts.matrices[contacts.owned]
    widths = [each.shape[1] for each in blocks]
    strengths = sizes[cells].repeat(widths[0]), patches.contact_strengths[sides].repeat(widths[1])

    first, shape = comm.scan(len(ends)) - len(ends), (len(ends), len(ends))
    parts = np.split(np.arange(len(ends)), [len(strengths[0])])
    tables = (part.reshape(-1, width) for part, width in zip(parts, widths, strict=True))
    conductance, of_contacts = (
        keep(from_blocks(comm, shape, rows, first + rows, each))
        for rows, each in zip(tables, blocks, strict=True)
    )
    conductance.axpy(1.0, of_contacts)
    circuit = Circuit(
        nodes.num_unknowns, ends, np.concatenate(strengths), conductance, conductance.copy
    )
    if stiffness.masses is None:
        return circuit
    return grounded(circuit, patches, names[nodes.numbering.of_cells], stiffness.masses, keep)
