"""The rules that fix the order, the polarisation and the sign of a port's modes.

Each mode is the one nearest to a simple pattern. The patterns follow from the coordinates alone,
so they are the same on any ranks, and on the two ends of a straight guide.
"""

import numpy as np

from ..._collective import global_sum
from ..._types import Array
from ...grid.plane import UNSYMMETRIC
from .cross_section import Conductors, CrossSection

#: A pattern counts if a mode has this much of it.
_ENOUGH = 0.1

#: Outlines that differ by less than this part are equally long.
_SAME_LENGTH = 0.03

#: The highest degree of a polynomial pattern.
_DEGREE = 8


def groups_of(values: Array, tolerance: float) -> list[Array]:
    """Return the indices of ascending values, split where they step by more than this part."""
    steps = np.flatnonzero(np.diff(values) > tolerance * values[1:]) + 1
    return np.split(np.arange(len(values)), steps) if len(values) else []


def _without(vectors: Array, unit: Array) -> Array:
    return vectors - np.outer(vectors @ unit, unit)


def axes_of(normal: Array, candidates: Array) -> Array:
    """Return orthonormal rows in a plane, from the first candidates that lie well within it."""
    axes, rest = [], _without(candidates, normal)
    while len(usable := np.flatnonzero(np.linalg.norm(rest, axis=1) > 0.5)):
        axes.append(rest[usable[0]] / np.linalg.norm(rest[usable[0]]))
        rest = _without(rest, axes[-1])
    return np.array(axes)


def voltage_patterns(conductors: Conductors) -> Array:
    """Return rows of the conductors' potentials: each at 1 in turn, the shortest outline first.

    Equally long ones come all together first, and then in the order of their positions.
    """
    order, patterns = np.argsort(conductors.outlines), []
    for group in groups_of(conductors.outlines[order], _SAME_LENGTH):
        members = order[group][np.argsort(conductors.centres[order[group]] @ UNSYMMETRIC)]
        alone = np.eye(len(order))[members]
        patterns += [alone.sum(axis=0), *alone]
    return np.array([each for each in patterns if not each.all()])


def nearest_in_any_group(patterns: Array, groups: list[Array]) -> Array:
    """Return orthonormal rows, each within one group, and each as near to a pattern as it can be.

    Args:
        patterns: Rows of coefficients on orthonormal modes.
        groups: The indices of those modes that may be mixed.
    """
    rest, chosen = patterns / np.linalg.norm(patterns, axis=1, keepdims=True), []
    masks = np.array([np.isin(np.arange(patterns.shape[1]), group) for group in groups])
    for _ in range(patterns.shape[1]):
        sizes = np.linalg.norm(rest, axis=1)
        parts = rest[np.argmax(sizes > _ENOUGH * sizes.max())] * masks
        best = parts[np.linalg.norm(parts, axis=1).argmax()]
        chosen.append(best / np.linalg.norm(best))
        rest = _without(rest, chosen[-1])
    return np.array(chosen)


def nearest_to_polynomials(section: CrossSection, axes: Array, fields: Array) -> Array:
    """Return the orthonormal rows that combine modes of one cut-off into the ones to use.

    The patterns are a uniform field along the first axis, one along the second, and then those
    times ever higher powers of the coordinates.
    """
    coordinates = np.pad(section.x @ axes.T / section.size, [(0, 0), (0, 0), (0, 2 - len(axes))])
    powers = np.array([(n - k, k) for n in range(_DEGREE + 1) for k in range(n + 1)])
    monomials = (coordinates[:, :, None] ** powers).prod(axis=3)
    norms = np.sqrt(section.integral(monomials**2)).clip(min=1e-300)
    moments = np.einsum("fq,fqp,mfqa->pam", section.areas, monomials / norms, fields @ axes.T)
    rest, chosen = global_sum(section.comm, moments).reshape(-1, len(fields)), []
    for _ in fields:
        sizes = np.linalg.norm(rest, axis=1)
        first = np.argmax(sizes > _ENOUGH * sizes.max())
        chosen.append(rest[first] / sizes[first])
        rest = _without(rest, chosen[-1])
    return np.array(chosen)
