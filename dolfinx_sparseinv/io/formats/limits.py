"""The time and memory that a reader may take, and the words for running out of them."""

import contextlib
import re
import resource

_NO_MEMORY = re.compile(
    r"bad_alloc|bad allocation|MemoryError|(unable to|cannot|could not) allocate|out of memory"
    r"|failed to map segment|allocation (still )?failed",
    re.IGNORECASE,
)

NO_MEMORY = "there is not enough memory to read it"


def tells_of_no_memory(message: str) -> bool:
    """Whether these are a library's words for a failed allocation."""
    return bool(_NO_MEMORY.search(message))


def most_expanded(size: int) -> int:
    """The most that so many compressed bytes may expand to. Meshes shrink up to 30 times."""
    return 2**26 + 100 * size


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

    def lack_of_memory(self) -> str:
        """Why an allocation has failed."""
        if resource.getrlimit(resource.RLIMIT_AS)[0] != self._memory:
            return NO_MEMORY
        return (
            f"reading it asks for over {self._memory / 2**30:.0f} GB of memory, far more than a "
            "sound file of its size needs"
        )
