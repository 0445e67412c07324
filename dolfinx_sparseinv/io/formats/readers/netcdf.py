"""The length that a classic netCDF file must have. The library reads zeros beyond its end."""

from ..raw import Damage

_TYPE_SIZES = (1, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)


def check_length(data: bytes) -> None:
    """Refuse a file that stops before the last of the variables that do not vary in time."""
    version, position = data[3], 4
    count_size, offset_size = (8 if version == 5 else 4), (4 if version == 1 else 8)

    def take(size: int = count_size) -> int:
        nonlocal position
        position += size
        if position > len(data):
            raise Damage("it stops in its header")
        return int.from_bytes(data[position - size : position])

    def skip(item_size: int = 1) -> None:
        nonlocal position
        size = take() * item_size
        position += size + -size % 4

    def entries() -> range:
        take(4)
        return range(take())

    def skip_attributes() -> None:
        for _ in entries():
            skip()
            skip(_TYPE_SIZES[take(4) % len(_TYPE_SIZES)])

    take()
    lengths = []
    for _ in entries():
        skip()
        lengths.append(take())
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
