"""``python -m formats FILE SCRATCH [ARRAY]`` leaves ``mesh.npz`` or ``refusal`` in SCRATCH."""

import contextlib
import re
import resource
import sys
from pathlib import Path

from . import detect
from .raw import Refusal


def _limit_resources(path: Path, name: str, data: bytes) -> None:
    """Allow many times what a sound file of this size needs."""
    size = len(data)
    if name == "XDMF":
        linked = {path.parent / file.decode() for file in re.findall(rb">\s*([^<>:\n]+):/", data)}
        size += sum(file.stat().st_size for file in linked if file.is_file())
    limits = {
        resource.RLIMIT_CPU: 10 + size // 200_000,
        resource.RLIMIT_AS: 4 * 2**30 + 300 * size,
        resource.RLIMIT_CORE: 0,
    }
    for kind, limit in limits.items():
        with contextlib.suppress(ValueError, OSError):  # a tighter limit is in force
            resource.setrlimit(kind, (limit, limit))


def main(path: Path, scratch: Path, wanted: str | None = None) -> None:
    """Read the file."""
    name = "compressed"
    try:
        data = detect.content(path)
        name = detect.format_of(data)
        _limit_resources(path, name, data)
        detect.read(name, data, path.parent, scratch, wanted).save(scratch / "mesh.npz")
        return
    except (Refusal, PermissionError, ImportError) as error:
        reason = str(error)
    except (Exception, SystemExit) as error:
        detail = str(error).replace(f"{scratch}/", "") or type(error).__name__
        reason = f"it is a truncated or damaged {name} file ({detail[:200]})"
    (scratch / "refusal").write_text(" ".join(reason.split()), encoding="utf-8", errors="replace")


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), *sys.argv[3:])
