"""E and B as Functions, which users read and may write into."""

import numpy as np
from dolfinx import fem

from .._types import Array
from ..grid.functions import new_function


class Mirror:
    """A Function that mirrors part of the leapfrog state, once it has been handed out.

    Attributes:
        is_live: Whether a user has it. Until then it costs nothing.
    """

    def __init__(self, V: fem.FunctionSpace, name: str) -> None:
        self.function: fem.Function = new_function(V, name)
        self.is_live = False
        self._values, self._owned = self.function.x.array, slice(V.dofmap.index_map.size_local)
        self._shown: Array = np.zeros(0)

    def show(self, unknowns: Array) -> None:
        """Copy an array into the Function."""
        self._values[:], self.is_live = unknowns, True
        self._shown = unknowns[self._owned].astype(self._values.dtype, copy=False)

    def is_written(self) -> bool:
        """Whether this rank's own unknowns differ from those last shown."""
        return self.is_live and bool((self._values[self._owned] != self._shown).any())
