"""Boundaries by the names that users call them."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from ..._collective import collective, warn
from ..._types import Array, Field
from ...grid.facets import fingerprint
from ...grid.local import LocalGrid
from ...grid.periodic import Periodic, grid_of, warn_of_cracks
from ...mass.sampling import as_numbers, is_constant
from .boundaries import Boundary, Floating, Flux, Interface, Potential
from .boundary_facets import BoundaryFacets, contact_resistance

Boundaries = Mapping[Any, Boundary]


def cells_of(mesh: Mesh, boundaries: Boundaries, degree: int, axisymmetric: bool) -> LocalGrid:
    """Return the cells of a problem, joined along its periodic sides. Collective."""
    sides = {
        f"boundary {k!r}": each for k, each in boundaries.items() if isinstance(each, Periodic)
    }
    grid = grid_of(mesh, sides, curved=degree > 1)
    if axisymmetric:
        grid.revolve()
        shifts = grid.neighbour_shifts()
        if shifts is not None and np.abs(shifts[:, 0]).max() > 1e-6 * np.abs(shifts).max():
            raise ValueError("a body of revolution can be Periodic only along its axis")
    return grid


def _setting(name: Any, boundary: Boundary) -> Any:
    """Return what a boundary puts into the matrices, beside its facets."""
    if isinstance(boundary, Periodic):
        return fingerprint(boundary.opposite)
    if isinstance(boundary, Interface):  # a `ChangeDetector` follows what changes in place
        given = boundary.resistance
        return given if isinstance(given, numbers.Real) else id(given)
    return contact_resistance(name, boundary)


def _layout(boundaries: Boundaries) -> dict[Any, tuple[type, Any, Any]]:
    """Return all that the matrices depend on, for each boundary."""
    return {
        name: (type(item), fingerprint(item.facets), _setting(name, item))
        for name, item in boundaries.items()
    }


class Terminals:
    """The boundaries that a problem was set up with, against which later ones are checked.

    Args:
        grid: The cells.
        boundaries: As the user has them.
        tensors: The conductivity of each cell.
        interfaces: What to read in place of those of the same names.

    Attributes:
        boundary: Where they lie.
    """

    def __init__(
        self, grid: LocalGrid, boundaries: Boundaries, tensors: Array, interfaces: Boundaries
    ) -> None:
        self._tensors, self._interfaces = tensors, interfaces
        self.boundary = self._facets(grid, boundaries)
        warn_of_cracks(grid, ~self.boundary.on_cells(self.boundary.label >= 0))
        self._comm, self._layout = grid.comm, _layout(boundaries)

    def _facets(self, grid: LocalGrid, boundaries: Boundaries) -> BoundaryFacets:
        return BoundaryFacets(grid, {**boundaries, **self._interfaces}, self._tensors)

    def _check_names(self, names: Iterable[Any]) -> None:
        for name in names:
            if name not in self._layout:
                raise ValueError(f"unknown boundary {name!r}; the problem has {list(self._layout)}")
            if name not in self.boundary.names:
                kind = "an Interface" if name in self.boundary.joints.names else "Periodic"
                raise ValueError(f"boundary {name!r} is {kind}; it has no value of its own")

    def values(self, boundaries: Boundaries, replaced: Mapping[Any, Field]) -> list[Field]:
        """Return each boundary's potential, current density or total current, in order."""
        with collective(self._comm):
            self._check_names(replaced)
            if _layout(boundaries) != self._layout:
                raise ValueError(
                    "only the values of boundaries may change between solves; other facets, "
                    "kinds or contact resistances need update()"
                )
        own = {
            name: item.current if isinstance(item, Floating) else item.value
            for name, item in boundaries.items()
            if not isinstance(item, Periodic | Interface)
        }
        return [replaced.get(name, own[name]) for name in self.boundary.names]

    def held(
        self, boundaries: Boundaries, names: Sequence[Any]
    ) -> tuple[BoundaryFacets, list[int]]:
        """Return facets on which the named electrodes do not float, and their labels."""
        with collective(self._comm):
            if isinstance(names, str):
                raise TypeError(f"expected a list of boundary names, not the string {names!r}")
            self._check_names(names)
            if len(set(names)) < len(names):
                raise ValueError(f"a terminal is named twice in {list(names)}")
            if fluxes := [name for name in names if isinstance(boundaries[name], Flux)]:
                raise ValueError(
                    f"boundary {fluxes[0]!r} is a Flux; a terminal must be an electrode"
                )
        floats = any(isinstance(boundaries[name], Floating) for name in names)
        boundary = (
            self._facets(self.boundary.grid, holding(boundaries, names))
            if floats
            else self.boundary
        )
        return boundary, [self.boundary.names.index(name) for name in names]


def holding(boundaries: Boundaries, names: Sequence[Any]) -> Boundaries:
    """Return the boundaries, with a `Potential` in place of each named one that floats."""
    return {
        name: Potential(item.facets, 0.0, item.contact_resistance)
        if name in names and isinstance(item, Floating)
        else item
        for name, item in boundaries.items()
    }


def higher_electrodes(boundaries: Boundaries) -> list[Any]:
    """Return the names of the electrodes at the higher of two potentials."""
    levels = {
        name: as_numbers(item.value, "").item() if is_constant(item.value) else item.value
        for name, item in boundaries.items()
        if isinstance(item, Potential)
    }
    if any(map(callable, levels.values())) or len(set(levels.values())) != 2:
        if len(levels) == 2:
            if varying := [name for name, level in levels.items() if callable(level)]:
                warn(
                    f"the value of {varying[0]!r} may vary in space, but the bounds are for the "
                    "conductance between two electrodes that each have one potential"
                )
            return list(levels)[:1]
        raise ValueError(
            "bounds need two terminals: Potential boundaries at just two constant values, "
            "or the name of one electrode to measure against the others (in the command, --matrix)"
        )
    top = max(np.real(level) for level in levels.values())
    return [name for name, level in levels.items() if level == top]
