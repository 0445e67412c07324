"""The perfectly matched layer (PML) around a box.

The textbook layer multiplies the x component of both materials by ``s_y s_z / s_x``, with
``s = 1 + sigma / p`` and ``p = d/dt``. Its factor ``1 / s_x`` is active, and on simplices it feeds
the modes of the grid. So we take ``F / s_x`` instead. A guided mode at its cut-off sees just ``F``,
which must therefore be a passive permittivity. Ours is ``1 + sigma / (p + cutoff)``: above the
cutoff frequency it damps the modes of the grid, and below it is nearly constant.
`PMLProfile.excess` divides that constant out, so that resolved waves see the textbook layer.
"""

import numpy as np

from ..._collective import global_sum
from ..._simd import simd_batches
from ..._types import Array
from ...grid.keys import KeyedEntries
from ..model.matching import far_side_load
from ..model.model import Model
from ..operator.layouts import point_keys
from ..operator.points import Changes, Points
from ..stepping.auxiliary_current import AuxiliaryCurrent
from ..stepping.field import WaveField
from ..stepping.state import State
from ..stepping.term import AddedMass, Term
from .pml_checks import check_contents
from .pml_filters import FilterChains, rounded
from .pml_profile import PMLProfile

#: If less than this part of a field is left in the layer once it is set, the filters forget it.
_LEAST_LEFT = 0.47


def _diagonals(tensors: Array) -> Array:
    return np.einsum("...ii->...i", tensors)


