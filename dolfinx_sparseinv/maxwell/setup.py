"""What walls, media and sources are installed into."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np

from .._collective import collective, first_location, global_any, warn
from .._types import Array, Field
from .response import Admittance, Branch, Responder, Response
from .schemes.protocol import Cavity, Points
from .sources.drive import Drive


class Setup:
    """All that acts on a cavity's fields, at one time step.

    Attributes:
        responders: What answers the fields.
        drives: Currents of fixed shape.
        ports: What records each port, by name.
        resistive: Points and their conductances, which become one response.
        conductivity: At the lumping points of each cell, or at one for all of them; or None.
        outlets: Whether each cell is in the absorbing layer, or at an absorbing wall.
        layer: Whether each is in that layer.
        dispersive: Whether each has a pole.
        incident: What turns the fields into scattered ones, or None.
        conductors: Whether each facet of each cell carries a current that a port may close.
        sheets: Whether each is in a port or an impedance.
        poles: The cells, the strength and the branch of each.
        band: The lowest and the highest frequency of the sources' pulses, or None.
        has_headroom: Whether the step leaves room for the faster waves in a matched layer.
        lowest_absorbed: The frequency below which the layer is too thin for radiation.
        checks: To call once everything is installed.
    """

    def __init__(
        self,
        cavity: Cavity,
        conductivity: Field,
        dt: float,
        band: tuple[float, float] | None,
        has_headroom: bool,
    ) -> None:
        self.cavity, self.dt, self.band, self.has_headroom = cavity, dt, band, has_headroom
        self.poles: list[tuple[Array, float | None, Branch]] = []
        self.resistive: list[tuple[Points, Array]] = []
        self.outlets, self.layer, self.dispersive = np.zeros((3, cavity.grid.cells.size), bool)
        self.incident: Any = None
        self.lowest_absorbed = 0.0
        self.conductivity: Array | None = None
        if conductivity is not None:
            self.conductivity = cavity.material(conductivity, "the conductivity", semidefinite=True)
        self.responders: list[Responder] = []
        self.drives: list[Drive] = []
        self.ports: dict[Any, Any] = {}
        self.conductors = cavity.walls | self.lossy[:, None]
        self.sheets = np.zeros_like(cavity.walls)
        self.checks: list[Callable[[], None]] = []
        self._claims = {"pec": cavity.walls}

    @property
    def lossy(self) -> Array:
        """Whether each cell has a conductivity."""
        if self.conductivity is None:
            return np.zeros(len(self.layer), dtype=bool)
        return self.conductivity.any(axis=(1, 2, 3))

    def finish(self) -> None:
        """Once everything is installed."""
        if self.resistive:
            points = Points.joined([each for each, _ in self.resistive])
            tensors = np.concatenate(
                [np.broadcast_to(y, (len(x.cells), 3, 3)) for x, y in self.resistive]
            )
            self.responders.append(Response(self.cavity, points, tensors, Admittance(1.0), self.dt))
        for check in self.checks:
            check()

    def check_depth(self, frequency: float) -> None:
        """Warn if results are wanted at a frequency for which the layer is too thin."""
        if frequency < self.lowest_absorbed:
            warn(
                f"the absorbing layer is thin for frequencies below {self.lowest_absorbed:.3g}, "
                f"such as {frequency:g}. It still absorbs a wave that meets it head on, as on a "
                "line, but radiated fields and powers are off; make it deeper"
            )

    def unclaimed(self) -> Array:
        """Whether each facet of each cell is in no boundary so far."""
        return ~np.any(list(self._claims.values()), axis=0)

    def claim(self, marks: Array, what: str) -> Array:
        """Take facets that nothing else has. Returns their marks in just one cell each."""
        grid = self.cavity.grid
        for other, taken in self._claims.items():
            if global_any(grid.comm, marks & taken):
                cells, faces = np.nonzero(marks & taken)
                corners = grid.vertices.of_cells[cells[:, None], grid.cell.facets[faces]]
                where = first_location(grid.comm, grid.x[corners].mean(axis=1))
                raise ValueError(f"the facet at {where} is in two boundaries, {other} and {what}")
        self._claims[what] = marks
        self.sheets |= marks & (what != "absorbing")
        return marks & (grid.exterior | (grid.outward > 0))


@runtime_checkable
class Part(Protocol):
    """A wall, a medium or a source, as a user states it."""

    def install(self, setup: Setup, name: Any) -> None:
        """Add what it does. Collective."""


def named_parts(comm: Any, what: str, given: Any, kinds: tuple[type, ...]) -> dict[Any, Part]:
    """From nothing, one part, a list of them or a dictionary. A list's are numbered from 1."""
    if not isinstance(given, Mapping):
        listed = given if isinstance(given, list | tuple) else [given] * (given is not None)
        given = dict(enumerate(listed, start=1))
    with collective(comm):
        for part in given.values():
            if not isinstance(part, kinds):
                names = " or ".join(kind.__name__ for kind in kinds)
                raise TypeError(f"{what} takes {names}, not {type(part).__name__}")
    return dict(given)


def split_off(given: Any, kind: type) -> tuple[list[Any], Any]:
    """The parts of a kind in an argument that may be one or list some, and what else it has."""
    listed = given if isinstance(given, list | tuple) else [given]
    parts = [each for each in listed if isinstance(each, kind)]
    return parts, [each for each in listed if not isinstance(each, kind)] if parts else given
