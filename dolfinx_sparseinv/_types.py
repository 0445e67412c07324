"""Type aliases."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy.typing as npt

Array: TypeAlias = npt.NDArray[Any]

#: A number, an array, a Constant, a Function, a UFL expression or a callable of x.
Field: TypeAlias = Any

#: PETSc options, without the leading dash or the prefix.
Options: TypeAlias = Mapping[str, Any]
