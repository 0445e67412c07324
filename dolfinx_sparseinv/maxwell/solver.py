"""Time-domain Maxwell with no linear solve per step."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from .._collective import collective, finite_number, positive_number, whole_number
from .._progress import Progress
from .._types import Field
from ..grid.spaces import Unknowns, form_space
from .cavity import Cavity
from .leapfrog import Leapfrog
from .losses import Losses
from .sources import Currents, interpolated

#: The default step, as a part of the limit.
_SAFETY = 0.95

#: Times closer than this part of a step are the same.
_SAME_TIME = 1e-7


class MaxwellSolver:
    """Leapfrog for ``eps E' = curl(B / mu) - sigma E - J`` and ``B' = -curl E``.

    Materials are absolute, in any consistent units, and take every form that the coefficient of
    `assemble_inverse_mass` takes. Boundary facets in neither list are magnetic walls. Fields
    start at zero. Methods are collective; reading an attribute is not.

    Args:
        mesh: A mesh of tetrahedra.
        permittivity: Symmetric positive definite.
        permeability: Symmetric positive definite.
        conductivity: Symmetric positive semidefinite, or None.
        pec: Perfectly conducting facets, on the boundary or inside.
        absorbing: Boundary facets with the first-order absorbing condition.
        current: The impressed density ``J``. A pair ``(shape, waveform)`` of a vector field and
            a callable of t, or a list of such pairs, is integrated once. A callable ``J(x, t)``,
            a Function or a UFL expression is integrated at every step. Any other field is steady.
        dt: The time step; by default 0.95 of `dt_limit`.
        method: Of the permittivity's inverse mass; ``"piecewise"`` allows the longest step.

    Attributes:
        dt_limit: The step at which leapfrog turns unstable, with or without losses.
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
    ) -> None:
        self.mesh = mesh
        cavity = Cavity(mesh, permittivity, permeability, pec, method)
        self.dt_limit = 2 / cavity.highest_frequency()
        with collective(mesh.comm):
            self._dt = _SAFETY * self.dt_limit if dt is None else positive_number("dt", dt)
            if self._dt >= self.dt_limit:
                raise ValueError(
                    f"dt = {dt:.6g} is not below the stability limit {self.dt_limit:.6g}"
                )
        losses = Losses(cavity, conductivity, absorbing, self._dt)
        self._state = Leapfrog(cavity, losses, Currents(cavity.blocks, current), self._dt)

        self._edges = cavity.edges
        self._faces = Unknowns(cavity.stars, form_space(mesh, 2))
        self._edge_order = self._edges.dolfinx_order()
        places = np.empty(self._faces.numbering.size, dtype=np.int64)
        places[self._faces.numbering.of_cells.ravel()] = np.arange(4 * cavity.stars.cells.size)
        self._face_places = places[self._faces.dolfinx_order()]
        self._fields = {
            "E": fem.Function(self._edges.V, name="E"),
            "B": fem.Function(self._faces.V, name="B"),
        }
        self._handed_out: set[str] = set()

        # The state steps on the grid origin + steps * dt. Between two of its times the fields
        # are interpolated: a shorter step would change the energy that leapfrog conserves.
        self._t = self._origin = self._previous_energy = 0.0
        self._steps = 0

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
        """The electric field, in N1curl 1. It is always the same Function, kept up to date."""
        return self._field("E")

    @property
    def B(self) -> fem.Function:
        """The magnetic flux density, in RT 1. It is always the same Function, kept up to date."""
        return self._field("B")

    def set_fields(self, E: Field = None, B: Field = None) -> None:
        """Set one field or both at the present time. E is made zero along conducting walls.

        Each is a constant, a Function, a UFL expression or a callable of x, and is interpolated.
        This takes one well-conditioned solve.
        """
        lag, faces = self._lag(), self._faces
        e = self._state.circulations(lag) if E is None else interpolated(self._edges, E, "E")
        if B is None:
            fluxes = self._state.fluxes(lag)
        else:
            fluxes = interpolated(faces, B, "B")[faces.numbering.of_cells]
        self._state.load(e, fluxes)
        self._origin, self._steps = self._t, 0
        self._refresh()

    def step(self, n: int = 1) -> None:
        """Advance by ``n`` steps."""
        steps = whole_number("the number of steps", n, 0)
        self._advance(self._origin + (self._steps + steps - self._lag()) * self._dt)
        self._refresh()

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
        status, start, taken = Progress(self.mesh.comm, progress), self._t, 0
        try:
            while until - self._t > _SAME_TIME * self._dt:
                following = self._origin + (self._steps + (self._lag() == 0)) * self._dt
                last = following > until - _SAME_TIME * self._dt
                self._advance(until if last else following)
                taken += 1
                if callback is not None and (last or taken % every == 0):
                    self._refresh()
                    callback(self)
                if status.due():
                    done = (self._t - start) / (until - start)
                    status.show(f"t = {self._t:.4g} of {until:.4g} ({done:.0%}), step {taken}")
            self._t = until
        finally:
            status.clear()
            self._refresh()

    def energy(self) -> float:
        """The discrete energy, which is constant without losses and currents.

        It is ``(E . eps E + B . B / mu) / 2`` integrated, up to terms of order ``dt**2``.
        """
        now = self._state.energy()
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
                self._previous_energy = self._state.energy()
            self._state.step(self._origin + self._steps * self._dt)
            self._steps += 1
            self._t = self._origin + self._steps * self._dt
        self._t = t

    def _field(self, name: str) -> fem.Function:
        if name not in self._handed_out:
            self._handed_out.add(name)
            self._refresh()
        return self._fields[name]

    def _refresh(self) -> None:
        """Update the fields that have been handed out; the others cost nothing."""
        if "E" in self._handed_out:
            circulations = self._state.circulations(self._lag())[self._edge_order]
            self._fields["E"].x.array[:] = self._edges.unit * circulations
        if "B" in self._handed_out:
            fluxes = self._state.fluxes(self._lag()).ravel()[self._face_places]
            self._fields["B"].x.array[:] = self._faces.unit * fluxes
