"""A lumped port, which drives, loads and measures."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._collective import global_sum, positive_number, sum_by, warn
from ...grid.facets import is_tagged, mark_some_facets
from ..monitors.signals import Gauge, PortPart, PortSignals
from ..setup import Setup
from ..sources.drive import Drive, Waveform
from .port_checks import check_part, check_senses
from .port_shapes import shape_of

#: By how much the shapes of a port's parts may differ.
_MOST_UNEQUAL = 1.25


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
        load, parts, layouts = np.zeros(len(cavity.fixed)), [], []
        for count, (facets, direction) in enumerate(given, start=1):
            what = f"part {count} of {port}" if len(given) > 1 else port
            points = cavity.surface_points(
                setup.claim(mark_some_facets(cavity.grid, facets, what), what)
            )
            shape = shape_of(cavity, points, direction, what)
            # Normalised by the same rule as the sheet, so that the port is exactly passive.
            squares = np.einsum("pi,pi->p", shape.field, shape.field) * points.sizes
            square = global_sum(cavity.grid.comm, squares @ cavity.counted[points.dofs[:, 0]])
            conductance = 1 / (len(given) * resistance * square)
            setup.resistive.append((points, conductance * np.eye(3)))
            load -= sum_by(points.dofs, points.loads(2 * conductance * shape.field), len(load))
            parts.append(PortPart(shape.length, shape.width, len(given) * resistance))
            setup.checks.append(functools.partial(check_part, setup, points, shape, what))
            layouts.append((points, shape))
        ratios = [part.length / part.width for part in parts]
        if max(ratios) > _MOST_UNEQUAL * min(ratios):
            warn(
                f"the parts of {port} differ in their length over their width, but share its "
                "current equally. A line that shares it otherwise loses power in the port"
            )
        if len(layouts) > 1:
            setup.checks.append(functools.partial(check_senses, setup, layouts, port))
        drive = Drive.of(
            load,
            (lambda t: 0.0) if self.waveform is None else self.waveform,
            f"the waveform of {port}",
        )
        number = None if self.waveform is None else len(setup.drives)
        setup.drives += [drive] * (self.waveform is not None)
        weights = drive.currents * cavity.counted[drive.dofs] * (-resistance / 2)
        setup.ports[name] = Gauge(PortSignals(resistance, parts), drive.dofs, weights, number)
