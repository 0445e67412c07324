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

from ..._jit import kernel
from ..._types import Array
from ...grid.communicators import cached_comm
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


@kernel
def _add_changes(targets: Array, changes: Array, step: float, e: Array, a: Array) -> None:
    """Add rows to ``e``, and ``step`` times them to ``a``. All have the shape (entries, fields)."""
    for row in range(len(targets)):
        for field in range(changes.shape[1]):
            e[targets[row], field] += changes[row, field]
            a[targets[row], field] += step * changes[row, field]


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
        terms = np.multiply.outer(polynomial.coef, z)  # each becomes a sum of the recurrence
        for k in range(len(terms) - 2, -1, -1):
            self._doubled.add_product(1.0 if k else 0.5, terms[k + 1], terms[k])
            if k + 2 < len(terms):
                terms[k] -= terms[k + 2]
        return terms[0]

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
        if z.ndim > 1:
            return np.column_stack([self.q(column) for column in z.T])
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
        width: How many fields lie side by side.

    Attributes:
        weights: Those of the present E, shape (owned modes, width).
    """

    def __init__(
        self,
        operator: MaxwellOperator,
        modes: StiffModes,
        blocks: BlockSum,
        dt: float,
        limit: float,
        width: int,
    ) -> None:
        self._step, top = -(dt**2), 4.001 * (dt / limit) ** 2
        self._keep, self.weights = PETScStack(), np.zeros((len(modes.cells), width))
        with PETScStack() as keep:
            U = keep(modes.matrix(operator))
            U.scale(dt)
            loads = keep(U.transpose(PETSc.Mat()))
            fields = keep(keep(operator.matrix(blocks)).matMult(loads))
            G = keep(keep(U.matMult(fields)).duplicate(copy=True))
            self._function = _Polynomial(G, top) if top < _WIDEST else _Factorised(G, self._keep)
            self._curls, self._loads, self._fields = map(SharedRows, (U, loads, fields))
        self._in_turn = np.arange(len(self._fields.targets), dtype=np.uint32)

    def apply(self, e: Array, a: Array) -> None:
        """Correct ``e = H d`` and leapfrog's ``a``, which have a column for each field."""
        given = e if e.shape[1] > 1 else e[:, 0]
        found = self._function.q(self._curls @ given)
        changes = np.zeros((len(self._in_turn), *given.shape[1:]))
        self._fields.add_product(-1.0, found, changes, self._in_turn)
        _add_changes(self._fields.targets, changes.reshape(-1, e.shape[1]), self._step, e, a)
        self.weights = found.reshape(-1, e.shape[1])

    def restart(self, field: int, e: Array) -> None:
        """Find one field's weights, from its corrected E."""
        self.weights[:, field] = self._function.g(self._curls @ np.ascontiguousarray(e))

    def load(self, field: int) -> Array:
        """Return the added mass times one field's E."""
        return self._loads @ np.ascontiguousarray(self.weights[:, field])

    def destroy(self) -> None:
        """Free the factorisation, if there is one."""
        self._keep.destroy()
