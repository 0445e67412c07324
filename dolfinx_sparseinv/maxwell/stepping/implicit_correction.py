"""A locally implicit correction of leapfrog, for the stiffest modes of a few bad cells.

Adding ``dt^2 U^T g U`` to the mass, with ``g >= 1/4``, takes the stiffness ``U^T U`` out of the
step's limit. The scheme is still leapfrog, so it conserves an energy and is of second order. By
Woodbury's identity the new inverse is ``H - dt^2 H U^T q U H``, where ``q = g / (1 + G g)`` and
``G = dt^2 U H U^T`` is small. Usually we choose ``g`` so that ``q`` is a polynomial in ``G``.
"""

import itertools

import numpy as np
from numpy.polynomial import Chebyshev
from petsc4py import PETSc

from ..._types import Array
from ...grid.neighbours import cached_comm
from ...linalg.matrices import PETScStack, add_diagonal
from ...linalg.rows import SharedRows
from ...linalg.solver import Solver, factorisation
from ...mass.block_sum import BlockSum
from ..operator.base import MaxwellOperator
from .stiff_modes import StiffModes

#: The ``g`` that the polynomial aims at. It falls short of it by a ripple.
_AIM = 0.4

#: Up to this eigenvalue of ``G``, the polynomial has at most 25 terms.
_WIDEST = 500.0


def _polynomials(top: float) -> tuple[Chebyshev, Chebyshev]:
    """Return the polynomials ``q`` and ``g``, for a ``G`` with no eigenvalue above ``top``."""
    domain = [0, max(top, 8.0)]
    x = Chebyshev.identity(domain)
    for degree in itertools.count(2):
        ripple = 1 - (-1) ** degree * Chebyshev.basis(degree, domain)
        q = (1 - (1 - ripple / ripple(-1 / _AIM)) // (1 + _AIM * x)) // x
        points = q.linspace(20 * degree)[0]
        if np.all(q(points) >= 0.2501 * (1 - points * q(points))):
            break
    return q, Chebyshev.interpolate(lambda x: q(x) / (1 - x * q(x)), 20 * degree, domain)


class _Polynomial:
    """Applies ``q(G)`` and ``g(G)`` to vectors by products with ``G``, which it overwrites."""

    def __init__(self, G: PETSc.Mat, top: float) -> None:
        self._q, self._g = _polynomials(top)
        # Twice G as the Chebyshev polynomials see it, with its eigenvalues between -1 and 1.
        G.scale(4 / self._q.domain[1])
        add_diagonal(G, np.full(G.getLocalSize()[0], -2.0))
        self._doubled = SharedRows(G)

    def _series(self, polynomial: Chebyshev, z: Array) -> Array:
        """Return a Chebyshev series in ``G`` times a vector, by Clenshaw's recurrence."""
        *others, last = np.multiply.outer(polynomial.coef, z)
        later, now = 0 * z, last
        for term in others[:0:-1]:
            later, now = now, self._doubled @ now + (term - later)
        return self._doubled @ now / 2 + (others[0] - later)

    def q(self, z: Array) -> Array:
        return self._series(self._q, z)

    def g(self, z: Array) -> Array:
        return self._series(self._g, z)


class _Factorised:
    """Applies a constant ``g`` and its ``q``, for slivers too thin for a short polynomial."""

    def __init__(self, G: PETSc.Mat, keep: PETScStack) -> None:
        add_diagonal(G, np.full(G.getLocalSize()[0], 1 / _AIM))
        self._solver = keep(Solver(cached_comm(G.comm.tompi4py()), factorisation("cholesky")))
        self._solver.ksp.setOperators(G)
        self._given, self._found = map(keep, G.createVecs())
        self._solver.solve(np.ones(G.getLocalSize()[0]))  # to factorise under its options

    def q(self, z: Array) -> Array:
        self._given.array_w[:] = z
        self._solver.ksp.getPC().apply(self._given, self._found)
        return self._found.array_r.real.copy()

    def g(self, z: Array) -> Array:
        return _AIM * z


class ImplicitCorrection:
    """The mass ``dt^2 U^T g U`` beside the blocks. It is applied through a *weight* for each mode.

    All of its methods are collective, and vectors of E are those of the owned unknowns.

    Args:
        operator: The discretisation.
        modes: The rows of ``U``.
        blocks: Those of ``H``, with the terms' masses.
        dt: The time step.
        limit: The CFL limit without the correction.
    """

    def __init__(
        self,
        operator: MaxwellOperator,
        modes: StiffModes,
        blocks: BlockSum,
        dt: float,
        limit: float,
    ) -> None:
        self._size, top = operator.halo.num_owned, 4.001 * (dt / limit) ** 2
        self._keep = PETScStack()
        with PETScStack() as keep:
            U = keep(modes.matrix(operator))
            U.scale(dt)
            loads = keep(U.transpose(PETSc.Mat()))
            fields = keep(keep(operator.matrix(blocks)).matMult(loads))
            G = keep(keep(U.matMult(fields)).duplicate(copy=True))
            self._function = _Polynomial(G, top) if top < _WIDEST else _Factorised(G, self._keep)
            self._curls, self._loads, self._fields = map(SharedRows, (U, loads, fields))

    def weights(self, e: Array) -> Array:
        """Return the modes' weights, from the uncorrected ``e = H d``."""
        return self._function.q(self._curls @ e)

    def weights_of_corrected(self, e: Array) -> Array:
        """Return the modes' weights, from an E that has had its `change`."""
        return self._function.g(self._curls @ e)

    def change(self, weights: Array) -> tuple[Array, Array]:
        """Return some owned unknowns, and what to add to ``H d`` in them."""
        return self._fields.targets, self._fields @ -weights

    def load(self, weights: Array) -> Array:
        """Return the added mass times E."""
        result = np.zeros(self._size)
        result[self._loads.targets] = self._loads @ weights
        return result

    def destroy(self) -> None:
        """Free the factorisation, if there is one."""
        self._keep.destroy()
