"""The integrals of densities against the Lagrange functions of each cell."""

import numpy as np
import ufl
from dolfinx import fem

from ..._collective import collective, global_any, warn
from ..._types import Array, Field
from ...elements.basis import interpolator, lattice
from ...grid.functions import scalar_type, shared_space
from ...grid.local import LocalGrid
from ...grid.maps import determinants
from ...grid.plane import bounding_box
from ...mass import sampling
from ...mass.cell_arrays import as_field
from ...mass.resolution import check_resolution

SOURCE, REACTION = "the source", "the reaction"

#: Of a rule whose points are the same in any order of the vertices.
RULE_DEGREE = 5

#: The part of a potential's range by which it may break the maximum principle unremarked.
_MOST_OVERSHOOT = 0.03


def amounts_of(grid: LocalGrid, density: Field, what: str) -> Array:
    """Return a density times the quadrature weights, shape (owned cells, points)."""
    points, weights = grid.cell.quadrature(RULE_DEGREE)
    values = sampling.ascending(grid, sampling.sample(grid, density, points, [()], what), points)
    values = values * weights * grid.volumes[: grid.num_cells, None]
    for cells, is_curved in grid.maps.parts(grid.num_cells):
        if is_curved:
            sizes = np.abs(determinants(grid.maps.jacobians(points, cells)))
            values[cells] *= sizes / (sizes @ weights)[:, None]
    if grid.revolution:
        values *= grid.revolution.at(points, slice(grid.num_cells))
    with collective(grid.comm):
        return sampling.real_part(values, what)


def _tests(grid: LocalGrid, degree: int) -> Array:
    """Return the Lagrange functions at the rule's points, shape (points, functions)."""
    return interpolator(grid.cell, degree, grid.cell.quadrature(RULE_DEGREE)[0])


def _by_dolfinx(grid: LocalGrid, source: Field, degree: int) -> Array:
    """Return `source_moments` of the owned cells by DOLFINx, which chooses the quadrature."""
    sampling.check_mesh(source, grid.mesh, SOURCE)
    if source.ufl_shape:
        raise ValueError(f"{SOURCE} has the shape {source.ufl_shape}; it must be a scalar")
    if grid.revolution:
        source = 2 * np.pi * ufl.SpatialCoordinate(grid.mesh)[0] * source
    V = shared_space(grid.mesh, "DG", degree)
    form = fem.form(ufl.inner(source, ufl.TestFunction(V)) * ufl.dx, dtype=scalar_type(grid.mesh))
    integrals = fem.assemble_vector(form).array[V.dofmap.list[: grid.num_cells]]
    nodes, theirs = lattice(grid.cell, degree), V.ufl_element().basix_element.points
    ours = np.abs(nodes[:, None, 1:] - theirs).sum(axis=2).argmin(axis=1)
    return sampling.ascending(grid, integrals[:, ours], nodes)


def source_moments(grid: LocalGrid, source: Field, degree: int, amounts: Array | None) -> Array:
    """Return a source's integral against each Lagrange function, shape (cells, functions).

    Its `amounts_of` are used if they are given. A time step's source must be integrated exactly as
    its reaction is, or a uniform potential would drift.
    """
    volumes = grid.measures[: grid.num_cells]
    if amounts is not None:
        integrals = amounts @ _tests(grid, degree)
    elif sampling.is_uniform(source) or sampling.is_cellwise(source):
        density = sampling.sample(grid, source, grid.cell.centroid, [()], SOURCE)
        integrals = density * grid.integrals(degree)[: grid.num_cells]
    elif isinstance(source, ufl.core.expr.Expr) and not grid.is_straightened:
        integrals = _by_dolfinx(grid, source, degree)
    else:
        integrals = amounts_of(grid, source, SOURCE) @ _tests(grid, degree)
    with collective(grid.comm):
        integrals = sampling.real_part(integrals, SOURCE)
        sampling.check_values(integrals, None, [integrals.shape[1:]], SOURCE)
    integrals = integrals.astype(np.float64, copy=False)
    check_resolution(grid, source, integrals.sum(axis=1) / volumes, SOURCE)
    return grid.cells.extend(integrals)


class Reaction:
    """The coefficient of the term ``reaction * u``, if it is not zero everywhere.

    Attributes:
        masses: The mass matrix of each cell with that weight.
    """

    def __init__(self, grid: LocalGrid, amounts: Array, degree: int) -> None:
        self._grid, self._amounts, self._tests = grid, amounts, _tests(grid, degree)
        products = self._tests[:, :, None] * self._tests[:, None]
        self.masses = grid.cells.extend(np.tensordot(amounts, products, axes=1))
        self._may_warn = True

    @classmethod
    def read(cls, grid: LocalGrid, reaction: Field, degree: int) -> "Reaction | None":
        """Read a user's reaction for a potential of this degree. Return None if it is zero."""
        if reaction is None:
            return None
        reaction = as_field(grid, reaction, [()], REACTION)
        amounts = amounts_of(grid, reaction, REACTION)
        if where := grid.first_cell(np.flatnonzero((amounts < 0).any(axis=1))):
            raise ValueError(f"{REACTION} is negative in the cell at {where}")
        means = amounts.sum(axis=1) / grid.measures[: len(amounts)]
        check_resolution(grid, reaction, means, REACTION)
        return cls(grid, amounts, degree) if global_any(grid.comm, amounts) else None

    def check_range(self, potential: Array, sources: Array, held: Array, inflow: Array) -> None:
        """Warn, once, of a potential that breaks the maximum principle.

        The exact one lies between the extremes of the electrodes' potentials and of the source
        over the reaction, unless a current is fed through the boundary.

        Args:
            potential: At the nodes of each owned cell.
            sources: The source's `amounts_of`.
            held: This rank's samples of the electrodes' potentials.
            inflow: Its currents through the boundary.
        """
        if not self._may_warn:
            return
        comm, reacts = self._grid.comm, self._amounts > 0
        low, high = bounding_box(comm, np.append(sources[reacts] / self._amounts[reacts], held))
        least, most = bounding_box(comm, (potential @ self._tests.T).ravel())
        fed = np.append(inflow, sources[~reacts])
        below = 0.0 if global_any(comm, fed < 0) else low - least
        above = 0.0 if global_any(comm, fed > 0) else most - high
        if max(below, above) > _MOST_OVERSHOOT * (most - least) + 1e-6 * max(-least, most):
            self._may_warn = False
            found, limit = (least, low) if below > above else (most, high)
            warn(
                f"the potential reaches {found:.6g}, where the exact one cannot pass {limit:.6g}: "
                "the cells are larger than the root of the coefficient over the reaction, as in a "
                "time step that is short for the mesh. Take longer steps, refine the mesh where "
                'the potential changes, or use "dsp" of degree 1, which overshoots least'
            )
