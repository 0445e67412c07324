"""Projection with no linear solve."""

import numpy as np
from dolfinx import default_scalar_type, fem

from .._collective import collective, sum_by
from .._types import Array, Field
from ..elements.catalogue import Element
from ..grid.local import LocalGrid
from ..grid.spaces import Unknowns, element_of
from .blocks import Conditions, Method, VertexBlocks
from .coefficients import cell_tensors, scalar_part
from .layout import VertexLayout
from .lumped_inverse import LumpedInverse
from .sampling import Shapes, corner_values, lumped_values, real_part


def _shapes(element: Element) -> Shapes | None:
    return [()] if element.is_scalar else None


def _allowed(grid: LocalGrid, values: Array) -> Array:
    if np.issubdtype(default_scalar_type, np.complexfloating):
        return values
    with collective(grid.comm):
        return real_part(values, "the field")


def _by_lumping(f: Field, V: fem.FunctionSpace, element: Element, weight: Field) -> fem.Function:
    inverse = LumpedInverse(V, element, weight)
    lumping, grid = inverse.lumping, inverse.lumping.grid
    values = lumped_values(grid, f, element.points, "the field", _shapes(element))
    values, tensors = _allowed(grid, values), inverse.tensors
    if element.is_scalar:
        weighted = tensors[..., 0, 0] * values
    else:
        weighted = np.einsum("...ij,...j->...i", tensors, values)
    unknowns = np.append(inverse.blocks.apply(lumping.loads(weighted)), 0.0)
    return inverse.transfer.function(unknowns[lumping.dofs], "f")


def project(
    f: Field, V: fem.FunctionSpace, coefficient: Field = 1.0, *, method: str = "hybrid"
) -> fem.Function:
    """Project a field with the sparse inverse mass, and so with no linear solve.

    The load is built on each dual cell, boundary terms included, so a constant field is
    reproduced exactly up to the boundary.

    Args:
        f: A constant, a Function, a UFL expression or a callable of x.
        V: Any space of `assemble_inverse_mass`, but no vector of scalar elements.
        coefficient: Weight of the inner product; the result approximates ``f`` whatever it is.
        method: As in `assemble_inverse_mass`. ``"piecewise"`` returns a Function of ``V``
            unchanged; ``"average"`` is not exact where the coefficient jumps.

    Returns:
        A new Function of ``V``.

    Example:
        >>> V = fem.functionspace(bar.mesh, ("N1curl", 1))
        >>> u = si.project((1, 2, 3), V)
        >>> np.allclose(si.Probe(bar.mesh, (0.0, 0.3, 0.9))(u), (1, 2, 3))
        True
    """
    form = element_of(V, lambda element: True)
    if not form.is_form:
        Method(method).checked(V.mesh.comm)
        return _by_lumping(f, V, form, coefficient)
    grid = LocalGrid(V.mesh)
    unknowns = Unknowns(grid, V)
    numbering = unknowns.numbering
    tensors = cell_tensors(grid, coefficient)
    values = _allowed(grid, corner_values(grid, f, "the field", _shapes(form)))

    if not form.is_scalar:
        layout = VertexLayout(grid, form, numbering, unknowns.unit)
        blocks = VertexBlocks(
            layout, tensors, Method(method), Conditions(np.zeros(numbering.size, bool))
        )
        return unknowns.function(blocks.layout.sum(blocks.apply(blocks.loads(values @ tensors))))
    table = np.broadcast_to(numbering.of_cells, values.shape)
    weights = np.broadcast_to((scalar_part(grid, tensors) * grid.volumes)[:, None], values.shape)
    return unknowns.function(
        sum_by(table, weights * values, numbering.size) / sum_by(table, weights, numbering.size)
    )
