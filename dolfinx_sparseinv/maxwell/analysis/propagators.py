"""Lossless time steps of ``d'' = -K H d`` from rest, summed with weights to filter some modes."""

import abc

import numpy as np

from ..._simd import LANES
from ..._types import Array
from ...grid.neighbours import Halo
from ...linalg.matrices import PETScStack, add_diagonal, apply, from_blocks, scale
from ...linalg.solver import Solver, factorisation
from ..operator import MaxwellOperator
from ..operator.cfl import cfl_limit
from ..operator.inverse_mass import InverseMass, add_scaled
from ..stepping.leapfrog import Leapfrog, width_for

#: Over the estimate of the highest eigenvalue.
_MARGIN = 1.03


class Propagator(abc.ABC):
    """A time step under which each mode turns by a known angle. Its methods are collective.

    Attributes:
        most_fields: How many fields it steps side by side.
    """

    most_fields: int

    @abc.abstractmethod
    def _leapfrog(self, width: int) -> Leapfrog:
        """Return the stepper for 1 or 4 fields."""

    @abc.abstractmethod
    def angles(self, frequencies: Array) -> Array:
        """Return the angles by which modes of these angular frequencies turn in a step."""

    def summed(self, fluxes: Array, weights: Array) -> Array:
        """Return the weighted sum of the steps from each column of owned unknowns."""
        result = np.empty_like(fluxes)
        for first in range(0, fluxes.shape[1], self.most_fields):
            columns = slice(first, first + self.most_fields)
            count = fluxes[:, columns].shape[1]
            leapfrog = self._leapfrog(width := width_for(count))
            leapfrog.start_from_rest(
                start := np.pad(fluxes[:, columns], [(0, 0), (0, width - count)])
            )
            sums = (weights[0] * start).ravel()
            for weight in weights[1:]:
                leapfrog.advance()
                add_scaled(weight, leapfrog.d, sums)
            result[:, columns] = sums.reshape(-1, width)[:, :count]
        return result


class ExplicitPropagator(Propagator):
    """Leapfrog, near its CFL limit.

    Attributes:
        top: A little above the highest squared angular frequency.
    """

    most_fields = LANES

    def __init__(self, operator: MaxwellOperator) -> None:
        self._operator = operator
        self.top = _MARGIN * (2 / cfl_limit(operator, tolerance=1e-3)) ** 2

    def cover(self, eigenvalue: float) -> None:
        """Shorten the step, should the estimate have missed the mode of this eigenvalue."""
        if eigenvalue > self.top:
            self.top = _MARGIN * eigenvalue

    def _leapfrog(self, width: int) -> Leapfrog:
        leapfrog = Leapfrog(self._operator.lossless_inverse(width), 2 / np.sqrt(self.top))
        leapfrog.forces.append(self._operator.stiffness.product(width))
        return leapfrog

    def angles(self, frequencies: Array) -> Array:
        """Return the angles of a step, which reach half a turn at the limit."""
        return 2 * np.arcsin((frequencies / np.sqrt(self.top)).clip(0, 1))


class _Resolvent(InverseMass):
    """``K H (K H + frequency^2)^-1``, by a factorisation, in the place of leapfrog's ``H``."""

    def __init__(self, operator: MaxwellOperator, frequency: float, keep: PETScStack) -> None:
        comm, owned = operator.grid.comm, operator.halo.num_owned
        super().__init__(Halo(comm, owned, np.empty(0, dtype=np.int64)), 1, owned)
        self._operator, self._frequency = operator, frequency
        cells, self._is_free = np.arange(operator.grid.num_cells), operator.inverse_diagonal() > 0
        factors = operator.stiffness.factors(cells) / frequency
        rows = np.arange(factors[..., 0].size).reshape(factors.shape[:2])
        columns = operator.global_unknowns(cells)
        curl = keep(from_blocks(comm, (rows.size, owned), rows, columns, factors))
        shifted = keep(scale(curl, columns=self._is_free).transposeMatMult(curl))
        self._mass = operator.mass_matrix()
        if self._mass is None:
            shifted = keep(shifted.matMult(keep(operator.matrix(operator.blocks))))
            add_diagonal(shifted, np.ones(owned))
        else:
            shifted.axpy(1.0, scale(keep(self._mass), self._is_free, self._is_free))
            add_diagonal(shifted, np.where(self._is_free, 0.0, 1.0))
        self._solver = keep(Solver(comm, factorisation("lu" if self._mass is None else "cholesky")))
        self._solver.ksp.setOperators(shifted)

    def _solve(self, d: Array) -> Array:
        solution = self._solver.solve(np.where(self._is_free, d, 0.0))
        return solution if self._mass is None else apply(self._mass, solution)

    def apply(self, d: Array, e: Array, values: Array, step: float, a: Array) -> None:
        operator, x = self._operator, self._solve(d)
        force = operator.apply_stiffness(operator.apply_inverse_mass(x)) / self._frequency**2
        # The assembled K gives static fields some stiffness by rounding, unlike the operator's.
        e[:] = d - x - self._solve(d - x - force)
        add_scaled(step, e, a)


class ImplicitPropagator(Propagator):
    """The trapezoidal rule, whose step no small cell shortens.

    It is leapfrog with a step of 2, a stiffness of 1, and a `_Resolvent` for the inverse mass.

    Args:
        operator: The discretisation.
        frequency: The angular one that turns by a quarter in each step.
        keep: Takes the PETSc objects.
    """

    most_fields = 1

    def __init__(self, operator: MaxwellOperator, frequency: float, keep: PETScStack) -> None:
        self._frequency, self._resolvent = frequency, _Resolvent(operator, frequency, keep)

    def _leapfrog(self, width: int) -> Leapfrog:
        leapfrog = Leapfrog(self._resolvent, 2.0)
        leapfrog.forces.append(lambda a, d: add_scaled(1.0, a, d))
        return leapfrog

    def angles(self, frequencies: Array) -> Array:
        """Return the angles of a step, which are always less than half a turn."""
        return 2 * np.arctan(frequencies.clip(0) / self._frequency)
