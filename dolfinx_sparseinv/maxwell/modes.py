"""The lowest resonances of a cavity."""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from .._collective import total, whole_number
from .._types import Array, Field
from ..elements.public import checked_degree
from ..linalg.eigen import dominant, orthonormaliser
from ..linalg.matrices import Keeper, add_diagonal, apply, from_blocks, scale
from ..linalg.solver import Solver, factorisation
from .schemes import SCHEMES, Cavity

#: The shift, as a part of the eigenvalue of the longest and slowest wave that fits in the mesh.
_SHIFT = 0.01

#: The filter's eigenvalues are below 1/4. Less than this is a static field, or rounding.
_STATIC = 1e-11
_OFFSET = 1e-5


def _shift(cavity: Cavity) -> float:
    stars = cavity.stars
    low, high = stars.bounds()
    slowness = np.einsum("cqii->cq", cavity.permittivity) / np.einsum(
        "cqii->cq", cavity.reluctivity
    )
    slowest = stars.comm.allreduce(slowness.max(initial=0), op=max)
    return _SHIFT * np.pi**2 / (slowest * np.sum((high - low) ** 2))


class _Spectrum:
    """``K H d = lambda d``, with ``K`` the curl-curl matrix, in units of the shift.

    The filter ``(KH + 1)^-1 KH (KH + 1)^-1`` has the eigenvalues ``lambda / (lambda + 1)^2``.
    Its largest belong to the lowest resonances, and static fields of any kind give zero.
    """

    def __init__(self, cavity: Cavity, shift: float, keep: Keeper) -> None:
        self.comm, owned = cavity.stars.comm, cavity.halo.num_owned
        self._free = cavity.inverse_diagonal() > 0
        factors, columns = (
            cavity.factors(cells := np.arange(cavity.stars.num_cells)),
            cavity.columns(cells),
        )
        rows = np.arange(factors[..., 0].size).reshape(factors.shape[:2])
        self._curl = keep(
            from_blocks(self.comm, (rows.size, owned), rows, columns, factors / np.sqrt(shift))
        )
        scale(self._curl, columns=self._free)
        self.inverse = keep(cavity.matrix(cavity.blocks))
        shifted, self._mass = keep(self._curl.transposeMatMult(self._curl)), cavity.mass_matrix()
        if self._mass is None:
            shifted = keep(shifted.matMult(self.inverse))
            add_diagonal(shifted, np.ones(owned))
        else:
            shifted.axpy(1.0, scale(keep(self._mass), self._free, self._free))
            add_diagonal(shifted, 1.0 * ~self._free)
        self._solver = keep(
            Solver(self.comm, factorisation("lu" if self._mass is None else "cholesky"))
        )
        self._solver.ksp.setOperators(shifted)
        self._random = np.random.default_rng(self.comm.rank)

    def stiffness(self, e: Array) -> Array:
        # In factors, so that rounding adds no static field.
        return apply(self._curl, apply(self._curl, e), transpose=True)

    def filter(self, d: Array) -> Array:
        return self._resolve(self.stiffness(apply(self.inverse, self._resolve(d))))

    def _resolve(self, d: Array) -> Array:
        solution = self._solver.solve(d)
        return solution if self._mass is None else apply(self._mass, solution)

    def search(self, known: Array, count: int) -> Array:
        """Fluxes that span the next modes, beside the known orthonormal ones."""
        fields = _each(lambda d: apply(self.inverse, d), known)

        def deflated(d: Array) -> Array:
            d = self.filter(d - known @ total(self.comm, fields.T @ d))
            return d - known @ total(self.comm, fields.T @ d)

        # The offset keeps the static fields' eigenvalue off zero, where no relative test is met.
        start = self._random.standard_normal(len(self._free)) * self._free
        with (
            dominant(
                self.comm,
                lambda d: deflated(d) + _OFFSET * d,
                start,
                count,
                symmetric=False,
                tolerance=1e-10,
            ) as eps,
            Keeper() as keep,
        ):
            values = [abs(eps.getEigenvalue(k) - _OFFSET) for k in range(eps.getConverged())]
            parts = [np.empty((len(start), 0))]
            real, imaginary = map(keep, self.inverse.createVecs())
            for k in np.flatnonzero(np.array(values) > _STATIC):
                eps.getEigenvector(k, real, imaginary)
                flux = real.array_r + 1j * imaginary.array_r
                parts.append(_each(deflated, np.column_stack([flux.real, flux.imag])) / values[k])
        return np.hstack(parts)

    def modes(self, fluxes: Array) -> tuple[Array, Array]:
        """The eigenvalues and the orthonormal modes in the span of some fluxes."""
        fields = _each(lambda d: apply(self.inverse, d), fluxes)
        basis = orthonormaliser(total(self.comm, fields.T @ fluxes), 1e-10)
        projected = basis.T @ total(self.comm, fields.T @ _each(self.stiffness, fields)) @ basis
        values, rotation = np.linalg.eigh(projected)
        return values, fluxes @ (basis @ rotation)


def _each(action: Callable[[Array], Array], columns: Array) -> Array:
    result = np.empty(columns.shape)
    for k in range(columns.shape[1]):
        result[:, k] = action(np.array(columns[:, k]))
    return result


def cavity_modes(
    mesh: Mesh,
    count: int,
    permittivity: Field = 1.0,
    permeability: Field = 1.0,
    pec: Any = None,
    *,
    degree: int = 1,
    method: str = "hybrid",
) -> tuple[Array, list[fem.Function]]:
    """The lowest resonances of the discretisation that `MaxwellSolver` steps.

    No static field is among them, whatever the topology, and there is no shift to choose. It
    takes one sparse factorisation.

    Args:
        mesh: Of tetrahedra, or of triangles with E in their plane.
        count: How many modes; a repeated frequency counts as often as it occurs.
        permittivity: As in `MaxwellSolver`.
        permeability: As in `MaxwellSolver`.
        pec: Perfectly conducting facets. The rest of the boundary is a magnetic wall.
        degree: As in `MaxwellSolver`.
        method: Of the permittivity's inverse mass.

    Returns:
        The angular frequencies in ascending order, and each mode's E. The modes are
        orthonormal in the discrete ``inner(permittivity * u, v) * dx``; those of a repeated
        frequency are any basis of their space.
    """
    count = whole_number("count", count, 1)
    cavity = SCHEMES[checked_degree(degree)](mesh, permittivity, permeability, pec, method)
    shift = _shift(cavity)
    with Keeper() as keep:
        spectrum = _Spectrum(cavity, shift, keep)
        values: Array = np.empty(0)
        fluxes: Array = np.empty((cavity.halo.num_owned, 0))
        # A Krylov space holds one copy of a repeated mode, so search until no lower one turns up.
        while True:
            highest = values[count - 1] if len(values) >= count else np.inf
            found = spectrum.search(fluxes, max(count - len(values), 1))
            if found.shape[1] == 0:
                break
            new_values, new = spectrum.modes(found)
            if new_values[0] > highest * (1 - 1e-9):
                break
            values, fluxes = spectrum.modes(np.hstack([fluxes, new]))
        if len(values) < count:
            raise ValueError(f"count is {count}, but this mesh has only {len(values)} modes")
        fields = _each(lambda d: apply(spectrum.inverse, d), fluxes[:, :count])
    fields = fields * cavity.orientation(fields)
    modes = [cavity.function(np.array(e), f"mode_{k + 1}") for k, e in enumerate(fields.T)]
    return np.sqrt(shift * values[:count]), modes
