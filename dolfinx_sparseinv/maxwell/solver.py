"""Time-domain Maxwell with no linear solve per step."""

import math
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from .._collective import collective, finite_number, positive_number, warn, whole_number
from .._progress import Progress
from .._types import Array, Field
from ..elements.public import checked_degree
from ..grid.plane import simplex_of
from ..mass.changes import ChangeDetector
from .fields import Mirror
from .growth import GrowthWatch
from .leapfrog import Leapfrog
from .limit import step_limit
from .media.layer import AbsorbingLayer
from .media.layer_profile import sped_up
from .media.poles import POLES
from .ringing import PeakEnergy, Ringing
from .schemes import SCHEMES, Cavity
from .setup import Part, Setup, named_parts, split_off
from .sources.currents import Currents
from .sources.dipole import Dipole
from .sources.plane_wave import PlaneWave
from .sources.pulse import band_of
from .stiff_cells import Shapes, stiff_shapes
from .walls import WALLS
from .walls.absorbing import Absorbing
from .wavelengths import crossing_time

#: The default step, as a part of the limit.
_SAFETY = 0.95

#: Times closer than this part of a step are the same.
_SAME_TIME = 1e-7

#: The first calls look at all of the mesh and the materials for changes, and after those one in
#: so many steps. The others only glance.
_FIRST_LOOKS, _STEPS_PER_LOOK = 8, 32

#: A varying current that this many steps have not found is pointed out.
_PATIENCE = 50

#: The energy costs several steps.
_STEPS_PER_ENERGY = 100

_BAR = "t = {n:.4g} of {total:.4g} |{bar}| {remaining} left"

_UNCHANGED: Any = object()


