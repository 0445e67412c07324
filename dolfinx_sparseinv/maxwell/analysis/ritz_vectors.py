"""The subspace of an eigensolver, kept as Ritz vectors."""

from collections.abc import Callable

import numpy as np

from ..._collective import global_sum
from ..._types import Array
from ..operator import MaxwellOperator

ROUNDING = float(np.finfo(np.float64).eps)


def _each(action: Callable[[Array], Array], columns: Array) -> Array:
    result = np.empty(columns.shape, order="F")
    for k in range(columns.shape[1]):
        result[:, k] = action(np.ascontiguousarray(columns[:, k]))
    return result


class RitzVectors:
    """Ritz vectors of ``K H`` in the magnetic energy, which does not see gradient fields.

    So the vectors may have a *static* part in that null space, as long as its rounding does not
    drown the rest. Methods are collective.

    Attributes:
        fluxes: The electric flux of each, shape (owned unknowns, vectors), of unit magnetic energy.
        values: Their squared angular frequencies.
        errors: The residual of each, with its static part, relative to its value.
        spreads: The residual without that part, in the units of the values.
        statics: An estimate of the electric norm of each one's static part.
        is_complete: Whether they span all modes of the mesh.
    """

    def __init__(self, operator: MaxwellOperator, size: int) -> None:
        self._operator, self._comm = operator, operator.grid.comm
        diagonal = operator.inverse_diagonal()
        self._free = diagonal > 0
        self._scales = self._free / np.sqrt(np.where(self._free, diagonal, 1))
        self._random = np.random.default_rng(self._comm.rank)
        self.fluxes: Array = np.empty((len(diagonal), 0))
        self.statics: Array = np.empty(0)
        self.grow(size)

    def _fields(self, fluxes: Array) -> Array:
        return _each(self._operator.apply_inverse_mass, fluxes)

    def _forces(self, fields: Array) -> Array:
        return _each(lambda e: self._operator.apply_stiffness(e) * self._free, fields)

    def _gram(self, left: Array, right: Array) -> Array:
        gram = global_sum(self._comm, left.T @ right)
        return (gram + gram.T) / 2

    def _norms(self, left: Array, right: Array) -> Array:
        return np.sqrt(np.abs(global_sum(self._comm, np.einsum("ij,ij->j", left, right))))

    def _combine(self, combinations: Array) -> None:
        self.fluxes = self.fluxes @ combinations
        self.statics = np.sqrt(self.statics**2 @ combinations**2)

    def _orthonormalise(self, *, may_drop: bool = False) -> float:
        """Orthonormalise once. Return how independent the vectors were, from 0 to 1."""
        fields = self._fields(self.fluxes)
        gram = self._gram(fields, self._forces(fields))
        norms = np.sqrt(np.abs(np.diag(gram)))
        sizes, directions = np.linalg.eigh(gram / np.outer(norms, norms))
        least = 1000 * ROUNDING * sizes[-1]
        kept = (sizes > least) | (not may_drop)
        self._combine((directions / norms[:, None] / np.sqrt(np.abs(sizes).clip(least)))[:, kept])
        return sizes[kept][0] / sizes[-1]

    def grow(self, count: int) -> None:
        """Add this many random vectors to the subspace."""
        if len(self.statics):  # statics would blur the test of dependence
            self.remove_statics(np.ones(len(self.statics), dtype=bool))
        fresh = self._random.standard_normal((len(self._scales), count)) * self._scales[:, None]
        self.fluxes = np.hstack([self.fluxes, fresh])
        self.statics = np.append(self.statics, self._norms(fresh, self._fields(fresh)))
        wanted = len(self.statics)
        self._orthonormalise(may_drop=True)
        self.is_complete = len(self.statics) < wanted
        self.rayleigh_ritz()

    def replace(self, fluxes: Array, values: Array) -> None:
        """Start from as many other vectors, with guesses of their values until `rayleigh_ritz`."""
        self.fluxes, self.values = fluxes, values
        self.statics = self._norms(fluxes, self._fields(fluxes))

    def fields(self) -> Array:
        """Return the E of each vector, with its static part."""
        return self._fields(self.fluxes)

    def remove_statics(self, chosen: Array) -> None:
        """Project the gradients out of the marked vectors, at the price of more high modes."""
        self.fluxes[:, chosen] = self._forces(self._fields(self.fluxes[:, chosen]))
        self.fluxes[:, chosen] /= self.values[chosen]
        self.statics[chosen] = 0

    def rayleigh_ritz(self) -> None:
        """Replace the fluxes by the Ritz vectors of their span, and measure the residuals."""
        for _ in range(4):
            if self._orthonormalise() > 1e-3:
                break
        forces = self._forces(self._fields(self.fluxes))
        self._combine(np.linalg.eigh(self._gram(forces, self._fields(forces)))[1])
        # Formed anew, since eigh knows a low value only beside the highest.
        forces = self._forces(self._fields(self.fluxes))
        self.values = values = self._norms(forces, self._fields(forces)) ** 2
        fields = self._fields(residuals := forces - self.fluxes * values)
        self.errors = self._norms(residuals, fields) / np.sqrt(values)
        self.spreads = self._norms(fields, self._forces(fields))

    def modes(self, chosen: Array) -> tuple[Array, Array]:
        """Return the angular frequencies in the span of some vectors, and orthonormal fields."""
        fluxes = self.fluxes[:, chosen] * np.sqrt(self.values[chosen])
        fields = self._fields(fluxes)
        fields = fields @ np.linalg.inv(np.linalg.cholesky(self._gram(fields, fluxes))).T
        fields = fields @ np.linalg.eigh(self._gram(fields, self._forces(fields)))[1]
        return self._norms(fields, self._forces(fields)), fields
