"""The CFL limit: the longest stable step of leapfrog."""

from collections.abc import Callable

import numpy as np

from ..._collective import global_sum
from ..._types import Array
from ...linalg.eigen import dominant
from .base import MaxwellOperator


def cfl_limit(
    operator: MaxwellOperator,
    stiffness: Callable[[Array], Array] | None = None,
    tolerance: float = 1e-7,
) -> float:
    """Return two over the highest angular frequency. Collective.

    Args:
        operator: The discretisation.
        stiffness: A product on the owned unknowns that replaces the operator's ``K``.
        tolerance: Of the eigenvector's residual. The limit has about twice as many digits.
    """
    comm, stiffness = operator.grid.comm, stiffness or operator.apply_stiffness
    roots = np.sqrt(operator.inverse_diagonal())  # scaled by these, K H is nearly symmetric
    inverse_roots = np.divide(1, roots, out=np.zeros_like(roots), where=roots > 0)

    def action(x: Array) -> Array:
        return roots * stiffness(operator.apply_inverse_mass(x * inverse_roots))

    start = action(np.random.default_rng(comm.rank).standard_normal(len(roots)))
    # SLEPc has absolute thresholds, so hand it an operator of about unit size.
    size = np.sqrt(global_sum(comm, start @ start) / global_sum(comm, len(start)))
    d = dominant(comm, lambda x: action(x) / size, start / size, tolerance) * inverse_roots
    e = operator.apply_inverse_mass(d)  # the Rayleigh quotient doubles the digits
    electric, magnetic = global_sum(comm, np.array([e @ d, e @ stiffness(e)]))
    return float(2 * np.sqrt(electric / magnetic))
