"""Users' initial fields, by DOLFINx's interpolation."""

import numpy as np
import ufl
from dolfinx import fem

from ..._collective import collective
from ..._compat import interpolation_points
from ..._types import Array, Field
from ...grid.functions import compiled, is_mapped_into_space, new_function
from ...mass import sampling
from ...mass.projection import project


def interpolated(V: fem.FunctionSpace, field: Field, what: str) -> Array:
    """Return DOLFINx's interpolant of a user's field, on a space's owned unknowns. Collective."""
    mesh, u = V.mesh, new_function(V)
    mesh.topology.create_entity_permutations()  # collective, unlike the rest of an interpolation
    shape = u.ufl_shape
    if is_mapped_into_space(V) and getattr(field, "function_space", None) is not V:
        field = project(field, V, method="piecewise")
    if isinstance(field, ufl.core.expr.Expr) and not sampling.is_uniform(field):
        sampling.check_mesh(field, mesh, what)
        if field.ufl_shape != shape:
            raise ValueError(f"{what} has the shape {field.ufl_shape}; it must be {shape}")
        if not isinstance(field, fem.Function):
            points = interpolation_points(V)
            field = compiled(mesh, field, points)
        source = field
    else:

        def source(x: Array) -> Array:
            function = (lambda _: field) if sampling.is_uniform(field) else field
            values = sampling.call(function, x.T, [shape], what)
            sampling.check_values(values, x.T, [shape], what)
            return np.array(sampling.real_part(values, what).T, order="C")

    with collective(mesh.comm):
        if isinstance(source, fem.Function) and source.function_space is V:
            u = source  # interpolation would read its ghosts, which a writer may have left stale
        else:
            u.interpolate(source)
        values = sampling.real_part(u.x.array[: V.dofmap.index_map.size_local], what)
        sampling.check_values(values, None, [()], what)
    return values.astype(np.float64)
