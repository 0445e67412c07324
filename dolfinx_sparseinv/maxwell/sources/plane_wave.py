"""An incident plane wave, as a source of the scattered field."""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from ..._collective import first_location, global_any, sum_by, warn
from ..._jit import kernel
from ..._types import Array
from ...grid.facets import closure, vertices_of_cells
from ...grid.geometry import entity_vectors
from ...grid.maps import determinants
from ...grid.periodic import PeriodicGrid
from ...grid.plane import WARP, bounding_box
from ...linalg.matrices import summed_rows
from ...linalg.rows import Rows, add_rows
from ..model.background import Background
from ..model.model import Model, Source
from ..model.vectors import electric_vector, vector_in_mesh
from ..operator import MaxwellOperator
from ..operator.curl_kernels import flux_rule
from ..operator.layouts import dof_entries
from ..stepping.field import WaveField
from ..stepping.source import SourceTerm
from ..stepping.state import State
from ..stepping.term import AddedMass, Term
from ..stepping.waveforms import CheckedWaveform, Waveform

#: The waveform is tabulated this many times in a step, and is linear in between.
_FINENESS = 4


@dataclass(eq=False)
class PlaneWave(Source):
    """The incident field ``polarization * waveform(t - delay)``.

    E and B are then the scattered ones.

    The wave reaches the first of the bodies at the time 0. Its medium is that of the absorbing
    layer or boundary, and the bodies may differ from it in all but the permeability. They may have
    conducting and magnetic walls, and sheets.

    Args:
        direction: In which it travels: a vector, or ``"+x"`` to ``"-z"``.
        polarization: Its E, as a vector across that.
        waveform: A callable of t.

    Example:
        >>> layer = si.AbsorbingLayer(lambda x: abs(x[:2] - 0.5).max(axis=0) > 0.25)
        >>> rod = lambda x: np.where(abs(x[:2] - 0.5).max(axis=0) < 0.1, 4.0, 1.0)
        >>> light = si.PlaneWave("+x", (0, 1), si.Pulse(0.5, 1.0))
        >>> wave = si.MaxwellSolver(square, rod, media=[layer], sources=[light])
        >>> wave.run(5.0)
        >>> wave.energy() > 0
        True
    """

    direction: npt.ArrayLike
    polarization: npt.ArrayLike
    waveform: Waveform

    kind, is_unique = "the plane wave", True

    def terms(self, model: Model, name: str) -> list[Term]:
        """Return the currents that the incident field drives in the bodies."""
        direction = vector_in_mesh(model.grid, self.direction, f"the direction of {name}")
        direction = direction / np.linalg.norm(direction)
        electric = electric_vector(model.operator, self.polarization, f"the polarization of {name}")
        if isinstance(model.grid, PeriodicGrid):
            periods = model.grid.translations
            if (np.abs(periods @ direction) > WARP * np.linalg.norm(periods, axis=1)).any():
                raise ValueError(
                    f"in a periodic cell, {name} must travel at right angles to every period"
                )
        if abs(direction @ electric) > 1e-6 * np.linalg.norm(electric):
            raise ValueError(f"the polarization of {name} must be perpendicular to its direction")
        waveform = CheckedWaveform(self.waveform, f"the waveform of {name}")
        return [_IncidentWave(model, direction, electric, waveform)]


def _background(model: Model) -> Background:
    """Return the medium at the open boundary, which must be one that a plane wave can cross."""
    grid, is_open = model.grid, model.regions.open
    if not global_any(grid.comm, is_open):
        raise ValueError("a plane wave needs an absorbing layer or wall, whose medium is its own")
    background = Background.of(model, is_open)
    if where := grid.first_cell(is_open & background.differs(model)):
        raise ValueError(
            f"a plane wave needs a uniform, lossless background, but that differs at {where}"
        )
    if global_any(grid.comm, background.differs_magnetically(model)):
        raise ValueError("a plane wave needs one permeability throughout")
    return background


