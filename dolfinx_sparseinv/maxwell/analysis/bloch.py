"""Bloch waves, ``E(x + T) = exp(-i k . T) E(x)``, as two real fields that mix across the seams.

With the real and the imaginary part side by side, all matrices are real and symmetric as they are
without a wavevector, so the same search serves on a real PETSc. It finds each frequency twice: for
the wave along ``k`` and for that against it.
"""

from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..._collective import format_point, global_sum
from ..._types import Array
from ...grid.local import LocalGrid
from ...grid.periodic import PeriodicGrid
from ...hodge.canonical import unsymmetric_field
from ...linalg.matrices import PETScStack, apply, from_blocks
from ...mass.sampling import as_numbers, real_part
from ..operator import MaxwellOperator
from .harmonic import FreeDofs, each_part

#: Phases across a period below which a wave counts as periodic.
_NO_PHASE = 1e-9

#: The least part of a found vector's square that is a new wave along ``k``.
_NEW = 1e-3

#: Frequencies that differ by less than this part are one.
_SAME = 1e-7


def checked_wavevector(grid: LocalGrid, given: Any) -> Array | None:
    """Return three components, or None for a wave that is simply periodic."""
    if given is None:
        return None
    k, sizes = real_part(as_numbers(given, "the wavevector"), "the wavevector"), {grid.cell.dim, 3}
    if k.ndim != 1 or len(k) not in sizes or not np.isfinite(k).all():
        count = " or ".join(map(str, sorted(sizes)))
        raise ValueError(f"the wavevector must be a finite vector of {count} components")
    if not isinstance(grid, PeriodicGrid):
        raise ValueError("a wavevector needs Periodic boundaries")
    k, lattice = np.pad(k, (0, 3 - len(k))), grid.lattice()
    across = k - np.linalg.pinv(lattice) @ lattice @ k
    if np.linalg.norm(across) > 1e-5 * np.linalg.norm(k):
        raise ValueError(
            f"the wavevector has the part {format_point(across.round(12) + 0)} in a direction in "
            "which the mesh is not periodic"
        )
    return k if np.abs(np.exp(1j * grid.translations @ k) - 1).max() > _NO_PHASE else None


