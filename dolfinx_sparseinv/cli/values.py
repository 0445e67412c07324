"""The values of the command's flags, from their text."""

import argparse
import math
import re
from typing import NamedTuple

_MOST_MODES = 32


class WavePortFlag(NamedTuple):
    """What one ``--wave-port`` says."""

    tag: str
    direction: str | None
    modes: int


def number(text: str) -> float:
    """Return a finite number."""
    try:
        value = math.nan if "_" in text else float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")
    return value


def _split(text: str) -> tuple[str, str]:
    tag, _, value = text.rpartition("=")
    if not tag:
        raise argparse.ArgumentTypeError(f"expected TAG=VALUE, not {text!r}")
    return tag, value


def assignment(text: str) -> tuple[str, float]:
    """Return the tag and the number of ``TAG=VALUE``."""
    tag, value = _split(text)
    return tag, number(value)


def resistance(text: str) -> tuple[str, float]:
    """Return an `assignment` whose value may be ``inf``."""
    tag, value = _split(text)
    return tag, math.inf if value.strip().lower() in ("inf", "infinity") else number(value)


def floating(text: str) -> tuple[str, float]:
    """Return the tag and the current of ``TAG[=I]``."""
    return assignment(text) if "=" in text else (text, 0.0)


def material(text: str) -> tuple[str, list[float]]:
    """Return the tag and the entries of a number, a diagonal or a tensor."""
    tag, value = _split(text)
    entries = [number(part) for part in value.split(",")]
    if len(entries) not in (1, 2, 3, 4, 9):
        raise argparse.ArgumentTypeError(
            f"expected one number, one for each axis, or a whole tensor row by row, not {value!r}"
        )
    if min(entries[:: {4: 3, 9: 4}.get(len(entries), 1)]) <= 0 and any(entries):
        raise argparse.ArgumentTypeError(
            f"the material of {tag!r} must be positive, or 0 for an insulator, not {value}"
        )
    return tag, entries


def point(text: str) -> list[float]:
    """Return the coordinates of ``X,Y[,Z]``."""
    coordinates = [number(part) for part in text.split(",")]
    if len(coordinates) not in (2, 3):
        raise argparse.ArgumentTypeError(f"expected X,Y or X,Y,Z, not {text!r}")
    return coordinates


def pair(text: str) -> tuple[str, str]:
    """Return the tags of ``A,B``."""
    first, _, second = (part.strip() for part in text.partition(","))
    if not first or not second or "," in second:
        raise argparse.ArgumentTypeError(f"expected the tags of two sides, A,B, not {text!r}")
    return first, second


def band(text: str) -> tuple[float, float, int]:
    """Return the two ends and the count of ``LOW,HIGH,COUNT``."""
    numbers = [number(part) for part in text.split(",")]
    if len(numbers) != 3 or not numbers[2].is_integer() or numbers[2] < 1:
        raise argparse.ArgumentTypeError(f"expected LOW,HIGH,COUNT, not {text!r}")
    low, high, count = numbers
    if not 0 < low <= high or (count == 1) != (low == high):
        raise argparse.ArgumentTypeError(
            f"{text!r} needs 0 < LOW < HIGH, or LOW = HIGH and a COUNT of 1"
        )
    return low, high, int(count)


def port(text: str) -> tuple[list[tuple[str, str]], float]:
    """Return the tag and the direction of each part of a lumped port, and its ohms."""
    parts, ohms = assignment(text) if "=" in text.rpartition(":")[2] else (text, 50.0)
    pairs = re.findall(pattern := r"(.+?):\s*([+-]?[xyzrXYZR])\s*(?:,\s*|$)", parts)
    if not pairs or re.sub(pattern, "", parts):
        raise argparse.ArgumentTypeError(f"expected TAG:+y[,TAG:-y][=OHMS], not {text!r}")
    return pairs, ohms


def wave_port(text: str) -> WavePortFlag:
    """Return what ``TAG[:+y][=MODES]`` says."""
    found = re.fullmatch(r"(?s)(.+?)(?::\s*([+-]?[xyzrXYZR])\s*)?(?:=\s*([^=]*?)\s*)?", text)
    if not found or not re.fullmatch("[0-9]*[1-9][0-9]*", found[3] or "1") or found[3] == "":
        raise argparse.ArgumentTypeError(
            f"expected TAG[:+y][=MODES] with a whole number of modes, not {text!r}"
        )
    if int(found[3] or 1) > _MOST_MODES:
        raise argparse.ArgumentTypeError(
            f"MODES in {text!r} counts modes, up to {_MOST_MODES}; a wave port takes no ohms"
        )
    return WavePortFlag(found[1], found[2], int(found[3] or 1))


def impedance(text: str) -> tuple[str, list[float | None]]:
    """Return the tag and the elements of ``TAG=R[,L[,C]]``, with None for any that is left out."""
    tag, value = _split(text)
    if value.count(",") > 2:
        raise argparse.ArgumentTypeError(f"expected TAG=R[,L[,C]], not {text!r}")
    return tag, [(number(part) or None) if part.strip() else None for part in value.split(",")]