class MaxwellSolver:
    """Leapfrog for ``eps E' = curl(B / mu) - sigma E - J`` and ``B' = -curl E``.

    Materials are absolute, in any consistent units, and take every form that the coefficient of
    `assemble_inverse_mass` takes. Boundary facets in neither list are magnetic walls. Fields
    start at zero. The materials and the mesh are read once; see `update`. Methods are collective;
    reading an attribute is not.

    Args:
        mesh: Of tetrahedra; or of triangles, with E in their plane and B a scalar across it.
        permittivity: Symmetric positive definite.
        permeability: Symmetric positive definite; a scalar on triangles.
        conductivity: Symmetric positive semidefinite, or None.
        pec: Perfectly conducting facets, on the boundary or inside.
        absorbing: Boundary facets with the first-order absorbing condition.
        current: The impressed density ``J``. A pair ``(shape, waveform)`` of a vector field and
            a callable of t, or a list of such pairs, is integrated once. A callable ``J(x, t)``,
            a Function or a UFL expression is integrated at every step, for the middle of that step.
            Any other field is steady. A `Dipole` may stand for any pair.
        dt: The time step; by default 0.95 of `dt_limit`.
        method: Of the permittivity's inverse mass; ``"piecewise"`` allows the longest step.
            Degree 2 has only that.
        degree: 1 or 2. Degree 2 keeps curved cells, and follows materials within a cell.
        boundaries: Each `Port` and `Impedance`, in a dictionary or a list.
        layer: An `AbsorbingLayer`. A run in which a matched one turns unstable raises.
        incident: A `PlaneWave`. E and B are then the scattered fields.
        dispersion: `Drude`, `Lorentz` and `Debye` poles: one, or a list.
        local_steps: Whether a few bad cells are stepped implicitly, if that makes a run cheaper.
        time: A Constant that stands for the time in a UFL current. The solver sets it to the
            middle of each step, and to `t` before it returns or calls back.

    Attributes:
        dt_limit: The step at which leapfrog turns unstable, with or without losses. With local
            steps, one up to which it is stable.
        ports: The `PortSignals` of each port, by its name or its place in the list, from 1.
        has_set_fields: Whether fields have been set or written since the time 0.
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
        layer: AbsorbingLayer | None = None,
        incident: PlaneWave | None = None,
        dispersion: Any = None,
        local_steps: bool = False,
        time: fem.Constant | None = None,
    ) -> None:
        self.mesh = mesh
        simplex_of(mesh)
        layers = named_parts(
            mesh.comm, "layer", [] if layer is None else [layer], (AbsorbingLayer,)
        )
        cavity = SCHEMES[checked_degree(degree)](
            mesh, permittivity, permeability, pec, method, layer
        )
        self._is_matched = layer is not None and not layer.passive
        with collective(mesh.comm):
            self._chosen_dt = None if dt is None else positive_number("dt", dt)
            if time is not None and not (isinstance(time, fem.Constant) and time.ufl_shape == ()):
                raise TypeError(f"time must be a scalar Constant, not {type(time).__name__}")
        dipoles, current = split_off(current, Dipole)
        # In the order in which they need to know of each other.
        self._parts: list[tuple[Any, Part]] = [
            *named_parts(mesh.comm, "dispersion", dispersion, POLES).items(),
            (None, Absorbing(cavity.grid, absorbing)),
            *named_parts(mesh.comm, "boundaries", boundaries, WALLS).items(),
            *layers.items(),
            *named_parts(mesh.comm, "current", dipoles, (Dipole,)).items(),
            *named_parts(
                mesh.comm, "incident", [] if incident is None else [incident], (PlaneWave,)
            ).items(),
        ]
        self.monitors: list[Any] = []
        self.has_set_fields, self._peak = False, PeakEnergy()
        self._local_steps = local_steps
        self.ports: dict[Any, Any] = {}
        self._current, self._time = current, time
        self._read(cavity, (permittivity, permeability, conductivity))

        self._electric, self._magnetic = map(Mirror, cavity.spaces, "EB")
        self._looks, self._steps_taken = 0, 0
        self._flags = np.zeros(1, dtype=np.int64)

        # The state steps on the grid origin + steps * dt. Between two of its times the fields
        # are interpolated: a shorter step would change the energy that leapfrog conserves.
        self._t = self._origin = self._previous_energy = 0.0
        self._steps = 0

    def _limits(self, cavity: Cavity) -> tuple[float, tuple[Shapes, float] | None]:
        """The limit of the step; and the shapes of local steps with the limit without them."""
        plain = step_limit(cavity)
        shapes, limit = stiff_shapes(cavity, plain) if self._local_steps else (None, plain)
        return limit, shapes and (shapes, plain)

    def _read(self, cavity: Cavity, materials: tuple[Field, Field, Field]) -> None:
        """Set up a state of zero fields. If that fails, nothing has changed."""
        limit, stiff = self._limits(sped_up(cavity, cavity.lumped) if self._is_matched else cavity)
        dt = self._chosen_dt or _SAFETY * limit
        has_headroom, matched_limit = dt < limit, limit
        if self._is_matched and not has_headroom:
            limit, stiff = self._limits(cavity)
        if dt >= limit:
            raise ValueError(f"dt = {dt:.6g} is not below the stability limit {limit:.6g}")
        if not has_headroom:
            warn(f"the absorbing layer reflects more unless dt is below {matched_limit:.6g}")
        currents = Currents(cavity, self._current, self._time)
        sources = [*currents.drives, *(part for _, part in self._parts)]
        band = band_of(getattr(each, "waveform", None) for each in sources)
        setup = Setup(cavity, materials[2], dt, band, has_headroom)
        for name, part in self._parts:
            part.install(setup, name)
        setup.finish()
        self.state = Leapfrog(setup, currents, stiff)
        for name, port in self.ports.items():
            setup.ports[name].signals.rows = port.rows
        self.ports = {name: gauge.signals for name, gauge in setup.ports.items()}
        self._growth = None
        if self._is_matched:
            self._growth = GrowthWatch(self.state, currents.is_varying)
        self._currents, self._fields = currents, self.state.fields
        self.cavity, self._materials, self._dt, self.dt_limit = cavity, materials, dt, limit
        names = ("the permittivity", "the permeability", "the conductivity", "the current")
        fields = (*materials, tuple(self._currents.shapes))
        self._watch = ChangeDetector(cavity.grid, dict(zip(names, fields, strict=True)))

    def update(
        self,
        *,
        permittivity: Field = _UNCHANGED,
        permeability: Field = _UNCHANGED,
        conductivity: Field = _UNCHANGED,
    ) -> None:
        """Read the materials, the current's shapes and the mesh's coordinates again.

        The topology is reused. The time, E's circulations and B's fluxes stay as they are. The
        default step follows the new limit; a given one must be below it.

        Args:
            permittivity: One that replaces the solver's.
            permeability: Likewise.
            conductivity: Likewise.
        """
        self._take_up(warn=False)
        given = permittivity, permeability, conductivity
        epsilon, mu, sigma = (
            old if new is _UNCHANGED else new
            for old, new in zip(self._materials, given, strict=True)
        )
        lag, dt = self._lag(), self._dt
        state = self._fields.electric(lag), self._fields.magnetic(lag)
        memories, first_driven = self.state.memories(), self.state.first_driven
        self._read(self.cavity.refilled(epsilon, mu), (epsilon, mu, sigma))
        self.state.first_driven = first_driven
        self._load(*state, memories)
        if lag or dt != self._dt:
            for monitor in self.monitors:
                monitor.note_break()
        if lag and self._is_matched:
            warn(
                "an update between two steps disturbs the waves in a matched layer, by up to a "
                "percent or so; call it after step(), or from a callback"
            )

    @property
    def t(self) -> float:
        """The time of `E` and `B`."""
        return self._t

    @property
    def dt(self) -> float:
        """The time step."""
        return self._dt

    @property
    def E(self) -> fem.Function:
        """The electric field, in the N1curl `element` of the solver's degree.

        It is always the same Function, kept up to date. What is written into it is stepped.
        """
        if not self._electric.is_live:
            self._electric.show(self._fields.electric_unknowns(self._lag()))
        return self._electric.function

    @property
    def B(self) -> fem.Function:
        """The magnetic flux density, which behaves as `E` does.

        It is in RT 1 or at degree 2 in BDM 2; on triangles in DG0 or DG1.
        """
        if not self._magnetic.is_live:
            self._magnetic.show(self._fields.magnetic_unknowns(self._lag()))
        return self._magnetic.function

    def set_fields(self, E: Field = None, B: Field = None) -> None:
        """Set one field or both at the present time. E is made zero along conducting walls.

        Each is a constant, a Function, a UFL expression or a callable of x, and is interpolated.
        At degree 1 this takes one well-conditioned solve.
        """
        written = self._changes()
        self._set(
            self.E if E is None and written & 1 else E, self.B if B is None and written & 2 else B
        )

    def _set(self, E: Field, B: Field) -> None:
        fields, lag = self._fields, self._lag()
        e = fields.electric(lag) if E is None else self.cavity.electric(E)
        b = fields.magnetic(lag) if B is None else self.cavity.magnetic(B)
        if self.monitors:
            before = fields.electric_unknowns(lag).copy(), fields.magnetic_unknowns(lag).copy()
        if B is not None and B is not self._magnetic.function:
            fields.resume_decay(None)  # nothing of a new B has been absorbed yet
        for monitor in self.monitors:
            monitor.interrupt(self._t)
        self.has_set_fields, self._peak = True, PeakEnergy()
        self._load(e, b, self.state.memories())
        for monitor in self.monitors:
            jump = 0 * before[1] if B is None else fields.magnetic_unknowns(0) - before[1]
            monitor.note_jump(self._t, fields.electric_unknowns(0) - before[0], jump)

    def _load(self, e: Array, b: Array, memories: list[Array]) -> None:
        self.state.load(self._t, e, b, memories)
        if self._growth is not None:
            self._growth.restart(self._t)
        self._origin, self._steps = self._t, 0
        self._refresh()

    def step(self, n: int = 1) -> None:
        """Advance by ``n`` steps."""
        steps = whole_number("the number of steps", n, 0)
        self._take_up()
        try:
            self._advance(self._origin + (self._steps + steps - self._lag()) * self._dt)
        finally:
            self._refresh()
        if self._steps_taken >= _PATIENCE:
            self._currents.review()

    def run(
        self,
        until: float,
        callback: Callable[["MaxwellSolver"], Any] | None = None,
        *,
        every: int = 1,
        progress: bool | None = None,
    ) -> None:
        """Advance to exactly the time ``until``.

        Args:
            until: The final time.
            callback: Called with this solver after every ``every`` steps, and at the end.
            every: Steps between calls.
            progress: Whether to show progress on standard error; by default only on a terminal.
        """
        with collective(self.mesh.comm):
            until, every = finite_number("until", until), whole_number("every", every, 1)
            if until < self._t - _SAME_TIME * self._dt:
                raise ValueError(f"until = {until:g} is before the present time {self._t:g}")
            if callback is not None and not callable(callback):
                raise TypeError(f"callback must be callable, not {type(callback).__name__}")
        self._take_up()
        taken = 0
        status = Progress(self.mesh.comm, progress, initial=self._t, total=until, bar_format=_BAR)
        try:
            while until - self._t > _SAME_TIME * self._dt:
                following = self._origin + (self._steps + (self._lag() == 0)) * self._dt
                last = following > until - _SAME_TIME * self._dt
                self._advance(until if last else following)
                taken += 1
                if callback is not None and (last or taken % every == 0):
                    self._refresh()
                    callback(self)
                    self._take_up()
                status.update(self._t - status.n)
            self._t = until
            if self._growth is not None:
                self._growth.look(until, _STEPS_PER_ENERGY // 2)
        finally:
            status.close()
            self._refresh()
        self._currents.review()

    def ring_down(
        self, fraction: float = 1e-8, *, max_time: float | None = None, progress: bool | None = None
    ) -> None:
        """Run until the sources have ended and this part of the peak energy is left.

        A source that does not tell its ``duration``, as a `Pulse` does, has ended once it has
        stayed small for a while. Use `run` to get past a silence in such a one.

        Args:
            fraction: Between 0 and 1.
            max_time: How long it may take. By default 300 times as long as the sources last and a
                wave takes to cross the mesh.
            progress: As in `run`.

        Raises:
            RuntimeError: As soon as it is clear that the structure rings for longer.
        """
        if not positive_number("fraction", fraction) < 1:
            raise ValueError(f"fraction must be below 1, not {fraction}")
        max_time = None if max_time is None else positive_number("max_time", max_time)
        crossing = crossing_time(self.cavity)
        ringing = Ringing(self.state, self._t, self._peak, crossing, fraction, max_time)
        stride = max(round(ringing.interval / self._dt), _STEPS_PER_ENERGY) * self._dt
        status = Progress(self.mesh.comm, progress)
        try:
            while not ringing.is_over(self._t, self._dt, self.energy()):
                status.show(
                    f"t = {self._t:.4g}, energy left {ringing.left:.1e}, ends at {fraction:.0e}"
                )
                self._advance(self._origin + self._steps * self._dt + stride)
        finally:
            status.close()
            self._refresh()
        self._currents.review()

    def reset(self) -> None:
        """Go back to the time 0, with no fields and no records."""
        self._t, self.has_set_fields, self._peak = 0.0, False, PeakEnergy()
        for port in self.ports.values():
            port.rows.clear()
        for monitor in self.monitors:
            monitor.reset()
        self.state.first_driven = None
        self._load(0 * self._fields.electric(0), 0 * self._fields.magnetic(0), [])

    def energy(self) -> float:
        """The discrete energy, which is constant without losses and currents.

        It is ``(E . eps E + B . B / mu) / 2`` integrated, up to terms of order ``dt**2``.
        On triangles it is per unit depth.
        """
        self._take_up()
        now = self.state.energy()
        return now + self._lag() * (self._previous_energy - now)

    def _lag(self) -> float:
        """The part of a step by which the state is ahead of the present time."""
        lag = self._steps - (self._t - self._origin) / self._dt
        return lag if lag > _SAME_TIME else 0.0

    def _advance(self, t: float) -> None:
        position = (t - self._origin) / self._dt
        target = math.ceil(position - _SAME_TIME)
        while self._steps < target:
            if self._steps + 1 == target and target - position > _SAME_TIME:
                self._previous_energy = self.state.energy()
            start = self._origin + self._steps * self._dt
            for monitor in self.monitors:
                monitor.before_step(start)
            self.state.step(start)
            for monitor in self.monitors:
                monitor.after_step(start)
            self._steps += 1
            self._steps_taken += 1
            self._t = self._origin + self._steps * self._dt
            self._peak.note(self.state)
            if self._growth is not None:
                self._growth.note(self._t)
        self._t = t

    def _changes(self) -> int:
        """Bits for what was written into on any rank: E, B, and then those of the watch."""
        earned = _FIRST_LOOKS + self._steps_taken // _STEPS_PER_LOOK
        thorough = self._looks < earned
        self._looks = max(self._looks + thorough, earned - _FIRST_LOOKS)
        bits = self._electric.is_written() | self._magnetic.is_written() << 1
        bits |= self._watch.changes(thorough=thorough) << 2
        comm = self.cavity.grid.comm
        if comm.size == 1:
            return bits
        self._flags[0] = bits
        comm.Allreduce(MPI.IN_PLACE, self._flags, op=MPI.BOR)
        return int(self._flags[0])

    def _take_up(self, *, warn: bool = True) -> None:
        """Step on from what was written into the fields, and point out other changes."""
        if bits := self._changes():
            if bits & 3:
                self._set(self.E if bits & 1 else None, self.B if bits & 2 else None)
            if warn:
                self._watch.report(bits >> 2)

    def _refresh(self) -> None:
        self.state.share()
        for monitor in self.monitors:
            monitor.share()
        if self._electric.is_live:
            self._electric.show(self._fields.electric_unknowns(self._lag()))
        if self._magnetic.is_live:
            self._magnetic.show(self._fields.magnetic_unknowns(self._lag()))
        if self._time is not None:
            self._time.value = self._t
