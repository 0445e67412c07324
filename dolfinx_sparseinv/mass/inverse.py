"""The sparse inverse mass matrices of DOLFINx's spaces."""

from collections.abc import Sequence

import ufl
from dolfinx import fem
from petsc4py import PETSc

from .._types import Field
from ..grid.local import LocalGrid
from ..grid.spaces import Unknowns, element_of
from ..linalg.matrices import with_local_maps
from .blocks import Conditions, Method, VertexBlocks
from .coefficients import cell_tensors
from .layout import VertexLayout
from .lumped_inverse import LumpedInverse


def inverse_mass(
    V: fem.FunctionSpace, coefficient: Field, bcs: Sequence[fem.DirichletBC], method: Method
) -> VertexBlocks | LumpedInverse:
    """Return the blocks of an inverse mass, with the methods ``assemble`` and ``operator``."""
    element = element_of(V)
    if not element.is_summed:
        method.checked(V.mesh.comm)
        return LumpedInverse(V, element, coefficient, bcs)
    grid = LocalGrid(V.mesh)
    unknowns = Unknowns(grid, V)
    layout = VertexLayout(grid, element, unknowns.numbering, unknowns.unit)
    tensors = cell_tensors(grid, coefficient)
    blocks = VertexBlocks(layout, tensors, method, Conditions(unknowns.constrained(bcs)))
    blocks.isolate_constraints(1.0)
    return blocks


def lumped_measure(V: fem.FunctionSpace) -> ufl.Measure:
    """Make the measure under which `assemble_inverse_mass` inverts the mass of ``V`` exactly.

    A load that is assembled under it fits that inverse up to the boundary.

    Args:
        V: Any space of `assemble_inverse_mass` but N1curl 1 and RT 1, which have none.

    Returns:
        A ``dx`` with the lumping rule.

    Example:
        >>> V = fem.functionspace(bar.mesh, ("P", 1))
        >>> form = fem.form(ufl.inner(1, ufl.TestFunction(V)) * si.lumped_measure(V))
        >>> load = fem.petsc.assemble_vector(form)
        >>> load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        >>> np.allclose((si.assemble_inverse_mass(V) @ load).array, 1)
        True
    """
    element = element_of(V)
    if element.is_summed:
        raise ValueError(
            f"{element.name} has no lumped measure: its inverse mass is that of no quadrature "
            f"rule. Use project, or {'BDM 1' if element.is_flux else 'N2curl 1'}, which holds it"
        )
    rule = {
        "quadrature_rule": "custom",
        "quadrature_points": element.points[:, 1:].copy(),
        "quadrature_weights": element.weights * element.cell.volume,
    }
    return ufl.Measure("dx", domain=V.mesh, metadata=rule)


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

    For N1curl 1 and RT 1 it is a discretisation of its own, not the algebraic inverse of DOLFINx's
    matrix ``M``. For a constant field ``x``, ``H M x = x`` on entities with no vertex on the
    boundary; the others miss boundary terms that ``M x`` lacks. `project` is exact on all of them.

    For the other spaces it is the exact inverse of the mass under `lumped_measure`, whatever the
    method. The coefficient is sampled at that measure's points, and curved cells keep their shape.

    Args:
        V: N1curl 1, RT 1 or 2, N2curl 1, BDM 1 or an `element`; or P 1 or DG 0 to 2, scalar or
            vector.
        coefficient: A number, a diagonal, a square array, a Constant, a Function, a UFL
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

    Example:
        >>> V = fem.functionspace(bar.mesh, ("N1curl", 1))
        >>> H = si.assemble_inverse_mass(V, 2.0)
        >>> H.isTranspose(tol=1e-9), H.size[0] == V.dofmap.index_map.size_global
        (True, True)
        >>> H = H.destroy()
    """
    inverse = inverse_mass(V, coefficient, bcs, Method(method, stabilization))
    return with_local_maps(inverse.assemble(), V)


def inverse_mass_operator(
    V: fem.FunctionSpace,
    coefficient: Field = 1.0,
    *,
    bcs: Sequence[fem.DirichletBC] = (),
    method: str = "hybrid",
    stabilization: float = 1.0,
) -> PETSc.Mat:
    """Make the matrix of `assemble_inverse_mass` without assembling it.

    It is quicker to build and to apply, and smaller. It offers products and its diagonal, which
    is what Krylov methods, Jacobi and SLEPc need, and also ``scale``, ``duplicate``, ``copy`` and
    ``norm``. A norm assembles the matrix for a moment.

    Args:
        V: Any space of `assemble_inverse_mass`.
        coefficient: As in `assemble_inverse_mass`.
        bcs: Their unknowns are eliminated inside each block, and get rows of the identity.
        method: As in `assemble_inverse_mass`.
        stabilization: Positive factor of the explicit formula's stabilisation.

    Returns:
        A matrix-free Mat in the layout of ``V``. The caller destroys it.

    Example:
        >>> V = fem.functionspace(bar.mesh, ("N1curl", 1))
        >>> H = si.inverse_mass_operator(V)
        >>> load = H.createVecRight()
        >>> load.set(1.0)
        >>> np.allclose((H @ load).array, (si.assemble_inverse_mass(V) @ load).array)
        True
    """
    inverse = inverse_mass(V, coefficient, bcs, Method(method, stabilization))
    return with_local_maps(inverse.operator(), V)
