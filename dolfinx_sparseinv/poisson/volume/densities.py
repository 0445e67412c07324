"""The integrals of densities against the Lagrange functions of each cell."""

import numpy as np
import ufl
from dolfinx import fem

from ..._collective import anywhere, collective, first_place
from ..._types import Array, Field
from ...elements.basis import interpolator, lattice
from ...grid.functions import scalar_type, shared_space
from ...grid.maps import determinants
from ...grid.stars import Stars
from ...mass import sampling
from ...mass.cell_arrays import as_field
from ...mass.resolution import check_resolution

SOURCE, REACTION = "the source", "the reaction"

#: Of a rule whose points are the same in any order of the vertices.
RULE_DEGREE = 5


def _amounts(stars: Stars, density: Field, what: str) -> Array:
    """How much of a density each point of the rule stands for, in each owned cell."""
    points, weights = stars.cell.quadrature(RULE_DEGREE)
    values = sampling.ascending(stars, sampling.sample(stars, density, points, [()], what), points)
    values = values * weights * stars.volumes[: stars.num_cells, None]
    for cells, is_curved in stars.maps.parts(stars.num_cells):
        if is_curved:
            sizes = np.abs(determinants(stars.maps.tangents(points, cells)))
            values[cells] *= sizes / (sizes @ weights)[:, None]
    with collective(stars.comm):
        return sampling.real_part(values, what)


def _tests(stars: Stars, degree: int) -> Array:
    return interpolator(stars.cell, degree, stars.cell.quadrature(RULE_DEGREE)[0])


def _by_dolfinx(stars: Stars, source: Field, degree: int) -> Array:
    """It knows the quadrature that an expression needs."""
    sampling.check_mesh(source, stars.mesh, SOURCE)
    if source.ufl_shape:
        raise ValueError(f"{SOURCE} has the shape {source.ufl_shape}; it must be a scalar")
    V = shared_space(stars.mesh, "DG", degree)
    form = fem.form(ufl.inner(source, ufl.TestFunction(V)) * ufl.dx, dtype=scalar_type(stars.mesh))
    integrals = fem.assemble_vector(form).array[V.dofmap.list[: stars.num_cells]]
    nodes, theirs = lattice(stars.cell, degree), V.ufl_element().basix_element.points
    ours = np.abs(nodes[:, None, 1:] - theirs).sum(axis=2).argmin(axis=1)
    return sampling.ascending(stars, integrals[:, ours], nodes)


def source_moments(stars: Stars, source: Field, degree: int) -> Array:
    """The current that a source injects in each cell, times each function."""
    volumes = stars.volumes[: stars.num_cells]
    if sampling.is_uniform(source) or sampling.is_cellwise(source):
        density = sampling.sample(stars, source, stars.cell.centroid, [()], SOURCE)
        integrals = density * stars.integrals(degree)[: stars.num_cells]
    elif isinstance(source, ufl.core.expr.Expr):
        integrals = _by_dolfinx(stars, source, degree)
    else:
        integrals = _amounts(stars, source, SOURCE) @ _tests(stars, degree)
    with collective(stars.comm):
        integrals = sampling.real_part(integrals, SOURCE)
        sampling.check_values(integrals, None, [integrals.shape[1:]], SOURCE)
    integrals = integrals.astype(np.float64, copy=False)
    check_resolution(stars, source, integrals.sum(axis=1) / volumes, SOURCE)
    return stars.cells.extend(integrals)


def reaction_masses(stars: Stars, reaction: Field, degree: int) -> Array | None:
    """The mass matrix of each cell with this weight; None if that is zero everywhere."""
    if reaction is None:
        return None
    reaction = as_field(stars, reaction, [()], REACTION)
    amounts, tests = _amounts(stars, reaction, REACTION), _tests(stars, degree)
    negative = stars.vertices.of_cells[np.flatnonzero((amounts < 0).any(axis=1))]
    if where := first_place(stars.comm, stars.x[negative].mean(axis=1)):
        raise ValueError(f"{REACTION} is negative in the cell at {where}")
    check_resolution(stars, reaction, amounts.sum(axis=1) / stars.volumes[: len(amounts)], REACTION)
    if not anywhere(stars.comm, amounts):
        return None
    return stars.cells.extend(np.tensordot(amounts, tests[:, :, None] * tests[:, None], axes=1))
