"""The frequencies, Q and energies of a structure with losses."""

from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from ..._collective import collective, global_sum, positive_number, warn, whole_number
from ..._types import Array
from ...elements.public import checked_degree
from ...grid.plane import simplex_of
from ...linalg.matrices import PETScStack
from ..arguments import named_parts
from ..boundaries.mode_patterns import groups_of
from ..boundaries.periodic import cells_of
from ..media.loss_tangent import LossTangent
from ..model.footprint import Regions
from ..model.model import Model
from ..operator import operator_class
from ..operator.cfl import cfl_limit
from ..operator.wavelengths import check_frequency
from ..stepping.time_step import TimeStep
from .bands import lowest_bands
from .bloch import BlochDofs, checked_wavevector
from .damped_system import DampedSystem
from .harmonic import FreeDofs
from .modes import lossless_modes
from .perturbation import corrected, projections
from .resonance_results import HIGHEST_Q, Mode, Resonances, cell_energies
from .shift_invert import Window, damped_modes, is_quicker_factorised

#: The options of `MaxwellSolver` that count, with their defaults; and those that do not.
_DEFAULTS: dict[str, Any] = {"permittivity": 1.0, "permeability": 1.0, "conductivity": None}
_DEFAULTS |= {"degree": 2, "method": "hybrid", "edge_correction": True, "polarization": "in-plane"}
_DEFAULTS |= dict.fromkeys(["boundaries", "pec", "absorbing", "media", "dispersion", "layer"])
_IGNORED = ("sources", "current", "incident", "dt", "local_steps", "time")

#: Modes whose frequencies differ by less than this part may be mixed by a weak loss.
_CLOSE = 0.02

#: The error of Q from which loss tangents are no perturbation; and the least ratio of the lowest
#: frequency to the highest for which one factorisation then serves.
_MIXING, _WIDEST = 0.005, 0.1

#: A metal's Q below which its perturbation is over 5 % off.
_LOW_Q = 35

#: What is worth a warning: the error of Q, and a mode's shift by the wave ports over its decay.
_ROUGH_Q, _DETUNED = 0.05, 0.15


def _model(mesh: Mesh, near: float | None, options: dict[str, Any]) -> Model:
    """Return the model in which metals conduct perfectly, and loss tangents have no band."""
    simplex_of(mesh)
    with collective(mesh.comm):
        if unknown := options.keys() - {*_DEFAULTS, *_IGNORED}:
            raise TypeError(f"resonances has no option {min(unknown)!r}")
        options = _DEFAULTS | options | dict.fromkeys(_IGNORED)
        kind = operator_class(mesh, checked_degree(options["degree"]), options["polarization"])
    parts = {
        name: LossTangent(part.cells, part.tangent) if isinstance(part, LossTangent) else part
        for name, part in named_parts(mesh.comm, options, has_clock=False)[0].items()
    }
    grid = cells_of(mesh, parts, kind.degree)
    regions = Regions(grid, {name: part.footprint(grid, name) for name, part in parts.items()})
    operator = kind(
        grid,
        options["permittivity"],
        options["permeability"],
        options["method"],
        regions.conductors,
        regions.layer,
        regions.surroundings() if options["edge_correction"] else None,
        options["conductivity"],
    )
    limit = cfl_limit(operator, tolerance=1e-2)
    band = None if near is None else (near, near)
    return Model(operator, parts, regions, TimeStep(limit, limit, limit, None), band)


