"""A current of fixed shape."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._collective import finite_number
from ..._types import Array
from ...grid.local import LocalGrid
from ...grid.plane import WARP
from ...mass.sampling import as_numbers, real_part

Waveform = Callable[[float], Any]


class Drive(NamedTuple):
    """Distinct slots, the current in each, and the waveform that multiplies it."""

    dofs: Array
    currents: Array
    waveform: Waveform

    @classmethod
    def of(cls, load: Array, waveform: Waveform, what: str = "the waveform") -> "Drive":
        """From the current in every slot."""
        if not callable(waveform):
            raise TypeError(f"{what} must be a callable of t, not {type(waveform).__name__}")
        support = np.flatnonzero(load)
        return cls(support, load[support], waveform)

    def level(self, t: float) -> float:
        """The waveform's value, checked. Every rank asks for it, and so all raise together."""
        value = self.waveform(t)
        is_plain = isinstance(value, float) and value - value == 0
        return value if is_plain else finite_number(f"the waveform at t = {t:g}", value)


def checked_vector(grid: LocalGrid, given: Any, what: str) -> Array:
    """Three components, of a vector that is not zero and that lies in the plane of triangles."""
    vector = real_part(as_numbers(given, what), what)
    if vector.shape not in [(grid.cell.dim,), (3,)] or not 0 < np.linalg.norm(vector) < np.inf:
        raise ValueError(
            f"{what} must be a finite vector of {grid.cell.dim} components, and not zero"
        )
    vector = np.pad(vector, (0, 3 - len(vector)))
    if grid.cell.dim == 2 and abs(vector @ grid.plane.normal) > WARP * np.linalg.norm(vector):
        raise ValueError(f"{what} must lie in the plane of the triangles")
    return vector
