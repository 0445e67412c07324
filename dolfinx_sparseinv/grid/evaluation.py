"""Functions and UFL expressions at given barycentric points of given cells.

DOLFINx's ``Function.eval`` takes positions, and inverts the map of a curved cell by an iteration of
its own, which can fail or find another root. These evaluate where they are told to.
"""

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from .._compat import geometry_dofmap
from .._types import Array, Field
from ..elements.basis import Basis
from .functions import compiled, scalar_type
from .maps import coordinate_element

#: Each run of points is compiled, and evaluated in all of their cells.
_POINTS_AT_ONCE = 250


def _is_tabulated(field: Field) -> bool:
    """Whether it is a Function of one Basix element, which may be blocked."""
    if not isinstance(field, fem.Function):
        return False
    V, element = field.function_space, field.function_space.ufl_element()
    if element.is_mixed or element.is_quadrature or element.is_symmetric:
        return False
    is_blocked = element.block_size > 1
    return not (
        getattr(element, "is_real", False) or (is_blocked and V.element.needs_dof_transformations)
    )


def _pushed_forward(
    mesh: Mesh, element: basix.finite_element.FiniteElement, cells: Array, at: Array, values: Array
) -> Array:
    """The Piola map of reference values, of the shape (points, blocks, components)."""
    nodes = mesh.geometry.x[geometry_dofmap(mesh)[cells], : mesh.geometry.dim].astype(np.float64)
    slopes = Basis.of(coordinate_element(mesh)).derivative("grad").values(at)
    J = (nodes - nodes[:, :1]).swapaxes(1, 2) @ slopes
    is_square = J.shape[1] == J.shape[2]
    sizes = np.linalg.det(J) if is_square else np.sqrt(np.linalg.det(J.swapaxes(1, 2) @ J))

    def push(part: Array) -> Array:
        arrays = (
            np.array(a, element.dtype, order="C") for a in (part, J, sizes, np.linalg.pinv(J))
        )
        return np.asarray(element.push_forward(*arrays))

    return push(values.real) + 1j * push(values.imag) if np.iscomplexobj(values) else push(values)


def _of_function(u: fem.Function, cells: Array, weights: Array) -> Array:
    """Return a Function at one barycentric point in each of some cells, by Basix's tables."""
    V, mesh = u.function_space, u.function_space.mesh
    element = V.ufl_element().basix_element
    if len(cells) == 0:
        return np.empty(0, dtype=u.x.array.dtype)
    table = element.tabulate(0, np.array(weights[:, 1:], element.dtype, order="C"))[0]
    if V.element.needs_dof_transformations:
        table, flips = np.array(table, order="C"), mesh.topology.get_cell_permutation_info()[cells]
        V.element.T_apply(table.reshape(-1), flips, table.shape[2])
    dofs = u.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list[cells]]
    values = dofs.reshape(len(cells), element.dim, -1).swapaxes(1, 2) @ table
    if element.map_type == basix.MapType.identity:
        return values
    return _pushed_forward(mesh, element, cells, weights, values)


def _of_expression(mesh: Mesh, field: Field, cells: Array, weights: Array) -> Array:
    """Return an expression at one point in each cell. All ranks compile the pooled points."""
    everyones = mesh.comm.allgather(weights[:, 1:])
    places = np.concatenate(everyones)
    which = sum(map(len, everyones[: mesh.comm.rank])) + np.arange(len(cells))
    dtype = field.x.array.dtype if isinstance(field, fem.Function) else scalar_type(mesh)
    values = np.empty((len(cells), *field.ufl_shape), dtype=dtype)
    for first in range(0, len(places), _POINTS_AT_ONCE):
        run, here = places[first : first + _POINTS_AT_ONCE], (which - first) // _POINTS_AT_ONCE == 0
        table = compiled(mesh, field, run, dtype).eval(mesh, cells[here].astype(np.int32))
        table = table.reshape(np.count_nonzero(here), len(run), *field.ufl_shape)
        values[here] = table[np.arange(len(table)), which[here] - first]
    return values


def evaluate(mesh: Mesh, field: Field, cells: Array, weights: Array) -> Array:
    """Return a field at one point in each of some of this rank's cells. Collective.

    Args:
        mesh: That of the field.
        field: A Function or a UFL expression.
        cells: Local indices, which may repeat.
        weights: Barycentric coordinates in DOLFINx's order of the vertices, a row for each cell.

    Returns:
        The values, of the shape ``(cells, *field.ufl_shape)``.
    """
    mesh.topology.create_entity_permutations()
    if not _is_tabulated(field):
        return _of_expression(mesh, field, cells, weights)
    values = _of_function(field, cells, weights).astype(field.x.array.dtype, copy=False)
    return values.reshape(len(cells), *field.ufl_shape)
