"""The quasi-static parameters of a transmission line, with guaranteed bounds."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from .._collective import global_any, positive_number, warn
from .._constants import EPSILON_0, MU_0
from .._types import Array, Field
from ..grid.facets import is_tagged
from ..grid.local import LocalGrid
from ..grid.plane import simplex_of
from ..grid.spaces import cell_function
from ..mass.coefficients import point_tensors, scalar_part
from ..mass.sampling import is_sampled
from .accuracy.bounds import Bounds
from .accuracy.refinement import ToleranceError
from .model.boundaries import Potential
from .problem import PoissonProblem

#: A smaller material has the vacuum's value as a factor.
_SMALLEST = 1e-2


@dataclasses.dataclass(frozen=True)
class TransmissionLine:
    """What `transmission_line` finds, in SI units: numbers for one signal, or else matrices.

    Attributes:
        impedance: The characteristic one, which turns a travelling wave's currents into voltages.
        impedance_bounds: The ``lower`` and the ``upper`` bound of its exact value.
        effective_permittivity: The square of the speed of light over the wave's. Several signals
            have one for each mode, the slowest first.
        inductance: In H/m.
        capacitance: In F/m; Maxwell's matrix.
        gap: That of the bounds over the lower one; for entry (i, j) over the root of the two
            diagonal entries.

    Example:
        >>> plates = (lambda x: x[1] > 1 - 1e-9), (lambda x: x[1] < 1e-9)
        >>> line = si.transmission_line(square, *plates, permittivity=4.0)
        >>> print(f"{line.effective_permittivity:.3f}, {line.inductance:.3e} H/m")
        4.000, 1.257e-06 H/m
    """

    impedance: Any
    impedance_bounds: Bounds
    effective_permittivity: Any
    inductance: Any
    capacitance: Any
    gap: float


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T


def _impedance(capacitance: Array, reluctance: Array) -> Array:
    """Return the geometric mean of two matrices' inverses, which falls if either matrix grows."""
    root = _power(reluctance, -0.5)
    return root @ _power(root @ capacitance @ root, -0.5) @ root


def _impedance_bounds(electric: Array, magnetic: Array) -> tuple[Array, Array]:
    """Return bounds on each entry, from those of the two matrices, of the shape (2, n, n)."""

    def ordered(bounds: Array) -> tuple[Array, Array]:
        """Return two matrices between which it lies as a quadratic form, by Gershgorin's bound."""
        roots, middle = np.sqrt(np.diag(bounds[1])), bounds.mean(axis=0)
        slack = np.diag((bounds[1] - middle) @ (1 / roots) * roots)
        return middle - slack, middle + slack

    (c_low, c_high), (r_low, r_high) = ordered(electric), ordered(magnetic)
    if min(np.linalg.eigvalsh(each)[0] for each in (c_low, r_low)) <= 0:
        return np.zeros(c_low.shape), np.full(c_low.shape, np.inf)
    low, high = _impedance(c_high, r_high), _impedance(c_low, r_low)
    widths = np.sqrt(np.diag(high - low).clip(min=0))
    middle, half = (low + high) / 2, np.outer(widths, widths) / 2
    return middle - half, middle + half


def _line_of(electric: Array, magnetic: Array) -> TransmissionLine:
    """Return the line of some bounds on its capacitance and on the inverse of its inductance."""
    lower, upper = _impedance_bounds(electric, magnetic)
    capacitance, reluctance = electric.mean(axis=0), magnetic.mean(axis=0)
    root, sizes = _power(reluctance, -0.5), np.sqrt(np.diag(lower)).clip(min=1e-100)
    effective = np.linalg.eigvalsh(root @ capacitance @ root)[::-1] / (EPSILON_0 * MU_0)
    found = _impedance(capacitance, reluctance), lower, upper, effective, root @ root, capacitance
    values: list[Any] = [each.item() if each.size == 1 else each for each in found]
    impedance, low, high, permittivity, L, C = values
    gap = float(((upper - lower) / np.outer(sizes, sizes)).max())
    return TransmissionLine(impedance, Bounds(low, high), permittivity, L, C, gap)


def _conductors(signals: Any, ground: Any) -> dict[Any, Potential]:
    """Return the ground and then the signals, by the names that messages use."""
    is_list = isinstance(signals, list | tuple) and not is_tagged(signals)
    if is_list and any(callable(each) or is_tagged(each) or np.ndim(each) for each in signals):
        signals = dict(enumerate(signals, start=1))
    named = signals if isinstance(signals, Mapping) else {1: signals}
    if not named:
        raise ValueError("signals is empty")
    return {"ground": Potential(ground)} | {f"signal {k}": Potential(x) for k, x in named.items()}


