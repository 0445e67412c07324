"""The whole model on the span of a few modes, which adds the weak losses to their frequencies."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._collective import global_sum, sum_by
from ..._types import Array
from ...linalg import dense
from ...mass import products
from ...mass.block_sum import BlockSum
from ..boundaries.metal import Metal, skin_of, warn_if_poor
from ..model.footprint import one_side
from ..model.model import Model
from ..stepping.auxiliary_current import Admittance, Load
from .damped_system import DampedSystem
from .harmonic import each_part

#: Couplings below this part of an eigenvalue are rounding, and must not mix two equal modes.
_ROUNDING = 1e-10

_NEWTON_STEPS = 5


class Projection(NamedTuple):
    """One term ``factor(p) A`` of ``T(p)``, between some vectors ``x``.

    Attributes:
        name: Of its part; empty for the lossless materials.
        factor: The function of p.
        symmetric: ``x^T A x``, which gives a frequency with the square of the vector's error.
        hermitian: ``x^H A x``, which gives energies and losses.
    """

    name: str
    factor: Callable[[complex], complex]
    symmetric: Array
    hermitian: Array


def _wall_currents(model: Model, system: DampedSystem, p: Array, vectors: Array) -> Array:
    """Return the surface current of each mode on all conductors, in their block dofs.

    It is what the mode leaves over of Ampere's law there, which is far more accurate than its H.
    """
    operator, space, walls = model.operator, system.space, model.regions.conductors
    layout, values = operator.blocks.layout, space.everywhere(vectors)
    forces, p = space.forces(vectors).astype(complex), p.repeat(space.fields)
    is_near = layout.any_in_block(np.flatnonzero(operator.fixed))[layout.block_of_dof]
    cells = np.flatnonzero(np.append(is_near, False)[operator.dofs_at_points()].any(axis=(1, 2)))
    points = operator.volume_points(cells)
    loads = [Load(points, points.read(operator.permittivity), Admittance(capacitance=1.0))]
    if operator.conductivity is not None:
        loads.append(Load(points, points.read(operator.conductivity), Admittance(1.0)))
    for points, tensors, admittance in loads + [load for _, load in system.loads]:
        masses = points.masses(tensors)
        for force, value, factor in zip(forces, values, p * admittance.at(p), strict=True):
            currents = np.einsum("pij,pj->pi", masses, value[points.dofs])
            force += factor * sum_by(points.dofs, currents, len(force))

    points = operator.surface_points(one_side(model.grid, walls))
    storage = layout.dense_storage(chosen := layout.any_in_block(points.dofs[:, 0]))
    layout.add_shares(storage, points.dofs, points.masses(np.eye(3)))
    is_off = ~np.isin(np.arange(layout.size), points.dofs)
    dense.invert(layout.offsets, is_off, 0.0, chosen, *storage)
    inverse = BlockSum(layout, np.zeros((layout.size, products.WIDTH)), storage)
    return each_part(inverse.apply, forces)


def projections(model: Model, system: DampedSystem, p: Array, vectors: Array) -> list[Projection]:
    """Return all terms between some modes of the system: K, then M, then the others. Collective."""
    operator, space, found = model.operator, system.space, []

    def add(name: str, factor: Callable[[complex], complex], left: Array, right: Array) -> None:
        sums = global_sum(space.comm, np.array([left @ right.T, left.conj() @ right.T]))
        found.append(Projection(name, factor, *sums))

    e = space.unknowns(vectors)
    add("", lambda p: 1, e, space.stiffness_times(e))
    add("", lambda p: p**2, vectors, space.mass_times(vectors))
    for name, admittance, matrix in system.currents:
        add(name, partial(lambda y, p: p * y.at(p), admittance), vectors, matrix.times(vectors))
    if system.layer:
        add(system.layer_name, lambda p: 1, vectors, system.layer.stiffness.times(vectors))
        add(system.layer_name, lambda p: p**2, vectors, system.layer.mass.times(vectors))
    for number, (name, _) in enumerate(system.modes):
        voltages = global_sum(space.comm, vectors @ system.shapes[number])
        factor = partial(lambda k, p: p * system.modal_admittances(p)[k], number)
        found.append(
            Projection(name, factor, *(np.outer(v, voltages) for v in (voltages, voltages.conj())))
        )

    currents = None
    for name, part in model.parts.items():
        footprint = model.regions.footprints[name]
        if name in system.tangents and not system.with_tangents:
            fluxes = space.volume_mass_times(system.tangents[name] * operator.permittivity, vectors)
            add(name, lambda p: -1j * p**2, vectors, fluxes)
        if isinstance(part, Metal):
            assert footprint.metal is not None
            currents = _wall_currents(model, system, p, vectors) if currents is None else currents
            skin = skin_of(part, operator, footprint.metal & ~model.regions.layer[:, None], name)
            warn_if_poor(operator, skin, np.abs(p).max() / (2 * np.pi), name)
            points, weights = skin.points, skin.points.measures / skin.tensors[:, 0, 0]
            weights = weights * operator.counted[points.dofs[:, 0]]
            J = np.einsum(
                "mpd,pdi,p->mpi", currents[:, points.dofs], points.basis, np.sqrt(weights)
            )
            J = J.reshape(len(p), -1)
            add(name, lambda p: -(p**-0.5), J, J)
    return found


def _corrections(terms: list[Projection], p: complex) -> tuple[Array, Array]:
    """Return the eigenvalues near ``p``, with ``T`` taken as linear in ``p^2``; and the vectors."""
    step = 1e-5
    value, above, below = (
        sum(term.factor(p * np.sqrt(1 + offset)) * term.symmetric for term in terms)
        for offset in (0, step, -step)
    )
    matrix = np.linalg.solve((below - above) / (2 * step), value)
    is_rounding = (np.abs(matrix) < _ROUNDING) & ~np.eye(len(matrix), dtype=bool)
    changes, mixtures = np.linalg.eig(np.where(is_rounding, 0, matrix))
    return p * np.sqrt(1 + changes), mixtures


def corrected(terms: list[Projection], p: complex) -> tuple[Array, Array]:
    """Return the modes of the terms between vectors whose frequencies are all near ``p``.

    Returns:
        Each one's ``p``, and rows that mix the vectors into them.
    """
    estimates, mixtures = _corrections(terms, p)
    for index, estimate in enumerate(estimates):
        for _ in range(_NEWTON_STEPS):
            found, vectors = _corrections(terms, estimate)
            # By the vector and not the value, lest two close modes end as one.
            estimate = found[np.abs(np.linalg.solve(mixtures, vectors)[index]).argmax()]
        estimates[index] = estimate
    return estimates, mixtures.T
