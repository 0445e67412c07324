"""UFL expressions, where a Function could stand."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import estimate_total_polynomial_degree, extract_type

from .._types import Field
from ..elements.basis import equispaced, nodes_of
from ..grid.functions import compiled, new_function, space_of
from ..grid.plane import simplex_of


def mesh_of(*fields: Field) -> Mesh:
    """Return the mesh that some Functions or expressions share."""
    meshes: list[Mesh] = []
    for field in fields:
        if not isinstance(field, ufl.core.expr.Expr):
            raise TypeError(f"expected a Function or a UFL expression, not {type(field).__name__}")
        meshes += [u.function_space.mesh for u in extract_type(field, fem.Function)]
    domains = {domain for field in fields for domain in ufl.domain.extract_domains(field)}
    if len(domains) != 1:
        raise ValueError("the fields are on different meshes" if domains else "no field has a mesh")
    (domain,) = domains
    return meshes[0] if meshes else Mesh(domain.ufl_cargo(), domain)


def as_function(mesh: Mesh, field: Field, most: int) -> fem.Function:
    """A Function itself, or an expression's interpolant in each cell, of at most some degree."""
    if isinstance(field, fem.Function):
        return field
    plain = ufl.algorithms.expand_derivatives(field)
    cell, degree = simplex_of(mesh), int(np.max(estimate_total_polynomial_degree(plain)))
    if is_switched := bool(extract_type(field, ufl.classes.Conditional)):
        degree = max(degree, 1)
    nodes = nodes_of(cell, min(degree, most)) if degree else cell.centroid
    if is_switched:  # so that each cell has its own side
        nodes = nodes + 1e-9 * (cell.centroid - nodes)
    options = {"discontinuous": True, "dtype": mesh.geometry.x.dtype}
    u = new_function(
        space_of(mesh, equispaced(cell, min(degree, most), field.ufl_shape, **options))
    )
    dofs = u.function_space.dofmap.list
    values = compiled(mesh, field, nodes[:, 1:]).eval(mesh, np.arange(len(dofs), dtype=np.int32))
    u.x.array.reshape(-1, *field.ufl_shape)[dofs] = values.reshape(*dofs.shape, *field.ufl_shape)
    return u
