"""The decorator of every Numba kernel."""

import contextlib
import fcntl
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numba

_compiling = threading.local()


@contextlib.contextmanager
def _cache_lock(directory: str) -> Iterator[None]:
    """Let one process at a time compile into a cache directory.

    Numba updates a cache's index and its data files in separate steps, so ranks that compile
    different signatures at once could pair one's index with another's code.
    """
    if getattr(_compiling, "active", False):  # a kernel that a kernel calls
        yield
        return
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # some parallel file systems have no locks
            descriptor = os.open(directory, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        _compiling.active = True
        stack.callback(setattr, _compiling, "active", False)
        yield


def _compile(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    try:
        dispatcher = numba.njit(cache=True, error_model="numpy", **options)(function)
    except RuntimeError:  # no directory is writable
        return numba.njit(error_model="numpy", **options)(function)
    if not numba.config.DISABLE_JIT:
        dispatcher.compile = _cache_lock(dispatcher.stats.cache_path)(dispatcher.compile)
    return dispatcher


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use and cache on disk.

    Numba checks only a kernel's own file for changes, so its helpers belong in that file.
    """
    return _compile(function)


def streaming_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel whose sums LLVM may reorder and fuse, which it must to vectorise them."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})
