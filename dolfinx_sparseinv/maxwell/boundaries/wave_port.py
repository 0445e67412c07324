"""A port that launches and absorbs the modes of a line or a guide."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..._collective import format_point, global_any, warn, whole_number
from ..._types import Array
from ...grid.facets import closure, mark_some_facets
from ...grid.local import LocalGrid
from ..model.fitting import Band, checked_band
from ..model.footprint import Footprint
from ..model.matching import sample_frequencies
from ..model.model import Boundary, Model, Source
from ..model.vectors import electric_vector
from ..stepping.field import WaveField
from ..stepping.modal_currents import ModalResistor
from ..stepping.source import SourceTerm
from ..stepping.state import State
from ..stepping.term import Term
from ..stepping.waveforms import CheckedWaveform, Waveform
from .cross_section import CrossSection
from .mode_patterns import axes_of
from .port_kinds import MOST_UNLISTED, check_modes, hollow_modes, tem_modes
from .port_medium import PortMedium
from .port_modes import PortMode, guide_modes
from .port_shapes import TILT, radial_sense
from .port_signals import PortRecorder, PortSignals

#: Modes with cut-offs up to this multiple of the band's top are ended too, as they decay slowly.
_REACH = 1.3

#: A sheet with this many times the medium's admittance is a conductor.
_CONDUCTS = 10.0

#: The least part of the first mode's field that must lie along a given direction.
_ALONG = 0.05


class PortModes(NamedTuple):
    """What a port finds.

    Attributes:
        section: Its cross-section.
        axes: The directions in it.
        axes_of_E: The same, or the normal of a plane that E leaves.
        modes: All that it ends, the listed ones first.
        limit: The cut-off of the next one, which it reflects.
    """

    section: CrossSection
    axes: Array
    axes_of_E: Array
    modes: list[PortMode]
    limit: float


@dataclass(eq=False)
class WavePort(Boundary):
    """The flat end of a line or a guide, through which its modes enter and leave.

    It finds the TEM or quasi-TEM modes between the conductors that it meets, and then the TE and TM
    modes of a uniform filling. On the end of a `Periodic` cell they are plane waves at normal
    incidence, and then the diffraction orders. `s_parameters` refers each to its own impedance at
    each frequency. In a `MaxwellSolver` each ends in a resistor, which matches it in the middle of
    the band.

    Args:
        facets: On the boundary, given as in `PEC`.
        direction: Of the first mode's E, as in `Port`. It picks the sense, and the polarisation of
            two modes with one cut-off. By default the conductor with the shortest outline is
            positive, or E points along x; if it cannot, along y, or else z.
        modes: How many modes are listed. Others that travel in the band are absorbed.
        waveform: The incident voltage, as a callable of t; or None.
        driven_mode: The mode that it drives, counted from 1.
        band: The lowest and the highest frequency, for a solver that no `Pulse` drives.

    Example:
        >>> ports = [si.WavePort(bar.facets(end)) for end in ("xmin", "xmax")]
        >>> plates = [si.PEC(bar.facets("zmin")), si.PEC(bar.facets("zmax"))]
        >>> S = si.s_parameters(bar.mesh, [0.125], [*ports, *plates])
        >>> print(f"{abs(S[0, 1, 0]):.3f} at {np.angle(S[0, 1, 0], deg=True):.0f} degrees")
        1.000 at -45 degrees
    """

    facets: Any
    direction: Any = None
    modes: int = 1
    waveform: Waveform | None = field(default=None, kw_only=True)
    driven_mode: int = field(default=1, kw_only=True)
    band: Band | None = field(default=None, kw_only=True)

    kind = "wave port"

    def footprint(self, grid: LocalGrid, name: str) -> Footprint:
        """Return its facets."""
        marks = mark_some_facets(grid, self.facets, name)
        if where := grid.first_cell((marks & ~grid.exterior).any(axis=1)):
            raise ValueError(
                f"{name} lies inside the mesh near {where}; end the mesh there, or use a Port"
            )
        return Footprint(sheets=((name, marks),))

    def _band(self, model: Model, name: str) -> Band | None:
        return model.band or (None if self.band is None else checked_band(self.band, None, name))

    def _find_modes(self, model: Model, name: str) -> PortModes:
        grid, regions = model.grid, model.regions
        count = whole_number(f"modes of {name}", self.modes, 1)
        ((_, marks),) = regions.footprints[name].sheets
        if global_any(grid.comm, marks[regions.layer]):
            raise ValueError(f"{name} lies in the absorbing layer; leave that side without a layer")
        section = CrossSection(model.operator, marks, _walls(model, marks, name), name)
        medium, direction = PortMedium(model, section), self._direction(model, section, name)
        candidates = np.eye(3) if direction.ndim > 1 else np.vstack([direction, np.eye(3)])
        if grid.cell.dim == 2:
            candidates = candidates - np.outer(candidates @ grid.plane.normal, grid.plane.normal)
        axes, top = axes_of(section.normal, candidates), (self._band(model, name) or (0.0, 0.0))[1]
        modes = tem_modes(section, medium, axes, name)
        if medium.is_uniform:
            modes += hollow_modes(section, medium, axes, count - len(modes), _REACH * top)
        check_modes(section, medium, modes, count, name)
        if not medium.is_uniform:
            beyond = guide_modes(section, medium, axes, 1) if top else []
        else:
            ended = sum(mode.cutoff <= _REACH * top for mode in modes)
            ended = min(max(ended, count), count + MOST_UNLISTED)
            modes, beyond = modes[:ended], modes[ended:]
        if (limit := beyond[0].cutoff if beyond else np.inf) < top:
            if len(section.periods()):
                raise ValueError(
                    f"more diffraction orders travel at {name} above the frequency {limit:.4g} "
                    "than it absorbs; lower the band, give it more modes, or use an AbsorbingLayer"
                )
            warn(
                f"a higher mode travels at {name} above the frequency {limit:.4g}, and "
                "the port reflects it; make the cross-section smaller, or the band lower"
            )
        if self.direction is not None:
            modes[0] = _pointing_along(section, modes[0], direction, name)
        axes_of_E = axes if medium.normal_of_E is None else medium.normal_of_E[None]
        return PortModes(section, axes, axes_of_E, modes, limit)

    def _direction(self, model: Model, section: CrossSection, name: str) -> Array:
        """Return a unit vector, or a radial one at each point of the section. None gives zero."""
        if self.direction is None:
            return np.zeros(3)
        if sense := radial_sense(self.direction):
            radii = np.linalg.norm(section.x, axis=2, keepdims=True)
            return sense * section.x / radii.clip(min=TILT * section.size)
        vector = electric_vector(model.operator, self.direction, f"the direction of {name}")
        if abs((vector := vector / np.linalg.norm(vector)) @ section.normal) > 0.5:
            raise ValueError(
                f"the direction {format_point(vector)} is not tangent to {name}, of normal "
                f"{format_point(section.normal)}; it is that of E, and not that of the wave"
            )
        return vector

    def terms(self, model: Model, name: str) -> list[Term]:
        """Return a resistor for each mode, and any source."""
        if any(part.kind == "the plane wave" for part in model.parts.values()):
            raise ValueError(f"a plane wave needs a uniform background, which {name} interrupts")
        section, *_, modes, _ = modes_of(self, model, name)
        if whole_number(f"the driven mode of {name}", self.driven_mode, 1) > len(modes):
            raise ValueError(f"{name} has no mode {self.driven_mode}; list more with modes=")
        source = None
        if self.waveform is not None:
            source = SourceTerm(CheckedWaveform(self.waveform, f"the waveform of {name}"))

        def incident(number: int) -> Callable[[], float]:
            return lambda: source.amplitude if source and number == self.driven_mode else 0.0

        middle = sum(band) / 2 if (band := self._band(model, name)) else None
        parts = model.parts.values()
        is_driven = any(isinstance(p, Source) or getattr(p, "waveform", None) for p in parts)
        if not middle and is_driven and modes[0].cutoff:
            warn(
                f"{name} knows no band, so it is matched at 1.5 times its cut-off and reflects "
                "elsewhere; give it band=(low, high)"
            )
        terms: list[Term] = [] if source is None else [source]
        for number, mode in enumerate(modes, start=1):
            signals = PortSignals(mode.matched_resistance(middle), [], mode)
            is_listed = number <= self.modes
            terms.append(_ModeEnd(section.load(mode.shape), signals, incident(number), is_listed))
        return terms


class _ModeEnd(ModalResistor, PortRecorder):
    """The resistor of one mode, which records its voltage."""

    def __init__(
        self, load: Array, signals: PortSignals, incident: Callable[[], float], is_listed: bool
    ) -> None:
        super().__init__(load, signals.resistance)
        self.signals, self._incident, self.is_listed = signals, incident, is_listed

    def attach(self, field: WaveField, state: State) -> None:
        self._dt = field.dt
        state.add_shared(self.signals, "_times", "_incident", "_voltage")

    def act(self, t: float, e: Array) -> None:
        self.signals._times.append(t + self._dt / 2)
        self.signals._incident.append(self._incident())

    def incident(self) -> float:
        return self._incident()

    def record(self, voltage: float) -> None:
        self.signals._voltage.append(voltage)


def _walls(model: Model, marks: Array, name: str) -> Array:
    """Return the facets that are conductors to a port's modes, sheets of low impedance included."""
    grid, operator, walls = model.grid, model.operator, model.regions.conductors
    frequencies, touched = sample_frequencies(model), closure(marks, grid.vertices)
    squares = np.einsum("cii,cjj->c", operator.permittivity[:, 0], operator.reluctivity[:, 0]) / 9
    medium = np.sqrt(grid.comm.allreduce(squares[marks.any(axis=1)].max(initial=0), op=max))
    for other, footprint in model.regions.footprints.items():
        if (sheet := footprint.conducting) is None or footprint.metal is not None:
            continue
        (load,) = model.parts[other].loads(model, other)
        if abs(load.admittance.at(2j * np.pi * np.median(frequencies))) > _CONDUCTS * medium:
            walls = walls | sheet
            continue
        # A resistive wall on the boundary is there to absorb.
        sheet = sheet if load.admittance.branches else sheet & ~grid.exterior
        if global_any(grid.comm, touched & closure(sheet, grid.vertices)):
            warn(f"{other} meets {name}, but conducts too little to count in the port's modes")
    return walls


def _pointing_along(section: CrossSection, mode: PortMode, direction: Array, name: str) -> PortMode:
    """Return a mode with the sign that makes its strongest E point along a direction."""
    strengths = np.linalg.norm(mode.E, axis=2)
    along = section.integral(strengths * (mode.E * direction).sum(axis=2))
    if abs(along) < _ALONG * section.integral(strengths**2):
        raise ValueError(
            f"the first mode of {name} ({mode.kind}) has no E along the given direction; give "
            'another, or none. For a line that surrounds its signal, that is "+r" or "-r"'
        )
    return dataclasses.replace(mode, shape=np.sign(along) * mode.shape, E=np.sign(along) * mode.E)


def modes_of(port: WavePort, model: Model, name: str) -> PortModes:
    """Return a port's modes, which are computed once for a model. Collective."""
    if name not in model.memo:
        model.memo[name] = port._find_modes(model, name)
    found: PortModes = model.memo[name]
    return found
