"""The basis in which an element's lumped mass is block diagonal."""

from functools import cache
from typing import Any, NamedTuple

import basix
import basix.ufl
import numpy as np

from .._compat import by_dimension
from .._types import Array
from .basis import Basis, lagrange
from .catalogue import Element, lookup


class Unknown(NamedTuple):
    """The component of a vector at a lumping point.

    Attributes:
        entity: The vertices of the entity that carries it.
        block: Those of the entity in whose middle the point lies.
        point: Its number.
        direction: On the reference cell.
    """

    entity: tuple[int, ...]
    block: tuple[int, ...]
    point: int
    direction: Array


def _unknowns_at(element: Element, point: int) -> list[Unknown]:
    cell, x = element.cell, element.cell.vertices
    block = tuple(np.flatnonzero(element.points[point]).tolist())
    if element.is_scalar:
        return [Unknown(block, block, point, np.ones(1))]
    found = [(block, x[vertex] - x[block[0]]) for vertex in block[1:]]
    for other in sorted(set(range(cell.size)) - set(block)):
        entity = tuple(sorted((*block, other)))
        if element.is_flux:
            entity = tuple(cell.facets[other].tolist())
            outward = -np.vstack([-np.ones(cell.dim), np.eye(cell.dim)])[other] * cell.volume
            found.append((entity, outward * cell.incidence[-1][0, other]))
        elif len(entity) == 2:
            found.append((entity, x[entity[1]] - x[entity[0]]))
        else:
            found.append((entity, x[other] - x[list(block)].mean(axis=0)))
    return [Unknown(entity, block, point, direction) for entity, direction in found]


@cache
def unknowns_of(element: Element) -> list[Unknown]:
    """Return the unknowns of a continuous element, in the order of the `Simplex`'s entities."""
    entities = [tuple(each) for rows in element.cell.entities for each in rows.tolist()]
    found = [each for k in range(len(element.points)) for each in _unknowns_at(element, k)]
    return sorted(found, key=lambda each: entities.index(each.entity))


def _standard(element: Element) -> Any:
    variants = basix.LagrangeVariant
    variant = variants.equispaced if element.is_scalar else variants.legendre
    return basix.create_element(
        element.basix_family, element.cell.basix_type, element.degree, variant
    )


@cache
def nodal_basis(element: Element) -> Basis:
    """The functions that are dual to `unknowns_of`, or a scalar element's Lagrange functions."""
    cell = element.cell
    if element.is_scalar and not element.has_bubbles:
        return lagrange(cell, element.degree)
    degree = element.degree + element.has_bubbles
    points = cell.quadrature(2 * degree)[0]
    values = Basis.of(_standard(element)).values(points)
    if element.has_bubbles:  # for N1curl, those of Elmkies and Joly
        gradients = np.vstack([-np.ones(cell.dim), np.eye(cell.dim)])
        bubbles = points[:, cell.entities[2]].prod(axis=2)[..., None]
        values = np.hstack([values, bubbles if element.is_scalar else bubbles * gradients])
    span = Basis.through(cell, degree, points, values)
    table = span.values(element.points)
    readings = [table[each.point] @ each.direction for each in unknowns_of(element)]
    return span.combined(np.linalg.inv(readings))


@cache
def edge_basis(element: Element) -> Basis:
    """Return the basis of E. In N1curl 1 a function is the sum of N2curl's at its edge's ends."""
    if not element.is_summed:
        return nodal_basis(element)
    ends = nodal_basis(lookup(element.cell, "N2curl", 1))
    return ends.combined(np.eye(len(ends) // 2).repeat(2, axis=0))


@cache
def custom_element(element: Element, dtype: np.dtype[Any]) -> Any:
    """The UFL element whose unknowns are `unknowns_of`."""
    cell, basis, standard = element.cell, nodal_basis(element), _standard(element)
    points: list[list[Array]] = [[], [], [], []]
    matrices: list[list[Array]] = [[], [], [], []]
    for dim, entities in enumerate(basix.topology(cell.basix_type)):
        for vertices in entities:
            own = [each for each in unknowns_of(element) if each.entity == tuple(sorted(vertices))]
            places = sorted({each.point for each in own})
            matrix = np.zeros((len(own), basis.coefficients.shape[1], len(places), 1))
            for row, each in enumerate(own):
                matrix[row, :, places.index(each.point), 0] = each.direction
            points[dim].append(np.array(element.points[places, 1:], order="C"))
            matrices[dim].append(matrix)
    return basix.ufl.custom_element(
        cell.basix_type,
        () if element.is_scalar else (cell.dim,),
        np.array(basis.coefficients.reshape(len(basis), -1), order="C"),
        by_dimension(points, cell.dim),
        by_dimension(matrices, cell.dim),
        0,
        standard.map_type,
        standard.sobolev_space,
        False,
        element.degree - (not element.is_scalar),
        basis.degree,
        dtype=dtype,
    )


def describes(element: Element, given: basix.finite_element.FiniteElement) -> bool:
    """Whether a Basix element has the functions of one of ours, with any unknowns."""
    if given.family == basix.ElementFamily.custom:
        is_ours = element.degree == 2 and not element.is_scalar
        return is_ours and given == custom_element(element, np.dtype(given.dtype)).basix_element
    same = (given.family, given.degree) == (element.basix_family, element.degree)
    is_broken = given.discontinuous or not element.degree
    return same and is_broken == (element.family == "DG") and not element.has_bubbles
