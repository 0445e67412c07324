"""Projection with no linear solve."""

import numpy as np
from dolfinx import default_scalar_type, fem

from .._collective import collective, sum_by
from .._types import Field
from ..grid.spaces import Unknowns, form_of
from ..grid.stars import Stars
from .blocks import Blocks, Conditions, Method
from .coefficients import cell_tensors, scalar_part
from .sampling import corner_values, real_part
from .slots import Slots


def project(
    f: Field, V: fem.FunctionSpace, coefficient: Field = 1.0, *, method: str = "hybrid"
) -> fem.Function:
    """Project a field with the sparse inverse mass, and so with no linear solve.

    The load is built on each dual cell, boundary terms included, so a constant field is
    reproduced exactly up to the boundary.

    Args:
        f: A constant, a Function, a UFL expression or a callable of x.
        V: P1, N1curl 1, RT 1 or DG0.
        coefficient: Weight of the inner product; the result approximates ``f`` whatever it is.
        method: As in `assemble_inverse_mass`. ``"piecewise"`` returns a Function of ``V``
            unchanged; ``"average"`` is not exact where the coefficient jumps.

    Returns:
        A new Function of ``V``.
    """
    form = form_of(V)
    stars = Stars(V.mesh)
    unknowns = Unknowns(stars, V)
    numbering = unknowns.numbering
    tensors = cell_tensors(stars, coefficient)
    values = corner_values(stars, f, "the field", is_scalar=form.is_scalar)
    if not np.issubdtype(default_scalar_type, np.complexfloating):
        with collective(stars.comm):
            values = real_part(values, "the field")

    if not form.is_scalar:
        slots = Slots(stars, form, numbering, unknowns.unit)
        blocks = Blocks(slots, tensors, Method(method), Conditions(np.zeros(numbering.size, bool)))
        return unknowns.function(blocks.slots.sum(blocks.apply(blocks.loads(values @ tensors))))
    table = np.broadcast_to(numbering.of_cells, values.shape)
    weights = np.broadcast_to((scalar_part(stars, tensors) * stars.volumes)[:, None], values.shape)
    return unknowns.function(
        sum_by(table, weights * values, numbering.size) / sum_by(table, weights, numbering.size)
    )
