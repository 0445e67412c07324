"""Nastran's bulk data, in small, large and free fields."""

import re

import numpy as np

from ..raw import Array, Damage, Refusal
from ..source import Source
from ..text import FORTRAN, decode, numbers

_INCLUDE = re.compile(rb"""(?im)^[ \t]*INCLUDE\s*(?:'([^']*)'|"([^"]*)"|(\S+)).*""")
_SPACE = ord(" ")


def _included(source: Source, top: Source, depth: int = 0) -> bytes:
    if depth > 20:
        raise Refusal("its INCLUDE statements form a loop")

    def content(match: re.Match[bytes]) -> bytes:
        name = re.sub(r"\s*\n\s*", "", decode(match[match.lastindex or 0])).strip()
        nearby = (source.path.parent / name.replace("\\", "/")).as_posix()
        return _included(top.companion(name if top.has_companion(name) else nearby), top, depth + 1)

    text = source.text()
    return _INCLUDE.sub(content, text) if b"INCLUDE" in text.upper() else text


def bulk_data(source: Source) -> bytes:
    """The cards, in upper case and with no comments or blank lines."""
    text = re.sub(rb"\$[^\n]*", b"", b"\n" + _included(source, source).upper()).expandtabs(8)
    control, *bulks = re.split(rb"\n *BEGIN +(?=[A-Z])", text)
    bulk, ending, _ = (bulks[0] if bulks else control).partition(b"\nENDDATA")
    if len(bulks) > 1 or (bulks and not re.match(rb"BULK *\n", bulk)):
        raise Refusal("it has superelements, modules or several BEGIN sections; export one bulk")
    if not ending and ((b"CEND" in control and bulks) or not bulk.rstrip(b" ").endswith(b"\n")):
        raise Damage("it has no ENDDATA")
    return re.sub(rb"\n\s*\n", b"\n", bulk.removeprefix(b"BULK") + b"\n").lstrip(b" ").lstrip(b"\n")


class Cards:
    """The fields of all cards, counted from 0 after the name and through the continuations."""

    def __init__(self, bulk: bytes) -> None:
        self._text = text = np.frombuffer(bulk, dtype=np.uint8)
        self._ends = ends = np.flatnonzero(text == ord("\n"))
        self._starts = starts = np.append(0, ends[:-1] + 1)[: len(ends)]
        self._commas = np.append(np.flatnonzero(text == ord(",")), len(text))
        self._first_comma = np.searchsorted(self._commas, starts)
        self._num_commas = np.searchsorted(self._commas, ends) - self._first_comma
        # A comma far to the right is in the free text of a fixed card.
        self._num_commas[self._commas[self._first_comma] - starts > 16] = 0
        heads: Array = np.char.strip(self._strings(*self._span(np.arange(len(ends)), 0)))
        initial = heads.astype("S1")
        if np.isin(initial, [b"=", b"/"]).any():
            raise Refusal("it has Nastran's replication (=) or deletion (/) of cards; expand it")
        self._is_large = np.char.find(heads, b"*") >= 0
        self._widths = np.where(self._is_large, 4, 8)
        is_long = self._num_commas > self._widths + 1  # it goes on with no continuation mark
        self._widths[is_long] = self._num_commas[is_long]
        self._first_field = np.append(0, np.cumsum(self._widths))
        continues = np.isin(initial, [b"", b"+", b"*"]) | np.char.isdigit(initial)
        self._lines = np.flatnonzero(~continues)
        self._limits = self._first_field[np.append(self._lines[1:], len(ends))[: len(self._lines)]]
        self.names = np.char.rstrip(heads[self._lines], b"* ")
        self._check_marks(np.flatnonzero(continues[1:]) + 1, heads)

    def _check_marks(self, lines: Array, heads: Array) -> None:
        marks = self._strings(*self._span(lines - 1, self._widths[lines - 1] + 1, is_mark=True))
        before, after = (np.char.strip(each, b"+* ") for each in (marks, heads[lines]))
        is_astray = (before != after) & (before != b"") & (after != b"")
        if len(astray := np.intersect1d(before[is_astray], after[is_astray])):
            raise Refusal(f"its continuation {decode(astray[0])!r} does not follow its card")

    def _span(self, lines: Array, field: Array | int, is_mark: bool = False) -> tuple[Array, Array]:
        """Where a field of some lines starts and ends; the name is field 0."""
        first, count, ends = self._first_comma[lines], self._num_commas[lines], self._ends[lines]
        width = 8 if is_mark or np.ndim(field) == 0 else 8 + 8 * self._is_large[lines]
        start = self._starts[lines] + (
            72 if is_mark else np.where(field, 8 + (field - 1) * width, 0)
        )
        after_comma = self._commas.take(first + field - 1, mode="clip") + 1
        free = np.where(field > count, ends, np.where(field, after_comma, self._starts[lines]))
        free_end = self._commas.take(first + field, mode="clip")
        start, end = np.where(count, free, start), np.where(count, free_end, start + width)
        return np.minimum(start, ends), np.minimum(end, ends)

    def _strings(self, starts: Array, ends: Array) -> Array:
        """Parts of the text, each followed by a space."""
        width = int((ends - starts).max(initial=0)) + 1
        if width > 81:
            raise Damage("a field is longer than a card")
        characters = np.full((len(starts), width), _SPACE, dtype=np.uint8)
        for k in range(width - 1):
            characters[:, k] = np.where(
                starts + k < ends, self._text.take(starts + k, mode="clip"), _SPACE
            )
        return characters.view(f"S{width}")[:, 0]

    def field(self, cards: Array, index: int, blank: Array | float = 0.0) -> Array:
        """The numbers in one field of some cards."""
        fields = self._first_field[self._lines[cards]] + index
        present = np.flatnonzero(fields < self._limits[cards])
        lines = np.searchsorted(self._first_field, fields[present], side="right") - 1
        words = self._strings(*self._span(lines, fields[present] - self._first_field[lines] + 1))
        is_filled = ~np.char.isspace(words)
        text = words[is_filled].tobytes().translate(FORTRAN)
        if b"=" in text or b"*" in text:
            raise Refusal("it has Nastran's replication (= or *) of fields; expand it")
        for sign in (b"+", b"-"):  # an exponent may go without its letter
            text = text.replace(sign, b"E" + sign).replace(b"EE", b"E").replace(b" E", b" ")
        values = numbers(text.removeprefix(b"E"))
        if len(values) != np.count_nonzero(is_filled):
            raise Damage("a field holds two numbers; its columns may be out of line")
        result = np.array(np.broadcast_to(blank, len(cards)), dtype=np.float64)
        result[present[is_filled]] = values
        return result

    def table(self, cards: Array, first: int, end: int) -> Array:
        """Several fields, with zeros for blanks."""
        return np.column_stack([self.field(cards, index) for index in range(first, end)])

    def named(self, *names: str) -> Array:
        """The cards of some names."""
        return np.flatnonzero(np.isin(self.names, [name.encode() for name in names]))