def bounded_line(
    mesh: Mesh,
    signals: Any,
    ground: Any,
    permittivity: Field,
    permeability: Field,
    tolerance: float,
    **refining: Any,
) -> tuple[TransmissionLine, str]:
    """Return the best `transmission_line` that can be had, and why it misses the tolerance."""
    if simplex_of(mesh).dim != 2:
        raise ValueError("a line is given by its cross-section, which is a mesh of triangles")
    tolerance, grid = positive_number("tolerance", tolerance), LocalGrid(mesh, curved=True)
    epsilon = point_tensors(grid, permittivity, grid.cell.centroid, "the permittivity")
    mu = point_tensors(grid, permeability, grid.cell.centroid, "the permeability")
    mu = scalar_part(grid, mu, "the permeability").reshape(-1)
    for name, sizes in (("permittivity", epsilon.max(axis=(1, 2, 3))), ("permeability", mu)):
        if global_any(grid.comm, sizes < _SMALLEST):
            raise ValueError(f"the {name} of a line is the relative one; leave the vacuum's out")
    if is_sampled(permeability):
        warn("the permeability is known only at the cells' centres, and the bounds are for those")
    # Where all waves have one speed, the magnetic problem is the electric one.
    across = np.eye(3) - np.outer(grid.plane.normal, grid.plane.normal)
    squares = across @ epsilon[:, 0] @ across * mu[:, None, None]
    square = grid.comm.allreduce(np.einsum("cii->c", squares).max(initial=0), op=max) / 2
    differs = np.abs(squares - square * across) > 1e-14 * square
    coefficients = [permittivity]
    if global_any(grid.comm, differs) or is_sampled(permittivity):
        coefficients.append(cell_function(grid, np.ones(grid.num_cells) / mu, "reluctivity"))

    conductors, aim = _conductors(signals, ground), tolerance
    while True:
        bounds, shortfall = [], ""
        for coefficient in coefficients:
            with PoissonProblem(mesh, coefficient, conductors, degree=2) as problem:
                try:
                    found = problem.refine_until(aim, list(conductors)[1:], **refining)
                except ToleranceError as error:
                    found, shortfall = error.result, str(error).partition(" apart, and ")[2]
            found.problem.destroy()
            bounds.append(np.array([found.lower, found.upper]))
        if np.diag(bounds[0][1]).min() <= 0:
            raise ValueError("no dielectric joins a signal to the ground or to another signal")
        magnetic = bounds[1] if len(bounds) > 1 else bounds[0] / square
        line = _line_of(EPSILON_0 * bounds[0], magnetic / MU_0)
        if line.gap <= tolerance:
            return line, ""
        if shortfall:
            gap = f"the bounds are {line.gap:.2e} apart"
            return line, f"the tolerance {tolerance:g} was not met: {gap}, and {shortfall}"
        aim *= max(0.7 * tolerance / line.gap, 0.01)  # coupled lines magnify the gaps


def transmission_line(
    mesh: Mesh,
    signals: Any,
    ground: Any,
    permittivity: Field = 1.0,
    permeability: Field = 1.0,
    *,
    tolerance: float = 1e-4,
    max_cells: int | None = None,
    progress: bool | None = None,
) -> TransmissionLine:
    """Find a line's impedance with guaranteed bounds, and its inductance and capacitance.

    The mesh is refined until the bounds meet the tolerance. They hold for perfect conductors and
    the geometry of the mesh, at frequencies where the cross-section is small beside a wavelength.
    The rest of the boundary is a magnetic wall. The unit of length does not matter.

    Args:
        mesh: The cross-section, in triangles.
        signals: The facets of a conductor, on the boundary or inside: indices, a pair
            ``(MeshTags, value)``, or a marker. Several are a list or a dictionary of those.
        ground: The facets of all conductors through which the current returns.
        permittivity: The *relative* one, constant in each cell; it may be a tensor.
        permeability: The *relative* one, a scalar.
        tolerance: Of the gap between the impedance's bounds, over the lower one.
        max_cells: As in `PoissonProblem.refine_until`.
        progress: As in `PoissonProblem.refine_until`.

    Returns:
        The line's parameters, in SI units.

    Raises:
        RuntimeError: If the tolerance cannot be met.

    Example:
        >>> top, bottom = (lambda x: x[1] > 1 - 1e-9), (lambda x: x[1] < 1e-9)
        >>> line = si.transmission_line(square, top, bottom, tolerance=1e-6)
        >>> print([round(bound, 2) for bound in line.impedance_bounds])
        [376.73, 376.73]
    """
    materials = (permittivity, permeability)
    refining = {"max_cells": max_cells, "progress": progress}
    line, shortfall = bounded_line(mesh, signals, ground, *materials, tolerance, **refining)
    if shortfall:
        raise RuntimeError(shortfall)
    return line
