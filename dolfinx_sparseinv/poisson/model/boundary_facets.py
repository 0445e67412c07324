"""The facets on which the boundary conditions lie."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ..._collective import collective, finite_number, global_any, global_sum, sum_by
from ..._types import Array
from ...elements.basis import interpolator
from ...elements.simplex import SIMPLICES
from ...grid.facets import label_facets, mark_some_facets
from ...grid.geometry import entity_vectors
from ...grid.local import LocalGrid
from ...grid.numbering import Numbering
from ...grid.periodic import Periodic
from .boundaries import Boundary, Floating, Flux, Potential


def contact_resistance(name: Any, boundary: Boundary) -> float:
    """Return a boundary's contact resistance, if it is a number of 0 or more."""
    what = f"the contact resistance of {name!r}"
    resistance = finite_number(what, getattr(boundary, "contact_resistance", 0.0))
    if resistance < 0:
        raise ValueError(f"{what} must not be negative")
    return resistance


class BoundaryFacets:
    """The facets that boundaries name. Making it is collective.

    They are listed by *sides*: pairs of a cell and one of its local facets, as in a side set. A
    facet of a sheet inside the mesh has two.

    Attributes:
        names: Of the boundaries, in order. `Periodic` ones are part of the grid, and not here.
        cell: The cell of each side. The sides of owned cells come first.
        local_facet: Which facet of that cell it is.
        label: Its boundary.
        owned: The sides of owned cells.
        points: The corners of each side.
        areas: Their areas.
        simplex: Their simplex.
        rule: Barycentric points, and the part of each side's area that each stands for.
        reference_weights: Those parts on a straight side.
        resistance: Their contact resistance times area.
        potential: Whether each is in a `Potential`.
        flux: Whether each is in a `Flux`.
        perfect: Whether each is in an electrode with no contact resistance.
        floating: For each, the number of its `Floating` electrode, or -1.
        potential_labels: The boundaries that are a `Potential`.
        floating_labels: The boundary of each floating electrode.
        sheets: Whether each face of each cell is an electrode inside the mesh.
    """

    def __init__(self, grid: LocalGrid, boundaries: Mapping[Any, Boundary]) -> None:
        self.grid = grid
        boundaries = {k: item for k, item in boundaries.items() if not isinstance(item, Periodic)}
        self.names = list(boundaries)
        items = list(boundaries.values())
        with collective(grid.comm):
            for name, item in boundaries.items():
                if not isinstance(item, Potential | Flux | Floating):
                    raise TypeError(
                        f"boundary {name!r} must be a Potential, a Flux, a Floating or Periodic, "
                        f"not {type(item).__name__}"
                    )
            resistances = np.array([contact_resistance(*pair) for pair in boundaries.items()])
        marks = (
            (repr(name), mark_some_facets(grid, item.facets, f"boundary {name!r}"))
            for name, item in boundaries.items()
        )
        labels = label_facets(grid, marks)
        self.cell, self.local_facet = np.divmod(np.flatnonzero(labels >= 0), grid.cell.size)
        self.label = labels[self.cell, self.local_facet].astype(np.int64)
        self.owned = slice(np.searchsorted(self.cell, grid.num_cells))
        self.corners = grid.cell.facets[self.local_facet]
        self.points = grid.facet_corners(self.cell, self.local_facet)
        self.simplex = SIMPLICES[grid.cell.dim - 1]
        points, self.reference_weights = self.simplex.quadrature(8 if grid.is_curved else 4)
        self.areas, parts = self._measures(points)
        self.rule = points, parts
        self.resistance = resistances[self.label]

        def labels_of(kind: type) -> Array:
            return np.flatnonzero([isinstance(item, kind) for item in items])

        self.potential_labels = labels_of(Potential)
        self.potential = np.isin(self.label, self.potential_labels)
        self.flux = np.isin(self.label, labels_of(Flux))
        self.perfect = ~self.flux & (self.resistance == 0)
        self.floating_labels = labels_of(Floating)
        numbers = np.full(len(items), -1)
        numbers[self.floating_labels] = np.arange(len(self.floating_labels))
        self.floating = numbers[self.label]
        self.sheets = (labels >= 0) & ~grid.exterior
        self.has_sheets = global_any(grid.comm, self.sheets)
        self.refuse(
            self.flux & self.sheets[self.cell, self.local_facet],
            "is a Flux inside the mesh; only Potential and Floating can lie there",
        )

    def _measures(self, points: Array) -> tuple[Array, Array]:
        """Return each side's area, and the part of it for which each point of a rule stands."""
        if not self.grid.is_curved:
            areas = np.linalg.norm(entity_vectors(self.points), axis=1)
            return areas, np.broadcast_to(self.reference_weights, (len(areas), len(points)))
        normals = self.grid.maps.on_facets(points, self.cell, self.local_facet)[1]
        parts = np.linalg.norm(normals, axis=2) * self.reference_weights
        return parts.sum(axis=1), parts / parts.sum(axis=1, keepdims=True)

    def positions(self, barycentric: Array, sides: Array) -> Array:
        """Return the coordinates of points on some sides, shape (sides, points, 3)."""
        if self.grid.is_curved:
            return self.grid.maps.on_facets(barycentric, self.cell[sides], self.local_facet[sides])[
                0
            ]
        return barycentric @ self.points[sides]

    def shares(self, degree: int) -> Array:
        """Return the mean of each Lagrange function on each side, shape (sides, functions)."""
        return self.rule[1] @ interpolator(self.simplex, degree, self.rule[0])

    def refuse(self, sides: Array, reason: str) -> None:
        """Raise if any rank marks a side, naming its boundary."""
        with collective(self.grid.comm):
            if sides.any():
                raise ValueError(f"boundary {self.names[self.label[sides][0]]!r} {reason}")

    def on_cells(self, sides: Array) -> Array:
        """Turn marks of sides into marks of the shape (cells, facets)."""
        marks = np.zeros(self.sheets.shape, dtype=bool)
        marks[self.cell, self.local_facet] = sides
        return marks

    def contact_sheets(self) -> Array:
        """Return marks, shape (cells, facets), of the sheets that have a contact resistance."""
        return self.sheets & self.on_cells(self.resistance > 0)

    def held_corners(self) -> Array:
        """Return the corners in electrodes with no contact resistance, as flat positions."""
        return (self.grid.cell.size * self.cell[:, None] + self.corners)[self.perfect]

    def totals(self, values: Array) -> Array:
        """Return each boundary's sum, over all ranks, of a value on the sides. Collective."""
        local = sum_by(self.label[self.owned], values[self.owned], len(self.names))
        return global_sum(self.grid.comm, local)

    @cached_property
    def facets(self) -> Numbering:
        """The numbering of the mesh's facets, in which the two sides of a sheet are apart."""
        grid = self.grid
        if not self.has_sheets:
            return grid.facets
        second = self.sheets & (grid.outward < 0)
        return grid.facets.split(second[: grid.num_cells].astype(np.int64))

    @cached_property
    def contact_strengths(self) -> Array:
        """On each side, the conductivity of a block as wide as its electrode and as resistive."""
        widths = self.totals(self.areas)[self.label] ** (1 / self.grid.facets.dim)
        strengths = np.full(len(widths), np.inf)
        return np.divide(widths, self.resistance, out=strengths, where=self.resistance > 0)

    @cached_property
    def insulated(self) -> Array:
        """Whether each face of each cell is on the boundary and in no electrode."""
        return self.grid.exterior & ~self.on_cells(~self.flux)

    def num_electrodes_here(self) -> int:
        """Return how many unknowns this rank adds for floating electrodes. The last has all."""
        comm = self.grid.comm
        return len(self.floating_labels) if comm.rank == comm.size - 1 else 0

    def electrode_values(self, unknowns: Array) -> Array:
        """Return the floating electrodes' entries of a vector, and then a zero. Collective."""
        comm = self.grid.comm
        tail = unknowns[len(unknowns) - self.num_electrodes_here() :]
        return np.append(comm.bcast(tail, root=comm.size - 1), 0.0)
