"""The power through a surface, and the far field of what a closed one encloses."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

from ..._collective import collective, global_any, global_sum, warn
from ..._types import Array
from ...grid.facets import mark_some_facets
from ...grid.neighbours import fetch, halo_of
from ...grid.plane import bounding_box
from ...io.staging import staged
from ..model.vectors import as_vector
from ..operator.layouts import facet_set_key
from ..solver import MaxwellSolver
from ..stepping.state import State
from .dft import NOT_RUN, DFTMonitor
from .enclosure import Enclosure
from .huygens import Samples, huygens_surface, is_driven
from .open_surface import open_surface
from .radiation import EquivalentCurrents, checked_directions, direction_rule

#: How far the power in the far field may be from that through the surface.
_MOST_MISMATCH = 0.05

#: Below this part of its peak, a field that was set does not disturb the surface.
_FAINT = 1e-3


class SurfaceMonitor(DFTMonitor):
    """Spectra on a surface, per unit of the source's waveform, and their far field.

    Make it before the run. Its methods are collective; reading `power` and `cross_section` is not.
    On triangles both are per unit depth.

    Args:
        wave: The solver.
        facets: Of a closed surface, or of one that a flat conducting plane closes; or with a
            ``normal``, of any other.
        frequencies: In cycles per unit time. Phasors turn as ``exp(+i omega t)``.
        normal: For an open surface, a vector or ``"+x"`` to ``"-z"``. The power counts toward the
            side that it points to, and there is no far field.

    Example:
        >>> distance = lambda x: abs(x[:2] - 0.5).max(axis=0)
        >>> layer = si.AbsorbingLayer(lambda x: distance(x) > 0.25)
        >>> dipole = si.Dipole((0.5, 0.5), (0, 1), si.Pulse(1.0, 2.0))
        >>> wave = si.MaxwellSolver(square, degree=2, media=[layer], sources=[dipole])
        >>> monitor = si.SurfaceMonitor(wave, lambda x: np.isclose(distance(x), 0.125), [1.5])
        >>> wave.ring_down()
        >>> print(f"{monitor.power[0] / (2 * np.pi * 1.5 / 16):.1f}")  # over the exact power
        1.0
        >>> monitor.far_field([1, 0]).shape, monitor.directivity([1, 0]).round(1).tolist()
        ((1, 2), [2.0])
        >>> monitor.plot("pattern.png")
    """

    def __init__(
        self, wave: MaxwellSolver, facets: Any, frequencies: npt.ArrayLike, normal: Any = None
    ) -> None:
        super().__init__(wave, frequencies)
        self._normal = None if normal is None else as_vector(normal, "the monitor's normal", 2)
        self._marks = mark_some_facets(wave.simulation.model.grid, facets, "the monitor's surface")
        self._is_disturbed = False
        self._start(self._lay_out())

    def _lay_out(self) -> Array:
        """Lay the surface out in the present model, and return the owned unknowns that it reads."""
        model, field, comm = self._simulation.model, self._simulation.field, self._comm
        if self._normal is None:
            self._closed = Enclosure(model, self._marks)
            self._surface = huygens_surface(field, self._marks, self._closed)
        else:
            self._surface = open_surface(model, field, self._marks, self._normal)
        self._has_source = is_driven(field, self._surface.cells)
        halo, unknowns = model.operator.halo, model.operator.global_unknowns(self._surface.cells)
        needed = np.flatnonzero(halo.mark(unknowns.ravel())[: halo.num_owned])
        numbers = np.zeros(halo.num_owned, dtype=np.int64)
        numbers[needed] = comm.scan(len(needed)) - len(needed) + np.arange(len(needed))
        columns = fetch(comm, numbers, unknowns)
        self._halo = halo_of(comm, len(needed), columns)
        self._table = self._halo.local_indices(columns)
        self._reliability_now, self._is_laid_out = NOT_RUN, True
        self._surface_samples: Samples | None = None
        return needed

    @property
    def _enclosure(self) -> Enclosure:
        if self._normal is not None:
            raise ValueError("a far field needs a closed surface, which is given with no normal")
        return self._closed

    def attach(self, state: State) -> None:
        """Register also whether fields were set on the surface."""
        super().attach(state)
        state.add_shared(self, "_is_disturbed")

    def settings(self) -> dict[str, object]:
        """Return also a key of its facets."""
        key = facet_set_key(self._simulation.model.operator, self._marks)
        normal = None if self._normal is None else self._normal.tolist()
        return super().settings() | {"the location": str(key), "the normal": normal}

    def after_update(self, has_moved_steps: bool) -> None:
        """Read the new materials. What the surface encloses is found anew at the next start."""
        super().after_update(has_moved_steps)
        self._surface_samples, self._is_laid_out = None, False

    def after_jump(self, t: float, e: Array, b: Array | None) -> None:
        """Note fields that were set on the surface, where they act as sources."""
        cells, table = self._surface.cells, self._simulation.model.operator.full_table
        jumps = [(e, e[table[cells]])] if b is None else [(e, e[table[cells]]), (b, b[cells])]
        for jump, near in jumps:
            largest = self._comm.allreduce(np.abs(jump).max(initial=0), op=max)
            self._is_disturbed |= global_any(self._comm, np.abs(near) > _FAINT * largest)

    def share(self) -> None:
        """Find the equivalent currents and the power, if there are new samples."""
        if not self._is_laid_out and not self._has_run:
            self._select(self._lay_out())
        if not self._is_stale:
            return
        if self._surface_samples is None:
            self._surface_samples = self._surface.samples(self._simulation.model.operator)
        (x, normals, readers), (rows, reliability) = self._surface_samples, self._spectra()
        if self._is_disturbed or self._has_source:
            cause = "fields were set on" if self._is_disturbed else "a source touches"
            warning = f"{cause} the monitor's surface, so its spectra are off"
            reliability = reliability._replace(warning=warning)
        # Real and imaginary parts are columns of their own, so that the products stay real.
        sides = readers @ self._halo.extend(rows.T).view(np.float64)[self._table][:, None, None]
        fields = np.zeros((len(x), *sides.shape[1:]))
        np.add.at(fields, self._surface.patches, sides)
        fields = np.moveaxis(fields.view(np.complex128), (1, 4), (0, 1))
        E, curls = fields.reshape(2, len(rows), x[..., 0].size, 3)
        H = curls * (1j / (2 * np.pi * self.frequencies))[:, None, None]
        normals = normals.reshape(-1, 3)
        self._currents = EquivalentCurrents(
            x.reshape(-1, 3), np.cross(normals, H), np.cross(E, normals)
        )
        self._power = self._net_power = self._flux(E, H, normals)
        if self._normal is not None and (incident := self._simulation.field.incident) is not None:
            lit = incident.phasors(self.frequencies, self._currents.x)
            self._net_power = self._flux(E + lit[0], H + lit[1], normals)
        self._reliability_now, self._is_stale = reliability, False

    def _flux(self, E: Array, H: Array, normals: Array) -> Array:
        return global_sum(
            self._comm, np.einsum("fpi,pi->f", np.cross(E, H.conj()), normals).real / 2
        )

    @property
    def power(self) -> Array:
        """The mean power out through the surface, or along its normal, at each frequency.

        Under a `PlaneWave` it is the scattered power out of a closed surface, and that of the whole
        field through an open one.
        """
        self._reliability_now.report()
        return self._net_power.copy()

    @property
    def cross_section(self) -> Array:
        """The scattered power over the intensity of the `PlaneWave`, at each frequency."""
        if (incident := self._simulation.field.incident) is None:
            raise ValueError("a cross-section needs an incident PlaneWave")
        self._reliability_now.report()
        return self._power / incident.intensity

    def _far_field(self, directions: Array, indices: Iterable[int]) -> Array:
        """Return the far field at some of the frequencies, shape (indices, directions, 3)."""
        dim, enclosure = self.wave.mesh.topology.dim, self._enclosure
        wavenumbers = 2 * np.pi * self.frequencies * enclosure.background.slowness
        fields = [
            self._currents.radiated(k, wavenumbers[k], directions, enclosure, dim) for k in indices
        ]
        return global_sum(self._comm, np.array(fields))

    def _intensities(self, directions: Array, indices: Iterable[int]) -> Array:
        """Return the radiated power for each unit of angle, shape (indices, directions)."""
        squares = (np.abs(self._far_field(directions, indices)) ** 2).sum(axis=2)
        return squares / (2 * self._enclosure.background.impedance)

    def _check_far_field(self) -> None:
        """Refuse a far field that does not exist, and warn if it carries another power."""
        self._reliability_now.report()
        grid, enclosure = self._simulation.model.grid, self._enclosure
        enclosure.require_free_space()
        diameter = np.linalg.norm(np.subtract(*bounding_box(grid.comm, self._currents.x)))
        radius = diameter / 2 if enclosure.ground is None else diameter
        for k in sorted({int(self.frequencies.argmin()), int(self.frequencies.argmax())}):
            size = 2 * np.pi * self.frequencies[k] * enclosure.background.slowness * radius
            directions, weights = direction_rule(grid, int(size) + 5, enclosure.ground)
            radiated = weights @ self._intensities(directions, [k])[0]
            if abs(radiated - self._power[k]) > _MOST_MISMATCH * radiated:
                warn(
                    f"at the frequency {self.frequencies[k]:g} the far field carries the power "
                    f"{radiated:.4g}, and the surface {self._power[k]:.4g}: refine the mesh there, "
                    "or let the surface enclose all sources from further away"
                )

    def far_field(self, directions: npt.ArrayLike) -> Array:
        """Return ``F`` in ``E = F exp(-i k r) / r``, or on triangles over the root of ``r``.

        It warns if its power is not that through the surface.

        Args:
            directions: One vector, or a row for each. Below a ground plane the field is zero.

        Returns:
            Complex vectors, indexed by the frequency and then by the direction. With E out of the
            plane they are scalars.
        """
        unit = checked_directions(self._simulation.model.grid, directions)
        self._check_far_field()
        fields = self._far_field(unit, range(len(self.frequencies)))
        fields = self._simulation.model.operator.for_users(fields)
        return fields[:, 0] if np.ndim(directions) == 1 else fields

    def _directivity(self, directions: Array, indices: list[int]) -> Array:
        self._check_far_field()
        whole_angle = 2 * np.pi * (self.wave.mesh.topology.dim - 1)
        return self._intensities(directions, indices) * whole_angle / self._power[indices, None]

    def directivity(self, directions: npt.ArrayLike) -> Array:
        """Return the radiated intensity over its mean in all directions.

        Args:
            directions: One vector, or a row for each.

        Returns:
            Ratios, not decibels, indexed by the frequency and then by the direction.
        """
        unit = checked_directions(self._simulation.model.grid, directions)
        ratios = self._directivity(unit, list(range(len(self.frequencies))))
        return ratios[:, 0] if np.ndim(directions) == 1 else ratios

    def plot(self, path: str | os.PathLike[str], index: int = 0) -> None:
        """Draw polar plots of the directivity, in the planes of the axes.

        Args:
            path: Of the picture, in a format that Matplotlib writes.
            index: The place of the frequency in the monitor's list, from 0.
        """
        from matplotlib.figure import Figure

        grid, angles = self._simulation.model.grid, np.linspace(0, 2 * np.pi, 181)
        planes = [(0, 1), (0, 2), (1, 2)]
        if grid.cell.dim == 2:
            planes = [planes[2 - np.abs(grid.plane.normal).argmax()]]
        circles = np.column_stack([np.cos(angles), np.sin(angles)]) @ np.eye(3)[planes]
        ratios = self._directivity(circles.reshape(-1, 3), [index]).reshape(len(planes), -1)
        levels = 10 * np.log10(np.maximum(ratios, 1e-30))
        with staged(grid.comm, Path(path).parent) as scratch, collective(grid.comm):
            if grid.comm.rank == 0:
                figure = Figure(figsize=(3.6 * len(planes), 4), layout="constrained")
                top = levels.max()
                figure.suptitle(
                    f"Directivity (dB) at {self.frequencies[index]:.4g}; peak {top:.2f}"
                )
                for k, (first, second) in enumerate(planes):
                    axes = figure.add_subplot(1, len(planes), k + 1, projection="polar")
                    axes.plot(angles, levels[k].clip(min=top - 30))
                    axes.set(
                        ylim=(top - 30, top + 2), title=f"from {'xyz'[first]} to {'xyz'[second]}"
                    )
                    axes.set_yticks(10 * np.arange(np.ceil(top / 10) - 3, top / 10 + 0.1))
                figure.savefig(scratch / Path(path).name, dpi=110)
