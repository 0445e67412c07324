"""One of the fields that leapfrog steps: how it is set, read, and acted on."""

import weakref
from collections.abc import Callable

import numpy as np

from ..._collective import global_any, sum_by
from ..._simd import simd_batches
from ..._types import Array
from ...grid.keys import KeyedEntries
from ..operator import MaxwellOperator
from ..operator.curl_curl import Product
from ..operator.inverse_mass import BlockInverse
from ..operator.layouts import dof_entries, flux_entries, unknown_entries
from .damping import DampedCells, join_states, joined_entries
from .imbalance import Imbalance
from .leapfrog import Leapfrog
from .state import State


class WaveField:
    """E at a whole step, and ``B = b + curl(a) / dt`` at the half steps, where ``b`` was set.

    A *lag* is the fraction of a step by which to look back from the last one. Methods are
    collective, except those that read E and B after a `share`.

    Args:
        operator: The discretisation.
        leapfrog: Has the vectors, and a `BlockInverse`.
        number: Which of its fields this is.
        state: Takes its variables.

    Attributes:
        d: The electric flux of all fields. This one's lies at its `indices`.
        values: E in the block dofs, laid out as ``d``. It is valid where a term adds to the mass.
        own_cells: Those in which something else than the stiffness turns B into H.
    """

    def __init__(
        self, operator: MaxwellOperator, leapfrog: Leapfrog, number: int, state: State
    ) -> None:
        assert isinstance(leapfrog.inverse, BlockInverse)
        self.operator = operator
        self.dt = leapfrog.dt
        self.d = leapfrog.d
        self.values = leapfrog.values
        self._leapfrog, self._inverse, self._number = leapfrog, leapfrog.inverse, number
        self._own, self._owned = slice(number, None, leapfrog.width), slice(operator.halo.num_owned)
        self._e, self._a = leapfrog.e[self._own], leapfrog.a[self._own]
        self.own_cells = np.empty(0, dtype=int)
        self._previous_e: Array | None = None
        self._initial_b: Array | None = None
        self._ghosts = np.zeros((len(operator.full_halo.ghosts), 3))
        self._damped: list[DampedCells] = []
        self._prescribed: list[Callable[[], tuple[Array, Array]]] = []
        self._filtered: Array = np.empty(0, dtype=int)
        # For all that the field holds and that points back: in a cycle, memory and communicators
        # would wait for the collector, which the ranks run at different times.
        self._weak_self = weakref.proxy(self)
        self._register(state)
        self._derive_from_initial_flux()

    def _register(self, state: State) -> None:
        operator, leapfrog, field = self.operator, self._leapfrog, self._weak_self
        dofs, unknowns = np.arange(len(operator.fixed)), np.arange(operator.halo.num_owned)

        def in_dofs(is_load: bool) -> list[KeyedEntries]:
            return dof_entries(operator, dofs, field.indices(dofs), is_load=is_load)

        def in_unknowns() -> list[KeyedEntries]:
            return unknown_entries(operator, unknowns, field._entries(unknowns))

        state.add_distributed(leapfrog, "d", lambda: in_dofs(True))
        state.add_distributed(leapfrog, "e", in_unknowns)
        state.add_distributed(leapfrog, "a", in_unknowns)
        if self._inverse.has_own_values:
            state.add_distributed(leapfrog, "values", lambda: in_dofs(False))
        state.add_distributed(
            self, "_previous_e", lambda: unknown_entries(operator, unknowns), unknowns.shape
        )
        size = int(np.prod(operator.flux.shape))
        state.add_distributed(self, "_initial_b", lambda: flux_entries(operator), (size,))

    # What terms use

    def _entries(self, rows: Array) -> Array:
        """Return where this field has some rows of a vector that interleaves all fields."""
        return self._leapfrog.width * rows + self._number

    def indices(self, dofs: Array) -> Array:
        """Return where this field's block dofs lie in `d` and `values`."""
        return self._entries(self._inverse.indices[dofs])

    def mass_product(self, dofs: Array, matrices: Array) -> Callable[[Array, Array], None]:
        """Return what adds some points' matrices times a vector like `values` to one like `d`."""
        layout = self.operator.blocks.layout
        storage = layout.dense_storage(layout.any_in_block(dofs[:, 0]))
        layout.add_shares(storage, dofs, matrices)
        return self._inverse.block_product(storage, self._number)

    def prescribe(self, dofs: Array, values: Array) -> None:
        """Give E in some fixed dofs the values that an array has at the end of each step."""
        unknowns, rows = np.unique(self.operator.unknown_of_dof[dofs], return_inverse=True)
        entries, field = self._entries(unknowns), self._weak_self

        def summed() -> tuple[Array, Array]:
            return entries, np.bincount(rows, values, len(entries))

        self._prescribed.append(summed)
        self._leapfrog.corrections.append(lambda: field._leapfrog.add_to_e(*summed()))

    def _claim(self, cells: Array) -> Array:
        """Take cells out of the plain stiffness. Return the stepped ones, in the kernels' order."""
        self.own_cells = np.union1d(self.own_cells, cells)
        return self.operator.stiffness.stepped(cells)

    def _table(self, cells: Array) -> Array:
        return self._entries(self.operator.stiffness.batched_table(cells))

    def filter_flux(
        self, stepped: Array, cells: Array, apply: Callable[[Array, Array, Array | None], None]
    ) -> Array:
        """Let a filter turn B into H in some cells, at each step.

        Args:
            stepped: Those that this rank steps, in the filter's order.
            cells: All of them.
            apply: Adds the forces of H to its second argument. ``dt`` times B is the curl of its
                first, plus the third in `simd_batches` unless that is None.

        Returns:
            The entries of the stepped cells' unknowns in those vectors, in batches.
        """
        self._claim(cells)
        self._filtered, field = stepped, self._weak_self
        self._leapfrog.forces.append(lambda a, forces: apply(a, forces, field._filtered_b))
        return self._table(stepped)

    def damp_flux(self, cells: Array, rates: Array, normals: Array, state: State) -> None:
        """Let B decay in some cells, all but its component along a normal.

        Args:
            cells: Their numbers.
            rates: At the material points of all cells, shape (cells, points).
            normals: A vector in each of all cells, shape (cells, 3).
            state: Takes the variables of the decay.
        """
        groups = self.operator.stiffness.groups(self._claim(cells))
        self._damped = [
            DampedCells(self.operator, each, self._table(each), rates[each], normals[each], self.dt)
            for each in groups
        ]
        self._decay_states = join_states(self._damped)
        damped, operator = self._damped, self.operator
        state.add_distributed(self, "_decay_states", lambda: [joined_entries(damped, operator)])
        self._leapfrog.forces += [each.add_product for each in damped]

    # Setting

    def _derive_from_initial_flux(self) -> None:
        """Find the constant force of the B that was set, and its share of the energy."""
        operator = self.operator
        stiffness, owned = operator.stiffness, operator.grid.num_cells
        self._constant_force: Array | None = None
        self._filtered_b: Array | None = None
        self._initial_force: Array | None = None
        self._initial_energy = 0.0
        if self._initial_b is None:
            for damped in self._damped:
                damped.set_initial_flux(None)
            return
        b = self._initial_b.reshape(operator.flux.shape)
        fluxes = operator.flux.at_points(b[: len(operator.table)])
        fields, cells = stiffness.weighted_fields(fluxes), np.arange(len(fluxes))
        self._initial_energy = float(np.vdot(fluxes[:owned], fields[:owned]))
        self._initial_energy += operator.flux.divergence_energy(b, operator.reluctivity)
        self._initial_force = operator.owned_forces(
            operator.sum_forces(cells, stiffness.forces(fields))
        )
        fields[self._filtered], self._filtered_b = 0, simd_batches(self.dt * fluxes[self._filtered])
        for damped in self._damped:
            fields[damped.cells] -= damped.set_initial_flux(fluxes[damped.cells])
        self._constant_force = self.dt * operator.sum_forces(cells, stiffness.forces(fields))

    def constant_force(self) -> Product:
        """Return the one of `Leapfrog.forces` that adds what the B that was set does in a step."""
        field = self._weak_self

        def add(a: Array, forces: Array) -> None:
            if field._constant_force is not None:
                forces[field._own] += field._constant_force

        return add

    def _earlier_potential(self) -> Array:
        """Return leapfrog's ``a`` with this field's entries half a step before E, ghosts too."""
        a = self._leapfrog.a.copy()
        a[self._own] += self.dt**2 * self.operator.halo.extend(self.unknowns())
        return a

    def suspend(self) -> None:
        """Make the variables independent of E and B, which are about to jump."""
        earlier = self._earlier_potential()
        for damped in self._damped:
            damped.suspend(earlier)

    def forget_decay(self) -> None:
        """While suspended: nothing of the B that is about to be set has decayed yet."""
        for damped in self._damped:
            damped.states.fill(0)

    def resume(self, e: Array, b: Array | None, imbalance: Imbalance | None) -> None:
        """Go on from both fields at one instant, with `d` that of the lossless permittivity.

        Args:
            e: The owned unknowns of E.
            b: B as `FluxSpace` holds it, or None for zero.
            imbalance: What the flux has beside E, or None.
        """
        operator, indices = self.operator, self.indices(np.arange(len(self.operator.fixed)))
        if imbalance is None:
            flux, values = operator.apply_mass(e)
        else:
            extra_values = operator.blocks.apply(extra_flux := imbalance.flux(operator))
            rest = e - sum_by(operator.unknown_of_dof, extra_values, len(self._e))[self._owned]
            flux, values = np.add(operator.apply_mass(rest), (extra_flux, extra_values))
        self.d[indices], self.values[indices] = flux, values
        e = sum_by(operator.unknown_of_dof, values, len(self._e))[self._owned]
        self._e[self._owned] = e
        self._a[:] = operator.halo.extend(e * -(self.dt**2 / 2))
        self._previous_e = None
        self._initial_b = b.ravel() if b is not None and global_any(operator.grid.comm, b) else None
        self._derive_from_initial_flux()
        earlier = self._earlier_potential()
        for damped in self._damped:
            damped.resume(earlier)

    def resume_prescribed(self) -> None:
        """After `resume`, which leaves E zero in the fixed dofs, give it the prescribed values."""
        for entries, values in (summed() for summed in self._prescribed):
            self._leapfrog.e[entries] += values
            self._leapfrog.a[entries] -= self.dt**2 / 2 * values
        self._leapfrog.update_ghosts()

    def refresh(self) -> None:
        """Recompute what follows from the variables, once those have been restored."""
        self._leapfrog.update_ghosts()
        self._derive_from_initial_flux()

    # Reading

    def unknowns(self) -> Array:
        """Return a view of E's owned unknowns at the last step."""
        return self._e[self._owned]

    def set_previous(self, e: Array | None) -> None:
        """Keep the `unknowns` from before the last step, which any lag above 0 needs; or none."""
        self._previous_e = e

    def _potentials(self) -> tuple[Array, Array, Array]:
        """Return the owned entries of ``e``, of the previous ``e``, and of ``a``."""
        e = self.unknowns()
        return e, e if self._previous_e is None else self._previous_e, self._a[self._owned]

    def share(self) -> None:
        """Fetch from the other ranks what reading E and B needs."""
        if self.operator.grid.comm.size > 1:
            self._ghosts = self.operator.full_halo.ghost_values(*self._potentials())

    def _combined(self, *weights: float) -> Array:
        """Return a weighted sum of the `_potentials`, in the operator's `full_halo`."""
        result = np.empty(self.operator.full_halo.size)
        terms = [(w, each) for w, each in zip(weights, self._potentials(), strict=True) if w]
        np.multiply(*terms[0], out=result[self._owned])
        for weight, vector in terms[1:]:
            result[self._owned] += weight * vector
        result[self._owned.stop :] = self._ghosts @ weights
        return result

    def electric(self, lag: float) -> Array:
        """Return the unknowns of E, in the operator's `full_halo`."""
        return self._combined(1 - lag, lag, 0)

    def _magnetic_parts(self, lag: float) -> tuple[Array | None, Array]:
        """Return the B that was set, and each cell's unknowns whose curl is the rest of B."""
        dt, b = self.dt, self._initial_b
        a = self._combined(dt * min(0.5 + lag, 1), dt * max(lag - 0.5, 0), 1 / dt)
        in_cells = a.take(self.operator.full_table)
        return (None if b is None else b.reshape(self.operator.flux.shape)), in_cells

    def magnetic(self, lag: float) -> Array:
        """Return B, as `FluxSpace` holds it."""
        b, unknowns = self._magnetic_parts(lag)
        return self.operator.flux.curl(unknowns) + (0.0 if b is None else b)

    def magnetic_in_dolfinx(self, lag: float) -> Array:
        """Return B as the local array of a Function."""
        return self.operator.flux.to_dolfinx(*self._magnetic_parts(lag))

    def magnetic_energy(self) -> float:
        """Return this rank's ``B . B / mu``, with B half a step before and after E."""
        earlier, later = self._earlier_potential(), self._leapfrog.a
        before, after = (each[self._own][self._owned] / self.dt for each in (earlier, later))
        energy = before @ self.operator.apply_stiffness(after) + self._initial_energy
        if self._initial_force is not None:
            energy += self._initial_force @ (before + after)
        return float(energy) + sum(damped.energy(earlier, later) for damped in self._damped)
