"""A lumped port, which drives, loads and measures."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._collective import anywhere, positive_number, sum_by, total, warn
from ..._types import Array
from ...grid.facets import closure, is_tagged, mark_some_facets
from ..monitors.signals import Gauge, PortPart, PortSignals
from ..schemes.protocol import Points
from ..setup import Setup
from ..sources.drive import Drive, Waveform
from ..wavelengths import slowness
from .port_shapes import Shape, shape_of

#: Beyond this part of a wavelength, a port is not lumped.
_LARGEST = 0.25


@dataclass(eq=False)
class Port:
    """A resistance across flat facets, on the boundary or inside, with a source in series.

    Attributes:
        facets: As in `Potential`; or a list of such choices, for parts in parallel.
        direction: Of E at a positive voltage: a vector, ``"+x"`` to ``"-z"``, or for a coaxial ring
            ``"+r"`` or ``"-r"``. Parts may have a list of them.
        resistance: Of the whole port. On triangles it is that of a unit depth.
        waveform: The incident voltage, as a callable of t; or None.
    """

    facets: Any
    direction: Any
    resistance: float = 50.0
    waveform: Waveform | None = None

    def _parts(self, what: str) -> list[tuple[Any, Any]]:
        def is_list(given: Any) -> bool:
            return (
                isinstance(given, list | tuple)
                and not is_tagged(given)
                and any(
                    callable(x) or is_tagged(x) or np.ndim(x) or isinstance(x, str) for x in given
                )
            )

        facets = self.facets if is_list(self.facets) else [self.facets]
        directions = (
            self.direction
            if is_list(self.direction) or np.ndim(self.direction) == 2
            else [self.direction] * len(facets)
        )
        if len(facets) != len(directions):
            raise ValueError(
                f"{what} has {len(facets)} lists of facets and {len(directions)} directions"
            )
        return list(zip(facets, directions, strict=True))

    def install(self, setup: Setup, name: Any) -> None:
        """For `MaxwellSolver`."""
        cavity, port = setup.cavity, f"port {name!r}"
        resistance, given = (
            positive_number(f"the resistance of {port}", self.resistance),
            self._parts(port),
        )
        load, parts = np.zeros(len(cavity.fixed)), []
        for count, (facets, direction) in enumerate(given, start=1):
            what = f"part {count} of {port}" if len(given) > 1 else port
            points = cavity.surface_points(
                setup.claim(mark_some_facets(cavity.stars, facets, what), what)
            )
            shape = shape_of(cavity, points, direction, what)
            # Normalised by the same rule as the sheet, so that the port is exactly passive.
            squares = np.einsum("pi,pi->p", shape.field, shape.field) * points.sizes
            square = total(cavity.stars.comm, squares @ cavity.counted[points.slots[:, 0]])
            conductance = 1 / (len(given) * resistance * square)
            setup.resistive.append((points, conductance * np.eye(3)))
            load -= sum_by(points.slots, points.loads(2 * conductance * shape.field), len(load))
            parts.append(PortPart(shape.length, shape.width, len(given) * resistance))
            setup.checks.append(functools.partial(_check, setup, points, shape, what))
        drive = Drive.of(
            load,
            (lambda t: 0.0) if self.waveform is None else self.waveform,
            f"the waveform of {port}",
        )
        number = None if self.waveform is None else len(setup.drives)
        setup.drives += [drive] * (self.waveform is not None)
        weights = drive.currents * cavity.counted[drive.slots] * (-resistance / 2)
        setup.ports[name] = Gauge(PortSignals(resistance, parts), drive.slots, weights, number)


def _runs_along(points: Points, shape: Shape) -> Array:
    """Whether each slot of each point reads E in about the part's direction."""
    readings = np.linalg.pinv(points.frames, rcond=1e-8).swapaxes(1, 2)
    sizes = np.linalg.norm(readings, axis=2) * np.linalg.norm(shape.field, axis=1)[:, None]
    is_tangent = (
        sizes * np.linalg.norm(points.frames, axis=2)
        > 0.5 * np.linalg.norm(shape.field, axis=1)[:, None]
    )
    return is_tangent & (np.abs(np.einsum("pij,pj->pi", readings, shape.field)) > 0.9 * sizes)


def _check(setup: Setup, points: Points, shape: Shape, what: str) -> None:
    """Warn of a part that is unlikely to be what the user means."""
    cavity, stars = setup.cavity, setup.cavity.stars
    is_corner = points.numbers < stars.cell.size
    vertices = stars.vertices.of_cells[points.cells[is_corner], points.numbers[is_corner]]
    along = shape.along[is_corner][closure(setup.conductors, stars.vertices)[vertices]]
    ends = [anywhere(stars.comm, each) for each in (along < 0.1, along > 0.9)]
    # A conductor along a side also touches both ends, but it shorts the edges there.
    is_shorted = anywhere(stars.comm, cavity.fixed[points.slots] & _runs_along(points, shape))
    if not all(ends) or is_shorted:
        warn(f"{what} does not join two conductors along its direction")
    highest = max((getattr(each.waveform, "high", 0.0) for each in setup.drives), default=0.0)
    slowest = stars.comm.allreduce(slowness(cavity)[points.cells].max(initial=0), op=max)
    size = max(shape.length, shape.width * (stars.cell.dim == 3)) * highest * slowest
    if size > _LARGEST:
        warn(f"{what} is electrically large: {size:.2g} wavelengths at the frequency {highest:g}")
