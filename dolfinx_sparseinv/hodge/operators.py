"""Exterior derivative, codifferential and Hodge Laplacian, as PETSc matrices."""

from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from .._compat import discrete_derivative
from .._types import Field
from ..grid.spaces import form_of
from ..linalg.matrices import PETScStack, add_diagonal, scale, with_local_maps
from .forms import Forms


def exterior_derivative(V: fem.FunctionSpace, *, essential: Any = False) -> PETSc.Mat:
    """Assemble the gradient (P1 to N1curl 1), curl (to RT 1) or divergence (to DG0).

    On triangles the curl is a scalar, and leads to DG0.

    Args:
        V: The domain. The range is the next space, as ``fem.functionspace`` builds it.
        essential: True, or boundary facets: unknowns there are taken as zero.

    Returns:
        An AIJ matrix from unknowns to unknowns. The caller destroys it.

    Example:
        >>> spaces = (fem.functionspace(bar.mesh, (family, 1)) for family in ("P", "N1curl"))
        >>> grad, curl = map(si.exterior_derivative, spaces)
        >>> (curl @ grad).norm() < 1e-12
        True
    """
    if form_of(V).family == "DG":
        raise ValueError("DG0 is the last space of the complex: it has no exterior derivative")
    forms = Forms(V, essential, +1)
    degree = forms.degree
    W = forms.unknowns[degree + 1].V
    matrix = discrete_derivative(degree, V, W) if forms.top == 3 else None
    if matrix is None:
        matrix = forms.convert(forms.chain.incidence(degree), degree, degree + 1)
    else:
        scale(matrix, columns=~forms.chain.fixed(degree)[: matrix.getLocalSize()[1]])
    return with_local_maps(matrix, W, V)


def codifferential(
    V: fem.FunctionSpace,
    coefficient: Field = 1.0,
    *,
    lower: Field = 1.0,
    essential: Any = False,
    method: str = "hybrid",
) -> PETSc.Mat:
    """Assemble the sparse adjoint ``H d^T M`` of the exterior derivative.

    It is minus the divergence from N1curl 1 to P1, the curl from RT 1 to N1curl 1, and minus
    the gradient from DG0 to RT 1, each of ``coefficient * u`` and divided by ``lower``.
    On triangles the curl of RT 1 is a scalar, in P1.

    Args:
        V: The domain. The range is the previous space, as ``fem.functionspace`` builds it.
        coefficient: Of the mass ``M`` of ``V``.
        lower: Of the inverse mass ``H`` of the previous space.
        essential: True, or boundary facets: unknowns of both spaces are zero there. On the rest
            of the boundary the condition is natural.
        method: As in `assemble_inverse_mass`.

    Returns:
        An AIJ matrix from unknowns to unknowns. The caller destroys it.

    Example:
        A constant has no gradient, where the boundary is left free.

        >>> V = fem.functionspace(bar.mesh, ("DG", 0))
        >>> minus_grad, one = si.codifferential(V, essential=True), si.project(1.0, V)
        >>> (minus_grad @ one.x.petsc_vec).norm() < 1e-9
        True
    """
    if form_of(V).family == "P":
        raise ValueError("P1 is the first space of the complex: it has no codifferential")
    forms = Forms(V, essential, -1)
    degree = forms.degree
    with PETScStack() as keep:
        weak = keep(forms.weak_codifferential(coefficient))
        matrix = keep(forms.inverse_mass(degree - 1, lower, method)).matMult(weak)
        matrix = forms.convert(keep(matrix).duplicate(copy=True), degree, degree - 1)
    return with_local_maps(matrix, forms.unknowns[degree - 1].V, V)


def hodge_laplacian(
    V: fem.FunctionSpace,
    coefficient: Field = 1.0,
    *,
    lower: Field = 1.0,
    upper: Field = 1.0,
    essential: Any = False,
    method: str = "hybrid",
) -> PETSc.Mat:
    """Assemble the weak Hodge Laplacian ``M d H d^T M + d^T M d``, with no auxiliary unknown.

    It is symmetric positive semidefinite, and takes unknowns of ``V`` to loads, so its
    eigenvalues are those against the mass of ``V``. Its kernel is the span of `harmonic_basis`.
    P1 has only the second term and DG0 only the first.

    Args:
        V: P1, N1curl 1, RT 1 or DG0.
        coefficient: Of the mass of ``V``, in the first term.
        lower: Of the inverse mass ``H`` of the previous space.
        upper: Of the mass of the next space, in the second term.
        essential: True, or boundary facets: unknowns there get rows of the identity. On the rest
            of the boundary the condition is natural.
        method: As in `assemble_inverse_mass`.

    Returns:
        An AIJ matrix. The caller destroys it.

    Example:
        >>> V = fem.functionspace(bar.mesh, ("P", 1))
        >>> L, u = si.hodge_laplacian(V), fem.Function(V)
        >>> u.interpolate(lambda x: 3 * x[0])
        >>> round(u.x.petsc_vec.dot(L @ u.x.petsc_vec).real, 9)
        9.0
    """
    forms = Forms(V, essential)
    degree, chain = forms.degree, forms.chain
    with PETScStack() as keep:
        terms = []
        if degree > 0:
            weak = keep(forms.weak_codifferential(coefficient))
            terms.append(keep(keep(forms.inverse_mass(degree - 1, lower, method)).ptap(weak)))
        if degree < forms.top:
            mass = keep(forms.mass(degree + 1, upper))
            terms.append(keep(mass.ptap(keep(chain.incidence(degree)))))
        matrix = terms[0].duplicate(copy=True)  # a product holds on to its factors
        for term in terms[1:]:
            matrix.axpy(1.0, term)
    units = forms.units(degree)
    scale(matrix, 1 / units, 1 / units)
    add_diagonal(matrix, chain.fixed(degree)[: len(units)].astype(np.float64))
    return with_local_maps(matrix, V)