def _lit_facets(model: Model, marks: Array, vector: Array, what: str) -> Array:
    """Return the marked facets along which an incident vector lies.

    They must not meet the layer.
    """
    grid, layer = model.grid, model.regions.layer
    cells, facets = np.nonzero(marks & ~layer[:, None])
    corners = grid.facet_vertices(cells, facets)
    normals = entity_vectors(grid.facet_corners(cells, facets), grid.plane.normal)
    along = np.linalg.norm(np.cross(normals, vector), axis=1)
    is_lit = along > 1e-6 * np.linalg.norm(normals, axis=1) * np.linalg.norm(vector)
    corners = corners[is_lit]
    if where := first_location(grid.comm, grid.x[corners[vertices_of_cells(grid, layer)[corners]]]):
        raise ValueError(
            f"a plane wave needs a uniform background, but {what} meets the layer at {where}"
        )
    lit = np.zeros_like(marks)
    lit[cells[is_lit], facets[is_lit]] = True
    return lit


def _scatterers(model: Model, background: Background, E: Array, H: Array) -> tuple[Array, Array]:
    """Return the cells where the incident field drives currents, and the PMC facets it meets."""
    grid, regions = model.grid, model.regions
    lit = _lit_facets(model, regions.pec, E, "a conductor")
    lit |= _lit_facets(model, regions.sheets, E, "a port or an impedance")
    # A port or an impedance on the boundary has a magnetic wall behind it.
    pmc = grid.exterior & (regions.unnamed | regions.sheets)
    pmc = _lit_facets(model, pmc, H, "a magnetic wall, which nothing names,")
    marks = closure(lit | pmc, grid.vertices)[grid.vertices.of_cells].any(axis=1)
    marks |= background.differs_electrically(model) | (regions.sheets.any(axis=1) & ~regions.open)
    if not global_any(grid.comm, marks):
        warn("the plane wave meets no body, so nothing is scattered")
    if where := grid.first_cell(marks & regions.open & ~regions.layer):
        raise ValueError(
            f"a body that the plane wave lights reaches the absorbing wall near {where}"
        )
    if global_any(grid.comm, marks):  # a corrected cell differs from the background too
        corrected = model.operator.correction.electric.cells
        marks[corrected[~regions.open[corrected]]] = True
    return np.flatnonzero(marks), pmc


def _edge_currents(operator: MaxwellOperator, cells: Array, B: Array) -> tuple[Array, Array, Array]:
    """Return the current that the edge correction draws from a uniform B, in some cells.

    Returns:
        Block dofs, which may repeat; the current in each; and the centre of its cell.
    """
    scaling, dofs = operator.correction.magnetic, operator.dofs_at_points
    cells, rule = np.intersect1d(cells, scaling.cells), flux_rule(operator.element)
    changes = (operator.reluctivity - scaling.of_tensors(operator.reluctivity))[cells] @ B
    jacobians = operator.grid.maps.jacobians(rule[0], cells)
    volumes = np.abs(determinants(jacobians)) * rule[1] * operator.grid.cell.volume
    curls = operator.tabulate(cells, rule[0])[1]
    currents = (curls @ (changes * volumes[..., None])[..., None]).sum(axis=(1, 3))
    rows = np.nonzero(is_here := dofs(cells) >= 0)[0]
    currents = currents[:, operator.functions_at_points][is_here]
    return dofs(cells)[is_here], currents, operator.grid.centres(cells)[rows]


@kernel
def _delayed(table: Array, lags: Array, amplitudes: Array) -> Array:
    """Return each amplitude times the table's value at its lag, by linear interpolation."""
    result = np.empty(len(lags))
    for dof in range(len(lags)):
        k = np.uint32(lags[dof])
        result[dof] = amplitudes[dof] * (table[k] + (lags[dof] - k) * (table[k + 1] - table[k]))
    return result


