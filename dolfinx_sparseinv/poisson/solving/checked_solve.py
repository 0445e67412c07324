"""A plain solve at a moderate contrast, and the test of whether it has been enough."""

import numpy as np

from ..._collective import global_sum
from ..._types import Array
from ...linalg.matrices import apply, diagonal
from ...linalg.solver import Solver
from ..loads.excitation import Excitation
from .formulation import CircuitFormulation, LocalSolution

#: The relative error of a current or a potential that passes, over ``ksp_rtol``.
_MOST_LOSS = 1e5

#: The most that a second round is asked to gain, which the rounding of the first one limits.
_MOST_GAIN = 1e4


#: Where a reaction makes the field decay, errors are relative to this part of its largest values.
_DECAYED = 1e-3


def _excess(
    solver: Solver,
    formulation: CircuitFormulation,
    local: LocalSolution,
    potentials: Array,
    residual: Array,
) -> float:
    """Return the worst error of an electrode's current or of a potential, over its tolerance."""
    boundary, matrix = formulation.boundary, solver.ksp.getOperators()[0]
    comm, tolerance = boundary.grid.comm, _MOST_LOSS * solver.ksp.getTolerances()[0]
    held = boundary.totals(1.0 * boundary.potential) > 0
    least = np.abs(boundary.totals(local.side_currents)[held]).min(initial=np.inf)
    # Where the potential is zero, the second term is about that of the next nodes. Uneven weights
    # keep those from cancelling.
    uneven = np.abs(potentials) * (np.arange(len(potentials)) * 0.618034 % 1)
    sizes = np.abs(potentials) + np.abs(apply(matrix, uneven)) / diagonal(matrix)
    if (reaction_sums := formulation.reaction_sums()) is not None:
        sizes += _DECAYED * comm.allreduce(sizes.max(initial=0), op=max)
        absorbed = reaction_sums[: len(local.potential)] @ np.abs(local.potential).mean(axis=1)
        least += _DECAYED * global_sum(comm, absorbed)
    errors = np.abs(solver.estimate(residual))[sizes > 0] / sizes[sizes > 0]
    # No electrode's current can be off by more than all that is left over.
    lost = global_sum(comm, np.abs(residual).sum())
    of_currents = lost and (lost / least if least else np.inf)
    return max(2 * comm.allreduce(errors.max(initial=0), op=max), of_currents) / tolerance


def solve_and_check(
    formulation: CircuitFormulation, excitation: Excitation, solver: Solver
) -> LocalSolution | None:
    """Return the solution without deflation if even its small numbers are accurate, else None."""
    iterate, first = formulation.first_iterate(excitation)
    potentials, residual = solver.solve_and_refine(iterate.residual_and_scale, iterate.correct)
    potentials += first
    local = formulation.local_solution(excitation, iterate)
    excess = _excess(solver, formulation, local, potentials, residual)
    if 1 < excess < _MOST_GAIN:
        iterations = solver.iterations
        iterate.correct(step := solver.solve(residual, 0.05 / excess))
        solver.iterations += iterations
        residual = iterate.residual_and_scale()[0]
        local = formulation.local_solution(excitation, iterate)
        excess = _excess(solver, formulation, local, potentials + step, residual)
    return local if excess <= 1 else None
