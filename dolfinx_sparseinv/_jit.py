"""The decorators of all Numba kernels.

Numba's own cache falls short in three ways, which are mended here: it misses a change to a file
that a kernel imports, it mixes up the closures of one function, and ranks can corrupt it.
"""

import contextlib
import fcntl
import functools
import gc
import hashlib
import os
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numba
from numba.extending import register_jitable

Kernel = Callable[..., Any]

#: The versions of Numba whose extension interface is known to fit.
_SUPPORTED = "0.59 to 0.68"

#: After this many seconds of compiling, the user is told why nothing happens.
_PATIENCE = 1.0

_RELATIVE_IMPORT = re.compile(r"^from (\.+)([\w.]*) import (\([^)]*|.*)", re.MULTILINE)


class _Compilations(threading.local):
    """Whether one is under way in this thread, and the seconds that all have taken."""

    is_active = False
    seconds = 0.0

    def add(self, seconds: float) -> None:
        """Count some more, and tell the user once they have become noticeable."""
        before, self.seconds = self.seconds, self.seconds + seconds
        if before <= _PATIENCE < self.seconds and MPI.COMM_WORLD.rank == 0:
            with contextlib.suppress(OSError):
                print(
                    "dolfinx_sparseinv: compiling kernels, which later runs find in Numba's cache",
                    file=sys.stderr,
                    flush=True,
                )


_compilations = _Compilations()


def numba_failure(cause: str) -> ImportError:
    """Return the error for a version of Numba whose extension interface does not fit ours."""
    return ImportError(
        f"dolfinx_sparseinv cannot use Numba {numba.__version__}: {cause}. It is written for "
        f"the versions {_SUPPORTED}"
    )


@functools.cache
def _fingerprint(path: Path) -> str:
    """Return a digest of a source file, and of all files of the package that it imports."""
    text = path.read_text(encoding="utf-8")
    digest = hashlib.sha256(text.encode())
    for dots, module, names in _RELATIVE_IMPORT.findall(text):
        base = path.parents[len(dots) - 1].joinpath(*module.split("."))
        for imported in (base, *(base / name for name in re.findall(r"\w+", names))):
            if imported.with_suffix(".py").is_file():
                digest.update(_fingerprint(imported.with_suffix(".py")).encode())
    return digest.hexdigest()[:12]


def _cache_name(function: Kernel) -> str:
    """Return a name that changes with a kernel's sources, and with the integers it closes over."""
    values = (cell.cell_contents for cell in function.__closure__ or ())
    numbers = (str(int(value)) for value in values if isinstance(value, int))
    sources = _fingerprint(Path(function.__code__.co_filename))
    return "_".join([function.__qualname__, *numbers, sources])


@functools.cache
def _top_cache() -> str:
    """Return the folder in which Numba caches the package's top-level modules."""
    return numba.njit(cache=True)(lambda: None).stats.cache_path


@contextlib.contextmanager
def _cache_lock() -> Iterator[None]:
    """Let one process at a time compile. Kernels call across folders, so one lock serves all.

    Numba updates a cache's index and its data files in separate steps, so ranks that compile
    different signatures at once could pair one's index with another's code.
    """
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, RuntimeError):  # some parallel file systems have no locks
            descriptor = os.open(_top_cache(), os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def _guarded_compile(dispatcher: Any) -> Callable[[Any], Any]:
    """Return a dispatcher's ``compile``, which now takes the lock and explains a failure."""
    compile_for = dispatcher.compile

    def guarded(signature: Any) -> Any:
        if _compilations.is_active:  # a kernel that a kernel calls
            return compile_for(signature)
        start, misses = time.perf_counter(), dispatcher.stats.cache_misses.total()
        with _cache_lock():
            has_waited, _compilations.is_active = time.perf_counter() - start > _PATIENCE / 4, True
            try:
                result = compile_for(signature)
            except (MemoryError, OSError):
                raise
            except Exception as error:
                raise numba_failure(f"it fails to compile {dispatcher.__name__}") from error
            finally:
                _compilations.is_active = False
        has_compiled = dispatcher.stats.cache_misses.total() > misses
        if has_compiled:
            # Numba leaves the stack in reference cycles, which would keep the callers' PETSc
            # objects alive on this rank alone.
            gc.collect()
        if has_waited or has_compiled:
            _compilations.add(time.perf_counter() - start)
        return result

    return guarded


def _compile(function: Kernel, **options: Any) -> Kernel:
    options |= {"error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        function.__qualname__ = _cache_name(function)
        dispatcher = numba.njit(cache=True, **options)(function)
    except (OSError, RuntimeError):  # there is no source, or no directory is writable
        dispatcher = numba.njit(**options)(function)
    if not numba.config.DISABLE_JIT:
        dispatcher.compile = _guarded_compile(dispatcher)
    return dispatcher


def kernel(function: Kernel) -> Kernel:
    """Compile on first use, and cache on disk until its file or one that it imports changes."""
    return _compile(function)


def streaming_kernel(function: Kernel) -> Kernel:
    """Make a `kernel` whose sums LLVM may reorder and fuse, which it must to vectorise them."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})


def subroutine(function: Kernel) -> Kernel:
    """Make a function that only kernels call. It needs no cache, and no wrapper for Python."""
    return register_jitable(error_model="numpy", no_cfunc_wrapper=True)(function)


def inline_subroutine(function: Kernel) -> Kernel:
    """Make a part of other kernels, which takes arrays and yet must cost no call."""
    return _compile(function, inline="always")
