"""The time and memory that a reader may take, and the words for running out of them."""

import contextlib
import re
import resource
import sys
from collections.abc import Iterator
from pathlib import Path

from .raw import Refusal

_NO_MEMORY = re.compile(
    r"bad_alloc|bad allocation|MemoryError|(unable to|cannot|could not) allocate|out of memory"
    r"|failed to map segment|allocation (still )?failed",
    re.IGNORECASE,
)

NO_MEMORY = "there is not enough memory to read it"

#: A library may abort when an allocation fails, so the reader says beforehand what that would mean.
_FOREWARNING = "Should memory fail, "


def foretold_cause(complaints: str) -> str:
    """Return why a reader with this standard error has died for lack of memory."""
    return [NO_MEMORY, *re.findall(f"(?m)^{_FOREWARNING}(.*)", complaints)][-1]


def tells_of_no_memory(message: str) -> bool:
    """Whether these are a library's words for a failed allocation."""
    return bool(_NO_MEMORY.search(message))


def most_expanded(size: int) -> int:
    """The most that so many compressed bytes may expand to. Meshes shrink up to 30 times."""
    return 2**26 + 100 * size


def _memory_in_use() -> int:
    """Return the bytes of this process's data, or 0 where Linux's account of them is missing."""
    with contextlib.suppress(OSError):
        if found := re.search(r"VmData:\s*(\d+) kB", Path("/proc/self/status").read_text()):
            return 1024 * int(found[1])
    return 0


class Limits:
    """Many times what sound files of the size read so far need, unless the user allows less."""

    def __init__(self, enforced: bool) -> None:
        kinds = (resource.RLIMIT_CPU, resource.RLIMIT_AS, resource.RLIMIT_CORE)
        self._given = {kind: resource.getrlimit(kind) for kind in kinds if enforced}
        self._size = 0
        self.allow(0)

    @property
    def _memory(self) -> int:
        return 4 * 2**30 + 300 * self._size

    def allow(self, size: int) -> None:
        """Make room for so many more bytes of input."""
        self._size += size
        ours = (10 + self._size // 200_000, self._memory, 0)
        for (kind, (soft, hard)), limit in zip(self._given.items(), ours, strict=False):
            if soft == resource.RLIM_INFINITY or limit < soft:
                with contextlib.suppress(ValueError, OSError):  # macOS has no limit on memory
                    resource.setrlimit(kind, (limit, hard))
            else:
                resource.setrlimit(kind, (soft, hard))

    def check_count(self, count: int, what: str) -> None:
        """Refuse a count that takes no room in the file, and is out of all proportion to it."""
        if count > 100_000 + 100 * self._size:
            raise Refusal(
                f"it declares {count} {what} in {self._size} bytes; for so large a grid, give a "
                "coarser one and refine it (--refine)"
            )

    @contextlib.contextmanager
    def distrusting_counts(self) -> Iterator[None]:
        """Give little memory to a library, which makes room for all that a small file declares."""
        given, room = resource.getrlimit(resource.RLIMIT_DATA), 300 * 2**20 + 5000 * self._size
        limit = (used := _memory_in_use()) + room
        if not (self._given and used) or 0 <= given[0] < limit:
            yield
            return
        cause = self.lack_of_memory()
        if room < self._memory and self._is_ours():
            cause = (
                f"it declares more than it holds: its {self._size} bytes ask for over "
                f"{room // 2**20} MB of memory"
            )
        print(f"\n{_FOREWARNING}{cause}", file=sys.stderr, flush=True)
        resource.setrlimit(resource.RLIMIT_DATA, (limit, given[1]))
        try:
            yield
        except Exception as error:
            if isinstance(error, MemoryError) or tells_of_no_memory(str(error)):
                raise Refusal(cause) from None
            raise
        finally:
            resource.setrlimit(resource.RLIMIT_DATA, given)
            print(f"\n{_FOREWARNING}{NO_MEMORY}", file=sys.stderr, flush=True)

    def _is_ours(self) -> bool:
        """Whether the limit on all memory is this one's, and not a lower one of the user's."""
        return resource.getrlimit(resource.RLIMIT_AS)[0] == self._memory

    def lack_of_memory(self) -> str:
        """Why an allocation has failed."""
        if not self._is_ours():
            return NO_MEMORY
        return (
            f"reading it asks for over {self._memory / 2**30:.0f} GB of memory, far more than a "
            "sound file of its size needs"
        )
