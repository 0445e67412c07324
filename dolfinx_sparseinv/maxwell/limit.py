"""The longest stable step."""

from collections.abc import Callable

import numpy as np

from .._collective import global_sum
from .._types import Array
from ..linalg.eigen import dominant
from .schemes.protocol import Cavity


def step_limit(
    cavity: Cavity, stiffness: Callable[[Array], Array] | None = None, tolerance: float = 1e-7
) -> float:
    """Two over the highest angular frequency, of the cavity's stiffness or of another."""
    comm, stiffness = cavity.grid.comm, stiffness or cavity.stiffness_times
    roots = np.sqrt(cavity.inverse_diagonal())  # scaled by these, the operator is nearly symmetric
    inverse_roots = np.divide(1, roots, out=np.zeros_like(roots), where=roots > 0)

    def action(x: Array) -> Array:
        return roots * stiffness(cavity.inverse_times(x * inverse_roots))

    start = action(np.random.default_rng(comm.rank).standard_normal(len(roots)))
    # SLEPc has absolute thresholds, so hand it an operator of about unit size.
    size = np.sqrt(global_sum(comm, start @ start) / global_sum(comm, len(start)))
    d = dominant(comm, lambda x: action(x) / size, start / size, tolerance) * inverse_roots
    e = cavity.inverse_times(d)  # the Rayleigh quotient doubles the digits
    energies = global_sum(comm, np.array([e @ d, e @ stiffness(e)]))
    return float(2 * np.sqrt(energies[0] / energies[1]))
