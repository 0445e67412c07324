"""Operations on tables of whole numbers."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from .raw import Array, Damage
from .shapes import stacked


class Labels:
    """The numbers by which a file calls its nodes or elements. Of equal ones the last counts."""

    def __init__(self, labels: Array) -> None:
        self._low = int(labels.min()) if len(labels) else 0
        self._span = int(labels.max(initial=self._low)) - self._low + 1
        self._sorted: Array | None = None
        if self._span <= 8 * len(labels) + 8:
            self._positions = np.full(self._span, -1)
            self._positions[labels - self._low] = np.arange(len(labels))
        else:
            self._positions = np.argsort(labels, kind="stable")
            self._sorted = labels[self._positions]
        self._labels = labels

    @functools.cached_property
    def repeated(self) -> Array:
        """The labels that occur more than once."""
        return self._labels[self.find(self._labels) != np.arange(len(self._labels))]

    def find(self, labels: Array) -> Array:
        """Return the position of each of some labels, or -1."""
        if self._sorted is not None:
            places = np.searchsorted(self._sorted, labels, side="right") - 1
            return np.where(self._sorted[places] == labels, self._positions[places], -1)
        places = labels - self._low
        found = self._positions.take(places, mode="clip")
        found[(places < 0) | (places >= self._span)] = -1
        return found


def row_numbers(rows: Array) -> Array:
    """A number for each row of non-negative integers, from 0, equal just where rows are."""
    keys = rows[:, 0].astype(np.int64)
    for column in rows.T[1:]:
        base = int(column.max(initial=0)) + 1
        if int(keys.max(initial=0)) * base > 2**62:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return np.unique(keys, return_inverse=True)[1]


def element_numbers(table: Array) -> Array:
    """A number for each element of a table, equal just where they have the same vertices."""
    rows = np.sort(table, axis=1) + 1
    if (repeats := rows[:, 1:] == rows[:, :-1]).any():
        rows[:, 1:][repeats] = 0
        rows.sort(axis=1)
    return row_numbers(rows)


def find_elements(table: Array, among: Array) -> Array:
    """The row of each element in another table, or -1. The order of vertices does not count."""
    if np.array_equal(table, among):
        return np.arange(len(among))
    numbers = element_numbers(stacked([among, table]))
    return Labels(numbers[: len(among)]).find(numbers[len(among) :])


def runs(values: Array, length: Callable[[Array], Array], header: int) -> Iterator[Array]:
    """Tables of consecutive records that are equally long.

    Args:
        values: The records, one after another.
        length: Gives the lengths of records from rows of their first entries.
        header: How many entries that takes.
    """
    start, trial = 0, 64
    while start < len(values):
        first = values[start : start + header]
        size = int(length(first[None])[0]) if len(first) == header else 0
        if not header <= size <= len(values) - start:
            raise Damage("a list of elements stops in the middle of one")
        count = min(trial, (len(values) - start) // size)
        table = values[start : start + count * size].reshape(count, size)
        others = np.flatnonzero(length(table[:, :header]) != size)
        count, trial = (int(others[0]), 64) if len(others) else (count, 4 * trial)
        yield table[:count]
        start += count * size


def by_value(column: Array) -> Iterator[tuple[int, Array]]:
    """Each value in a column, in the order of first appearance, and where it is."""
    values, first = np.unique(column, return_index=True)
    for value in values[np.argsort(first)]:
        yield int(value), np.flatnonzero(column == value)
