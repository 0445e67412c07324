"""Errors, warnings and reductions that all ranks share."""

import contextlib
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ._types import Array


@contextlib.contextmanager
def collective(comm: MPI.Comm, *, keep_own: bool = False) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not communicate.

    With ``keep_own``, a rank that has an error of its own raises that, as a user's code expects.
    """
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first == comm.size:
        return
    kind, message = comm.bcast(None if failure is None else _portable(failure), root=first)
    if failure is not None and (keep_own or (comm.rank == first and type(failure) is kind)):
        raise failure
    raise kind(message) from failure


def _portable(error: Exception) -> tuple[type[Exception], str]:
    """Return an error's nearest built-in class that a message alone constructs, and the message."""
    builtin = (
        kind
        for kind in type(error).__mro__
        if kind.__module__ == "builtins" and not kind.__name__.startswith("Unicode")
    )
    return next(builtin), str(error)


def warn(message: str) -> None:
    """Issue a warning that points at the line of the user's program that called us."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def global_sum(comm: MPI.Comm, local: Any) -> Any:
    """Return the sum over ranks of a number or a small array, identical on all of them."""
    return comm.allreduce(local, op=MPI.SUM)


def global_any(comm: MPI.Comm, local: Any) -> bool:
    """Return whether any entry is true on any rank."""
    return comm.allreduce(bool(np.any(local)), op=MPI.LOR)


def sum_by(labels: Array, weights: Array, count: int) -> Array:
    """Return this rank's sum of the weights that bear each label in ``range(count)``."""
    if np.iscomplexobj(weights):
        return sum_by(labels, weights.real, count) + 1j * sum_by(labels, weights.imag, count)
    # bincount returns integers when a rank has nothing to add.
    return np.bincount(labels.ravel(), weights.ravel(), count).astype(np.float64, copy=False)


def upper_quantile(
    comm: MPI.Comm, values: Array, weights: Array, amount: float, bins_per_octave: int
) -> float:
    """Return a bound such that all ranks' values above it have about this much weight, or more.

    It comes from a histogram of the values' logarithms, so nothing is gathered. Collective.
    """
    # No round number: equal values on the edge of a bin would fall to either side by rounding.
    top, octaves = 1.0000137 * comm.allreduce(values.max(initial=0), op=max) or 1.0, 50
    bins = (-bins_per_octave * np.log2(np.maximum(values / top, 2.0**-octaves))).astype(np.int64)
    sums = np.cumsum(global_sum(comm, sum_by(bins, weights, bins_per_octave * octaves + 1)))
    return float(top * 2 ** (-(np.searchsorted(sums, amount) + 1) / bins_per_octave))


def machine_memory(comm: MPI.Comm) -> int:
    """Return the bytes of the ranks' machines or containers, if all were as small as the least."""
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            memory = min(memory, int(Path("/sys/fs/cgroup", name).read_text()))
    machines = dict(comm.allgather((MPI.Get_processor_name(), memory)))
    return int(min(machines.values()) * len(machines))


def choice(what: str, value: Any, known: Collection[str]) -> str:
    """Return a value if it is one of the known words, else raise."""
    if not isinstance(value, str) or value not in known:
        raise ValueError(f"unknown {what} {value!r}; choose from {', '.join(known)}")
    return value


def finite_number(what: str, value: Any) -> float:
    """Return a value as a float if it is finite and real, else raise."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Complex):
        raise TypeError(f"{what} must be a number, not {type(value).__name__}")
    if value.imag != 0:
        raise ValueError(f"{what} is complex; it must be real")
    if not np.isfinite(float(value.real)):
        raise ValueError(f"{what} must be finite, not {value}")
    return float(value.real)


def positive_number(what: str, value: Any) -> float:
    """Return a value as a float if it is finite and above zero, else raise."""
    number = finite_number(what, value)
    if number <= 0:
        raise ValueError(f"{what} must be positive, not {value}")
    return number


def whole_number(what: str, value: Any, least: int) -> int:
    """Return a value if it is an integer no smaller than ``least``, else raise."""
    if not isinstance(value, numbers.Integral):
        raise TypeError(f"{what} must be an integer, not {type(value).__name__}")
    if int(value) < least:
        raise ValueError(f"{what} must be at least {least}, not {value}")
    return int(value)


def first_location(comm: MPI.Comm, points: Array) -> str:
    """Return the lowest of all ranks' points as messages print it, or "" if there are none."""
    lowest = points[np.lexsort(points.T[::-1])[:1]].tolist()
    return "".join(map(format_point, sorted(comm.allreduce(lowest))[:1]))


def format_point(point: Array) -> str:
    """Return a point as messages print it."""
    return "(" + ", ".join(f"{coordinate:.6g}" for coordinate in point) + ")"
