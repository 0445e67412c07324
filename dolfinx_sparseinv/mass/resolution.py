"""Whether the mesh can see a source, which is known only at a few points of each cell."""

from mpi4py import MPI

import numpy as np
import ufl
from ufl.corealg.traversal import unique_pre_traversal

from .._collective import global_sum, warn
from .._types import Array, Field
from ..grid.local import LocalGrid
from . import sampling

#: What lets a UFL expression vary within much less than a cell.
_SHARP = (
    ufl.classes.Conditional,
    ufl.classes.Exp,
    ufl.classes.MaxValue,
    ufl.classes.MinValue,
    ufl.classes.Tanh,
)

#: How far two quadrature rules may disagree.
_MOST_MISMATCH = 0.1

_ADVICE = "refine the mesh there, or give it as a DG0 Function on the cells that carry it"


def may_be_narrow(field: Field) -> bool:
    """Whether a field can have features that no cell's size limits."""
    if isinstance(field, ufl.core.expr.Expr):
        parts = list(unique_pre_traversal(field))
        return any(isinstance(part, _SHARP) for part in parts) and any(
            isinstance(part, ufl.SpatialCoordinate) for part in parts
        )
    return callable(field)


def warn_of_zero(what: str) -> None:
    """Say that no sample has found a field."""
    warn(f"{what} is zero wherever the mesh samples it; if it is narrower than a cell, {_ADVICE}")


def warn_if_narrow(grid: LocalGrid, field: Field, means: Array, what: str) -> bool:
    """Warn if another rule finds other means in the owned cells. Returns whether either saw any."""
    points, weights = grid.cell.quadrature(6)
    try:
        shapes = sampling.vector_shapes(grid.mesh) if means.ndim > 1 else [()]
        samples = sampling.sample(grid, field, points, shapes, what)
    except ValueError:  # it has a pole at one of these points, which the solvers never read
        return True
    means = means[..., : samples.shape[-1]] if means.ndim > 1 else means
    weights = np.broadcast_to(weights, (grid.num_cells, len(points)))
    if grid.revolution and means.ndim == 1:
        weights = weights * grid.revolution.at(points, slice(grid.num_cells))
        weights /= weights.sum(axis=1, keepdims=True)
    both = np.abs([means, np.einsum("cq,cq...->c...", weights, samples)])
    sizes = both.sum(axis=2) if both.ndim > 2 else both
    return compare_rules(grid.comm, sizes * grid.measures[: grid.num_cells], what)


def compare_rules(comm: MPI.Comm, sizes: Array, what: str) -> bool:
    """Warn if two rules disagree on a field's size. Returns whether either has seen any.

    Args:
        comm: The communicator.
        sizes: By the rule in use and by another, the size of the integral on each owned entity.
        what: The field's name.
    """
    # Errors of both signs may cancel by chance, but their squares cannot.
    used, other, squares = global_sum(
        comm, np.append(sizes.sum(axis=1), np.sum(np.diff(sizes, axis=0) ** 2))
    )
    if max(abs(used - other), np.sqrt(squares)) > _MOST_MISMATCH * max(used, other):
        warn(
            f"{what} is too narrow for the mesh to see: the integral of its size is {used:.3g} "
            f"by one quadrature rule and {other:.3g} by another; {_ADVICE}"
        )
    return bool(used or other)


def check_resolution(grid: LocalGrid, field: Field, means: Array, what: str) -> None:
    """Warn of a steady field that the mesh sees badly, or not at all."""
    if may_be_narrow(field) and not warn_if_narrow(grid, field, means, what):
        warn_of_zero(what)
