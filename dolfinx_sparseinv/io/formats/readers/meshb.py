"""Medit's binary format, in versions 1 to 4 and either byte order."""

from typing import Any

import numpy as np

from ..listing import Listing
from ..raw import Array, Damage, Refusal
from ..source import Source
from .medit import ELEMENTS, listed

_DIMENSION, _VERTICES, _END = 3, 4, 54
_NAMES = {code: name for name, (code, _, _) in ELEMENTS.items()}

#: Keywords of other elements, of higher orders, and of other orders of nodes.
_UNSUPPORTED = {46, 47, *range(86, 94), *range(96, 104), *range(125, 155)} - {126}


def read(source: Source) -> Listing:
    """Read a binary Medit file. Each keyword gives the position of the next."""
    data = source.data
    order = "<" if data[0] else ">"
    version = max(data[4:8])
    word, real = f"{order}i4", order + ("f4" if version == 1 else "f8")
    address, integer = (order + ("i8" if version >= least else "i4") for least in (3, 4))
    position = 8

    def take(dtype: Any, count: int = 1) -> Array:
        nonlocal position
        start, position = position, position + count * np.dtype(dtype).itemsize
        if not 0 <= start <= position <= len(data):
            raise Damage("a list is shorter than it declares")
        return np.frombuffer(data, dtype, count, start)

    dim, points, tables = 0, None, {}
    while (code := int(take(word)[0])) != _END:
        following = int(take(address)[0])
        if code == _DIMENSION:
            dim = int(take(word)[0])
        elif code == _VERTICES and dim in (2, 3) and points is None:
            points = take([("x", real, dim), ("ref", integer)], int(take(integer)[0]))["x"]
        elif code in _NAMES and _NAMES[code] not in tables:
            width = ELEMENTS[_NAMES[code]][2] + 1
            values = take(integer, width * int(take(integer)[0]))
            tables[_NAMES[code]] = values.reshape(-1, width).astype(np.int64)
        elif code in _UNSUPPORTED:
            raise Refusal(f"it has the Medit keyword number {code}, which is not supported")
        elif code == _VERTICES or code in _NAMES or not 0 < code < 256:
            raise Damage(f"the keyword number {code} is out of place")
        elif following < position:
            raise Damage("a keyword points backwards")
        else:
            position = following
    if points is None:
        raise Damage("it has no vertices")
    return listed(source, points, tables)
