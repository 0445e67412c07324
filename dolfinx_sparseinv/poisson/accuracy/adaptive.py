"""Passes of bounding and refining, until the bounds meet a tolerance."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._collective import first_location, global_sum, warn
from ..._progress import say
from ..._types import Array
from ...grid.refinement import ParentMap
from ..model.boundary_facets import BoundaryFacets
from ..model.conductivity import Conductivity
from ..model.terminals import Boundaries, cells_of
from ..solving.driver import Settings
from .bounds import MatrixBounds
from .marking import dorfler_marking
from .moving import moved_boundaries
from .settling import Shares

#: The part of the gap whose cells are refined, and about how much of theirs that removes.
_MARKED, _REMOVED = 0.55, 0.6

#: The part of the gap that the linear solver is meant to leave, and the most that it may.
_UNSOLVED, _MOST_UNSOLVED = 0.02, 0.3

_FIRST_RTOL, _LOOSEST, _TIGHTEST = 1e-5, 1e-4, 1e-13

#: Below this part of its coordinates, rounding would distort a cell.
_SMALLEST = 1e-10

#: Once the bounds have met, shares may take this many times the cells, or that many cells.
_MOST_GROWTH, _FEW_CELLS = 8, 50_000


class Stalled(Exception):
    """Why refinement cannot go on, though the bounds so far hold."""


class Pass(NamedTuple):
    """The number of cells in one pass, and the best bounds up to it."""

    cells: int
    lower: Any
    upper: Any

    @property
    def gaps(self) -> Array:
        """The gap of each entry, relative to the root of the two diagonal entries."""
        lower, widths = np.atleast_2d(self.lower), np.atleast_2d(self.upper - self.lower)
        scales = np.outer(roots := np.sqrt(np.diag(lower).clip(min=0)), roots)
        return np.divide(widths, scales, out=np.where(widths > 0, np.inf, 0.0), where=scales > 0)

    def after(self, earlier: "Pass") -> "Pass":
        """Return this pass with the better of each of its bounds and an earlier one's."""
        lower, upper = np.maximum(self.lower, earlier.lower), np.minimum(self.upper, earlier.upper)
        return Pass(self.cells, lower, upper)

    @property
    def gap(self) -> float:
        """The largest of `gaps`."""
        return float(self.gaps.max())


class TensorPass(Pass):
    """A pass whose bounds are quadratic forms, and so cannot be mixed entry by entry."""

    def after(self, earlier: Pass) -> Pass:
        """Return this pass."""
        return self


