"""What an absorber is matched to: one real permittivity, in a medium that may have many."""

import numpy as np

from ..._collective import warn
from ..._types import Array
from ...mass.coefficients import inverses
from ..operator import MaxwellOperator
from ..operator.points import Points
from ..operator.wavelengths import resolved_frequency, slowness
from ..stepping.auxiliary_current import Admittance, Load
from .model import Model

#: The amplitude of an echo at normal incidence that is worth a warning.
_LOUD = 0.05


def _mean(tensors: Array) -> Array:
    """Return one number for each cell, from tensors of the shape (cells, points, 3, 3)."""
    return np.einsum("cqii->c", tensors) / (3 * tensors.shape[1])


def sample_frequencies(model: Model) -> Array:
    """Return nine frequencies across the sources' band, or else across those of the mesh."""
    low, high = model.band or np.array([0.1, 1]) * resolved_frequency(model.operator)
    return np.linspace(max(low, high / 100), high, 9)


def relative_permittivities(
    model: Model, marks: Array, frequencies: Array, *, conducting: bool = False
) -> Array:
    """Return the marked cells' permittivities with their poles over those without, (cells, f).

    With ``conducting``, the conductivity counts too.
    """
    own = _mean(model.operator.permittivity[marks])
    relative = np.ones((len(own), len(frequencies)), dtype=complex)
    for name, footprint in model.regions.footprints.items():
        if footprint.medium is not None:
            cells, p = footprint.medium[marks], 2j * np.pi * frequencies
            relative[cells] += model.parts[name].susceptibility(own[cells], p, name)
    if conducting and model.conductivity is not None:
        relative += np.outer(_mean(model.conductivity[marks]) / own, 1 / (2j * np.pi * frequencies))
    return relative


def _matched_index(relative: Array) -> Array:
    """Return the real refractive index at the band's middle, from `relative_permittivities`."""
    middle = relative[:, relative.shape[1] // 2]
    # A medium in which no wave travels, like a plasma below its frequency, has nothing to match.
    return np.where(middle.real > 0, np.sqrt(middle).real, 1)


def matched_scales(model: Model, marks: Array) -> Array:
    """Return a factor on each cell's permittivity: the marked ones' poles at the band's middle."""
    scales = np.ones(len(marks))
    scales[marks] = (
        _matched_index(relative_permittivities(model, marks, sample_frequencies(model))) ** 2
    )
    return scales


def matched_permittivity(model: Model, marks: Array) -> Array:
    """Return all cells' permittivities, times their `matched_scales`."""
    return model.operator.permittivity * matched_scales(model, marks)[:, None, None, None]


def warn_of_echoes(model: Model, marks: Array) -> None:
    """Warn if an absorbing boundary at the marked cells reflects much of a wave head on."""
    grid, frequencies = model.grid, sample_frequencies(model)
    matched, omega = np.sqrt(matched_scales(model, marks)[marks, None]), 2 * np.pi * frequencies
    indices = np.sqrt(relative_permittivities(model, marks, frequencies, conducting=True))
    # From the middle of the mesh, there and back.
    delays = slowness(model.operator)[marks, None] * np.ptp(grid.bounds(), axis=0).max()
    echoes = np.abs((indices - matched) / (indices + matched))
    echoes = (echoes * np.exp(-omega * np.abs(indices.imag) * delays)).max(axis=1)
    if where := grid.first_cell(np.flatnonzero(marks)[echoes > _LOUD]):
        loudest = grid.comm.allreduce(echoes.max(initial=0), op=max)
        warn(
            f"the absorbing wall is matched to one real permittivity, but the medium at {where} is "
            f"lossy or dispersive: between the frequencies {frequencies[0]:.3g} and "
            f"{frequencies[-1]:.3g} about {loudest:.0%} of a wave returns. A passive "
            "AbsorbingLayer reflects less"
        )


def _geometric_mean(a: Array, b: Array) -> Array:
    """Return that of symmetric positive definite matrices, of the shape (points, 2, 2)."""
    root_a, root_b = (np.sqrt(np.linalg.det(m))[:, None, None] for m in (a, b))
    mixed = a / root_a + b / root_b
    return mixed * np.sqrt(root_a * root_b / np.linalg.det(mixed)[:, None, None])


def wave_admittance(
    operator: MaxwellOperator, marks: Array, permittivity: Array
) -> tuple[Points, Array]:
    """Return the points of marked facets, and the 3x3 admittances that absorb a wave head on.

    That is ``sqrt(eps / mu)``, or for tensors the geometric mean of their tangential parts.
    """
    points = operator.surface_points(marks)
    longest = np.linalg.norm(points.basis, axis=2).argmax(axis=1)
    first = points.basis[np.arange(len(longest)), longest]
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    tangents = np.stack([first, np.cross(points.normals, first)], axis=1)
    turned = tangents[:, ::-1] * np.array([[1.0], [-1.0]])
    compliance = inverses(points.read(operator.correction.electric.of_tensors(permittivity)))
    reluctivity = operator.correction.magnetic.of_tensors(operator.reluctivity)
    electric = np.linalg.inv(tangents @ compliance @ tangents.swapaxes(1, 2))
    magnetic = turned @ points.read(reluctivity) @ turned.swapaxes(1, 2)
    return points, tangents.swapaxes(1, 2) @ _geometric_mean(electric, magnetic) @ tangents


def far_side_load(model: Model) -> Load:
    """Return the first-order absorbing condition that ends the absorbing layer."""
    regions, permittivity = model.regions, matched_permittivity(model, model.regions.layer)
    end = wave_admittance(model.operator, regions.far_side & regions.unnamed, permittivity)
    return Load(*end, Admittance(1.0))
