"""An incident plane wave, as a source of the scattered field."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from ..._collective import first_location, global_any, sum_by, warn
from ..._jit import kernel
from ..._types import Array
from ...grid.facets import closure
from ...grid.geometry import entity_vectors
from ...grid.plane import bounding_box
from ...linalg.matrices import summed_rows
from ...linalg.rows import Rows, add_rows
from ..background import background_of, differs
from ..response import Responder
from ..schemes.protocol import Fields
from ..setup import Setup
from .drive import Drive, Waveform, checked_vector

#: The waveform is tabulated this many times in a step, and is linear in between.
_FINENESS = 4


@dataclass(eq=False)
class PlaneWave:
    """``polarization * waveform(t - delay)``, to give as ``incident``. E and B are then scattered.

    The wave reaches the first of the bodies at the time 0. Its medium is that of the absorbing
    layer or wall, and the bodies may differ from it in all but the permeability. They may have
    conducting and magnetic walls, and sheets.

    Attributes:
        direction: In which it travels.
        polarization: Its E, as a vector across that.
        waveform: A callable of t.
    """

    direction: npt.ArrayLike
    polarization: npt.ArrayLike
    waveform: Waveform

    def install(self, setup: Setup, name: Any) -> None:
        """For `MaxwellSolver`."""
        setup.incident = Incident(setup, self)


def _lit(setup: Setup, marks: Array, field: Array, what: str) -> Array:
    """Those of some facets along which an incident field lies. They must not meet the layer."""
    grid = setup.cavity.grid
    cells, faces = np.nonzero(marks & ~setup.layer[:, None])
    corners = grid.vertices.of_cells[cells[:, None], grid.cell.facets[faces]]
    normals = entity_vectors(grid.x[corners], grid.plane.normal)
    along = np.linalg.norm(np.cross(normals, field), axis=1)
    is_lit = along > 1e-6 * np.linalg.norm(normals, axis=1) * np.linalg.norm(field)
    in_layer = closure(setup.layer[:, None].repeat(grid.cell.size, 1), grid.vertices)
    if where := first_location(grid.comm, grid.x[corners[is_lit][in_layer[corners[is_lit]]]]):
        raise ValueError(
            f"a plane wave needs a uniform background, but {what} meets the layer at {where}"
        )
    lit = np.zeros_like(marks)
    lit[cells[is_lit], faces[is_lit]] = True
    return lit


class Incident:
    """The incident field in the slots of the bodies.

    Attributes:
        background: Its medium.
        amplitude: The size of its polarisation.
        drive: Its waveform, with no current.
        delay: After which it passes the origin.
        transit: How long it takes to cross the bodies.
    """

    def __init__(self, setup: Setup, wave: PlaneWave) -> None:
        cavity, grid, self._dt = setup.cavity, setup.cavity.grid, setup.dt
        direction = checked_vector(grid, wave.direction, "the direction of the plane wave")
        polarization = checked_vector(grid, wave.polarization, "the polarization of the plane wave")
        direction, self.amplitude = (
            direction / np.linalg.norm(direction),
            float(np.linalg.norm(polarization)),
        )
        if abs(direction @ polarization) > 1e-6 * self.amplitude:
            raise ValueError(
                "the polarization of the plane wave must be perpendicular to its direction"
            )
        self.drive = Drive.of(np.zeros(0), wave.waveform, "the waveform of the plane wave")
        if not global_any(grid.comm, setup.outlets):
            raise ValueError(
                "a plane wave needs an absorbing layer or wall, whose medium is its own"
            )
        self.background, where = background_of(setup, setup.outlets)
        if where:
            raise ValueError(
                f"a plane wave needs a uniform, lossless background, but that differs at {where}"
            )
        if global_any(grid.comm, differs(cavity.reluctivity, 1 / self.background.permeability)):
            raise ValueError("a plane wave needs one permeability throughout")

        magnetic = np.cross(direction, polarization) / self.background.impedance
        # A port or an impedance on the boundary has a magnetic wall behind it.
        bare = grid.exterior & (setup.unclaimed() | setup.sheets)
        lit = _lit(setup, cavity.walls, polarization, "a conductor")
        lit |= _lit(setup, setup.sheets, polarization, "a port or an impedance")
        lit |= (bare := _lit(setup, bare, magnetic, "a magnetic wall, which nothing names,"))
        bodies = (
            differs(cavity.permittivity, self.background.permittivity)
            | setup.lossy
            | setup.dispersive
        )
        bodies |= setup.sheets.any(axis=1) & ~setup.outlets
        touches = closure(lit, grid.vertices)[grid.vertices.of_cells].any(axis=1)
        if not global_any(grid.comm, bodies | touches):
            warn("the plane wave meets no body, so nothing is scattered")
        if where := first_location(
            grid.comm,
            grid.x[grid.vertices.of_cells[(bodies | touches) & setup.outlets & ~setup.layer]].mean(
                axis=1
            ),
        ):
            raise ValueError(
                f"a body that the plane wave lights reaches the absorbing wall near {where}"
            )
        points = cavity.volume_points(np.flatnonzero(bodies | touches))
        self._dofs, rows = np.unique(points.dofs, return_inverse=True)
        self._rows = rows = rows.reshape(points.dofs.shape)
        self._amplitudes, times = np.zeros((2, len(self._dofs)))
        self._amplitudes[rows] = polarization @ np.linalg.pinv(points.frames)
        times[rows] = (self.background.slowness * cavity.positions(points) @ direction)[:, None]
        first, last = bounding_box(grid.comm, times)
        self.delay, self.transit = (
            (-float(first), float(last - first)) if last >= first else (0.0, 0.0)
        )
        self._lags = (times + self.delay) * (_FINENESS / self._dt)

        self._free = ~cavity.fixed[self._dofs]
        masses = points.masses(points.read(cavity.permittivity)) * self._free[rows][:, None]
        self._contrast = masses - points.masses(self.background.permittivity * np.eye(3))
        self._held = np.zeros(np.count_nonzero(~self._free))
        # A magnetic wall carries the current n x H, which cancels the incident H along it.
        wall = cavity.surface_points(bare)
        currents = sum_by(
            wall.dofs, wall.loads(np.cross(wall.normals, magnetic)), len(cavity.fixed)
        )
        self._on_wall = np.flatnonzero(currents[self._dofs])
        self._wall = self._lags[self._on_wall] + _FINENESS / 2, currents[self._dofs[self._on_wall]]
        self.restart(0.0)

    def attach(self, fields: Fields, responders: Sequence[Responder]) -> None:
        """Take the state, and what answers the total field."""
        rows, matrices = [self._rows], [self._contrast]
        for dofs, added in (each.addition for each in responders):
            inside = np.isin(dofs, self._dofs).all(axis=1)
            rows.append(np.searchsorted(self._dofs, dofs[inside]))
            matrices.append(added[inside] * self._free[rows[-1]][:, None])
        table = np.concatenate(rows)
        self._mass = Rows.of(*summed_rows(len(self._dofs), table, table, np.concatenate(matrices)))
        self._fields, self._places = fields, fields.places(self._dofs).astype(np.uint32)
        fields.hold(self._dofs[~self._free], self._held)

    def restart(self, t: float) -> None:
        """Tabulate the waveform up to a time."""
        times = t - np.arange(int((self.transit / self._dt + 1) * _FINENESS) + 2) * (
            self._dt / _FINENESS
        )
        self._table = np.array(
            [self.drive.level(each) if each >= 0 else 0.0 for each in times.tolist()]
        )
        self._now = self._read(self._table)

    def _read(self, table: Array) -> Array:
        return _delayed(table, self._lags, self._amplitudes)

    def prepare(self, t: float) -> None:
        """Find the field at the end of the step that starts at a time."""
        later = [self.drive.level(t + self._dt * (1 - k / _FINENESS)) for k in range(_FINENESS)]
        self._table = np.append(later, self._table)[: len(self._table)]
        self._next = self._read(self._table)

    def total(self) -> Array:
        """A copy of `Fields.values`, with the incident field added."""
        values = self._fields.values.copy()
        values[self._places] = (values[self._places] + self._now) * self._free
        return values

    def act(self) -> None:
        """Subtract the current that the change of the incident field drives in the bodies."""
        add_rows(*self._mass, -1.0, self._next - self._now, self._places, self._fields.d)
        if len(self._on_wall):
            self._fields.d[self._places[self._on_wall]] -= self._dt * _delayed(
                self._table, *self._wall
            )
        self._held[:], self._now = -self._next[~self._free], self._next


@kernel
def _delayed(table: Array, lags: Array, amplitudes: Array) -> Array:
    result = np.empty(len(lags))
    for dof in range(len(lags)):
        k = np.uint32(lags[dof])
        result[dof] = amplitudes[dof] * (table[k] + (lags[dof] - k) * (table[k + 1] - table[k]))
    return result
