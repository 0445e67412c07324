"""How the mesh compares with the waves in it."""

import numpy as np

from .._collective import global_sum, warn
from .._types import Array
from ..grid.local import LocalGrid
from .schemes.protocol import Cavity

#: By degree, the cells in a wavelength below which results are rough, and meaningless.
_CELLS_PER_WAVELENGTH = {1: (8.0, 3.0), 2: (3.0, 1.5)}


def slowness(cavity: Cavity) -> Array:
    """About one over the speed of light in each cell."""
    epsilon, nu = (
        np.einsum("cqii->cq", each) for each in (cavity.permittivity, cavity.reluctivity)
    )
    return np.sqrt((epsilon / nu).max(axis=1))


def cell_sizes(grid: LocalGrid) -> Array:
    """The size that Gmsh would be given to make cells of about each one's volume."""
    return (grid.volumes * {2: 4 / 3**0.5, 3: 4.7}[grid.cell.dim]) ** (1 / grid.cell.dim)


def crossing_time(cavity: Cavity) -> float:
    """That of the slowest wave along the diagonal of the mesh's box."""
    slowest = cavity.grid.comm.allreduce(slowness(cavity).max(initial=0), op=max)
    return float(slowest * np.linalg.norm(np.subtract(*cavity.grid.bounds())))


def _cell_delay(cavity: Cavity) -> float:
    """The time in which a wave crosses a cell, as a mean that leans to the slowest."""
    grid, owned = cavity.grid, slice(cavity.grid.num_cells)
    volumes, delays = grid.volumes[owned], (cell_sizes(grid) * slowness(cavity))[owned]
    sums = global_sum(grid.comm, np.array([volumes.sum(), volumes @ delays**4]))
    return float((sums[1] / sums[0]) ** 0.25)


def resolved_frequency(cavity: Cavity) -> float:
    """The highest that the mesh carries well."""
    return 1 / (_CELLS_PER_WAVELENGTH[cavity.degree][0] * _cell_delay(cavity))


def check_frequency(cavity: Cavity, frequency: float) -> None:
    """Refuse one that the mesh cannot carry, and warn of one that it carries badly."""
    count = 1 / (_cell_delay(cavity) * frequency)
    rough, meaningless = _CELLS_PER_WAVELENGTH[cavity.degree]
    message = (
        f"at the frequency {frequency:g} the mesh has about {count:.2g} cells in a wavelength, and "
        f"degree {cavity.degree} needs {rough:g}: refine it, or check its units"
    )
    if count < meaningless:
        raise ValueError(message)
    if count < rough:
        warn(message)
