"""PETSc options that hold for one solver and leave no trace in the database."""

import contextlib
import itertools
import re
import sys
from collections.abc import Iterator, Mapping

from petsc4py import PETSc

from .._types import Options

_NAME = re.compile(r"-[A-Za-z]\w*_\w+")

#: Gauss-Seidel on groups of like rows takes a diagonal below 1e-14 for zero, whatever its units.
#: Multigrid's coarse matrices read this option before they have a prefix.
_UNPREFIXED = {"mat_no_inode": True}


def _command_line() -> dict[str, str | None]:
    """The program's PETSc options. petsc4py reads them only if told to before its import."""
    return {
        word[1:]: None if re.match(r"--?[A-Za-z]|$", following) else following
        for word, following in itertools.pairwise([*sys.argv[1:], ""])
        if _NAME.fullmatch(word)
    }


class ScopedOptions:
    """Defaults, overruled by the command line and the database, overruled by a caller's own."""

    def __init__(self, prefix: str | None, defaults: Options, given: Options | None) -> None:
        if prefix is not None and not isinstance(prefix, str):
            raise TypeError(f"petsc_options_prefix must be a string, not {type(prefix).__name__}")
        if given is not None and not isinstance(given, Mapping):
            raise TypeError(f"petsc_options must be a dictionary, not {type(given).__name__}")
        self.prefix = prefix or ""
        self._defaults = {self.prefix + name: value for name, value in defaults.items()}
        self._defaults |= _UNPREFIXED
        self._given = {
            self.prefix + name.lstrip("-"): value for name, value in (given or {}).items()
        }

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """Put the options in the database for the length of a block."""
        database = PETSc.Options()
        fallback = self._defaults | _command_line()
        chosen = {name: value for name, value in fallback.items() if not database.hasName(name)}
        chosen |= self._given
        before = {name: database.getString(name) for name in chosen if database.hasName(name)}
        try:
            for name, value in chosen.items():
                database.setValue(name, value)
            yield
        finally:
            for name in chosen:
                database.delValue(name)
            for name, value in before.items():
                database.setValue(name, value or None)
