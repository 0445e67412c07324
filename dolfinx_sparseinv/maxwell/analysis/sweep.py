"""S-parameters over a band, from one pulse for each port."""

import dataclasses
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

from ..._collective import warn, whole_number
from ..._types import Array
from ...grid.plane import simplex_of
from ..arguments import keyed_parts
from ..boundaries.port import Port
from ..monitors.spectra import check_band, checked_frequencies, dft
from ..solver import MaxwellSolver
from ..stepping.waveforms import Pulse
from .checkpoints import Checkpointer

#: Below this strength of the pulse, what is left when a run ends would show as a ripple.
_WEAKEST = 1e-3

#: Steps between two looks at whether a checkpoint is due.
_STEPS_PER_LOOK = 50


class _SwitchedPulse(Pulse):
    """A pulse that is zero unless its port is the driven one."""

    is_on = False

    def __call__(self, t: npt.ArrayLike) -> float | Array:
        return super().__call__(t) if self.is_on else 0.0


class PortSweep:
    """A solver whose ports are driven in turn. The arguments are those of `s_parameters`.

    Attributes:
        wave: The solver.
        frequencies: As an array.
    """

    def __init__(
        self,
        mesh: Mesh,
        frequencies: npt.ArrayLike,
        boundaries: Any,
        checkpoint: str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> None:
        simplex_of(mesh)
        self.frequencies = checked_frequencies(frequencies)
        self._folder = None if checkpoint is None else Path(checkpoint)
        band = self.frequencies.min(), self.frequencies.max()
        self._weakest = float(Pulse(*band).strength(self.frequencies).min())
        if self._weakest < _WEAKEST:
            raise ValueError(
                f"one pulse does not cover the frequencies from {band[0]:g} to {band[1]:g}, since "
                "it has no static part. Start at a hundredth of the highest, or above"
            )
        parts, self._pulses = keyed_parts(mesh.comm, "boundaries", boundaries), []
        for key, part in parts.items():
            if isinstance(part, Port):
                self._pulses.append(pulse := _SwitchedPulse(*band))
                parts[key] = dataclasses.replace(part, waveform=pulse)
        if not self._pulses:
            raise ValueError("boundaries has no Port")
        if any(options.get(name) is not None for name in ("sources", "current", "incident")):
            raise TypeError("only the ports drive S-parameters; leave out the other sources")
        options = {"degree": 2, "local_steps": True} | options
        self.wave = MaxwellSolver(mesh, boundaries=parts, **options)
        check_band(self.wave.simulation, self.frequencies)

    def driven(self, drive: int | None) -> list[int]:
        """Return the ports to drive, from 0: all, or the one with this number from 1."""
        count = len(self._pulses)
        if drive is not None and whole_number("drive", drive, 1) > count:
            raise ValueError(f"drive is {drive}, but there are {count} ports")
        return list(range(count)) if drive is None else [drive - 1]

    def _ring(self, driven: int, fraction: float, **options: Any) -> None:
        """Drive one port until the structure has rung down, from its checkpoint if it has one."""
        for number, pulse in enumerate(self._pulses):
            pulse.is_on = number == driven
        self.wave.reset()
        if self._folder is None:
            self.wave.ring_down(fraction, **options)
            return
        checkpointer = Checkpointer(path := self._folder / f"port_{driven + 1}.state")
        if not checkpointer.resume(self.wave):
            self.wave.save(path)  # so that a folder which cannot be written fails before the work
        start = self.wave.t
        self.wave.ring_down(fraction, callback=checkpointer, every=_STEPS_PER_LOOK, **options)
        if self.wave.t > start:
            self.wave.save(path)

    def column(self, driven: int, fraction: float | None = None, **options: Any) -> Array:
        """Return the power waves out of all ports for one into this, shape (frequencies, ports).

        The fraction and the options are those of `MaxwellSolver.ring_down`.
        """
        default = min(1e-8, (1e-3 * self._weakest) ** 2)
        self._ring(driven, default if fraction is None else fraction, **options)
        ports = list(self.wave.ports.values())
        waves = [(port.voltage - port.incident) / np.sqrt(port.resistance) for port in ports]
        waves.append(ports[driven].incident / np.sqrt(ports[driven].resistance))
        spectra = dft(ports[0].times, np.transpose(waves), self.frequencies)
        return spectra[:, :-1] / spectra[:, -1:]

    def matrix(self, columns: Iterable[Array]) -> Array:
        """Return columns side by side, with a warning if they give out more than they take."""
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
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Array:
    """Compute the scattering matrix of power waves, each port with its resistance as the reference.

    Args:
        mesh: Of tetrahedra or triangles.
        frequencies: In cycles per unit time. Phasors turn as ``exp(+i omega t)``.
        boundaries: As in `MaxwellSolver`. The ports' own waveforms are not used.
        drive: The one port to drive, counted from 1; by default each in turn.
        fraction: As in `MaxwellSolver.ring_down`; by default 1e-8, or less for a very wide band.
        max_time: How long each port's run may take, as in `MaxwellSolver.ring_down`.
        progress: Whether to show progress on standard error; by default only on a terminal.
        checkpoint: A folder in which each port's run is saved now and then, or None. The same
            call goes on from what it finds there, on any number of ranks.
        options: For `MaxwellSolver`, but with ``degree=2`` and ``local_steps=True`` by default.

    Returns:
        Complex numbers, indexed by the frequency, the port out and the port in. The ports are in
        the order given.

    Example:
        >>> ports = [si.Port(bar.facets(end), "+z", 1.0) for end in ("xmin", "xmax")]
        >>> plates = [si.PEC(bar.facets("zmin")), si.PEC(bar.facets("zmax"))]
        >>> S = si.s_parameters(bar.mesh, [0.125], [*ports, *plates])
        >>> print(f"{abs(S[0, 1, 0]):.3f} at {np.angle(S[0, 1, 0], deg=True):.0f} degrees")
        1.000 at -45 degrees
    """
    sweep = PortSweep(mesh, frequencies, boundaries, checkpoint, **options)
    ringing = {"max_time": max_time, "progress": progress}
    with sweep.wave:
        return sweep.matrix(sweep.column(k, fraction, **ringing) for k in sweep.driven(drive))
