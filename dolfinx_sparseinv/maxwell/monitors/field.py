"""The spectra of the fields throughout the mesh."""

import os
from collections.abc import Callable

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from ..._collective import global_any
from ..._types import Array
from ...io.vtu import write_vtu
from ..solver import MaxwellSolver
from .transform import Transform, complain


class FieldMonitor(Transform):
    """Running Fourier transforms, per unit of the source's waveform. Make it before the run.

    Of several sources, the first to start sets the unit; with none they are plain transforms.
    A plane wave's phase is that at the origin.

    Args:
        wave: The solver.
        frequencies: In cycles per unit time. Phasors turn as ``exp(+i omega t)``.
    """

    def __init__(self, wave: MaxwellSolver, frequencies: npt.ArrayLike) -> None:
        super().__init__(wave, frequencies, slice(None))

    def reset(self) -> None:
        """For `MaxwellSolver`: forget all."""
        super().reset()
        self._jumps: Array | None = None

    def note_jump(self, t: float, E: Array, B: Array) -> None:
        """For `MaxwellSolver`. Faraday's law gives B from E only between such jumps."""
        if global_any(self.wave.mesh.comm, B):
            jump = np.outer(np.exp(-2j * np.pi * self.frequencies * t), B)
            self._jumps = jump if self._jumps is None else self._jumps + jump

    def _parts(self, index: int, name: str) -> list[fem.Function]:
        """The real and the imaginary part of E or B."""
        rows, *findings = self.spectrum(index)
        complain(*findings)
        cavity = self.wave.cavity
        make: Callable[[Array, str], fem.Function] = cavity.function
        if name == "B":
            make, rows = cavity.curl_function, rows * 1j / (2 * np.pi * self.frequencies[index])
        parts = [make(np.array(part), name) for part in (rows[0].real, rows[0].imag)]
        if name == "B" and self._jumps is not None:
            added = self._jumps[index] / (2j * np.pi * self.frequencies[index] * self.unit()[index])
            parts[0].x.array[:] += added.real
            parts[1].x.array[:] += added.imag
        return parts

    def _phasor(self, index: int, name: str) -> fem.Function:
        real, imaginary = self._parts(index, name)
        u = fem.Function(
            real.function_space, name=name, dtype=np.result_type(real.x.array, np.complex64)
        )
        u.x.array[:] = real.x.array + 1j * imaginary.x.array
        return u

    def E(self, index: int = 0) -> fem.Function:
        """The phasor at the frequency with this number, as a complex Function."""
        return self._phasor(index, "E")

    def B(self, index: int = 0) -> fem.Function:
        """The phasor of B at the frequency with this number, as a complex Function."""
        return self._phasor(index, "B")

    def write(self, path: str | os.PathLike[str]) -> None:
        """A VTU file for ParaView, with the real and imaginary parts of both at each frequency."""
        fields = {
            f"{name}_{part} at {frequency:.9g}": u
            for index, frequency in enumerate(self.frequencies)
            for name in "EB"
            for part, u in zip(("real", "imag"), self._parts(index, name), strict=True)
        }
        write_vtu(path, fields)