def _perturbed(model: Model, system: DampedSystem, p: Array, vectors: Array) -> list[Mode]:
    """Return the modes of the whole model, from those without its weak losses."""
    space, order, modes = system.space, np.argsort(p.imag), []
    for group in (order[each] for each in groups_of(p.imag[order], _CLOSE)):
        span, middle = vectors[group], p[group]
        if system.is_lossless and np.iscomplexobj(span):  # then the real parts will do
            span = np.vstack([span.real, span.imag])
            _, mixtures = np.linalg.eigh(global_sum(space.comm, span @ space.mass_times(span).T))
            span, middle = mixtures[:, len(group) :].T @ span, np.full(len(group), middle.mean())
        terms = projections(model, system, middle, span)
        estimates, mixtures = corrected(terms, middle.mean())
        standing = mixtures @ span
        if isinstance(space, BlochDofs):
            chosen, span = space.along_k(estimates, standing)
            estimates, standing = estimates[chosen], standing[chosen]
            terms, mixtures = projections(model, system, estimates, span), np.eye(len(span))
        for found, mixture, both in zip(estimates, mixtures, standing, strict=True):
            mixture = mixture / np.sqrt((mixture.conj() @ terms[1].hermitian @ mixture).real)
            values = [(term, complex(mixture.conj() @ term.hermitian @ mixture)) for term in terms]
            modes.append(Mode(found, mixture @ span, both, values))
    return modes


def _nearest(modes: list[Mode], target: float, count: int) -> list[Mode]:
    """Return so many modes nearest an angular frequency, in the order of their frequencies."""
    nearest = sorted(modes, key=lambda mode: abs(mode.p - 1j * target))[:count]
    return sorted(nearest, key=lambda mode: mode.p.imag)


def _mixes_too_much(system: DampedSystem, modes: list[Mode], known: Array) -> bool:
    """Return whether the loss tangents couple a mode to others, beyond what a perturbation holds.

    The square of all its couplings is the variance of the tangent, weighted by its energy. They are
    taken to be with the nearest mode that was not perturbed with it, among the ``known`` or beyond.
    """
    if not system.tangents:
        return False
    space, tangents = system.space, np.sum(list(system.tangents.values()), axis=0).ravel()
    shares = cell_energies(space, np.array([m.vector for m in modes]))
    mean, square = global_sum(space.comm, np.array([shares @ tangents, shares @ tangents**2]))
    omega, reach = np.array([m.p.imag for m in modes]), np.abs(known.imag - system.target).max()
    gaps = np.abs(known.imag / omega[:, None] - 1)
    gaps = np.where(gaps > _CLOSE / 2, gaps, 0.5).min(axis=1).clip(max=0.5)
    gaps = np.minimum(gaps, (reach - np.abs(omega - system.target)).clip(min=0) / omega + 1e-3)
    # The others' loss may exceed its own, by about the mean square over the squared mean.
    return bool(((square - mean**2) * square > _MIXING * (2 * gaps * mean) ** 2).any())


def _windows(omega: Array, low: float = 0.0, high: float = np.inf) -> list[tuple[Window, int]]:
    """Part ascending frequencies at their widest gaps, until one search can serve each part."""
    if omega[0] > _WIDEST * omega[-1]:
        return [(Window((omega[0] + omega[-1]) / 2, low, high), len(omega))]
    cut = np.diff(np.log(omega)).argmax() + 1
    between = np.sqrt(omega[cut - 1] * omega[cut])
    return _windows(omega[:cut], low, between) + _windows(omega[cut:], between, high)


def _warn_of_doubts(model: Model, system: DampedSystem, modes: list[Mode]) -> None:
    """Point out modes that the mesh, the layer or a wave port does not give well."""
    p, vectors = np.array([m.p for m in modes]), np.array([m.standing for m in modes])
    if system.is_open:
        check_frequency(model.operator, p.imag.max() / (2 * np.pi))
    decays = np.maximum(-p.real, p.imag / HIGHEST_Q)
    errors = system.layer_sensitivities(vectors, p) * np.abs(p) / decays
    if errors.max() > _ROUGH_Q:
        size = f"{errors.max():.0%}"
        if errors.max() > 0.5:
            size = "its own size, as that of a bound mode whose tail reaches the layer is"
        warn(
            f"the Q of mode {errors.argmax() + 1} depends on {system.layer_name}, and is uncertain "
            f"by about {size}; make the layer deeper, or move it further out"
        )
    travels = p.imag[:, None] > [2 * np.pi * mode.cutoff for _, mode in system.modes]
    errors = (system.detunings(vectors, p) * travels).sum(axis=1) / decays.clip(1e-8 * p.imag)
    if errors.max() > _DETUNED:
        warn(
            f"the Q of mode {errors.argmax() + 1} is rough, since the wave ports are matched only "
            f"at near; it is best with near at {p.imag[errors.argmax()] / (2 * np.pi):.4g}"
        )


