"""From the arguments of `MaxwellSolver`, shorthands included, to one dictionary of parts."""

from collections.abc import Iterator, Mapping, ValuesView
from typing import Any

from mpi4py import MPI

from .._collective import collective
from ..grid.periodic import Periodic
from .boundaries.absorbing import Absorbing
from .boundaries.pec import PEC
from .boundaries.periodic import PeriodicBoundary
from .media.layer import AbsorbingLayer
from .media.poles import Pole
from .model.model import Boundary, Medium, Part, Source
from .sources.currents import current_density, is_pair
from .sources.plane_wave import PlaneWave
from .stepping.waveforms import Pulse

#: For each argument, the class of its parts and how messages describe that.
_KINDS: dict[str, tuple[type[Part], str]] = {
    "boundaries": (
        Boundary,
        "Port or Impedance or PEC or Absorbing or Metal or WavePort or Periodic",
    ),
    "media": (Medium, "Drude or Lorentz or Debye or AbsorbingLayer or LossTangent"),
    "sources": (Source, "Dipole or PlaneWave or a current"),
    "dispersion": (Pole, "Drude or Lorentz or Debye"),
    "layer": (AbsorbingLayer, "AbsorbingLayer"),
    "current": (Source, "Dipole or a current"),
    "incident": (PlaneWave, "PlaneWave"),
}


def _as_dictionary(given: Any, first: int = 1) -> dict[Any, Any]:
    """Return nothing, one item, a list or a dictionary as the last. A list's items get numbers."""
    if isinstance(given, Mapping):
        return dict(given)
    if given is None:
        return {}
    return dict(enumerate(given if isinstance(given, list | tuple) else [given], start=first))


def keyed_parts(comm: MPI.Comm, argument: str, given: Any, first: int = 1) -> dict[Any, Part]:
    """Return the parts in one argument, by their keys or their places in its list. Collective."""
    parts, (kind, description) = _as_dictionary(given, first), _KINDS[argument]
    for key, part in parts.items():
        if isinstance(part, Periodic):
            parts[key] = PeriodicBoundary(part.facets, part.opposite)
    with collective(comm):
        for part in parts.values():
            if not isinstance(part, kind):
                homes = [name for name in list(_KINDS)[:3] if isinstance(part, _KINDS[name][0])]
                advice = f"; give that in {homes[0]}" if homes else ""
                what = (
                    f"the class {part.__name__}" if isinstance(part, type) else type(part).__name__
                )
                raise TypeError(f"{argument} takes {description}, not {what}{advice}")
    return parts


def _with_currents(given: Any, has_clock: bool, are_scalars: bool) -> Any:
    """Return an argument that lists sources, with its current densities turned into parts."""

    def is_source(item: Any) -> bool:
        return isinstance(item, Part | list | tuple) or (
            callable(item) and (are_scalars or not _is_scalar(item))
        )

    def as_part(item: Any) -> Part:
        if isinstance(item, Pulse):
            raise TypeError("a Pulse is a waveform; give it to a Dipole, a PlaneWave or a current")
        return item if isinstance(item, Part) else current_density(item, has_clock)

    if isinstance(given, Iterator | ValuesView):
        given = list(given)
    if isinstance(given, Mapping):
        return {key: as_part(item) for key, item in given.items()}
    if isinstance(given, list | tuple) and not is_pair(given) and all(map(is_source, given)):
        return list(map(as_part, given))
    return None if given is None else as_part(given)


def _is_scalar(item: Any) -> bool:
    """Return whether it is a scalar of UFL, and so one component of a current and no current."""
    return getattr(item, "ufl_shape", None) == ()


def name_of(part: Part, key: Any) -> str:
    """Return what messages and saved states call the part with this key."""
    return part.kind if part.is_unique or key is None else f"{part.kind} {key!r}"


def named_parts(
    comm: MPI.Comm, arguments: Mapping[str, Any], has_clock: bool
) -> tuple[dict[str, Part], dict[Any, str]]:
    """Gather the solver's boundaries, media and sources. Collective.

    Args:
        comm: The communicator.
        arguments: The solver's, by name: those of `_KINDS`, ``pec``, ``absorbing`` and
            ``polarization``.
        has_clock: Whether the solver sets a Constant to the time.

    Returns:
        All parts by their names, and the name of each boundary by its key.
    """
    for name in ("pec", "absorbing"):
        if isinstance(part := arguments[name], Part | Periodic):
            raise TypeError(f"{name} takes facets; give the {type(part).__name__} in boundaries")
    listed: list[tuple[Any, Part]] = [
        (None, PEC(arguments["pec"])),
        (None, Absorbing(arguments["absorbing"])),
    ]
    boundaries = keyed_parts(comm, "boundaries", arguments["boundaries"])
    listed += boundaries.items()
    for group in (("dispersion", "media", "layer"), ("current", "sources", "incident")):
        first = len(listed)
        for argument in group:
            given = arguments[argument]
            if argument in ("current", "sources"):
                given = _with_currents(
                    given, has_clock, arguments["polarization"] == "out-of-plane"
                )
            listed += keyed_parts(comm, argument, given, 1 + len(listed) - first).items()
    parts: dict[str, Part] = {}
    for key, part in listed:
        if (name := name_of(part, key)) in parts:
            advice = "a solver takes only one" if part.is_unique else "give each a key of its own"
            raise ValueError(f"{name} is given twice; {advice}")
        parts[name] = part
    return parts, {key: name_of(part, key) for key, part in boundaries.items()}
