"""What walls, media and sources are installed into."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np

from .._collective import anywhere, collective, first_place
from .._types import Array
from .response import Responder
from .schemes.protocol import Cavity
from .sources.drive import Drive


class Setup:
    """All that acts on a cavity's fields, at one time step.

    Attributes:
        responders: What answers the fields.
        drives: Currents of fixed shape.
        ports: What records each port, by name.
        conductors: Whether each facet of each cell carries a current that a port may close.
        checks: To call once everything is installed.
    """

    def __init__(self, cavity: Cavity, dt: float) -> None:
        self.cavity, self.dt = cavity, dt
        self.responders: list[Responder] = []
        self.drives: list[Drive] = []
        self.ports: dict[Any, Any] = {}
        self.conductors = cavity.walls.copy()
        self.checks: list[Callable[[], None]] = []
        self._claims = {"pec": cavity.walls}

    def claim(self, marks: Array, what: str) -> Array:
        """Take facets that nothing else has. Returns their marks in just one cell each."""
        stars = self.cavity.stars
        for other, taken in self._claims.items():
            if anywhere(stars.comm, marks & taken):
                cells, faces = np.nonzero(marks & taken)
                corners = stars.vertices.of_cells[cells[:, None], stars.cell.facets[faces]]
                where = first_place(stars.comm, stars.x[corners].mean(axis=1))
                raise ValueError(f"the facet at {where} is in two boundaries, {other} and {what}")
        self._claims[what] = marks
        return marks & (stars.exterior | (stars.outward > 0))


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