class _IncidentWave(SourceTerm):
    """The `IncidentField` of a plane wave, in the block dofs of the bodies."""

    is_incident = True
    waveform: CheckedWaveform

    def __init__(self, model: Model, direction: Array, E: Array, waveform: CheckedWaveform) -> None:
        super().__init__(waveform)
        operator, background = model.operator, _background(model)
        H = np.cross(direction, E) / background.impedance
        self._fields, self._slowness = np.array([E, H]), background.slowness * direction
        self.intensity = float(E @ E) / (2 * background.impedance)
        cells, pmc = _scatterers(model, background, E, H)
        points, corrected = (operator.volume_points(cells, corrected=c) for c in (False, True))
        self._dofs, rows = np.unique(points.dofs, return_inverse=True)
        rows, self._is_free = rows.reshape(points.dofs.shape), ~operator.fixed[self._dofs]

        self._amplitudes, arrivals = np.zeros((2, len(self._dofs)))
        self._amplitudes[rows] = E @ np.linalg.pinv(points.basis)
        arrivals[rows] = (background.slowness * operator.positions(points) @ direction)[:, None]
        first, last = map(float, bounding_box(model.grid.comm, arrivals))
        self.delay, self.transit = (-first, last - first) if last >= first else (0.0, 0.0)
        self._lags = (arrivals + self.delay) * (_FINENESS / model.dt)

        masses = corrected.masses(points.read(operator.permittivity)) * self._is_free[rows][:, None]
        self._contrast = rows, masses - points.masses(background.permittivity * np.eye(3))
        # A magnetic wall carries the current n x H, which cancels the incident H along it.
        wall = operator.surface_points(pmc)
        currents = sum_by(wall.dofs, wall.loads(np.cross(wall.normals, H)), len(operator.fixed))
        on_wall = np.flatnonzero(currents := currents[self._dofs])
        dofs, at_edges, centres = _edge_currents(operator, cells, background.permeability * H)
        lags = (background.slowness * centres @ direction + self.delay) * (_FINENESS / model.dt)
        self._driven = np.append(on_wall, np.searchsorted(self._dofs, dofs))
        lags = np.append(self._lags[on_wall], lags) + _FINENESS / 2
        self._currents = lags, np.append(currents[on_wall], at_edges)

    def attach(self, field: WaveField, state: State) -> None:
        super().attach(field, state)
        self._indices = field.indices(self._dofs).astype(np.uint32)
        self._in_conductors = np.zeros(np.count_nonzero(~self._is_free))
        field.prescribe(self._dofs[~self._is_free], self._in_conductors)
        self.resume(0.0)
        state.add_shared(self, "_table")
        state.add_distributed(self, "_incident", lambda: dof_entries(field.operator, self._dofs))

    def phasors(self, frequencies: Array, x: Array) -> Array:
        turns = np.exp(-2j * np.pi * np.outer(frequencies, x @ self._slowness))
        return turns[..., None] * self._fields[:, None, None]

    def light(self, masses: list[AddedMass]) -> None:
        tables: list[Array] = [self._contrast[0]]
        matrices: list[Array] = [self._contrast[1]]
        for dofs, added in masses:
            inside = np.isin(dofs, self._dofs).all(axis=1)
            tables.append(np.searchsorted(self._dofs, dofs[inside]))
            matrices.append(added[inside] * self._is_free[tables[-1]][:, None])
        # A facet's points have one dof fewer than a cell's.
        width = tables[0].shape[1]
        for k, table in enumerate(tables):
            padding = (0, width - table.shape[1])
            tables[k] = np.pad(table, [(0, 0), padding], mode="edge")
            matrices[k] = np.pad(matrices[k], [(0, 0), padding, padding])
        rows = np.concatenate(tables)
        self._mass = Rows.of(*summed_rows(len(self._dofs), rows, rows, np.concatenate(matrices)))

    def resume(self, t: float) -> None:
        """Tabulate the waveform backward from this time, for as long as it takes to cross."""
        dt = self._field.dt
        times = t - np.arange(int((self.transit / dt + 1) * _FINENESS) + 2) * (dt / _FINENESS)
        self._table = np.array(
            [self.waveform(each) if each >= 0 else 0.0 for each in times.tolist()]
        )
        self._incident = _delayed(self._table, self._lags, self._amplitudes)
        self._in_conductors[:] = -self._incident[~self._is_free] if t else 0.0

    def prepare(self, t: float) -> None:
        dt = self._field.dt
        self._later = [self.waveform(t + dt * (1 - k / _FINENESS)) for k in range(_FINENESS)]
        self._set_amplitude(self._later[_FINENESS // 2])

    def total(self) -> Array:
        values = self._field.values.copy()
        values[self._indices] = (values[self._indices] + self._incident) * self._is_free
        return values

    def act(self, t: float, e: Array) -> None:
        """Subtract the current that the change of the incident field drives in the bodies."""
        self._table, d = np.append(self._later, self._table)[: len(self._table)], self._field.d
        before, self._incident = self._incident, _delayed(self._table, self._lags, self._amplitudes)
        add_rows(*self._mass, -1.0, self._incident - before, self._indices, d)
        if len(self._driven):
            charges = self._field.dt * _delayed(self._table, *self._currents)
            np.subtract.at(d, self._indices[self._driven], charges)
        self._in_conductors[:] = -self._incident[~self._is_free]
