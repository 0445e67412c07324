"""S-parameters over a band, from one pulse for each port."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

from .._collective import warn, whole_number
from .._types import Array
from ..grid.plane import simplex_of
from .setup import named_parts
from .solver import MaxwellSolver
from .sources.pulse import Pulse
from .spectra import checked_frequencies, transform
from .walls import WALLS, Port
from .wavelengths import check_frequency

#: Below this strength of the pulse, what is left when a run ends would show as a ripple.
_WEAKEST = 1e-3


class _Switched(Pulse):
    is_on = False

    def __call__(self, t: npt.ArrayLike) -> float | Array:
        return super().__call__(t) if self.is_on else 0.0


class Sweep:
    """A solver whose ports are driven in turn. The arguments are those of `s_parameters`.

    Attributes:
        wave: The solver.
        frequencies: As an array.
    """

    def __init__(
        self, mesh: Mesh, frequencies: npt.ArrayLike, boundaries: Any, **options: Any
    ) -> None:
        simplex_of(mesh)
        self.frequencies = checked_frequencies(frequencies)
        band = self.frequencies.min(), self.frequencies.max()
        self._weakest = float(Pulse(*band).strength(self.frequencies).min())
        if self._weakest < _WEAKEST:
            raise ValueError(
                f"one pulse does not cover the frequencies from {band[0]:g} to {band[1]:g}, since "
                "it has no static part. Start at a hundredth of the highest, or above"
            )
        walls: dict[Any, Any] = named_parts(mesh.comm, "boundaries", boundaries, WALLS)
        self._pulses = {
            name: _Switched(*band) for name, wall in walls.items() if isinstance(wall, Port)
        }
        if not self._pulses:
            raise ValueError("boundaries has no Port")
        if any(options.get(name) is not None for name in ("current", "incident")):
            raise TypeError("only the ports drive S-parameters; leave out the other sources")
        for name, pulse in self._pulses.items():
            walls[name] = dataclasses.replace(walls[name], waveform=pulse)
        options = {"degree": 2, "local_steps": True} | options
        self.wave = MaxwellSolver(mesh, boundaries=walls, **options)
        check_frequency(self.wave.cavity, band[1])
        self.wave.state.setup.check_depth(band[0])

    def driven(self, drive: int | None) -> list[int]:
        """The ports to drive, from 0: all, or the one with this number from 1."""
        count = len(self._pulses)
        if drive is not None and whole_number("drive", drive, 1) > count:
            raise ValueError(f"drive is {drive}, but there are {count} ports")
        return list(range(count)) if drive is None else [drive - 1]

    def column(self, driven: int, fraction: float | None = None, **ringing: Any) -> Array:
        """The power waves out of all ports for one into this, shape (frequencies, ports)."""
        for number, pulse in enumerate(self._pulses.values()):
            pulse.is_on = number == driven
        self.wave.reset()
        self.wave.ring_down(
            min(1e-8, (1e-3 * self._weakest) ** 2) if fraction is None else fraction, **ringing
        )
        ports = list(self.wave.ports.values())
        waves = [(port.voltage - port.incident) / np.sqrt(port.resistance) for port in ports]
        waves.append(ports[driven].incident / np.sqrt(ports[driven].resistance))
        spectra = transform(ports[0].times, np.transpose(waves), self.frequencies)
        return spectra[:, :-1] / spectra[:, -1:]

    def matrix(self, columns: Iterable[Array]) -> Array:
        """Columns side by side, with a warning if they give out more than they take."""
        S = np.stack(list(columns), axis=2)
        gains = np.linalg.norm(S, 2, axis=(1, 2))
        if gains.max() > 1 + 2e-3:
            warn(
                f"|S| reaches {gains.max():.4f} at the frequency "
                f"{self.frequencies[gains.argmax()]:g}, though the structure is passive: the run "
                "ended too soon; choose a smaller fraction"
            )
        return S


def s_parameters(
    mesh: Mesh,
    frequencies: npt.ArrayLike,
    boundaries: Any,
    *,
    drive: int | None = None,
    fraction: float | None = None,
    max_time: float | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Array:
    """The scattering matrix of power waves, each port with its own resistance as the reference.

    Args:
        mesh: Of tetrahedra or triangles.
        frequencies: In cycles per unit time. Phasors turn as ``exp(+i omega t)``.
        boundaries: As in `MaxwellSolver`. The ports' own waveforms are not used.
        drive: The one port to drive, counted from 1; by default each in turn.
        fraction: As in `MaxwellSolver.ring_down`; by default 1e-8, or less for a very wide band.
        max_time: Likewise.
        progress: Likewise.
        options: For `MaxwellSolver`, but with ``degree=2`` and ``local_steps=True`` by default.

    Returns:
        Complex numbers, indexed by the frequency, the port out and the port in. The ports are in
        the order given.
    """
    sweep = Sweep(mesh, frequencies, boundaries, **options)
    ringing = {"max_time": max_time, "progress": progress}
    return sweep.matrix(sweep.column(k, fraction, **ringing) for k in sweep.driven(drive))
