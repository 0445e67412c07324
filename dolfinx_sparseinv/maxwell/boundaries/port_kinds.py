"""Which modes a cross-section has, by its conductors, its filling and its periodic sides."""

import numpy as np

from ..._collective import warn
from ..._types import Array
from ...grid.plane import bounding_box
from .cross_section import CrossSection
from .port_medium import PortMedium
from .port_modes import PortMode, guide_modes, line_modes, plane_waves
from .port_shapes import TILT

#: The most modes that a port ends beside those that are asked for.
MOST_UNLISTED = 24

#: A permittivity that changes by more than this part over the band changes a line's mode.
_VARYING = 0.5


def tem_modes(section: CrossSection, medium: PortMedium, axes: Array, name: str) -> list[PortMode]:
    """Return the modes with no cut-off: those of a line, or else plane waves."""
    periods, normal_of_E = section.periods(), medium.normal_of_E
    if not medium.is_uniform and (
        normal_of_E is not None or (len(periods) and not _meets(section))
    ):
        raise ValueError(
            f"{name} must lie in one isotropic medium, or its modes change with the frequency; "
            "move it away from the structure"
        )
    if _meets(section):
        if normal_of_E is None and len(periods) and not _is_between_plates(section, periods):
            raise ValueError(
                f"{name} ends a periodic cell, and meets a conductor that is no plate along its "
                "period; move it away from the structure"
            )
        return line_modes(section, medium) if normal_of_E is None else []
    if normal_of_E is not None:
        return plane_waves(section, medium, normal_of_E[None])
    if len(periods) == 1:
        cosines = axes @ (along := periods[0] / np.linalg.norm(periods))
        axes = along[None] * np.sign(cosines[np.argmax(np.abs(cosines) > 0.5)])
    axes = axes[: len(periods)]
    if any(section.crosses_rim(axis) for axis in axes):
        raise ValueError(
            f"{name} ends a periodic cell, but a magnetic wall crosses its plane wave; let it "
            "cover the whole end"
        )
    return plane_waves(section, medium, axes)


def _meets(section: CrossSection) -> bool:
    """Return whether a section meets any conductor."""
    return len(section.conductors.outlines) > 0


def _is_between_plates(section: CrossSection, periods: Array) -> bool:
    """Return whether a section has one period, along all of which a conductor runs."""
    corners = section.corners()
    if len(periods) > 1 or corners.shape[1] < 3:
        return False
    on_metal = corners[section.conductors.of_nodes[:, :3] >= 0]
    span = np.ptp(bounding_box(section.comm, on_metal @ periods[0]))
    return bool(span > (1 - TILT) * periods[0] @ periods[0])


def hollow_modes(
    section: CrossSection, medium: PortMedium, axes: Array, least: int, top: float
) -> list[PortMode]:
    """Return at least so many TE and TM modes, and enough to pass a cut-off."""
    count = max(least, 0) + 3
    while True:
        modes = guide_modes(section, medium, axes, count)
        if len(modes) < count or modes[count - 1].cutoff > top or count > least + MOST_UNLISTED:
            return modes[:count]
        count = min(3 * count, max(least, 0) + MOST_UNLISTED + 1)


def check_modes(
    section: CrossSection, medium: PortMedium, modes: list[PortMode], count: int, name: str
) -> None:
    """Refuse a port that lacks the modes that are asked for, and warn of doubtful ones."""
    conductors = len(section.conductors.outlines)
    if not conductors and not (modes and modes[0].kind == "TEM"):
        raise ValueError(
            f"{name} meets no conductor; name the walls of its guide as a PEC or as Metal, or "
            "let it cover the whole end of a cell with Periodic sides"
        )
    if len(modes) < count and medium.is_uniform:
        raise ValueError(f"{name} has too few facets for {count} modes; refine it")
    if conductors == 1 and not medium.is_uniform:
        raise ValueError(
            f"{name} is a partly filled or anisotropic hollow guide, whose modes change with the "
            "frequency; lead up to it with a uniformly filled piece. If it is meant to be a line, "
            "its signal conductor is not named, does not reach the port, or touches the ground"
        )
    if len(modes) < count:
        raise ValueError(
            f"{name} has {conductors} conductors in an uneven filling, and so only {len(modes)} of "
            f"the {count} modes keep their shape over a band"
        )
    if not medium.is_uniform and medium.variation > _VARYING:
        warn(
            f"a medium at {name} is so lossy or dispersive that the line's mode changes over the "
            "band, which the port does not follow; give conductors as surfaces"
        )
