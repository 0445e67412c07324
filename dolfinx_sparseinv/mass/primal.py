"""The mass matrices themselves: a consistent term plus a stabilisation on each cell."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from .._collective import collective, positive_number
from .._jit import kernel
from .._types import Array, Field
from ..grid import simplex
from ..grid.dual import cell_dual_vectors
from ..grid.spaces import Unknowns, form_degree
from ..grid.stars import Numbering, Stars
from ..linalg.matrices import from_cells, vector, with_local_maps
from .coefficients import cell_tensors


@kernel
def _second_moments(x: Array, cells: Array, volumes: Array) -> Array:
    """The integral of ``(x - centroid) (x - centroid)^T`` over each cell, from its edges."""
    moments = np.zeros((len(cells), 3, 3))
    for cell in range(len(cells)):
        for a in range(4):
            for b in range(a):
                head, tail = cells[cell, a], cells[cell, b]
                edge = (x[head, 0] - x[tail, 0], x[head, 1] - x[tail, 1], x[head, 2] - x[tail, 2])
                for i in range(3):
                    for j in range(3):
                        moments[cell, i, j] += edge[i] * edge[j] * (volumes[cell] / 80)
    return moments


@kernel
def _edge_energies(x: Array, cells: Array, tensors: Array) -> Array:
    """The sum of ``edge @ tensor @ edge`` over the edges of each cell."""
    energies = np.empty(len(cells))
    for cell in range(len(cells)):
        k, energy = tensors[cell], 0.0
        for a in range(4):
            for b in range(a):
                head, tail = np.uint32(cells[cell, a]), np.uint32(cells[cell, b])
                u, v, w = x[head, 0] - x[tail, 0], x[head, 1] - x[tail, 1], x[head, 2] - x[tail, 2]
                energy += k[0, 0] * u * u + k[1, 1] * v * v + k[2, 2] * w * w
                energy += 2 * (k[0, 1] * u * v + k[0, 2] * u * w + k[1, 2] * v * w)
        energies[cell] = energy
    return energies


def divergence_weights(stars: Stars, tensors: Array) -> Array:
    """The energy in each cell of the RT field with no mean and a unit net outflow."""
    return _edge_energies(stars.x, stars.vertices.of_cells, tensors) / (720 * stars.volumes)


def cell_masses(stars: Stars, dim: int, tensors: Array, stabilization: float = 1.0) -> Array:
    """The edge or face mass matrix of each cell, in geometric units.

    A Whitney field is its mean plus a part that is linear in its curl or its divergence. The
    mean's energy is the paper's consistent term; the rest's is the stabilisation.
    """
    masses = simplex.congruence(cell_dual_vectors(stars, dim), tensors, 1 / stars.volumes)
    if dim == 2:
        weights = stabilization * divergence_weights(stars, tensors)
        return masses + weights[:, None, None] * (simplex.INCIDENCE[2].T @ simplex.INCIDENCE[2])
    # Edge (a, b) adds (g_a x g_b) x (x - centroid), with g the gradients of the hat functions.
    gradients, ends = stars.gradients(), simplex.ENTITIES[1]
    half_curls = np.cross(gradients[:, ends[:, 0]], gradients[:, ends[:, 1]])
    moments = _second_moments(stars.x, stars.vertices.of_cells, stars.volumes)
    trace_k, trace_m = (np.einsum("cii->c", t)[:, None, None] for t in (tensors, moments))
    mixed = tensors @ moments
    scalar = trace_k * trace_m - np.einsum("cii->c", mixed)[:, None, None]
    inertia = scalar * np.eye(3) - trace_k * moments - trace_m * tensors
    inertia += mixed + mixed.transpose(0, 2, 1)
    return masses + simplex.congruence(half_curls, inertia, np.full(len(masses), stabilization))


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
        V: An N1curl 1 or RT 1 space on tetrahedra.
        coefficient: As in `assemble_inverse_mass`.
        bcs: Their unknowns get rows and columns of the identity.
        stabilization: Positive factor of the term that vanishes on constant fields. With 1 the
            matrix equals DOLFINx's for ``inner(coefficient * u, v) * dx``.

    Returns:
        An assembled AIJ matrix in the layout of ``V``. The caller destroys it.
    """
    degree = form_degree(V, (1, 2))
    with collective(V.mesh.comm):
        stabilization = positive_number("stabilization", stabilization)
    stars = Stars(V.mesh)
    unknowns = Unknowns(stars, V)
    masses = cell_masses(stars, degree, cell_tensors(stars, coefficient), stabilization)
    masses /= unknowns.unit**2
    matrix = constrained_sum(unknowns.numbering, masses, unknowns.constrained(bcs))
    return with_local_maps(matrix, V)
