"""Sparse inverse mass matrices for DOLFINx, and the solvers that they make possible."""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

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

if TYPE_CHECKING:
    from .grid.dual import DualGrid as DualGrid
    from .hodge.decomposition import HodgeDecomposition as HodgeDecomposition
    from .hodge.decomposition import harmonic_basis as harmonic_basis
    from .hodge.decomposition import hodge_decomposition as hodge_decomposition
    from .hodge.operators import codifferential as codifferential
    from .hodge.operators import exterior_derivative as exterior_derivative
    from .hodge.operators import hodge_laplacian as hodge_laplacian
    from .io.meshdata import MeshData as MeshData
    from .io.probes import Probe as Probe
    from .io.probes import sample_slice as sample_slice
    from .io.reading import read_mesh as read_mesh
    from .io.vtu import TimeSeries as TimeSeries
    from .io.vtu import write_vtu as write_vtu
    from .mass.coefficients import material as material
    from .mass.inverse import assemble_inverse_mass as assemble_inverse_mass
    from .mass.inverse import inverse_mass_operator as inverse_mass_operator
    from .mass.primal import assemble_mass as assemble_mass
    from .mass.projection import project as project
    from .maxwell.modes import cavity_modes as cavity_modes
    from .maxwell.solver import MaxwellSolver as MaxwellSolver
    from .poisson.boundaries import Floating as Floating
    from .poisson.boundaries import Flux as Flux
    from .poisson.boundaries import Potential as Potential
    from .poisson.problem import PoissonProblem as PoissonProblem
    from .poisson.problem import PoissonSolution as PoissonSolution

# Modules load on first use, so that `sparseinv --help` waits for neither DOLFINx nor Numba.
_MODULES = {
    "grid.dual": ["DualGrid"],
    "hodge.decomposition": ["HodgeDecomposition", "harmonic_basis", "hodge_decomposition"],
    "hodge.operators": ["codifferential", "exterior_derivative", "hodge_laplacian"],
    "io.meshdata": ["MeshData"],
    "io.probes": ["Probe", "sample_slice"],
    "io.reading": ["read_mesh"],
    "io.vtu": ["TimeSeries", "write_vtu"],
    "mass.coefficients": ["material"],
    "mass.inverse": ["assemble_inverse_mass", "inverse_mass_operator"],
    "mass.primal": ["assemble_mass"],
    "mass.projection": ["project"],
    "maxwell.modes": ["cavity_modes"],
    "maxwell.solver": ["MaxwellSolver"],
    "poisson.boundaries": ["Floating", "Flux", "Potential"],
    "poisson.problem": ["PoissonProblem", "PoissonSolution"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = sorted(_HOMES)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        try:
            importlib.import_module("dolfinx.fem.petsc")
        except ImportError as error:
            raise ImportError(_NO_DOLFINX) from error
        globals()[name] = getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
        return globals()[name]
