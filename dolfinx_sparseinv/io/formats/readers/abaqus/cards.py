"""The keywords of a deck, with their parameters and their data."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ...raw import Refusal
from ...source import Source
from ...text import FORTRAN, decode

_INCLUDE = re.compile(rb"(?i)\n[ \t]*\*[ \t]*include[ \t]*((?=,)(?:.*,[ \t]*\n(?=[^*\n]*=))*.*)")
_PARAMETER = re.compile(r'([^,=]+)(?:=\s*("[^"]*"|[^,]*))?')

#: A keyword line that ends in a comma goes on, unless data or a keyword follows after all.
_KEYWORD = re.compile(
    rb"(?i)\n[ \t]*\*((?:.*,[ \t]*\n"
    rb"(?=[ \t]*(?:[a-z].*=|(?:generate|internal|unsorted)\b)))*.*)"
)


class Card(NamedTuple):
    """A keyword in lower case with no spaces, likewise its parameters' names, and its data."""

    keyword: str
    parameters: dict[str, str]
    data: bytes

    def numeric(self) -> bytes:
        """The data with spaces between its numbers. A blank field is zero."""
        if b"<" in self.data:
            raise Refusal(f"its *{self.keyword} uses a *Parameter, which is not supported")
        return re.sub(rb",[ \t]*(?=,[ \t,]*[^\s,])", b",0", self.data).translate(FORTRAN)


def _parameters(text: str) -> dict[str, str]:
    return {
        "".join(name.split()).lower(): value.strip().strip('"')
        for name, value in _PARAMETER.findall(text)
    }


def _included(top: Source, source: Source, name: str | None, depth: int) -> bytes:
    """The text of a file that another names, with those that it names in turn."""
    if depth > 20:
        raise Refusal("its *Include keywords form a loop")
    if name is not None:
        nearby = (source.path.parent / name.replace("\\", "/")).as_posix()
        is_nearby = not top.has_companion(name) and top.has_companion(nearby)
        source = top.companion(nearby if is_nearby else name)
    text = re.sub(rb"\n[ \t]*\*\*.*", b"", b"\n" + source.text())
    return _INCLUDE.sub(
        lambda match: _included(
            top, source, _parameters(decode(match[1])).get("input", ""), depth + 1
        ),
        text,
    )


def cards(source: Source) -> Iterator[Card]:
    """Return all cards of a deck, with its included files in place."""
    _, *parts = _KEYWORD.split(_included(source, source, None, 0))
    for header, data in zip(parts[::2], parts[1::2], strict=True):
        keyword, _, rest = decode(header).partition(",")
        card = Card("".join(keyword.split()).lower(), _parameters(rest), data)
        if "input" in card.parameters and card.keyword in ("node", "element", "nset", "elset"):
            card = card._replace(data=_included(source, source, card.parameters["input"], 1) + data)
        yield card
