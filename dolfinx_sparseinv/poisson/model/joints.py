"""The facets between two cells that an `Interface` gives a resistance."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl

from ..._collective import collective, first_location, global_any, global_sum, sum_by
from ..._types import Array
from ...grid.facets import values_on_facets
from ...grid.local import LocalGrid
from ...grid.splitting import inner_sides
from ...mass import sampling
from .boundaries import Interface
from .expressions import on_sides
from .sides import Sides

#: A joint that conducts this many times better than its poorer cell is stiff. Beyond the second
#: number its jump is near the solver's tolerance, and the potential is taken to be continuous.
_STIFF, _PERFECT = 3.0, 1e9


def _read(sides: Sides, interface: Interface, what: str) -> Array:
    """Return a resistance at the centre of each side and then at other points of it."""
    grid, given = sides.grid, interface.resistance
    points = np.vstack([sides.simplex.centroid, sides.rule[0]])
    if global_any(grid.comm, isinstance(given, np.ndarray | list | tuple) and np.ndim(given) > 0):
        table = values_on_facets(grid, interface.facets, given, what)
        return table[sides.cell, sides.local_facet, None]
    if isinstance(given, ufl.core.expr.Expr) and not sampling.is_constant(given):
        # The mean of its two cells, which may differ.
        own = on_sides(sides, given, np.ones(len(sides.cell), dtype=bool), points, what)
        faces = grid.facets.of_cells[sides.cell, sides.local_facet]
        sums = np.zeros((grid.facets.size, len(points)), dtype=own.dtype)
        np.add.at(sums, faces[sides.owned], own[sides.owned] / 2)
        return grid.facets.halo.accumulate(sums)[faces]
    with collective(grid.comm):
        if callable(given) and not sampling.is_constant(given):
            values = sampling.call(given, sides.positions(points).reshape(-1, 3), [()], what)
        else:
            values = np.stack([sampling.as_numbers(given, what)]).repeat(len(sides.cell), axis=0)
            points = points[:1]
        if values.ndim != 1:
            raise ValueError(f"{what} has the shape {values.shape[1:]}; it must be a scalar")
    return values.reshape(-1, len(points))


class Joints(Sides):
    """The poorer side of each facet whose resistance is finite and not zero, between conductors.

    Args:
        grid: The cells.
        interfaces: By name.
        labels: Which of them has each facet of each cell, or a negative number.
        tensors: The conductivity of each cell.

    Attributes:
        names: Of the interfaces.
        labels: As given.
        resistances: Of each facet of each cell; zero where it is in no interface.
        varying: The names of those that vary within a facet, where its centre decides.
        cracks: Whether each facet of each cell has an infinite resistance.
        has_cracks: Whether any has on any rank.
        beyond: The cell and the local facet of each joint's other side.
        label: Its interface.
        resistance: Its resistance times area.
        is_open: Whether the potential jumps across it by enough to matter.
        is_soft: Whether it jumps by about as much as it changes across a cell, or more.
        strengths: The conductivity that limits its current: that of its poorer cell, or of a
            block as wide as its interface and as resistive.
    """

    def __init__(
        self, grid: LocalGrid, interfaces: Mapping[Any, Interface], labels: Array, tensors: Array
    ) -> None:
        self.names, self.labels, self.varying = list(interfaces), labels, list[Any]()
        self.resistances = (
            np.zeros(labels.shape) if interfaces else np.broadcast_to(0.0, labels.shape)
        )
        widths = np.array(
            [self._add(grid, label, each) for label, each in enumerate(interfaces.values())]
        )
        self.cracks = np.isinf(self.resistances)
        self.has_cracks = global_any(grid.comm, self.cracks)

        pairs, size = np.empty((0, 2), dtype=np.int64), grid.cell.size
        if interfaces:
            pairs = inner_sides(grid.facets, np.einsum("cii->c", tensors))
            found = self.resistances.ravel()[pairs[:, 0]]
            pairs = pairs[(found > 0) & (found < np.inf)]
            pairs = pairs[tensors[pairs // size].any(axis=(2, 3)).all(axis=1)]
            pairs = pairs[np.argsort(pairs[:, 0])]
        super().__init__(grid, pairs[:, 0])
        self.beyond = np.divmod(pairs[:, 1], size)
        self.label = labels[self.cell, self.local_facet].astype(np.int64)
        self.resistance = self.resistances[self.cell, self.local_facet]

        cells, faces = np.divmod(pairs.ravel(), size)
        slopes = grid.gradients(cells)[np.arange(len(cells)), faces]
        across = np.einsum("si,sij,sj->s", slopes, tensors[cells], slopes)
        poorer = (across / np.linalg.norm(slopes, axis=1)).reshape(-1, 2).min(axis=1)
        self.is_open = self.resistance * poorer > 1 / _PERFECT
        self.is_soft = self.resistance * poorer > 1 / _STIFF
        sizes = np.einsum("sii->s", tensors[cells]).reshape(-1, 2).min(axis=1)
        widths = widths[self.label]
        self.strengths = widths / np.maximum(self.resistance, widths / sizes)

    def _add(self, grid: LocalGrid, label: int, interface: Interface) -> float:
        """Enter an interface's resistances in the table, and return its width."""
        sides = Sides(grid, np.flatnonzero(self.labels == label))
        what = f"the resistance of {self.names[label]!r}"
        samples = _read(sides, interface, what)
        with collective(grid.comm):
            samples = sampling.real_part(samples, what)
        values = samples[:, 0]
        if where := first_location(grid.comm, sides.points[~(values >= 0)].mean(axis=1)):
            raise ValueError(f"{what} must be zero, positive or infinite, and is not at {where}")
        if global_any(grid.comm, ~np.isclose(samples, samples[:, :1], rtol=1e-10, atol=0)):
            self.varying.append(self.names[label])
        self.resistances[sides.cell, sides.local_facet] = values
        size = global_sum(grid.comm, sides.sizes[sides.owned].sum()) / 2
        return float(size ** (1 / grid.facets.dim))

    def cuts(self, chosen: Array) -> Array:
        """Return marks, shape (cells, facets), of the cracks and both sides of some joints."""
        if not self.names:
            return self.cracks
        faces = self.grid.facets
        marks = np.zeros(faces.size, dtype=bool)
        marks[faces.of_cells[self.cell[chosen], self.local_facet[chosen]]] = True
        return faces.halo.update(marks)[faces.of_cells] | self.cracks

    def totals(self, values: Array) -> Array:
        """Return each interface's sum, over all ranks, of a value on the joints. Collective."""
        local = sum_by(self.label[self.owned], values[self.owned], len(self.names))
        return global_sum(self.grid.comm, local)
