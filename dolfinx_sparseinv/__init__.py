"""Sparse inverse mass matrices for DOLFINx, and the solvers that they make possible."""

import importlib
import importlib.util
from typing import Any

import lazy_loader

__version__ = "0.2.0"

_NO_DOLFINX = (
    "dolfinx_sparseinv needs DOLFINx 0.9 to 0.11 with petsc4py. Install it from conda-forge "
    "(fenics-dolfinx), apt (python3-dolfinx) or Spack, or use the dolfinx/dolfinx image. On Linux "
    'x86_64 with Python 3.12 or later, `pip install ".[wheels]"` in a clone brings DOLFINx too.'
)

try:
    if importlib.util.find_spec("dolfinx") is None:
        raise ModuleNotFoundError("No module named 'dolfinx'", name="dolfinx")
    # The wheels of DOLFINx find their MPI library only once mpi4py has loaded it.
    importlib.import_module("mpi4py.MPI")
except ImportError as error:
    raise ImportError(_NO_DOLFINX) from error

# Modules load on first use, so that `sparseinv --help` waits for neither DOLFINx nor Numba.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    if name in __all__:
        try:
            importlib.import_module("dolfinx.fem.petsc")
        except ImportError as error:
            raise ImportError(_NO_DOLFINX) from error
    globals()[name] = _load(name)
    return globals()[name]
