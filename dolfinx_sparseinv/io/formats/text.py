"""Numbers in text, read with no loop over them."""

import re
import warnings
from typing import NamedTuple

import numpy as np

from .raw import Array, Damage

_NO_NUMBER = re.compile(
    rb"(?<!\S)(?![-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf)(?!\S))\S+", re.IGNORECASE
)

#: Commas part numbers, and an exponent may be Fortran's.
FORTRAN = bytes.maketrans(b",dD", b" eE")


def decode(data: bytes) -> str:
    """Text in UTF-8 or, failing that, in the Western code page of Windows."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def uncommented(text: bytes) -> bytes:
    """Return a text without what follows a ``#`` on each line."""
    return re.sub(rb"#[^\n]*", b"", text)


def numbers(text: bytes) -> Array:
    """Return the numbers in a text, between which there is only white space."""
    if not text or text.isspace():
        return np.empty(0)
    try:
        with warnings.catch_warnings(action="error"):  # NumPy 1 only warns of other words
            if b"\0" not in text:
                return np.fromstring(text, sep=" ")
    except (ValueError, DeprecationWarning):
        pass
    word = _NO_NUMBER.search(text)
    raise Damage(f"{decode(word[0][:30]) if word else 'a word'!r} stands where a number should")


def whole(values: Array) -> Array:
    """The values as integers, which they must be."""
    if values.dtype.kind == "f":
        bad = (values != np.round(values)) | (np.abs(values) > 2**53)
        if bad.any():
            raise Damage(f"{values[bad][0]:g} stands where a whole number should")
    return values.astype(np.int64, copy=False)


def counted_rows(values: Array, width: int, what: str) -> Array:
    """The table that follows its own number of rows."""
    if len(values) == 0 or width < 1 or values[0] * width != len(values) - 1:
        raise Damage(f"its list of {what} is not as long as it declares")
    return values[1:].reshape(-1, width)


class Lines(NamedTuple):
    """The numbers of a text, and for each line that has some, where they start and how many."""

    values: Array
    starts: Array
    counts: Array

    @classmethod
    def of(cls, text: bytes) -> "Lines":
        """Parse a text into its lines of numbers."""
        values, characters = numbers(text), np.frombuffer(b"\n" + text + b"\n", dtype=np.uint8)
        in_word = characters > ord(" ")
        words = np.flatnonzero(in_word[1:] > in_word[:-1])
        if len(words) != len(values):
            raise Damage("two numbers have no space between them")
        bounds = np.unique(np.searchsorted(words, np.flatnonzero(characters == ord("\n"))))
        return cls(values, bounds[:-1], np.diff(bounds))

    def select(self, rows: Array | slice) -> "Lines":
        """Return the lines that some indices or a mask select."""
        return Lines(self.values, self.starts[rows], self.counts[rows])

    def columns(self, first: int, end: int, missing: float | None = None) -> Array:
        """A table of some columns, which every line has unless there is a value for ``missing``."""
        if missing is None and (self.counts < end).any():
            raise Damage(f"a line has {self.counts.min()} numbers where it needs {end}")
        columns = np.arange(first, end)
        table = self.values.take(self.starts[:, None] + columns, mode="clip")
        return (
            table if missing is None else np.where(columns < self.counts[:, None], table, missing)
        )

    def after_count(self, what: str) -> "Lines":
        """All lines but the first, which starts with their number."""
        if len(self.starts) == 0 or self.values[self.starts[0]] != len(self.starts) - 1:
            raise Damage(f"its list of {what} is not as long as it declares")
        return self.select(slice(1, None))
