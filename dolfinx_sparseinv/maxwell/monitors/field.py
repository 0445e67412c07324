"""The spectra of the fields throughout the mesh."""

import os

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from ..._types import Array
from ...io.vtu import write_vtu
from ..operator.layouts import flux_entries
from ..solver import MaxwellSolver
from ..stepping.fourier import phase_factors
from ..stepping.state import State
from .dft import DFTMonitor


class FieldMonitor(DFTMonitor):
    """Running Fourier transforms (DFT) of E and B, per unit of the source's waveform.

    Make it before the run. Of several sources, the first to start sets the unit; with none they
    are plain transforms. A plane wave's phase is that at the origin. Its methods are collective.

    Args:
        wave: The solver.
        frequencies: In cycles per unit time. Phasors turn as ``exp(+i omega t)``.

    Example:
        >>> current = ((0, 0, 1), si.Pulse(0.05, 0.2))
        >>> wave = si.MaxwellSolver(bar.mesh, conductivity=1.0, sources=[current])
        >>> monitor = si.FieldMonitor(wave, [1 / (2 * np.pi)])
        >>> wave.ring_down()
        >>> E = si.Probe(bar.mesh, [0.4, 0.5, 0.6])(monitor.E())
        >>> print(f"{E[2]:.2f}")  # -J / (sigma + i omega eps)
        -0.50+0.50j
        >>> print(f"{abs(monitor.B().x.array).max():.2f}")
        0.00
        >>> monitor.write("spectra.vtu")
    """

    def __init__(self, wave: MaxwellSolver, frequencies: npt.ArrayLike) -> None:
        super().__init__(wave, frequencies)
        size = int(np.prod(wave.simulation.model.operator.flux.shape))
        self._jumps_shape = (2, len(self.frequencies), size)
        self._jumps: Array | None = None
        self._start(slice(None))

    def attach(self, state: State) -> None:
        """Register the jumps of B too."""
        super().attach(state)
        run = self._simulation
        state.add_distributed(
            self, "_jumps", lambda: flux_entries(run.model.operator), self._jumps_shape
        )

    def after_jump(self, t: float, e: Array, b: Array | None) -> None:
        """Transform a jump of B, since Faraday's law gives B from E only between such jumps."""
        if b is not None:
            factors = phase_factors(self.frequencies, t)
            jumps = np.multiply.outer([factors.real, factors.imag], b.ravel())
            self._jumps = jumps if self._jumps is None else self._jumps + jumps

    def _parts(self, index: int, name: str) -> list[fem.Function]:
        """Return the real and the imaginary part of E or B at one frequency."""
        (e,), reliability = self._spectra(index)
        reliability.report()
        operator = self._simulation.model.operator
        if name == "E":
            return [operator.function(np.array(part), name) for part in (e.real, e.imag)]
        p = 2j * np.pi * self.frequencies[index]
        jumps: list[Array | None] = [None, None]
        if self._jumps is not None:
            b = (self._jumps[0, index] + 1j * self._jumps[1, index]) / (p * self._unit()[index])
            jumps = [part.reshape(operator.flux.shape) for part in (b.real, b.imag)]
        parts = zip(((-e / p).real, (-e / p).imag), jumps, strict=True)
        return [operator.curl_function(np.array(part), name, jump) for part, jump in parts]

    def _phasor(self, index: int, name: str) -> fem.Function:
        real, imaginary = self._parts(index, name)
        u = fem.Function(
            real.function_space, name=name, dtype=np.result_type(real.x.array, np.complex64)
        )
        u.x.array[:] = real.x.array + 1j * imaginary.x.array
        return u

    def E(self, index: int = 0) -> fem.Function:
        """Return the phasor of the electric field.

        Args:
            index: The place of the frequency in the monitor's list, from 0.

        Returns:
            A new complex Function.
        """
        return self._phasor(index, "E")

    def B(self, index: int = 0) -> fem.Function:
        """Return the phasor of the magnetic flux density.

        Args:
            index: The place of the frequency in the monitor's list, from 0.

        Returns:
            A new complex Function.
        """
        return self._phasor(index, "B")

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the real and imaginary parts of E and B at each frequency, for ParaView.

        Args:
            path: Of a ``.vtu`` file.
        """
        fields = {
            f"{name}_{part} at {frequency:.9g}": u
            for index, frequency in enumerate(self.frequencies)
            for name in "EB"
            for part, u in zip(("real", "imag"), self._parts(index, name), strict=True)
        }
        write_vtu(path, fields)
