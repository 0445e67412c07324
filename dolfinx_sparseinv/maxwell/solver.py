"""Time-domain Maxwell with no linear solve in a step."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from .._collective import collective, finite_number, positive_number, whole_number
from .._progress import Progress
from .._types import Field
from ..elements.public import checked_degree
from ..grid.plane import simplex_of
from ..mass.changes import ChangeDetector
from .arguments import named_parts
from .boundaries.periodic import cells_of
from .boundaries.port_signals import PortRecorder, PortSignals
from .function_view import FunctionView
from .interrupts import HeldSignals
from .media.layer import AbsorbingLayer
from .model.footprint import Regions
from .model.model import Model, band_of_sources, stepped_model
from .operator import MaxwellOperator, operator_class
from .simulation import Simulation
from .sources.plane_wave import PlaneWave
from .stepping.clock import SAME_TIME
from .stepping.monitor import Monitor
from .stepping.ring_down import STEPS_PER_ENERGY

#: The first calls compare all of the mesh and the materials with what was read, and after those one
#: in so many steps does. The others compare a sample.
_FIRST_FULL_CHECKS, _STEPS_PER_FULL_CHECK = 8, 32

#: A varying current that this many steps have not found is pointed out.
_PATIENCE = 50

_BAR = "t = {n:.4g} of {total:.4g} |{bar}| {remaining} left"

_UNCHANGED: Any = object()

Callback = Callable[["MaxwellSolver"], Any]


class _Materials(NamedTuple):
    """The three materials, as the user gives them."""

    permittivity: Field
    permeability: Field
    conductivity: Field


class _Changes(NamedTuple):
    """What has been written into, on any rank: E, B, and the inputs of a `ChangeDetector`."""

    E: int
    B: int
    inputs: int


class MaxwellSolver:
    """Leapfrog, as in FDTD, for ``eps E' = curl(B / mu) - sigma E - J`` and ``B' = -curl E``.

    Materials are absolute, in any consistent units, and take every form that the coefficient of
    `assemble_inverse_mass` takes. Boundary facets that nothing names are magnetic walls (PMC).
    Fields start at zero. The materials and the mesh are read once; see `update`. Methods are
    collective; reading an attribute is not.

    Args:
        mesh: Of tetrahedra, or of triangles in a plane.
        permittivity: Symmetric positive definite.
        permeability: Symmetric positive definite.
        conductivity: Symmetric positive semidefinite, or None.
        boundaries: Each `PEC`, `Metal`, `Absorbing`, `Impedance`, `Port`, `WavePort` and
            `Periodic`. This and the next two arguments take one item, a list or a dictionary, in
            any order.
        media: Each `LossTangent`, `Drude`, `Lorentz` and `Debye`, and at most one `AbsorbingLayer`.
        sources: Each `Dipole` and current density, and at most one `PlaneWave`. A density that is
            a pair ``(shape, waveform)``, of a vector field and a callable of t, is integrated once.
            A callable ``J(x, t)``, a Function or a UFL expression is integrated at every step, for
            the middle of that step. Any other field is steady.
        degree: 1 or 2. Degree 2 keeps curved cells, and follows materials within a cell.
        dt: The time step; by default 0.95 of `dt_limit`.
        method: Of the permittivity's inverse mass; ``"piecewise"`` allows the longest step.
            Degree 2 has only that.
        local_steps: Whether the stiffest modes of a few bad cells are stepped implicitly, if that
            makes a run cheaper.
        edge_correction: Whether the cells at sharp edges of perfect conductors are corrected for
            the singular field there. Only degree 2 does that, and not with E out of the plane.
        polarization: On triangles, ``"in-plane"`` for E in their plane and B a scalar across it;
            or ``"out-of-plane"`` for the reverse, with scalar currents too. The materials of the
            scalar field must be scalars.
        time: A Constant that stands for the time in a UFL current. The solver sets it to the
            middle of each step, and to `t` before it returns or calls back.
        pec: Short for the facets of a `PEC`.
        absorbing: Short for the facets of an `Absorbing` boundary.
        dispersion: More ``media``, which must be poles.
        layer: An `AbsorbingLayer`, as in ``media``.
        current: More ``sources``.
        incident: A `PlaneWave`, as in ``sources``.

    Attributes:
        mesh: As given.

    Example:
        >>> wave = si.MaxwellSolver(bar.mesh, boundaries=[si.PEC(bar.facets("boundary"))])
        >>> wave.set_fields(E=lambda x: np.outer([0, 0, 1], np.sin(np.pi * x[:2]).prod(axis=0)))
        >>> start = wave.energy()
        >>> wave.run(2.0)
        >>> wave.t, abs(wave.energy() / start - 1) < 1e-12
        (2.0, True)
    """

    def __init__(
        self,
        mesh: Mesh,
        permittivity: Field = 1.0,
        permeability: Field = 1.0,
        conductivity: Field = None,
        pec: Any = None,
        absorbing: Any = None,
        current: Any = None,
        dt: float | None = None,
        method: str = "hybrid",
        *,
        degree: int = 1,
        boundaries: Any = None,
        media: Any = None,
        sources: Any = None,
        local_steps: bool = False,
        edge_correction: bool = True,
        polarization: str = "in-plane",
        time: fem.Constant | None = None,
        layer: AbsorbingLayer | None = None,
        incident: PlaneWave | None = None,
        dispersion: Any = None,
    ) -> None:
        self.mesh = mesh
        simplex_of(mesh)
        with collective(mesh.comm):
            kind = operator_class(mesh, checked_degree(degree), polarization)
            self._chosen_dt = None if dt is None else positive_number("dt", dt)
            if time is not None and not (isinstance(time, fem.Constant) and time.ufl_shape == ()):
                raise TypeError(f"time must be a scalar Constant, not {type(time).__name__}")
        given = {"boundaries": boundaries, "pec": pec, "absorbing": absorbing}
        given |= {"media": media, "dispersion": dispersion, "layer": layer}
        given |= {"sources": sources, "current": current, "incident": incident}
        given |= {"polarization": polarization}
        parts, self._boundary_names = named_parts(mesh.comm, given, time is not None)
        band = band_of_sources(parts)
        self._parts = {name: part.within(band, name) for name, part in parts.items()}
        self._local_steps, self._is_destroyed, self._full_checks = local_steps, False, 0

        grid = cells_of(mesh, parts, kind.degree)
        self._signals = HeldSignals(grid.comm)
        footprints = {name: part.footprint(grid, name) for name, part in self._parts.items()}
        self._regions = regions = Regions(grid, footprints)
        surroundings = regions.surroundings() if edge_correction else None
        walls = regions.pec, regions.lumped, surroundings
        operator = kind(grid, permittivity, permeability, method, *walls, conductivity)
        self.simulation = run = Simulation(self._model(operator), time)
        self._remember(_Materials(permittivity, permeability, conductivity))
        self._electric = FunctionView(
            operator.V,
            "E",
            lambda: run.model.operator.to_dolfinx(run.field.electric(run.clock.lag)),
        )
        self._magnetic = FunctionView(
            operator.flux.V, "B", lambda: run.field.magnetic_in_dolfinx(run.clock.lag)
        )

    def _model(self, operator: MaxwellOperator) -> Model:
        stepping = self._chosen_dt, self._local_steps
        return stepped_model(operator, self._parts, self._regions, *stepping)

    def _remember(self, materials: _Materials) -> None:
        """Note what has just been read, so that a change in place can be pointed out."""
        inputs = {f"the {name}": field for name, field in materials._asdict().items()}
        inputs["the current"] = tuple(f for p in self._parts.values() for f in p.fields_read_once())
        self._materials = materials
        self._inputs = ChangeDetector(self.simulation.model.grid, inputs)

    @property
    def t(self) -> float:
        """The time of `E` and `B`."""
        return self.simulation.clock.t

    @property
    def dt(self) -> float:
        """The time step."""
        return self.simulation.clock.dt

    @property
    def dt_limit(self) -> float:
        """The CFL limit, with or without losses. With local steps, one up to which it is stable."""
        return self.simulation.model.time_step.limit

    @property
    def E(self) -> fem.Function:
        """The electric field, in the N1curl `element` of the solver's degree.

        Out of a plane it is a scalar, in P1 or in P2 with a bubble. It is always the same
        Function, kept up to date. What is written into it is stepped.
        """
        return self._electric.function

    @property
    def B(self) -> fem.Function:
        """The magnetic flux density, which is kept up to date and may be written as `E` is.

        It is in RT 1 or at degree 2 in BDM 2; across a plane, in DG0 or DG1.
        """
        return self._magnetic.function

    @property
    def ports(self) -> dict[Any, PortSignals]:
        """The `PortSignals` of each port, by its key or its place in ``boundaries``, from 1.

        A `WavePort` has its first mode there, and its mode ``n`` under ``(key, n)``.
        """
        found: dict[Any, PortSignals] = {}
        for key, name in self._boundary_names.items():
            terms = self.simulation.field.parts[name]
            listed = [t.signals for t in terms if isinstance(t, PortRecorder) and t.is_listed]
            found |= {(key, n) if n > 1 else key: each for n, each in enumerate(listed, start=1)}
        return found

    @property
    def monitors(self) -> list[Monitor]:
        """Each `FieldMonitor` and `SurfaceMonitor` that has been made for this solver."""
        return self.simulation.monitors

    def set_fields(self, E: Field = None, B: Field = None) -> None:
        """Set one field or both at the present time. At degree 1 that takes one easy solve.

        Args:
            E: A constant, a Function, a UFL expression or a callable of x; or None to keep the
                field. It is made zero along conductors.
            B: The same for the magnetic flux density.

        Example:
            >>> wave = si.MaxwellSolver(bar.mesh, permeability=2.0)
            >>> wave.set_fields(B=(0, 0, 4))
            >>> round(wave.energy(), 9)
            4.0
        """
        changed = self._changes()
        E, B = self.E if E is None and changed.E else E, self.B if B is None and changed.B else B
        self._set(E, B)

    def _set(self, E: Field, B: Field) -> None:
        operator = self.simulation.model.operator
        e = None if E is None else operator.electric(E)
        b = None if B is None else operator.magnetic(B)
        with self._changing():
            self.simulation.set_fields(e, b, is_new_b=B is not None and not self._magnetic.shows(B))

    def update(
        self,
        *,
        permittivity: Field = _UNCHANGED,
        permeability: Field = _UNCHANGED,
        conductivity: Field = _UNCHANGED,
    ) -> None:
        """Read the materials, the currents' shapes and the mesh's coordinates again.

        The topology is reused. The time, E's circulations and B's fluxes stay as they are. The
        default step follows the new limit; a given one must be below it.

        Args:
            permittivity: One that replaces the solver's.
            permeability: One that replaces the solver's.
            conductivity: One that replaces the solver's; None removes it.

        Example:
            >>> wave = si.MaxwellSolver(bar.mesh)
            >>> before = wave.dt
            >>> wave.update(permittivity=4.0)
            >>> round(wave.dt / before, 6)
            2.0
        """
        self._take_up_changes(warn=False)
        given = _Materials(permittivity, permeability, conductivity)._asdict()
        new = self._materials._replace(**{k: x for k, x in given.items() if x is not _UNCHANGED})
        model = self._model(self.simulation.model.operator.refilled(*new))
        with self._changing():
            self.simulation.update(model)
            self._remember(new)

    def step(self, n: int = 1) -> None:
        """Advance by whole steps.

        Args:
            n: How many.

        Example:
            >>> wave = si.MaxwellSolver(bar.mesh, dt=0.01)
            >>> wave.step(5)
            >>> wave.t
            0.05
        """
        steps, run = whole_number("the number of steps", n, 0), self.simulation
        self._take_up_changes()
        run.ring_down.is_under_way = False
        until = run.clock.after_steps(steps)
        with self._changing():
            while until - run.clock.t > SAME_TIME * run.clock.dt:
                self._step_towards(until)
        if run.steps_taken >= _PATIENCE:
            run.field.review()

    def run(
        self,
        until: float,
        callback: Callback | None = None,
        *,
        every: int = 1,
        progress: bool | None = None,
    ) -> None:
        """Advance to exactly a given time.

        Args:
            until: The final time.
            callback: Called with this solver after every ``every`` steps, and at the end.
            every: Steps between calls, counted from the start of this call.
            progress: Whether to show progress on standard error; by default only on a terminal.

        Example:
            >>> wave, times = si.MaxwellSolver(bar.mesh, dt=0.01), []
            >>> wave.run(0.105, lambda wave: times.append(wave.t), every=5)
            >>> times
            [0.05, 0.1, 0.105]
        """
        run, clock = self.simulation, self.simulation.clock
        with collective(self.mesh.comm):
            until, every = finite_number("until", until), _checked_every(callback, every)
            if until < clock.t - SAME_TIME * clock.dt:
                raise ValueError(f"until = {until:g} is before the present time {clock.t:g}")
        self._take_up_changes()
        run.ring_down.is_under_way, taken = False, 0
        status = Progress(self.mesh.comm, progress, initial=clock.t, total=until, bar_format=_BAR)
        with self._changing(), contextlib.closing(status):
            while until - clock.t > SAME_TIME * clock.dt:
                is_last = self._step_towards(until)
                taken += 1
                if is_last or taken % every == 0:
                    self._call_back(callback)
                status.update(clock.t - status.n)
            clock.t = until
            for growth in run.growth:
                growth.check(until, STEPS_PER_ENERGY // 2)
        run.field.review()

    def ring_down(
        self,
        fraction: float = 1e-8,
        *,
        max_time: float | None = None,
        progress: bool | None = None,
        callback: Callback | None = None,
        every: int = 1,
    ) -> None:
        """Run until the sources have ended and a given part of the peak energy is left.

        A source that does not tell its ``duration``, as a `Pulse` does, has ended once it has
        stayed small for a while. Use `run` to get past a silence in such a one. After a `load` of
        a state that the callback saved, it ends at the step at which the first run would have.

        Args:
            fraction: Between 0 and 1.
            max_time: How long it may take. By default 300 times as long as the sources last and a
                wave takes to cross the mesh.
            progress: As in `run`.
            callback: Called with this solver after every ``every`` steps.
            every: Steps between calls.

        Raises:
            RuntimeError: As soon as it is clear that the structure rings for longer.

        Example:
            >>> wave = si.MaxwellSolver(bar.mesh, conductivity=1.0)
            >>> wave.set_fields(E=(0, 0, 1))
            >>> wave.ring_down(1e-6)
            >>> wave.energy() < 0.5e-6
            True
        """
        if not positive_number("fraction", fraction) < 1:
            raise ValueError(f"fraction must be below 1, not {fraction}")
        max_time = None if max_time is None else positive_number("max_time", max_time)
        run, clock, ringing = self.simulation, self.simulation.clock, self.simulation.ring_down
        every, taken = _checked_every(callback, every), 0
        self._take_up_changes()
        status = Progress(self.mesh.comm, progress)
        with self._changing(), contextlib.closing(status):
            while True:
                if not ringing.is_under_way:
                    ringing.begin(run.field, clock.t, max_time)
                if clock.t > ringing.next_check - SAME_TIME * clock.dt:
                    if ringing.is_over(run.field, clock, run.energy(), fraction, max_time):
                        break
                    left = f"energy left {ringing.left:.1e}, ends at {fraction:.0e}"
                    status.show(f"t = {clock.t:.4g}, {left}")
                self._step_towards(np.inf)
                taken += 1
                if taken % every == 0:
                    self._call_back(callback)
        run.field.review()

    def reset(self) -> None:
        """Go back to the time 0, with no fields and no records.

        Example:
            >>> wave = si.MaxwellSolver(bar.mesh, sources=[(0, 0, 1)])
            >>> wave.run(1.0)
            >>> wave.reset()
            >>> wave.t, wave.energy()
            (0.0, 0.0)
        """
        self._check_alive()
        with self._changing():
            self.simulation.reset()
            self._signals.was_forced = False

    def energy(self) -> float:
        """Return the discrete energy, which is constant without losses and currents.

        Returns:
            The integral of ``(E . eps E + B . B / mu) / 2`` under the discrete masses, and what
            poles and sheets store. On triangles it is per unit depth.

        Example:
            >>> wave = si.MaxwellSolver(bar.mesh, permittivity=3.0, degree=2)
            >>> wave.set_fields(E=(2, 0, 0))
            >>> round(wave.energy(), 9)
            6.0
        """
        self._take_up_changes()
        return self.simulation.energy()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fields, the time, and the state of every medium, port and monitor.

        Each rank writes its own part. An older file is replaced only once the new one is whole.

        Args:
            path: Of the file, which all ranks must be able to reach.

        Example:
            >>> wave = si.MaxwellSolver(bar.mesh, sources=[(0, 0, 1)])
            >>> wave.run(2.0, lambda wave: wave.save("run.state"), every=1000)
        """
        self._take_up_changes()
        with self._signals:
            self.simulation.save(path)

    def load(self, path: str | os.PathLike[str]) -> None:
        """Go on from a state that `save` has written, on this or on any other number of ranks.

        Args:
            path: Of the file. The solver that wrote it had the same mesh and arguments as this
                one, and the same monitors, which must be made before this call.

        Raises:
            ValueError: If the file is truncated or damaged, or from another mesh or set-up. The
                solver is then as it was.

        Example:
            >>> first, second = (si.MaxwellSolver(bar.mesh, sources=[(0, 0, 1)]) for _ in range(2))
            >>> first.run(2.0)
            >>> first.save("run.state")
            >>> second.load("run.state")
            >>> second.t, abs(second.energy() / first.energy() - 1) < 1e-12
            (2.0, True)
        """
        self._check_alive()
        with self._changing():
            self.simulation.load(path)
            self._signals.was_forced = False

    def destroy(self) -> None:
        """Free the PETSc objects that local steps may hold. Leaving a ``with`` block does this.

        Results can still be read, but nothing can be stepped.

        Example:
            >>> with si.MaxwellSolver(bar.mesh, local_steps=True) as wave:
            ...     wave.run(1.0)
        """
        self._is_destroyed = True
        self.simulation.destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()

    def _check_alive(self) -> None:
        if self._is_destroyed:
            raise RuntimeError("the solver has been destroyed")

    def _changes(self) -> _Changes:
        self._check_alive()
        if self._signals.was_forced:
            raise RuntimeError(
                "a second Ctrl-C may have stopped the solver within a step; call reset() or load()"
            )
        earned = _FIRST_FULL_CHECKS + self.simulation.steps_taken // _STEPS_PER_FULL_CHECK
        thorough = self._full_checks < earned
        self._full_checks = max(self._full_checks + thorough, earned - _FIRST_FULL_CHECKS)
        inputs = self._inputs.changes(thorough=thorough)
        changed = _Changes(self._electric.is_written(), self._magnetic.is_written(), inputs)
        if (comm := self.simulation.model.grid.comm).size == 1:
            return changed
        comm.Allreduce(MPI.IN_PLACE, flags := np.array(changed, dtype=np.int64), op=MPI.BOR)
        return _Changes(*flags.tolist())

    def _take_up_changes(self, *, warn: bool = True) -> None:
        """Step on from what was written into the fields, and point out other changes."""
        changed = self._changes()
        if changed.E or changed.B:
            self._set(self.E if changed.E else None, self.B if changed.B else None)
        if changed.inputs and warn:
            self._inputs.report(changed.inputs)

    @contextlib.contextmanager
    def _changing(self) -> Iterator[None]:
        """Hold signals back while the state changes, and then show the new one."""
        with self._signals:
            try:
                yield
            finally:
                self._refresh()

    def _step_towards(self, until: float) -> bool:
        """Go to the next step, or to this time if it comes first. Return whether it did."""
        clock = self.simulation.clock
        is_last = (following := clock.next_step()) > until - SAME_TIME * clock.dt
        self.simulation.advance(until if is_last else following)
        if self._signals.are_due():
            self._call_back(lambda _: self._signals.deliver())
        return is_last

    def _call_back(self, callback: Callback | None) -> None:
        if callback is not None:
            self._refresh()
            with collective(self.mesh.comm, keep_own=True):  # such as a log that rank 0 writes
                callback(self)
            self._take_up_changes()

    def _refresh(self) -> None:
        """Bring all that users read up to date."""
        self.simulation.share()
        self._electric.refresh()
        self._magnetic.refresh()


def _checked_every(callback: Callback | None, every: int) -> int:
    """Return the number of steps between calls, if that and the callback are valid."""
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {type(callback).__name__}")
    return whole_number("every", every, 1)
