"""The sparse inverse mass matrices of N1curl 1 and RT 1."""

from collections.abc import Sequence

from dolfinx import fem
from petsc4py import PETSc

from .._types import Field
from ..grid.spaces import Unknowns, form_degree
from ..grid.stars import Stars
from ..linalg.matrices import with_local_maps
from .blocks import Blocks, Slots
from .coefficients import cell_tensors


def _blocks(
    V: fem.FunctionSpace,
    coefficient: Field,
    bcs: Sequence[fem.DirichletBC],
    method: str,
    stabilization: float,
) -> Blocks:
    form_degree(V, (1, 2))
    stars = Stars(V.mesh)
    unknowns = Unknowns(stars, V)
    blocks = Blocks(
        Slots(stars, unknowns.numbering),
        cell_tensors(stars, coefficient),
        method,
        stabilization,
        unit=unknowns.unit,
        constrained=unknowns.constrained(bcs),
    )
    blocks.isolate_constraints(1.0)
    return blocks


def assemble_inverse_mass(
    V: fem.FunctionSpace,
    coefficient: Field = 1.0,
    *,
    bcs: Sequence[fem.DirichletBC] = (),
    method: str = "hybrid",
    stabilization: float = 1.0,
) -> PETSc.Mat:
    """Assemble a sparse inverse ``H`` of the mass ``inner(coefficient * u, v) * dx``.

    ``H`` is symmetric positive definite, and takes an assembled load to the unknowns of ``V``.
    It is a discretisation in its own right, not the algebraic inverse of DOLFINx's matrix ``M``.
    For a constant field ``x``, ``H M x = x`` on entities with no vertex on the boundary; the
    others miss boundary terms that ``M x`` lacks. `project` is exact on all of them.

    Args:
        V: An N1curl 1 or RT 1 space on tetrahedra.
        coefficient: A number, three diagonal entries, a 3x3 array, a Constant, a Function, a UFL
            expression or a callable of x. It is sampled at cell centroids and must be real,
            symmetric and positive definite.
        bcs: Their unknowns are eliminated inside each block, and get rows of the identity.
        method: ``"piecewise"`` inverts a small matrix on each dual cell, and is exact across
            material jumps. ``"average"`` is the paper's explicit formula, and is not; it also
            fails on flat cells, and warns of them. ``"hybrid"`` uses the formula wherever a dual
            cell holds one material and is not flat.
        stabilization: Positive factor of the explicit formula's stabilisation.

    Returns:
        An assembled AIJ matrix in the layout of ``V``. The caller destroys it.
    """
    return with_local_maps(_blocks(V, coefficient, bcs, method, stabilization).assemble(), V)


def inverse_mass_operator(
    V: fem.FunctionSpace,
    coefficient: Field = 1.0,
    *,
    bcs: Sequence[fem.DirichletBC] = (),
    method: str = "hybrid",
    stabilization: float = 1.0,
) -> PETSc.Mat:
    """The matrix of `assemble_inverse_mass`, from the same arguments, without assembling it.

    It is quicker to build and to apply, and smaller. It offers products and its diagonal, which
    is what Krylov methods, Jacobi and SLEPc need, and also ``scale``, ``duplicate``, ``copy`` and
    ``norm``. A norm assembles the matrix for a moment. The caller destroys it.
    """
    return with_local_maps(_blocks(V, coefficient, bcs, method, stabilization).operator(), V)