def resonances(
    mesh: Mesh, count: int, near: float | None = None, wavevector: Any = None, **options: Any
) -> Resonances:
    """Find the resonances of a structure, with their Q and where their energy is.

    Metals and weak loss tangents are added to the modes afterwards, so with only those nothing is
    factorised on a large mesh. Any other boundary or medium, or a wavevector, takes one sparse
    factorisation. Static and overdamped fields are left out, and so are the modes of an absorbing
    layer itself.

    Args:
        mesh: Of tetrahedra, or of triangles in a plane.
        count: How many modes; a repeated frequency counts as often as it occurs.
        near: A frequency in cycles per unit time, to get the modes closest to it instead of the
            lowest. An `AbsorbingLayer` and a `WavePort` need it.
        wavevector: Of a Bloch wave, in radians per unit length. Along a `Periodic` translation T
            the field gains the factor ``exp(-i k . T)``, and so travels along k.
        options: As for `MaxwellSolver`, but with ``degree=2`` by default. Ports count as their
            loads. Sources and the time step play no part.

    Returns:
        The frequencies in cycles per unit time, the Q, and the fields.

    Example:
        >>> walls = si.Impedance(bar.facets("boundary"), resistance=1e-3)
        >>> found = si.resonances(bar.mesh, 1, boundaries=[walls])
        >>> print(f"{found.frequencies[0]:.2f} with a Q of {found.Q[0].round(-2):.0f}")
        0.71 with a Q of 700
    """
    count = whole_number("count", count, 1)
    target = 0.0 if near is None else 2 * np.pi * (near := positive_number("near", near))
    model = _model(mesh, near, options)
    operator, regions, k = model.operator, model.regions, checked_wavevector(model.grid, wavevector)
    # A weak loss may mix the last mode with the next ones.
    is_perturbed = any(
        f.metal is not None or f.lossy is not None for f in regions.footprints.values()
    )
    spare = 2 * (is_perturbed and operator.halo.size_global > 50 * count)
    with PETScStack() as keep:
        space = FreeDofs(operator, keep) if k is None else BlochDofs(operator, k, keep)
        system = DampedSystem(model, space, target)
        if system.is_empty and k is None and not is_quicker_factorised(model):
            angular, fields = lossless_modes(operator, count + spare, target)
            p, vectors = 1j * angular, np.array([operator.apply_mass(e)[1] for e in fields.T])
            vectors = vectors[:, space.dofs]
        elif system.is_empty and k is not None and not target:
            p, vectors = lowest_bands(model, system, count, spare)
        else:
            p, vectors = damped_modes(model, system, count, spare, Window(target))
        modes = _nearest(_perturbed(model, system, p, vectors), target, count)
        if _mixes_too_much(system, modes, p):
            system = DampedSystem(model, space, target, with_tangents=True)
            windows, modes = _windows(np.array([mode.p.imag for mode in modes])), []
            for window, size in windows:
                modes += _perturbed(model, system, *damped_modes(model, system, size, 0, window))
            modes = _nearest(modes, target, count)
        _warn_of_doubts(model, system, modes)
        found = Resonances(system, modes)
    for name, footprint in regions.footprints.items():
        least = np.min(found.partial_Q.get(name, np.inf))
        if footprint.metal is not None and least < _LOW_Q:
            warn(f"{name} alone gives a Q of {least:.3g}, which is too low to be accurate")
    return found
