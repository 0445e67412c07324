"""The basis in which an element's lumped mass is block diagonal."""

from typing import NamedTuple

import basix
import numpy as np

from .._types import Array
from .catalogue import Element


class NodalBasis(NamedTuple):
    """Functions that each vanish at all lumping points but those of one block.

    Attributes:
        dofs: Basix's unknowns on each entity, in Basix's order of entities.
        change: From the nodal unknowns of an entity to Basix's. It is the same on all entities.
        values: Of each function at each lumping point, shape (points, functions, components).
            The functions follow the entities of the `Simplex`.
        blocks: The vertex whose block each function joins; or None, if the cell is one block.
    """

    dofs: Array
    change: Array
    values: Array
    blocks: Array | None


def nodal_basis(element: Element, variant: basix.finite_element.FiniteElement) -> NodalBasis:
    """That of an element, for the variant that a space has."""
    cell, entities = element.cell, element.cell.entities[element.dim]
    table = variant.tabulate(0, np.array(element.points[:, 1:], variant.dtype))[0].astype(
        np.float64
    )
    dofs = np.array(variant.entity_dofs[element.dim])
    if element.dim == cell.dim:
        return NodalBasis(dofs, np.eye(dofs.shape[1]), table[:, dofs[0]], None)
    listed = [sorted(vertices) for vertices in basix.topology(cell.basix_type)[element.dim]]
    ours = dofs[[listed.index(vertices) for vertices in entities.tolist()]]
    columns = []
    for vertex in entities[0]:
        elsewhere = np.delete(table[:, ours[0]], vertex, axis=0).transpose(0, 2, 1)
        columns.append(np.linalg.svd(elsewhere.reshape(-1, dofs.shape[1]))[2][-1])
    change = np.column_stack(columns)
    change *= np.sign(change[np.abs(change).argmax(axis=0), np.arange(len(change))])
    values = np.einsum("qeic,ij->qejc", table[:, ours], change)
    return NodalBasis(dofs, change, values.reshape(len(table), dofs.size, -1), entities.ravel())
