"""The decorator of every Numba kernel."""

import contextlib
import fcntl
import functools
import hashlib
import os
import re
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba

_compiling = threading.local()

_RELATIVE_IMPORT = re.compile(r"^from (\.+)([\w.]*) import (\([^)]*|.*)", re.MULTILINE)


@functools.cache
def _fingerprint(path: Path) -> str:
    """A digest of a source file, and of all files of the package that it imports."""
    text = path.read_text(encoding="utf-8")
    digest = hashlib.sha256(text.encode())
    for dots, module, names in _RELATIVE_IMPORT.findall(text):
        base = path.parents[len(dots) - 1].joinpath(*module.split("."))
        for imported in (base, *(base / name for name in re.findall(r"\w+", names))):
            if imported.with_suffix(".py").is_file():
                digest.update(_fingerprint(imported.with_suffix(".py")).encode())
    return digest.hexdigest()[:12]


@functools.cache
def _top_cache() -> str:
    """The folder in which Numba caches the package's top-level modules."""
    return numba.njit(cache=True)(lambda: None).stats.cache_path


@contextlib.contextmanager
def _cache_lock() -> Iterator[None]:
    """Let one process at a time compile. Kernels call across folders, so one lock serves all.

    Numba updates a cache's index and its data files in separate steps, so ranks that compile
    different signatures at once could pair one's index with another's code.
    """
    if getattr(_compiling, "active", False):  # a kernel that a kernel calls
        yield
        return
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, RuntimeError):  # some parallel file systems have no locks
            descriptor = os.open(_top_cache(), os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        _compiling.active = True
        stack.callback(setattr, _compiling, "active", False)
        yield


def _compile(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    try:
        # Numba sees changes only to a kernel's own file, and names its cache after the kernel.
        function.__qualname__ += "_" + _fingerprint(Path(function.__code__.co_filename))
        dispatcher = numba.njit(cache=True, error_model="numpy", **options)(function)
    except (OSError, RuntimeError):  # there is no source, or no directory is writable
        return numba.njit(error_model="numpy", **options)(function)
    if not numba.config.DISABLE_JIT:
        dispatcher.compile = _cache_lock()(dispatcher.compile)
    return dispatcher


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and cache on disk until its file or one that it imports changes."""
    return _compile(function)


def inline_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of other kernels, which takes arrays and yet must cost no call."""
    return _compile(function, inline="always")


def streaming_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel whose sums LLVM may reorder and fuse, which it must to vectorise them."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})
