"""The power through a closed surface, and the far field of what it encloses."""

import os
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
from ..solver import MaxwellSolver
from .enclosure import Enclosure
from .huygens import huygens_surface, is_driven
from .radiation import Sheet, checked_directions, whole_angle
from .transform import Transform, complain

#: How far the power in the far field may be from that through the surface.
_MOST_MISMATCH = 0.05
#: Below this part of its peak, a field that was set does not disturb the surface.
_FAINT = 1e-3


class SurfaceMonitor(Transform):
    """Spectra on a closed surface, per unit of the source's waveform. Make it before the run.

    Its methods are collective; reading `power` and `cross_section` is not. On triangles both are
    per unit depth.

    Args:
        wave: The solver.
        facets: Of a closed surface, or of one that a flat conducting plane closes.
        frequencies: As in `FieldMonitor`.
    """

    def __init__(
        self, wave: MaxwellSolver, facets: npt.ArrayLike, frequencies: npt.ArrayLike
    ) -> None:
        self._marks = mark_some_facets(wave.cavity.grid, facets, "the monitor's surface")
        super().__init__(wave, frequencies, self._lay_out(wave))

    def _lay_out(self, wave: MaxwellSolver) -> Array:
        """Find what the surface encloses. Returns the owned unknowns that it reads."""
        cavity, grid, marks = wave.cavity, wave.cavity.grid, self._marks
        self._enclosure = Enclosure(wave.state.setup, marks)
        self._surface = huygens_surface(wave.state, marks, self._enclosure)
        self._has_source = is_driven(wave.state, self._surface.cells)
        columns = cavity.columns(self._surface.cells)
        needed = np.flatnonzero(cavity.halo.mark(columns.ravel())[: cavity.halo.num_owned])
        numbers = np.zeros(cavity.halo.num_owned, dtype=np.int64)
        numbers[needed] = grid.comm.scan(len(needed)) - len(needed) + np.arange(len(needed))
        columns = fetch(grid.comm, numbers, columns)
        self._halo = halo_of(grid.comm, len(needed), columns)
        self._table = self._halo.local_indices(columns)
        self._findings = ["the solver has not run yet", ""]
        self._cavity: Any = None
        self._laid_out: Any = cavity
        return needed

    def reset(self) -> None:
        """For `MaxwellSolver`: forget all, and take up the materials of an `update`."""
        if self._laid_out is not self.wave.cavity:
            self._select(self._lay_out(self.wave))
        self._is_disturbed = False
        super().reset()

    def note_jump(self, t: float, E: Array, B: Array) -> None:
        """For `MaxwellSolver`. Fields that are set on the surface are sources in it."""
        cavity, comm, cells = self.wave.cavity, self.wave.mesh.comm, self._surface.cells
        for V, jump in zip(cavity.spaces, (E, B), strict=True):
            near = jump[V.dofmap.list[cells[cells < cavity.grid.num_cells]]]
            largest = comm.allreduce(np.abs(jump).max(initial=0), op=max)
            self._is_disturbed |= global_any(comm, np.abs(near) > _FAINT * largest)

    def share(self) -> None:
        """For `MaxwellSolver`: before it hands control back."""
        if self._laid_out is not self.wave.cavity and not self._has_run:
            self._select(self._lay_out(self.wave))
        if not self.is_stale:
            return
        if self._cavity is not self.wave.cavity:
            self._cavity, self._samples_at = (
                self.wave.cavity,
                self._surface.samples(self.wave.cavity),
            )
        x, normals, readers = self._samples_at
        rows, *self._findings = self.spectrum()
        if self._has_source:
            self._findings[1] = "a source touches the monitor's surface, so its spectra are off"
        if self._is_disturbed:
            self._findings[1] = "fields were set on the monitor's surface, so its spectra are off"
        unknowns = self._halo.extend(rows.T).view(np.float64)[self._table]
        sides = readers @ unknowns[:, None, None]
        fields = np.zeros((len(x), *sides.shape[1:]))
        np.add.at(fields, self._surface.patches, sides)
        E, curls = np.moveaxis(fields.view(np.complex128), (1, 4), (0, 1)).reshape(
            2, len(rows), x[..., 0].size, 3
        )
        H = curls * (1j / (2 * np.pi * self.frequencies))[:, None, None]
        normals = normals.reshape(-1, 3)
        self._sheet = Sheet(x.reshape(-1, 3), np.cross(normals, H), np.cross(E, normals))
        flux = -np.einsum("fpi,fpi->f", E, self._sheet.electric.conj()).real / 2
        self._power, self.is_stale = global_sum(self._halo.comm, flux), False

    @property
    def power(self) -> Array:
        """The mean power out through the surface, at each frequency."""
        complain(*self._findings)
        return self._power.copy()

    @property
    def cross_section(self) -> Array:
        """The scattered power over the intensity of the `PlaneWave`."""
        if (incident := self.wave.state.setup.incident) is None:
            raise ValueError("a cross-section needs an incident PlaneWave")
        return self.power * 2 * incident.background.impedance / incident.amplitude**2

    def _far_field(self, directions: Array, indices: Any) -> Array:
        grid, enclosure = self.wave.cavity.grid, self._enclosure
        wavenumbers = 2 * np.pi * self.frequencies * enclosure.background.slowness
        fields = [
            self._sheet.radiated(k, wavenumbers[k], directions, enclosure, grid.cell.dim)
            for k in indices
        ]
        return global_sum(grid.comm, np.array(fields))

    def _check(self) -> None:
        complain(*self._findings)
        grid, enclosure = self.wave.cavity.grid, self._enclosure
        if enclosure.no_far_field:
            raise ValueError(f"a far field needs {enclosure.no_far_field}")
        radius = np.linalg.norm(np.subtract(*bounding_box(grid.comm, self._sheet.x))) / (
            1 if enclosure.ground else 2
        )
        for k in {int(self.frequencies.argmin()), int(self.frequencies.argmax())}:
            size = 2 * np.pi * self.frequencies[k] * enclosure.background.slowness * radius
            directions, weights = whole_angle(grid, int(size) + 5, enclosure.ground)
            squares = (np.abs(self._far_field(directions, [k])[0]) ** 2).sum(axis=1)
            radiated = weights @ squares / (2 * enclosure.background.impedance)
            if abs(radiated - self._power[k]) > _MOST_MISMATCH * radiated:
                warn(
                    f"at the frequency {self.frequencies[k]:g} the far field carries the power "
                    f"{radiated:.4g}, and the surface {self._power[k]:.4g}: refine the mesh there, "
                    "or let the surface enclose all sources from further away"
                )

    def far_field(self, directions: npt.ArrayLike) -> Array:
        """``F`` in ``E = F exp(-i k r) / r``, or on triangles over the root of ``r``.

        It warns if its power is not that through the surface.

        Args:
            directions: One vector, or a row for each. Below a ground plane the field is zero.

        Returns:
            Complex vectors, indexed by the frequency and then by the direction.
        """
        grid = self.wave.cavity.grid
        unit = checked_directions(grid, directions)
        self._check()
        fields = self._far_field(unit, range(len(self.frequencies)))[..., : grid.mesh.geometry.dim]
        return fields[:, 0] if np.ndim(directions) == 1 else fields

    def directivity(self, directions: npt.ArrayLike) -> Array:
        """The intensity over its mean in all directions, indexed as `far_field` is."""
        squares = (np.abs(self.far_field(directions)) ** 2).sum(axis=-1)
        angle = 2 * np.pi * (self.wave.mesh.topology.dim - 1)
        return (squares.T * angle / (2 * self._enclosure.background.impedance * self._power)).T

    def plot(self, path: str | os.PathLike[str], index: int = 0) -> None:
        """A polar plot of the directivity at one frequency, in the planes of the axes."""
        from matplotlib.figure import Figure

        grid, angles = self.wave.cavity.grid, np.linspace(0, 2 * np.pi, 181)
        planes = [(0, 1), (0, 2), (1, 2)]
        if grid.cell.dim == 2:
            planes = [planes[2 - np.abs(grid.plane.normal).argmax()]]
        circles = np.column_stack([np.cos(angles), np.sin(angles)]) @ np.eye(3)[planes]
        self._check()
        squares = (np.abs(self._far_field(circles.reshape(-1, 3), [index])[0]) ** 2).sum(axis=1)
        scale = (
            np.pi
            * (grid.cell.dim - 1)
            / (self._enclosure.background.impedance * self._power[index])
        )
        levels = 10 * np.log10(np.maximum(scale * squares, 1e-30)).reshape(len(planes), -1)
        with staged(grid.comm, Path(path).parent) as scratch, collective(grid.comm):
            if grid.comm.rank == 0:
                figure, top = (
                    Figure(figsize=(3.6 * len(planes), 4), layout="constrained"),
                    levels.max(),
                )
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
