"""S-parameters over a band, from one pulse for each port."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

from ..._collective import global_any, positive_number, warn, whole_number
from ..._progress import Progress
from ..._simd import LANES
from ..._types import Array
from ...grid.plane import simplex_of
from ..arguments import keyed_parts
from ..boundaries.port import Port
from ..boundaries.port_signals import PortRecorder, PortSignals
from ..boundaries.wave_port import WavePort
from ..interrupts import HeldSignals
from ..model.model import Model
from ..monitors.band import check_band
from ..operator.wavelengths import crossing_time
from ..simulation import Simulation
from ..solver import MaxwellSolver
from ..stepping.fourier import checked_frequencies, dft
from ..stepping.ring_down import LONGEST
from ..stepping.waveforms import Pulse
from .checkpoints import Checkpointer
from .references import Channel, References
from .settling import SAMPLES_PER_PERIOD, ContinuedColumn, power_waves
from .sketch import FieldSketch

#: Below this strength of the pulse, what is left when a run ends would show as a ripple.
_WEAKEST = 1e-3

#: Steps between two looks at whether a checkpoint is due.
_STEPS_PER_LOOK = 50

#: A pulse of more steps is worth a warning.
_MANY_STEPS = 1e7

#: Four fields side by side cost more than two in turn.
_FEWEST_SIDE_BY_SIDE = 3

#: The part of the power whose loss, in a structure that has none, is worth a warning.
_FALSE_LOSS = 0.03

#: The same for the power that leaves in modes which S does not list.
_UNLISTED = 0.01


class Column(NamedTuple):
    """What one driven `Channel` gives, with all of them ended in their resistors.

    Attributes:
        driven: Its number, from 0.
        ports: The signals of all channels. The next run may overwrite them.
        values: The power waves out of those for one into it, shape (frequencies, channels).
    """

    driven: int
    ports: list[PortSignals]
    values: Array


def _records(run: Simulation, field: int) -> list[tuple[Channel, PortSignals]]:
    """Return each channel with its signals in one field, the listed channels first."""
    records = []
    for name, terms in run.fields[field].parts.items():
        recorders = (term for term in terms if isinstance(term, PortRecorder))
        for number, recorder in enumerate(recorders, start=1):
            signals = recorder.signals
            channel = Channel(name, number, recorder.is_listed, signals.resistance, signals.mode)
            records.append((channel, signals))
    return sorted(records, key=lambda record: not record[0].is_listed)


def _signals(run: Simulation, field: int) -> list[PortSignals]:
    return [signals for _, signals in _records(run, field)]


def _is_lossless(model: Model) -> bool:
    """Return whether only ports can absorb anything. Collective."""
    regions = model.regions
    cells = model.lossy | regions.open | regions.dispersive | regions.conducting.any(axis=1)
    return not global_any(model.grid.comm, cells)


def _unsettled(t: float, pulse: Pulse, change: float) -> str:
    """Return the message for a run whose time is up."""
    cause = f"the pulse lasts until {pulse.duration:.4g}"
    if change < np.inf:
        cause = f"it still changes by {change:.1e}, or an echo is under way"
    return (
        f"S has not settled by t = {t:.4g}: {cause}. Allow a longer max_time (--max-time) or a "
        "larger tolerance, or add the losses that damp the structure"
    )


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
        references: Its channels, and their impedances.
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
        self._pulse = Pulse(*band)
        if self._pulse.strength(self.frequencies).min() < _WEAKEST:
            raise ValueError(
                f"one pulse does not cover the frequencies from {band[0]:g} to {band[1]:g}, since "
                "it has no static part. Start at a hundredth of the highest, or above"
            )
        parts = keyed_parts(mesh.comm, "boundaries", boundaries)
        if not any(isinstance(part, Port | WavePort) for part in parts.values()):
            raise ValueError("boundaries has no Port, and no WavePort")
        for key, part in parts.items():
            if isinstance(part, Port | WavePort):
                parts[key] = dataclasses.replace(part, waveform=_SwitchedPulse(*band))
        if any(options.get(name) is not None for name in ("sources", "current", "incident")):
            raise TypeError("only the ports drive S-parameters; leave out the other sources")
        if "wavevector" in options:
            raise TypeError("S-parameters are for normal incidence, and take no wavevector")
        options = {"degree": 2, "local_steps": True} | options
        self.wave = MaxwellSolver(mesh, boundaries=parts, **options)
        check_band(run := self.wave.simulation, self.frequencies)
        self.references = References([each for each, _ in _records(run, 0)], self.frequencies)
        self._ports = {c.port: cast(Any, run.model.parts[c.port]) for c in self.references.channels}
        self.references.check_cutoffs(*band)
        if (steps := self._pulse.duration / run.clock.dt) > _MANY_STEPS:
            warn(
                f"the pulse alone takes {steps:.1g} steps, since the cells are so small beside the "
                "wavelength; check the units of the band and of the mesh"
            )

    def driven(self, drive: int | None) -> list[int]:
        """Return the channels to drive, from 0: all listed ones, or that of this number from 1."""
        count = self.references.count
        if drive is not None and whole_number("drive", drive, 1) > count:
            raise ValueError(f"drive is {drive}, but there are {count} ports")
        return list(range(count)) if drive is None else [drive - 1]

    def _checkpointer(self, run: Simulation, driven: Sequence[int]) -> Checkpointer | None:
        first, last = driven[0] + 1, driven[-1] + 1
        name = f"port_{first}.state" if first == last else f"ports_{first}_to_{last}.state"
        if list(driven) != list(range(first - 1, last)):
            name = f"ports_{'_'.join(str(each + 1) for each in driven)}.state"
        return None if self._folder is None else Checkpointer(run, self._folder / name)

    def _alone(self, driven: int) -> Simulation:
        """Return the solver's own run, at its start and with one port on."""
        channel = self.references.channels[driven]
        for name, port in self._ports.items():
            port.waveform.is_on = name == channel.port
            if isinstance(port, WavePort):
                port.driven_mode = channel.number if name == channel.port else 1
        if self.wave.t:
            self.wave.reset()
        return self.wave.simulation

    def _side_by_side(self, group: Sequence[int]) -> Simulation:
        """Return a new run, with a field for each of some ports."""
        for port in self._ports.values():  # a saved state knows the band by these
            port.waveform.is_on = True
            if isinstance(port, WavePort):
                port.driven_mode = 1
        drives = []
        for name, number, _, _, mode in (self.references.channels[each] for each in group):
            drive = {key: dataclasses.replace(p, waveform=None) for key, p in self._ports.items()}
            which = {} if mode is None else {"driven_mode": number}
            drive[name] = dataclasses.replace(drive[name], waveform=self._pulse, **which)
            drives.append(drive)
        return Simulation(self.wave.simulation.model, None, drives)

    def rung_down(self, driven: int, fraction: float, **options: Any) -> Column:
        """Drive one port, until a `MaxwellSolver.ring_down` with these arguments ends."""
        if saver := self._checkpointer(self._alone(driven), [driven]):
            options |= {"callback": lambda _: saver.save_if_due(), "every": _STEPS_PER_LOOK}
        with saver or contextlib.nullcontext():
            self.wave.ring_down(fraction, **options)
        ports = _signals(self.wave.simulation, 0)
        spectra = dft(ports[0].times, power_waves(ports, driven), self.frequencies)
        return Column(driven, ports, spectra[:, :-1] / spectra[:, -1:])

    def settled(
        self, driven: Sequence[int], tolerance: float, max_time: float | None, progress: bool | None
    ) -> Iterator[Column]:
        """Drive some ports, up to four at once, until S has settled. See `s_parameters`."""
        model = self.wave.simulation.model
        longest = LONGEST * (self._pulse.duration + crossing_time(model.operator))
        limits = tolerance, longest if max_time is None else positive_number("max_time", max_time)
        for group in (driven[first : first + LANES] for first in range(0, len(driven), LANES)):
            if len(group) >= _FEWEST_SIDE_BY_SIDE:
                with contextlib.ExitStack() as stack:
                    stack.callback((run := self._side_by_side(group)).destroy)
                    yield from self._settle(run, group, *limits, progress)
            else:
                for port in group:
                    yield from self._settle(self._alone(port), [port], *limits, progress)

    def _settle(
        self,
        run: Simulation,
        group: Sequence[int],
        tolerance: float,
        max_time: float,
        progress: bool | None,
    ) -> list[Column]:
        """Step the fields of some ports, until the column of each has settled."""
        comm, clock = run.model.grid.comm, run.clock
        if not run.monitors:
            stride = max(int(1 / (SAMPLES_PER_PERIOD * self._pulse.high * clock.dt)), 1)
            run.add_monitor(FieldSketch(run, stride))
            run.ring_down.follows_peak = False
        sketch, saver = cast(FieldSketch, run.monitors[0]), self._checkpointer(run, group)
        numbers = ", ".join(str(port + 1) for port in group)
        signals, status = HeldSignals(comm), Progress(comm, progress)
        with signals, contextlib.closing(status), saver or contextlib.nullcontext():
            rule = self._pulse, self.frequencies, clock.dt, sketch.stride, tolerance
            columns = [ContinuedColumn(*rule) for _ in group]
            while pending := [k for k, each in enumerate(columns) if each.column is None]:
                if sketch.count >= min(columns[k].due for k in pending):
                    run.share()
                    for k in pending:
                        waves = power_waves(_signals(run, k), group[k])
                        columns[k].review(comm, waves, sketch.samples(k))
                    continue
                change = max(columns[k].change for k in pending)
                if clock.t >= max_time:
                    raise RuntimeError(_unsettled(clock.t, self._pulse, change))
                left = f", S changes by {change:.1e}" if change < np.inf else ""
                left += ", waiting for echoes" if change < 0.1 * tolerance else ""
                status.show(f"driving port {numbers}: t = {clock.t:.4g}{left}")
                for _ in range(min(sketch.steps_to_sample, _STEPS_PER_LOOK)):
                    run.advance(clock.next_step())
                    if signals.are_due():
                        signals.deliver()
                if saver:
                    saver.save_if_due()
        return [
            Column(port, _signals(run, k), cast(Array, columns[k].column))
            for k, port in enumerate(group)
        ]

    def matrix(
        self, wanted: list[int], run: Callable[[list[int]], Iterable[Column]], tolerance: float
    ) -> Array:
        """Return some columns of S, given what drives a list of channels.

        Any other channel is driven too if its resistor reflects more than the tolerance allows.
        """
        if not positive_number("tolerance", tolerance) < 1:
            raise ValueError(f"tolerance must be below 1, not {tolerance}")
        references, columns = self.references, dict[int, Array]()
        pending = sorted({*wanted, *references.mismatched(tolerance)})
        while pending:
            columns |= {column.driven: column.values for column in run(pending)}
            self._check_power(np.stack(list(columns.values()), axis=2))
            pending = references.missing(columns, tolerance)
        S, listed = references.renormalised(columns, wanted), references.count
        travels = references.travels[:, listed:, None] & references.travels[:, None, wanted]
        powers = (np.abs(S[:, listed:]) ** 2 * travels).max(axis=2)
        if powers.max(initial=0) > _UNLISTED:
            at, which = np.unravel_index(powers.argmax(), powers.shape)
            channel = references.channels[listed + which]
            warn(
                f"{powers.max():.0%} of the power leaves in {channel.name} at the frequency "
                f"{self.frequencies[at]:g}. That higher mode is absorbed, but S lists it only if "
                f"the port is given {channel.number} modes"
            )
        return S[:, :listed]

    def _check_power(self, S: Array) -> None:
        """Warn if the power of some runs' columns does not add up."""
        gains = np.linalg.norm(S, 2, axis=(1, 2))
        if gains.max() > 1 + 2e-3:
            warn(
                f"|S| reaches {gains.max():.4f} at the frequency "
                f"{self.frequencies[gains.argmax()]:g}, though the structure is passive: the run "
                "ended too soon; choose a smaller tolerance or fraction"
            )
        losses = 1 - (np.abs(S) ** 2).sum(axis=1).min(axis=1)
        if losses.max() > _FALSE_LOSS and _is_lossless(self.wave.simulation.model):
            warn(
                f"{losses.max():.0%} of the power is lost at the frequency "
                f"{self.frequencies[losses.argmax()]:g}, though nothing but the ports absorbs. A "
                "port is a resistive sheet, in which a field that varies across it drives eddy "
                "currents; make the ports smaller, or give a coaxial one more cells"
            )


