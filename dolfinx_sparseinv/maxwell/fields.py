"""E and B as Functions, which users read and may write into."""

import numpy as np
from dolfinx import fem

from .._types import Array
from ..grid.functions import new_function
from ..grid.spaces import Unknowns


class Mirror:
    """A Function that mirrors part of the leapfrog state, once it has been handed out.

    Args:
        unknowns: Of its space.
        name: Of the Function.
        places: Where each of its unknowns lies in the flattened state.

    Attributes:
        is_live: Whether a user has it. Until then it costs nothing.
    """

    def __init__(self, unknowns: Unknowns, name: str, places: Array) -> None:
        self.unknowns = unknowns
        self.function: fem.Function = new_function(unknowns.V, name)
        self.is_live = False
        self._places, self._values = places, self.function.x.array
        self._shown = np.zeros(0)

    def show(self, state: Array) -> None:
        """Copy circulations or fluxes into the Function."""
        if not self.is_live:
            self._shown, self.is_live = np.empty(len(self._places)), True
        state.take(self._places, out=self._shown, mode="clip")
        if self.unknowns.unit != 1:
            self._shown *= self.unknowns.unit
        self._values[:] = self._shown

    def is_written(self) -> bool:
        """Whether this rank's own unknowns differ from those last shown."""
        if not self.is_live:
            return False
        owned = slice(self.unknowns.numbering.num_owned)
        shown = self._shown[owned].astype(self._values.dtype, copy=False)
        return bool((self._values[owned] != shown).any())
