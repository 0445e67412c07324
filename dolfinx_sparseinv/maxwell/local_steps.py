"""An implicit step for the stiffest shapes.

Adding ``dt^2 U^T g U`` to the mass, with ``g >= 1/4``, takes the stiffness ``U^T U`` out of the
step's limit. The scheme is still leapfrog, so it conserves an energy and is of second order. By
Woodbury's identity the new inverse is ``H - dt^2 H U^T q U H``, where ``q = g / (1 + G g)`` and
``G = dt^2 U H U^T`` is small. Usually we choose ``g`` so that ``q`` is a polynomial in ``G``.
"""

import itertools

import numpy as np
from numpy.polynomial import Chebyshev
from petsc4py import PETSc

from .._types import Array
from ..grid.neighbours import cached_comm
from ..linalg.matrices import PETScStack, add_diagonal
from ..linalg.rows import SharedRows
from ..linalg.solver import Solver, factorisation
from ..mass.block_sum import BlockSum
from .schemes.protocol import Cavity
from .stiff_cells import Shapes

#: The ``g`` that the polynomial aims at. It falls short of it by a ripple.
_AIM = 0.4

#: Up to this eigenvalue of ``G``, the polynomial has at most 25 terms.
_WIDEST = 500.0


def _polynomials(top: float) -> tuple[Chebyshev, Chebyshev]:
    """``q`` and ``g``, for a ``G`` with no eigenvalue above this."""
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
    """``q`` and ``g`` by products with ``G``."""

    def __init__(self, G: PETSc.Mat, top: float) -> None:
        self._q, self._g = _polynomials(top)
        # Twice G as the Chebyshev polynomials see it, with its eigenvalues between -1 and 1.
        G.scale(4 / self._q.domain[1])
        add_diagonal(G, np.full(G.getLocalSize()[0], -2.0))
        self._doubled = SharedRows(G)

    def _series(self, polynomial: Chebyshev, z: Array) -> Array:
        """By Clenshaw's recurrence."""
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
    """A constant ``g``, for slivers so thin that a polynomial would be too long."""

    def __init__(self, G: PETSc.Mat) -> None:
        add_diagonal(G, np.full(G.getLocalSize()[0], 1 / _AIM))
        self._solver = Solver(cached_comm(G.comm.tompi4py()), factorisation("cholesky"))
        self._solver.ksp.setOperators(G)
        self._given, self._found = G.createVecs()
        self._solver.solve(np.ones(G.getLocalSize()[0]))  # to factorise under its options

    def q(self, z: Array) -> Array:
        self._given.array_w[:] = z
        self._solver.ksp.getPC().apply(self._given, self._found)
        return self._found.array_r.real.copy()

    def g(self, z: Array) -> Array:
        return _AIM * z


class LocalSteps:
    """The `Relief` of some shapes, beside these blocks of ``H``; the limit is that without it."""

    def __init__(
        self, cavity: Cavity, shapes: Shapes, blocks: BlockSum, dt: float, limit: float
    ) -> None:
        self._size, top = cavity.halo.num_owned, 4.001 * (dt / limit) ** 2
        self._weights: Array = np.zeros(len(shapes.cells))
        with PETScStack() as keep:
            U = keep(shapes.matrix(cavity))
            U.scale(dt)
            loads = keep(U.transpose(PETSc.Mat()))
            fields = keep(keep(cavity.matrix(blocks)).matMult(loads))
            G = keep(keep(U.matMult(fields)).duplicate(copy=True))
            self._function = _Polynomial(G, top) if top < _WIDEST else _Factorised(G)
            self._curls, self._loads, self._fields = map(SharedRows, (U, loads, fields))

    def correction(self, e: Array) -> tuple[Array, Array]:
        """Some owned unknowns, and what to subtract there from ``e = H d``."""
        self._weights = self._function.q(self._curls @ e)
        return self._fields.targets, self._fields @ self._weights

    def start(self, e: Array) -> None:
        """Make `load` that of a given E."""
        self._weights = self._function.g(self._curls @ e)

    def load(self) -> Array:
        """The added mass times the last E, on the owned unknowns."""
        result = np.zeros(self._size)
        result[self._loads.targets] = self._loads @ self._weights
        return result
