"""Whether the mesh can see a source, which is known only at a few points of each cell."""

import numpy as np
import ufl
from ufl.corealg.traversal import unique_pre_traversal

from .._collective import total, warn
from .._types import Array, Field
from ..grid.stars import Stars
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


def warn_if_narrow(stars: Stars, field: Field, means: Array, what: str) -> bool:
    """Warn if another rule finds other means in the owned cells. Returns whether either saw any."""
    points, weights = stars.cell.quadrature(3)
    try:
        shapes = sampling.vector_shapes(stars.mesh) if means.ndim > 1 else [()]
        samples = sampling.sample(stars, field, points, shapes, what)
    except ValueError:  # it has a pole at one of these points, which the solvers never read
        return True
    means = means[..., : samples.shape[-1]] if means.ndim > 1 else means
    both = np.abs([means, np.einsum("q,cq...->c...", weights, samples)])
    sizes = np.einsum("c,rc...->r...", stars.volumes[: stars.num_cells], both)
    used, other = total(stars.comm, sizes.reshape(2, -1).sum(axis=1))
    return compare_rules(used, other, what)


def compare_rules(used: float, other: float, what: str) -> bool:
    """Warn if two integrals of a field's size disagree. Returns whether either is not zero."""
    if abs(used - other) > _MOST_MISMATCH * max(used, other):
        warn(
            f"{what} is too narrow for the mesh to see: the integral of its size is {used:.3g} "
            f"by one quadrature rule and {other:.3g} by another; {_ADVICE}"
        )
    return bool(used or other)


def check_resolution(stars: Stars, field: Field, means: Array, what: str) -> None:
    """Warn of a steady field that the mesh sees badly, or not at all."""
    if may_be_narrow(field) and not warn_if_narrow(stars, field, means, what):
        warn_of_zero(what)
