"""A continuous quadratic potential from the discontinuous one of ``dsp`` and ``mh``.

In each cell it first takes its mean from the potential and its gradient from the flux (Stenberg's
post-processing), which gains one degree. At degree 1 a `Curvature` then bends it. Cells that share
a node average their values there (Oswald's interpolant).

A point source is the transpose of reading that potential at the point. So a source that crosses a
facet changes its effect continuously, as a dipole needs.
"""

import functools

import numpy as np
from dolfinx import fem

from ..._collective import global_sum, sum_by
from ..._types import Array
from ...elements.basis import Basis, interpolator, lagrange, lattice, mass_of
from ...elements.placement import lagrange_placement
from ...grid.evaluation import evaluate
from ...grid.maps import CellMaps, determinants, lattice_points, order_numbers
from ...grid.numbering import Numbering
from ...grid.splitting import inner_sides, split_at_peaks
from ...mass.sampling import is_cellwise
from ..model.boundary_facets import BoundaryFacets
from ..model.contrast import CONTRAST, RegularisedConductivity
from ..model.densities import RULE_DEGREE
from ..model.impressed import Impressed
from ..model.quadrature import CellQuadrature, cell_quadrature
from .curvature import Curvature
from .locating import Located, Locator


class Reconstruction:
    """Values at points, and sources at points. Its methods are collective.

    Args:
        boundary: The boundaries.
        regularised: The conductivity.
        degree: Of the formulation's potential.
        is_nodal: Whether that is continuous, and so is taken as it is.
        origin: As in `Locator`.

    Attributes:
        locate: Finds the points.
    """

    def __init__(
        self,
        boundary: BoundaryFacets,
        regularised: RegularisedConductivity,
        degree: int,
        is_nodal: bool,
        origin: Locator | None,
    ) -> None:
        self.grid, self._boundary, self._regularised = boundary.grid, boundary, regularised
        self.degree, self.is_nodal = degree, is_nodal
        self._sizes = np.einsum("cii->c", regularised.conductivity.cells)
        self.locate = Locator(self.grid, self._sizes * ~regularised.insulators, origin)

    def _places(self, located: Located) -> Array:
        """Return the barycentric coordinates in each holder, with its vertices ascending."""
        cells, _, weights = located.holders
        return np.take_along_axis(weights, self.grid.order[cells], axis=1)

    def _tests(self, located: Located) -> Array:
        """Return each holder's share times the continuous functions: (holders, functions)."""
        places = self._places(located)
        if self.is_nodal:
            return interpolator(self.grid.cell, self.degree, places) * located.shares[:, None]
        bubbles = 4 * places[:, self.grid.cell.entities[1]].prod(axis=2)
        return np.hstack([places, bubbles]) * located.shares[:, None]

    @functools.cached_property
    def _to_rises(self) -> Array:
        """From values at the quadratic nodes of a cell to the unknowns of `_nodes`."""
        cell, nodes = self.grid.cell, lattice(self.grid.cell, 2)
        matrix = np.eye(len(nodes))
        matrix[: cell.size, cell.size :] = -nodes[cell.size :].T
        return matrix

    @functools.cached_property
    def _nodes(self) -> Numbering:
        """The potential at each vertex, and then the rise of each edge's middle above its ends.

        They are split at sheets and joints, and where conductors merely touch.
        """
        sides = inner_sides(self._boundary.traces, self._sizes)
        parts = [split_at_peaks(self.grid, dim, sides, self._sizes, CONTRAST) for dim in (0, 1)]
        return functools.reduce(Numbering.joined, parts)

    def _summed(self, cells: Array | slice, values: Array) -> Array:
        """Sum values of the shape (cells, nodes) at each of `_nodes`, over all ranks."""
        table = self._nodes.of_cells[cells]
        return self._nodes.halo.accumulate(
            sum_by(table, np.broadcast_to(values, table.shape), self._nodes.size)
        )

    def _weights(self, cells: Array) -> Array:
        """Return the weight of some cells in the mean at their nodes, shape (cells, nodes)."""
        sums, conducting = self._strengths
        table, insulates = self._nodes.of_cells[cells], self._regularised.insulators[cells, None]
        return self._sizes[cells, None] / sums[table] * ~(insulates & conducting[table])

    @functools.cached_property
    def _strengths(self) -> tuple[Array, Array]:
        """At each node, the sum of the cells' conductivities, and whether any is not zero."""
        owned = slice(self.grid.num_cells)
        conducting = self._summed(owned, 1.0 * ~self._regularised.insulators[owned, None]) > 0
        return self._summed(owned, self._sizes[owned, None]), conducting

    def _stiffness(self, cells: Array) -> tuple[CellQuadrature, Array]:
        """Return a rule on some cells, and their stiffness matrices without the first node."""
        chunk = cell_quadrature(
            self.grid, self._regularised.conductivity, cells, RULE_DEGREE, is_flux=False
        )
        return chunk, chunk.gram(self._gradients, self._gradients)[:, 1:, 1:]

    @functools.cached_property
    def _gradients(self) -> Basis:
        return lagrange(self.grid.cell, self.degree + 1).derivative("grad")

    @functools.cached_property
    def _curvature(self) -> Curvature:
        return Curvature(self._boundary, self._regularised.conductivity.cells)

    @functools.cached_property
    def _curved_maps(self) -> CellMaps:
        """The maps of the owned cells as the mesh has them, even if ours are straightened."""
        grid, orders = self.grid, order_numbers(self.grid.cell, self.grid.order)
        points = lattice_points(grid.mesh, grid.cell, orders)
        nodes = np.arange(points[..., 0].size).reshape(points.shape[:2])
        bent = np.ones(len(points), bool)
        return CellMaps(grid.cell, points.reshape(-1, 3), nodes, grid.plane.normal, bent)

    @functools.cached_property
    def _means(self) -> Array:
        """The mean of each Lagrange function of one degree more than the potential's."""
        return mass_of(self.grid.cell, self.degree + 1).sum(axis=0)

    def _rises(self, cells: Array, flux: fem.Function, impressed: Impressed | None) -> Array:
        """Return how far the nodes of some owned cells lie above their cell's mean.

        The shape is (2, cells, nodes): what the flux explains, and what the impressed field does.
        """
        grid, cell = self.grid, self.grid.cell
        points = cell.quadrature(RULE_DEGREE)[0]
        theirs = points[:, np.argsort(grid.order[cells], axis=1)].swapaxes(0, 1)
        vectors = evaluate(
            grid.mesh, flux, cells.repeat(len(points)), theirs.reshape(-1, cell.size)
        )
        rises = np.zeros((2, len(cells), len(self._means)))
        if len(cells) == 0:
            return rises
        chunk, gram = self._stiffness(cells)
        # DOLFINx maps the flux by the curved cells, even where ours are straightened.
        is_mapped = grid.is_straightened and not is_cellwise(flux)
        jacobians = (self._curved_maps if is_mapped else grid.maps).jacobians(points, cells)
        vectors = vectors.real.reshape(len(cells), len(points), -1)
        duals = np.linalg.inv(jacobians)[..., : vectors.shape[2], : cell.dim]
        sizes = (np.abs(determinants(jacobians)) * chunk.weights)[..., None]
        if grid.revolution:
            sizes = sizes * grid.revolution.at(points, cells)[..., None]
        currents = [-sizes * np.einsum("...k,...ka->...a", vectors, duals)]
        if impressed is not None:
            currents.append(chunk.currents(impressed.at(cells)))
        loads = np.tensordot(currents, self._gradients.values(points)[:, 1:], ((2, 3), (0, 2)))
        rises[: len(loads), :, 1:] = np.linalg.solve(gram, loads[..., None])[..., 0]
        return rises - (rises @ self._means)[..., None]

    def _in_cells(
        self, cells: Array, potential: Array, flux: fem.Function, impressed: Impressed | None
    ) -> Array:
        """Return the unknowns of `_nodes` in some owned cells, before they are averaged."""
        means = potential[cells].mean(axis=1, keepdims=True)
        if self.degree:
            return (means + self._rises(cells, flux, impressed).sum(axis=0)) @ self._to_rises
        wider = self._curvature.around(cells)
        rises = self._rises(wider, flux, impressed)
        values = self._curvature.added(cells, wider, rises[0])
        values[:, : self.grid.cell.size] += means + rises.sum(axis=0)[np.searchsorted(wider, cells)]
        return values

    def _hold(self, values: Array, levels: Array) -> None:
        """Overwrite the nodes on each electrode with its level, unless that is NaN."""
        boundary = self._boundary
        sides = np.flatnonzero(
            (boundary.perfect & ~np.isnan(levels[boundary.label]))[boundary.owned]
        )
        on_facets = lagrange_placement(self.grid.cell, 2).on_facets
        is_held = np.zeros((len(sides), self._nodes.of_cells.shape[1]))
        np.put_along_axis(is_held, on_facets[boundary.local_facet[sides]], 1.0, axis=1)
        is_vertex = np.arange(is_held.shape[1]) < self.grid.cell.size
        counts = self._summed(boundary.cell[sides], is_held)
        sums = self._summed(
            boundary.cell[sides], is_held * levels[boundary.label[sides], None] * is_vertex
        )
        np.divide(sums, counts, out=values, where=counts > 0)

    def potentials(
        self,
        located: Located,
        potential: Array,
        flux: fem.Function,
        impressed: Impressed | None,
        levels: Array,
    ) -> Array:
        """Return the potential at some points, on every rank.

        Args:
            located: The points.
            potential: The formulation's, at the nodes of each owned cell.
            flux: Its flux.
            impressed: The field that was impressed, or None.
            levels: The potential of each boundary, or NaN where it varies.
        """
        holders, which, _ = located.holders
        if self.is_nodal:
            terms = self._tests(located) * potential[holders]
        else:
            tests, table = self._tests(located), self._nodes.of_cells
            is_needed = self._summed(holders, np.abs(tests)) > 0
            cells = np.flatnonzero(is_needed[table[: self.grid.num_cells]].any(axis=1))
            own = self._in_cells(cells, potential, flux, impressed)
            values = self._summed(cells, self._weights(cells) * own)
            self._hold(values, levels)
            terms = tests * values[table[holders]]
        return global_sum(self.grid.comm, sum_by(which, terms.sum(axis=1), located.num_points))

    def inject(
        self, located: Located, strengths: Array, injected: Array, impressed: Impressed | None
    ) -> None:
        """Add currents that enter at some points to the load of all cells.

        Args:
            located: The points.
            strengths: The current at each.
            injected: Takes the current in each cell, times each of the potential's functions.
            impressed: Takes the field that moves a current from all of a cell to its nodes. A
                continuous potential needs none.
        """
        grid, (holders, which, _) = self.grid, located.holders
        if self.is_nodal:
            added = np.zeros((grid.num_cells, injected.shape[1]))
            np.add.at(added, holders, self._tests(located) * strengths[which, None])
            injected += grid.cells.extend(added)
            return
        assert impressed is not None
        at_nodes = self._summed(holders, self._tests(located) * strengths[which, None])
        cells = np.flatnonzero((at_nodes != 0)[self._nodes.of_cells[: grid.num_cells]].any(axis=1))
        currents = np.zeros((grid.num_cells, len(self._means)))
        quadratic = at_nodes[self._nodes.of_cells[cells]] * self._weights(cells)
        if self.degree:
            currents[cells] = quadratic @ self._to_rises.T
        else:
            wider = self._curvature.around(cells)
            currents[cells] = quadratic[:, : grid.cell.size]
            currents[wider] += self._curvature.transposed(cells, wider, quadratic)
        net = np.zeros(grid.num_cells)
        net[cells] = quadratic[:, : grid.cell.size].sum(axis=1)
        currents, net = grid.cells.extend(currents), grid.cells.extend(net)[:, None]
        injected += net / injected.shape[1]
        if len(cells := np.flatnonzero(currents.any(axis=1))):
            missed = (currents - net * self._means)[cells, 1:, None]
            drops = np.linalg.solve(self._stiffness(cells)[1], missed)[..., 0]
            slopes = self._gradients.values(impressed.points)[:, 1:]
            impressed.add(cells, np.einsum("ci,qia->cqa", drops, slopes))
