"""E and B as Functions, which users read and may write into."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem

from .._types import Array
from ..grid.functions import new_function


class FunctionView:
    """A Function that follows a field, from the moment that a user first asks for it.

    Args:
        V: Its space.
        name: Its name.
        read: Returns the field as the Function's local array, without communicating.
    """

    def __init__(self, V: fem.FunctionSpace, name: str, read: Callable[[], Array]) -> None:
        self._function, self._read, self._is_in_use = new_function(V, name), read, False
        self._values, self._owned = self._function.x.array, slice(V.dofmap.index_map.size_local)
        self._shown: Array = np.zeros(0)

    @property
    def function(self) -> fem.Function:
        """The Function, which is always the same object."""
        if not self._is_in_use:
            self._is_in_use = True
            self.refresh()
        return self._function

    def shows(self, field: object) -> bool:
        """Return whether a field is this very Function."""
        return field is self._function

    def refresh(self) -> None:
        """Copy the field into the Function, if a user has that."""
        if self._is_in_use:
            self._values[:] = values = self._read()
            self._shown = values[self._owned].astype(self._values.dtype, copy=False)

    def is_written(self) -> bool:
        """Return whether this rank's own entries differ from those of the last `refresh`."""
        return self._is_in_use and bool((self._values[self._owned] != self._shown).any())