class Adaptation:
    """The loop of solving, bounding, marking and refining. Each solve starts from the last.

    Args:
        boundary: The facets on the first mesh, with the terminals held.
        boundaries: Those that the facets were found from.
        bound: `bound_conductances` with its terminals, or `bound_tensor`.
        conductivity: Constant in each cell.
        settings: Of the solver. Its tolerance is only the first pass's.
        degree: Of the elements.
        kind: The class of a pass.

    Attributes:
        history: The passes so far.
        lineage: The mesh of the last.
        boundary: The facets on that mesh.
        indicators: Its owned cells' shares of the relative gaps.
        shares: Those of the power that must settle too; the caller may set them.
    """

    def __init__(
        self,
        boundary: BoundaryFacets,
        boundaries: Boundaries,
        bound: Callable[..., MatrixBounds],
        conductivity: Conductivity,
        settings: Settings,
        degree: int,
        kind: type[Pass] = Pass,
    ) -> None:
        self._root = boundary, boundaries, conductivity
        self._bounds_of, self._settings, self._degree, self._kind = bound, settings, degree, kind
        self.boundary, self.conductivity, self.comm = boundary, conductivity, boundary.grid.comm
        self.lineage = ParentMap.of(boundary.grid.mesh)
        self.history: list[Pass] = []
        self._rtol = float((settings.options or {}).get("ksp_rtol", _FIRST_RTOL))
        self._straight: tuple[ParentMap, Array] | None = None
        self._guesses: Array | None = None
        self._bounded = self.lineage, boundary, conductivity
        self.shares: Shares | None = None

    def run(self, tolerance: float, max_cells: int, progress: bool) -> None:
        """Refine until the bounds meet the tolerance, or raise `Stalled`.

        If a later pass fails, the attributes are those of the last that did not. If only the
        `shares` are left unsettled, it warns.
        """
        try:
            self._run(tolerance, max_cells, progress)
        except (ValueError, RuntimeError, Stalled) as error:
            if not self.history:
                raise
            self.lineage, self.boundary, self.conductivity = self._bounded
            reason = str(error) if isinstance(error, Stalled) else f"the next pass failed: {error}"
            if self.history[-1].gap > tolerance:
                raise Stalled(reason) from error
            warn(f"the bounds meet the tolerance, but the shares have not settled to it: {reason}")

    def _run(self, tolerance: float, max_cells: int, progress: bool) -> None:
        most_cells = None
        while True:
            bounds = self._bound()
            self._bounded = self.lineage, self.boundary, self.conductivity
            last = self.history[-1]
            if progress:
                say(self.comm, _line(len(self.history), last), sys.stderr)
            weights = self.shares and self.shares.weights(
                self.lineage, self.boundary, bounds, tolerance
            )
            if last.gap <= tolerance and weights is None:
                return
            widths = np.diag(bounds.upper - bounds.lower)
            open_ = (np.diag(last.gaps) > tolerance) | (np.diag(last.gaps).max() <= tolerance)
            unsolved = (bounds.unsolved / np.where(widths > 0, widths, np.inf))[open_].max()
            is_tightest = self._rtol <= _TIGHTEST
            change = min(_UNSOLVED / max(unsolved, 1e-30), 10) if unsolved < 0.45 else 1e-3
            self._rtol = float(np.clip(self._rtol * change / 2, _TIGHTEST, _LOOSEST))
            if unsolved > _MOST_UNSOLVED:
                if is_tightest:
                    raise Stalled("rounding in the linear solver keeps the bounds apart")
                continue
            if last.gap > tolerance:
                part = np.clip((1 - 0.9 * tolerance / last.gap) / _REMOVED, 0.2, _MARKED)
                errors = self._errors[open_]
            else:
                most_cells = most_cells or max(_MOST_GROWTH * last.cells, _FEW_CELLS)
                if last.cells > most_cells:
                    raise Stalled(f"they still change on {last.cells} cells")
                part, errors = _MARKED, self._errors * weights
            self._refine(dorfler_marking(self.comm, errors.sum(axis=0), part), max_cells)

    def _bound(self) -> MatrixBounds:
        """Bound the conductances on the present mesh, and add that pass to the history."""
        found = self._bounds_of(
            self.boundary,
            self.conductivity,
            self._settings,
            self._degree,
            rtol=self._rtol,
            guesses=self._guesses,
        )
        last = self._kind(self.boundary.grid.cells.size_global, found.lower, found.upper)
        self.history.append(last.after(self.history[-1]) if self.history else last)
        self._errors = found.shares()
        self.indicators, self._guesses = self._errors.sum(axis=0), found.potentials
        return found

    def _refine(self, marked: Array, max_cells: int) -> None:
        """Go to the mesh in which some owned cells are refined, or raise `Stalled`."""
        (boundary, boundaries, conductivity), grid = self._root, self.boundary.grid
        corners = grid.cell_corners(marked)
        tiny = np.ptp(corners, axis=1).max(axis=1) < _SMALLEST * np.abs(corners).max(axis=(1, 2))
        tiny |= (
            np.ptp(corners, axis=1).max(axis=1) < _SMALLEST**2 * np.ptp(grid.bounds(), axis=0).max()
        )
        if where := first_location(self.comm, corners[tiny, 0]):
            raise Stalled(
                f"the field is so singular at {where} that cells there reach the rounding"
            )
        if self._straight is None:
            lineage = self.lineage.straight(skewed=grid.is_periodic)
            self._straight = lineage, np.argsort(lineage.roots)
        straight, places = self._straight
        assert self._guesses is not None
        quadratics = np.empty_like(self._guesses)
        quadratics[places] = _permuted(self._guesses, np.argsort(grid.order, axis=1))
        straight, cells = straight._replace(quadratics=quadratics), places[marked]
        straight = straight.refined(cells, (grid, places) if grid.is_periodic else None)
        if (count := global_sum(self.comm, len(straight.roots))) > max_cells:
            raise Stalled(f"the next mesh would have {count} cells, and max_cells is {max_cells}")
        self.lineage, places = straight, np.arange(len(straight.roots))
        if boundary.grid.is_curved or grid.is_periodic:
            self.lineage, places = straight.like_root(curved=boundary.grid.is_curved)
        self._straight = straight, places
        moved = moved_boundaries(self.lineage, boundary, boundaries)
        grid = cells_of(self.lineage.mesh, moved, self._degree, grid.revolution is not None)
        self.conductivity = Conductivity(
            grid.cells.extend(self.lineage.inherited(conductivity.cells))
        )
        self.boundary = BoundaryFacets(grid, moved, self.conductivity.cells)
        self._guesses = _permuted(self.lineage.quadratics, grid.order)


def _permuted(quadratics: Array, order: Array) -> Array:
    """Reorder the vertices of quadratic forms of the shape (cells, terminals, n, n)."""
    rows = np.take_along_axis(quadratics, order[:, None, :, None], axis=2)
    return np.take_along_axis(rows, order[:, None, None, :], axis=3)


def _line(number: int, last: Pass) -> str:
    bounds = (
        f", between {last.lower.item():.8g} and {last.upper.item():.8g}"
        if last.lower.size == 1
        else ""
    )
    return f"pass {number}: {last.cells} cells, gap {last.gap:.2e}{bounds}"
