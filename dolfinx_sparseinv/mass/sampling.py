"""Values of users' fields inside cells."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_type
from ufl.classes import Conditional

from .._collective import collective, format_point, global_any
from .._compat import geometry_dofmap
from .._types import Array, Field
from ..elements.basis import Basis, places_in
from ..grid.functions import compiled
from ..grid.local import LocalGrid
from ..grid.maps import coordinate_element, in_dolfinx_frame

Shapes = Collection[tuple[int, ...]]

#: How far inside its cell a material is read. Meshers round an interface by far less.
INSET = 1e-7


def _is_literal(value: Any) -> bool:
    """Whether it is a UFL expression of numbers alone, which DOLFINx cannot evaluate."""
    return isinstance(value, ufl.core.expr.Expr) and not ufl.domain.extract_domains(value)


def _literal(array: Array) -> ufl.core.expr.Expr:
    plain = (array if array.imag.any() else array.real).tolist()
    return ufl.as_tensor(plain) if array.ndim else ufl.as_ufl(plain)


def is_constant(value: Any) -> bool:
    """Whether it is a UFL expression of numbers and Constants alone."""
    varying = (ufl.classes.FormArgument, ufl.classes.GeometricQuantity)
    return isinstance(value, ufl.core.expr.Expr) and not extract_type(value, varying)


def as_numbers(value: Any, what: str) -> Array:
    """Return a constant as an array of real or complex doubles. Refuse anything else."""
    if is_constant(value) and not isinstance(value, fem.Constant):
        known = {c: _literal(c.value) for c in extract_type(value, fem.Constant)}
        value = ufl.replace(value, known)
        entries = [value((0.0, 0.0, 0.0), component=i) for i in np.ndindex(value.ufl_shape)]
        value = np.reshape(np.array(entries, dtype=complex), value.ufl_shape)
    try:
        array = np.asarray(value.value if isinstance(value, fem.Constant) else value)
    except ValueError:
        raise ValueError(f"{what} has rows of different lengths") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{what} must be made of numbers, not {type(value).__name__}")
    return array.astype(np.result_type(array, np.float64), copy=False)


def real_part(values: Array, what: str) -> Array:
    """Return values as real ones. Refuse any that is complex."""
    if np.iscomplexobj(values):
        # A complex build takes (x - 1)**2 through a logarithm, which leaves an imaginary rounding.
        is_rounding = np.abs(values.imag) < 1e-11 * np.abs(values.real)
        if np.any((values.imag != 0) & ~is_rounding):
            raise ValueError(f"{what} is complex; only real values are supported")
    return values.real


def is_uniform(field: Field) -> bool:
    """Whether a field is given by one value."""
    return isinstance(field, fem.Constant) or not callable(field) or _is_literal(field)


def is_cellwise(field: Field) -> bool:
    """Whether a field is a DG0 Function."""
    return isinstance(field, fem.Function) and (
        field.function_space.ufl_element().embedded_superdegree == 0
        and not field.function_space.ufl_element().is_symmetric
        and not field.function_space.component()
    )


def is_sampled(field: Field) -> bool:
    """Whether a field may vary within a cell, so that its samples do not tell all of it."""
    if not isinstance(field, ufl.core.expr.Expr):
        return callable(field)
    functions = extract_type(field, ufl.classes.Coefficient)
    has_slopes = any(u.ufl_element().embedded_superdegree for u in functions)
    quantities = extract_type(field, ufl.classes.GeometricQuantity)
    return has_slopes or not all(each.is_cellwise_constant() for each in quantities)


def call(function: Callable[[Array], Any], points: Array, shapes: Shapes, what: str) -> Array:
    """A callable's values at rows of points, one row each. It may return a constant."""
    count = len(points)
    if count == 0:
        return np.empty((0, *next(iter(shapes))))
    if count in (1, 2, 3, 4, 9):  # where a list of values could pass for one tensor
        return call(function, np.vstack([points, points[:1]]), shapes, what)[:count]
    result = function(np.array(points.T, order="C"))
    if isinstance(result, tuple | list) and any(np.shape(part) == (count,) for part in result):
        result = np.broadcast_arrays(*result)
    values = as_numbers(result, f"the result of {what}")
    if values.shape[-1:] != (count,):
        values = np.broadcast_to(values[..., None], (*values.shape, count))
    values = np.moveaxis(values, -1, 0)
    meant: dict[tuple[int, ...], tuple[int, ...]] = {(1,): (), (4,): (2, 2), (9,): (3, 3)}
    return values.reshape(count, *meant.get(values.shape[1:], values.shape[1:]))


def check_values(values: Array, points: Array | None, shapes: Shapes, what: str) -> None:
    """Refuse rows of another shape, or that are not finite."""
    if values.shape[1:] not in shapes:
        wanted = " or ".join(str(shape) if shape else "a scalar" for shape in shapes)
        raise ValueError(f"{what} has the shape {values.shape[1:]}; it must be {wanted}")
    if not np.isfinite(values).all():
        row = np.argwhere(~np.isfinite(values))[0, 0]
        where = "" if points is None else f" at {format_point(points[row])}"
        raise ValueError(f"{what} is not finite{where}")