def _by_cell(values: Array, count: int) -> Array:
    """Turn the shape (points, ...) into (cells, count, ...)."""
    return values.reshape(len(values) // count, count, *values.shape[1:])


def _factors(
    model: Model, profile: PMLProfile, points: Points, nodes: Array
) -> tuple[Array, Array, Array]:
    """Return the factor on each material's components, at points that are some of a cell's nodes.

    Returns:
        Minus its zeros and minus its poles, each of the shape (points, axes, sections); and the
        constant that it is divided by, shape (points, axes).
    """
    sigma, cutoff = profile.at(points.cells, nodes[points.numbers])
    excess = profile.excess(sigma, cutoff) if model.time_step.has_headroom else np.ones(sigma.shape)
    cutoff, nothing = np.broadcast_to(cutoff, sigma.shape), np.zeros(sigma.shape)
    zeros = np.stack(
        [nothing, cutoff + sigma, *(np.roll(sigma, k, axis=1) for k in (1, 2))], axis=2
    )
    poles = np.stack([sigma, cutoff, nothing, nothing], axis=2)
    is_seen = points.basis.any(axis=1)[..., None]  # in a plane, some components are not
    return np.where(is_seen, zeros, poles) + profile.shift, poles + profile.shift, excess


class _Stretching(Term):
    """The filters that turn E into D and B into H, in the cells of a PML."""

    is_body = False
    mass: AddedMass

    def __init__(self, model: Model, profile: PMLProfile, cells: Array) -> None:
        operator, dt = model.operator, model.dt
        self._cells, self.lowest_frequency = cells, profile.lowest_frequency

        self._points = points = operator.volume_points(cells, everywhere=True)
        is_here = points.dofs[:, 0] >= 0
        zeros, poles, excess = _factors(model, profile, points, operator.element.points)
        zeros[~is_here], count = poles[~is_here], len(operator.element.points)
        self._electric = FilterChains(_by_cell(zeros, count), _by_cell(poles, count), dt)
        epsilon, volumes = _diagonals(points.read(operator.permittivity)), points.measures[:, None]
        loss = np.zeros(epsilon.shape)
        if model.conductivity is not None:
            loss = dt * _diagonals(points.read(model.conductivity))
        plain = (epsilon + loss / 2) * volumes
        weights = np.stack([-plain / excess, -loss * volumes / excess, loss * volumes], axis=2)
        weights = rounded(weights[..., : 3 if loss.any() else 1] * is_here[:, None, None])
        self._weights = _by_cell(weights, count)
        added = (-weights[..., 0] * self._electric.gains.reshape(-1, 3) - plain) / volumes
        masses = points.masses(added[..., None] * np.eye(3))
        self.mass = AddedMass(points.dofs[is_here], masses[is_here])

        self._flux_points = points = operator.stiffness.flux_points(cells)
        zeros, poles, excess = _factors(model, profile, points, operator.material_points)
        count = len(operator.material_points)
        self._magnetic = FilterChains(_by_cell(poles, count), _by_cell(zeros, count), dt)
        weights = _diagonals(points.read(operator.reluctivity)) * points.measures[:, None] * excess
        self._flux_weights = _by_cell(rounded(weights[..., None]), count)

    def attach(self, field: WaveField, state: State) -> None:
        operator, points, fluxes = field.operator, self._points, self._flux_points
        self._field, self._indices = field, field.indices(self.mass.dofs)
        self._counted = operator.counted[self.mass.dofs[:, 0]]
        count, flux_count = len(operator.element.points), len(operator.material_points)

        # A point whose block is on another rank adds zero to any entry.
        indices = np.zeros(points.dofs.shape, dtype=np.uint32)
        indices[is_here := points.dofs[:, 0] >= 0] = self._indices
        table = simd_batches(_by_cell(indices, count)[self._electric.order])
        self._electric.bind(operator.element, table, _by_cell(points.basis, count), self._weights)
        table = field.filter_flux(
            fluxes.cells[::flux_count][self._magnetic.order], self._cells, self._magnetic.apply
        )
        basis = _by_cell(fluxes.basis, flux_count)
        self._magnetic.bind(operator.element, table, basis, self._flux_weights)
        del self._weights, self._flux_weights

        def electric() -> list[KeyedEntries]:
            keys = point_keys(operator, points.cells, operator.element.points[points.numbers])
            (counted := is_here.copy())[is_here] = self._counted
            return [self._electric.entries(_by_cell(keys, count), _by_cell(counted, count), 1.0)]

        def magnetic() -> list[KeyedEntries]:
            keys = point_keys(operator, fluxes.cells, operator.material_points[fluxes.numbers])
            keys, counted = (
                _by_cell(x, flux_count) for x in (keys, fluxes.cells < operator.grid.num_cells)
            )
            return [self._magnetic.entries(keys, counted, field.dt)]

        state.child("electric").add_distributed(self._electric, "states", electric)
        state.child("magnetic").add_distributed(self._magnetic, "states", magnetic)

    def act(self, t: float, e: Array) -> None:
        self._electric.apply(self._field.values, self._field.d)

    def _added_flux(self) -> Array:
        """Return the mass times E, shape (points, dim)."""
        return np.einsum("pij,pj->pi", self.mass.matrices, self._field.values[self._indices])

    def energy(self) -> float:
        e = self._field.values[self._indices]
        return -float(np.einsum("p,pi,pi", self._counted, self._added_flux(), e))

    def before_setting(self, e: tuple[Array, Array], b: tuple[Array, Array]) -> None:
        operator = self._field.operator
        unknowns = np.unique(operator.full_table[self._cells])
        unknowns = unknowns[unknowns < operator.halo.num_owned]
        cells = self._cells[self._cells < operator.grid.num_cells]
        for chains, (old, new), rows in ((self._electric, e, unknowns), (self._magnetic, b, cells)):
            products = np.array([np.vdot(old[rows], each[rows]) for each in (old, new)])
            whole, left = global_sum(operator.grid.comm, products)
            if left < _LEAST_LEFT * whole:
                chains.states.fill(0)

    def resume(self, t: float) -> None:
        np.add.at(self._field.d, self._indices, self._added_flux())


def pml_changes(model: Model, marks: Array, p: complex, strength: float) -> tuple[Changes, Changes]:
    """Return what the textbook layer adds to the permittivity and to the reluctivity at one p."""
    operator, cells = model.operator, np.flatnonzero(marks)
    profile = PMLProfile(operator, marks)
    check_contents(model, profile.box, marks)

    def factors(points: Points, nodes: Array) -> Array:
        stretches = 1 + strength * profile.at(points.cells, nodes[points.numbers])[0] / p
        return (stretches.prod(axis=1, keepdims=True) / stretches**2)[:, None]

    points, fluxes = operator.volume_points(cells), operator.stiffness.flux_points(cells)
    epsilon = points.read(operator.permittivity)
    if model.conductivity is not None:
        epsilon = epsilon + points.read(model.conductivity) / p
    electric = epsilon * (factors(points, operator.element.points) - 1)
    nu = fluxes.read(operator.reluctivity)
    magnetic = nu * (1 / factors(fluxes, operator.material_points) - 1)
    return (points, electric), (fluxes, magnetic)


def pml_terms(model: Model, marks: Array) -> list[Term]:
    """Return the terms of a PML in the marked cells. Collective."""
    profile = PMLProfile(model.operator, marks)
    check_contents(model, profile.box, marks)
    # Waves far longer than the layer is deep pass through it, and leave at its far side.
    end = AuxiliaryCurrent(far_side_load(model), model.dt)
    return [_Stretching(model, profile, np.flatnonzero(marks)), end]
