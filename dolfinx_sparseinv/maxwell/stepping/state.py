"""The named variables of a run, over which save, load, reset and update walk."""

import array
import copy
import math
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from ..._collective import global_any
from ..._types import Array
from ...grid.keys import Layout, look_up, same_keys
from ...io.state_file import Snapshot, Table


class _Shared(NamedTuple):
    """An attribute that is the same on all ranks, and its value at the time 0."""

    owner: Any
    attribute: str
    initial: Any

    def get(self) -> Any:
        return getattr(self.owner, self.attribute)

    def set(self, value: Any) -> None:
        """Give it a value, in the type that it has. A sequence stays the same object."""
        present = self.get()
        if isinstance(present, list | array.array):
            del present[:]
            present.extend(np.asarray(value).tolist())
        else:
            is_array = isinstance(self.initial, np.ndarray)
            setattr(
                self.owner,
                self.attribute,
                np.array(value) if is_array else np.asarray(value).item(),
            )


class _Distributed(NamedTuple):
    """An attribute that is an array with a `Layout` along its last axis, or None for zeros."""

    owner: Any
    attribute: str
    layout: Layout
    optional_shape: tuple[int, ...] | None

    def get(self) -> Array | None:
        return getattr(self.owner, self.attribute)

    def vectors(self) -> Array:
        """Return a view of the shape (vectors, entries), of an array that is made if need be."""
        if (values := self.get()) is None:
            assert self.optional_shape is not None
            setattr(self.owner, self.attribute, values := np.zeros(self.optional_shape))
        return values.reshape(math.prod(values.shape[:-1]), values.shape[-1])

    def clear(self) -> None:
        if self.optional_shape is None:
            self.vectors().fill(0)
        else:
            setattr(self.owner, self.attribute, None)


class State:
    """A tree of named variables. Each is an attribute of the object that steps it.

    An object that registers its variables here needs no code to save, load or reset them. It is not
    kept alive by that, so it may hold its own state and still be freed without the collector.

    Attributes:
        children: The states of parts, by name.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._variables: dict[str, _Shared | _Distributed] = {}
        self.children: dict[str, State] = {}

    def child(self, name: str) -> "State":
        """Return the state of the part with this name, which is empty at first."""
        return self.children.setdefault(name, State(self._comm))

    def _add(self, variable: _Shared | _Distributed) -> None:
        name = variable.attribute.lstrip("_")
        assert name not in self._variables, f"two variables have the name {name}"
        self._variables[name] = variable

    def add_shared(self, owner: Any, *attributes: str) -> None:
        """Register numbers, lists of numbers or small arrays that are the same on all ranks."""
        for attribute in attributes:
            initial = copy.deepcopy(getattr(owner, attribute))
            self._add(_Shared(weakref.proxy(owner), attribute, initial))

    def add_distributed(
        self, owner: Any, attribute: str, layout: Layout, shape: tuple[int, ...] | None = None
    ) -> None:
        """Register a contiguous array of doubles, which is zero at the time 0.

        Args:
            owner: The object that has it.
            attribute: Its name there.
            layout: Of its last axis.
            shape: Its shape, if the attribute is None for as long as all of it is zero.
        """
        self._add(_Distributed(weakref.proxy(owner), attribute, layout, shape))

    def _walk(self, prefix: str = "") -> Iterator[tuple[str, _Shared | _Distributed]]:
        for name, variable in self._variables.items():
            yield prefix + name, variable
        for name, child in self.children.items():
            yield from child._walk(f"{prefix}{name}/")

    def reset(self) -> None:
        """Give all variables their values at the time 0."""
        for _, variable in self._walk():
            if isinstance(variable, _Shared):
                variable.set(variable.initial)
            else:
                variable.clear()

    def snapshot(self) -> Snapshot:
        """Return a copy of all variables, in a form that no partition changes. Collective."""
        snapshot = Snapshot({}, {})
        for name, variable in self._walk():
            if isinstance(variable, _Shared):
                snapshot.shared[name] = np.array(variable.get())
            elif global_any(self._comm, variable.get() is not None):
                for number, entries in enumerate(variable.layout()):
                    snapshot.tables[f"{name}/{number}"] = Table(*entries.read(variable.vectors()))
        return snapshot

    def restore(self, snapshot: Snapshot) -> None:
        """Set all variables from a snapshot. What that lacks is as at the time 0. Collective."""
        self.reset()
        for name, variable in self._walk():
            if isinstance(variable, _Shared):
                if name in snapshot.shared:
                    variable.set(snapshot.shared[name])
            elif f"{name}/0" in snapshot.tables:
                for number, entries in enumerate(variable.layout()):
                    rows = look_up(self._comm, *snapshot.tables[f"{name}/{number}"], entries.keys)
                    entries.write(rows, variable.vectors())

    def first_misfit(self, snapshot: Snapshot) -> str | None:
        """Return the name of a variable that a snapshot does not hold whole, if any. Collective."""
        for name, variable in self._walk():
            if isinstance(variable, _Shared):
                if name not in snapshot.shared:
                    return name
            elif variable.optional_shape is None or f"{name}/0" in snapshot.tables:
                for number, entries in enumerate(variable.layout()):
                    table = snapshot.tables.get(f"{name}/{number}")
                    if table is None or not same_keys(
                        self._comm, table.keys, entries.keys[entries.counted]
                    ):
                        return name
        return None

    def take_over(self, other: "State") -> None:
        """Set all variables from another state's, and go on filling its lists. Collective."""
        self.restore(other.snapshot())
        theirs = dict(other._walk())
        for name, variable in self._walk():
            if name in theirs and isinstance(value := theirs[name].get(), list | array.array):
                setattr(variable.owner, variable.attribute, value)
