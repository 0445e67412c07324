"""Deflation of a circuit's floating subdomains, as a change of its unknowns."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..._collective import global_any, global_sum, sum_by
from ..._types import Array
from ...grid.neighbours import fetch
from ...linalg.matrices import (
    PETScStack,
    add_diagonal,
    apply,
    diagonal,
    from_rows,
    magnitudes,
    row_by_row,
)
from ...linalg.shell import symmetric_operator
from ...linalg.solver import Solver
from ..model.circuit import Circuit, Iterate, RightHandSide
from ..model.contrast import LEAKAGE
from .islands import Islands

_EPSILON = float(np.finfo(np.float64).eps)

#: Currents into an island that cancel to this part of their size were meant to cancel.
_CANCELLED = 1e-13

#: Currents below this part of the first imbalance are zero, which no round would reach.
_NEGLIGIBLE = 1e-130

_MOST_ROUNDS = 40


class DeflatedCurrents(NamedTuple):
    """The currents that a `Deflation` knows to more digits than its iterate does.

    Attributes:
        currents: Through each boundary; NaN where the sum over its sides is as good.
        leakage: Currents below this are due to the stand-in for perfect insulators.
        span: The largest drop that drives them.
    """

    currents: Array
    leakage: float
    span: float


class Deflation:
    """Each potential as the constants of the islands around it, plus a deviation.

    The drops of an island's constant are formed in whole numbers, so they vanish exactly inside it.
    No conductance is then added to one that would swallow it, and no drop is the difference of two
    potentials that agree in all their digits.

    Args:
        circuit: The system in plain potentials.
        negligible: Branches weaker than this stand in for perfect insulators.
        keep: Takes the PETSc objects.

    Attributes:
        constants: Whether each unknown is that of an island.
        diagonal: About that of the system.
    """

    def __init__(self, circuit: Circuit, negligible: float, keep: PETScStack) -> None:
        self._comm = comm = circuit.conductance.comm.tompi4py()
        self._islands = islands = Islands(comm, circuit)
        self._representatives = islands.representatives[: circuit.num_nodes]
        self.constants = self._representatives[:, 0] < 0
        self._sums = keep(from_rows(comm, circuit.num_nodes, self._representatives, 1.0))
        ends = islands.at_ends(islands.representatives, -1)
        ends[(ends[:, 0] == ends[:, 1])[:, None].repeat(2, axis=1)] = -1
        signs = np.repeat([1.0, -1.0], ends.shape[2])
        self._drops = keep(from_rows(comm, circuit.num_nodes, ends.reshape(-1, len(signs)), signs))
        self._conductance, self._assemble = circuit.conductance, circuit.assemble
        self._drop_sizes = keep(magnitudes(self._drops))
        with PETScStack() as temporary:
            self._conductance_sizes = keep(magnitudes(temporary(circuit.assemble())))

        # Unknowns of nodes in electrodes, and the constants of bodies that no Potential reaches.
        self._idle = self._gather(np.ones(len(ends))) == 0
        self.diagonal = self._gather(diagonal(circuit.conductance)) + self._idle
        self._live = circuit.ends[:, 0] != circuit.ends[:, 1]
        self._insulating = (circuit.strengths < negligible) & self._live
        self._cut_off = (self._gather(1.0 * ~self._insulating) == 0) & ~self._idle
        self._territories = islands.territories()

    def matrix(self) -> PETSc.Mat:
        """Return the system in the new unknowns, assembled. The caller destroys it."""
        with PETScStack() as keep:  # a product holds on to its factors
            matrix = keep(keep(self._assemble()).ptap(self._drops)).duplicate(copy=True)
        add_diagonal(matrix, self._idle * 1.0)
        return row_by_row(matrix)

    def operator(self) -> PETSc.Mat:
        """Return the system in the new unknowns, matrix-free. The caller destroys it."""
        drops, conductance, idle = self._drops, self._conductance, self._idle

        def action(x: PETSc.Vec, y: PETSc.Vec) -> None:
            currents = apply(conductance, apply(drops, x.array_r))
            y.array_w[:] = apply(drops, currents, transpose=True) + idle * x.array_r

        return symmetric_operator(self._comm, action, self.diagonal)

    def _gather(self, values: Array) -> Array:
        """Sum a value of the branches for each unknown, over those in which it causes a drop."""
        return apply(self._drop_sizes, values, transpose=True)

    def solve(
        self, iterate: Iterate, solver: Solver, tolerance: float, passes: int = 1
    ) -> DeflatedCurrents:
        """Correct a new iterate until its currents balance.

        Args:
            iterate: One with zero potentials.
            solver: Set up with `matrix` or `operator`.
            tolerance: How well the currents into a part that insulators cut off must cancel.
            passes: A second one removes the rounding of large currents that the first cancels.
        """
        rhs, owned = iterate.right_hand_side(), len(self._representatives)
        potentials = self._islands.inherit(rhs.held[:, None], 0.0)[:owned]
        iterate.correct(potentials)
        iterate.residual_and_scale()
        load, load_sizes = self._load(rhs, tolerance)
        solver.iterations = 0
        for _ in range(passes):
            unknowns, currents = self._solve(solver, load, iterate.currents())
            for (
                representatives
            ) in self._representatives.T:  # one level at a time, or the sum would round
                part = fetch(self._comm, unknowns, np.maximum(representatives, 0)) * (
                    representatives >= 0
                )
                iterate.correct(part)
                potentials = potentials + part
            iterate.residual_and_scale()
        self._check_load(load, load_sizes, potentials)
        leakage = LEAKAGE * global_sum(self._comm, np.abs(currents[self._insulating]).sum())
        largest = max(np.abs(potentials).max(initial=0), np.abs(rhs.held).max(initial=0))
        span = 2 * self._comm.allreduce(largest, op=max)
        return DeflatedCurrents(
            self._boundary_currents(rhs, currents)[:-1], float(leakage), float(span)
        )

    def _load(self, rhs: RightHandSide, tolerance: float) -> tuple[Array, Array]:
        """Return the net current into each island and node, and the size of its terms."""
        load = apply(self._sums, rhs.load, transpose=True)
        sizes = apply(self._sums, np.abs(rhs.load), transpose=True)
        excess = np.abs(load[self._cut_off & (np.abs(load) > tolerance * sizes)])
        if global_any(self._comm, len(excess)):
            raise ValueError(
                f"a current of {self._comm.allreduce(excess.max(initial=0), op=max):.6g} is fed "
                "into a part that cells of zero conductivity cut off from every Potential"
            )
        load[self._cut_off | self._idle | (np.abs(load) <= _CANCELLED * sizes)] = 0
        return load, sizes

    def _check_load(self, load: Array, sizes: Array, potentials: Array) -> None:
        """Refuse currents whose rounding would move the potential of an island."""
        shifts = _EPSILON * sizes * (load != 0) / self.diagonal
        counts = apply(self._sums, np.ones(len(load)), transpose=True)
        amounts = apply(self._sums, np.abs(potentials), transpose=True)
        if global_any(self._comm, self.constants & (shifts * counts > 1e-7 * amounts)):
            raise RuntimeError(
                "the currents into a well-insulated conductor cancel so nearly that their "
                "rounding decides its potential; double precision cannot resolve this contrast"
            )

    def _solve(self, solver: Solver, load: Array, start: Array) -> tuple[Array, Array]:
        """Return the unknowns and the branch currents, once each row's residual is small.

        A solve resolves only the strongest of the currents that are out of balance. So each round
        leaves out what has settled, and the next level of them becomes the strongest.
        """
        comm, unknowns = self._comm, np.zeros(len(load))
        rtol = solver.ksp.getTolerances()[0]
        iterations, floor = solver.iterations, 0.0
        for _ in range(_MOST_ROUNDS):
            currents = start + apply(self._conductance, apply(self._drops, unknowns))
            residual = load - apply(self._drops, currents, transpose=True)
            terms = apply(self._conductance_sizes, apply(self._drop_sizes, np.abs(unknowns)))
            rounding = _EPSILON * (np.abs(start) + terms)
            allowed = self._gather(rtol / 100 * np.abs(currents) + 100 * rounding) + floor
            if global_any(comm, ~np.isfinite(residual + allowed)):
                raise RuntimeError("the solve overflows double precision; rescale its units")
            wrong = np.abs(residual) > allowed
            if not global_any(comm, wrong):
                solver.iterations = iterations
                return unknowns, currents
            # A tenth, so that rounding never takes what has settled out of balance again.
            residual[np.abs(residual) <= allowed / 10] = 0
            size = comm.allreduce(np.abs(residual).max(initial=0), op=max)
            floor = floor or _NEGLIGIBLE * size
            gain = comm.allreduce((allowed[wrong] / np.abs(residual[wrong])).min(initial=1), op=min)
            unknowns += size * solver.solve(residual / size, gain / 1000)
            iterations += solver.iterations
        raise RuntimeError(
            f"the linear solver did not converge: after {_MOST_ROUNDS} rounds the currents in the "
            "poorest conductors are still out of balance"
        )

    def _boundary_currents(self, rhs: RightHandSide, currents: Array) -> Array:
        """Return each electrode's current as that out of all it anchors; NaN unless that is better.

        An electrode on a conductor may see large currents go in and out, and pass on only a leak.
        """
        count = len(rhs.fed)
        owners, ends = self._territories

        def by_boundary(labels: Array, values: Array) -> Array:
            return global_sum(self._comm, sum_by(labels + 1, values, count + 1)[1:])

        crossing = ends[:, 0] != ends[:, 1]
        outflow = currents[crossing, None] * np.array([1.0, -1.0])
        fed = by_boundary(owners, rhs.load) + global_sum(self._comm, rhs.fed)
        fed[np.abs(fed) <= _CANCELLED * by_boundary(owners, np.abs(rhs.load))] = 0
        own = self._islands.at_ends(np.full(self._islands.halo.size, -1), ends)
        own_terms = by_boundary(own, np.abs(currents).repeat(2))
        better = 100 * by_boundary(ends[crossing], np.abs(outflow)) < own_terms
        return np.where(better, by_boundary(ends[crossing], outflow) - fed, np.nan)
