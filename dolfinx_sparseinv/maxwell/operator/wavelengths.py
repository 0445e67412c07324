"""How the mesh compares with the waves in it."""

import numpy as np

from ..._collective import global_sum, warn
from ..._types import Array
from ...grid.local import LocalGrid
from .base import MaxwellOperator

#: By degree, the cells in a wavelength below which results are rough, and meaningless.
_CELLS_PER_WAVELENGTH = {1: (8.0, 3.0), 2: (3.0, 1.5)}


def slowness(operator: MaxwellOperator) -> Array:
    """Return about one over the speed of light in each cell."""
    epsilon, nu = (
        np.einsum("cqii->cq", each) for each in (operator.permittivity, operator.reluctivity)
    )
    return np.sqrt((epsilon / nu).max(axis=1))


def cell_sizes(grid: LocalGrid) -> Array:
    """Return the size that Gmsh would be given to make cells of about each one's volume."""
    return (grid.volumes * {2: 4 / 3**0.5, 3: 4.7}[grid.cell.dim]) ** (1 / grid.cell.dim)


def greatest_slowness(operator: MaxwellOperator) -> float:
    """Return that of any cell on any rank."""
    return float(operator.grid.comm.allreduce(slowness(operator).max(initial=0), op=max))


def crossing_time(operator: MaxwellOperator) -> float:
    """Return the time that the slowest wave takes along the diagonal of the mesh's box."""
    return float(greatest_slowness(operator) * np.linalg.norm(np.subtract(*operator.grid.bounds())))


def _cell_delay(operator: MaxwellOperator) -> float:
    """Return the time in which a wave crosses a cell, as a mean that leans to the slowest."""
    grid, owned = operator.grid, slice(operator.grid.num_cells)
    volumes, delays = grid.volumes[owned], (cell_sizes(grid) * slowness(operator))[owned]
    sums = global_sum(grid.comm, np.array([volumes.sum(), volumes @ delays**4]))
    return float((sums[1] / sums[0]) ** 0.25)


def resolved_frequency(operator: MaxwellOperator) -> float:
    """Return the highest frequency that the mesh carries well."""
    return 1 / (_CELLS_PER_WAVELENGTH[operator.degree][0] * _cell_delay(operator))


def check_frequency(operator: MaxwellOperator, frequency: float) -> None:
    """Refuse a frequency that the mesh cannot carry, and warn of one that it carries badly."""
    count = 1 / (_cell_delay(operator) * frequency)
    rough, meaningless = _CELLS_PER_WAVELENGTH[operator.degree]
    message = (
        f"at the frequency {frequency:g} the mesh has about {count:.2g} cells in a wavelength, and "
        f"degree {operator.degree} needs {rough:g}: refine it, or check its units"
    )
    if count < meaningless:
        raise ValueError(message)
    if count < rough:
        warn(message)
