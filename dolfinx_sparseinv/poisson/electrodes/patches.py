"""The patches of the mesh on which the boundary conditions lie."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ..._collective import collective, finite_number, format_point, global_any, global_sum, sum_by
from ..._types import Array
from ...elements.basis import interpolator
from ...elements.simplex import SIMPLICES
from ...grid.facets import mark_some_facets
from ...grid.geometry import entity_vectors
from ...grid.local import LocalGrid
from ...grid.numbering import Numbering
from ..boundaries import Boundary, Floating, Flux, Potential


def contact_resistance(name: Any, boundary: Boundary) -> float:
    """A boundary's contact resistance, checked."""
    what = f"the contact resistance of {name!r}"
    resistance = finite_number(what, getattr(boundary, "contact_resistance", 0.0))
    if resistance < 0:
        raise ValueError(f"{what} must not be negative")
    return resistance


class Patches:
    """The *sides* that boundaries name. A side is a facet as one cell sees it; a sheet has two.

    Attributes:
        names: Of the boundaries, in order.
        cell: The cell of each side. The sides of owned cells come first.
        face: Which face of that cell it is.
        label: Its boundary.
        owned: The sides of owned cells.
        points: The corners of each side.
        areas: Their areas.
        facet: Their simplex.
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
        self.names = list(boundaries)
        items = list(boundaries.values())
        with collective(grid.comm):
            for name, item in boundaries.items():
                if not isinstance(item, Potential | Flux | Floating):
                    raise TypeError(
                        f"boundary {name!r} must be a Potential, a Flux or a Floating, "
                        f"not {type(item).__name__}"
                    )
            resistances = np.array([contact_resistance(*pair) for pair in boundaries.items()])
        labels = self._labels(boundaries)
        self.cell, self.face = np.divmod(np.flatnonzero(labels >= 0), grid.cell.size)
        self.label = labels[self.cell, self.face].astype(np.int64)
        self.owned = slice(np.searchsorted(self.cell, grid.num_cells))
        self.corners = grid.cell.facets[self.face]
        self.points = grid.x[grid.vertices.of_cells[self.cell[:, None], self.corners]]
        self.facet = SIMPLICES[grid.cell.dim - 1]
        points, self.reference_weights = self.facet.quadrature(8 if grid.is_curved else 4)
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
            self.flux & self.sheets[self.cell, self.face],
            "is a Flux inside the mesh; only Potential and Floating can lie there",
        )

    def _measures(self, points: Array) -> tuple[Array, Array]:
        if not self.grid.is_curved:
            areas = np.linalg.norm(entity_vectors(self.points), axis=1)
            return areas, np.broadcast_to(self.reference_weights, (len(areas), len(points)))
        normals = self.grid.maps.on_facets(points, self.cell, self.face)[1]
        parts = np.linalg.norm(normals, axis=2) * self.reference_weights
        return parts.sum(axis=1), parts / parts.sum(axis=1, keepdims=True)

    def positions(self, barycentric: Array, sides: Array) -> Array:
        """Of points on some sides."""
        if self.grid.is_curved:
            return self.grid.maps.on_facets(barycentric, self.cell[sides], self.face[sides])[0]
        return barycentric @ self.points[sides]

    def shares(self, degree: int) -> Array:
        """The mean on each side of each of its Lagrange functions."""
        return self.rule[1] @ interpolator(self.facet, degree, self.rule[0])

    def _labels(self, boundaries: Mapping[Any, Boundary]) -> Array:
        grid = self.grid
        labels = np.full((grid.cells.size, grid.cell.size), -1, dtype=np.int32)
        for label, (name, item) in enumerate(boundaries.items()):
            marks = mark_some_facets(grid, item.facets, f"boundary {name!r}")
            with collective(grid.comm):
                if (labels[marks] >= 0).any():
                    cell, face = np.argwhere(marks & (labels >= 0))[0]
                    corners = grid.x[grid.vertices.of_cells[cell, grid.cell.facets[face]]]
                    raise ValueError(
                        f"the facet at {format_point(corners.mean(axis=0))} is in two boundaries, "
                        f"{self.names[labels[cell, face]]!r} and {name!r}"
                    )
            labels[marks] = label
        return labels

    def refuse(self, sides: Array, reason: str) -> None:
        """Raise if any rank marks a side, naming its boundary."""
        with collective(self.grid.comm):
            if sides.any():
                raise ValueError(f"boundary {self.names[self.label[sides][0]]!r} {reason}")

    def on_cells(self, sides: Array) -> Array:
        """Marks on sides, as marks on the faces of each cell."""
        marks = np.zeros(self.sheets.shape, dtype=bool)
        marks[self.cell, self.face] = sides
        return marks

    def contact_sheets(self) -> Array:
        """Whether each face of each cell is a sheet with a contact resistance."""
        return self.sheets & self.on_cells(self.resistance > 0)

    def totals(self, values: Array) -> Array:
        """The sum over each boundary of a value on the owned sides, or on all."""
        local = sum_by(self.label[self.owned], values[self.owned], len(self.names))
        return global_sum(self.grid.comm, local)

    @cached_property
    def facets(self) -> Numbering:
        """The faces, with the two sides of a sheet apart."""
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
        """How many unknowns this rank adds for floating electrodes: the last rank has them all."""
        comm = self.grid.comm
        return len(self.floating_labels) * (comm.rank == comm.size - 1)

    def electrode_values(self, unknowns: Array) -> Array:
        """The floating electrodes' entries of a vector, and then a zero, on every rank."""
        comm = self.grid.comm
        tail = unknowns[len(unknowns) - self.num_electrodes_here() :]
        return np.append(comm.bcast(tail, root=comm.size - 1), 0.0)
