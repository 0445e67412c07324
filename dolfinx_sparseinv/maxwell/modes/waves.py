"""Lossless time steps of ``d'' = -K H d`` from rest, summed with weights."""

import abc

import numpy as np

from ..._jit import streaming_kernel
from ..._simd import aligned_zeros
from ..._types import Array
from ...linalg.matrices import PETScStack, add_diagonal, apply, from_blocks, scale
from ...linalg.solver import Solver, factorisation
from ..limit import step_limit
from ..schemes import Cavity

#: Over the estimate of the highest eigenvalue.
_MARGIN = 1.03


@streaming_kernel
def _advance(force: Array, step: float, weight: float, rate: Array, d: Array, sums: Array) -> None:
    for i in range(len(d)):
        rate[i] -= step * force[i]
        d[i] += rate[i]
        sums[i] += weight * d[i]


class Wave(abc.ABC):
    """A step ``d_next - 2 d + d_previous = -4 force(d) / top``."""

    lanes: int
    top: float

    @abc.abstractmethod
    def force(self, d: Array) -> Array:
        """On as many columns as there are `lanes`."""

    @abc.abstractmethod
    def angles(self, frequencies: Array) -> Array:
        """By which modes of these angular frequencies turn in a step."""

    def summed(self, fluxes: Array, weights: Array) -> Array:
        """The weighted sum of the steps from each column."""
        result = np.empty_like(fluxes)
        for first in range(0, fluxes.shape[1], self.lanes):
            part = fluxes[:, first : first + self.lanes]
            d = aligned_zeros(len(part), self.lanes)
            d[:, : part.shape[1]] = part
            rate, sums, step = np.zeros(d.size), weights[0] * d, 2 / self.top
            for weight in weights[1:]:
                _advance(self.force(d).ravel(), step, weight, rate, d.ravel(), sums.ravel())
                step = 4 / self.top
            result[:, first : first + self.lanes] = sums[:, : part.shape[1]]
        return result


class Explicit(Wave):
    """Leapfrog, near its longest step."""

    def __init__(self, cavity: Cavity) -> None:
        self._cavity, self.lanes = cavity, cavity.lanes
        self.top = _MARGIN * (2 / step_limit(cavity, tolerance=1e-3)) ** 2

    def cover(self, eigenvalue: float) -> None:
        """Shorten the step, should the estimate have missed the highest mode."""
        if eigenvalue > self.top:
            self.top = _MARGIN * eigenvalue

    def force(self, d: Array) -> Array:
        """``K H d``."""
        return self._cavity.operator_times(d)

    def angles(self, frequencies: Array) -> Array:
        """Half a turn at the limit."""
        return 2 * np.arcsin((frequencies / np.sqrt(self.top)).clip(0, 1))


class Implicit(Wave):
    """The trapezoidal rule, by a factorisation, whose step no small cell shortens.

    Args:
        cavity: The discretisation.
        frequency: The angular one that turns by a quarter in each step.
        keep: Takes the PETSc objects.
    """

    lanes, top = 1, 1.0

    def __init__(self, cavity: Cavity, frequency: float, keep: PETScStack) -> None:
        self._cavity, self._frequency = cavity, frequency
        comm, owned = cavity.grid.comm, cavity.halo.num_owned
        cells, self._free = np.arange(cavity.grid.num_cells), cavity.inverse_diagonal() > 0
        factors = cavity.factors(cells) / frequency
        rows = np.arange(factors[..., 0].size).reshape(factors.shape[:2])
        curl = keep(from_blocks(comm, (rows.size, owned), rows, cavity.columns(cells), factors))
        shifted = keep(scale(curl, columns=self._free).transposeMatMult(curl))
        self._mass = cavity.mass_matrix()
        if self._mass is None:
            shifted = keep(shifted.matMult(keep(cavity.matrix(cavity.blocks))))
            add_diagonal(shifted, np.ones(owned))
        else:
            shifted.axpy(1.0, scale(keep(self._mass), self._free, self._free))
            add_diagonal(shifted, 1.0 * ~self._free)
        self._solver = keep(Solver(comm, factorisation("lu" if self._mass is None else "cholesky")))
        self._solver.ksp.setOperators(shifted)

    def _resolve(self, d: Array) -> Array:
        solution = self._solver.solve(d * self._free)
        return solution if self._mass is None else apply(self._mass, solution)

    def force(self, d: Array) -> Array:
        """``K H (K H + frequency^2)^-1 d``."""
        cavity, x = self._cavity, self._resolve(d[:, 0])
        force = cavity.stiffness_times(cavity.inverse_times(x)) / self._frequency**2
        # The assembled K gives statics a little stiffness, by rounding; the cavity's does not.
        return (d[:, 0] - x - self._resolve(d[:, 0] - x - force))[:, None]

    def angles(self, frequencies: Array) -> Array:
        """Always less than half a turn."""
        return 2 * np.arctan(frequencies.clip(0) / self._frequency)