class BlochDofs(FreeDofs):
    """The free dofs of a Bloch wave: in a vector, each one's real part and then its imaginary one.

    A dof holds the wave at the image of its vertex that `LocalGrid.x` gives.

    Args:
        operator: The discretisation, on a periodic grid.
        wavevector: Three components.
        keep: Takes the matrices.
    """

    fields = 2

    def __init__(self, operator: MaxwellOperator, wavevector: Array, keep: PETScStack) -> None:
        grid, functions = operator.grid, operator.functions_at_points
        assert isinstance(grid, PeriodicGrid)
        turns = np.abs(np.angle(np.exp(1j * grid.translations @ wavevector)))
        self.least_wavenumber = float((turns / np.linalg.norm(grid.translations, axis=1)).max())
        # A lumping point goes with the first vertex of its entity, and a function with its first.
        shifts = grid.cell_corners() - grid.x[grid.vertices.of_cells]
        at_points = np.exp(-1j * shifts @ wavevector)[:, (operator.element.points > 0).argmax(1)]
        firsts = np.unique(functions, return_index=True)[1] // functions.shape[1]
        self._cell_phases = at_points[:, firsts]
        phases = np.ones(len(operator.fixed) + 1, complex)  # the last takes other ranks' dofs
        phases[operator.dofs_at_points()] = at_points[..., None] / self._cell_phases[:, functions]
        self._dof_phases = phases[:-1]
        super().__init__(operator, keep)

    def _matrix(
        self, shape: tuple[int, int], rows: Array, columns: Array, blocks: Any, phases: Any = 1.0
    ) -> PETSc.Mat:
        """Return the real form of the blocks, whose columns have these complex factors."""
        phases = np.broadcast_to(phases, columns.shape)
        blocks = np.broadcast_to(blocks, (*rows.shape, columns.shape[1]))
        # Only the cells at a seam mix the two fields, which keeps the factors sparse.
        mixes = np.flatnonzero((np.abs(phases.imag) > _NO_PHASE).any(axis=1))
        own, other = blocks * phases.real[:, None], blocks[mixes] * phases.imag[mixes, None]
        every = np.arange(len(rows))
        places = [(every, 0, 0), (every, 1, 1), (mixes, 1, 0), (mixes, 0, 1)]
        return from_blocks(
            self.comm,
            (2 * shape[0], 2 * shape[1]),
            np.vstack([2 * rows[chosen] + row for chosen, row, _ in places]),
            np.vstack([2 * columns[chosen] + column for chosen, _, column in places]),
            np.concatenate([own, own, other, -other]),
        )

    def _phases_of_cells(self, cells: Array) -> Array:
        return self._cell_phases[cells]

    def _phases_of_dofs(self) -> Array:
        return self._dof_phases[self.dofs, None]

    @cached_property
    def _factor(self) -> PETSc.Mat:
        cells = np.arange(self.operator.grid.num_cells)
        return self._keep(self._on_unknowns(cells, self.operator.stiffness.factors(cells)))

    def stiffness_times(self, unknowns: Array) -> Array:
        """Return ``K`` times each row of owned unknowns."""
        return each_part(
            lambda e: apply(self._factor, apply(self._factor, e), transpose=True), unknowns
        )

    def forces(self, vectors: Array) -> Array:
        """Return ``K`` times each vector in all block dofs, with a row for each of its fields."""
        forces, phases = super().forces(vectors), self._dof_phases
        u, v = forces[::2], forces[1::2]
        turned = phases.real * u + phases.imag * v, phases.real * v - phases.imag * u
        return np.stack(turned, axis=1).reshape(forces.shape)

    def along_k(self, p: Array, vectors: Array) -> tuple[list[int], Array]:
        """Return which of some modes hold independent waves along ``k``, and those waves."""
        sizes = global_sum(
            self.comm, np.einsum("mn,mn->m", vectors.conj(), self.mass_times(vectors))
        )
        waves = (vectors[:, ::2] + 1j * vectors[:, 1::2]) / (2 * np.sqrt(sizes.real))[:, None]
        waves = np.stack([waves, -1j * waves], axis=2).reshape(vectors.shape)
        gram = global_sum(self.comm, waves.conj() @ self.mass_times(waves).T)
        rest, chosen = gram.copy(), []
        while rest[pivot := np.diag(rest).real.argmax(), pivot].real > _NEW:
            chosen.append(int(pivot))
            rest -= np.outer(rest[:, pivot], rest[pivot]) / rest[pivot, pivot]
        # Those of one frequency become orthogonal.
        p, gram = p[chosen], gram[np.ix_(chosen, chosen)]
        lower = np.linalg.cholesky(gram * (np.abs(p[:, None] - p) < _SAME * np.abs(p)))
        return chosen, np.linalg.inv(lower).conj() @ waves[chosen]

    def function(self, vector: Array, name: str, *, may_be_real: bool) -> fem.Function:
        """Return a wave along ``k``, with a phase that no partition changes."""
        operator, grid = self.operator, self.operator.grid
        e = operator.full_halo.extend(np.sqrt(2) * self.unknowns(vector[None])[0, ::2])
        coefficients, owned = e[operator.full_table] * self._cell_phases, np.arange(grid.num_cells)
        values = operator.tabulate(owned, grid.cell.centroid)[0][:, 0]
        probe = unsymmetric_field(grid, grid.centres(owned)) * grid.volumes[owned, None]
        overlap = global_sum(self.comm, np.einsum("cf,cfi,ci", coefficients[owned], values, probe))
        dtype = np.result_type(grid.mesh.geometry.x.dtype, np.complex64)
        u = fem.Function(operator.V, name=name, dtype=dtype)
        u.x.array[:] = operator.transfer.values(coefficients * np.exp(-1j * np.angle(overlap)))
        return u