def check_mesh(field: ufl.core.expr.Expr, mesh: Mesh, what: str) -> None:
    """Refuse an expression that belongs to another mesh."""
    if any(domain is not mesh.ufl_domain() for domain in ufl.domain.extract_domains(field)):
        raise ValueError(f"{what} is defined on another mesh")


def cell_points(grid: LocalGrid, barycentric: Array, every: int = 1) -> Array:
    """Points in the owned cells, by weights of their vertices in DOLFINx's order."""
    weights = barycentric
    if grid.is_curved:
        weights = Basis.of(coordinate_element(grid.mesh)).values(barycentric)[..., 0]
    nodes = geometry_dofmap(grid.mesh)[: grid.num_cells : every, : weights.shape[1]]
    return (weights @ grid.mesh.geometry.x[nodes]).reshape(-1, 3)


def sample(grid: LocalGrid, field: Field, barycentric: Array, shapes: Shapes, what: str) -> Array:
    """A field at points of the owned cells, shape ``(cells, points, *shape)``.

    The first two axes have length one if the field does not vary along them.
    """
    mesh, cells = grid.mesh, np.arange(grid.num_cells, dtype=np.int32)
    lead = (len(cells), len(barycentric))
    expression = None
    if isinstance(field, ufl.core.expr.Expr) and not is_uniform(field):
        check_mesh(field, mesh, what)
        if not is_cellwise(field):
            expression = compiled(mesh, field, barycentric[:, 1:])

    with collective(grid.comm):
        if is_uniform(field):
            lead, values = (1, 1), as_numbers(field, what)[None]
        elif expression is not None:
            values = expression.eval(mesh, cells).reshape(lead[0] * lead[1], *field.ufl_shape)
        elif is_cellwise(field):
            lead, barycentric = (len(cells), 1), grid.cell.centroid
            dofs = field.function_space.dofmap.list[cells, 0]
            values = field.x.array.reshape(-1, *field.ufl_shape)[dofs]
        else:
            values = call(field, cell_points(grid, barycentric), shapes, what)
        located = not is_uniform(field) and not np.isfinite(values).all()
        check_values(values, cell_points(grid, barycentric) if located else None, shapes, what)
    return as_numbers(values, what).reshape(*lead, *values.shape[1:])


def vector_shapes(mesh: Mesh) -> list[tuple[int, ...]]:
    """Return the shapes that a vector field's value may have on a mesh."""
    return [(mesh.geometry.dim,)]


def inset(grid: LocalGrid, points: Array, part: float = INSET) -> Array:
    """Points moved a little into their cell, so that at an interface each cell has its own side."""
    rounding = 1000 * float(np.finfo(grid.mesh.geometry.x.dtype).eps)
    return points + max(part, rounding) * (grid.cell.centroid - points)


def ascending(grid: LocalGrid, samples: Array, points: Array) -> Array:
    """Reorder samples at symmetric points, shape (cells, points, ...), to ascending vertices."""
    if samples.shape[1] == 1:
        return samples
    places = places_in(points, in_dolfinx_frame(grid.cell, points))
    return samples[np.arange(grid.num_cells)[:, None], places[grid.orders[: grid.num_cells]]]


def point_values(
    grid: LocalGrid, field: Field, points: Array, what: str, shapes: Shapes | None = None
) -> Array:
    """Return a field at symmetric points of all cells: (cells, points) or (cells, points, 3).

    Its values have one of some shapes; by default they are the mesh's vectors.
    """
    values = sample(grid, field, points, shapes or vector_shapes(grid.mesh), what)
    values = ascending(grid, values, points)
    if shapes and len(shapes) > 1:  # a rank with no cells cannot tell
        shape = grid.comm.allreduce(values.shape[2:] if values.size else (), op=max)
        values = values.reshape(*values.shape[:2], *shape)
    if values.shape[2:] == (2,):
        values = np.pad(values, [(0, 0), (0, 0), (0, 1)])
    values = np.broadcast_to(values, (grid.num_cells, len(points), *values.shape[2:]))
    if global_any(grid.comm, np.iscomplexobj(values) and np.any(values.imag != 0)):
        return grid.cells.extend(values.astype(np.complex128))
    return grid.cells.extend(np.array(values.real, order="C"))


def corner_values(grid: LocalGrid, field: Field, what: str, shapes: Shapes | None = None) -> Array:
    """Return a field's linear fit in each cell at its vertices, shaped as `point_values`.

    Fitting inside cells never asks a discontinuous field for its value on an interface.
    """
    points = grid.cell.quadrature(2)[0]  # at which a linear fit is also a projection
    values, far = point_values(grid, field, points, what, shapes), points.min()
    if is_uniform(field) or is_cellwise(field):
        return values
    return (values - far * values.sum(axis=1, keepdims=True)) / (1 - len(points) * far)


def lumped_values(
    grid: LocalGrid, field: Field, points: Array, what: str, shapes: Shapes | None = None
) -> Array:
    """`point_values` at lumping points. A Function is read there, and anything else just inside."""
    is_sharp = isinstance(field, ufl.core.expr.Expr) and not extract_type(field, Conditional)
    points = points if is_sharp else inset(grid, points, 1e-12)
    return point_values(grid, field, points, what, shapes)
