"""A user's fields on a mesh that was refined from theirs."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_type

from ..._collective import global_any
from ..._types import Field
from ...elements.basis import Basis, equispaced, nodes_of
from ...grid.evaluation import evaluate
from ...grid.functions import new_function, space_of
from ...grid.plane import simplex_of
from ...grid.refinement import ParentMap
from ..loads.volume import parts_of


def _is_on(terminal: ufl.core.expr.Expr, mesh: Mesh) -> bool:
    return mesh.ufl_domain() in ufl.domain.extract_domains(terminal)


def _function(lineage: ParentMap, u: fem.Function) -> fem.Function:
    """Return a discontinuous Function on the last mesh that equals one on the first."""
    root, mesh, cell = lineage.root, lineage.mesh, simplex_of(lineage.root)
    degree = u.ufl_element().embedded_superdegree
    nodes = nodes_of(cell, degree) if degree else cell.centroid
    count, width = root.topology.index_map(cell.dim).size_local, int(np.prod(u.ufl_shape))
    values = evaluate(root, u, np.arange(count).repeat(len(nodes)), np.tile(nodes, (count, 1)))
    values = lineage.inherited(values.reshape(count, len(nodes), width))
    basis = Basis.through(cell, degree, nodes, np.eye(len(nodes))[..., None])
    weights = basis.values((nodes @ lineage.places).reshape(-1, cell.size))
    options = {"discontinuous": True, "dtype": mesh.geometry.x.dtype}
    result = new_function(space_of(mesh, equispaced(cell, degree, u.ufl_shape, **options)), u.name)
    # Exactly, for DG0: a material must stay one material.
    values = weights.reshape(len(values), len(nodes), len(nodes)) @ values if degree else values
    result.x.array.reshape(-1, width)[result.function_space.dofmap.list[: len(values)]] = values
    result.x.scatter_forward()
    return result


def _moved(lineage: ParentMap, field: Field) -> Field:
    """Move a field's Functions, Constants and coordinates from the first mesh to the last.

    What does not belong to the root stays as it is. Collective.
    """
    if len(parts := parts_of(field)) > 1:
        return [_moved(lineage, part) for part in parts]
    root, mesh = lineage.root, lineage.mesh
    if not isinstance(field, ufl.core.expr.Expr) or mesh is root:
        return field
    # In the order of their making, since every rank must move them in the same one.
    functions = [u for u in ufl.algorithms.extract_coefficients(field) if _is_on(u, root)]
    moved = {u: _function(lineage, u) for u in functions}
    for constant in ufl.algorithms.analysis.extract_constants(field):
        if _is_on(constant, root):
            moved[constant] = fem.Constant(mesh, constant.value.copy())
    for quantity in extract_type(field, ufl.classes.GeometricQuantity):
        if _is_on(quantity, root):
            moved[quantity] = type(quantity)(mesh.ufl_domain())
    return ufl.replace(field, moved) if moved else field


def inherited(lineages: Sequence[ParentMap], field: Field) -> Field:
    """Move a field through successive refinements, from whichever mesh it is on. Collective."""
    for lineage in lineages:
        field = _moved(lineage, field)
    return field


class InheritedFunction:
    """A Function's copy on a refined mesh, which takes up later changes to the original."""

    def __init__(self, lineages: Sequence[ParentMap], original: fem.Function) -> None:
        self._lineages, self._original, self._seen = lineages, original, original.x.array.copy()
        self.copy: Field = inherited(lineages, original)

    def refresh(self) -> None:
        """Copy the original again if it has changed. Collective."""
        values = self._original.x.array
        if global_any(self._original.function_space.mesh.comm, values != self._seen):
            self._seen[:] = values
            self.copy.x.array[:] = inherited(self._lineages, self._original).x.array
