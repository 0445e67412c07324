"""The header of a classic netCDF file."""

from ..raw import Damage

_TYPE_SIZES = (1, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)


def checked_dimensions(data: bytes) -> dict[bytes, int]:
    """Return the length of each dimension, by name.

    Refuse a file that stops before the last of the variables that do not vary in time, since the
    library would read zeros beyond its end.
    """
    version, position = data[3], 4
    count_size, offset_size = (8 if version == 5 else 4), (4 if version == 1 else 8)

    def take(size: int = count_size) -> int:
        nonlocal position
        position += size
        if position > len(data):
            raise Damage("it stops in its header")
        return int.from_bytes(data[position - size : position])

    def skip(item_size: int = 1) -> slice:
        nonlocal position
        size = take() * item_size
        start, position = position, position + size + -size % 4
        return slice(start, start + size)

    def entries() -> range:
        take(4)
        return range(take())

    def skip_attributes() -> None:
        for _ in entries():
            skip()
            skip(_TYPE_SIZES[take(4) % len(_TYPE_SIZES)])

    take()
    named = [(data[skip()], take()) for _ in entries()]
    lengths = [length for _, length in named]
    skip_attributes()
    for _ in entries():
        skip()
        dimensions = [take() for _ in range(take())]
        skip_attributes()
        size = _TYPE_SIZES[take(4) % len(_TYPE_SIZES)]
        take()
        for dimension in dimensions:  # that of time has the length 0
            size *= lengths[dimension] if dimension < len(lengths) else 0
        if (end := take(offset_size) + size) > len(data) and size:
            raise Damage(f"it has {len(data)} bytes, and needs at least {end}")
    return dict(named)