def s_parameters(
    mesh: Mesh,
    frequencies: npt.ArrayLike,
    boundaries: Any,
    *,
    drive: int | None = None,
    tolerance: float = 1e-4,
    fraction: float | None = None,
    max_time: float | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Array:
    """Compute the scattering matrix.

    The reference of a `Port` is its resistance, and that of each mode of a `WavePort` is its own
    impedance at each frequency.

    Args:
        mesh: Of tetrahedra or triangles.
        frequencies: In cycles per unit time. Phasors turn as ``exp(+i omega t)``.
        boundaries: As in `MaxwellSolver`. The ports' own waveforms are not used.
        drive: The one column to return, counted from 1; by default all. The other wave ports are
            driven too, unless their impedances are constant.
        tolerance: A run stops once each entry of S has settled to this, with the signals that
            still ring continued in closed form.
        fraction: If it is given, a run lasts until this part of its peak energy is left instead,
            as in `MaxwellSolver.ring_down`, and nothing is continued.
        max_time: How long each port's run may take, as in `MaxwellSolver.ring_down`.
        progress: Whether to show progress on standard error; by default only on a terminal.
        checkpoint: A folder in which each port's run is saved now and then, or None. The same
            call goes on from what it finds there, on any number of ranks.
        options: For `MaxwellSolver`, but with ``degree=2`` and ``local_steps=True`` by default.

    Returns:
        Complex numbers, indexed by the frequency, the port out and the port in. The ports are in
        the order given, and each listed mode of a wave port counts as one.

    Example:
        >>> ports = [si.Port(bar.facets(end), "+z", 1.0) for end in ("xmin", "xmax")]
        >>> plates = [si.PEC(bar.facets("zmin")), si.PEC(bar.facets("zmax"))]
        >>> S = si.s_parameters(bar.mesh, [0.125], [*ports, *plates])
        >>> print(f"{abs(S[0, 1, 0]):.3f} at {np.angle(S[0, 1, 0], deg=True):.0f} degrees")
        1.000 at -45 degrees
    """
    sweep = PortSweep(mesh, frequencies, boundaries, checkpoint, **options)
    with sweep.wave:

        def run(driven: list[int]) -> Iterable[Column]:
            if fraction is None:
                return sweep.settled(driven, tolerance, max_time, progress)
            ringing = {"max_time": max_time, "progress": progress}
            return (sweep.rung_down(port, fraction, **ringing) for port in driven)

        return sweep.matrix(sweep.driven(drive), run, tolerance)
