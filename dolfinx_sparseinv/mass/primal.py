"""The mass matrices themselves: a consistent term plus a stabilisation on each cell."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from .._collective import collective, positive_number
from .._jit import kernel
from .._types import Array, Field
from .._vectors import between, dot, tensor_of, times
from ..elements.catalogue import Element
from ..elements.simplex import Simplex
from ..grid.dual import cell_dual_vectors
from ..grid.geometry import congruence
from ..grid.local import LocalGrid
from ..grid.numbering import Numbering
from ..grid.spaces import Unknowns, vector_form_of
from ..linalg.matrices import from_cells, vector, with_local_maps
from .coefficients import cell_tensors, scalar_part


def _moment_per_edge(cell: Simplex) -> float:
    """A cell's mean of ``(x - centroid) (x - centroid)^T``, over the sum of that of its edges."""
    return 1 / (cell.size**2 * (cell.size + 1))


@kernel
def _edge_products(x: Array, cells: Array) -> Array:
    """The sum of ``edge edge^T`` over the edges of each cell."""
    sums = np.zeros((len(cells), 3, 3))
    for cell in range(len(cells)):
        for a in range(cells.shape[1]):
            for b in range(a):
                edge = between(x, cells[cell, b], cells[cell, a])
                for i in range(3):
                    for j in range(3):
                        sums[cell, i, j] += edge[i] * edge[j]
    return sums


@kernel
def _edge_energies(x: Array, cells: Array, tensors: Array) -> Array:
    """The sum of ``edge @ tensor @ edge`` over the edges of each cell."""
    energies = np.zeros(len(cells))
    for cell in range(len(cells)):
        tensor = tensor_of(tensors, cell)
        for a in range(cells.shape[1]):
            for b in range(a):
                edge = between(x, cells[cell, b], cells[cell, a])
                energies[cell] += dot(edge, times(tensor, edge))
    return energies


def divergence_weights(grid: LocalGrid, tensors: Array) -> Array:
    """The energy in each cell of the RT field with no mean and a unit net outflow."""
    scale = _moment_per_edge(grid.cell) / grid.cell.dim**2
    return _edge_energies(grid.points, grid.cell_points, tensors) * (scale / grid.volumes)


def cell_masses(
    grid: LocalGrid, form: Element, tensors: Array, stabilization: float = 1.0
) -> Array:
    """The mass matrix of a Whitney form on each cell, in geometric units.

    An edge or a facet field is its mean plus a part that is linear in its curl or its divergence.
    The mean's energy is the paper's consistent term; the rest's is the stabilisation.
    """
    cell = grid.cell
    if form.is_scalar:
        scalars, volumes = scalar_part(grid, tensors)[:, None, None], grid.volumes[:, None, None]
        return scalars / volumes if form.dim else scalars * volumes * cell.hat_mass()
    masses = congruence(cell_dual_vectors(grid, form), tensors, 1 / grid.volumes)
    if form.is_flux:
        weights = stabilization * divergence_weights(grid, tensors)
        return masses + weights[:, None, None] * (form.derivative.T @ form.derivative)
    # Edge (a, b) adds (g_a x g_b) x (x - centroid), with g the gradients of the hat functions.
    gradients, ends = grid.gradients(), cell.entities[1]
    half_curls = np.cross(gradients[:, ends[:, 0]], gradients[:, ends[:, 1]])
    moments = _edge_products(grid.points, grid.cell_points)
    moments *= _moment_per_edge(cell) * grid.volumes[:, None, None]
    trace_k, trace_m = (np.einsum("cii->c", t)[:, None, None] for t in (tensors, moments))
    mixed = tensors @ moments
    scalar = trace_k * trace_m - np.einsum("cii->c", mixed)[:, None, None]
    inertia = scalar * np.eye(3) - trace_k * moments - trace_m * tensors
    inertia += mixed + mixed.transpose(0, 2, 1)
    return masses + congruence(half_curls, inertia, np.full(len(masses), stabilization))


def constrained_sum(numbering: Numbering, matrices: Array, constrained: Array) -> PETSc.Mat:
    """The sum of cell matrices, with rows and columns of the identity for some entities."""
    free = ~constrained[numbering.of_cells]
    matrices *= free[:, :, None] & free[:, None, :]
    matrix = from_cells(numbering, matrices)
    ones = vector(numbering.halo.comm, constrained[: numbering.num_owned])
    matrix.setDiagonal(ones, PETSc.InsertMode.ADD_VALUES)
    ones.destroy()
    return matrix


def assemble_mass(
    V: fem.FunctionSpace,
    coefficient: Field = 1.0,
    *,
    bcs: Sequence[fem.DirichletBC] = (),
    stabilization: float = 1.0,
) -> PETSc.Mat:
    """Assemble the paper's geometric mass matrix of N1curl 1 or RT 1.

    Args:
        V: An N1curl 1 or RT 1 space.
        coefficient: As in `assemble_inverse_mass`.
        bcs: Their unknowns get rows and columns of the identity.
        stabilization: Positive factor of the term that vanishes on constant fields. With 1 the
            matrix equals DOLFINx's for ``inner(coefficient * u, v) * dx``.

    Returns:
        An assembled AIJ matrix in the layout of ``V``. The caller destroys it.

    Example:
        >>> V = fem.functionspace(bar.mesh, ("N1curl", 1))
        >>> M, u = si.assemble_mass(V, 2.0), si.project((3, 0, 0), V)
        >>> round(u.x.petsc_vec.dot(M @ u.x.petsc_vec).real, 9)
        18.0
    """
    form = vector_form_of(V)
    with collective(V.mesh.comm):
        stabilization = positive_number("stabilization", stabilization)
    grid = LocalGrid(V.mesh)
    unknowns = Unknowns(grid, V)
    masses = cell_masses(grid, form, cell_tensors(grid, coefficient), stabilization)
    masses /= unknowns.unit**2
    matrix = constrained_sum(unknowns.numbering, masses, unknowns.constrained(bcs))
    return with_local_maps(matrix, V)
