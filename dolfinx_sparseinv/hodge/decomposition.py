"""Harmonic fields and the Hodge decomposition."""

from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from .._collective import global_any, global_sum, sum_by
from .._types import Array, Field
from ..grid.bodies import label_bodies
from ..grid.plane import UNSYMMETRIC
from ..grid.spaces import vector_form_of
from ..linalg.matrices import PETScStack, apply, diagonal
from ..linalg.solver import RELAXATION, multigrid
from ..linalg.subspace import Fitter
from .canonical import canonical_basis
from .forms import Forms


class HodgeDecomposition(NamedTuple):
    """Three mutually orthogonal Functions that sum to a field.

    Attributes:
        exact: A gradient in N1curl 1, a curl in RT 1.
        coexact: The part that carries all the curl in N1curl 1, all the divergence in RT 1.
        harmonic: The part in the span of `harmonic_basis`.

    Example:
        >>> u = si.project((1, 0, 0), fem.functionspace(bar.mesh, ("N1curl", 1)))
        >>> exact, coexact, harmonic = si.hodge_decomposition(u)
        >>> np.allclose(exact.x.array + coexact.x.array + harmonic.x.array, u.x.array)
        True
    """

    exact: fem.Function
    coexact: fem.Function
    harmonic: fem.Function


def _orthonormaliser(gram: Array, tolerance: float) -> Array:
    """The combinations that are an orthonormal basis of vectors with this Gram matrix."""
    sizes, directions = np.linalg.eigh(gram)
    kept = sizes > tolerance * sizes.max(initial=0)
    return directions[:, kept] / np.sqrt(sizes[kept])


def _exact_fitter(keep: PETScStack, forms: Forms, mass: PETSc.Mat) -> Fitter:
    derivative = keep(forms.chain.incidence(forms.degree - 1))
    options = multigrid(mass.comm.tompi4py()) if forms.degree == 1 else RELAXATION
    return keep(Fitter(derivative, mass, options))


def _harmonic_fields(forms: Forms, mass: PETSc.Mat, fit: Fitter) -> Array:
    """Orthonormal columns: the cohomology's generators less their exact parts."""
    fields = forms.chain.generators(forms.degree)
    loads = np.empty_like(fields)
    for k in range(fields.shape[1]):
        fields[:, k] -= fit(fields[:, k])[1]
        loads[:, k] = apply(mass, fields[:, k])
    gram = global_sum(forms.grid.comm, fields.T @ loads)
    sizes = np.sqrt(np.diag(gram))
    return fields / sizes @ _orthonormaliser(gram / np.outer(sizes, sizes), 0.0)


def _constants(forms: Forms, mass: PETSc.Mat) -> Array:
    """Return a normalised column for each body whose boundary condition admits a constant."""
    grid, chain = forms.grid, forms.chain
    numbering = chain.numbering(forms.degree)
    body, count = label_bodies(grid, grid.facets if forms.degree else numbering)
    held = grid.exterior & ~chain.marks if forms.degree else chain.marks
    admitted = global_sum(grid.comm, sum_by(body, held.sum(axis=1), count)) == 0
    # Order the bodies by position, which no partition changes.
    heights = grid.centres() @ UNSYMMETRIC
    lowest = np.full(count, np.inf)
    np.minimum.at(lowest, body, heights)
    order = np.argsort(grid.comm.allreduce(lowest, op=np.minimum))

    of_unknown: Array = np.empty(numbering.size, dtype=np.int64)
    of_unknown[numbering.of_cells] = body[:, None]
    of_unknown = of_unknown[: numbering.num_owned]
    shape = 1 / diagonal(mass) if forms.degree else np.ones(numbering.num_owned)
    norms = np.sqrt(global_sum(grid.comm, sum_by(of_unknown, shape * apply(mass, shape), count)))
    kept = order[admitted[order]]
    return (of_unknown[:, None] == kept) * shape[:, None] / norms[kept]


def harmonic_basis(
    V: fem.FunctionSpace, coefficient: Field = 1.0, *, essential: Any = False
) -> list[fem.Function]:
    """Find the fields with neither derivative nor codifferential.

    With natural conditions there are as many as the Betti number of the space's degree: bodies
    for P1, through-holes for N1curl 1, cavities for RT 1, none for DG0. Essential conditions on
    the whole boundary reverse that list. On triangles, N1curl 1 and RT 1 both count the holes.

    Args:
        V: P1, N1curl 1, RT 1 or DG0.
        coefficient: Weight of the inner product, in which the basis is orthonormal.
        essential: True, or boundary facets: unknowns there are zero.

    Returns:
        Orthonormal Functions of ``V``.

    Example:
        >>> [len(si.harmonic_basis(fem.functionspace(bar.mesh, (f, 1)))) for f in ("P", "N1curl")]
        [1, 0]
    """
    forms = Forms(V, essential)
    with PETScStack() as keep:
        mass = keep(forms.mass(forms.degree, coefficient))
        if forms.degree in (0, forms.top):
            fields = _constants(forms, mass)
        else:
            fit = _exact_fitter(keep, forms, mass)
            numbering = forms.chain.numbering(forms.degree)
            fields = canonical_basis(forms.grid, numbering, _harmonic_fields(forms, mass, fit))
    unknowns, units = forms.unknowns[forms.degree], forms.units(forms.degree)
    return [unknowns.function(units * field, "harmonic") for field in fields.T]


def hodge_decomposition(
    u: fem.Function, coefficient: Field = 1.0, *, essential: Any = False
) -> HodgeDecomposition:
    """Split an edge or face field into exact, coexact and harmonic parts.

    Args:
        u: A Function in N1curl 1 or RT 1.
        coefficient: The parts are orthogonal in ``inner(coefficient * u, v) * dx``.
        essential: True, or boundary facets: the exact part's potential and the harmonic part are
            zero there. What ``u`` has there goes to the coexact part.

    Returns:
        The three parts, as Functions in the space of ``u``.

    Example:
        A constant field is a gradient.

        >>> u = si.project((1, 0, 0), fem.functionspace(bar.mesh, ("N1curl", 1)))
        >>> np.allclose(si.hodge_decomposition(u).exact.x.array, u.x.array)
        True
    """
    if not isinstance(u, fem.Function):
        raise TypeError(f"expected a dolfinx.fem.Function, not {type(u).__name__}")
    degree = vector_form_of(u.function_space).dim
    forms = Forms(u.function_space, essential)
    unknowns, units, comm = forms.unknowns[degree], forms.units(degree), forms.grid.comm
    field = u.x.array[: len(units)] / units
    if global_any(comm, ~np.isfinite(field)):
        raise ValueError("the field is not finite")
    with PETScStack() as keep:
        mass = keep(forms.mass(degree, coefficient))
        fit = _exact_fitter(keep, forms, mass)
        exact = fit(field)[1]
        basis = _harmonic_fields(forms, mass, fit)
        harmonic = basis @ global_sum(comm, basis.T @ apply(mass, field - exact))
    parts = {"exact": exact, "coexact": field - exact - harmonic, "harmonic": harmonic}
    return HodgeDecomposition(*(unknowns.function(units * v, name) for name, v in parts.items()))
